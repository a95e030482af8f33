//! The expression language of problem files.
//!
//! Text is parsed once into a postfix program. The CPU runs that program on a stack of dual numbers, which gives the
//! derivative in u that Newton's method needs along with the value. For a GPU it is translated to WGSL.

mod dual;
mod interval;
mod link;
mod parse;
#[cfg(feature = "gpu")]
mod wgsl;

use std::sync::{Arc, OnceLock};

pub(crate) use dual::Dual;
pub(crate) use interval::Bounds;
pub(crate) use parse::is_reserved;
#[cfg(feature = "files")]
pub(crate) use parse::words;

use self::link::Program;
use crate::problem::{Fields, PositionFunction, Result};

/// An expression is evaluated at every grid point, so one whose stack is no higher than this avoids allocating.
const USUAL_HEIGHT: usize = 16;

/// The points that [`Expression::evaluate_batch`] takes at a time.
pub(crate) const BATCH: usize = 128;

/// One step of a postfix program. It pops its operands from the stack and pushes its result.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Number(f64),
    /// The coordinate x, y or z.
    Coordinate(usize),
    /// One of [`Expression::named`].
    Named(usize),
    /// A copy of the value at this height of the stack, which a named expression has left there.
    Earlier(usize),
    /// The solution u.
    Unknown,
    Unary(Unary),
    Binary(Binary),
    /// `where(condition, a, b)` is a if the condition is not zero, and b if it is zero.
    Where,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Unary {
    Negate,
    Abs,
    Sqrt,
    Exp,
    Log,
    Sin,
    Cos,
    Tan,
    Sinh,
    Cosh,
    Tanh,
    Erf,
    Sign,
    Not,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Binary {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Hypot,
    Atan2,
    Min,
    Max,
    Less,
    LessEqual,
    Greater,
    GreaterEqual,
    Equal,
    NotEqual,
    And,
    Or,
}

impl Step {
    fn operands(self) -> usize {
        match self {
            Self::Number(_) | Self::Coordinate(_) | Self::Named(_) | Self::Earlier(_) | Self::Unknown => 0,
            Self::Unary(_) => 1,
            Self::Binary(_) => 2,
            Self::Where => 3,
        }
    }
}

/// A parsed expression. Unlike a tree, a postfix program is evaluated and dropped without recursion, so a long
/// expression cannot overflow the call stack.
pub(crate) struct Expression {
    steps: Vec<Step>,
    /// The named fields that it uses.
    pub named: Vec<PositionFunction<'static>>,
    /// The expression of each named field that has one.
    formulas: Vec<Option<Arc<Expression>>>,
    /// What the CPU runs. It is linked on first use, which most links of a chain of names never get.
    program: OnceLock<Program>,
}

/// Takes a chain of names apart in a loop, since dropping each link from within the next could overflow the call stack.
impl Drop for Expression {
    fn drop(&mut self) {
        self.named.clear();
        let mut pending = std::mem::take(&mut self.formulas);
        while let Some(formula) = pending.pop() {
            if let Some(mut last_owner) = formula.and_then(Arc::into_inner) {
                pending.append(&mut last_owner.formulas);
            }
        }
    }
}

impl Expression {
    /// Parses `text`, which may mention u only if `allow_unknown` is true.
    pub fn parse(text: &str, allow_unknown: bool, fields: &Fields) -> Result<Self> {
        parse::parse(text, allow_unknown, fields)
    }

    fn program(&self) -> &Program {
        self.program.get_or_init(|| link::link(self))
    }

    pub fn mentions_z(&self) -> bool {
        self.steps.contains(&Step::Coordinate(2))
    }

    pub fn uses_position(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Coordinate(_) | Step::Named(_)))
    }

    /// Returns the value, if it depends on neither the position nor u.
    pub fn constant(&self) -> Option<f64> {
        (!self.uses_position() && !self.steps.contains(&Step::Unknown)).then(|| self.value([0.0; 3]))
    }

    pub fn value(&self, position: [f64; 3]) -> f64 {
        self.evaluate(position, 0.0).value
    }

    /// Returns the value and its derivative in u.
    pub fn evaluate(&self, position: [f64; 3], u: f64) -> Dual {
        let program = self.program();
        if program.stack_height <= USUAL_HEIGHT {
            program.run(position, u, &mut [Dual::constant(0.0); USUAL_HEIGHT])
        } else {
            program.run(position, u, &mut vec![Dual::constant(0.0); program.stack_height])
        }
    }

    /// Evaluates at up to [`BATCH`] points. Each step is decoded once for them all, and runs as a tight loop.
    pub fn evaluate_batch(&self, position: &dyn Fn(usize) -> [f64; 3], u: &[f64], out: &mut [Dual; BATCH]) {
        let positions: Vec<_> = (0..if self.uses_position() { u.len() } else { 0 }).map(position).collect();
        let program = self.program();
        let (mut stack, mut top) = (vec![Dual::constant(0.0); program.stack_height * u.len()], 0);
        for &step in &program.steps {
            top -= step.operands();
            let (below, above) = stack.split_at_mut(top * u.len());
            let (first, rest) = above.split_at_mut(u.len());
            let mut set =
                |value: &dyn Fn(usize) -> Dual| first.iter_mut().zip(0..).for_each(|(slot, i)| *slot = value(i));
            match step {
                Step::Number(value) => first.fill(Dual::constant(value)),
                Step::Coordinate(axis) => set(&|i| Dual::constant(positions[i][axis])),
                Step::Named(field) => set(&|i| Dual::constant(program.named[field](positions[i]))),
                Step::Earlier(place) => first.copy_from_slice(&below[place * u.len()..][..u.len()]),
                Step::Unknown => first.iter_mut().zip(u).for_each(|(slot, &value)| *slot = Dual { value, slope: 1.0 }),
                Step::Unary(function) => function.apply_to_all(first),
                Step::Binary(function) => function.apply_to_all(first, rest),
                Step::Where => {
                    first.iter_mut().zip(0..).for_each(|(test, i)| *test = test.choose(rest[i], rest[u.len() + i]))
                }
            }
            top += 1;
        }
        out[..u.len()].copy_from_slice(&stack[(top - 1) * u.len()..][..u.len()]);
    }
}

