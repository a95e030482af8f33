// Forward-mode differentiation with dual numbers, by the same rules as src/problem/expression/dual.rs.
//
// It is in f32 because adapters have no dependable f64 exp or sin. WGSL need not honour infinity, so a result that
// would overflow is capped at a value above HUGE in `fas.wgsl`, which treats it as too large.

struct Dual {
    value: f32,
    slope: f32,
}

alias Value = Dual;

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

fn apply_negate(a: Dual) -> Dual { return Dual(-a.value, -a.slope); }
fn apply_abs(a: Dual) -> Dual { return choose(a.value < 0.0, apply_negate(a), a); }
fn apply_sqrt(a: Dual) -> Dual { return chained(a, sqrt(max(a.value, 0.0)), 0.5 / sqrt(max(a.value, TINY))); }
fn apply_exp(a: Dual) -> Dual { return chained(a, capped_exp(a.value), capped_exp(a.value)); }
fn apply_log(a: Dual) -> Dual { return chained(a, select(log(max(a.value, TINY)), -1e34, a.value <= 0.0), 1.0 / max(a.value, TINY)); }
fn apply_sin(a: Dual) -> Dual { return chained(a, sin(a.value), cos(a.value)); }
fn apply_cos(a: Dual) -> Dual { return chained(a, cos(a.value), -sin(a.value)); }
fn apply_tan(a: Dual) -> Dual { return chained(a, tan(a.value), 1.0 + tan(a.value) * tan(a.value)); }
fn apply_sinh(a: Dual) -> Dual { return chained(a, capped_sinh(a.value), capped_cosh(a.value)); }
fn apply_cosh(a: Dual) -> Dual { return chained(a, capped_cosh(a.value), capped_sinh(a.value)); }

fn apply_tanh(a: Dual) -> Dual {
    let value = capped_sinh(a.value) / capped_cosh(a.value);
    return chained(a, value, 1.0 - value * value);
}

// Formula 7.1.26 of Abramowitz and Stegun, good to 1.5e-7, and near zero the Taylor series.
fn apply_erf(a: Dual) -> Dual {
    let size = min(abs(a.value), 8.0);
    let t = 1.0 / (1.0 + 0.3275911 * size);
    let bell = exp(-size * size);
    let tail = bell * t * (0.254829592 + t * (-0.284496736 + t * (1.421413741 + t * (-1.453152027 + t * 1.061405429))));
    let series = 1.128379167 * size * (1.0 - size * size * (1.0 / 3.0 - 0.1 * size * size));
    return chained(a, sign(a.value) * select(1.0 - tail, series, size < 0.1), 1.128379167 * bell);
}

fn apply_sign(a: Dual) -> Dual { return Dual(sign(a.value), 0.0); }
fn apply_not(a: Dual) -> Dual { return truth(a.value == 0.0); }
fn apply_add(a: Dual, b: Dual) -> Dual { return Dual(a.value + b.value, a.slope + b.slope); }
fn apply_subtract(a: Dual, b: Dual) -> Dual { return Dual(a.value - b.value, a.slope - b.slope); }

// Applies the chain rule to a function of two arguments, whose partial derivatives are `by_a` and `by_b`.
fn both(a: Dual, b: Dual, value: f32, by_a: f32, by_b: f32) -> Dual {
    return Dual(value, chained(a, 0.0, by_a).slope + chained(b, 0.0, by_b).slope);
}

// A mask that is zero hides whatever it multiplies.
fn apply_multiply(a: Dual, b: Dual) -> Dual {
    let is_masked = (a.value == 0.0 && a.slope == 0.0) || (b.value == 0.0 && b.slope == 0.0);
    return choose(is_masked, Dual(), both(a, b, a.value * b.value, b.value, a.value));
}

fn apply_divide(a: Dual, b: Dual) -> Dual { return both(a, b, a.value / b.value, 1.0 / b.value, -a.value / b.value / b.value); }

fn apply_power(a: Dual, b: Dual) -> Dual {
    let value = power(a.value, b.value);
    return both(a, b, value, b.value * power(a.value, b.value - 1.0), value * log(max(a.value, TINY)));
}

fn apply_hypot(a: Dual, b: Dual) -> Dual {
    let value = length(vec2(a.value, b.value));
    return both(a, b, value, a.value / max(value, TINY), b.value / max(value, TINY));
}

// `atan2` is undefined where its second argument is zero.
fn apply_atan2(a: Dual, b: Dual) -> Dual {
    let squares = max(a.value * a.value + b.value * b.value, TINY);
    let value = select(atan2(a.value, b.value), 1.570796327 * sign(a.value), b.value == 0.0);
    return both(a, b, value, b.value / squares, -a.value / squares);
}

fn apply_and(a: Dual, b: Dual) -> Dual { return truth(a.value != 0.0 && b.value != 0.0); }
fn apply_or(a: Dual, b: Dual) -> Dual { return truth(a.value != 0.0 || b.value != 0.0); }
fn apply_min(a: Dual, b: Dual) -> Dual { return choose(a.value <= b.value, a, b); }
fn apply_max(a: Dual, b: Dual) -> Dual { return choose(a.value >= b.value, a, b); }
fn apply_less(a: Dual, b: Dual) -> Dual { return truth(a.value < b.value); }
fn apply_lessequal(a: Dual, b: Dual) -> Dual { return truth(a.value <= b.value); }
fn apply_greater(a: Dual, b: Dual) -> Dual { return truth(a.value > b.value); }
fn apply_greaterequal(a: Dual, b: Dual) -> Dual { return truth(a.value >= b.value); }
fn apply_equal(a: Dual, b: Dual) -> Dual { return truth(a.value == b.value); }
fn apply_notequal(a: Dual, b: Dual) -> Dual { return truth(a.value != b.value); }
fn apply_where(test: Dual, a: Dual, b: Dual) -> Dual { return choose(test.value != 0.0, a, b); }
