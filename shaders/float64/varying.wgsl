// The finest level's variable-coefficient operator in f64. Either `stored.wgsl` or `coefficients/material.wgsl` defines
// `weight_towards` and `row_sum_at`.

// The number of ends is a parameter, so that a driver compiles the weight only once.
fn add_axis(row: Row, axis: u32, index: vec3<u32>) -> Row {
    var is_unknown = row.is_unknown;
    var outflow = float64();
    let seam = select(u32(index[axis] != 0u), 2u, index[axis] != 0u && index[axis] + 1u != p.shape[axis]);
    for (var end = 0u; end < p.ends; end++) {
        let weight = weight_towards(index, axis, end);
        let flow = f64_multiply(weight, difference(u[offset_of(index)], u[neighbours_along(axis, index)[end]]));
        is_unknown = is_unknown || !f64_is_zero(weight);
        if SEAMS_APART && end == seam {
            across_seams = f64_add(across_seams, flow);
        } else {
            outflow = f64_add(outflow, flow);
        }
    }
    return Row(is_unknown, row.row_sum, f64_add(row.outflow, outflow));
}

fn row_of(index: vec3<u32>) -> Row {
    let row_sum = row_sum_at(offset_of(index));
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
