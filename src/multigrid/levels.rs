//! The level operations of a cycle, written once in terms of any back end's kernels.
//!
//! Nonlinear levels use the full approximation scheme (FAS; Brandt, 1977), written for the change x
//! from a base iterate: each solves `A x + V·(g(base + x) − g(base)) = rhs` within bounds on x. In
//! that form FAS keeps its accuracy in f32 as the iterate converges.

use super::backend::Vector::{Base, Correction, Lower, Rhs, Upper, Work};
use super::backend::{Injection, Kernels, Output, PointStep, Relaxation, Vector};
use super::cycle::{Leg, Levels, visit};
use super::hierarchy::{Block, Hierarchy};
use super::plan::Smoothing;
use crate::mesh::BLOCK_HALO;
use crate::problem::{Cycle, Smoother};
use crate::runtime::simd::Real;

/// Which nonlinear terms the levels carry.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct NonlinearTerms {
    pub reaction: bool,
    pub bounds: bool,
}

/// How the CPU takes over from a device.
pub(super) struct Handoff<'a, T> {
    pub host: &'a mut dyn Kernels<T>,
    pub cycle: Cycle,
}

/// Runs the levels of a hierarchy on one back end.
pub(super) struct LevelRunner<'a, T> {
    pub hierarchy: &'a Hierarchy<T>,
    pub kernels: &'a mut dyn Kernels<T>,
    pub terms: NonlinearTerms,
    /// The level that the back end solves, or hands over.
    pub coarsest: usize,
    pub handoff: Option<Handoff<'a, T>>,
}

impl<'a, T: Real> LevelRunner<'a, T> {
    fn blocks(&self, level: usize) -> &'a [Block<T>] {
        &self.hierarchy.levels[level]
    }

    fn is_linear(&self) -> bool {
        self.terms == NonlinearTerms::default()
    }

    /// Fills the halos of a vector from the neighbouring blocks. The last block is joined to the first
    /// in any case, since a ghost beyond a side of the box has no weight.
    pub fn exchange(&mut self, level: usize, vector: Vector) {
        let blocks = self.blocks(level);
        for (lower, upper) in blocks.iter().zip(blocks.iter().cycle().skip(1)).filter(|_| blocks.len() > 1) {
            let Some(layout) = lower.operator.layout() else { return };
            let (len, end) = (BLOCK_HALO * layout.plane_len, layout.plane_start(layout.shape[0]));
            self.kernels.copy(vector, (lower.id, end - len), (upper.id, 0), len);
            self.kernels.copy(vector, (upper.id, len), (lower.id, end), len);
        }
    }

    pub fn pointwise(&mut self, level: usize, step: PointStep) {
        self.blocks(level).iter().for_each(|block| self.kernels.pointwise(block, step));
    }

    fn inject(&mut self, level: usize, injection: Injection) {
        self.blocks(level).iter().for_each(|fine| self.kernels.inject(fine, self.hierarchy.below(fine), injection));
    }

    fn clear_vector(&mut self, level: usize, vector: Vector) {
        self.blocks(level).iter().for_each(|block| self.kernels.clear(block, vector));
    }

    fn fused_leg(&mut self, level: usize, leg: Leg, smoothing: Smoothing, from_zero: bool) -> bool {
        let [fine] = self.blocks(level) else { return false };
        self.is_linear() && self.kernels.fused_leg([fine, self.hierarchy.below(fine)], leg, smoothing, from_zero)
    }

    fn sweep(&mut self, level: usize, leg: Leg, from_zero: bool) {
        let blocks = self.blocks(level);
        let Block { operator, smoothing, .. } = &blocks[0];
        let smoothing = smoothing[leg as usize];
        // The first colour of a structured level can start from zero by itself, which saves a pass.
        let starts_itself = self.is_linear()
            && operator.layout().is_some()
            && smoothing.smoother == Smoother::RedBlack
            && smoothing.sweeps > 0;
        if from_zero && !starts_itself {
            self.clear(level);
        }
        for (pass, colour) in smoothing.passes(operator.colours()).enumerate() {
            let relaxation =
                Relaxation { colour, factor: smoothing.factor, from_zero: from_zero && starts_itself && pass == 0 };
            for block in blocks {
                if self.is_linear() {
                    self.kernels.relax(block, relaxation);
                } else {
                    self.kernels.evaluate(block, Output::Residual, [Correction, Work], colour);
                    self.kernels.pointwise(block, PointStep::Relax(relaxation));
                }
            }
            self.exchange(level, Correction);
        }
    }

    /// Restricts the work vector to the right-hand side of the next level.
    fn restrict_work(&mut self, level: usize) {
        self.exchange(level, Work);
        if self.blocks(level).len() > 1 {
            self.clear_vector(level + 1, Rhs);
        }
        self.blocks(level).iter().for_each(|fine| self.kernels.restrict(fine, self.hierarchy.below(fine)));
    }

    /// Restricts under bounds. The residual that a bound absorbs is kept from the neighbouring coarse
    /// points, but still presses the coinciding one against its bound.
    fn restrict_with_contact(&mut self, level: usize) {
        self.clear_vector(level + 1, Work);
        self.inject(level, Injection::ContactForce);
        self.pointwise(level, PointStep::ReleaseContact);
        self.restrict_work(level);
        self.blocks(level + 1).iter().for_each(|coarse| self.kernels.combine(coarse, Rhs, 1.0, (1.0, Work)));
        self.inject(level, Injection::Bound(Lower));
        self.inject(level, Injection::Bound(Upper));
    }
}

