//! Truncated generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983): the image q = A p is made orthogonal to
//! those of the last few directions, and the step is qᵀr/(qᵀq).

use super::{PLAIN_STEP, Projection};
use crate::multigrid::backend::Vector::{Correction, Krylov as Stored, Rhs};
use crate::multigrid::backend::{Term, Vector};
use crate::multigrid::driver::Multigrid;
use crate::problem::Result;

/// The directions that are remembered.
const DEPTH: usize = 8;
/// The share of the squared residual that the first step must remove.
const LEAST_FIRST_GAIN: f64 = 0.1;

pub(crate) struct ConjugateResiduals {
    /// The squared length of each remembered image.
    lengths: Vec<f64>,
    steps: usize,
    is_fresh: bool,
    /// The most by which a correction has had to be lengthened, which shows how far a cycle can fall short.
    stretch: f64,
    /// The method looks only at the residual, so it can stand still while the error is this many times its step.
    pub shortfall: f64,
}

/// The vectors of a remembered direction and of its image under A.
fn stored(slot: usize) -> (Vector, Vector) {
    (Stored(2 * slot), Stored(2 * slot + 1))
}

impl ConjugateResiduals {
    pub fn new(multigrid: &mut dyn Multigrid) -> Result<Self> {
        multigrid.reserve(2 * DEPTH)?;
        Ok(Self { lengths: Vec::new(), steps: 0, is_fresh: true, stretch: 1.0, shortfall: 1.0 })
    }

    /// Returns the step for the last cycle's correction. After a breakdown that is the correction itself, and the method
    /// starts afresh.
    pub fn step(&mut self, multigrid: &mut dyn Multigrid, project: Projection) -> Result<Term> {
        let slot = self.steps % DEPTH;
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
            (self.lengths, self.steps, self.shortfall) = (Vec::new(), 0, 1.0);
            return Ok(PLAIN_STEP);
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
            return Ok((step, direction));
        }
        multigrid.combine(Correction, 0.0, (step, direction));
        for (other, leftover) in leftovers {
            multigrid.combine(Correction, 1.0, (leftover / self.lengths[other], stored(other).0));
        }
        Ok(PLAIN_STEP)
    }
}