impl Program {
    fn run(&self, position: [f64; 3], u: f64, stack: &mut [Dual]) -> Dual {
        let mut top = 0;
        for &step in &self.steps {
            top -= step.operands();
            stack[top] = match step {
                Step::Number(value) => Dual::constant(value),
                Step::Coordinate(axis) => Dual::constant(position[axis]),
                Step::Named(field) => Dual::constant(self.named[field](position)),
                Step::Earlier(place) => stack[place],
                Step::Unknown => Dual { value: u, slope: 1.0 },
                Step::Unary(function) => stack[top].unary(function),
                Step::Binary(function) => stack[top].binary(function, stack[top + 1]),
                Step::Where => stack[top].choose(stack[top + 1], stack[top + 2]),
            };
            top += 1;
        }
        stack[top - 1]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str, allow_unknown: bool) -> Result<Expression> {
        Expression::parse(text, allow_unknown, &Fields::default())
    }

    #[test]
    fn precedence_follows_the_manual() {
        for (text, expected) in [
            ("-x^2", -4.0),
            ("1/2", 0.5),
            ("2^3^2", 512.0),
            ("2**-1", 0.5),
            ("1 - 2 - 3", -4.0),
            ("8 / 2 / 2 * 3", 6.0),
            ("1 + 1 < y", 1.0),
            ("(x >= 3) + (z != 5) + (x == 2)", 1.0),
            ("where(x > 5, log(-1), 1e-3)", 1e-3),
            ("min(x, y) * max(.5, -z)", 1.0),
            ("(-x)^3", -8.0),
            ("COS(PI)", -1.0),
            ("x < 3 or y < 3 and z < 3", 1.0),
            ("not x > 3 AND y > 3", 0.0),
            ("(x > 1) & (y > 5) | z == 5", 1.0),
            ("hypot(y, 4) + hypot(x, y, 6) + sign(-z) + sign(0) + erf(0)", 11.0),
            ("atan2(0, -x) / pi", 1.0),
            ("(x > 2) * exp(1000 * y) + log(x - 2) * (y < 3)", 0.0),
        ] {
            assert_eq!(parsed(text, false).unwrap().value([2.0, 3.0, 5.0]), expected, "{text}");
        }
    }

