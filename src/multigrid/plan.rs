//! The choices that decide how a hierarchy is built and run. The solver's policy makes them.

use super::cycle::Leg;
use crate::problem::{Krylov, Options, Precision, Smoother};

/// Algebraic coarsening can be slow to shrink a level, but not this slow.
const MAX_LEVELS: usize = 100;
/// A geometric or Ruge-Stüben level this small is solved directly.
pub(super) const COARSEST_POINTS: usize = 64;

/// How each coarse level is made from the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LevelKind {
    /// For smooth coefficients.
    Geometric,
    /// For all other symmetric, definite and linear problems.
    Aggregation,
    /// For the rest, and wherever the cycle has to converge quickly without a Krylov method.
    RugeStueben,
}

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub options: Options,
    pub levels: LevelKind,
    pub krylov: Krylov,
    pub precision: Precision,
    /// The sweeps before and after the coarse correction.
    pub sweeps: [usize; 2],
    /// Whether the way up visits the colours in reverse, which makes the cycle symmetric.
    pub is_symmetric_cycle: bool,
    /// Whether the finest level is the only one.
    pub is_direct: bool,
    /// Coarsening stops at this many unknowns, if that is to be earlier than usual.
    pub coarsest_points: Option<usize>,
    /// Whether the device that runs the cycles aggregates the levels too. They are the same as the host's.
    pub aggregates_on_device: bool,
    /// Whether the host's aggregates are for a device or for several blocks, which take their transfers as matrices.
    pub needs_matrices: bool,
    /// The number of blocks to split the finest level into, if it has enough planes.
    pub blocks: usize,
}

impl Plan {
    pub(super) fn max_levels(&self) -> usize {
        self.options.max_levels.unwrap_or(if self.is_direct { 1 } else { MAX_LEVELS })
    }

    /// The relaxation on the way down and up, given a level's best factors for each smoother.
    pub(super) fn smoothing(&self, red_black: f64, jacobi: f64) -> [Smoothing; 2] {
        let options = &self.options;
        [Leg::Down, Leg::Up].map(|leg| {
            let smoother = options.post_smoother.filter(|_| leg == Leg::Up).or(options.smoother).unwrap_or_default();
            Smoothing {
                smoother,
                sweeps: self.sweeps[leg as usize],
                factor: options.relaxation.unwrap_or(if smoother == Smoother::Jacobi { jacobi } else { red_black }),
                reversed: self.is_symmetric_cycle && leg == Leg::Up,
            }
        })
    }
}

/// The relaxation on one leg of one level.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Smoothing {
    pub smoother: Smoother,
    pub sweeps: usize,
    pub factor: f64,
    /// Whether the colours are taken from the last to the first.
    pub reversed: bool,
}

impl Smoothing {
    /// For a leg that is only a transfer.
    pub const NONE: Self = Self { smoother: Smoother::RedBlack, sweeps: 0, factor: 1.0, reversed: false };

    /// The colour of each pass over a level with this many colours. A Jacobi pass takes all points.
    pub fn passes(self, colours: usize) -> impl Iterator<Item = Option<usize>> {
        let is_coloured = self.smoother == Smoother::RedBlack;
        (0..self.sweeps * if is_coloured { colours } else { 1 }).map(move |pass| {
            is_coloured.then(|| if self.reversed { colours - 1 - pass % colours } else { pass % colours })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reversed_smoother_takes_the_colours_backwards_and_jacobi_takes_none() {
        let smoothing = Smoothing { sweeps: 2, reversed: true, ..Smoothing::NONE };
        assert!(smoothing.passes(3).eq([2, 1, 0, 2, 1, 0].map(Some)));
        assert!(Smoothing { smoother: Smoother::Jacobi, ..smoothing }.passes(3).eq([None, None]));
    }
}
