// One round of the f64 sums over the floating regions. Each thread adds up some values of one region. `lists` has three
// words for each thread, which say where in the rest of it the indices of those values start, how far apart they are, and
// where they end. If all p.whole values belong to one region, there are no lists. The round that INVERTS stores one over the sum.

fn visit(thread: u32) {
    var span = vec3(thread, p.threads, p.whole);
    if p.whole == 0u {
        span = vec3(lists[3u * thread], lists[3u * thread + 1u], lists[3u * thread + 2u]);
    }
    var sum = float64();
    for (var place = span.x; place < span.z; place += span.y) {
        var i = place;
        if p.whole == 0u {
            i = lists[3u * p.threads + place];
        }
        var value = input[select(0u, p.halo, FIRST_ROUND) + i];
        if ABSOLUTE {
            value = f64_abs(value);
        }
        if BY_VOLUME {
            value = f64_multiply(value, volumes[entry_or_point(i)]);
        }
        sum = f64_add(sum, value);
    }
    if INVERTS && !f64_is_zero(sum) {
        sum = reciprocal(sum);
    }
    output[p.first + thread] = sum;
}
