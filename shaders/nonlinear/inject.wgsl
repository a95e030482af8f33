// Gives each coarse point `input + p.sign·x` of its twin. With MASKED, a twin that is no unknown gives p.otherwise.

fn visit(slot: u32) {
    let twin = twins[slot];
    var value = p.otherwise;
    if twin != 0xffffffffu && !(MASKED && sites[twin] == 0.0) {
        value = input[twin] + p.sign * x[twin];
    }
    output[slot] = value;
}
