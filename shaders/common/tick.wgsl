// Increments a counter at the end of every submission. Some drivers report killed work as done, and the host detects
// that from a count that is too low.

fn visit(thread: u32) {
    ticks[0] += 1u;
}
