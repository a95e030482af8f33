//! Flexible conjugate gradients (Notay, 2000): p ← z − p·(pᵀA z)/(pᵀA p), with the step pᵀr/(pᵀA p). The inner products of
//! the new p follow from those of z and the old p, so one pass finds them all.

use super::PLAIN_STEP;
use crate::multigrid::backend::{Term, Vector};
use crate::multigrid::driver::Multigrid;
use crate::problem::Result;

/// A step of conjugate gradients is normally about one. A far shorter one means that rounding errors in stiff rows
/// rule the inner products, and the method would stand still while seeming to have converged.
pub(crate) const LEAST_CG_STEP: f64 = 1e-3;
/// A step shorter than this still makes progress, but understates the error by as much as it is shortened.
const SHORT_CG_STEP: f64 = 0.5;
/// Where the old direction would take more than this share of the new one's squared length, the rest is rounding error.
pub(crate) const MOST_CG_OVERLAP: f64 = 0.9999;
pub(super) const DIRECTION: Vector = Vector::Krylov(0);

pub(crate) struct ConjugateGradients {
    /// pᵀA p, if there is a direction.
    length: Option<f64>,
    /// The multiple of the direction that was last taken.
    step: f64,
}

impl ConjugateGradients {
    pub fn new(multigrid: &mut dyn Multigrid) -> Result<Self> {
        multigrid.reserve(1).map(|()| Self { length: None, step: 1.0 })
    }

    /// Returns the step for the last cycle's correction. After a breakdown that is the correction itself, and the method
    /// starts afresh.
    pub fn step(&mut self, multigrid: &mut dyn Multigrid) -> Result<Term> {
        let previous = self.length.take();
        if multigrid.conjugate_step(DIRECTION, previous.is_none()) {
            // The length stays on the device. This only records that there is one.
            self.length = Some(f64::NAN);
            return Ok(PLAIN_STEP);
        }
        let dots = multigrid.conjugate_products(DIRECTION)?;
        let (mut descent, mut length, mut keep) = (dots[0], dots[1], 0.0);
        if let Some(previous) = previous.filter(|previous| dots[3] * dots[3] / previous < MOST_CG_OVERLAP * length) {
            keep = -dots[3] / previous;
            (descent, length) = (descent + keep * dots[2], length + keep * dots[3]);
        }
        if !(length.is_normal() && descent.is_finite() && (descent / length).abs() >= LEAST_CG_STEP) {
            self.step = 1.0;
            return Ok(PLAIN_STEP);
        }
        multigrid.combine(DIRECTION, keep, PLAIN_STEP);
        (self.length, self.step) = (Some(length), descent / length);
        Ok((self.step, DIRECTION))
    }

    pub fn shortfall(&self, multigrid: &dyn Multigrid) -> f64 {
        (SHORT_CG_STEP / multigrid.conjugate_step_length().unwrap_or(self.step).abs()).max(1.0)
    }
}
