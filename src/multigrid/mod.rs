//! The mathematics of multigrid, written against the kernels that [`backend`] asks of a back end.

pub(crate) mod aggregation;
mod algebraic;
pub(crate) mod anderson;
pub(crate) mod backend;
mod blocks;
pub(crate) mod cycle;
mod direct;
pub(crate) mod driver;
mod elimination;
mod geometric;
pub(crate) mod hierarchy;
pub(crate) mod iteration;
pub(crate) mod krylov;
pub(crate) mod level_points;
mod levels;
pub(crate) mod matrix;
pub(crate) mod monotone;
pub(crate) mod operator;
pub(crate) mod plan;
pub(crate) mod separable;
pub(crate) mod sharing;
pub(crate) mod sliced;
pub(crate) mod stopping;
pub(crate) mod transfer;
mod upwind;

pub(crate) use direct::{DirectSolver, Factors};
