// The weights of the faces of equal Cartesian cells (see src/discrete/conductance.rs).

fn point_at(index: vec3<u32>) -> u32 {
    return (index.x * p.shape.y + index.y) * p.shape.z + index.z;
}

fn is_outermost(index: vec3<u32>, axis: u32, end: u32) -> bool {
    return index[axis] == end * (p.shape[axis] - 1u);
}

fn has_neighbour(index: vec3<u32>, axis: u32, end: u32) -> bool {
    return p.periodic[axis] != 0u || !is_outermost(index, axis, end);
}

fn moved(index: vec3<u32>, axis: u32, to: u32) -> vec3<u32> {
    return select(index, vec3(to), vec3(0u, 1u, 2u) == vec3(axis));
}

// The next point towards one end of an axis, which wraps round.
fn neighbour(index: vec3<u32>, axis: u32, end: u32) -> vec3<u32> {
    return moved(index, axis, select(index[axis] + 2u * end - 1u, (1u - end) * (p.shape[axis] - 1u), is_outermost(index, axis, end)));
}

fn harmonic_mean(a: float64, b: float64) -> float64 {
    return f64_multiply(f64_scale(f64_multiply(a, b), 2.0), reciprocal(f64_add(a, b)));
}

// k on a face, times the face's area over the distance across it.
fn face_weight(index: vec3<u32>, axis: u32, k_on_face: float64) -> float64 {
    let is_halved = (p.halved.xyz != vec3(0u)) & ((index == vec3(0u)) | (index + 1u == p.shape.xyz));
    let widths = select(vec3(1.0), vec3(0.5), is_halved & (vec3(0u, 1u, 2u) != vec3(axis)));
    let strength = select(select(p.strength0, p.strength1, axis == 1u), p.strength2, axis == 2u);
    return f64_scale(f64_multiply(k_on_face, strength), widths.x * widths.y * widths.z);
}
