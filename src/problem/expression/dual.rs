//! Forward-mode automatic differentiation with dual numbers.
//!
//! `shaders/dual.wgsl` implements the same rules for the GPU, and the two must be kept in step.

use super::{Binary, Unary};

/// A value and its derivative in u.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Dual {
    pub value: f64,
    pub slope: f64,
}

impl Dual {
    pub fn constant(value: f64) -> Self {
        Self { value, slope: 0.0 }
    }

    /// Applies the chain rule. A constant keeps a slope of zero even where `derivative` is infinite, as in `sqrt(x)`
    /// at x = 0, where the plain product would be NaN.
    fn chain(self, derivative: impl FnOnce() -> f64) -> f64 {
        if self.slope == 0.0 { 0.0 } else { self.slope * derivative() }
    }

    pub(super) fn unary(self, function: Unary) -> Self {
        let a = self.value;
        let value = match function {
            Unary::Negate => -a,
            Unary::Abs => a.abs(),
            Unary::Sqrt => a.sqrt(),
            Unary::Exp => a.exp(),
            Unary::Log => a.ln(),
            Unary::Sin => a.sin(),
            Unary::Cos => a.cos(),
            Unary::Tan => a.tan(),
            Unary::Sinh => a.sinh(),
            Unary::Cosh => a.cosh(),
            Unary::Tanh => a.tanh(),
        };
        let slope = self.chain(|| match function {
            Unary::Negate => -1.0,
            Unary::Abs => a.signum(),
            Unary::Sqrt => 0.5 / value,
            Unary::Exp => value,
            Unary::Log => 1.0 / a,
            Unary::Sin => a.cos(),
            Unary::Cos => -a.sin(),
            Unary::Tan => 1.0 + value * value,
            // cosh follows from sinh without a second exponential, and equals |sinh| long before the square
            // overflows.
            Unary::Sinh if value.abs() < 1e150 => (1.0 + value * value).sqrt(),
            Unary::Sinh => value.abs(),
            Unary::Cosh => a.sinh(),
            Unary::Tanh => 1.0 - value * value,
        });
        Self { value, slope }
    }

    pub(super) fn binary(self, function: Binary, other: Self) -> Self {
        let (a, b) = (self.value, other.value);
        let truth = |holds: bool| Self::constant(f64::from(u8::from(holds)));
        match function {
            Binary::Add => Self { value: a + b, slope: self.slope + other.slope },
            Binary::Subtract => Self { value: a - b, slope: self.slope - other.slope },
            Binary::Multiply => Self { value: a * b, slope: self.chain(|| b) + other.chain(|| a) },
            Binary::Divide => Self { value: a / b, slope: self.chain(|| 1.0 / b) - other.chain(|| a / b / b) },
            Binary::Power => {
                let value = power(a, b);
                let by_base = self.chain(|| if b == 0.0 { 0.0 } else { b * power(a, b - 1.0) });
                Self { value, slope: by_base + other.chain(|| value * a.ln()) }
            }
            // Minima, maxima and comparisons would hide a NaN, which the checks of the input must be able to see.
            _ if a.is_nan() || b.is_nan() => Self::constant(f64::NAN),
            Binary::Min if a <= b => self,
            Binary::Max if a >= b => self,
            Binary::Min | Binary::Max => other,
            Binary::Less => truth(a < b),
            Binary::LessEqual => truth(a <= b),
            Binary::Greater => truth(a > b),
            Binary::GreaterEqual => truth(a >= b),
            Binary::Equal => truth(a == b),
            Binary::NotEqual => truth(a != b),
        }
    }
}

/// Squares are common and much cheaper as a product than through `powf`.
fn power(base: f64, exponent: f64) -> f64 {
    if exponent == 2.0 { base * base } else { base.powf(exponent) }
}
