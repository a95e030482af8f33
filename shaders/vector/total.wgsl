// Adds up the sums that an earlier reduction left.

fn term(thread: u32) -> real {
    var sum = real(0.0);
    for (var i = thread; i < p.count; i += p.threads) {
        sum += partials[i];
    }
    return sum;
}
