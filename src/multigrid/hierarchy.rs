//! The operators and transfers of all the levels of a problem, as data that either back end runs.

use super::aggregation::{Aggregates, Aggregator};
use super::cycle::coarse_shape;
use super::level_points::LevelPoints;
use super::matrix::SparseRows;
use super::operator::Operator;
use super::plan::{LevelKind, Plan, Smoothing};
use super::sharing::Sharing;
use super::transfer::TensorTransfer;
use super::{DirectSolver, aggregation, algebraic, blocks, geometric};
use crate::discrete::System;
use crate::mesh::{IndexBox, Points, StorageLayout};
use crate::problem::{Cycle, Result};
use crate::runtime::simd::Real;
use crate::runtime::{Team, ThreadPool};

/// The host's kernel that restricts a stored field from the first layout to the second. Coarse
/// geometric operators are built with it.
pub(crate) type RestrictField<T> = fn(&ThreadPool, [&StorageLayout; 2], &TensorTransfer, &[T], &mut [T]);

/// The way between a block and the next coarser level.
#[derive(Debug)]
pub(crate) enum Transfer<T> {
    Tensor {
        restriction: Box<TensorTransfer>,
        prolongation: Box<TensorTransfer>,
    },
    Aggregates(Box<Aggregates>),
    /// To aggregates that only the device knows, and which get visits of this shape. An empty level stands for them all.
    #[cfg_attr(not(feature = "gpu"), expect(dead_code, reason = "there is no device"))]
    OnDevice(Cycle),
    /// Each matrix has one row per slot of the block that it writes.
    Sparse {
        restriction: SparseRows<T>,
        prolongation: SparseRows<T>,
    },
}

/// Names a block by its level, where 0 is the finest, and its place within that level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct BlockId {
    pub level: usize,
    pub index: usize,
}

/// A whole level, some consecutive planes of one, or the part of one that a rank holds.
#[derive(Debug)]
pub(crate) struct Block<T> {
    pub id: BlockId,
    /// Where in the level the block starts. It is even, so that colours follow the level's own indices.
    pub first_plane: usize,
    pub operator: Operator<T>,
    /// Absent on the coarsest level.
    pub transfer: Option<Transfer<T>>,
    /// The relaxation on the way down and on the way up.
    pub smoothing: [Smoothing; 2],
    /// Whether even a V-cycle visits this level twice.
    pub is_revisited: bool,
    /// Present if the problem is nonlinear.
    pub points: Option<LevelPoints<T>>,
    pub sharing: Sharing,
}

impl<T: Real> Block<T> {
    /// A whole level, which has no transfer yet.
    pub(super) fn new(
        level: usize,
        operator: Operator<T>,
        smoothing: [Smoothing; 2],
        points: Option<LevelPoints<T>>,
    ) -> Self {
        Self {
            id: BlockId { level, index: 0 },
            first_plane: 0,
            operator,
            transfer: None,
            smoothing,
            is_revisited: false,
            points,
            sharing: Sharing::None,
        }
    }

    pub fn is_split(&self) -> bool {
        self.operator.layout().is_some_and(StorageLayout::is_split)
    }

    fn is_landing(&self) -> bool {
        matches!(self.sharing, Sharing::Landing { .. })
    }

    /// The points of a block of the finest level that this rank owns.
    pub fn owned(&self) -> IndexBox {
        match &self.sharing {
            Sharing::Window { owned, .. } => owned.clone(),
            _ => self.finest_layout().shape.map(|len| 0..len),
        }
    }

    /// The layout of a block of the finest level, which is always structured.
    pub fn finest_layout(&self) -> &StorageLayout {
        self.operator.layout().expect("the finest level is structured")
    }

    /// Where a block of the finest level lies in an array of all the points in their natural order.
    pub fn natural_range(&self) -> std::ops::Range<usize> {
        let [planes, rows, columns] = self.finest_layout().shape;
        self.first_plane * rows * columns..(self.first_plane + planes) * rows * columns
    }
}

/// Operators are divided by [`System::scale`], so that f32 holds them whatever the units.
#[derive(Debug, Default)]
pub(crate) struct Hierarchy<T> {
    /// The blocks of each level, the finest level first, and then its landing if it has one. The coarsest is never
    /// split. A rank that has no part in a level keeps only its landing, and has no coarser ones.
    pub levels: Vec<Vec<Block<T>>>,
    pub team: Team,
    pub direct: DirectSolver,
    aggregator: Aggregator<T>,
}

