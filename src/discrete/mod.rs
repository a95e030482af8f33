//! The finite-volume discretisation on the finest grid. It is kept in f64, and every answer is judged by its residual.
//!
//! Each row is multiplied by its point's control volume V, as a fraction of a mean cell, which makes diffusion symmetric.
//! Rows are kept in difference form, `row_sum·u + Σ weight·(u − neighbour)`, which loses no digits to cancellation.
//! Fixed points are eliminated into the row sums and the right-hand side.

mod adjoint;
mod assemble;
mod balance;
mod bodies;
mod boundaries;
mod boundary_face;
mod boundary_term;
mod conductance;
mod convection;
mod faces;
mod fixed;
mod flows;
mod flux;
mod gradient;
mod islands;
mod jacobian;
mod jumps;
mod lift;
mod linearise;
mod load;
mod media;
mod open;
mod probe;
mod quasilinear;
mod reaction;
mod regions;
mod residual;
mod row_residual;
mod scales;
#[cfg(feature = "gpu")]
mod side_laws;
mod survey;
mod system;
mod tensor;
mod uniform;
mod upstream;
mod volumes;

pub use adjoint::Sensitivities;
pub(crate) use adjoint::{Adjoint, Partials};
pub(crate) use balance::Balance;
pub(crate) use bodies::UngroundedGroup;
pub(crate) use faces::Faces;
pub use flux::Fluxes;
pub(crate) use jacobian::Jacobian;
pub use media::Medium;
pub(crate) use open::Exterior;
pub use probe::{Probe, Samples};
pub(crate) use quasilinear::{Frozen, Quasilinear};
pub(crate) use scales::Scales;
pub(crate) use survey::Survey;
pub(crate) use system::{Stencil, System};
pub(crate) use uniform::{AxisOperator, Uniform};
