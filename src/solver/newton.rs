//! Inexact Newton's method over the linear solver, for a g that does not decrease.
//!
//! Each step solves `(A + V·g′(u)) δ = F(u)`, with `F(u) = f − A u − V·g(u)`, only as closely as the last step
//! bore the linear model out (Eisenstat and Walker, 1996). A step that does not reduce F well is damped by
//! a line search on the energy, which is convex, and followed by nonlinear relaxation wherever g is steep.
//! That pair is what lets an exponential or a melting front converge in few steps.

use super::run::tensor::start_linear;
use super::state::SolverState;
use super::workspace::{ScratchArray, Workspace};
use crate::discrete::{Jacobian, Scales, System};
use crate::multigrid::backend::HostArrays;
use crate::multigrid::iteration::{Iteration, iterate_unobserved};
use crate::multigrid::stopping::{Monitor, Probe, Step};
use crate::problem::{Result, Stop};

/// A linear solve reduces its residual by a factor in this range, in at most this many cycles.
const FORCING: [f64; 2] = [1e-6, 0.1];
const MAX_CYCLES: usize = 30;
/// A step below this share of u is mostly rounding error, and not worth a close solve.
const ROUNDING_STEP: f64 = 1e-11;
/// A full step that reduces the residual this much is taken without more ado.
const GOOD_REDUCTION: f64 = 0.25;
/// The line search ends where the energy's slope is within this share of its first value.
const FLAT_ENOUGH: f64 = 0.5;
const MAX_TRIALS: usize = 60;
const MAX_SWEEPS: usize = 4;
/// The damping of [`System::linearise`] at the start. It fades with the residual.
pub(super) const FIRST_DAMPING: f64 = 1e-5;

/// Unlike `f64::clamp`, this turns the NaN of a trial that overflowed into the lower end.
fn within(value: f64, [lower, upper]: [f64; 2]) -> f64 {
    value.max(lower).min(upper)
}

/// An iteration that can move its iterate along a correction δ, wherever it keeps the two.
pub(super) trait Line {
    /// Tries this share of the correction, and returns the norm of the residual F there.
    fn try_step(&mut self, length: f64) -> Result<f64>;
    /// δ·F, the rate at which the energy falls along the correction.
    fn descent(&mut self) -> Result<f64>;
}

/// Tries the full step, and shortens it until the energy is nearly level unless it is good. Returns whether it was.
pub(super) fn search_line(line: &mut dyn Line, first_norm: f64) -> Result<bool> {
    let (first_descent, mut norm) = (line.descent()?, line.try_step(1.0)?);
    if norm <= GOOD_REDUCTION * first_norm {
        return Ok(true);
    }
    let (mut short, mut long, mut length) = (0.0, 1.0, 1.0);
    for _ in 0..MAX_TRIALS {
        // Convection has no energy, so a step may fail to descend. Then it must only do the residual no harm.
        let share = match first_descent > 0.0 {
            true => line.descent()? / first_descent,
            false => f64::from(norm <= 2.0 * first_norm) - 1.0,
        };
        let overshoots = !norm.is_finite() || share.is_nan() || share < -FLAT_ENOUGH;
        if !overshoots && (share <= FLAT_ENOUGH || length == 1.0) {
            return Ok(false);
        }
        *if overshoots { &mut long } else { &mut short } = length;
        // The right length may lie many orders below one, so the search is in its logarithm.
        length = if short > 0.0 { f64::sqrt(short * long) } else { long * within(1.0 / (1.0 - share), [0.05, 0.5]) };
        norm = line.try_step(length)?;
    }
    line.try_step(short).map(|_| false)
}

pub(super) struct Newton<'a> {
    system: &'a mut System,
    state: &'a mut SolverState,
    /// The Jacobian that the levels were built for, if they were built for one.
    jacobian: &'a mut Option<Jacobian>,
    rhs: &'a [f64],
    u: &'a mut [f64],
    workspace: Workspace,
    /// F and g′ at the last point that was tried, and the norm of F.
    residual: ScratchArray,
    slopes: ScratchArray,
    norm: f64,
    correction: ScratchArray,
    trial: ScratchArray,
    /// The reduction that the next linear solve aims for.
    forcing: f64,
    /// The last step over the size of u, and the estimated error of the linear solve that gave it.
    relative_step: f64,
    linear_error: f64,
    /// Whether the iteration ended because g decreases somewhere, which is a case for FAS.
    pub has_falling_reaction: bool,
}

