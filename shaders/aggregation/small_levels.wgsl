// A whole visit to the level p.level and all below it, in one workgroup with a barrier after each step. The vectors are in
// workgroup memory, since a barrier need not make stores to a storage buffer visible to the other threads.

// The corrections of all levels come first. From SMALL_POINTS on, the top level's places are the second vector of the level
// that is being relaxed, and the others hold the right-hand sides. That of the top level stays in `vectors`.
var<workgroup> small_vectors: array<real, 2u * SMALL_POINTS>;
var<private> top: Level;
var<private> first_relaxed: u32;

fn small_place(vector: u32, id: u32) -> u32 {
    return select(SMALL_POINTS, 0u, vector == 0u) + id - select(top.first, first_relaxed, vector == 1u);
}

fn load(vector: u32, id: u32) -> real {
    return small_vectors[small_place(vector, id)];
}

fn store(vector: u32, id: u32, value: real) {
    small_vectors[small_place(vector, id)] = value;
}

fn rhs_at(id: u32) -> real {
    return select(load(RHS, max(id, top.end)), vectors[place_in(RHS, id)], id < top.end);
}

// The sum of the residual over the next BATCH members.
fn sum_of_batch(members: vec2<u32>) -> real {
    var sum = real(0.0);
    for (var i = 0u; i < BATCH; i++) {
        sum += select(real(0.0), load(1u, graph[min(members.x + i, members.y - 1u)]), members.x + i < members.y);
    }
    return sum;
}

// Restricts the residual, which the step before has stored.
fn gather(step: Step, local: u32) {
    let coarse = level_at(step.level + 1u);
    for (var id = coarse.first + local; id < coarse.end; id += GROUP) {
        var sum = real(0.0);
        for (var members = members_of(id); members.x < members.y; members.x += BATCH) {
            sum += sum_of_batch(members);
        }
        store(RHS, id, sum);
    }
}

// BATCH terms of the product of the second vector with a line of M. `line` is where that starts, and the stride along it.
fn product_of_batch(level: Level, line: vec2<u32>, first: u32) -> real {
    var sum = real(0.0);
    for (var i = 0u; i < BATCH; i++) {
        let at = min(first + i, size_of(level) - 1u);
        sum += select(real(0.0), factors[line.x + at * line.y] * load(1u, level.first + at), at == first + i);
    }
    return sum;
}

fn product(level: Level, line: vec2<u32>) -> real {
    var sum = real(0.0);
    for (var first = 0u; first < size_of(level); first += BATCH) {
        sum += product_of_batch(level, line, first);
    }
    return sum;
}

// Applies Mᵀ D⁻¹ M (see `factor.wgsl`). A level that is too large for that gives no correction.
fn solve_directly(level: Level, local: u32) {
    let has_row = local < size_of(level) && size_of(level) <= DENSE;
    var value = real(0.0);
    if has_row {
        value = rhs_at(level.first + local);
    }
    for (var turn = 0u; turn < 2u; turn++) {
        if has_row {
            store(1u, level.first + local, value);
        }
        workgroupBarrier();
        if has_row {
            value = product(level, select(vec2(local, DENSE), vec2(local * DENSE, 1u), turn == 0u));
            value *= select(real(1.0), factors[DENSE * DENSE + local], turn == 0u);
        }
        workgroupBarrier();
    }
    for (var id = level.first + local; id < level.end; id += GROUP) {
        store(0u, id, value);
    }
}

@compute @workgroup_size(GROUP)
fn main(@builtin(local_invocation_index) local: u32) {
    let first = level_at(p.level);
    top = first;
    // Levels that have outgrown the memory since the host last looked are left out.
    var last = coarsest();
    while last > p.level && level_at(last).end - first.first > SMALL_POINTS {
        last--;
    }
    let fits = size_of(first) <= SMALL_POINTS;
    for (var next = p.program.x; fits && next < p.program.y; next++) {
        let step = program[next];
        let level = level_at(step.level);
        first_relaxed = level.first;
        if step.level == last {
            solve_directly(level, local);
            next = max(next + 1u, step.end) - 1u;
        } else if step.kind == RESTRICT {
            gather(step, local);
        } else if step.kind == COPY {
            for (var id = level.first + local; id < level.end; id += GROUP) {
                store(0u, id, load(1u, id));
            }
        } else {
            sweep(step, local);
        }
        workgroupBarrier();
    }
    for (var id = first.first + local; id < first.end; id += GROUP) {
        vectors[place_in(0u, id)] = select(real(0.0), load(0u, min(id, first.first + SMALL_POINTS - 1u)), fits);
    }
}
