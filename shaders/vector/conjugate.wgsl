// The scalars of flexible conjugate gradients, from the four inner products in `results[0]` (see src/multigrid/krylov.rs).
// `results[SCALARS]` gets the share of the old direction to keep, the step, and the new direction's squared length.

fn is_normal(value: real) -> bool {
    let exponent = (bitcast<u32>(f32(value)) >> 23u) & 0xffu;
    return exponent != 0u && exponent != 0xffu;
}

fn visit(thread: u32) {
    let previous = select(results[SCALARS].z, real(0.0), p.is_first != 0u);
    let products = results[0];
    var descent = products.x;
    var length = products.y;
    var keep = real(0.0);
    if previous != 0.0 && products.w / previous * products.w < p.most_overlap * length {
        keep = -products.w / previous;
        descent += keep * products.z;
        length += keep * products.w;
    }
    // After a breakdown the method starts afresh from a plain cycle.
    results[SCALARS] = quad(0.0, 1.0, 0.0, 0.0);
    if is_normal(length) && is_normal(descent) && abs(descent) >= p.least_step * abs(length) {
        results[SCALARS] = quad(keep, descent / length, length, 0.0);
    }
}
