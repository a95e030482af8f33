// Sets three arrays of one length to zero.

fn visit(thread: u32) {
    first[thread] = vec4(0u);
    second[thread] = vec4(0u);
    third[thread] = vec4(0u);
}