impl<T: Real> Hierarchy<T> {
    /// Builds the levels of a problem, in the arrays of the present ones where they fit.
    pub fn rebuild(&mut self, system: &System, plan: &Plan, restrict_field: RestrictField<T>) -> Result<()> {
        let is_first = self.levels.is_empty();
        self.aggregator.reclaim(&mut self.levels);
        if plan.levels != LevelKind::Aggregation || plan.aggregates_on_device {
            self.aggregator = Aggregator::default();
        }
        let old = std::mem::take(&mut self.levels).into_iter().flatten();
        let mut builder = geometric::Builder::new(system, plan, restrict_field, old);
        let (mut levels, mut landings) = (vec![builder.finest()?], Vec::new());
        let volumes = match plan.levels {
            LevelKind::Geometric => builder.extend(&mut levels, &mut landings)?,
            LevelKind::Aggregation => {
                levels[0].smoothing = aggregation::smoothing(system, plan, 0);
                if plan.aggregates_on_device {
                    levels[0].transfer = Some(Transfer::OnDevice(coarse_shape(plan.options.cycle)));
                    let smoothing = aggregation::smoothing(system, plan, 1);
                    levels.push(Block::new(1, Operator::Sparse(Default::default()), smoothing, None));
                } else {
                    self.aggregator.extend(&mut levels, &mut landings, system, plan)?;
                }
                Vec::new()
            }
            LevelKind::RugeStueben => algebraic::extend(&mut levels, &mut landings, system, plan)?,
        };
        // The scratch arrays of aggregation are kept only for a solver that has shown that it gets updates.
        if is_first {
            self.aggregator = Aggregator::default();
        }
        let coarsest = &levels[levels.len() - 1];
        self.direct = DirectSolver::default();
        if coarsest.transfer.is_none() {
            coarsest.operator.layout().map(|layout| DirectSolver::check_memory(layout.shape)).transpose()?;
            let matrix = coarsest.operator.matrix(&system.pool);
            self.direct = if plan.levels == LevelKind::Aggregation
                || (system.is_linear() && system.is_symmetric() && !system.is_uniform())
            {
                DirectSolver::of_material(matrix, plan.needs_matrices)?
            } else {
                let volumes = matrix.slots.iter().map(|&slot| volumes[slot as usize]).collect();
                DirectSolver::new(matrix, volumes, !system.is_linear())?
            };
        }
        (self.levels, self.team) = (blocks::split(levels, plan)?, system.mesh.team().clone());
        for mut landing in landings {
            self.levels.resize_with(self.levels.len().max(landing.id.level + 1), Vec::new);
            landing.id.index = self.levels[landing.id.level].len();
            self.levels[landing.id.level].push(landing);
        }
        Ok(())
    }

    /// The blocks of a level, without its landing.
    pub fn blocks(&self, level: usize) -> &[Block<T>] {
        &self.levels[level][..self.levels[level].len() - usize::from(self.landing(level).is_some())]
    }

    pub fn landing(&self, level: usize) -> Option<&Block<T>> {
        self.levels[level].last().filter(|block| block.is_landing())
    }

    /// The blocks of a level that the one above it transfers to.
    pub fn targets(&self, level: usize) -> &[Block<T>] {
        self.landing(level).map_or(&self.levels[level], std::slice::from_ref)
    }

    /// The one of those that `fine` transfers to.
    pub fn below(&self, fine: &Block<T>) -> &Block<T> {
        let coarse = self.targets(fine.id.level + 1);
        &coarse[fine.id.index.min(coarse.len() - 1)]
    }

    pub fn points_on(&self, level: usize) -> usize {
        self.blocks(level).iter().map(|block| block.operator.points()).sum()
    }

    /// One line per level. `device_levels` are the sizes of those that a device has built, and `place` says where a level runs.
    pub fn describe(&self, points: &Points, device_levels: &[usize], place: impl Fn(usize) -> &'static str) -> String {
        let mut table = format!("{:>5}  {:>10}  {:<18}  {:<9}  runs on\n", "level", "points", "shape", "operator");
        let precision = std::any::type_name::<T>();
        let mut add_line = |level: usize, count: usize, shape: &str, kind: &str, remark: &str| {
            table +=
                &format!("{level:>5}  {count:>10}  {shape:<18}  {kind:<9}  {} in {precision}{remark}\n", place(level));
        };
        let own = if device_levels.is_empty() { self.levels.len() } else { 1 };
        let levels = (0..own).map(|level| (level, self.blocks(level)));
        for (level, blocks) in levels.filter(|(_, blocks)| !blocks.is_empty()) {
            let count = self.points_on(level);
            let shape = blocks[0].operator.layout().map_or(Vec::new(), |layout| {
                let [_, rows, columns] = layout.shape;
                points.for_user([count / (rows * columns), rows, columns])
            });
            let shape = shape.iter().map(usize::to_string).collect::<Vec<_>>().join(" x ");
            let kind = match blocks[0].operator {
                _ if blocks[0].transfer.is_none() => "direct",
                Operator::Uniform(..) => "uniform",
                Operator::Varying(..) => "varying",
                Operator::Aggregated(_) | Operator::Sparse(_) => "algebraic",
            };
            let split = if blocks.len() > 1 { format!(", {} blocks", blocks.len()) } else { String::new() };
            let split =
                split + if blocks[0].is_revisited && blocks[0].transfer.is_some() { ", visited twice" } else { "" };
            let split = split + if matches!(blocks[0].sharing, Sharing::None) { "" } else { ", this rank's part" };
            add_line(level, count, &shape, kind, &split);
        }
        for (level, &count) in (1..).zip(device_levels) {
            add_line(
                level,
                count,
                "",
                if level < device_levels.len() { "algebraic" } else { "direct" },
                ", built there",
            );
        }
        table
    }
}
