//! Krylov acceleration, which turns each cycle's correction z into a better step.
//!
//! Both methods are flexible, so the cycle need not be linear or symmetric. They also assume nothing of the residual r, so
//! the caller may replace it at any time by one that it has computed in f64.

use super::backend::Vector::{Correction, Krylov as Stored, Rhs};
use super::backend::{Term, Vector};
use super::driver::Multigrid;
use crate::problem::{Cycle, Krylov, Result};

/// The directions that GCR remembers.
const GCR_DEPTH: usize = 8;
/// The share of the squared residual that the first step of GCR must remove.
const LEAST_FIRST_GAIN: f64 = 0.1;
/// A step of conjugate gradients is normally about one. A far shorter one means that rounding errors in stiff rows
/// rule the inner products, and the method would stand still while seeming to have converged.
pub(crate) const LEAST_CG_STEP: f64 = 1e-3;
/// A step shorter than this still makes progress, but understates the error by as much as it is shortened.
const SHORT_CG_STEP: f64 = 0.5;
/// Where the old direction would take more than this share of the new one's squared length, the rest is rounding error.
pub(crate) const MOST_CG_OVERLAP: f64 = 0.9999;
/// The step of a cycle without acceleration.
pub(crate) const PLAIN_STEP: Term = (1.0, Correction);

/// Does to the image of a direction under A whatever the caller does to its residuals.
pub(crate) type Projection<'a> = &'a mut dyn FnMut(&mut dyn Multigrid, Vector) -> Result<()>;

pub(crate) struct Accelerator {
    method: Krylov,
    /// Each remembered direction's squared length in the method's inner product.
    lengths: Vec<f64>,
    steps: usize,
    is_fresh: bool,
    /// The most by which GCR has had to lengthen a correction, which shows how far a cycle can fall short.
    stretch: f64,
    shortfall: f64,
}

/// The vectors of a remembered direction and of its image under A.
fn stored(slot: usize) -> (Vector, Vector) {
    (Stored(2 * slot), Stored(2 * slot + 1))
}

fn shortfall_of(conjugate_step: f64) -> f64 {
    (SHORT_CG_STEP / conjugate_step.abs()).max(1.0)
}

impl Accelerator {
    pub fn new(method: Krylov, multigrid: &mut dyn Multigrid) -> Result<Self> {
        multigrid.reserve(match method {
            Krylov::Cg => 1,
            Krylov::Gcr => 2 * GCR_DEPTH,
            _ => 0,
        })?;
        Ok(Self { method, lengths: Vec::new(), steps: 0, is_fresh: true, stretch: 1.0, shortfall: 1.0 })
    }

    /// Runs a cycle on the residual, and returns the step to take.
    pub fn step(&mut self, multigrid: &mut dyn Multigrid, shape: Cycle, project: Projection) -> Result<Term> {
        if self.method == Krylov::Cg && shape != Cycle::Fmg {
            multigrid.expect_conjugate_products(Stored(0));
        }
        multigrid.cycle(shape);
        if shape == Cycle::Fmg {
            // Scaling the first pass of full multigrid would spoil its accuracy.
            return Ok(PLAIN_STEP);
        }
        let step = match self.method {
            Krylov::Cg => self.conjugate_gradient(multigrid)?,
            Krylov::Gcr => self.conjugate_residual(multigrid, project)?,
            _ => None,
        };
        if step.is_none() {
            // After a breakdown the method starts afresh from a plain cycle.
            (self.lengths, self.steps, self.shortfall) = (Vec::new(), 0, 1.0);
        }
        Ok(step.unwrap_or(PLAIN_STEP))
    }

    /// How many times the last step the error may be, going by the cycle's correction. GCR looks only at the residual, so it
    /// can stand still while the error is large. Ask once the step has been taken.
    pub fn shortfall(&self, multigrid: &dyn Multigrid) -> f64 {
        let on_device = multigrid.conjugate_step_length().filter(|_| self.method == Krylov::Cg);
        on_device.map_or(self.shortfall, shortfall_of)
    }

