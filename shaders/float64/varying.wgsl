// The finest level's variable-coefficient operator in f64, laid out like u. Each axis's array holds the
// weights towards the upper neighbours, and from p.backward on the weights back from them.

fn add_faces(row: Row, own: float64, next: vec2<u32>, down: float64, up: float64) -> Row {
    let outflow = f64_add(f64_multiply(down, difference(own, u[next.x])), f64_multiply(up, difference(own, u[next.y])));
    let has_weight = !f64_is_zero(down) || !f64_is_zero(up);
    return Row(row.is_unknown || has_weight, row.row_sum, f64_add(row.outflow, outflow));
}

fn row_of(index: vec3<u32>) -> Row {
    let at = offset_of(index);
    var next = neighbours_along(2u, index);
    var row = Row(!f64_is_zero(row_sums[at]), row_sums[at], float64());
    row = add_faces(row, u[at], next, faces2[next.x + p.backward], faces2[at]);
    if PLANES {
        next = neighbours_along(0u, index);
        row = add_faces(row, u[at], next, faces0[next.x + p.backward], faces0[at]);
    }
    if IS_3D {
        next = neighbours_along(1u, index);
        row = add_faces(row, u[at], next, faces1[next.x + p.backward], faces1[at]);
    }
    return row;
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
