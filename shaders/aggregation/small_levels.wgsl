// A whole visit to the level p.level and all below it, in one workgroup with a barrier after each step. The vectors are in
// workgroup memory, since a barrier need not make stores to a storage buffer visible to the other threads.

var<workgroup> small_vectors: array<real, 3u * SMALL_POINTS>;
var<private> first_id: u32;

fn load(vector: u32, id: u32) -> real {
    return small_vectors[vector * SMALL_POINTS + id - first_id];
}

fn store(vector: u32, id: u32, value: real) {
    small_vectors[vector * SMALL_POINTS + id - first_id] = value;
}

// Applies Mᵀ D⁻¹ M (see `factor.wgsl`). A level that is too large for that gives no correction.
fn solve_directly(level: Level, local: u32) {
    let size = select(0u, size_of(level), size_of(level) <= DENSE);
    var sum = real(0.0);
    if local < size {
        for (var column = 0u; column < size; column++) {
            sum += values[p.triangle + local * DENSE + column] * load(RHS, level.first + column);
        }
        store(HALFWAY, level.first + local, values[p.triangle + DENSE * DENSE + local] * sum);
    }
    workgroupBarrier();
    for (var point = local; point < size_of(level); point += GROUP) {
        sum = 0.0;
        for (var row = 0u; row < size; row++) {
            sum += values[p.triangle + row * DENSE + point] * load(HALFWAY, level.first + row);
        }
        store(CORRECTION, level.first + point, sum);
    }
}

@compute @workgroup_size(GROUP)
fn main(@builtin(local_invocation_index) local: u32) {
    let top = level_at(p.level);
    first_id = top.first;
    // Levels that have outgrown the memory since the host last looked are left out.
    var last = coarsest();
    while last > p.level && level_at(last).end - top.first > SMALL_POINTS {
        last--;
    }
    let fits = size_of(top) <= SMALL_POINTS;
    for (var id = top.first + local; fits && id < top.end; id += GROUP) {
        store(RHS, id, vectors[place_in(RHS, id)]);
    }
    for (var next = p.steps.x; fits && next < p.steps.y;) {
        workgroupBarrier();
        let step = program[next];
        next++;
        if step.level < last {
            run(step, local);
        } else {
            if step.from_zero != 0u {
                solve_directly(level_at(last), local);
            }
            next = max(next, step.end);
        }
    }
    workgroupBarrier();
    for (var id = top.first + local; id < top.end; id += GROUP) {
        vectors[place_in(CORRECTION, id)] = select(real(0.0), load(CORRECTION, min(id, top.first + SMALL_POINTS - 1u)), fits);
    }
}
