//! The level operations of a cycle, written once in terms of any back end's kernels.
//!
//! Nonlinear levels use the full approximation scheme (FAS; Brandt, 1977), written for the change x
//! from a base iterate: each solves `A x + V·(g(base + x) − g(base)) = rhs` within bounds on x. In
//! that form FAS keeps its accuracy in f32 as the iterate converges.

use std::time::Duration;

use web_time::Instant;

use super::backend::Vector::{Base, Correction, Lower, Rhs, Upper, Work};
use super::backend::{Injection, Kernels, Output, PointStep, Relaxation, Vector};
use super::cycle::{Leg, Levels, visit};
use super::hierarchy::{Block, Hierarchy};
use super::operator::Operator;
use super::plan::Smoothing;
use super::sharing::Sharing;
use crate::mesh::BLOCK_HALO;
use crate::problem::{Cycle, Result, Smoother};
use crate::runtime::simd::Real;
use crate::runtime::{Route, ThreadPool};

/// Which nonlinear terms the levels carry.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct NonlinearTerms {
    pub reaction: bool,
    pub bounds: bool,
}

impl NonlinearTerms {
    /// The vectors that make up the problem on a coarse level.
    fn inputs(self) -> Vec<Vector> {
        let all = [(Rhs, true), (Base, self.reaction), (Lower, self.bounds), (Upper, self.bounds)];
        all.into_iter().filter_map(|(vector, is_needed)| is_needed.then_some(vector)).collect()
    }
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
    /// The time spent on each level.
    pub times: &'a mut [Duration],
    pub pool: &'a ThreadPool,
    pub terms: NonlinearTerms,
    /// The level that the back end solves, or hands over.
    pub coarsest: usize,
    pub handoff: Option<Handoff<'a, T>>,
}

impl<'a, T: Real> LevelRunner<'a, T> {
    fn blocks(&self, level: usize) -> &'a [Block<T>] {
        self.hierarchy.blocks(level)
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

    /// Sends a vector along a route, from a block of this rank and into one, where it has them. A failure stops the
    /// whole team, and shows at its next check.
    fn send(&mut self, route: &Route, vector: Vector, [from, to]: [Option<&Block<T>>; 2]) {
        if route.is_empty() {
            return;
        }
        let (team, pool, mut messages) = (&self.hierarchy.team, self.pool, Vec::new());
        let mut carry = || -> Result<()> {
            from.map(|block| self.kernels.read(block, &[vector], &mut |_, values| messages = route.pack(values)))
                .transpose()?;
            let messages = route.deliver(team, std::mem::take(&mut messages))?;
            let Some(block) = to else { return Ok(()) };
            self.kernels.modify(block, vector, &|values| {
                route.store(&messages, values);
                block.operator.layout().inspect(|layout| layout.wrap(pool, values));
            })
        };
        carry().unwrap_or_else(|error| team.fail(error));
    }

    /// Fills the halo of a vector from the other ranks, if this one has a window of the level.
    pub fn share(&mut self, level: usize, vector: Vector) {
        if let [block @ Block { sharing: Sharing::Window { halo, .. }, .. }] = self.blocks(level) {
            self.send(halo, vector, [Some(block); 2]);
        }
    }

    /// Updates the ghosts of an algebraic level after a relaxation.
    fn update_ghosts(&mut self, block: &Block<T>) {
        if let Sharing::Ghosts { halo, .. } = &block.sharing {
            self.send(halo, Correction, [Some(block); 2]);
        }
    }

    /// Completes the problem on a coarse level after a restriction, which may have left it in a landing.
    fn hand_down(&mut self, level: usize) {
        if let Some(landing @ Block { sharing: Sharing::Landing { down, .. }, .. }) = self.hierarchy.landing(level) {
            for vector in self.terms.inputs() {
                self.send(down, vector, [Some(landing), self.blocks(level).first()]);
            }
        }
        if self.terms.reaction {
            self.pointwise(level, PointStep::Rebase);
        }
    }

    /// Brings the correction of a coarse level to all the places that the prolongation reads.
    fn hand_up(&mut self, level: usize) {
        let target = &self.hierarchy.targets(level)[0];
        if let Sharing::Landing { up: route, .. } | Sharing::Ghosts { remote: route, .. } = &target.sharing {
            self.send(route, Correction, [self.blocks(level).first(), Some(target)]);
        }
    }

    pub fn pointwise(&mut self, level: usize, step: PointStep) {
        self.blocks(level).iter().for_each(|block| self.kernels.pointwise(block, step));
    }

    fn inject(&mut self, level: usize, injection: Injection) {
        self.blocks(level).iter().for_each(|fine| self.kernels.inject(fine, self.hierarchy.below(fine), injection));
    }

    fn clear_vector(&mut self, blocks: &[Block<T>], vector: Vector) {
        blocks.iter().for_each(|block| self.kernels.clear(block, vector));
    }

    fn fused_leg(&mut self, level: usize, leg: Leg, smoothing: Smoothing, from_zero: bool) -> bool {
        let [fine] = self.blocks(level) else { return false };
        self.is_linear() && self.kernels.fused_leg([fine, self.hierarchy.below(fine)], leg, smoothing, from_zero)
    }

