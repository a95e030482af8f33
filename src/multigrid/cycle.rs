//! The V-, W- and F-cycles and full multigrid (Trottenberg, Oosterlee and Schüller, 2001, chapter 2).
//! One function serves every back end and every kind of equation.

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

    /// Whether even a V-cycle visits a level twice.
    fn is_revisited(&self, _level: usize) -> bool {
        false
    }

    /// The whole way down from a level, which a back end may do in one pass over memory.
    fn descend(&mut self, level: usize, from_zero: bool) {
        if from_zero {
            self.clear(level);
        }
        self.smooth(level, Leg::Down);
        self.restrict(level);
    }

    /// The whole way back up to a level.
    fn ascend(&mut self, level: usize) {
        self.prolong(level);
        self.smooth(level, Leg::Up);
    }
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
    if (shape != Cycle::V || levels.is_revisited(level)) && level < levels.coarsest() {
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

/// The shape of the visits to coarse levels. Below the finest, full multigrid visits them as an F-cycle does.
pub(crate) fn coarse_shape(shape: Cycle) -> Cycle {
    if shape == Cycle::Fmg { Cycle::F } else { shape }
}

/// The shape of iteration `done + 1`: full multigrid is a way to start.
pub(crate) fn shape_after(shape: Cycle, done: usize) -> Cycle {
    if shape == Cycle::Fmg && done > 0 { Cycle::V } else { shape }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Four levels that only note each arrival: at a level's first smoothing, or at the coarsest solve.
    struct Trace(String);

    impl Levels for Trace {
        fn coarsest(&self) -> usize {
            3
        }
        fn clear(&mut self, _: usize) {}
        fn smooth(&mut self, level: usize, leg: Leg) {
            self.0.extend((leg == Leg::Down).then(|| level.to_string()));
        }
        fn restrict(&mut self, _: usize) {}
        fn prolong(&mut self, _: usize) {}
        fn solve_coarsest(&mut self) {
            self.0.push('3');
        }
    }

    #[test]
    fn each_shape_visits_the_levels_in_the_textbook_order() {
        for (shape, expected) in [(Cycle::V, "0123"), (Cycle::W, "01232312323"), (Cycle::F, "012323123")] {
            let mut trace = Trace(String::new());
            cycle(&mut trace, 0, shape, true);
            assert_eq!(trace.0, expected);
        }
    }
}
