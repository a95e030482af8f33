// Applies the f64 operations to given pairs of operands, so that the host can compare the results with its own.

fn visit(thread: u32) {
    let a = operands[2u * thread];
    let b = operands[2u * thread + 1u];
    results[4u * thread] = f64_add(a, b);
    results[4u * thread + 1u] = f64_subtract(f64_abs(a), f64_scale(b, 0.5));
    results[4u * thread + 2u] = f64_multiply(a, b);
    results[4u * thread + 3u] = f64_of(narrow(a));
}
