// Injection: each coarse point takes the value of the fine point at the same position. The coarse base is the fine base
// plus the fine correction x, so x is subtracted from a bound on the correction.

fn visit(slot: u32) {
    let fine = coinciding[slot];
    if fine == 0xffffffffu {
        return;
    }
    if IS_BOUND {
        output[slot] = select(input[fine] - x[fine], p.unbounded, points[fine] == 0.0);
    } else {
        output[slot] = input[fine] + x[fine];
    }
}
