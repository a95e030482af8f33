// The finest level's constant-coefficient operator in f64.

fn is_unknown(index: vec3<u32>) -> bool {
    return all(index >= p.first.xyz) && all(index < p.end.xyz);
}

// One axis's part, per unit of strength and of volume. An outermost point leaks instead, unless on a ring.
fn flux(axis: u32, i: u32, width: f32, row_sums: array<float64, 2>, lower: float64, own: float64, upper: float64) -> float64 {
    var down = difference(own, lower);
    var up = difference(own, upper);
    if p.periodic[axis] == 0u && i == p.first[axis] {
        down = leaked(row_sums[0], own);
    }
    if p.periodic[axis] == 0u && i + 1u == p.end[axis] {
        up = leaked(row_sums[1], own);
    }
    return f64_scale(f64_add(down, up), select(1.0, 2.0, width < 1.0));
}

fn image(index: vec3<u32>, offset: u32, widths: vec3<f32>, at: Cross) -> float64 {
    var sum = f64_multiply(p.strength2, flux(2u, index.z, widths.z, array(p.lower2, p.upper2), at.left, at.own, at.right));
    if HAS_PLANES {
        sum = f64_add(sum, f64_multiply(p.strength0, flux(0u, index.x, widths.x, array(p.lower0, p.upper0), at.below, at.own, at.above)));
    }
    if HAS_ROWS {
        sum = f64_add(sum, f64_multiply(p.strength1, flux(1u, index.y, widths.y, array(p.lower1, p.upper1), at.before, at.own, at.after)));
    }
    return f64_scale(f64_add(sum, leaked(p.reaction, at.own)), widths.x * widths.y * widths.z);
}
