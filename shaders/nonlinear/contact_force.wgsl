// Injects the contact force. Where a bound absorbs the residual of a fine point, the coinciding coarse point is pressed
// against its own bound with the same force per volume. `points` and `coarse_points` start with the volumes.

fn visit(slot: u32) {
    let fine = coinciding[slot];
    if fine != 0xffffffffu && points[fine] != 0.0 && is_in_contact(x[fine], residuals[fine], vec2(lower[fine], upper[fine])) {
        output[slot] = residuals[fine] * (coarse_points[slot] / points[fine]);
    }
}
