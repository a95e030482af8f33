//! What the outer iterations need from a back end.

use super::cycle::Levels;
use super::hierarchy::Plan;
use crate::discrete::{Magnitudes, System};
use crate::problem::Result;

/// A vector on the finest level, in the working precision, wherever the back end keeps it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Vector {
    /// The right-hand side of a cycle.
    Residual,
    /// The result of a cycle.
    Correction,
    /// FAS: the iterate that the correction will be added to.
    Base,
    /// FAS: the least and the greatest correction that the bounds allow.
    Room(usize),
    /// One of those made by [`Engine::reserve`].
    Spare(usize),
}

/// A multiple of a vector.
pub(crate) type Term = (f64, Vector);

/// The f64 arrays of a solve, on the host.
pub(crate) struct Host<'h> {
    pub system: &'h System,
    pub rhs: &'h [f64],
    pub u: &'h mut [f64],
}

/// A back end with its hierarchy. A device reports a fault at the next call that returns a result.
pub(crate) trait Engine: Send {
    fn levels(&mut self) -> &mut dyn Levels;
    /// Takes new coefficients, keeping every buffer that still fits.
    fn rebuild(&mut self, system: &System, plan: &Plan) -> Result<()>;
    fn describe(&self, system: &System) -> String;

    fn reserve(&mut self, spare_vectors: usize) -> Result<()>;
    fn write(&mut self, to: Vector, values: &[f64], scale: f64);
    fn read(&mut self, from: Vector, values: &mut [f64]) -> Result<()>;
    /// `to = A from`, with the scaled linear operator.
    fn apply(&mut self, from: Vector, to: Vector);
    /// `to = keep·to + term`. With `keep` zero, `to` is not read.
    fn combine(&mut self, to: Vector, keep: f64, term: Term);
    fn dots(&mut self, pairs: &[[Vector; 2]]) -> Result<Vec<f64>>;

    /// The back end's own f64 correction loop, unless the host has to compute the residuals.
    fn corrector(&mut self) -> Option<&mut dyn Corrector>;

    #[cfg(feature = "gpu")]
    fn device(&mut self) -> Option<&mut dyn crate::gpu::OnDevice> {
        None
    }
}

/// Keeps the f64 iterate of a linear solve next to the cycles.
pub(crate) trait Corrector {
    /// Takes over the iterate. If `from_zero`, it is zero at all unknowns.
    fn begin(&mut self, host: &Host, from_zero: bool) -> Result<()>;
    /// Adds `step` to u and sets [`Vector::Residual`] to `scale` times the residual, whose norm it returns.
    fn correct(&mut self, host: &mut Host, step: Option<Term>, scale: f64) -> Result<f64>;
    /// `reference` is the size of the right-hand side.
    fn magnitudes(&mut self, host: &Host, reference: f64) -> Result<Magnitudes>;
    /// Brings the iterate back to the host. Returns whether it had left.
    fn end(&mut self, host: &mut Host) -> Result<bool>;
}
