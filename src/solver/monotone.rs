//! Zou's monotone multigrid for the built-in equation. The finest level's relaxation and step are
//! f64 work on the host, where the inequalities can be trusted; the coarse correction is the engine's.

use ndarray::ArrayViewD;

use super::backend::Machine;
use super::barrier::{Barrier, DiscreteProblem};
use super::workspace::{ScratchArray, Workspace};
use super::{Multigrid, nonlinear};
use crate::cpu::HUGE;
use crate::discrete::Magnitudes;
use crate::multigrid::cycle::coarse_correction;
use crate::multigrid::engine::Vector;
use crate::multigrid::iteration::Iteration;
use crate::multigrid::monotone::{Equation, JACOBI_FACTOR, advance, directions, relax};
use crate::multigrid::stopping::{Monitor, Probe};
use crate::problem::{Cycle, Error, Method, Options, Result, Stop};
use crate::runtime::simd::power_of_two_below;

/// After two steps in a row that are shorter than this, Zou's method is no better than relaxation.
const SHORT_STEP: f64 = 0.3;

/// The direction in which `u` will move, after making it a start for that if the user gave none.
pub(super) fn choose_start(
    equation: DiscreteProblem,
    barrier: &Barrier,
    options: &Options,
    u: &mut [f64],
    is_given: bool,
    workspace: &Workspace,
) -> Result<f64> {
    barrier.check_reaction(equation.system, options, [u, u], 0)?;
    let directions = directions(options);
    let first_violation = |direction: f64| (0..u.len()).find(|&at| equation.violation(u, at, direction) != 0.0);
    if let Some(&direction) =
        directions.iter().find(|&&direction| options.step.is_some() || first_violation(direction).is_none())
    {
        return Ok(direction);
    }
    let kind = if directions.len() > 1 {
        "sub- or super"
    } else if directions[0] > 0.0 {
        "sub"
    } else {
        "super"
    };
    if is_given {
        let points = equation.system.mesh.points;
        let index = points.user_index(points.index(first_violation(directions[0]).unwrap_or(0)));
        return Err(Error::unsupported(format!(
            "the first guess is no {kind}-solution: its residual has the wrong sign at index {index:?}; give none, and the solver finds a start"
        )));
    }
    let mut start = workspace.lend(u.len())?;
    let found = directions.iter().find(|&&direction| barrier.shift(equation, u, direction, false, &mut start));
    let direction = found.ok_or_else(|| {
        Error::unsupported(format!("no {kind}-solution was found to start from; give one as the first guess"))
    })?;
    u.copy_from_slice(&start);
    Ok(*direction)
}

/// What stays the same whichever way the correction is found.
pub(super) struct Sequence<'a> {
    pub equation: DiscreteProblem<'a>,
    pub barrier: &'a Barrier,
    pub options: &'a Options,
    pub direction: f64,
    pub u: &'a mut [f64],
    pub steps: &'a mut Vec<f64>,
    pub arrays: [ScratchArray; 3],
}

impl Sequence<'_> {
    /// Relaxes, moves along the correction that `correct` writes, and relaxes again.
    fn cycle(&mut self, correct: impl FnOnce(&[f64], &mut [f64], &mut [f64]) -> Result<bool>) -> Result<f64> {
        let Self { equation, options, direction, u, arrays: [change, correction, spare], .. } = self;
        let ([before, after], factor) = (options.sweeps.unwrap_or([2, 2]), options.relaxation.unwrap_or(JACOBI_FACTOR));
        let one_way = if options.step.is_some() { 0.0 } else { *direction };
        change.copy_from_slice(u);
        relax(equation, u, spare, one_way, before, factor);
        if correct(u, correction, spare)? {
            self.steps.push(advance(equation, u, correction, spare, *direction, options.step));
        }
        relax(equation, u, spare, one_way, after, factor);
        equation.pool().update(change, |at, old| u[at] - old);
        self.barrier.check_reaction(equation.system, options, [u, u], 0)?;
        Ok(equation.system.residual_norm(u, equation.rhs))
    }
}

