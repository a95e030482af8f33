//! The mathematics of multigrid, free of any back end's details.

mod algebraic;
pub(crate) mod anderson;
pub(crate) mod cycle;
mod direct;
pub(crate) mod engine;
mod geometric;
pub(crate) mod hierarchy;
pub(crate) mod iteration;
pub(crate) mod krylov;
pub(crate) mod level_points;
pub(crate) mod matrix;
pub(crate) mod monotone;
pub(crate) mod operator;
pub(crate) mod separable;
pub(crate) mod stopping;
pub(crate) mod survey;
pub(crate) mod transfer;

pub(crate) use direct::{DirectSolver, Factors};
