// The f64 operations on given pairs, for the host to compare with its own.

fn visit(thread: u32) {
    let a = operands[2u * thread];
    let b = operands[2u * thread + 1u];
    results[4u * thread] = wide_add(a, b);
    results[4u * thread + 1u] = wide_subtract(wide_abs(a), wide_scale(b, 0.5));
    results[4u * thread + 2u] = wide_multiply(a, b);
    results[4u * thread + 3u] = wide_of(narrow(a));
}