    fn sweep(&mut self, level: usize, leg: Leg, from_zero: bool) {
        let blocks = self.blocks(level);
        let Block { operator, smoothing, .. } = &blocks[0];
        let smoothing = smoothing[leg as usize];
        // Of two colours, the first can start from zero by itself, which saves a pass.
        let starts_itself = self.is_linear()
            && !matches!(operator, Operator::Sparse(_))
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
            // The parts of a Ruge-Stüben level each have their own colours, so the ranks meet only between sweeps.
            let ends_sweep = colour.is_none() || (pass + 1) % operator.colours() == 0;
            if ends_sweep || !matches!(operator, Operator::Sparse(_)) {
                self.update_ghosts(&blocks[0]);
            }
        }
    }

    /// Restricts the work vector to the right-hand side of the next level.
    fn restrict_work(&mut self, level: usize) {
        self.exchange(level, Work);
        if self.blocks(level).len() > 1 {
            self.clear_vector(self.hierarchy.targets(level + 1), Rhs);
        }
        self.blocks(level).iter().for_each(|fine| self.kernels.restrict(fine, self.hierarchy.below(fine)));
    }

    /// Restricts under bounds. The residual that a bound absorbs is kept from the neighbouring coarse
    /// points, but still presses the coinciding one against its bound.
    fn restrict_with_contact(&mut self, level: usize) {
        let targets = self.hierarchy.targets(level + 1);
        self.clear_vector(targets, Work);
        self.inject(level, Injection::ContactForce);
        self.pointwise(level, PointStep::ReleaseContact);
        self.restrict_work(level);
        targets.iter().for_each(|coarse| self.kernels.combine(coarse, Rhs, 1.0, (1.0, Work)));
        self.inject(level, Injection::Bound(Lower));
        self.inject(level, Injection::Bound(Upper));
    }

    /// Restricts without fusing the residual into the transfer.
    fn restrict_in_steps(&mut self, level: usize) {
        for block in self.blocks(level) {
            self.kernels.evaluate(block, Output::Residual, [Correction, Work], None);
        }
        if self.terms.reaction {
            self.pointwise(level, PointStep::SubtractReaction);
            self.inject(level, Injection::Base);
        }
        if self.terms.bounds { self.restrict_with_contact(level) } else { self.restrict_work(level) }
    }

    fn interpolate(&mut self, level: usize) {
        self.blocks(level).iter().for_each(|fine| self.kernels.prolong(fine, self.hierarchy.below(fine)));
        if self.terms.bounds {
            self.pointwise(level, PointStep::Project);
        }
        self.exchange(level, Correction);
    }
}

impl<T: Real> Levels for LevelRunner<'_, T> {
    fn coarsest(&self) -> usize {
        self.coarsest
    }

    fn is_revisited(&self, level: usize) -> bool {
        self.hierarchy.levels[level][0].is_revisited
    }

    fn clear(&mut self, level: usize) {
        self.clear_vector(self.blocks(level), Correction);
    }

    fn smooth(&mut self, level: usize, leg: Leg) {
        self.sweep(level, leg, false);
    }

    fn restrict(&mut self, level: usize) {
        if !self.fused_leg(level, Leg::Down, Smoothing::NONE, false) {
            self.restrict_in_steps(level);
        }
        self.hand_down(level + 1);
    }

    fn prolong(&mut self, level: usize) {
        self.hand_up(level + 1);
        self.interpolate(level);
    }

    fn solve_coarsest(&mut self) {
        let (hierarchy, pool, terms, level) = (self.hierarchy, self.pool, self.terms, self.coarsest);
        let Some(block) = self.blocks(level).first() else { return };
        let Some(Handoff { host, cycle }) = &mut self.handoff else {
            let started = Instant::now();
            self.kernels.solve_directly(block, &hierarchy.direct);
            return self.times[level] += started.elapsed();
        };
        // A device's fault is sticky, so the next wait of the outer iteration reports it. Other ranks cannot wait for that.
        if let Err(error) = copy_vectors(block, &terms.inputs(), self.kernels, *host) {
            return hierarchy.team.fail(error);
        }
        let coarsest = hierarchy.levels.len() - 1;
        let mut coarse =
            LevelRunner { hierarchy, kernels: *host, times: self.times, pool, terms, coarsest, handoff: None };
        if terms.reaction {
            coarse.pointwise(level, PointStep::Rebase);
        }
        visit(&mut coarse, level, *cycle);
        copy_vectors(block, &[Correction], *host, self.kernels).unwrap_or_else(|error| hierarchy.team.fail(error));
    }

    fn descend(&mut self, level: usize, from_zero: bool) {
        let started = Instant::now();
        if !from_zero {
            self.share(level, Correction);
        }
        if self.fused_leg(level, Leg::Down, self.blocks(level)[0].smoothing[0], from_zero) {
            self.hand_down(level + 1);
        } else {
            self.sweep(level, Leg::Down, from_zero);
            self.restrict(level);
        }
        self.times[level] += started.elapsed();
    }

    fn ascend(&mut self, level: usize) {
        let started = Instant::now();
        self.share(level, Correction);
        self.hand_up(level + 1);
        if !self.fused_leg(level, Leg::Up, self.blocks(level)[0].smoothing[1], false) {
            self.interpolate(level);
            self.smooth(level, Leg::Up);
        }
        self.times[level] += started.elapsed();
    }
}

/// Copies vectors from one back end to another.
fn copy_vectors<T: Real>(
    block: &Block<T>,
    vectors: &[Vector],
    from: &mut dyn Kernels<T>,
    to: &mut dyn Kernels<T>,
) -> Result<()> {
    from.read(block, vectors, &mut |vector, values| to.write(block, vector, &|out| out.copy_from_slice(values)))
}
