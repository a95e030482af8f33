// With k on the faces, a point that has no weight and no row sum lies inside a solid. It is then no unknown, so it gets no
// volume, and the value zero.

fn visit(point: u32) {
    let index = index_of(point, p.shape.y, p.shape.z);
    let entry = entry_of(point);
    var is_solid = f64_is_zero(row_sums[point]);
    for (var side = 0u; side < 2u * p.axis_count; side++) {
        let axis = p.axes[side / 2u];
        let face = select(point, point_at(neighbour(index, axis, 0u)), side % 2u == 0u);
        switch axis {
            case 0u: { is_solid = is_solid && f64_is_zero(faces0[face]); }
            case 1u: { is_solid = is_solid && f64_is_zero(faces1[face]); }
            default: { is_solid = is_solid && f64_is_zero(faces2[face]); }
        }
    }
    open_volumes[point] = select(volumes[entry], float64(), is_solid);
    if is_solid && entry != 0u && !f64_is_zero(volumes[entry]) {
        boundary_terms[entry] = float64();
    }
}
