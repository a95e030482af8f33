// The functions of the expression language in f64, from its sums and products alone, since no adapter has dependable ones.
// Each is as accurate as a change in the last digits of its argument allows. Their range is that of f32, in which the
// slope of g is taken, and they do not signal NaN. The host checks the final answer with its own functions.
//
// `numbers` starts with 1/n! for n up to twice p.terms.

alias Value = float64;

const MAX_EXPONENT = 80.0;
const MAX_WHOLE_POWER = 16.0;
// Beyond this erf is 1, and up to it this many terms of its series suffice.
const ERF_REACH = 6.0;
const ERF_TERMS_PER_TERM = 8u;

fn rough(a: Value) -> f32 { return f32(narrow(a)); }
fn exactly(a: f32) -> Value { return f64_of(real(a)); }
fn truth(holds: bool) -> Value { return exactly(f32(holds)); }
fn is_negative(a: Value) -> bool { return !f64_is_zero(f64_subtract(a, f64_abs(a))); }
fn is_less(a: Value, b: Value) -> bool { return is_negative(f64_subtract(a, b)); }
fn clamped(a: Value, limit: f32) -> Value { return select(a, exactly(sign(rough(a)) * limit), abs(rough(a)) > limit); }

// The sum of xⁱ / (first + step·i)!, by Horner's rule.
fn taylor(x: Value, first: u32, step: u32) -> Value {
    var sum = Value();
    for (var i = p.terms; i > 0u; i--) {
        sum = f64_add(f64_multiply(sum, x), numbers[first + step * (i - 1u)]);
    }
    return sum;
}

// The sine of an angle that is first advanced by some quarter turns.
fn sine(a: Value, quarters: i32) -> Value {
    let turns = round(clamp(rough(a) / rough(p.half_pi), -1e9, 1e9));
    let rest = f64_subtract(a, f64_multiply(exactly(turns), p.half_pi));
    let quadrant = u32((i32(turns) + quarters) & 3);
    let factor = f64_multiply(select(rest, exactly(1.0), quadrant % 2u == 1u), exactly(select(1.0, -1.0, quadrant >= 2u)));
    return f64_multiply(factor, taylor(apply_negate(f64_multiply(rest, rest)), 1u - quadrant % 2u, 2u));
}

fn apply_exp(a: Value) -> Value {
    let exponent = clamped(a, MAX_EXPONENT);
    let doublings = round(rough(exponent) / rough(p.log_of_two));
    let rest = f64_subtract(exponent, f64_multiply(exactly(doublings), p.log_of_two));
    return f64_scale(taylor(rest, 0u, 1u), bitcast<f32>(u32(i32(doublings) + 127) << 23u));
}

// The logarithm in f32, corrected by two terms of the series for what that leaves.
fn apply_log(a: Value) -> Value {
    let first = log(max(rough(a), 1e-34));
    let excess = f64_subtract(f64_multiply(a, apply_exp(exactly(-first))), exactly(1.0));
    return f64_add(exactly(first), f64_subtract(excess, exactly(0.5 * rough(excess) * rough(excess))));
}

// Newton's method for the inverse root needs no division.
fn apply_sqrt(a: Value) -> Value {
    var inverse = exactly(inverseSqrt(max(rough(a), 1e-36)));
    for (var step = 0u; step < p.newton_steps; step++) {
        let square = f64_multiply(f64_multiply(a, inverse), inverse);
        inverse = f64_multiply(inverse, f64_subtract(exactly(1.5), f64_scale(square, 0.5)));
    }
    return f64_multiply(a, inverse);
}

// The difference of exponentials loses digits near zero.
fn apply_sinh(a: Value) -> Value {
    if abs(rough(a)) < 1.0 {
        return f64_multiply(a, taylor(f64_multiply(a, a), 1u, 2u));
    }
    let exponential = apply_exp(a);
    return f64_scale(f64_subtract(exponential, reciprocal(exponential)), 0.5);
}

fn apply_cosh(a: Value) -> Value {
    let exponential = apply_exp(a);
    return f64_scale(f64_add(exponential, reciprocal(exponential)), 0.5);
}

