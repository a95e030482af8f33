// Two steps of Newton's method take a quotient in the working precision to f64's. Their number is a parameter, so that a
// driver compiles the step only once.

fn reciprocal(a: float64) -> float64 {
    var x = f64_of(1.0 / narrow(a));
    for (var step = 0u; step < p.newton_steps; step++) {
        x = f64_multiply(x, f64_subtract(f64_of(2.0), f64_multiply(a, x)));
    }
    return x;
}
