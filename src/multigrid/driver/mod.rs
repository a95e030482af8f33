//! A hierarchy on its back ends, as the outer iterations see it: through handles, and in any precision.

mod back_ends;
mod host_iterate;

use std::time::Duration;

pub(crate) use self::back_ends::Driver;
use super::backend::{F64Kernels, HostArrays, Term, Vector};
use super::cycle::Levels;
use super::plan::Plan;
use super::stopping::Step;
use crate::discrete::System;
use crate::problem::{Cycle, Result};

/// Operations on the whole of the finest level, whatever its blocks, back end and precision.
pub(crate) trait Multigrid: Send {
    /// Takes new coefficients, keeping every buffer that still fits.
    fn rebuild(&mut self, system: &System, plan: &Plan) -> Result<()>;
    fn describe(&self, system: &System) -> String;
    fn with_levels(&mut self, work: &mut dyn FnMut(&mut dyn Levels));
    /// Makes room for this many Krylov vectors.
    fn reserve(&mut self, count: usize) -> Result<()>;
    /// Sets a vector to `scale` times `values`.
    fn write(&mut self, to: Vector, values: &[f64], scale: f64);
    fn read(&mut self, from: Term, values: &mut [f64]) -> Result<()>;
    /// `to = A from`, with the scaled linear operator.
    fn apply(&mut self, from: Vector, to: Vector);
    /// `to = keep·to + term`. With `keep` zero, `to` is not read.
    fn combine(&mut self, to: Vector, keep: f64, term: Term);
    fn dots(&mut self, pairs: &[[Vector; 2]]) -> Result<Vec<f64>>;
    /// See [`Kernels::expect_conjugate_products`](super::backend::Kernels::expect_conjugate_products).
    fn expect_conjugate_products(&mut self, direction: Vector);
    /// See [`Kernels::conjugate_products`](super::backend::Kernels::conjugate_products).
    fn conjugate_products(&mut self, direction: Vector) -> Result<[f64; 4]>;
    /// See [`Kernels::conjugate_step`](super::backend::Kernels::conjugate_step).
    fn conjugate_step(&mut self, direction: Vector, is_first: bool) -> bool;
    fn conjugate_step_length(&self) -> Option<f64>;
    /// See [`Kernels::correct_by_recurrence`](super::backend::Kernels::correct_by_recurrence).
    fn correct_by_recurrence(&mut self, host: &mut HostArrays, step: Term, scale: f64) -> Result<Option<Step>>;
    /// The back end's own f64 kernels, or else the host's.
    fn f64_kernels(&mut self) -> &mut dyn F64Kernels;
    /// Whether they are the back end's own.
    fn keeps_iterate(&mut self) -> bool;
    /// The first level that a device leaves to the CPU.
    fn handoff_level(&self) -> Option<usize>;

    /// Sets [`Vector::Correction`] to one cycle on [`Vector::Rhs`].
    fn cycle(&mut self, shape: Cycle);
    /// The time that the host has spent on each level since the last call.
    fn take_level_times(&mut self) -> Vec<Duration>;
}
