// Computes `to = keep·to + factor·added`. Without KEEPS it does not read `to`, and is the plain copy with which the
// bandwidths of other kernels are compared.

fn visit(thread: u32) {
    var value = p.factor * added[thread];
    if KEEPS {
        value += p.keep * to[thread];
    }
    to[thread] = value;
}