// Formula 7.1.6 of Abramowitz and Stegun, whose terms all have one sign.
fn apply_erf(a: Value) -> Value {
    let x = clamped(a, ERF_REACH);
    let square = f64_multiply(x, x);
    var term = f64_multiply(x, p.erf_slope);
    var sum = Value();
    for (var n = 0u; n < ERF_TERMS_PER_TERM * p.terms; n++) {
        sum = f64_add(sum, term);
        term = apply_divide(f64_multiply(term, square), exactly(f32(n) + 1.5));
    }
    return f64_multiply(sum, apply_exp(apply_negate(square)));
}

// The angle in f32, corrected by the small angle that is left after turning the point back by it.
fn apply_atan2(a: Value, b: Value) -> Value {
    if f64_is_zero(b) {
        return f64_multiply(apply_sign(a), p.half_pi);
    }
    let first = exactly(atan2(rough(a), rough(b)));
    let turn = array(apply_cos(first), apply_sin(first));
    let across = f64_subtract(f64_multiply(a, turn[0]), f64_multiply(b, turn[1]));
    let tangent = apply_divide(across, f64_add(f64_multiply(b, turn[0]), f64_multiply(a, turn[1])));
    return f64_add(first, f64_subtract(tangent, exactly(rough(tangent) * rough(tangent) * rough(tangent) / 3.0)));
}

// Small whole powers are products, which also suits a base that is negative or zero.
fn apply_power(a: Value, b: Value) -> Value {
    let whole = round(clamp(rough(b), -MAX_WHOLE_POWER, MAX_WHOLE_POWER));
    if !f64_is_zero(f64_subtract(b, exactly(whole))) {
        return select(apply_exp(f64_multiply(b, apply_log(a))), Value(), f64_is_zero(a));
    }
    var product = exactly(1.0);
    for (var count = 0u; count < u32(abs(whole)); count++) {
        product = f64_multiply(product, a);
    }
    if whole < 0.0 {
        return reciprocal(product);
    }
    return product;
}

fn apply_negate(a: Value) -> Value { return f64_subtract(Value(), a); }
fn apply_abs(a: Value) -> Value { return f64_abs(a); }
fn apply_sin(a: Value) -> Value { return sine(a, 0); }
fn apply_cos(a: Value) -> Value { return sine(a, 1); }
fn apply_tan(a: Value) -> Value { return apply_divide(apply_sin(a), apply_cos(a)); }
fn apply_tanh(a: Value) -> Value { return apply_divide(apply_sinh(a), apply_cosh(a)); }
fn apply_sign(a: Value) -> Value { return exactly(select(f32(!f64_is_zero(a)), -1.0, is_negative(a))); }
fn apply_not(a: Value) -> Value { return truth(f64_is_zero(a)); }
fn apply_add(a: Value, b: Value) -> Value { return f64_add(a, b); }
fn apply_subtract(a: Value, b: Value) -> Value { return f64_subtract(a, b); }
// A mask that is zero hides whatever it multiplies.
fn apply_multiply(a: Value, b: Value) -> Value { return select(f64_multiply(a, b), Value(), f64_is_zero(a) || f64_is_zero(b)); }
fn apply_divide(a: Value, b: Value) -> Value { return f64_multiply(a, reciprocal(b)); }
fn apply_hypot(a: Value, b: Value) -> Value { return apply_sqrt(f64_add(f64_multiply(a, a), f64_multiply(b, b))); }
fn apply_and(a: Value, b: Value) -> Value { return truth(!f64_is_zero(a) && !f64_is_zero(b)); }
fn apply_or(a: Value, b: Value) -> Value { return truth(!f64_is_zero(a) || !f64_is_zero(b)); }
fn apply_min(a: Value, b: Value) -> Value { return select(a, b, is_less(b, a)); }
fn apply_max(a: Value, b: Value) -> Value { return select(a, b, is_less(a, b)); }
fn apply_less(a: Value, b: Value) -> Value { return truth(is_less(a, b)); }
fn apply_lessequal(a: Value, b: Value) -> Value { return truth(!is_less(b, a)); }
fn apply_greater(a: Value, b: Value) -> Value { return truth(is_less(b, a)); }
fn apply_greaterequal(a: Value, b: Value) -> Value { return truth(!is_less(a, b)); }
fn apply_equal(a: Value, b: Value) -> Value { return truth(f64_is_zero(f64_subtract(a, b))); }
fn apply_notequal(a: Value, b: Value) -> Value { return truth(!f64_is_zero(f64_subtract(a, b))); }
fn apply_where(test: Value, a: Value, b: Value) -> Value { return select(a, b, f64_is_zero(test)); }
