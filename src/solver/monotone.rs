//! Zou's monotone multigrid for the built-in equation. The finest level's relaxation and step are f64
//! work on the host, where the inequalities can be trusted. The coarse correction is the back end's.

use ndarray::ArrayViewD;

use super::barrier::{Barrier, DiscreteProblem};
use super::policy::fallback::{Convergence, needs_companion};
use super::state::SolverState;
use super::workspace::{ScratchArray, Workspace};
use super::{OrdinarySolve, nonlinear};
use crate::discrete::Scales;
use crate::multigrid::backend::{HUGE, Vector};
use crate::multigrid::cycle::{Leg, coarse_correction, shape_after};
use crate::multigrid::iteration::Iteration;
use crate::multigrid::monotone::{Equation, JACOBI_FACTOR, advance, directions, relax};
use crate::multigrid::stopping::{Monitor, Probe, Step};
use crate::problem::{Error, Method, Options, Result, Smoother, Stop};
use crate::runtime::simd::power_of_two_below;

/// Looks for a sub- or super-solution that is the same at every unknown, which a growing g makes possible.
fn find_level_start(equation: DiscreteProblem, direction: f64, out: &mut [f64]) -> bool {
    let (system, pool) = (equation.system, equation.pool());
    // The distance from zero is raised by a quarter at first, as an exponential needs, and then ever faster.
    for distance in (0..40).map(|trial| 1.25_f64.powi(trial + trial * trial / 12) - 1.0) {
        out.fill(-direction * distance);
        system.admit(out);
        if !system.residual_norm(out, equation.rhs).is_finite() {
            return false;
        } else if pool.max(out.len(), |at| equation.violation(out, at, direction)) == 0.0 {
            return true;
        }
    }
    false
}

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
    let kind = match directions {
        [1.0] => "sub",
        [_] => "super",
        _ => "sub- or super",
    };
    if is_given {
        let points = &equation.system.mesh.points;
        let index = points.user_index(points.index(first_violation(directions[0]).unwrap_or(0)));
        return Err(Error::unsupported(format!(
            "the first guess is no {kind}-solution: its residual has the wrong sign at index {index:?}; give none, and the solver finds a start"
        )));
    }
    let mut start = workspace.lend(u.len())?;
    let mut level = workspace.lend(u.len())?;
    let found = directions.iter().find(|&&direction| {
        let by_barrier = barrier.shift(equation, u, direction, false, &mut start);
        if equation.system.g.is_none() || !find_level_start(equation, direction, &mut level) {
            return by_barrier;
        }
        // The better of two sub-solutions at each point is again one, and the level keeps a steep g finite.
        equation.pool().update(&mut start, |at, shifted| {
            if by_barrier && direction * (shifted - level[at]) > 0.0 { shifted } else { level[at] }
        });
        true
    });
    let direction = found.ok_or_else(|| {
        Error::unsupported(format!("no {kind}-solution was found to start from; give one as the first guess"))
    })?;
    u.copy_from_slice(&start);
    Ok(*direction)
}

/// The monotone sequence of iterates, which stays the same whichever way its corrections are found.
pub(super) struct Sequence<'a> {
    pub equation: DiscreteProblem<'a>,
    pub barrier: &'a Barrier,
    pub options: &'a Options,
    /// 1 for sub-solutions, which rise, and −1 for super-solutions, which fall.
    pub direction: f64,
    pub u: &'a mut [f64],
    /// The step length d of each iteration whose correction came from the coarse levels.
    pub lengths: &'a mut Vec<f64>,
    pub previous: ScratchArray,
    pub correction: ScratchArray,
    pub scratch: ScratchArray,
}

/// Where the corrections come from.
pub(super) enum Corrections<'a> {
    /// The coarse levels, as in the paper.
    CoarseLevels(&'a mut SolverState),
    /// An ordinary solve that runs alongside, shifted by the barrier to the safe side of the solution.
    Companion(Box<dyn OrdinarySolve + 'a>, Box<Monitor>),
}

pub(super) struct Monotone<'s, 'a, 'c> {
    pub sequence: &'s mut Sequence<'a>,
    pub corrections: Corrections<'c>,
    /// Whether the iteration ended in order to go on with a companion solve.
    pub wants_companion: bool,
}

