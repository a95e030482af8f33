//! The dispatches of a cycle on the levels that a device has aggregated.

use super::{Aggregation, Device, Part, SMALL_LEVEL_THREADS};
use crate::gpu::launch::Launch;
use crate::gpu::shader::Shader;
use crate::multigrid::aggregation::{RELAXATION_FACTOR, Visits};
use crate::multigrid::backend::Vector::{Correction, Work};
use crate::multigrid::cycle::Leg;
use crate::multigrid::driver::SMALL_LEVEL_POINTS;
use crate::multigrid::hierarchy::BlockId;

/// The steps of a visit, and the one after which the next level is visited, as in `shaders/aggregation/steps.wgsl`.
const STEPS: usize = 6;
const RESTRICT: usize = 2;

impl Aggregation {
    pub(super) fn first_small_level(&self) -> usize {
        let last = self.room.last_level();
        (1..last).find(|&level| self.sizes[level] <= SMALL_LEVEL_POINTS).unwrap_or(last)
    }

    /// One bit for each level that is visited twice.
    fn revisited(&self) -> usize {
        let mut visits = Visits::default();
        let levels = self.sizes.iter().enumerate().skip(1);
        levels
            .map(|(level, &size)| usize::from(visits.repeats(level, size as f64 / self.sizes[0] as f64)) << level)
            .sum()
    }

    /// Rounding keeps the parameters of a dispatch the same while the size of its level changes a little.
    fn threads(&self, level: usize) -> usize {
        self.sizes[level].next_power_of_two()
    }
}

impl Device {
    fn with_vectors(&self, launch: Launch, level: usize) -> Launch {
        launch
            .with(Shader::Vectors)
            .on_level(self.aggregation().room, level)
            .reads("graph", "u32", self.part(Part::Graph))
            .reads("family", "u32", self.part(Part::Family))
            .writes("vectors", "real", self.part(Part::Vectors))
    }

    fn with_steps(&self, launch: Launch, level: usize) -> Launch {
        let launch = launch.with(Shader::Steps).with(Shader::CoarseGraph).real("factor", [RELAXATION_FACTOR]);
        self.with_vectors(launch, level).reads("values", "real", self.part(Part::Values))
    }

    /// The restriction from the finest level, or the prolongation to it.
    pub(in crate::gpu) fn transfer_of_aggregates(&self, leg: Leg) -> Launch {
        let (level, vector) = if leg == Leg::Down { (1, Work) } else { (0, Correction) };
        let launch = self
            .for_each(Shader::FinestTransfer, self.aggregation().threads(level))
            .with(Shader::EachPoint)
            .flag("DOWN", leg == Leg::Down)
            .on_grid(&self.structured_levels[0])
            .writes("fine", "real", self.buffers.get(BlockId::default(), vector));
        self.with_vectors(launch, level)
    }

    /// Computes the correction on a coarse level.
    pub(in crate::gpu) fn visit_aggregates(&mut self, level: usize) {
        let aggregation = self.aggregation();
        let revisited = aggregation.revisited();
        if level == aggregation.first_small_level() {
            let [threads, group] = [SMALL_LEVEL_THREADS; 2];
            let launch = Launch::in_groups(Shader::SmallAggregates, threads, group, self.is_double);
            return self.recorder.dispatch(self.with_steps(launch.index("revisited", [revisited]), level));
        }
        for (visit, step) in (0..=revisited >> level & 1).flat_map(|visit| (0..STEPS).map(move |step| (visit, step))) {
            let threads = self.aggregation().threads(level + usize::from(step == RESTRICT));
            let launch = self
                .for_each(Shader::LargeAggregates, threads)
                .index("step", [step])
                .index("is_first_visit", [usize::from(visit == 0)]);
            self.recorder.dispatch(self.with_steps(launch, level));
            if step == RESTRICT {
                self.visit_aggregates(level + 1);
            }
        }
    }
}
