//! Fourth-order solutions of `uxx·u_xx + uyy·u_yy + ux·u_x + uy·u_y + u·u = f` in 1D and 2D, on the CPU.
//!
//! The solution is a cubic (1D) or bicubic (2D) Hermite spline that satisfies the equation at the Gauss points of
//! every cell. The multigrid method follows Gary (1979), "The multigrid iteration applied to the collocation method":
//! its smoother is block Gauss-Seidel over the unknowns of one vertex, because point relaxation does not converge on
//! these equations.
//!
//! ```
//! use vcycle::collocation::{Problem, Solver};
//! use vcycle::{Boundary, Field, Grid, Options, Side};
//! let exact = Field::function(|[x, y, _]| x.exp() * y.sin());
//! let problem = Problem::new(Grid::new([20, 15])).uxx(1.0).uyy(1.0).boundary(Side::All, Boundary::dirichlet(exact));
//! let spline = Solver::new(&problem, &Options::new())?.solve(0.0)?.spline;
//! assert!((spline.at(&[0.31, 0.72], &[0, 1])? - 0.31_f64.exp() * 0.72_f64.cos()).abs() < 1e-4);
//! # Ok::<(), vcycle::Error>(())
//! ```

mod assemble;
mod basis;
mod cycle;
mod level;
mod solver;
mod spline;
mod transfer;

pub use solver::{Solution, Solver};
pub use spline::Spline;

use crate::problem::{Boundary, Field, Grid, Side, Sides};

/// The coefficients and boundary conditions of the equation. All coefficients default to zero, and the sides to zero
/// Dirichlet. Neumann and Robin sides use the outward derivative ∂u/∂n, with no coefficient.
///
/// A field given as an array holds values at the vertices, and is interpolated by cubics.
#[derive(Clone, Debug)]
pub struct Problem<'a> {
    grid: Grid,
    /// The coefficients, in the order of [`assemble::NAMES`].
    coefficients: [Field<'a>; 5],
    sides: Sides<'a>,
}

macro_rules! coefficients {
    ($($name:ident $index:literal $term:literal),+) => {$(
        #[doc = concat!("Sets the coefficient of ", $term, ".")]
        pub fn $name(mut self, coefficient: impl Into<Field<'a>>) -> Self {
            self.coefficients[$index] = coefficient.into();
            self
        }
    )+};
}

impl<'a> Problem<'a> {
    /// An equation on a vertex grid in one or two dimensions.
    pub fn new(grid: Grid) -> Self {
        Self { grid, coefficients: [0.0; 5].map(Field::from), sides: Sides::default() }
    }

    coefficients!(uxx 0 "u_xx", uyy 1 "u_yy", ux 2 "u_x", uy 3 "u_y", u 4 "u");

    /// Sets the condition on one or more sides.
    pub fn boundary(mut self, side: Side, boundary: Boundary<'a>) -> Self {
        self.sides.set(side, boundary);
        self
    }

    /// Moves the problem to another grid. Fields given as arrays must be replaced to match.
    pub fn with_grid(mut self, grid: Grid) -> Self {
        self.grid = grid;
        self
    }

    /// The grid.
    pub fn grid(&self) -> &Grid {
        &self.grid
    }
}
