//! Turns each cycle's correction into a better step.
//!
//! Both methods are flexible, and work from the true f64 residual rather than a recurrence, so the
//! rounding errors of f32 cycles never accumulate.

use super::engine::Vector::{Correction, Residual, Spare};
use super::engine::{Engine, Term, Vector};
use crate::problem::{Krylov, Result};

/// The directions that GCR remembers.
const GCR_DEPTH: usize = 8;
/// The share of the squared residual that its first step must remove.
const LEAST_FIRST_GAIN: f64 = 0.1;

pub(crate) struct Accelerator {
    method: Krylov,
    /// The first spare vector that is ours. Directions and their images under A alternate from there.
    first: usize,
    /// Each remembered direction's squared length in the method's inner product.
    lengths: Vec<f64>,
    steps: usize,
    is_fresh: bool,
}

impl Accelerator {
    pub fn new(method: Krylov, engine: &mut dyn Engine, first: usize) -> Result<Self> {
        let depth = match method {
            Krylov::Cg => 1,
            Krylov::Gcr => GCR_DEPTH,
            _ => 0,
        };
        engine.reserve(first + 2 * depth)?;
        Ok(Self { method, first, lengths: Vec::new(), steps: 0, is_fresh: true })
    }

    /// The step to take, given the residual and the cycle's correction. `balance` does to a direction's
    /// image whatever the caller does to its residuals.
    pub fn step(
        &mut self,
        engine: &mut dyn Engine,
        balance: impl FnOnce(&mut dyn Engine, Vector) -> Result<()>,
    ) -> Result<Term> {
        let vectors = |slot: usize| (Spare(self.first + 2 * slot), Spare(self.first + 2 * slot + 1));
        let slot = if self.method == Krylov::Gcr { self.steps % GCR_DEPTH } else { 0 };
        let (direction, image) = vectors(slot);
        let mut leftovers = Vec::new();
        let tested_with = match self.method {
            Krylov::Cg => {
                let overlap = self
                    .lengths
                    .first()
                    .map(|length| Ok::<_, crate::problem::Error>(engine.dots(&[[Correction, image]])?[0] / length));
                engine.combine(direction, -overlap.transpose()?.unwrap_or(0.0), (1.0, Correction));
                engine.apply(direction, image);
                direction
            }
            Krylov::Gcr => {
                engine.combine(direction, 0.0, (1.0, Correction));
                engine.apply(direction, image);
                balance(engine, image)?;
                let others: Vec<usize> = (0..self.lengths.len()).filter(|&other| other != slot).collect();
                let pairs = others.iter().flat_map(|&other| [image, Residual].map(|vector| [vector, vectors(other).1]));
                let dots = engine.dots(&pairs.collect::<Vec<_>>())?;
                for (other, &[overlap, leftover]) in others.into_iter().zip(dots.as_chunks().0) {
                    leftovers.push((other, leftover));
                    engine.combine(direction, 1.0, (-overlap / self.lengths[other], vectors(other).0));
                    engine.combine(image, 1.0, (-overlap / self.lengths[other], vectors(other).1));
                }
                image
            }
            _ => return Ok((1.0, Correction)),
        };
        let is_first = std::mem::take(&mut self.is_fresh) && self.method == Krylov::Gcr;
        let pairs = [[tested_with, Residual], [tested_with, image], [Residual; 2]];
        let dots = engine.dots(&pairs[..2 + usize::from(is_first)])?;
        let step = dots[0] / dots[1];
        // The first cycle on a smooth source cuts the error but raises the residual. GCR would refuse
        // it, and then meet the same direction again and again.
        let stagnates = is_first && step * dots[0] < LEAST_FIRST_GAIN * dots[2];
        if stagnates || !step.is_finite() || !dots[1].is_normal() {
            // Forget the directions and fall back on the plain cycle.
            (self.lengths, self.steps) = (Vec::new(), 0);
            return Ok((1.0, Correction));
        }
        self.lengths.resize(self.lengths.len().max(slot + 1), 0.0);
        self.lengths[slot] = dots[1];
        self.steps += 1;
        // Rounding leaves some residual along the old directions, which no new one could reach.
        leftovers.retain(|&(other, leftover)| leftover * leftover / self.lengths[other] > 1e-4 * step * dots[0]);
        if leftovers.is_empty() {
            return Ok((step, direction));
        }
        engine.combine(Correction, 0.0, (step, direction));
        for (other, leftover) in leftovers {
            engine.combine(Correction, 1.0, (leftover / self.lengths[other], vectors(other).0));
        }
        Ok((1.0, Correction))
    }
}