impl<'a> Newton<'a> {
    /// Records the first residual.
    pub fn start(
        (system, state, jacobian): (&'a mut System, &'a mut SolverState, &'a mut Option<Jacobian>),
        (rhs, u): (&'a [f64], &'a mut [f64]),
        workspace: &Workspace,
        monitor: &mut Monitor,
    ) -> Result<Self> {
        let lend = || workspace.lend(rhs.len());
        let (mut residual, mut slopes, correction, trial) = (lend()?, lend()?, lend()?, lend()?);
        let norm = system.residual_and_slopes(u, rhs, &mut residual, &mut slopes);
        monitor.record(norm);
        // Where only a weak g pins a region, a higher floor could hide an error that the cycles cannot see either.
        monitor.highest_floor = 1e-3;
        let (workspace, forcing, has_falling_reaction) = (workspace.clone(), FORCING[1], false);
        Ok(Self {
            system,
            state,
            jacobian,
            rhs,
            u,
            workspace,
            residual,
            slopes,
            norm,
            correction,
            trial,
            forcing,
            relative_step: 1.0,
            linear_error: 0.0,
            has_falling_reaction,
        })
    }

    /// Sets the correction to the Newton step, and returns the norm of its linear residual.
    fn solve_linear(&mut self, outer: &mut Monitor) -> Result<f64> {
        let damping = FIRST_DAMPING * outer.residual().clamp(1e-8, 1.0);
        let has_changed = self.system.linearise(&self.slopes, damping, self.jacobian)?;
        let cycles = outer.cycles_allowed(MAX_CYCLES * self.system.slowness() as usize);
        // While the Jacobian still changes, the next step will be about the square of the last, and so will its
        // own relative error. The residual may not show that, if boundary values dominate it.
        let forcing = self.forcing.max(if has_changed { self.relative_step.powf(1.5).min(FORCING[1]) } else { 0.0 });
        let inner = self.run_cycles(forcing, cycles, has_changed)?;
        // Every cycle counts as an iteration, although u moves only after the last.
        (1..inner.iterations()).for_each(|_| outer.record(self.norm));
        outer.trust = self.state.trust().at_most_ordinary();
        self.linear_error = inner.error_estimate();
        Ok(inner.residual() * self.norm)
    }

    /// Solves for the correction with the stored Jacobian, whose levels are built first if it `is_new`.
    fn run_cycles(&mut self, reduction: f64, cycles: usize, is_new: bool) -> Result<Monitor> {
        let Self { system, state, jacobian: Some(jacobian), workspace, residual, correction, .. } = self else {
            unreachable!("the system has been linearised")
        };
        let mut inner =
            Monitor::new(&state.plan.options.clone().tolerance(reduction).max_iterations(cycles), self.norm);
        system.pool.update(correction, |_, _| 0.0);
        system.as_jacobian(jacobian, |system| {
            if is_new { state.update(system) } else { state.mend(system) }?;
            let host = HostArrays { system, rhs: residual, u: correction };
            iterate_unobserved(start_linear(state, host, workspace, &mut inner, false)?.as_mut(), &mut inner)
        })?;
        system.given().for_each(|(at, _)| correction[at] = 0.0);
        Ok(inner)
    }

    /// Nonlinear Jacobi sweeps over the points where g is steep. Returns the largest change.
    fn relax_steep_points(&mut self) -> f64 {
        let mut moved = 0.0;
        for _ in 0..MAX_SWEEPS {
            match self.system.relax_steep_points(self.u, &self.residual) {
                0.0 => break,
                change => moved += change,
            }
            self.norm = self.system.residual_and_slopes(self.u, self.rhs, &mut self.residual, &mut self.slopes);
        }
        moved
    }
}

impl Line for Newton<'_> {
    fn try_step(&mut self, length: f64) -> Result<f64> {
        let (u, correction) = (&*self.u, &*self.correction);
        self.system.pool.update(&mut self.trial, |at, _| u[at] + length * correction[at]);
        self.norm = self.system.residual_and_slopes(&self.trial, self.rhs, &mut self.residual, &mut self.slopes);
        Ok(self.norm)
    }

    fn descent(&mut self) -> Result<f64> {
        let (correction, residual) = (&*self.correction, &*self.residual);
        Ok(self.system.sum(|at| correction[at] * residual[at]))
    }
}

impl Probe for Newton<'_> {
    fn scales(&mut self) -> Result<Scales> {
        let scales = self.system.scales_with_cross_terms(self.u, self.rhs, &self.correction, &mut self.trial);
        Ok(Scales { known_error: self.linear_error, ..scales })
    }

    fn cancelling_terms(&mut self) -> Result<f64> {
        Ok(self.system.cancelling_terms(self.u, self.rhs))
    }
}

impl Iteration for Newton<'_> {
    fn step(&mut self, monitor: &mut Monitor) -> Result<Step> {
        let (before, predicted) = (self.norm, self.solve_linear(monitor)?);
        let mut largest_change = self.system.max(|at| self.correction[at].abs());
        let is_good = search_line(self, before)?;
        self.system.pool.update(self.u, |at, _| self.trial[at]);
        if !is_good {
            largest_change = largest_change.max(self.relax_steep_points());
        }
        self.relative_step = largest_change / self.system.max(|at| self.u[at].abs()).max(f64::MIN_POSITIVE);

        // The linear model's error shrinks with the residual, and solving beyond it or the tolerance is wasted.
        let model_error = (self.norm - predicted).abs() / before * (self.norm / before);
        let still_needed = 0.1 * monitor.tolerance * monitor.reference / self.norm;
        let was_small = before <= monitor.tolerance * monitor.reference;
        // Once the residual is small it says nothing of the error, which only closer solves can bring down.
        let forcing = match was_small {
            true if self.relative_step < ROUNDING_STEP => FORCING[1],
            true => 0.01 * self.forcing,
            false => model_error.max(still_needed),
        };
        self.forcing = if is_good || was_small { within(forcing, FORCING) } else { FORCING[1] };
        Ok(Step { residual: self.norm, largest_change })
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        if monitor.is_reported
            && monitor.iterations() > 1
            && self.jacobian.is_some()
            && verdict.is_some_and(Stop::is_success)
        {
            // Newton's steps shrink too irregularly to extrapolate, so one more cycle measures the error.
            self.run_cycles(0.0, 1, false)?;
            monitor.next_step = Some(self.system.max(|at| self.correction[at].abs()));
        }
        self.has_falling_reaction = verdict.is_none() && self.system.has_falling_reaction(&self.slopes);
        Ok(if self.has_falling_reaction { Some(Stop::Stalled) } else { verdict })
    }
}
