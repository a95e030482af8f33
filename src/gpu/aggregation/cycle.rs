//! The cycle on the levels that a device has aggregated. It is the [common cycle](crate::multigrid::cycle), written down as
//! a list of steps. A step on a large level is a dispatch. A whole visit to the small levels is one more, in which a single
//! workgroup follows the list.
//!
//! The levels in between are too small to fill a GPU, and revisiting them all makes their dispatches most of a cycle's cost. So
//! a solve of a large grid starts with a short cycle, which visits them once, and changes to the full one if it gains too little.

use std::ops::Range;

use super::{Aggregation, COARSEST_POINTS, Device, Part, SMALL_LEVEL_THREADS};
use crate::multigrid::aggregation::{SAME_COLOUR_WEIGHT, Visits};
use crate::multigrid::backend::Vector::{Correction, Work};
use crate::multigrid::cycle::{Leg, Levels, visit};
use crate::multigrid::plan::Smoothing;
use crate::problem::{Cycle, Smoother};
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

/// What a step does, in the order of `shaders/aggregation/steps.wgsl`. The first three relax some points.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Red,
    Black,
    All,
    /// Only a small level stores its residual. A large one computes that as it restricts.
    Residual,
    Restrict,
    /// The small levels share one second vector, so each sweep's result is copied back.
    Copy,
}

/// The step of a level with fewer points than this takes little longer than its dispatch.
const POINTS_THAT_FILL_A_GPU: usize = 100_000;
/// A smaller grid keeps the CPU's cycle and its iterations. Its solve is over in a few milliseconds either way.
const LEAST_POINTS_FOR_SHORT_CYCLE: usize = 1 << 19;
/// The short cycle is given up once its mean reduction over so many steps or more is above this. Bubbles then keep it, and take
/// up to two more iterations in two thirds of the modelled time. Grains in 2D would take half as many again.
const SLOW_SHORT_CYCLE: (usize, f64) = (2, 0.3);

/// One of the two cycles.
#[derive(Clone, Debug, Default)]
pub(super) struct Schedule {
    /// The first level that the one workgroup takes.
    pub first_small_level: usize,
    steps: Range<usize>,
}

const NO_VECTOR: u32 = 2;
const NO_FACTOR: u32 = 2;

/// The `Step` of that shader, whose vectors and factors it numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, bytemuck::Zeroable, bytemuck::Pod)]
#[repr(C)]
pub(super) struct Step {
    kind: u32,
    level: u32,
    /// The vector that holds the correction. A sweep ends in the other.
    old: u32,
    from_zero: u32,
    /// The leg whose factor relaxes the points.
    factor: u32,
    /// Whether the other colour has already been relaxed in this sweep.
    is_second: u32,
    /// The vector of the next level that the sweep prolongs as it reads the old values.
    coarse: u32,
    /// For the first step of a visit to a level, the step after its last. The device skips there if that level is its coarsest.
    end: u32,
}

impl Step {
    fn is(&self, kind: Kind) -> bool {
        self.kind == kind as u32
    }
}

/// Writes down the steps of a cycle. The first and the last are the transfers from and to the finest level.
struct Program<'a> {
    aggregation: &'a Aggregation,
    first_small_level: usize,
    is_short: bool,
    is_revisited: Vec<bool>,
    steps: &'a mut Vec<Step>,
    /// For each level, what its next step will start from.
    states: Vec<Step>,
    /// The first steps of the visits that have not ended.
    open: Vec<usize>,
}

impl Program<'_> {
    fn push(&mut self, kind: Kind, level: usize, factor: u32, is_second: u32) {
        self.steps.push(Step { kind: kind as u32, level: level as u32, factor, is_second, ..self.states[level] });
    }

    fn sweep(&mut self, level: usize, kinds: &[Kind], factor: u32) {
        kinds.iter().zip(0..).for_each(|(&kind, is_second)| self.push(kind, level, factor, is_second));
        let is_small = level >= self.first_small_level;
        if is_small {
            self.push(Kind::Copy, level, NO_FACTOR, 0);
        }
        self.states[level] =
            Step { old: if is_small { 0 } else { 1 - self.states[level].old }, coarse: NO_VECTOR, ..Step::default() };
    }
}

