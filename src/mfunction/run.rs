//! The outer iteration for a user's M-function.

use std::ops::ControlFlow;

use ndarray::ArrayViewD;
use web_time::Instant;

use super::MFunction;
use super::level::{Level, Stack};
use crate::discrete::Scales;
use crate::mesh::{Mesh, Points, Sampler, Span};
use crate::multigrid::cycle::{coarse_correction, cycle, shape_after};
use crate::multigrid::iteration::{Iteration, iterate};
use crate::multigrid::monotone::{Equation, advance, check_factor, directions};
use crate::multigrid::stopping::{Monitor, Probe, Step};
use crate::problem::{Backend, Error, Event, Field, Grid, Layout, Method, Options, Progress, Report, Result, Solution};
use crate::runtime::memory;
use crate::runtime::simd::norm;

const BYTES_PER_POINT: f64 = 90.0;

/// Solves from `guess`, if there is one, calling `observer` at the start and after each iteration.
///
/// The monotone methods need a guess that is a sub- or super-solution. Without one they try constants.
pub fn solve_observed(
    grid: &Grid,
    function: &impl MFunction,
    guess: Option<Field>,
    options: &Options,
    mut observer: impl FnMut(&Progress) -> ControlFlow<()>,
) -> Result<Solution> {
    let started = Instant::now();
    grid.validate()?;
    grid.require_uniform("an M-function")?;
    options.validate()?;
    check_factor(options)?;
    if grid.layouts.contains(&Layout::Cell) || options.method == Method::Enclosure {
        return Err(Error::unsupported(
            "an M-function needs a vertex grid, and has no enclosure; solve from below and from above instead",
        ));
    }
    let stored = Mesh::new(grid, [false; 3])?.points;
    memory::check(BYTES_PER_POINT * stored.len() as f64)?;
    let shape = [0, 1, 2].map(|axis| grid.cells.get(axis).map_or(1, |cells| cells + 1));
    let points = Points {
        shape,
        spans: shape.map(|len| Span::all(len, false)),
        axes: [0, 1, 2].map(|axis| (axis < grid.cells.len()).then_some(axis)),
        spacing: [0, 1, 2].map(|axis| grid.spacing().get(axis).copied().unwrap_or(1.0)),
        ..stored.clone()
    };
    let (stack, previous) = (Stack::new(function, points.clone(), options)?, memory::zeroed(points.len())?);
    let mut run = Run { stack, options, direction: 0.0, previous, lengths: Vec::new() };
    let at_zero = run.measure();
    if let Some(guess) = guess.as_ref().filter(|_| at_zero != 0.0) {
        let (sampler, level) = (Sampler::new("the first guess", guess, &points)?, &mut run.stack.levels[0]);
        sampler.fill(level.equation.pool(), &mut level.u);
        sampler.range(level.equation.pool(), &level.u, f64::MIN, "finite")?;
    }
    if options.method != Method::Auto {
        run.direction = find_start(&mut run.stack.levels[0], options, guess.is_some())?;
    }
    let first = run.measure();
    if !first.is_finite() {
        return Err(Error::invalid("the M-function", "is not finite at the start; give a first guess where it is"));
    }
    let mut monitor = Monitor::outermost(options, if at_zero.is_finite() { at_zero } else { first }, points.len());
    monitor.record(first);
    monitor.patience = if options.method == Method::Auto { monitor.patience } else { usize::MAX };
    let stop = iterate(&mut run, &mut monitor, &mut observer)?;

    let mut report = Report::new(points.len());
    (report.steps, report.solve_seconds) = (run.lengths, started.elapsed().as_secs_f64());
    monitor.conclude(stop, &mut report);
    if options.backend == Backend::Gpu {
        report.note(&Event::RanOnCpu { cause: "an M-function is Rust code".into() });
    }
    Solution { u: points.user_array(run.stack.levels.swap_remove(0).u), report }.checked()
}

