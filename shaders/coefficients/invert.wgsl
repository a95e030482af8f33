// The inverse of a coarsest level that has a single unknown. If nothing pins that, it gets no correction.

fn visit(thread: u32) {
    let row_sum = row_sums[slots[0]];
    inverse[0] = select(real(0.0), 1.0 / max(row_sum, 1e-36), row_sum > 0.0);
}
