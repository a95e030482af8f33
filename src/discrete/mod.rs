//! The discrete equation on the finest grid, in f64: the truth that every solve is judged by.
//!
//! Each row is multiplied by its point's share V of a cell, which makes diffusion symmetric, and is
//! kept in difference form, `leak·u + Σ weight·(u − neighbour)`, which loses no digits to
//! cancellation. Held points are eliminated into `leak` and the right-hand side.

mod assemble;
mod balance;
mod chain;
mod conductor;
mod convection;
mod flux;
mod frame;
mod lift;
mod linearise;
mod load;
mod regions;
mod residual;
mod sampler;
mod system;
mod upstream;
mod wall;

pub(crate) use balance::Balance;
pub(crate) use chain::{Chain, Uniform};
pub use flux::Fluxes;
pub(crate) use frame::{Frame, Index, Points};
pub(crate) use residual::Magnitudes;
pub(crate) use sampler::Sampler;
pub(crate) use system::{Faces, Stencil, System};
