// Moves the reaction into the source, as `f − V·g(u)`, so that the linear kernels give the nonlinear residual and flows.
// Those ignore what this leaves at the points that are no unknowns.

fn constant(a: float64) -> Value { return a; }
fn variable(a: float64) -> Value { return a; }

fn visit(thread: u32) {
    let at = place_of(p.first + thread);
    source[p.halo + at.point] = f64_subtract(given[p.halo + at.point], f64_multiply(volume_of(at), reaction(at)));
}
