// One round of an f64 sum: each thread adds up every p.threads-th value.

fn visit(thread: u32) {
    var sum = wide();
    for (var i = thread; i < p.count; i += p.threads) {
        var value = input[i];
        if ABSOLUTE {
            value = wide_abs(value);
        }
        if BY_VOLUME {
            value = wide_multiply(value, wide_of(real(volumes[i])));
        }
        sum = wide_add(sum, value);
    }
    output[p.first + thread] = sum;
}
