//! Coarse levels for real materials, built and visited on the device, so that only the finest operator is ever sent.
//!
//! The method is that of [`multigrid::aggregation`](crate::multigrid). Building the levels needs no wait, so it can be
//! recorded into a caller's encoder. The dispatches of a cycle are planned for the sizes that the levels had when the host
//! last looked, and are right for any others too.

mod cycle;
mod storage;

use self::storage::MAX_NUMBERING_GROUPS;
pub(super) use self::storage::{Part, Room};
use super::launch::{GROUP, Launch};
use super::shader::Shader;
use super::stencil::WEIGHTS;
use super::store::Array;
use super::{Device, Gpu};
use crate::mesh::Index;
use crate::multigrid::hierarchy::BlockId;
use crate::problem::{Error, Result};

/// A level of up to this many points is inverted.
const DENSE: usize = 128;
/// The threads of the one workgroup that visits the small levels.
const SMALL_LEVEL_THREADS: usize = 256;

/// What the host knows of the levels.
#[derive(Clone, Debug)]
pub(super) struct Aggregation {
    room: Room,
    /// The number of points on each level, the finest first.
    sizes: Vec<usize>,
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

    /// Builds the coarse levels of the finest operator, which is on the device.
    pub(super) fn aggregate(&mut self, previous: Option<Aggregation>) -> Result<()> {
        let shape = self.structured_levels[0].shape;
        if !self.gpu.can_aggregate(shape, self.is_double) {
            return Err(Error::DeviceLimit { reason: "the coarse levels of the grid do not fit in a binding".into() });
        }
        let room = previous.map_or(Room::first(shape), |previous| previous.room);
        self.provide_room(room)?;
        self.aggregation = Some(Aggregation { room, sizes: Vec::new() });
        self.coarsen_all();
        self.review_levels()
    }

    /// Waits for the sizes of the levels, and plans the cycle for them. Levels that did not fit are built again with more room.
    pub fn review_levels(&mut self) -> Result<()> {
        loop {
            let room = self.aggregation().room;
            let (graph, mut header) = (self.part(Part::Graph).clone(), vec![0_u32; room.header_len()]);
            self.recorder.download(vec![(&graph, 0, &mut header[..])])?;
            let (levels, has_overflowed) = header.as_chunks();
            let sizes = levels.iter().map(|&[first, _, end]| end.saturating_sub(first) as usize).collect();
            if has_overflowed == [0] || !room.larger().fits(self.is_double, self.gpu.context.max_binding()) {
                self.aggregation = Some(Aggregation { room, sizes });
                self.invert_coarsest();
                return Ok(());
            }
            self.provide_room(room.larger())?;
            self.aggregation = Some(Aggregation { room: room.larger(), sizes });
            self.coarsen_all();
        }
    }

    /// A step of coarsening that reads the graph of the level `fine`.
    fn coarsening(&self, launch: Launch, fine: usize) -> Launch {
        let launch = launch
            .with(Shader::Workspace)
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
        let room = self.aggregation().room;
        // A level that is left empty must give no correction.
        self.erase(BlockId::default(), Array::Aggregation(Part::Vectors));
        for fine in 0..room.last_level() {
            let threads = |level: usize| (room.finest >> level).max(DENSE).next_multiple_of(GROUP);
            let each_point =
                |shader, level| self.for_each(shader, threads(level)).with(Shader::EachPoint).on_level(room, level);
            let numbering = |is_first_pass| {
                let groups = threads(fine).div_ceil(4 * GROUP).min(MAX_NUMBERING_GROUPS);
                let launch = Launch::new(Shader::Number, groups * GROUP, self.is_double);
                launch.flag("FIRST_PASS", is_first_pass).on_level(room, fine)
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

    pub(super) fn invert_coarsest(&mut self) {
        let aggregation = self.aggregation();
        let launch = Launch::in_groups(Shader::Invert, DENSE, DENSE, self.is_double)
            .with(Shader::CoarseGraph)
            .on_level(aggregation.room, aggregation.first_small_level())
            .reads("graph", "u32", self.part(Part::Graph))
            .writes("values", "real", self.part(Part::Values));
        self.recorder.dispatch(launch);
    }

    /// The number of points on each coarse level, down to the one that is inverted.
    pub(super) fn aggregated_sizes(&self) -> &[usize] {
        let sizes = self.aggregation.as_ref().and_then(|aggregation| aggregation.sizes.get(1..)).unwrap_or(&[]);
        &sizes[..sizes.iter().position(|&size| size <= DENSE).map_or(sizes.len(), |coarsest| coarsest + 1)]
    }
}
