// The finest level's variable-coefficient operator in f64, laid out like u. See `varying.wgsl`.

// Any other point has no weights and no source, so its residual is zero anyway.
fn is_unknown(index: vec3<u32>) -> bool {
    return true;
}

fn flux(down: float64, up: float64, lower: float64, own: float64, upper: float64) -> float64 {
    return f64_add(f64_multiply(down, difference(own, lower)), f64_multiply(up, difference(own, upper)));
}

fn image(index: vec3<u32>, offset: u32, widths: vec3<f32>, at: Cross) -> float64 {
    let before = along(offset, index.z, p.shape.z, 1u).x;
    var sum = f64_add(leaked(row_sums[offset], at.own), flux(faces2[before + p.backward], faces2[offset], at.left, at.own, at.right));
    if PLANES {
        let next = along(offset, index.x, p.shape.x, p.shape.y * p.shape.z);
        sum = f64_add(sum, flux(faces0[next.x + p.backward], faces0[offset], at.below, at.own, at.above));
    }
    if IS_3D {
        let next = along(offset, index.y, p.shape.y, p.shape.z);
        sum = f64_add(sum, flux(faces1[next.x + p.backward], faces1[offset], at.before, at.own, at.after));
    }
    return sum;
}
