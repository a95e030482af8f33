#![doc = include_str!("../README.md")]
#![warn(missing_docs)]
#![deny(unsafe_op_in_unsafe_fn)]

mod boundary;
pub mod collocation;
mod cpu;
mod discrete;
mod error;
mod expression;
mod field;
#[cfg(feature = "files")]
pub mod files;
#[cfg(feature = "gpu")]
mod gpu;
mod grid;
#[cfg(feature = "gpu")]
pub mod interop;
#[doc(hidden)]
pub mod kernels;
mod memory;
pub mod mfunction;
mod multigrid;
mod names;
mod options;
mod problem;
mod report;
mod simd;
mod solver;
mod team;

pub use boundary::{Boundary, Side};
pub use discrete::Fluxes;
pub use error::{Error, Result};
pub use field::{Field, Reaction};
pub use grid::{Grid, Layout};
pub use ndarray;
pub use options::{
    Approach, Backend, Coarsening, Cycle, Krylov, Method, Options, Precision, Prolongation, Restriction, Smoother,
};
pub use problem::Problem;
pub use report::{Counters, Progress, Report, Solution, Stop};
pub use solver::{Preconditioner, Solver, solve};
