//! The levels of a problem, as data that either back end runs.

use super::cycle::Leg;
use super::level_points::LevelPoints;
use super::matrix::SparseRows;
use super::operator::Operator;
use super::survey::Survey;
use super::transfer::TensorTransfer;
use super::{DirectSolver, algebraic, geometric};
use crate::discrete::System;
use crate::mesh::{Points, StorageLayout};
use crate::problem::{Options, Result, Smoother};
use crate::runtime::simd::Real;

/// A level this small is solved directly.
pub(crate) const COARSEST_POINTS: usize = 64;

/// Algebraic coarsening can be slow, but not this slow.
const MAX_LEVELS: usize = 100;

/// Everything beside the system that decides a hierarchy.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub options: Options,
    pub survey: Survey,
    pub algebraic: bool,
    /// Whether the way up visits the colours in reverse, which makes the cycle symmetric.
    pub adjoint: bool,
    /// Whether the cycles include g and the bounds.
    pub nonlinear: bool,
    /// Whether the finest level is the only one.
    pub is_direct: bool,
    /// Coarsening stops at this many unknowns.
    pub coarsest_points: usize,
}

impl Plan {
    pub(super) fn max_levels(&self) -> usize {
        self.options.max_levels.unwrap_or(if self.is_direct { 1 } else { MAX_LEVELS })
    }

    /// `red_black` and `jacobi` are the level's best relaxation factors.
    pub(super) fn smoothing(&self, red_black: f64, jacobi: f64) -> [Smoothing; 2] {
        let options = &self.options;
        [Leg::Down, Leg::Up].map(|leg| {
            let smoother = options.post_smoother.filter(|_| leg == Leg::Up).unwrap_or(options.smoother);
            Smoothing {
                smoother,
                sweeps: options.sweeps.unwrap_or([2, 2])[leg as usize],
                factor: options.relaxation.unwrap_or(if smoother == Smoother::Jacobi { jacobi } else { red_black }),
                reversed: self.adjoint && leg == Leg::Up,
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
    pub reversed: bool,
}

impl Smoothing {
    /// The colour of each pass of a Gauss-Seidel smoother.
    pub fn colour_order(self, colours: usize) -> impl Iterator<Item = usize> {
        (0..self.sweeps * colours)
            .map(move |pass| if self.reversed { colours - 1 - pass % colours } else { pass % colours })
    }
}

/// The way between a level and the next coarser one.
#[derive(Debug)]
pub(crate) enum Transfer<T> {
    Tensor {
        restriction: Box<TensorTransfer>,
        prolongation: Box<TensorTransfer>,
    },
    /// Each has one row per slot of the level that it writes.
    Sparse {
        restriction: SparseRows<T>,
        prolongation: SparseRows<T>,
    },
}

#[derive(Debug)]
pub(crate) struct Level<T> {
    pub operator: Operator<T>,
    /// Absent on the coarsest level.
    pub transfer: Option<Transfer<T>>,
    pub smoothing: [Smoothing; 2],
    /// Present in nonlinear hierarchies.
    pub sites: Option<LevelPoints<T>>,
}

/// Operators are divided by [`System::scale`], so that f32 holds them whatever the units.
#[derive(Debug, Default)]
pub(crate) struct Hierarchy<T> {
    pub levels: Vec<Level<T>>,
    pub direct: DirectSolver,
}

impl<T: Real> Hierarchy<T> {
    /// Builds the levels, in the arrays of `old` where they fit.
    pub fn new(system: &System, plan: &Plan, old: Vec<Level<T>>) -> Result<Self> {
        let mut builder = geometric::Builder::new(system, plan, old);
        let mut levels = vec![builder.finest()?];
        let volumes =
            if plan.algebraic { algebraic::extend(&mut levels, system, plan)? } else { builder.extend(&mut levels)? };
        let matrix = levels[levels.len() - 1].operator.matrix(&system.pool);
        let volumes = matrix.slots.iter().map(|&slot| volumes[slot as usize]).collect();
        Ok(Self { levels, direct: DirectSolver::new(matrix, volumes, plan.nonlinear)? })
    }

    /// The layout of the finest level, which is always structured.
    pub fn layout(&self) -> &StorageLayout {
        self.levels[0].operator.layout().expect("the finest level is structured")
    }

    /// One line per level. `place` says where a level runs.
    pub fn describe(&self, points: &Points, place: impl Fn(usize) -> &'static str) -> String {
        let mut table = format!("{:>5}  {:>10}  {:<18}  {:<9}  runs on\n", "level", "points", "shape", "operator");
        for (rank, level) in self.levels.iter().enumerate() {
            let shape = level.operator.layout().map_or(Vec::new(), |layout| points.user_index(layout.shape));
            let shape = shape.iter().map(usize::to_string).collect::<Vec<_>>().join(" x ");
            let kind = match level.operator {
                _ if level.transfer.is_none() => "direct",
                Operator::Uniform(..) => "uniform",
                Operator::Varying(..) => "varying",
                Operator::Sparse(_) => "algebraic",
            };
            table += &format!(
                "{rank:>5}  {:>10}  {shape:<18}  {kind:<9}  {} in {}\n",
                level.operator.points(),
                place(rank),
                std::any::type_name::<T>()
            );
        }
        table
    }
}
