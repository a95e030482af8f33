//! Multigrid on the CPU for an equation of your own: an M-function, or a monotone fixed-point map.
//!
//! An M-function (Rheinboldt, 1970) is the nonlinear counterpart of an M-matrix. You write the equation at one
//! [`Point`], in terms of that point's grid, and the solver evaluates it on every level. It does not matter whether
//! you multiply the equation by a power of the spacing, because the solver measures its scale on each level.
//!
//! ```
//! use vcycle::mfunction::{self, FixedPoint, Point};
//! use vcycle::{Grid, Method, Options};
//! // The mean time for a random walk to leave the unit interval.
//! let map = FixedPoint(|p: &Point| match p.is_on_side() {
//!     true => 0.0,
//!     false => p.spacing()[0].powi(2) + 0.5 * (p.neighbour(0, -1) + p.neighbour(0, 1)),
//! });
//! let solution = mfunction::solve(&Grid::new([64]), &map, &Options::new().method(Method::Monotone))?;
//! assert!((solution.u[[32]] - 0.25).abs() < 1e-7);
//! # Ok::<(), vcycle::Error>(())
//! ```

mod level;
mod run;

use std::ops::ControlFlow;

pub use run::solve_observed;

use crate::mesh::{Index, Points};
use crate::problem::{Grid, Options, Result, Solution};

/// An equation `F(u) = 0` on a vertex grid, sides included. At each point F must rise with the
/// point's own value and must not rise with any other. Closures of a [`Point`] implement it.
pub trait MFunction: Sync {
    /// F at one point, with the source subtracted. On a Dirichlet side that is `value − g`.
    fn evaluate(&self, point: &Point) -> f64;
}

impl<F: Fn(&Point) -> f64 + Sync> MFunction for F {
    fn evaluate(&self, point: &Point) -> f64 {
        self(point)
    }
}

/// The problem `u = T(u)`, for a closure T that does not fall with any value.
#[derive(Clone, Copy, Debug)]
pub struct FixedPoint<T>(pub T);

impl<T: Fn(&Point) -> f64 + Sync> MFunction for FixedPoint<T> {
    fn evaluate(&self, point: &Point) -> f64 {
        point.value() - self.0(point)
    }
}

/// One point of one level, and the field around it. Axes that the grid lacks have one point.
#[derive(Clone, Copy, Debug)]
pub struct Point<'a> {
    /// The points of this level, with the axes in the user's order.
    points: &'a Points,
    u: &'a [f64],
    index: Index,
    /// The value at this point. It overrides the one in `u`, so that relaxation can try values without storing them.
    own: f64,
}

impl Point<'_> {
    /// The value of u at this point.
    pub fn value(&self) -> f64 {
        self.own
    }

    /// The value of u at `steps` points from here along an axis. Beyond a side the grid is mirrored, which gives a
    /// zero Neumann condition there.
    pub fn neighbour(&self, axis: usize, steps: isize) -> f64 {
        let mut index = self.index;
        if let Some(i) = index.get_mut(axis) {
            let period = (2 * (self.points.shape[axis] - 1)).max(1);
            let unfolded = (*i as isize + steps % period as isize).rem_euclid(period as isize) as usize;
            *i = unfolded.min(period - unfolded);
        }
        self.at(index)
    }

    /// The value of u at any index of this level. An index outside the grid is moved to the nearest one inside.
    pub fn at(&self, index: [usize; 3]) -> f64 {
        let index = [0, 1, 2].map(|axis| index[axis].min(self.points.shape[axis] - 1));
        if index == self.index { self.own } else { self.u[self.points.offset(index)] }
    }

    /// This point's index along x, y and z.
    pub fn index(&self) -> [usize; 3] {
        self.index
    }

    /// This level's number of points along x, y and z.
    pub fn shape(&self) -> [usize; 3] {
        self.points.shape
    }

    /// This point's x, y and z.
    pub fn position(&self) -> [f64; 3] {
        self.points.position(self.index)
    }

    /// This level's cell size along x, y and z.
    pub fn spacing(&self) -> [f64; 3] {
        self.points.spacing
    }

    /// Whether the point lies on a side of the box.
    pub fn is_on_side(&self) -> bool {
        (0..3).any(|axis| {
            self.points.axes[axis].is_some() && [0, self.points.shape[axis] - 1].contains(&self.index[axis])
        })
    }
}

/// Solves with no first guess, by the full approximation scheme (FAS) unless [`Options::method`] chooses another
/// method. The relative residual is ‖F(u)‖ over ‖F(0)‖.
pub fn solve(grid: &Grid, function: &impl MFunction, options: &Options) -> Result<Solution> {
    solve_observed(grid, function, None, options, |_| ControlFlow::Continue(()))
}
