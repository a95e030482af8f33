// Linear interpolation and its transpose, full weighting, along axes that are not periodic. Coarse point j is fine
// point 2j. Only the fine point beyond the last coarse one has an irregular weight, which is p.tails[axis].
//
// `coarse` is bound as pairs of values, because a thread's eight fine columns lie over two even and two odd coarse
// ones.

// The weight between coarse point j and fine point 2j + 1.
fn upper_weight(j: vec4<u32>, axis: u32) -> quad {
    return select(quad(0.5), quad(p.tails[axis]), j + 1u == vec4(p.coarse_shape[axis]));
}

fn coarse_columns(column_quad: u32) -> vec4<u32> {
    return vec4(4u * column_quad) + vec4(0u, 1u, 2u, 3u);
}

// Interpolates a coarse row to eight fine columns.
fn interpolated_row(plane: u32, row: u32, column_quad: u32) -> Halves {
    let start = 2u * row_slot(p.coarse_steps, plane, row) + column_quad;
    let even = coarse[start];
    let odd = coarse[start + 2u * p.coarse_steps.z];
    let own = quad(even.x, odd.x, even.y, odd.y);
    return Halves(own, upper_weight(coarse_columns(column_quad), 2u) * own + 0.5 * quad(own.yzw, coarse[start + 1u].x));
}

// Restricts eight fine columns to four coarse ones. The caller must add half of the preceding fine column to the first.
fn gathered_row(fine: Halves, column_quad: u32) -> quad {
    return fine.even + upper_weight(coarse_columns(column_quad), 2u) * fine.odd + 0.5 * quad(0.0, fine.odd.xyz);
}
