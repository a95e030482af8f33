// A later round of a reduction. Each workgroup merges a run of p.run results of the round before. A thread loads BATCH of
// them at a time, and so waits for memory once for them all.

fn merged_batch(first: u32, end: u32) -> quad {
    var result = quad(0.0);
    for (var i = 0u; i < BATCH; i++) {
        let at = first + i * GROUP;
        result = merged(result, select(quad(0.0), partials[min(at, end - 1u)], at < end));
    }
    return result;
}

fn term(thread: u32) -> quad {
    // The last dispatch of a submission does the work of `common/tick.wgsl`.
    if thread == 0u && p.ticks != 0u {
        ticks[0] += 1u;
    }
    let start = thread / GROUP * p.run;
    let end = min(start + p.run, p.count);
    var result = quad(0.0);
    for (var first = start + thread % GROUP; first < end; first += BATCH * GROUP) {
        result = merged(result, merged_batch(first, end));
    }
    return result;
}
