// f64 arithmetic on an adapter that has it.

alias float64 = f64;

fn f64_of(a: real) -> float64 { return f64(a); }
fn narrow(a: float64) -> real { return real(a); }
fn f64_is_zero(a: float64) -> bool { return a == 0.0; }
fn f64_abs(a: float64) -> float64 { return abs(a); }
fn f64_is_smaller(a: float64, b: float64) -> bool { return abs(a) < abs(b); }
fn f64_add(a: float64, b: float64) -> float64 { return a + b; }
fn f64_subtract(a: float64, b: float64) -> float64 { return a - b; }
fn f64_multiply(a: float64, b: float64) -> float64 { return a * b; }
// `factor` is a power of two.
fn f64_scale(a: float64, factor: f32) -> float64 { return a * f64(factor); }
