// Writes a `DeviceStatus` (see src/gpu/status.rs) from the results of the reductions and the sizes of the levels.

const LARGEST = 3e38;

// The norm from the two sums of `residual.wgsl`. It is judged by its bits, because a GPU need not compare NaN as IEEE 754 says.
fn norm_of(sums: quad) -> real {
    if (bitcast<u32>(f32(sums.x)) & 0x7f800000u) == 0x7f800000u {
        return LARGEST;
    }
    return select(sqrt(sums.y) / p.magnification, sqrt(sums.x), sums.x > 1e-24);
}

fn have_levels_outgrown() -> bool {
    let last = level_at(coarsest());
    return graph[p.has_overflowed] != 0u || size_of(last) > DENSE || last.end - level_at(p.level).first > SMALL_POINTS;
}

// `totals` holds the net source of a closed box, and its total absolute source.
fn is_imbalanced() -> bool {
    let net = totals[0];
    return p.is_closed != 0u && f64_is_smaller(f64_multiply(p.most_imbalance, totals[1]), net) && f64_is_smaller(p.negligible_net, net);
}

fn visit(thread: u32) {
    let reference = norm_of(results[p.norms.x]);
    let norm = norm_of(results[p.norms.y]);
    let is_finite = max(norm, reference) < LARGEST;
    var residual = real(LARGEST);
    if is_finite && norm * 1e-30 <= reference {
        residual = select(norm / reference, real(0.0), norm == 0.0);
    }
    let faults = select(0u, BAD_COEFFICIENTS, results[p.survey].x != 0.0) | select(0u, IMBALANCE, is_imbalanced());
    let is_met = is_finite && (residual <= p.tolerance || norm <= p.absolute_goal);
    status[0] = bitcast<u32>(f32(residual));
    status[1] = faults | select(0u, CONVERGED, is_met && faults == 0u) | select(0u, LEVELS_OUTGROWN, have_levels_outgrown());
}
