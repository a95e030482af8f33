//! Quantities that vary over the box: numbers, arrays, closures and expressions.

use std::fmt;
use std::sync::Arc;

use ndarray::{Array, ArrayBase, ArrayD, ArrayView, Data, Dimension, Ix3, IxDyn, ViewRepr};

use crate::problem::expression::{BATCH, Dual, Expression};
use crate::problem::{Fields, Result};

/// A value at every point. Numbers and ndarray arrays of any memory order convert into it.
///
/// ```
/// use vcycle::{Field, ndarray::Array2};
/// let array = Array2::<f64>::ones((9, 9));
/// let borrowed = Field::from(&array);
/// let computed = Field::function(|[x, y, _]| x * y);
/// let parsed = Field::expression("sin(pi*x) * y")?;
/// # Ok::<(), vcycle::Error>(())
/// ```
#[derive(Clone)]
pub struct Field<'a>(pub(crate) Source<'a>);

#[derive(Clone)]
pub(crate) enum Source<'a> {
    Constant(f64),
    /// Spelled out in full, as the alias would stop a field's lifetime from shortening.
    Borrowed(ArrayBase<ViewRepr<&'a f64>, IxDyn, f64>),
    Owned(Arc<ArrayD<f64>>),
    /// The values at the points that a rank owns, along the internal axes, and where those start in its window. The
    /// field is zero in the halo.
    #[cfg_attr(not(feature = "mpi"), expect(dead_code, reason = "there are no ranks"))]
    WithoutHalo(ArrayBase<ViewRepr<&'a f64>, Ix3, f64>, [usize; 3]),
    Function {
        function: PositionFunction<'a>,
        /// Whether it is an expression with a z in it.
        mentions_z: bool,
        /// The expression that the function evaluates, if it is one.
        formula: Option<Arc<Expression>>,
    },
    /// A function of u, which only k and a Neumann value may be.
    Nonlinear(Reaction),
}

pub(crate) type PositionFunction<'a> = Arc<dyn Fn([f64; 3]) -> f64 + Send + Sync + 'a>;

impl<'a> Field<'a> {
    /// A closure of the position `[x, y, z]`. Axes that the grid lacks are zero.
    pub fn function(function: impl Fn([f64; 3]) -> f64 + Send + Sync + 'a) -> Self {
        Self(Source::Function { function: Arc::new(function), mentions_z: false, formula: None })
    }

    /// An expression in `x`, `y` and `z`, written as in a problem file.
    pub fn expression(text: &str) -> Result<Self> {
        Fields::default().field(text)
    }

    pub(crate) fn nonlinear(&self) -> Option<&Reaction> {
        if let Source::Nonlinear(function) = &self.0 { Some(function) } else { None }
    }

    pub(crate) fn constant(&self) -> Option<f64> {
        match self.0 {
            Source::Constant(value) => Some(value),
            _ => None,
        }
    }
}

impl From<Reaction> for Field<'_> {
    fn from(function: Reaction) -> Self {
        Self(Source::Nonlinear(function))
    }
}

impl From<f64> for Field<'_> {
    fn from(value: f64) -> Self {
        Self(Source::Constant(value))
    }
}

impl<'a> From<&Field<'a>> for Field<'a> {
    fn from(field: &Field<'a>) -> Self {
        field.clone()
    }
}

impl<'a, D: Dimension> From<ArrayView<'a, f64, D>> for Field<'a> {
    fn from(view: ArrayView<'a, f64, D>) -> Self {
        Self(Source::Borrowed(view.into_dyn()))
    }
}

impl<'a, S: Data<Elem = f64>, D: Dimension> From<&'a ArrayBase<S, D>> for Field<'a> {
    fn from(array: &'a ArrayBase<S, D>) -> Self {
        array.view().into()
    }
}

impl<D: Dimension> From<Array<f64, D>> for Field<'_> {
    fn from(array: Array<f64, D>) -> Self {
        Self(Source::Owned(Arc::new(array.into_dyn())))
    }
}

