// A whole visit to the small algebraic levels in one workgroup, which follows a list of steps with a barrier after each.
// See src/gpu/small_levels.rs for the steps and their rows. `vectors` holds all the vectors of those levels.

// A step is six words: its kind, its first row, its number of rows, the first place in `vectors` that it writes, the
// length of its level's vectors, and the entry that holds its relaxation factor. RELAX and RESIDUAL apply a level's
// operator. ADD adds the product of its rows with `vectors`, as prolongation does, and the fourth kind stores that.
const RELAX = 0u;
const RESIDUAL = 1u;
const ADD = 2u;
const STEP_WORDS = 6u;

// Sums a row's entries, and their products with `own` minus the values at their columns.
fn sums(row: u32, own: real) -> vec2<real> {
    var sums = vec2<real>(0.0);
    let end = indices[p.first_start + row + 1u];
    for (var entry = indices[p.first_start + row]; entry < end; entry++) {
        sums += entries[entry] * vec2(1.0, own - vectors[indices[p.first_column + entry]]);
    }
    return sums;
}

fn run_step(step: u32, local: u32) {
    let kind = indices[step];
    let first_row = indices[step + 1u];
    // For a level's own rows, the right-hand side lies `len` before x and the work vector `len` after it.
    let len = indices[step + 4u];
    for (var i = local; i < indices[step + 2u]; i += GROUP) {
        let at = indices[step + 3u] + i;
        if kind <= RESIDUAL {
            let row = sums(first_row + i, vectors[at]);
            let residual = select(vectors[at - len] - row.y, real(0.0), row.x == 0.0);
            if kind == RELAX {
                vectors[at] += entries[indices[step + 5u]] * residual / select(row.x, real(1.0), row.x == 0.0);
            } else {
                vectors[at + len] = residual;
            }
        } else {
            vectors[at] = select(real(0.0), vectors[at], kind == ADD) - sums(first_row + i, real(0.0)).y;
        }
    }
}

@compute @workgroup_size(GROUP)
fn main(@builtin(local_invocation_index) local: u32) {
    // The first value stays zero, and the top level's vectors follow it.
    for (var i = local; i < p.len; i += GROUP) {
        vectors[1u + i] = rhs[i];
    }
    storageBarrier();
    for (var step = 0u; step < p.steps; step++) {
        run_step(STEP_WORDS * step, local);
        storageBarrier();
    }
    for (var i = local; i < p.len; i += GROUP) {
        x[i] = vectors[1u + p.len + i];
    }
}
