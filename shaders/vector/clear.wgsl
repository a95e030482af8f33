fn visit(thread: u32) {
    words[thread] = vec4(0u);
}
