// Restriction or prolongation by a matrix M in compressed sparse row form: `output = M·input`, or with ADDS,
// `output += M·input`.

fn visit(row: u32) {
    var sum = real(0.0);
    if ADDS {
        sum = output[row];
    }
    let end = starts[row + 1u];
    for (var entry = starts[row]; entry < end; entry++) {
        sum += entries[entry] * input[columns[entry]];
    }
    output[row] = sum;
}
