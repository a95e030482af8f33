// The residual, diagonal or Jacobi update of an algebraic level, whose weights are in compressed sparse row form. The
// threads cover the points from p.first on. With IN_PLACE those are one colour and the result replaces x, which gives
// multicolour Gauss-Seidel. Each SLICE of rows is interleaved, so neighbouring threads read neighbouring entries.
//
// With BY_SIGN the relaxation is that of an aggregated level. It takes the points whose inverse has the sign of p.sign, or
// all if that is zero.

fn visit(thread: u32) {
    let i = p.first + thread;
    let own = x[i];
    var diagonal = row_sums[i];
    var image = diagonal * own;
    let end = starts[i / SLICE + 1u];
    for (var entry = starts[i / SLICE] + i % SLICE; entry < end; entry += SLICE) {
        let weight = entries[entry];
        image += weight * (own - x[columns[entry]]);
        diagonal += weight;
    }
    var value = rhs[i] - image;
    if diagonal == 0.0 || DIAGONAL {
        value = diagonal;
    } else if JACOBI && BY_SIGN {
        value = own + select(real(0.0), p.factor * abs(inverses[i]) * value, p.sign * inverses[i] >= 0.0);
    } else if JACOBI {
        value = own + p.factor * value / diagonal;
    }
    if IN_PLACE {
        x[i] = value;
    } else {
        output[i] = value;
    }
}
