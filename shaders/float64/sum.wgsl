// One round of an f64 sum: each thread adds up every p.threads-th value.

fn visit(thread: u32) {
    var sum = float64();
    for (var i = thread; i < p.count; i += p.threads) {
        var value = input[select(0u, p.halo, FIRST_ROUND) + i];
        if ABSOLUTE {
            value = f64_abs(value);
        }
        if BY_VOLUME {
            value = f64_multiply(value, volumes[i]);
        }
        sum = f64_add(sum, value);
    }
    output[p.first + thread] = sum;
}
