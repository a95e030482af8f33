// One step of a visit to a level that is large enough for a dispatch of its own.

fn load(vector: u32, id: u32) -> real {
    return vectors[place_in(vector, id)];
}

fn store(vector: u32, id: u32, value: real) {
    vectors[place_in(vector, id)] = value;
}

fn visit(thread: u32) {
    run(program[p.steps.x], thread);
}
