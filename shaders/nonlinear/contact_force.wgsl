// What a bound absorbs is kept from the neighbours, but still presses its own twin against the bound.

fn visit(slot: u32) {
    let twin = twins[slot];
    var value = real(0.0);
    if twin != 0xffffffffu && sites[twin] != 0.0 && is_held(x[twin], residuals[twin], vec2(lower[twin], upper[twin])) {
        value = residuals[twin] * (coarse_sites[slot] / sites[twin]);
    }
    output[slot] = value;
}
