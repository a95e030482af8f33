//! Conditions on the sides of the box.

use crate::problem::{AXIS_NAMES, Error, Field, Result};

/// One or more sides of the box. Where several name the same side, the most specific wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Side {
    /// Every side.
    All,
    /// Both sides across x.
    X,
    /// Both sides across y.
    Y,
    /// Both sides across z.
    Z,
    /// The side with the smallest x.
    XLower,
    /// The side with the largest x.
    XUpper,
    /// The side with the smallest y.
    YLower,
    /// The side with the largest y.
    YUpper,
    /// The side with the smallest z.
    ZLower,
    /// The side with the largest z.
    ZUpper,
}

impl Side {
    const AXES: [Self; 3] = [Self::X, Self::Y, Self::Z];
    const ENDS: [[Self; 2]; 3] =
        [[Self::XLower, Self::XUpper], [Self::YLower, Self::YUpper], [Self::ZLower, Self::ZUpper]];

    pub(crate) fn at(axis: usize, end: usize) -> Self {
        Self::ENDS[axis][end]
    }

    pub(crate) fn covers(self, axis: usize, end: usize) -> bool {
        [Self::All, Self::AXES[axis], Self::ENDS[axis][end]].contains(&self)
    }
}

/// A condition on a side. Its fields have the shape of that side, and n is the outward normal.
#[derive(Clone, Debug)]
pub struct Boundary<'a>(pub(crate) Condition<'a>);

#[derive(Clone, Debug)]
pub(crate) enum Condition<'a> {
    Dirichlet(Field<'a>),
    Neumann(Field<'a>),
    Robin { alpha: Field<'a>, beta: Field<'a>, value: Field<'a> },
    Oblique { ux: Field<'a>, uy: Field<'a>, u: Field<'a>, value: Field<'a> },
    Periodic { jump: f64 },
    Floating { charge: f64 },
    Open,
}

impl<'a> Condition<'a> {
    /// Whether the flux depends on u in a way that is not linear.
    pub fn is_nonlinear(&self) -> bool {
        matches!(self, Self::Neumann(value) if value.nonlinear().is_some())
    }

    /// The name of the condition, and the alpha, beta and value of its Robin form if it has one.
    pub fn as_robin(&self) -> Option<(&'static str, [Field<'a>; 3])> {
        match self.clone() {
            Self::Dirichlet(value) => Some(("dirichlet", [1.0.into(), 0.0.into(), value])),
            Self::Neumann(value) if self.is_nonlinear() => Some(("nonlinear neumann", [0.0.into(), 1.0.into(), value])),
            Self::Neumann(value) => Some(("neumann", [0.0.into(), 1.0.into(), value])),
            Self::Robin { alpha, beta, value } => Some(("robin", [alpha, beta, value])),
            // The solver finds the values of these two.
            Self::Floating { .. } => Some(("floating", [1.0, 0.0, 0.0].map(Field::from))),
            Self::Open => Some(("open", [1.0, 0.0, 0.0].map(Field::from))),
            Self::Oblique { .. } | Self::Periodic { .. } => None,
        }
    }

    /// The same kind of condition with each of its fields replaced.
    pub fn map<'b>(&self, map: impl Fn(&Field<'a>) -> Result<Field<'b>>) -> Result<Condition<'b>> {
        Ok(match self {
            Self::Dirichlet(value) => Condition::Dirichlet(map(value)?),
            Self::Neumann(value) => Condition::Neumann(map(value)?),
            Self::Robin { alpha, beta, value } => {
                Condition::Robin { alpha: map(alpha)?, beta: map(beta)?, value: map(value)? }
            }
            Self::Oblique { ux, uy, u, value } => {
                Condition::Oblique { ux: map(ux)?, uy: map(uy)?, u: map(u)?, value: map(value)? }
            }
            &Self::Periodic { jump } => Condition::Periodic { jump },
            &Self::Floating { charge } => Condition::Floating { charge },
            Self::Open => Condition::Open,
        })
    }
}

impl<'a> Boundary<'a> {
    /// `u = value`.
    pub fn dirichlet(value: impl Into<Field<'a>>) -> Self {
        Self(Condition::Dirichlet(value.into()))
    }

    /// `k ∂u/∂n = value`. The value may be a [`Reaction`](crate::Reaction) of u on the side.
    pub fn neumann(value: impl Into<Field<'a>>) -> Self {
        Self(Condition::Neumann(value.into()))
    }

    /// `alpha·u + beta·k ∂u/∂n = value`.
    pub fn robin(alpha: impl Into<Field<'a>>, beta: impl Into<Field<'a>>, value: impl Into<Field<'a>>) -> Self {
        Self(Condition::Robin { alpha: alpha.into(), beta: beta.into(), value: value.into() })
    }

