//! Bounds on an expression over a box, by interval arithmetic (Moore, 1966).
//!
//! They prove that a box holds no part of a body, which no number of samples can.

use std::f64::consts::{FRAC_PI_2, PI, TAU};

use super::{Binary, Dual, Expression, Step, Unary};

/// The least and the greatest value.
type Interval = [f64; 2];

const ANYTHING: Interval = [f64::NEG_INFINITY, f64::INFINITY];

/// What is known of an expression throughout a box.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    /// They hold wherever the expression has a value.
    pub range: Interval,
    /// Whether it certainly has a finite value everywhere.
    pub is_finite: bool,
}

fn hull(values: [f64; 4]) -> Interval {
    values.into_iter().fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], value| [low.min(value), high.max(value)])
}

/// The range of a function that is monotone in each of its arguments.
fn at_corners(a: Interval, b: Interval, function: impl Fn(f64, f64) -> f64) -> Interval {
    hull([(a[0], b[0]), (a[0], b[1]), (a[1], b[0]), (a[1], b[1])].map(|(a, b)| function(a, b)))
}

fn holds_zero([low, high]: Interval) -> bool {
    low <= 0.0 && high >= 0.0
}

fn size([low, high]: Interval) -> Interval {
    [low.max(-high).max(0.0), high.max(-low)]
}

/// The range of a test that is certain to hold, certain to fail, or neither.
fn truth(always: bool, never: bool) -> Interval {
    [f64::from(always), f64::from(!never)]
}

/// Whether `angle` plus some multiple of `period` lies in the interval.
fn meets([low, high]: Interval, angle: f64, period: f64) -> bool {
    ((low - angle) / period).ceil() <= (high - angle) / period
}

fn unary(function: Unary, a: Interval) -> Interval {
    let at_ends = |a: Interval| {
        let [first, second] = a.map(|end| Dual::constant(end).unary(function).value);
        [first.min(second), first.max(second)]
    };
    let wave = |crest: f64| {
        let [low, high] = at_ends(a);
        [if meets(a, crest + PI, TAU) { -1.0 } else { low }, if meets(a, crest, TAU) { 1.0 } else { high }]
    };
    match function {
        Unary::Abs => size(a),
        Unary::Cosh => at_ends(size(a)),
        Unary::Sqrt | Unary::Log => at_ends([a[0].max(0.0), a[1]]),
        Unary::Sin => wave(FRAC_PI_2),
        Unary::Cos => wave(0.0),
        Unary::Tan if meets(a, FRAC_PI_2, PI) => ANYTHING,
        Unary::Not => truth(a == [0.0; 2], !holds_zero(a)),
        _ => at_ends(a),
    }
}

fn binary(function: Binary, a: Interval, b: Interval) -> Interval {
    let value = |a: f64, b: f64| Dual::constant(a).binary(function, Dual::constant(b)).value;
    let (are_equal, are_apart) = (a[0] == b[1] && a[1] == b[0], a[1] < b[0] || b[1] < a[0]);
    match function {
        Binary::Add | Binary::Min | Binary::Max => [value(a[0], b[0]), value(a[1], b[1])],
        Binary::Subtract => [a[0] - b[1], a[1] - b[0]],
        Binary::Divide if holds_zero(b) => ANYTHING,
        Binary::Power if is_whole(b) && b[0] % 2.0 == 0.0 => at_corners(size(a), b, value),
        Binary::Power if is_whole(b) && b[0] < 0.0 && holds_zero(a) => ANYTHING,
        Binary::Power if !is_whole(b) => at_corners([a[0].max(0.0), a[1]], b, value),
        Binary::Hypot => [0, 1].map(|end| value(size(a)[end], size(b)[end])),
        Binary::Atan2 if holds_zero(a) && b[0] <= 0.0 => [-PI, PI],
        Binary::Equal => truth(are_equal, are_apart),
        Binary::NotEqual => truth(are_apart, are_equal),
        Binary::And => truth(!holds_zero(a) && !holds_zero(b), a == [0.0; 2] || b == [0.0; 2]),
        Binary::Or => truth(!holds_zero(a) || !holds_zero(b), a == [0.0; 2] && b == [0.0; 2]),
        _ => at_corners(a, b, value),
    }
}

