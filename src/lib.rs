#![doc = include_str!("../README.md")]
#![warn(missing_docs)]
#![deny(unsafe_op_in_unsafe_fn)]

// Each module imports only from the groups above its own, which `scripts/check-imports` enforces.
#[cfg(feature = "gpu")]
mod webgpu;

mod problem;

mod runtime;

mod mesh;

mod discrete;

mod multigrid;

mod cpu;
#[cfg(feature = "gpu")]
mod gpu;

mod solver;

mod effective;

pub mod collocation;
#[cfg(feature = "gpu")]
pub mod interop;
#[doc(hidden)]
pub mod kernels;
pub mod mfunction;
#[cfg(feature = "mpi")]
pub mod mpi;

#[cfg(feature = "files")]
pub mod files;

pub use discrete::{Fluxes, Medium, Probe, Samples, Sensitivities};
pub use effective::{EffectiveConductivity, Phases, Sample};
pub use ndarray;
pub use problem::{
    Approach, Backend, Body, Boundary, Coarsening, Coordinates, Counters, Cycle, Error, Field, Fields, Grid, Krylov,
    Layout, Method, Options, Precision, Problem, Progress, Prolongation, Reaction, Report, Restriction, Result, Side,
    Smoother, Solution, Stop,
};
#[doc(hidden)]
pub use runtime::with_default_floats;
pub use solver::{Capacitance, Preconditioner, Solver, solve};
