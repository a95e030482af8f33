// Makes the new direction of flexible conjugate gradients from the cycle's correction z, and replaces z with the step along it
// (see src/multigrid/krylov.rs). Every thread works out the scalars from the four inner products in `results[0]`, which saves a
// dispatch. Those of the last iteration are at p.previous, unless that is zero.

fn is_normal(value: real) -> bool {
    let exponent = (bitcast<u32>(f32(value)) >> 23u) & 0xffu;
    return exponent != 0u && exponent != 0xffu;
}

// The share of the old direction to keep, the step, and the new direction's squared length.
fn scalars() -> quad {
    let previous = select(results[p.previous].z, real(0.0), p.previous == 0u);
    let products = results[0];
    var descent = products.x;
    var length = products.y;
    var keep = real(0.0);
    if previous != 0.0 && products.w / previous * products.w < p.most_overlap * length {
        keep = -products.w / previous;
        descent += keep * products.z;
        length += keep * products.w;
    }
    if is_normal(length) && is_normal(descent) && abs(descent) >= p.least_step * abs(length) {
        return quad(keep, descent / length, length, 0.0);
    }
    // After a breakdown the method starts afresh from a plain cycle.
    return quad(0.0, 1.0, 0.0, 0.0);
}

fn visit(thread: u32) {
    let found = scalars();
    var value = z[thread];
    if found.x != 0.0 {
        value += found.x * direction[thread];
    }
    direction[thread] = value;
    z[thread] = found.y * value;
    if thread == 0u {
        results[p.scalars] = found;
    }
}