fn is_whole([low, high]: Interval) -> bool {
    low == high && low.fract() == 0.0
}

impl Expression {
    /// Whether [`Self::bounds`] can say anything, which it cannot of a named array or closure.
    pub fn can_be_bounded(&self) -> bool {
        self.program().named.is_empty()
    }

    /// Bounds the values in the box between a lower and an upper corner.
    pub fn bounds(&self, [lower, upper]: [[f64; 3]; 2]) -> Bounds {
        let program = self.program();
        let (mut usual, mut tall) = ([[0.0; 2]; super::USUAL_HEIGHT], Vec::new());
        if program.stack_height > usual.len() {
            tall.resize(program.stack_height, [0.0; 2]);
        }
        let (stack, mut top, mut is_finite) = (if tall.is_empty() { &mut usual[..] } else { &mut tall[..] }, 0, true);
        for &step in &program.steps {
            top -= step.operands();
            let first = stack[top];
            is_finite &= match step {
                Step::Unary(Unary::Sqrt | Unary::Log) => first[0] >= 0.0,
                Step::Binary(Binary::Power) => first[0] >= 0.0 || is_whole(stack[top + 1]),
                _ => true,
            };
            let range = match step {
                Step::Number(value) => [value; 2],
                Step::Coordinate(axis) => [lower[axis], upper[axis]],
                Step::Earlier(place) => stack[place],
                Step::Named(_) | Step::Unknown => ANYTHING,
                Step::Unary(function) => unary(function, first),
                Step::Binary(function) => binary(function, first, stack[top + 1]),
                Step::Where if first == [0.0; 2] => stack[top + 2],
                Step::Where if !holds_zero(first) => stack[top + 1],
                Step::Where => hull([stack[top + 1][0], stack[top + 1][1], stack[top + 2][0], stack[top + 2][1]]),
            };
            stack[top] = if range[0] <= range[1] { range } else { ANYTHING };
            is_finite &= stack[top].iter().all(|end| end.is_finite());
            top += 1;
        }
        Bounds { range: stack[top - 1], is_finite }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::Fields;

    #[test]
    fn bounds_hold_every_value_and_close_in_on_a_point() {
        let mut rng = fastrand::Rng::with_seed(1);
        for text in [
            "abs(hypot(x, y, z) - 0.6) - 0.01",
            "sin(3*x) * cos(y) + tan(z) - cosh(x) + sinh(y) * tanh(z) + erf(x)",
            "x^2 + y^3 - z^-2 + x^-1 + abs(y)^0.3 + 2^z + sqrt(x) + log(y)",
            "atan2(y, x) / (z - 0.2) + min(x, y) * max(y, -z) + sign(x)",
            "where(x < y and not z >= 0, exp(x), -y) + (x == y) + (x != z or y > 1) + (x <= 0)",
        ] {
            let expression = Expression::parse(text, false, &Fields::default()).unwrap();
            for _ in 0..3000 {
                let (lower, width) = ([(); 3].map(|()| 4.0 * rng.f64() - 2.0), 4.0 * rng.f64().powi(3));
                let inside = lower.map(|low| low + width * rng.f64());
                let Bounds { range, is_finite } = expression.bounds([lower, lower.map(|low| low + width)]);
                let value = expression.value(inside);
                assert!(if value.is_nan() { !is_finite } else { range[0] <= value && value <= range[1] }, "{text}");
                assert!(value.is_nan() || expression.bounds([inside; 2]).range == [value; 2], "{text} at {inside:?}");
            }
        }
    }
}
