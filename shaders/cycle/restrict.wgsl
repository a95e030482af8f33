// Restriction by full weighting along each axis whose HALVED flag is set. A thread reads eight fine columns.

// Returns the weight between coarse point j and fine point 2j + offset.
fn share(j: u32, offset: i32, axis: u32) -> real {
    return select(select(real(0.5), upper_weight(vec4(j), axis).x, offset > 0), real(1.0), offset == 0);
}

fn visit(thread: u32) {
    let index = index_of(thread, p.coarse_shape.y, p.threads_per_row);
    let middle = row_slot(p.steps, index.x << u32(HALVED0), index.y << u32(HALVED1)) + index.z;
    var sum: Halves;
    var edge = real(0.0);
    for (var plane = -i32(HALVED0); plane <= i32(HALVED0); plane++) {
        for (var row = -i32(HALVED1); row <= i32(HALVED1); row++) {
            let weight = share(index.x, plane, 0u) * share(index.y, row, 1u);
            let slot = u32(i32(middle) + plane * i32(p.steps.x) + row * i32(p.steps.y));
            sum.even += weight * fine[slot];
            sum.odd += weight * fine[slot + p.steps.z];
            if HALVED2 {
                edge += weight * fine[slot + p.steps.z - 1u].w;
            }
        }
    }
    let even = 2u * row_slot(p.coarse_steps, index.x, index.y);
    let odd = even + 2u * p.coarse_steps.z;
    if HALVED2 {
        let values = gathered_row(sum, index.z) + quad(0.5 * edge, 0.0, 0.0, 0.0);
        coarse[even + index.z] = values.xz;
        coarse[odd + index.z] = values.yw;
    } else {
        coarse[even + 2u * index.z] = sum.even.xy;
        coarse[even + 2u * index.z + 1u] = sum.even.zw;
        coarse[odd + 2u * index.z] = sum.odd.xy;
        coarse[odd + 2u * index.z + 1u] = sum.odd.zw;
    }
}
