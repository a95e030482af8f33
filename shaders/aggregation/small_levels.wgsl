// A whole visit to the level p.level and all below it, in one workgroup with a barrier after each step. WGSL has no
// recursion, so a bit for each level says whether it is in its second visit. p.revisited has a bit for those that get one.

// The last level may be too large for an inverse, and then it gives no correction.
fn solve_directly(level: Level, local: u32) {
    if local < size_of(level) && size_of(level) <= DENSE {
        var sum = real(0.0);
        for (var row = 0u; row < size_of(level); row++) {
            sum += values[p.inverse + row * DENSE + local] * vectors[place_in(RHS, level.first + row)];
        }
        vectors[place_in(CORRECTION, level.first + local)] = sum;
    }
}

@compute @workgroup_size(GROUP)
fn main(@builtin(local_invocation_index) local: u32) {
    let last = coarsest();
    var depth = p.level;
    var step = 0u;
    var in_second_visit = 0u;
    // The second test ends the dispatch that warms a pipeline up, whose parameters are all zero.
    while depth >= p.level && depth > 0u {
        let bit = 1u << depth;
        if depth == last {
            solve_directly(level_at(depth), local);
        } else {
            run_step(step, depth, (in_second_visit & bit) == 0u, local);
        }
        storageBarrier();
        if depth < last && step == RESTRICT {
            depth++;
            step = 0u;
        } else if depth < last && step + 1u < STEPS {
            step++;
        } else if depth < last && (p.revisited & ~in_second_visit & bit) != 0u {
            in_second_visit |= bit;
            step = 0u;
        } else {
            in_second_visit &= ~bit;
            depth--;
            step = PROLONG;
        }
    }
}
