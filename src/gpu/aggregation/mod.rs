//! Coarse levels for real materials, built and visited on the device, so that only the finest operator is ever sent.
//!
//! The method is that of [`multigrid::aggregation`](crate::multigrid). Building the levels needs no wait, so it can be
//! recorded into a caller's encoder. The dispatches of a cycle are planned for the sizes that the levels had when the host
//! last looked, and are right for any others too.

mod cycle;
mod storage;
#[cfg(test)]
mod tests;

use self::storage::MAX_NUMBERING_GROUPS;
pub(super) use self::storage::{Part, Room};
use super::launch::{GROUP, Launch};
use super::shader::Shader;
use super::stencil::WEIGHTS;
use super::store::Array;
use super::{Device, Gpu};
use crate::mesh::Index;
use crate::multigrid::aggregation::{COARSEST_POINTS, DOMINANT_ROW_SUM, GAMMA, LONGEST_CHAIN, STRONG_SHARE};
use crate::multigrid::hierarchy::BlockId;
use crate::multigrid::plan::Smoothing;
use crate::problem::{Cycle, Error, Result};

/// The threads of the one workgroup that visits the small levels.
const SMALL_LEVEL_THREADS: usize = 256;
/// It keeps their three vectors in at most this much workgroup memory.
const SMALL_LEVEL_BYTES: usize = 32 << 10;
/// The levels may grow by this factor and by this many, before the host next looks at their sizes. The second pair is for
/// those of a uniform k, which stand in for a material that is still to come.
const GROWTH: [(f64, usize); 2] = [(1.25, 1), (4.0, 3)];

/// What the host knows of the levels.
#[derive(Clone, Debug)]
pub(super) struct Aggregation {
    room: Room,
    /// The number of points on each level, the finest first.
    sizes: Vec<usize>,
    /// The last level that is built and visited, and the first that the one workgroup takes.
    depth: usize,
    first_small_level: usize,
    shape: Cycle,
    smoothing: [Smoothing; 2],
    steps: Vec<cycle::Step>,
}

impl Gpu {
    /// Whether the device's limits let it aggregate a grid, with cycles in f64 or in f32.
    pub(crate) fn can_aggregate(&self, shape: Index, is_double: bool) -> bool {
        let limits = &self.context.limits;
        let threads = limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x);
        threads as usize >= SMALL_LEVEL_THREADS && Room::first(shape).fits(is_double, self.context.max_binding())
    }
}

impl Device {
    fn aggregation(&self) -> &Aggregation {
        self.aggregation.as_ref().expect("the levels have been aggregated")
    }

    /// The number of points whose vectors fit in the memory of one workgroup.
    fn small_points(&self) -> usize {
        SMALL_LEVEL_BYTES.min(self.gpu.context.limits.max_compute_workgroup_storage_size as usize)
            / if self.is_double { 24 } else { 12 }
    }

    /// Builds the coarse levels of the finest operator, which is on the device. They get visits of this shape.
    pub(super) fn aggregate(
        &mut self,
        previous: Option<Aggregation>,
        shape: Cycle,
        smoothing: [Smoothing; 2],
    ) -> Result<()> {
        let grid = self.structured_levels[0].shape;
        if !self.gpu.can_aggregate(grid, self.is_double) {
            return Err(Error::DeviceLimit { reason: "the coarse levels of the grid do not fit in a binding".into() });
        }
        let (room, depth) = previous
            .map_or((Room::first(grid), Room::first(grid).last_level()), |previous| (previous.room, previous.depth));
        self.provide_room(room)?;
        let (sizes, first_small_level, steps) = Default::default();
        self.aggregation = Some(Aggregation { room, sizes, depth, first_small_level, shape, smoothing, steps });
        self.coarsen_all();
        self.review_levels(false)
    }

