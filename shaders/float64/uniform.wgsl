// The finest level's constant-coefficient operator in f64.

fn of_axis(axis: u32, planes: float64, rows: float64, columns: float64) -> float64 {
    return select(select(planes, rows, axis == 1u), columns, axis == 2u);
}

// Adds one axis's part of a row, per unit of volume. An outermost unknown has no neighbour beyond it,
// unless the axis is periodic or goes on in another block; the side adds to its row sum instead.
fn add_axis(row: Row, axis: u32, index: vec3<u32>) -> Row {
    let strength = of_axis(axis, p.strength0, p.strength1, p.strength2);
    let lower = of_axis(axis, p.lower0, p.lower1, p.lower2);
    let upper = of_axis(axis, p.upper0, p.upper1, p.upper2);
    let own = u[offset_of(index)];
    let next = neighbours_along(axis, index);
    let per_width = select(1.0, 2.0, widths_at(index)[axis] < 1.0);
    var result = row;
    var down = difference(own, u[next.x]);
    var up = difference(own, u[next.y]);
    if index[axis] == p.first[axis] && p.open_below[axis] == 0u {
        down = float64();
        result.row_sum = f64_add(result.row_sum, f64_scale(lower, per_width));
    }
    if index[axis] + 1u == p.end[axis] && p.open_above[axis] == 0u {
        up = float64();
        result.row_sum = f64_add(result.row_sum, f64_scale(upper, per_width));
    }
    result.outflow = f64_add(result.outflow, f64_multiply(strength, f64_scale(f64_add(down, up), per_width)));
    return result;
}

fn row_of(index: vec3<u32>) -> Row {
    let row = with_all_axes(Row(true, p.reaction, float64()), index);
    let widths = widths_at(index);
    let volume = widths.x * widths.y * widths.z;
    let is_unknown = all(index >= p.first.xyz) && all(index < p.end.xyz);
    return Row(is_unknown, f64_scale(row.row_sum, volume), f64_scale(row.outflow, volume));
}

fn volume_at(index: vec3<u32>) -> real {
    let widths = widths_at(index);
    return real(widths.x * widths.y * widths.z);
}
