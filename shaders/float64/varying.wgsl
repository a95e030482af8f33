// The finest level's variable-coefficient operator in f64, laid out like u. Each axis's array holds the
// weights towards the upper neighbours, and from p.backward on the weights back from them.

fn face_weight(axis: u32, at: u32) -> float64 {
    switch axis {
        case 0u: { return faces0[at]; }
        case 1u: { return faces1[at]; }
        default: { return faces2[at]; }
    }
}

fn add_axis(row: Row, axis: u32, index: vec3<u32>) -> Row {
    let at = offset_of(index);
    let next = neighbours_along(axis, index);
    let down = face_weight(axis, next.x + p.backward);
    let up = face_weight(axis, at);
    var flows = array(f64_multiply(down, difference(u[at], u[next.x])), f64_multiply(up, difference(u[at], u[next.y])));
    if SEAMS_APART && (index[axis] == 0u || index[axis] + 1u == p.shape[axis]) {
        let end = u32(index[axis] != 0u);
        across_seams = f64_add(across_seams, flows[end]);
        flows[end] = float64();
    }
    let outflow = f64_add(flows[0], flows[1]);
    let has_weight = !f64_is_zero(down) || !f64_is_zero(up);
    return Row(row.is_unknown || has_weight, row.row_sum, f64_add(row.outflow, outflow));
}

fn row_of(index: vec3<u32>) -> Row {
    let row_sum = row_sums[offset_of(index)];
    return with_all_axes(Row(!f64_is_zero(row_sum), row_sum, float64()), index);
}

// With unequal cells a volume is the product of one factor for each axis, and those follow the row sums.
fn volume_at(index: vec3<u32>) -> real {
    if UNEQUAL_CELLS {
        let at = p.volume_factors.xyz + index;
        return narrow(row_sums[at.x]) * narrow(row_sums[at.y]) * narrow(row_sums[at.z]);
    }
    let widths = widths_at(index);
    return real(widths.x * widths.y * widths.z);
}
