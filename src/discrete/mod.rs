//! The discrete equation on the finest grid, in f64, by which every answer is judged.
//!
//! Each row is multiplied by its point's share V of a cell, which makes diffusion symmetric. It is
//! kept in difference form, `row_sum·u + Σ weight·(u − neighbour)`, which loses no digits to
//! cancellation. Fixed points are eliminated into the row sums and the right-hand side.

mod assemble;
mod balance;
mod boundary_face;
mod conductance;
mod convection;
mod flux;
mod lift;
mod linearise;
mod load;
mod regions;
mod residual;
mod scales;
mod survey;
mod system;
mod uniform;
mod upstream;

pub(crate) use balance::Balance;
pub use flux::Fluxes;
pub(crate) use scales::Scales;
pub(crate) use survey::Survey;
pub(crate) use system::{Faces, Stencil, System};
pub(crate) use uniform::{AxisOperator, Uniform};