impl Levels for Program<'_> {
    fn coarsest(&self) -> usize {
        self.aggregation.depth
    }

    fn is_revisited(&self, level: usize) -> bool {
        self.is_revisited[level]
    }

    fn clear(&mut self, level: usize) {
        self.states[level].from_zero = 1;
    }

    fn smooth(&mut self, level: usize, leg: Leg) {
        let Smoothing { smoother, sweeps, reversed, .. } = self.aggregation.smoothing[leg as usize];
        // In the short cycle the sweeps that end a first visit also start the second. On the large levels in 3D that would cost
        // two iterations in seven.
        let is_smooth = self.states[level].from_zero == 0 && self.aggregation.smoothing[1].sweeps > 0;
        let is_cheap = level >= self.first_small_level || self.aggregation.room.batch < 6;
        if self.is_short && leg == Leg::Down && is_smooth && is_cheap {
            return;
        }
        let kinds: &[Kind] = match reversed {
            _ if smoother == Smoother::Jacobi => &[Kind::All],
            true => &[Kind::Black, Kind::Red],
            false => &[Kind::Red, Kind::Black],
        };
        (0..sweeps).for_each(|_| self.sweep(level, kinds, leg as u32));
        if self.states[level].coarse != NO_VECTOR {
            self.sweep(level, &[Kind::All], NO_FACTOR);
        }
    }

    fn restrict(&mut self, level: usize) {
        if level >= self.first_small_level {
            self.push(Kind::Residual, level, NO_FACTOR, 0);
        }
        self.push(Kind::Restrict, level, NO_FACTOR, 0);
        self.open.push(self.steps.len());
    }

    fn prolong(&mut self, level: usize) {
        let first = self.open.pop().expect("the level has been restricted");
        self.steps[first].end = self.steps.len() as u32;
        self.states[level].coarse = self.states[level + 1].old;
    }

    fn solve_coarsest(&mut self) {
        self.sweep(self.coarsest(), &[Kind::All], NO_FACTOR);
    }
}

impl Aggregation {
    /// Appends the steps of a cycle. With one large level, or a shape that the user has chosen, the short one is the full one.
    pub(super) fn schedule(&self, first_small_level: usize, is_short: bool, steps: &mut Vec<Step>) -> Schedule {
        let (mut visits, is_short) = (Visits::default(), is_short && first_small_level > 2 && self.shape == Cycle::V);
        let repeats = |(level, &size): (usize, &usize)| {
            let is_between = (2..first_small_level).contains(&level) && size < POINTS_THAT_FILL_A_GPU;
            let is_above_coarsest = self.sizes.get(level + 1).is_some_and(|&next| next <= COARSEST_POINTS);
            let is_usual = level > 0 && size > 0 && visits.repeats(level, size as f64 / self.sizes[0] as f64);
            is_usual && !(is_short && (is_between || is_above_coarsest))
        };
        let (is_revisited, first) = (self.sizes.iter().enumerate().map(repeats).collect(), steps.len());
        let states = vec![Step { coarse: NO_VECTOR, ..Step::default() }; self.depth + 1];
        let mut program =
            Program { aggregation: self, first_small_level, is_short, is_revisited, steps, states, open: Vec::new() };
        program.restrict(0);
        visit(&mut program, 1, self.shape);
        program.prolong(0);
        program.sweep(0, &[Kind::All], NO_FACTOR);
        Schedule { first_small_level, steps: first..steps.len() }
    }

    fn present(&self) -> &Schedule {
        if self.short_residuals.is_some() { &self.short } else { &self.full }
    }

    fn is_small(&self, step: &Step) -> bool {
        step.level as usize >= self.present().first_small_level
    }

    /// The number of steps in the dispatch that starts with this one.
    fn steps_from(&self, first: usize) -> usize {
        match &self.steps[first..] {
            steps @ [step, ..] if self.is_small(step) => steps.iter().take_while(|step| self.is_small(step)).count(),
            [step, next, ..] if step.is(Kind::Restrict) && !self.is_small(next) && !next.is(Kind::Restrict) => 2,
            _ => 1,
        }
    }

    /// The points that a step gives a value to.
    fn points_of(&self, step: &Step) -> usize {
        let size = self.sizes[step.level as usize + usize::from(step.is(Kind::Restrict))];
        if step.is(Kind::Red) || step.is(Kind::Black) { size.div_ceil(2) } else { size }
    }

    /// How often the one workgroup waits for storage memory as it follows some steps. Each step loads itself and its level. For
    /// each of a thread's points it loads a range, two batches of links or members, and when it prolongs their parents.
    fn waits_in_workgroup(&self, steps: &[Step]) -> usize {
        let waits = |step: &Step| match self.sizes[step.level as usize] {
            size if size <= COARSEST_POINTS => usize::from(step.end > 0) * 2 * size.div_ceil(self.room.batch),
            _ if step.is(Kind::Copy) => 2,
            _ => 2 + self.points_of(step).div_ceil(SMALL_LEVEL_THREADS) * if step.coarse == NO_VECTOR { 3 } else { 5 },
        };
        steps.iter().map(waits).sum()
    }
}

