// to = keep·to + factor·added. Without KEEPS it is the plain copy that bandwidths are compared with.

fn visit(thread: u32) {
    var value = p.factor * added[thread];
    if KEEPS {
        value += p.keep * to[thread];
    }
    to[thread] = value;
}