    /// Flexible conjugate gradients (Notay, 2000): p ← z − p·(pᵀA z)/(pᵀA p), with the step pᵀr/(pᵀA p).
    /// The inner products of the new p follow from those of z and the old p, so one pass finds them all.
    fn conjugate_gradient(&mut self, multigrid: &mut dyn Multigrid) -> Result<Option<Term>> {
        let (direction, previous) = (Stored(0), self.lengths.pop());
        if multigrid.conjugate_step(direction, previous.is_none()) {
            // The length stays on the device. This only records that there is one.
            self.lengths.push(f64::NAN);
            return Ok(Some(PLAIN_STEP));
        }
        let dots = multigrid.conjugate_products(direction)?;
        let (mut descent, mut length, mut keep) = (dots[0], dots[1], 0.0);
        if let Some(previous) = previous.filter(|previous| dots[3] * dots[3] / previous < MOST_CG_OVERLAP * length) {
            keep = -dots[3] / previous;
            (descent, length) = (descent + keep * dots[2], length + keep * dots[3]);
        }
        multigrid.combine(direction, keep, PLAIN_STEP);
        self.lengths.push(length);
        let is_sound = length.is_normal() && descent.is_finite() && (descent / length).abs() >= LEAST_CG_STEP;
        self.shortfall = shortfall_of(descent / length);
        Ok(is_sound.then_some((descent / length, direction)))
    }

    /// Truncated generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983): the image q = A p
    /// is made orthogonal to those of the last few directions, and the step is qᵀr/(qᵀq).
    fn conjugate_residual(&mut self, multigrid: &mut dyn Multigrid, project: Projection) -> Result<Option<Term>> {
        let slot = self.steps % GCR_DEPTH;
        let (direction, image) = stored(slot);
        multigrid.combine(direction, 0.0, PLAIN_STEP);
        multigrid.apply(Correction, image);
        project(multigrid, image)?;
        let others: Vec<usize> = (0..self.lengths.len()).filter(|&other| other != slot).collect();
        let pairs: Vec<_> =
            others.iter().flat_map(|&other| [image, Rhs].map(|vector| [vector, stored(other).1])).collect();
        let mut leftovers = Vec::new();
        for (other, &[overlap, leftover]) in others.into_iter().zip(multigrid.dots(&pairs)?.as_chunks().0) {
            leftovers.push((other, leftover));
            multigrid.combine(direction, 1.0, (-overlap / self.lengths[other], stored(other).0));
            multigrid.combine(image, 1.0, (-overlap / self.lengths[other], stored(other).1));
        }
        let is_first = std::mem::take(&mut self.is_fresh);
        let pairs = [[image, Rhs], [image, image], [Correction, Correction], [direction, direction], [Rhs, Rhs]];
        let dots = multigrid.dots(&pairs[..4 + usize::from(is_first)])?;
        let (step, gain) = (dots[0] / dots[1], dots[0] * dots[0] / dots[1]);
        // The first cycle on a smooth source cuts the error but raises the residual. GCR would refuse
        // it, and then meet the same direction again and again.
        if (is_first && gain < LEAST_FIRST_GAIN * dots[4]) || !step.is_normal() || !dots[1].is_normal() {
            return Ok(None);
        }
        self.lengths.resize(self.lengths.len().max(slot + 1), 0.0);
        self.lengths[slot] = dots[1];
        self.steps += 1;
        let stretch = step.abs() * (dots[3] / dots[2]).sqrt();
        self.stretch = self.stretch.max(stretch);
        self.shortfall = (self.stretch / stretch).max(1.0);

        // Rounding leaves some residual along the old images, which no new direction could reach.
        leftovers.retain(|&(other, leftover)| leftover * leftover / self.lengths[other] > 1e-4 * gain);
        if leftovers.is_empty() {
            return Ok(Some((step, direction)));
        }
        multigrid.combine(Correction, 0.0, (step, direction));
        for (other, leftover) in leftovers {
            multigrid.combine(Correction, 1.0, (leftover / self.lengths[other], stored(other).0));
        }
        Ok(Some(PLAIN_STEP))
    }
}