impl Device {
    /// Chooses the cycle to start with. Only a whole solve, which follows its residuals, may have the short one.
    pub fn start_cycles(&mut self, is_short: bool) {
        if let Some(Aggregation { short_residuals, room, .. }) = &mut self.aggregation {
            *short_residuals = (is_short && room.finest >= LEAST_POINTS_FOR_SHORT_CYCLE).then(Vec::new);
        }
    }

    /// Takes the residual after a step. The first step does not count, since on a smooth source it raises the residual.
    pub(in crate::gpu) fn judge_cycle(&mut self, residual: f64) {
        let Some(Aggregation { short_residuals, .. }) = &mut self.aggregation else { return };
        short_residuals.take_if(|norms| {
            norms.push(residual);
            norms.len() > SLOW_SHORT_CYCLE.0 && residual > norms[0] * SLOW_SHORT_CYCLE.1.powi(norms.len() as i32 - 1)
        });
    }

    /// Adds `steps.wgsl`, to run the dispatch that starts with a step of the list.
    fn with_steps(&self, launch: Launch, level: usize, first: usize) -> Launch {
        let aggregation = self.aggregation();
        let [down, up] = aggregation.smoothing.map(|leg| leg.factor);
        self.on_level(launch.with(Shader::Steps).with(Shader::CoarseGraph).with(Shader::Vectors), level)
            .count("BATCH", aggregation.room.batch)
            .index("program", [first, first + aggregation.steps_from(first)])
            .real("factors", [down, up, 0.0, 0.0])
            .real("same_colour_weight", [SAME_COLOUR_WEIGHT])
            .reads("graph", "u32", self.part(Part::Graph))
            .reads("entries", "Link", self.part(Part::Entries))
            .reads("program", "Step", self.part(Part::Program))
            .writes("vectors", "real", self.part(Part::Vectors))
    }

    /// The restriction from the finest level, or the prolongation to it.
    pub(in crate::gpu) fn transfer_of_aggregates(&self, leg: Leg) -> Launch {
        let (Aggregation { sizes, room, .. }, steps) = (self.aggregation(), &self.aggregation().present().steps);
        let (level, vector, step) =
            if leg == Leg::Down { (1, Work, steps.start) } else { (0, Correction, steps.end - 1) };
        // Rounding keeps the parameters of a dispatch the same while the size of its level changes a little.
        let launch = self
            .for_each(Shader::FinestTransfer, sizes[level].next_power_of_two())
            .with(Shader::EachPoint)
            .with(Shader::InStorage)
            .flag("DOWN", leg == Leg::Down)
            .on_grid(&self.structured_levels[0])
            .writes("fine", "real", self.buffers.shared(vector.into()));
        let (words, waits) = match leg {
            Leg::Down => {
                (2 * sizes[0] + room.words_of_row() * sizes[1], 5 + 2 * sizes[0] / sizes[1].max(1) + room.batch)
            }
            Leg::Up => (3 * sizes[0] + sizes[1], 4),
        };
        self.with_steps(launch, level, step).moving(words * self.real_bytes()).serial_waits(waits)
    }

    /// Computes the correction on the first coarse level.
    pub(in crate::gpu) fn visit_aggregates(&mut self) {
        let Range { start, end } = self.aggregation().present().steps;
        let mut next = start + self.aggregation().steps_from(start);
        while next + 1 < end {
            let aggregation @ Aggregation { steps, sizes, room, .. } = self.aggregation();
            let steps = &steps[next..][..aggregation.steps_from(next)];
            let (level, points) = (steps[0].level as usize, aggregation.points_of(&steps[0]));
            let (launch, rows, waits) = if aggregation.is_small(&steps[0]) {
                let [threads, group] = [SMALL_LEVEL_THREADS; 2];
                let launch = Launch::in_groups(Shader::SmallAggregates, threads, group, self.is_double)
                    .count("SMALL_POINTS", self.small_points())
                    .reads("factors", "real", self.part(Part::Factors));
                (launch, sizes[level..].iter().sum(), 8 + aggregation.waits_in_workgroup(steps))
            } else {
                // A row takes two batches of links, and a restriction takes the rows of the members in turn.
                let rows = if steps[0].is(Kind::Restrict) { sizes[level] + points / 2 } else { points };
                let launch = self.for_each(Shader::LargeAggregates, points.next_power_of_two()).with(Shader::InStorage);
                (launch, rows, 3 + rows.div_ceil(points.max(1)) * if steps[0].coarse == NO_VECTOR { 6 } else { 8 })
            };
            let launch = self.with_steps(launch, level, next).moving(rows * room.words_of_row() * self.real_bytes());
            next += steps.len();
            self.recorder.dispatch(launch.serial_waits(waits));
        }
    }
}