    /// Waits for the sizes of the levels, and plans the cycle for them. Levels that did not fit, or that end in a large one, are
    /// built again with more room. `are_stand_ins` says whether they are only those of a uniform k.
    pub fn review_levels(&mut self, are_stand_ins: bool) -> Result<()> {
        let mut aggregation = self.aggregation().clone();
        let coarsest = loop {
            let Aggregation { room, depth, .. } = aggregation;
            let (graph, mut header) = (self.part(Part::Graph).clone(), vec![0_u32; room.header_len()]);
            self.recorder.download(vec![(&graph, 0, &mut header[..])])?;
            let (levels, has_overflowed) = header.as_chunks();
            aggregation.sizes =
                levels[..=depth].iter().map(|&[first, _, end]| end.saturating_sub(first) as usize).collect();
            let coarsest = (1..=depth).find(|&level| aggregation.sizes[level] <= COARSEST_POINTS);
            if has_overflowed != [0] && room.larger().fits(self.is_double, self.gpu.context.max_binding()) {
                aggregation.room = room.larger();
                self.provide_room(room.larger())?;
            } else if coarsest.is_some() || depth == room.last_level() {
                break coarsest.unwrap_or(depth);
            }
            aggregation.depth = room.last_level();
            self.aggregation = Some(aggregation.clone());
            self.coarsen_all();
        };
        let (growth, more_levels) = GROWTH[usize::from(are_stand_ins)];
        let fits = |&first: &usize| {
            growth * aggregation.sizes[first..=coarsest].iter().sum::<usize>() as f64 <= self.small_points() as f64
        };
        aggregation.first_small_level = (1..coarsest).find(fits).unwrap_or(coarsest);
        aggregation.depth = (coarsest + more_levels).min(aggregation.room.last_level());
        aggregation.sizes.truncate(coarsest + 1);
        aggregation.sizes.resize(aggregation.depth + 1, 0);
        aggregation.steps = aggregation.record_visit();
        self.send(BlockId::default(), Array::Aggregation(Part::Program), &[&aggregation.steps])?;
        self.aggregation = Some(aggregation);
        self.factor_coarsest();
        Ok(())
    }

    /// A step of coarsening that reads the graph of the level `fine`.
    fn coarsening(&self, launch: Launch, fine: usize) -> Launch {
        let launch = launch
            .with(Shader::Workspace)
            .count("LONGEST_CHAIN", LONGEST_CHAIN)
            .real("strong_share", [STRONG_SHARE])
            .real("dominant_row_sum", [DOMINANT_ROW_SUM])
            .real("half_gamma", [0.5 * GAMMA])
            .writes("graph", "u32", self.part(Part::Graph))
            .writes("family", "u32", self.part(Part::Family))
            .writes("values", "real", self.part(Part::Values))
            .writes("counts", "atomic<u32>", self.part(Part::Counts));
        if fine > 0 {
            return launch.with(Shader::CoarseGraph);
        }
        let arrays = WEIGHTS.into_iter().zip([0, 1, 2].map(Array::Weights)).chain([("row_sums", Array::RowSums)]);
        let launch = launch.with(Shader::FinestGraph).on_grid(&self.structured_levels[0]);
        arrays.fold(launch, |launch, (name, array)| launch.reads(name, "real", self.buffers.shared(array)))
    }

    /// Queues the steps that make each level from the one before.
    pub(super) fn coarsen_all(&mut self) {
        let Aggregation { room, depth, .. } = *self.aggregation();
        // A level that is left empty must give no correction.
        self.erase(BlockId::default(), Array::Aggregation(Part::Vectors));
        for fine in 0..depth {
            let threads = |level: usize| (room.finest >> level).max(GROUP).next_multiple_of(GROUP);
            let each_point =
                |shader, level| self.on_level(self.for_each(shader, threads(level)).with(Shader::EachPoint), level);
            let numbering = |is_first_pass| {
                let groups = threads(fine).div_ceil(4 * GROUP).min(MAX_NUMBERING_GROUPS);
                let launch = Launch::new(Shader::Number, groups * GROUP, self.is_double);
                self.on_level(launch.flag("FIRST_PASS", is_first_pass), fine)
            };
            let steps = [
                each_point(Shader::Resistance, fine),
                each_point(Shader::Pieces, fine),
                each_point(Shader::Adopt, fine),
                numbering(true),
                numbering(false),
                each_point(Shader::Enlist, fine),
                each_point(Shader::Galerkin, fine + 1),
            ];
            steps.into_iter().for_each(|step| self.recorder.dispatch(self.coarsening(step, fine)));
        }
    }

    pub(super) fn factor_coarsest(&mut self) {
        let launch = Launch::new(Shader::Factor, GROUP, self.is_double).with(Shader::CoarseGraph);
        let launch = self
            .on_level(launch, self.aggregation().first_small_level)
            .reads("graph", "u32", self.part(Part::Graph))
            .writes("values", "real", self.part(Part::Values));
        self.recorder.dispatch(launch);
    }

    /// The number of points on each coarse level, down to the one that is solved directly.
    pub(super) fn aggregated_sizes(&self) -> &[usize] {
        let sizes = self.aggregation.as_ref().and_then(|aggregation| aggregation.sizes.get(1..)).unwrap_or(&[]);
        &sizes[..sizes.iter().position(|&size| size <= COARSEST_POINTS).map_or(sizes.len(), |coarsest| coarsest + 1)]
    }
}
