//! Coarse levels for real materials, built and visited on the device, so that only the finest operator is ever sent.
//!
//! The method is that of [`multigrid::aggregation`](crate::multigrid). Building the levels needs no wait, so it can be
//! recorded into a caller's encoder. The dispatches of a cycle are planned for the sizes that the levels had when the host
//! last looked, and are right for any others too.

mod coarsen;
mod cycle;
mod storage;
#[cfg(test)]
mod tests;

use self::cycle::{Schedule, Step};
pub(super) use self::storage::Part;
use self::storage::{Room, uniform_sizes};
use super::store::{Array, WHOLE};
use super::{Device, Gpu};
use crate::mesh::Index;
use crate::multigrid::aggregation::COARSEST_POINTS;
use crate::multigrid::plan::Smoothing;
use crate::problem::{Cycle, Error, Result};
use crate::webgpu::launch::Launch;

/// The threads of the one workgroup that visits the small levels.
const SMALL_LEVEL_THREADS: usize = 256;
/// It keeps two values for each of their points in at most this much workgroup memory.
const SMALL_LEVEL_BYTES: usize = 32 << 10;
/// The levels may grow by this factor and by this many, before the host next looks at their sizes. The second pair is for
/// those of a uniform k, which stand in for a material that is still to come.
const GROWTH: [(f64, usize); 2] = [(1.5, 1), (6.0, 3)];

/// What the host knows of the levels.
#[derive(Clone, Debug)]
pub(super) struct Aggregation {
    room: Room,
    /// The number of points on each level, the finest first.
    sizes: Vec<usize>,
    /// The last level that is built and visited.
    depth: usize,
    shape: Cycle,
    smoothing: [Smoothing; 2],
    steps: Vec<Step>,
    full: Schedule,
    short: Schedule,
    /// The residuals of the present solve, for as long as that has the short cycle.
    short_residuals: Option<Vec<f64>>,
}

impl Gpu {
    /// Whether the device's limits let it aggregate a grid, with cycles in f64 or in f32.
    pub(crate) fn can_aggregate(&self, shape: Index, is_double: bool) -> bool {
        let limits = &self.context.limits;
        let threads = limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x);
        threads as usize >= SMALL_LEVEL_THREADS
            && Room::first(shape).largest_bytes(if is_double { 8 } else { 4 }) <= self.context.max_binding()
    }
}

impl Device {
    fn aggregation(&self) -> &Aggregation {
        self.aggregation.as_ref().expect("the levels have been aggregated")
    }

    /// The number of points whose vectors fit in the memory of one workgroup.
    fn small_points(&self) -> usize {
        SMALL_LEVEL_BYTES.min(self.gpu.context.limits.max_compute_workgroup_storage_size as usize)
            / (2 * self.real_bytes())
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
        let (room, depth, sizes) = previous.map_or_else(
            || (Room::first(grid), uniform_sizes(grid).len().min(Room::first(grid).last_level()), uniform_sizes(grid)),
            |previous| (previous.room, previous.depth, previous.sizes),
        );
        self.provide_room(room)?;
        let (steps, full, short, short_residuals) = Default::default();
        self.aggregation =
            Some(Aggregation { room, sizes, depth, shape, smoothing, steps, full, short, short_residuals });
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
                levels[..=depth].iter().map(|&[first, _, end, _]| end.saturating_sub(first) as usize).collect();
            let coarsest = (1..=depth).find(|&level| aggregation.sizes[level] <= COARSEST_POINTS);
            if has_overflowed != [0] && room.larger().largest_bytes(self.real_bytes()) <= self.gpu.context.max_binding()
            {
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
        // The short cycle runs only on levels that the host has just looked at.
        let [with_room, as_they_are] = [growth, 1.0].map(|growth| {
            let points = |first: usize| aggregation.sizes[first..=coarsest].iter().sum::<usize>() as f64;
            (1..coarsest).find(|&first| growth * points(first) <= self.small_points() as f64).unwrap_or(coarsest)
        });
        let stays_coarsest = !are_stand_ins && 3 * aggregation.sizes[coarsest] <= COARSEST_POINTS;
        aggregation.depth =
            (coarsest + if stays_coarsest { 0 } else { more_levels }).min(aggregation.room.last_level());
        aggregation.sizes.truncate(coarsest + 1);
        aggregation.sizes.resize(aggregation.depth + 1, 0);
        let mut steps = Vec::new();
        aggregation.full = aggregation.schedule(with_room, false, &mut steps);
        aggregation.short = aggregation.schedule(as_they_are, true, &mut steps);
        if steps != aggregation.steps {
            self.send(WHOLE, Array::Aggregation(Part::Program), &[&steps])?;
        }
        aggregation.steps = steps;
        self.aggregation = Some(aggregation);
        self.factor_coarsest();
        Ok(())
    }

    /// Adds what a kernel needs to tell whether the levels have outgrown their room or the plan of their cycle.
    pub(super) fn with_plan_of_levels(&self, launch: Launch) -> Launch {
        self.on_level(launch, self.aggregation().full.first_small_level)
            .count("SMALL_POINTS", self.small_points())
            .reads("graph", "u32", self.part(Part::Graph))
    }

    /// The number of points on each coarse level, down to the one that is solved directly.
    pub(super) fn aggregated_sizes(&self) -> &[usize] {
        let sizes = self.aggregation.as_ref().and_then(|aggregation| aggregation.sizes.get(1..)).unwrap_or(&[]);
        &sizes[..sizes.iter().position(|&size| size <= COARSEST_POINTS).map_or(sizes.len(), |coarsest| coarsest + 1)]
    }
}
