// Ends every submission. Some drivers report killed work as done; a missing tick gives them away.

fn visit(thread: u32) {
    ticks[0] += 1u;
}
