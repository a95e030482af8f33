// Stands in for `leg_transfer.wgsl` where the transfers are dispatches of their own. The way down starts from zero, so no tile
// reads x. The result then goes to x, and its residual to `output`.

fn prolong() {}

fn store(slot: u32, value: quad) {
    if DOWN {
        x[slot] = value;
    } else {
        output[slot] = value;
    }
}

fn restrict_residual() {
    for (var plane = 0u; plane < DEPTH; plane++) {
        if is_owned(plane) && is_present(plane, 0u) {
            output[site_of(plane, 0u, 0u).slot] = masked_residual(plane, 0u);
            output[site_of(plane, 0u, 1u).slot] = masked_residual(plane, 1u);
        }
    }
}
