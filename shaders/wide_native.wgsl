// f64 arithmetic on an adapter that has it.

alias wide = f64;

fn wide_of(a: real) -> wide { return f64(a); }
fn narrow(a: wide) -> real { return real(a); }
fn wide_abs(a: wide) -> wide { return abs(a); }
fn wide_add(a: wide, b: wide) -> wide { return a + b; }
fn wide_subtract(a: wide, b: wide) -> wide { return a - b; }
fn wide_multiply(a: wide, b: wide) -> wide { return a * b; }
// `factor` is a power of two.
fn wide_scale(a: wide, factor: f32) -> wide { return a * f64(factor); }
