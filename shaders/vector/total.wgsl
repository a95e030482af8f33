// The second round of a reduction: one workgroup merges the results that the first round left.

fn term(thread: u32) -> quad {
    var result = quad(0.0);
    for (var i = thread; i < p.count; i += p.threads) {
        result = merged(result, partials[i]);
    }
    return result;
}
