// The coarse correction at eight fine columns, interpolated linearly along each axis whose HALVED flag is set.

// The weights of fine point i with coarse points i/2 and i/2 + 1.
fn shares(i: u32, halved: bool, axis: u32) -> vec2<real> {
    let upper = select(real(0.0), real(0.5), i / 2u + 1u < p.coarse_shape[axis]);
    return select(vec2<real>(1.0, 0.0), vec2(upper_weight(vec4(i / 2u), axis).x, upper), halved && (i & 1u) == 1u);
}

fn coarse_row(plane: u32, row: u32, column_quad: u32) -> Halves {
    if HALVED2 {
        return interpolated_row(plane, row, column_quad);
    }
    let even = 2u * (row_slot(p.coarse_steps, plane, row) + column_quad);
    let odd = even + 2u * p.coarse_steps.z;
    return Halves(quad(coarse[even], coarse[even + 1u]), quad(coarse[odd], coarse[odd + 1u]));
}

fn prolonged(index: vec3<u32>) -> Halves {
    let by_plane = shares(index.x, HALVED0, 0u);
    let by_row = shares(index.y, HALVED1, 1u);
    let first = min(index.xy >> vec2(u32(HALVED0), u32(HALVED1)), p.coarse_shape.xy - 1u);
    var sum: Halves;
    for (var plane = 0u; plane <= u32(HALVED0); plane++) {
        for (var row = 0u; row <= u32(HALVED1); row++) {
            let weight = by_plane[plane] * by_row[row];
            if weight != 0.0 {
                let values = coarse_row(first.x + plane, first.y + row, index.z);
                sum.even += weight * values.even;
                sum.odd += weight * values.odd;
            }
        }
    }
    return sum;
}
