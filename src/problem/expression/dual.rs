//! Forward-mode automatic differentiation with dual numbers.
//!
//! `shaders/nonlinear/dual.wgsl` implements the same rules for the GPU, and the two must be kept in step.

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
    #[inline(always)]
    fn chain(self, derivative: impl FnOnce() -> f64) -> f64 {
        if self.slope == 0.0 { 0.0 } else { self.slope * derivative() }
    }

    /// `where(self, if_true, if_false)`, which passes a NaN on.
    pub(super) fn choose(self, if_true: Self, if_false: Self) -> Self {
        match self.value {
            0.0 => if_false,
            value if value.is_nan() => self,
            _ => if_true,
        }
    }

    /// Whether this is a mask that is zero here, and so hides whatever it multiplies.
    #[inline(always)]
    fn masks(self) -> bool {
        self.value == 0.0 && self.slope == 0.0
    }

    #[inline(always)]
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
            Unary::Sinh => sinh(a),
            Unary::Cosh => a.cosh(),
            Unary::Tanh => a.tanh(),
            Unary::Erf => libm::erf(a),
            Unary::Sign | Unary::Not if a.is_nan() => a,
            Unary::Sign => f64::from(i8::from(a > 0.0) - i8::from(a < 0.0)),
            Unary::Not => f64::from(a == 0.0),
        };
        let slope = self.chain(
            #[inline(always)]
            || match function {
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
                Unary::Erf => std::f64::consts::FRAC_2_SQRT_PI * (-a * a).exp(),
                Unary::Sign | Unary::Not => 0.0,
            },
        );
        Self { value, slope }
    }

    #[inline(always)]
    pub(super) fn binary(self, function: Binary, other: Self) -> Self {
        let (a, b) = (self.value, other.value);
        let truth = |holds: bool| Self::constant(f64::from(u8::from(holds)));
        match function {
            Binary::Add => Self { value: a + b, slope: self.slope + other.slope },
            Binary::Subtract => Self { value: a - b, slope: self.slope - other.slope },
            Binary::Multiply if self.masks() || other.masks() => Self::constant(0.0),
            Binary::Multiply => Self { value: a * b, slope: self.chain(|| b) + other.chain(|| a) },
            Binary::Divide => Self { value: a / b, slope: self.chain(|| 1.0 / b) - other.chain(|| a / b / b) },
            Binary::Power => {
                let value = power(a, b);
                let by_base = self.chain(|| if b == 0.0 { 0.0 } else { b * power(a, b - 1.0) });
                Self { value, slope: by_base + other.chain(|| value * a.ln()) }
            }
            Binary::Hypot => {
                let value = a.hypot(b);
                let length = value.max(f64::MIN_POSITIVE);
                Self { value, slope: self.chain(|| a / length) + other.chain(|| b / length) }
            }
            Binary::Atan2 => {
                let squares = a * a + b * b;
                Self { value: a.atan2(b), slope: self.chain(|| b / squares) - other.chain(|| a / squares) }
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
            Binary::And => truth(a != 0.0 && b != 0.0),
            Binary::Or => truth(a != 0.0 || b != 0.0),
        }
    }
}

/// Matches `$function` first and loops afterwards, so that each function gets a loop of its own.
macro_rules! specialised {
    ($function:ident in $($variant:ident)+ => $work:expr) => {
        match $function {
            $(Self::$variant => {
                let $function = Self::$variant;
                $work
            })+
        }
    };
}

impl Unary {
    pub(super) fn apply_to_all(self, values: &mut [Dual]) {
        let function = self;
        specialised!(function in Negate Abs Sqrt Exp Log Sin Cos Tan Sinh Cosh Tanh Erf Sign Not => {
            for value in values {
                *value = value.unary(function);
            }
        })
    }
}

impl Binary {
    pub(super) fn apply_to_all(self, values: &mut [Dual], others: &[Dual]) {
        let function = self;
        specialised!(function in Add Subtract Multiply Divide Power Hypot Atan2 Min Max
            Less LessEqual Greater GreaterEqual Equal NotEqual And Or => {
            for (value, &other) in values.iter_mut().zip(others) {
                *value = value.binary(function, other);
            }
        })
    }
}

/// Small whole powers are common, and much cheaper as products than through `powf`.
#[inline(always)]
fn power(base: f64, exponent: f64) -> f64 {
    match exponent {
        1.0 => base,
        2.0 => base * base,
        3.0 => base * base * base,
        4.0 => (base * base) * (base * base),
        _ => base.powf(exponent),
    }
}

/// Several times as fast as the standard library's: a Taylor series near zero, and one exponential elsewhere.
#[inline(always)]
fn sinh(a: f64) -> f64 {
    match a.abs() {
        ..0.5 => {
            let ratios = [1.0 / 210.0, 1.0 / 156.0, 1.0 / 110.0, 1.0 / 72.0, 1.0 / 42.0, 1.0 / 20.0, 1.0 / 6.0];
            a * ratios.into_iter().fold(1.0, |series, ratio| 1.0 + a * a * ratio * series)
        }
        size @ ..700.0 => {
            let exponential = size.exp();
            (0.5 * (exponential - 1.0 / exponential)).copysign(a)
        }
        _ => a.sinh(),
    }
}