impl fmt::Debug for Field<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Source::Constant(value) => write!(f, "{value}"),
            Source::Borrowed(array) => write!(f, "array{:?}", array.shape()),
            Source::Owned(array) => write!(f, "array{:?}", array.shape()),
            Source::WithoutHalo(array, _) => write!(f, "array{:?}", array.shape()),
            Source::Function { .. } => f.write_str("function"),
            Source::Nonlinear(_) => f.write_str("function of u"),
        }
    }
}

/// A function of the position and u: the term g of the equation, or as a [`Field`], a k or a Neumann
/// value that depends on u.
///
/// ```
/// use vcycle::{Boundary, Grid, Options, Problem, Reaction, Side};
/// let wall = Problem::new(Grid::new([50]))
///     .k(Reaction::expression("1 + 0.01 * u")?)
///     .boundary(Side::XLower, Boundary::dirichlet(900.0))
///     .boundary(Side::XUpper, Boundary::neumann(Reaction::expression("-5.67e-8 * (u^4 - 293^4)")?));
/// assert!(vcycle::solve(&wall, 0.0, &Options::new())?.u[[50]] < 600.0);
/// # Ok::<(), vcycle::Error>(())
/// ```
#[derive(Clone)]
pub struct Reaction(pub(crate) ReactionSource);

#[derive(Clone)]
pub(crate) enum ReactionSource {
    Expression(Arc<Expression>),
    Function(Arc<dyn Fn([f64; 3], f64) -> f64 + Send + Sync>),
}

impl Reaction {
    /// An expression in `x`, `y`, `z` and `u`. It runs on either back end.
    pub fn expression(text: &str) -> Result<Self> {
        Fields::default().reaction(text)
    }

    /// A closure of the position and u. It runs on the CPU, and is differentiated numerically.
    pub fn function(function: impl Fn([f64; 3], f64) -> f64 + Send + Sync + 'static) -> Self {
        Self(ReactionSource::Function(Arc::new(function)))
    }

    #[cfg(feature = "gpu")]
    pub(crate) fn as_expression(&self) -> Option<&Expression> {
        if let ReactionSource::Expression(expression) = &self.0 { Some(expression) } else { None }
    }

    /// g and ∂g/∂u.
    pub(crate) fn evaluate(&self, position: [f64; 3], u: f64) -> Dual {
        match &self.0 {
            ReactionSource::Expression(expression) => expression.evaluate(position, u),
            ReactionSource::Function(g) => {
                let h = 1e-6 * u.abs().max(1e-2);
                Dual { value: g(position, u), slope: (g(position, u + h) - g(position, u - h)) / (2.0 * h) }
            }
        }
    }

    /// The same at up to [`BATCH`] points. A closure is called only at those that are `wanted`.
    pub(crate) fn evaluate_batch(
        &self,
        position: &dyn Fn(usize) -> [f64; 3],
        wanted: &dyn Fn(usize) -> bool,
        u: &[f64],
        out: &mut [Dual; BATCH],
    ) {
        match &self.0 {
            ReactionSource::Expression(expression) => expression.evaluate_batch(position, u, out),
            ReactionSource::Function(_) => {
                (0..u.len()).filter(|&i| wanted(i)).for_each(|i| out[i] = self.evaluate(position(i), u[i]))
            }
        }
    }

    pub(crate) fn value(&self, position: [f64; 3], u: f64) -> f64 {
        match &self.0 {
            ReactionSource::Expression(expression) => expression.evaluate(position, u).value,
            ReactionSource::Function(g) => g(position, u),
        }
    }

    pub(crate) fn uses_position(&self) -> bool {
        match &self.0 {
            ReactionSource::Expression(expression) => expression.uses_position(),
            ReactionSource::Function(_) => true,
        }
    }
}

impl fmt::Debug for Reaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("g(x, u)")
    }
}
