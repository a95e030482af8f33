//! The one cycle that serves every back end, FAS and collocation.

use crate::problem::Cycle;

/// The way down to a coarser level, or the way back up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Leg {
    Down,
    Up,
}

/// Whole-level operations. Level 0 is the finest. Each level holds a right-hand side and the
/// correction that it is solving for; under FAS that is the change from the restricted iterate.
pub(crate) trait Levels {
    fn coarsest(&self) -> usize;
    fn clear(&mut self, level: usize);
    fn smooth(&mut self, level: usize, leg: Leg);
    /// Makes this level's residual the right-hand side of the next.
    fn restrict(&mut self, level: usize);
    /// Adds the next level's correction to this one's.
    fn prolong(&mut self, level: usize);
    fn solve_coarsest(&mut self);

    /// A tuned back end does each leg in one pass over memory.
    fn descend(&mut self, level: usize, from_zero: bool) {
        plain_descent(self, level, from_zero);
    }

    fn ascend(&mut self, level: usize) {
        plain_ascent(self, level);
    }
}

pub(crate) fn plain_descent(levels: &mut (impl Levels + ?Sized), level: usize, from_zero: bool) {
    if from_zero {
        levels.clear(level);
    }
    levels.smooth(level, Leg::Down);
    levels.restrict(level);
}

pub(crate) fn plain_ascent(levels: &mut (impl Levels + ?Sized), level: usize) {
    levels.prolong(level);
    levels.smooth(level, Leg::Up);
}

/// Improves the correction on `level`, or computes it afresh if `from_zero`.
pub(crate) fn cycle(levels: &mut dyn Levels, level: usize, shape: Cycle, from_zero: bool) {
    if level == levels.coarsest() {
        levels.solve_coarsest();
    } else if shape == Cycle::Fmg {
        coarse_correction(levels, level, shape);
        cycle(levels, level, Cycle::V, false);
    } else {
        levels.descend(level, from_zero);
        visit(levels, level + 1, shape);
        levels.ascend(level);
    }
}

/// Computes the correction on a coarse level, as a cycle of this shape does.
pub(crate) fn visit(levels: &mut dyn Levels, level: usize, shape: Cycle) {
    cycle(levels, level, shape, true);
    // Full multigrid repeats too: it is cheap down here, and halves the error handed up.
    if shape != Cycle::V && level < levels.coarsest() {
        cycle(levels, level, if shape == Cycle::W { Cycle::W } else { Cycle::V }, false);
    }
}

/// Sets the correction on `level` to what the coarser levels alone make of its right-hand side.
pub(crate) fn coarse_correction(levels: &mut dyn Levels, level: usize, shape: Cycle) {
    if level == levels.coarsest() {
        return levels.solve_coarsest();
    }
    levels.clear(level);
    levels.restrict(level);
    visit(levels, level + 1, shape);
    levels.prolong(level);
}

/// The shape of iteration `done + 1`: full multigrid is a way to start.
pub(crate) fn shape_after(shape: Cycle, done: usize) -> Cycle {
    if shape == Cycle::Fmg && done > 0 { Cycle::V } else { shape }
}
