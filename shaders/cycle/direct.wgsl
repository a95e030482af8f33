// Solves the coarsest level by multiplying with its dense inverse. That is stored column by column, so that
// neighbouring threads read neighbouring entries.

fn visit(row: u32) {
    var sum = real(0.0);
    for (var column = 0u; column < p.threads; column++) {
        sum += inverse[column * p.threads + row] * rhs[slots[column]];
    }
    x[slots[row]] = sum;
}