/// Where the correction comes from.
pub(super) enum Source<'a> {
    /// The coarse levels, as in the paper.
    CoarseLevels(&'a mut Machine),
    /// An ordinary solve that runs alongside, shifted by the barrier to the safe side of the solution.
    Companion(Box<dyn Multigrid + 'a>, Box<Monitor>),
}

pub(super) struct Monotone<'s, 'a, 'm> {
    pub sequence: &'s mut Sequence<'a>,
    pub source: Source<'m>,
}

impl Probe for Monotone<'_, '_, '_> {
    fn magnitudes(&mut self) -> Result<Magnitudes> {
        // Steps are allowed this much rounding, so the floor is higher than that of a free iterate.
        let magnitudes = self.sequence.equation.system.magnitudes(self.sequence.u, self.sequence.equation.rhs);
        Ok(Magnitudes { terms: 2.0 * magnitudes.terms, ..magnitudes })
    }

    fn step_norm(&mut self) -> Result<f64> {
        // Relaxation crawls, so its steps say little about the error.
        let crawls = self.sequence.options.method == Method::Relaxation;
        Ok(self.sequence.equation.system.norm(&self.sequence.arrays[0])
            * if crawls { self.sequence.u.len() as f64 } else { 1.0 })
    }
}

impl Iteration for Monotone<'_, '_, '_> {
    fn step(&mut self, _: &mut Monitor) -> Result<f64> {
        let Sequence { equation, barrier, options, direction, .. } = *self.sequence;
        let (system, source) = (equation.system, &mut self.source);
        self.sequence.cycle(|u, correction, spare| match source {
            _ if options.method == Method::Relaxation => Ok(false),
            Source::CoarseLevels(machine) => {
                let (engine, norm) = (machine.engine.as_mut(), system.residual(u, equation.rhs, correction));
                let unit = if system.is_linear() { power_of_two_below(norm) / system.scale } else { 1.0 };
                if system.is_linear() {
                    engine.write(Vector::Residual, correction, 1.0 / power_of_two_below(norm));
                } else {
                    nonlinear::pose(engine, system, u, correction, spare);
                }
                coarse_correction(
                    engine.levels(),
                    0,
                    if options.cycle == Cycle::Fmg { Cycle::V } else { options.cycle },
                );
                engine.read(Vector::Correction, correction)?;
                system.pool.update(correction, |_, change| if change.abs() < HUGE { change * unit } else { 0.0 });
                Ok(true)
            }
            Source::Companion(inner, monitor) => {
                let norm = inner.step(monitor)?;
                monitor.record(norm);
                let verdict = monitor.verdict(inner.as_mut())?;
                inner.review(monitor, verdict.filter(|stop| !stop.is_success()))?;
                let found = barrier.shift(equation, inner.iterate(), direction, false, spare);
                system.pool.update(correction, |at, _| if found { spare[at] - u[at] } else { 0.0 });
                Ok(true)
            }
        })
    }

    /// Stalling on the coarse levels' corrections is the caller's cue to bring in the companion.
    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        let Sequence { options, ref steps, .. } = *self.sequence;
        let is_short =
            matches!(steps[..], [.., a, b] if a.max(b) < SHORT_STEP) || monitor.rate(8).is_some_and(|rate| rate > 0.8);
        let is_searching = matches!(self.source, Source::CoarseLevels(_))
            && options.method == Method::Monotone
            && options.step.is_none();
        Ok(verdict.or((is_searching && is_short).then_some(Stop::Stalled)))
    }

    fn brackets(&self) -> [Option<ArrayViewD<'_, f64>>; 2] {
        let Sequence { equation, options, direction, ref u, .. } = *self.sequence;
        [1.0, -1.0]
            .map(|side| (side == direction && options.step.is_none()).then(|| equation.system.mesh.points.view(u)))
    }
}
