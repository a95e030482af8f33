// The residual, diagonal or Jacobi update of an algebraic level, whose weights are in compressed sparse row form. The
// threads cover the points from p.first on. With IN_PLACE those are one colour and the result replaces x, which gives
// multicolour Gauss-Seidel.

// The rows of a slice are interleaved, so neighbouring threads read neighbouring entries.
const SLICE = 8u;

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
    } else if JACOBI {
        value = own + p.factor * value / diagonal;
    }
    if IN_PLACE {
        x[i] = value;
    } else {
        output[i] = value;
    }
}
