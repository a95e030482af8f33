// Forward-mode differentiation with dual numbers, by the same rules as src/problem/expression/dual.rs.
//
// It is in f32 because adapters have no dependable f64 exp or sin. WGSL need not honour infinity, so a result that
// would overflow is capped at a value above HUGE in `fas.wgsl`, which treats it as too large.

struct Dual {
    value: f32,
    slope: f32,
}

const MAX_EXPONENT = 80.0;
const TINY = 1e-35;

// Applies the chain rule. A zero slope stays zero even where the derivative is not finite.
fn chained(a: Dual, value: f32, derivative: f32) -> Dual {
    return Dual(value, select(a.slope * derivative, 0.0, a.slope == 0.0));
}

fn truth(holds: bool) -> Dual { return Dual(f32(holds), 0.0); }

fn choose(holds: bool, a: Dual, b: Dual) -> Dual {
    return Dual(select(b.value, a.value, holds), select(b.slope, a.slope, holds));
}

fn capped_exp(a: f32) -> f32 { return exp(min(a, MAX_EXPONENT)); }

fn capped_cosh(a: f32) -> f32 { return 0.5 * (capped_exp(a) + capped_exp(-a)); }

// The difference of exponentials loses every digit near zero.
fn capped_sinh(a: f32) -> f32 {
    let series = a * (1.0 + a * a / 6.0 * (1.0 + a * a / 20.0));
    return select(0.5 * (capped_exp(a) - capped_exp(-a)), series, abs(a) < 0.25);
}

// `pow` is undefined for a base that is not positive.
fn power(base: f32, exponent: f32) -> f32 {
    let size = select(capped_exp(exponent * log(max(abs(base), TINY))), 0.0, base == 0.0 && exponent > 0.0);
    let signed = select(size, -size, base < 0.0 && fract(0.5 * exponent) == 0.5);
    return select(select(signed, base, exponent == 1.0), base * base, exponent == 2.0);
}

fn dual_negate(a: Dual) -> Dual { return Dual(-a.value, -a.slope); }
fn dual_abs(a: Dual) -> Dual { return choose(a.value < 0.0, dual_negate(a), a); }
fn dual_sqrt(a: Dual) -> Dual { return chained(a, sqrt(max(a.value, 0.0)), 0.5 / sqrt(max(a.value, TINY))); }
fn dual_exp(a: Dual) -> Dual { return chained(a, capped_exp(a.value), capped_exp(a.value)); }
fn dual_log(a: Dual) -> Dual { return chained(a, select(log(max(a.value, TINY)), -1e34, a.value <= 0.0), 1.0 / max(a.value, TINY)); }
fn dual_sin(a: Dual) -> Dual { return chained(a, sin(a.value), cos(a.value)); }
fn dual_cos(a: Dual) -> Dual { return chained(a, cos(a.value), -sin(a.value)); }
fn dual_tan(a: Dual) -> Dual { return chained(a, tan(a.value), 1.0 + tan(a.value) * tan(a.value)); }
fn dual_sinh(a: Dual) -> Dual { return chained(a, capped_sinh(a.value), capped_cosh(a.value)); }
fn dual_cosh(a: Dual) -> Dual { return chained(a, capped_cosh(a.value), capped_sinh(a.value)); }

fn dual_tanh(a: Dual) -> Dual {
    let value = capped_sinh(a.value) / capped_cosh(a.value);
    return chained(a, value, 1.0 - value * value);
}

fn dual_add(a: Dual, b: Dual) -> Dual { return Dual(a.value + b.value, a.slope + b.slope); }
fn dual_subtract(a: Dual, b: Dual) -> Dual { return Dual(a.value - b.value, a.slope - b.slope); }

// Applies the chain rule to a function of two arguments, whose partial derivatives are `by_a` and `by_b`.
fn both(a: Dual, b: Dual, value: f32, by_a: f32, by_b: f32) -> Dual {
    return Dual(value, chained(a, 0.0, by_a).slope + chained(b, 0.0, by_b).slope);
}

fn dual_multiply(a: Dual, b: Dual) -> Dual { return both(a, b, a.value * b.value, b.value, a.value); }
fn dual_divide(a: Dual, b: Dual) -> Dual { return both(a, b, a.value / b.value, 1.0 / b.value, -a.value / b.value / b.value); }

fn dual_power(a: Dual, b: Dual) -> Dual {
    let value = power(a.value, b.value);
    return both(a, b, value, b.value * power(a.value, b.value - 1.0), value * log(max(a.value, TINY)));
}

fn dual_min(a: Dual, b: Dual) -> Dual { return choose(a.value <= b.value, a, b); }
fn dual_max(a: Dual, b: Dual) -> Dual { return choose(a.value >= b.value, a, b); }
fn dual_less(a: Dual, b: Dual) -> Dual { return truth(a.value < b.value); }
fn dual_lessequal(a: Dual, b: Dual) -> Dual { return truth(a.value <= b.value); }
fn dual_greater(a: Dual, b: Dual) -> Dual { return truth(a.value > b.value); }
fn dual_greaterequal(a: Dual, b: Dual) -> Dual { return truth(a.value >= b.value); }
fn dual_equal(a: Dual, b: Dual) -> Dual { return truth(a.value == b.value); }
fn dual_notequal(a: Dual, b: Dual) -> Dual { return truth(a.value != b.value); }
fn dual_where(test: Dual, a: Dual, b: Dual) -> Dual { return choose(test.value != 0.0, a, b); }