impl Sequence<'_> {
    /// Sets the correction to what the coarse levels make of the residual.
    fn correct_on_coarse_levels(&mut self, state: &mut SolverState) -> Result<()> {
        let (system, multigrid) = (self.equation.system, state.multigrid.as_mut());
        let norm = power_of_two_below(system.residual(self.u, self.equation.rhs, &mut self.correction));
        if system.is_linear() {
            multigrid.write(Vector::Rhs, &self.correction, 1.0 / norm);
        } else {
            nonlinear::start_fas(multigrid, system, self.u, &self.correction, &mut self.scratch);
        }
        multigrid.with_levels(&mut |levels| coarse_correction(levels, 0, shape_after(self.options.cycle, 1)));
        multigrid.read((1.0, Vector::Correction), &mut self.correction)?;
        let unit = if system.is_linear() { norm / system.scale } else { 1.0 };
        system.pool.update(&mut self.correction, |_, change| if change.abs() < HUGE { change * unit } else { 0.0 });
        Ok(())
    }

    /// Takes the companion one iteration further, and sets the correction to lead to its shifted iterate.
    fn correct_by_companion(&mut self, companion: &mut dyn OrdinarySolve, monitor: &mut Monitor) -> Result<()> {
        let step = companion.step(monitor)?;
        monitor.record_step(step);
        let verdict = monitor.verdict(companion)?;
        companion.review(monitor, verdict.filter(|stop| !stop.is_success()))?;
        let found = self.barrier.shift(self.equation, companion.iterate()?, self.direction, false, &mut self.scratch);
        let (shifted, u) = (&*self.scratch, &*self.u);
        self.equation.pool().update(&mut self.correction, |at, _| if found { shifted[at] - u[at] } else { 0.0 });
        Ok(())
    }

    fn relax(&mut self, leg: Leg) {
        let Options { smoother, post_smoother, relaxation, sweeps, step, .. } = *self.options;
        let is_coloured = post_smoother.filter(|_| leg == Leg::Up).or(smoother) == Some(Smoother::RedBlack);
        let factor = relaxation.unwrap_or(if is_coloured { 1.0 } else { JACOBI_FACTOR });
        let (one_way, sweeps) =
            (if step.is_some() { 0.0 } else { self.direction }, sweeps.unwrap_or([2, 2])[leg as usize]);
        relax(&self.equation, self.u, &mut self.scratch, one_way, sweeps, (is_coloured, factor));
    }
}

impl Probe for Monotone<'_, '_, '_> {
    /// Short steps and the barrier's shift leave an error that the steps do not show, so it is measured:
    /// by a coarse correction at full length, or as the distance to the companion's own iterate.
    fn scales(&mut self) -> Result<Scales> {
        let (DiscreteProblem { system, rhs }, sequence) = (self.sequence.equation, &mut *self.sequence);
        match &mut self.corrections {
            Corrections::CoarseLevels(state) => sequence.correct_on_coarse_levels(state)?,
            Corrections::Companion(companion, _) => {
                let (ahead, u) = (companion.iterate()?, &*sequence.u);
                system.pool.update(&mut sequence.correction, |at, _| ahead[at] - u[at]);
            }
        }
        let known_error = system.pool.max(system.len(), |at| sequence.correction[at].abs());
        Ok(Scales { known_error, ..system.scales_after(sequence.u, rhs, &sequence.correction) })
    }

    fn cancelling_terms(&mut self) -> Result<f64> {
        // A step may be wrong by the rounding error, so the floor is higher than that of a free iterate.
        Ok(2.0 * self.sequence.equation.system.cancelling_terms(self.sequence.u, self.sequence.equation.rhs))
    }
}

impl Iteration for Monotone<'_, '_, '_> {
    fn step(&mut self, _: &mut Monitor) -> Result<Step> {
        let sequence = &mut *self.sequence;
        let (options, equation) = (sequence.options, sequence.equation);
        sequence.previous.copy_from_slice(sequence.u);
        sequence.relax(Leg::Down);
        if options.method != Method::Relaxation {
            match &mut self.corrections {
                Corrections::CoarseLevels(state) => sequence.correct_on_coarse_levels(state)?,
                Corrections::Companion(companion, monitor) => {
                    sequence.correct_by_companion(companion.as_mut(), monitor)?
                }
            }
            let Sequence { u, correction, scratch, direction, lengths, .. } = sequence;
            let length = advance(&equation, u, correction, scratch, *direction, options);
            lengths.extend(matches!(self.corrections, Corrections::CoarseLevels(_)).then_some(length));
        }
        sequence.relax(Leg::Up);
        let (u, previous) = (&*sequence.u, &*sequence.previous);
        sequence.barrier.check_reaction(equation.system, options, [u, u], 0)?;
        let largest_change = equation.pool().max(u.len(), |at| (u[at] - previous[at]).abs());
        Ok(Step { residual: equation.system.residual_norm(u, equation.rhs), largest_change })
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        let Sequence { options, lengths, .. } = &*self.sequence;
        self.wants_companion = matches!(self.corrections, Corrections::CoarseLevels(_))
            && Convergence::of(monitor, verdict, |progress| needs_companion(options, lengths, progress));
        Ok(if self.wants_companion { Some(Stop::Stalled) } else { verdict })
    }

    fn brackets(&self) -> [Option<ArrayViewD<'_, f64>>; 2] {
        let Sequence { equation, options, direction, ref u, .. } = *self.sequence;
        [1.0, -1.0]
            .map(|side| (side == direction && options.step.is_none()).then(|| equation.system.mesh.points.view(u)))
    }
}
