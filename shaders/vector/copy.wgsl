// Copies a run of words from one block into the halo of another.

fn visit(thread: u32) {
    output[p.starts.y + thread] = input[p.starts.x + thread];
}