    /// `ux·u_x + uy·u_y + u·u = value`, for [collocation](crate::collocation) only.
    pub fn oblique(
        ux: impl Into<Field<'a>>,
        uy: impl Into<Field<'a>>,
        u: impl Into<Field<'a>>,
        value: impl Into<Field<'a>>,
    ) -> Self {
        Self(Condition::Oblique { ux: ux.into(), uy: uy.into(), u: u.into(), value: value.into() })
    }

    /// For a [`Body`](crate::Body): u has one unknown value all over it, and the flow out of it is `charge`.
    ///
    /// ```
    /// use vcycle::{Body, Boundary, Field, Grid, Options, Problem};
    /// let plate = Body::new(Field::expression("abs(x - 0.5) - 0.1")?, Boundary::floating(5.0));
    /// let u = vcycle::solve(&Problem::new(Grid::new([20])).body(plate), 0.0, &Options::new())?.u;
    /// assert!((u[[10]] - 1.0).abs() < 1e-6);
    /// # Ok::<(), vcycle::Error>(())
    /// ```
    pub fn floating(charge: f64) -> Self {
        Self(Condition::Floating { charge })
    }

    /// For all the sides: the medium goes on for ever. Far away u falls to zero, or in 2D tends to `−Q/(2πk)·ln r` for the net
    /// source Q. Along the sides k must be one constant, with no b, c, g or body there.
    pub fn open() -> Self {
        Self(Condition::Open)
    }

    /// Joins the two sides of an axis.
    pub fn periodic() -> Self {
        Self::periodic_with_jump(0.0)
    }

    /// Joins the two sides of an axis of length L with `u(x + L) = u(x) + jump`, which imposes a mean gradient.
    pub fn periodic_with_jump(jump: f64) -> Self {
        Self(Condition::Periodic { jump })
    }
}

/// The conditions that a user has set, by side.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sides<'a>(Vec<(Side, Boundary<'a>)>);

impl<'a> Sides<'a> {
    /// Whether the flux through some side depends on u.
    pub fn are_nonlinear(&self) -> bool {
        self.0.iter().any(|(_, boundary)| boundary.0.is_nonlinear())
    }

    /// Whether the user has given one end of an axis a condition.
    pub fn is_named(&self, axis: usize, end: usize) -> bool {
        self.0.iter().any(|(side, _)| side.covers(axis, end))
    }

    /// Whether some side of a grid of this many dimensions is open.
    pub fn are_open(&self, dimensions: usize) -> bool {
        (0..2 * dimensions.min(3)).any(|side| matches!(self.condition(side / 2, side % 2), Condition::Open))
    }

    pub fn set(&mut self, side: Side, boundary: Boundary<'a>) {
        self.0.retain(|(other, _)| *other != side);
        self.0.push((side, boundary));
    }

    pub fn condition(&self, axis: usize, end: usize) -> Condition<'a> {
        [Side::at(axis, end), Side::AXES[axis], Side::All]
            .iter()
            .find_map(|key| self.0.iter().find(|(side, _)| side == key))
            .map_or(Condition::Dirichlet(0.0.into()), |(_, boundary)| boundary.0.clone())
    }

    /// The jump in u across one end of an axis, if that is periodic.
    pub fn jump(&self, axis: usize, end: usize) -> Option<f64> {
        if let Condition::Periodic { jump } = self.condition(axis, end) { Some(jump) } else { None }
    }

    /// Which axes are periodic, after checking that the sides fit a grid of this many dimensions.
    pub fn periodic(&self, dimensions: usize) -> Result<[bool; 3]> {
        for (side, boundary) in &self.0 {
            if matches!(boundary.0, Condition::Floating { .. }) {
                return Err(Error::invalid(side.to_string(), "a side cannot float; only a body can"));
            } else if !(0..dimensions).any(|axis| side.covers(axis, 0) || side.covers(axis, 1)) {
                return Err(Error::invalid("boundary", format!("a {dimensions}D grid has no side {side}")));
            }
        }
        let mut periodic = [false; 3];
        for axis in 0..dimensions {
            let (name, jumps) = (AXIS_NAMES[axis], [0, 1].map(|end| self.jump(axis, end)));
            let reason = match jumps {
                [None, None] => continue,
                [Some(lower), Some(upper)] if lower == upper && lower.is_finite() => {
                    periodic[axis] = true;
                    continue;
                }
                [Some(_), Some(_)] => format!("the jump along {name} must be finite, and the same on both sides"),
                _ => format!("only one side of {name} is periodic; both must be, or neither"),
            };
            return Err(Error::invalid("boundary", reason));
        }
        Ok(periodic)
    }
}
