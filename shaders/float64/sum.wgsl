// One round of the f64 sums over the floating regions. Each thread adds up some values of one region. `lists` has three
// words for each thread, which say where in the rest of it the indices of those values start, how far apart they are, and
// where they end.

fn visit(thread: u32) {
    var sum = float64();
    for (var place = lists[3u * thread]; place < lists[3u * thread + 2u]; place += lists[3u * thread + 1u]) {
        let i = lists[3u * p.threads + place];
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
