//! The cycle on the levels that a device has aggregated. It is the [common cycle](crate::multigrid::cycle), written down as
//! a list of steps. A step on a large level is a dispatch. A whole visit to the small levels is one more, in which a single
//! workgroup follows the list.

use super::{Aggregation, Device, Part, SMALL_LEVEL_THREADS};
use crate::gpu::launch::Launch;
use crate::gpu::shader::Shader;
use crate::multigrid::aggregation::{SAME_COLOUR_WEIGHT, Visits};
use crate::multigrid::backend::Vector::{Correction, Work};
use crate::multigrid::cycle::{Leg, Levels, visit};
use crate::multigrid::hierarchy::BlockId;
use crate::multigrid::plan::Smoothing;
use crate::problem::Smoother;

/// What a step does, in the order of `shaders/aggregation/steps.wgsl`. The first three relax some points.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Red,
    Black,
    All,
    Restrict,
    Prolong,
}

/// The `Step` of that shader, whose vectors and factors it numbers.
#[derive(Clone, Copy, Debug, Default, bytemuck::Zeroable, bytemuck::Pod)]
#[repr(C)]
pub(super) struct Step {
    kind: u32,
    level: u32,
    /// The vector that a sweep starts from. It ends in the other.
    old: u32,
    from_zero: u32,
    /// The leg whose factor relaxes the points, or two for a factor of zero.
    factor: u32,
    /// Whether the other colour has already been relaxed in this sweep.
    is_second: u32,
    /// For the first step of a cycle on a level, the step after its last. The device skips there if that level is its coarsest.
    end: u32,
}

/// Writes down the steps of a cycle. Its level 0 is the first coarse one.
struct Program {
    steps: Vec<Step>,
    smoothing: [Smoothing; 2],
    is_revisited: Vec<bool>,
    /// The first steps of the cycles that have not ended.
    open: Vec<usize>,
    is_zero: bool,
}

impl Program {
    fn push(&mut self, kind: Kind, level: usize, step: Step) {
        self.steps.push(Step { kind: kind as u32, level: level as u32 + 1, ..step });
    }
}

impl Levels for Program {
    fn coarsest(&self) -> usize {
        self.is_revisited.len() - 1
    }

    fn is_revisited(&self, level: usize) -> bool {
        self.is_revisited[level]
    }

    fn clear(&mut self, _: usize) {
        self.is_zero = true;
    }

    /// The way down leads from the correction to the halfway vector, and the way up leads back. An even number of sweeps is
    /// therefore followed by one that only copies.
    fn smooth(&mut self, level: usize, leg: Leg) {
        let (smoothing, from_zero) = (self.smoothing[leg as usize], std::mem::take(&mut self.is_zero));
        self.open.extend((leg == Leg::Down).then_some(self.steps.len()));
        for sweep in 0..smoothing.sweeps | 1 {
            let is_copy = sweep == smoothing.sweeps;
            let kinds: &[Kind] = match smoothing.reversed {
                _ if is_copy || smoothing.smoother == Smoother::Jacobi => &[Kind::All],
                true => &[Kind::Black, Kind::Red],
                false => &[Kind::Red, Kind::Black],
            };
            for (&kind, is_second) in kinds.iter().zip(0..) {
                let (old, factor) = ((leg as u32 + sweep as u32) % 2, if is_copy { 2 } else { leg as u32 });
                let from_zero = u32::from(from_zero && sweep == 0);
                self.push(kind, level, Step { old, from_zero, factor, is_second, ..Step::default() });
            }
        }
        if let Some(first) = self.open.pop_if(|_| leg == Leg::Up) {
            self.steps[first].end = self.steps.len() as u32;
        }
    }

    fn restrict(&mut self, level: usize) {
        self.push(Kind::Restrict, level, Step::default());
    }

    fn prolong(&mut self, level: usize) {
        self.push(Kind::Prolong, level, Step::default());
    }

    fn solve_coarsest(&mut self) {
        self.push(
            Kind::All,
            self.coarsest(),
            Step { from_zero: 1, end: self.steps.len() as u32 + 1, ..Step::default() },
        );
    }
}

impl Aggregation {
    /// The steps of a visit to the first coarse level.
    pub(super) fn record_visit(&self) -> Vec<Step> {
        let (mut visits, levels) = (Visits::default(), 1..=self.depth);
        let repeats = |level: usize| {
            self.sizes[level] > 0 && visits.repeats(level, self.sizes[level] as f64 / self.sizes[0] as f64)
        };
        let (steps, open, is_zero) = Default::default();
        let mut program =
            Program { steps, smoothing: self.smoothing, is_revisited: levels.map(repeats).collect(), open, is_zero };
        visit(&mut program, 0, self.shape);
        program.steps
    }

    /// Rounding keeps the parameters of a dispatch the same while the size of its level changes a little.
    fn threads(&self, level: usize) -> usize {
        self.sizes[level].next_power_of_two()
    }
}

impl Device {
    fn with_vectors(&self, launch: Launch, level: usize) -> Launch {
        self.on_level(launch.with(Shader::Vectors), level)
            .reads("graph", "u32", self.part(Part::Graph))
            .reads("family", "u32", self.part(Part::Family))
            .writes("vectors", "real", self.part(Part::Vectors))
    }

    /// Adds `steps.wgsl`, to run from one step of the list up to another.
    fn with_steps(&self, launch: Launch, level: usize, steps: [usize; 2]) -> Launch {
        let [down, up] = self.aggregation().smoothing.map(|leg| leg.factor);
        self.with_vectors(launch.with(Shader::Steps).with(Shader::CoarseGraph), level)
            .index("steps", steps)
            .real("factors", [down, up, 0.0, 0.0])
            .real("same_colour_weight", [SAME_COLOUR_WEIGHT])
            .reads("values", "real", self.part(Part::Values))
            .reads("program", "Step", self.part(Part::Program))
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

    /// Computes the correction on the first coarse level.
    pub(in crate::gpu) fn visit_aggregates(&mut self) {
        let mut next = 0;
        while let (aggregation, Some(step)) = (self.aggregation(), self.aggregation().steps.get(next)) {
            let (level, is_small) =
                (step.level as usize, |step: &&Step| step.level as usize >= aggregation.first_small_level);
            let (launch, count) = match aggregation.steps[next..].iter().take_while(is_small).count() {
                0 => {
                    let threads = aggregation.threads(level + usize::from(step.kind == Kind::Restrict as u32));
                    (self.for_each(Shader::LargeAggregates, threads), 1)
                }
                count => {
                    let [threads, group] = [SMALL_LEVEL_THREADS; 2];
                    let launch = Launch::in_groups(Shader::SmallAggregates, threads, group, self.is_double);
                    (launch.count("SMALL_POINTS", self.small_points()), count)
                }
            };
            self.recorder.dispatch(self.with_steps(launch, level, [next, next + count]));
            next += count;
        }
    }
}
