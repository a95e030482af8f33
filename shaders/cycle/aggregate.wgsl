// The transfers of aggregation. Going DOWN, each coarse point gets the sum over its members, which
// `ranges` finds in `indices`. Going up, `indices` names the coarse point whose value each fine one gains.

fn visit(slot: u32) {
    var sum = real(0.0);
    if ADDS {
        sum = output[slot];
    }
    if DOWN {
        let range = ranges[slot];
        for (var member = range.x; member < range.y; member++) {
            sum += input[indices[member]];
        }
    } else {
        sum += input[indices[slot]];
    }
    output[slot] = sum;
}
