// Gives each point the weight towards its upper neighbour along p.axis. A link to a fixed point has none.

fn visit(point: u32) {
    let index = index_of(point, p.shape.y, p.shape.z);
    let other = neighbour(index, p.axis, 1u);
    var weight = float64();
    if has_neighbour(index, p.axis, 1u) && !f64_is_zero(volumes[point]) && !f64_is_zero(volumes[other]) {
        weight = face_weight(index, p.axis, other);
    }
    keep(index, weight);
}
