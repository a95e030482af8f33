//! The discrete equation on the finest grid, in f64: the truth that every solve is judged by.
//!
//! Each row is multiplied by its point's share V of a cell, which makes diffusion symmetric, and is
//! kept in difference form, `leak·u + Σ weight·(u − neighbour)`, which loses no digits to
//! cancellation. Held points are eliminated into `leak` and the right-hand side.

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
mod system;
mod uniform;
mod upstream;

pub(crate) use balance::Balance;
pub use flux::Fluxes;
pub(crate) use residual::Magnitudes;
pub(crate) use system::{Faces, Stencil, System};
pub(crate) use uniform::{AxisOperator, Uniform};
