// Restricts the weights along one axis, or the row sums, to the next level by the tables of `taps.wgsl`.

fn visit(point: u32) {
    let index = index_of(point, p.shape.y, p.shape.z);
    output[point_slot(p.steps, index)] = gathered(index);
}
