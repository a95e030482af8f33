// The weights of the faces of equal Cartesian cells, from k at the points (see src/discrete/conductance.rs).
// `volumes` is zero at the fixed points.

fn offset_of(index: vec3<u32>) -> u32 {
    return (index.x * p.shape.y + index.y) * p.shape.z + index.z;
}

fn is_outermost(index: vec3<u32>, axis: u32, end: u32) -> bool {
    return index[axis] == end * (p.shape[axis] - 1u);
}

fn has_neighbour(index: vec3<u32>, axis: u32, end: u32) -> bool {
    return p.periodic[axis] != 0u || !is_outermost(index, axis, end);
}

// The next point towards one end of an axis, which wraps round.
fn neighbour(index: vec3<u32>, axis: u32, end: u32) -> u32 {
    let step = select(vec3(0u), select(p.shape.xyz - 1u, vec3(1u), end == 1u), vec3(0u, 1u, 2u) == vec3(axis));
    return offset_of((index + step) % p.shape.xyz);
}

// The harmonic mean of k, times the face's area over the distance across it.
fn face_weight(index: vec3<u32>, axis: u32, other: u32) -> float64 {
    let own = k[offset_of(index)];
    let mean = f64_multiply(f64_scale(f64_multiply(own, k[other]), 2.0), reciprocal(f64_add(own, k[other])));
    let is_halved = (p.halved.xyz != vec3(0u)) & ((index == vec3(0u)) | (index + 1u == p.shape.xyz));
    let widths = select(vec3(1.0), vec3(0.5), is_halved & (vec3(0u, 1u, 2u) != vec3(axis)));
    let strength = select(select(p.strength0, p.strength1, axis == 1u), p.strength2, axis == 2u);
    return f64_scale(f64_multiply(mean, strength), widths.x * widths.y * widths.z);
}

// Stores a weight or a row sum in f64, and scaled for the finest level.
fn keep(index: vec3<u32>, value: float64) {
    exact[offset_of(index)] = value;
    packed[point_slot(p.steps, index)] = narrow(f64_multiply(value, p.inverse_scale));
}