impl<T: Real> Levels for LevelRunner<'_, T> {
    fn coarsest(&self) -> usize {
        self.coarsest
    }

    fn is_revisited(&self, level: usize) -> bool {
        self.blocks(level)[0].is_revisited
    }

    fn clear(&mut self, level: usize) {
        self.clear_vector(level, Correction);
    }

    fn smooth(&mut self, level: usize, leg: Leg) {
        self.sweep(level, leg, false);
    }

    fn restrict(&mut self, level: usize) {
        if self.fused_leg(level, Leg::Down, Smoothing::NONE, false) {
            return;
        }
        for block in self.blocks(level) {
            self.kernels.evaluate(block, Output::Residual, [Correction, Work], None);
        }
        if self.terms.reaction {
            self.pointwise(level, PointStep::SubtractReaction);
        }
        if self.terms.bounds {
            self.restrict_with_contact(level)
        } else {
            self.restrict_work(level)
        }
        if self.terms.reaction {
            self.inject(level, Injection::Base);
            self.pointwise(level + 1, PointStep::Rebase);
        }
    }

    fn prolong(&mut self, level: usize) {
        self.blocks(level).iter().for_each(|fine| self.kernels.prolong(fine, self.hierarchy.below(fine)));
        if self.terms.bounds {
            self.pointwise(level, PointStep::Project);
        }
        self.exchange(level, Correction);
    }

    fn solve_coarsest(&mut self) {
        let (block, Self { hierarchy, terms, .. }) = (&self.blocks(self.coarsest())[0], &*self);
        let (hierarchy, terms, level) = (*hierarchy, *terms, self.coarsest);
        let Some(Handoff { host, cycle }) = &mut self.handoff else {
            return self.kernels.solve_directly(block, &hierarchy.direct);
        };
        let needed = [(Rhs, true), (Base, terms.reaction), (Lower, terms.bounds), (Upper, terms.bounds)];
        let needed: Vec<_> = needed.into_iter().filter_map(|(vector, is_needed)| is_needed.then_some(vector)).collect();
        // A device's fault is sticky, so the next wait of the outer iteration reports it.
        if copy_vectors(block, &needed, self.kernels, *host) {
            let mut coarse =
                LevelRunner { hierarchy, kernels: *host, terms, coarsest: hierarchy.levels.len() - 1, handoff: None };
            if terms.reaction {
                coarse.pointwise(level, PointStep::Rebase);
            }
            visit(&mut coarse, level, *cycle);
            copy_vectors(block, &[Correction], *host, self.kernels);
        }
    }

    fn descend(&mut self, level: usize, from_zero: bool) {
        if !self.fused_leg(level, Leg::Down, self.blocks(level)[0].smoothing[0], from_zero) {
            self.sweep(level, Leg::Down, from_zero);
            self.restrict(level);
        }
    }

    fn ascend(&mut self, level: usize) {
        if !self.fused_leg(level, Leg::Up, self.blocks(level)[0].smoothing[1], false) {
            self.prolong(level);
            self.smooth(level, Leg::Up);
        }
    }
}

/// Copies vectors from one back end to another. Returns whether they arrived.
fn copy_vectors<T: Real>(
    block: &Block<T>,
    vectors: &[Vector],
    from: &mut dyn Kernels<T>,
    to: &mut dyn Kernels<T>,
) -> bool {
    from.read(block, vectors, &mut |vector, values| to.write(block, vector, &|out| out.copy_from_slice(values))).is_ok()
}
