// The scalars of flexible conjugate gradients, from the four inner products in `results` (see src/multigrid/krylov.rs).
// `scalars[0]` gets the share of the old direction to keep, the step, and the new direction's squared length.

const LEAST_CG_STEP = 1e-3;

fn is_normal(value: real) -> bool {
    let exponent = (bitcast<u32>(f32(value)) >> 23u) & 0xffu;
    return exponent != 0u && exponent != 0xffu;
}

fn visit(thread: u32) {
    let previous = select(scalars[0].z, real(0.0), p.is_first != 0u);
    var descent = results[0].x;
    var length = results[1].x;
    var keep = real(0.0);
    if previous != 0.0 && results[3].x / previous * results[3].x < 0.9999 * length {
        keep = -results[3].x / previous;
        descent += keep * results[2].x;
        length += keep * results[3].x;
    }
    // After a breakdown the method starts afresh from a plain cycle.
    scalars[0] = quad(0.0, 1.0, 0.0, 0.0);
    if is_normal(length) && is_normal(descent) && abs(descent) >= LEAST_CG_STEP * abs(length) {
        scalars[0] = quad(keep, descent / length, length, 0.0);
    }
}