    #[test]
    fn slopes_match_difference_quotients() {
        let text = "abs(-u) + sqrt(u) * exp(u) / log(u + 2) - sin(u) * cos(x*u) + tan(u) + sinh(u) \
                    + cosh(2*u) * tanh(u) + u^u + (-u)^3 + min(u, 1) + max(u^2, 0) + where(u > 0, u, 0) \
                    + erf(u) + hypot(u, 2 * u) + atan2(u, u^3) + sign(u)";
        let g = parsed(text, true).unwrap();
        let at = |u| g.evaluate([0.3, 0.0, 0.0], u);
        let quotient = (at(0.7 + 1e-6).value - at(0.7 - 1e-6).value) / 2e-6;
        assert!((at(0.7).slope - quotient).abs() < 1e-7);
    }

    #[test]
    fn a_batch_agrees_with_single_points_and_a_mask_hides_an_overflow() {
        let g = parsed("where(u < 0, u^3, 2) + (x > 1) * sinh(u)", true).unwrap();
        let (u, mut out) = ([900.0, -0.3, 0.7, -2.0], [Dual::constant(0.0); BATCH]);
        g.evaluate_batch(&|i| [i as f64, 0.0, 0.0], &u, &mut out);
        let expected = [
            [2.0, 0.0],
            [-0.027, 0.27],
            [2.0 + 0.7_f64.sinh(), 0.7_f64.cosh()],
            [-8.0 - 2_f64.sinh(), 12.0 + 2_f64.cosh()],
        ];
        for (i, [value, slope]) in expected.into_iter().enumerate() {
            for found in [out[i], g.evaluate([i as f64, 0.0, 0.0], u[i])] {
                assert!((found.value - value).abs() < 1e-14 && (found.slope - slope).abs() < 1e-14, "{i}: {found:?}");
            }
        }
    }

    #[test]
    fn a_long_chain_of_names_is_evaluated_once_for_each_link() {
        let mut fields = Fields::default();
        fields.define("rate", crate::problem::Field::function(|[_, y, _]| y)).unwrap();
        fields.define("a0", fields.field("x").unwrap()).unwrap();
        for link in 0..20_000 {
            let next = fields.field(&format!("rate * a{link} * (1 - A{link})")).unwrap();
            fields.define(&format!("a{}", link + 1), next).unwrap();
        }
        let g = Expression::parse("a20000 * u^2 + a1", true, &fields).unwrap();
        // The last owner of the chain then drops all of it.
        drop(fields);
        let (positions, mut out) = ([[0.1, 2.5, 0.0], [0.3, 2.0, 0.0]], [Dual::constant(0.0); BATCH]);
        g.evaluate_batch(&|i| positions[i], &[3.0; 2], &mut out);
        // The logistic map tends to 1 - 1/rate.
        for (i, [value, slope]) in
            [[0.6 * 9.0 + 0.225, 0.6 * 6.0], [0.5 * 9.0 + 0.42, 0.5 * 6.0]].into_iter().enumerate()
        {
            for found in [out[i], g.evaluate(positions[i], 3.0)] {
                assert!((found.value - value).abs() < 1e-13 && (found.slope - slope).abs() < 1e-13, "{i}: {found:?}");
            }
        }
    }

    #[test]
    fn faults_are_named() {
        for (text, expected) in [
            ("u + 1", "only g, k and a Neumann value may use u"),
            ("sine(x)", "unknown name"),
            ("(x", "expected \")\""),
            ("min(x)", "takes 2"),
            ("2 x", "expected an operator"),
            ("0 < x < 1", "chained"),
            ("", "expected a number"),
            (&"(".repeat(5000), "nested"),
            (&"1+".repeat(60_000), "longer than"),
        ] {
            let message = parsed(text, false).err().unwrap().to_string();
            assert!(message.contains(expected), "{message}");
        }
    }
}
