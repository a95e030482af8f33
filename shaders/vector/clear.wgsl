// Sets an array to zero, whatever the type of its elements.

fn visit(thread: u32) {
    words[thread] = vec4(0u);
}