/// The direction that `level.u` can move in, after making it a constant that has one if need be.
fn find_start(level: &mut Level, options: &Options, is_given: bool) -> Result<f64> {
    let sizes = [0.0].into_iter().chain((0..20).map(|power| 4_f64.powi(power)));
    for size in sizes.take(if is_given { 1 } else { usize::MAX }) {
        for &direction in directions(options) {
            if size > 0.0 {
                level.u.fill(-direction * size);
            }
            if options.step.is_some()
                || (0..level.u.len()).all(|at| level.equation.violation(&level.u, at, direction) == 0.0)
            {
                return Ok(direction);
            }
        }
    }
    let tried = if is_given { "the first guess is not" } else { "no constant is" };
    Err(Error::unsupported(format!(
        "{tried} a sub- or super-solution on the side asked for; give a first guess that is"
    )))
}

struct Run<'a> {
    stack: Stack<'a>,
    options: &'a Options,
    direction: f64,
    previous: Vec<f64>,
    /// The length d of each monotone step.
    lengths: Vec<f64>,
}

impl<'a> Run<'a> {
    fn measure(&mut self) -> f64 {
        let Level { equation, u, spare, .. } = &mut self.stack.levels[0];
        equation.pool().update(spare, |at, _| equation.defect(u, at, u[at]));
        norm(spare)
    }

    fn one_way(&self) -> f64 {
        if self.options.step.is_some() { 0.0 } else { self.direction }
    }

    /// Leaves the iterate in the finest level's base, and the coarse correction in its u.
    fn correct_on_coarse_levels(&mut self) -> &mut Level<'a> {
        let level = &mut self.stack.levels[0];
        level.base.copy_from_slice(&level.u);
        coarse_correction(&mut self.stack, 0, shape_after(self.options.cycle, 1));
        let level = &mut self.stack.levels[0];
        let Level { equation, u, base, .. } = level;
        equation.pool().update(u, |at, corrected| if corrected.is_finite() { corrected - base[at] } else { 0.0 });
        level
    }

    /// Zou's step along the coarse correction.
    fn advance(&mut self) {
        let (direction, options) = (self.direction, self.options);
        let Level { equation, u: correction, base: u, spare } = self.correct_on_coarse_levels();
        let length = advance(equation, u, correction, spare, direction, options);
        std::mem::swap(u, correction);
        self.lengths.push(length);
    }
}

impl Probe for Run<'_> {
    fn scales(&mut self) -> Result<Scales> {
        let mut known_error = 0.0;
        // Short steps and relaxation say little about the error, but a coarse correction at full length does.
        if self.options.method != Method::Auto {
            let Level { equation, u: correction, base: u, .. } = self.correct_on_coarse_levels();
            known_error = equation.pool().max(u.len(), |at| correction[at].abs());
            std::mem::swap(u, correction);
        }
        Ok(Scales { known_error, ..Scales::of_values(self.stack.levels[0].u.iter().copied()) })
    }

    fn cancelling_terms(&mut self) -> Result<f64> {
        let Level { equation, u, spare, .. } = &mut self.stack.levels[0];
        equation.pool().update(spare, |at, _| equation.terms(u, at));
        Ok(norm(spare))
    }
}

impl Iteration for Run<'_> {
    fn step(&mut self, monitor: &mut Monitor) -> Result<Step> {
        let level = &mut self.stack.levels[0];
        self.previous.copy_from_slice(&level.u);
        if self.options.method == Method::Auto {
            level.base.copy_from_slice(&level.u);
            cycle(&mut self.stack, 0, shape_after(self.options.cycle, monitor.iterations()), false);
        } else {
            self.stack.relax(0, self.one_way(), self.stack.sweeps[0]);
            if self.options.method == Method::Monotone {
                self.advance();
            }
            self.stack.relax(0, self.one_way(), self.stack.sweeps[1]);
        }
        let Level { equation, u, .. } = &self.stack.levels[0];
        let largest_change = equation.pool().max(u.len(), |at| (u[at] - self.previous[at]).abs());
        Ok(Step { residual: self.measure(), largest_change })
    }

    fn brackets(&self) -> [Option<ArrayViewD<'_, f64>>; 2] {
        let level = &self.stack.levels[0];
        [1.0, -1.0].map(|side| (side == self.one_way()).then(|| level.equation.points.view(&level.u)))
    }
}
