//! Newton's method for a k that depends on u.
//!
//! Each step linearises the diffusion term at the iterate, and solves the result roughly, by whichever method
//! the other terms call for. The step is then bent to follow Kirchhoff's transform, which is what lets k change
//! by orders of magnitude. Freezing k instead, as in Picard's iteration, fails on such problems.

use std::ops::ControlFlow;

use super::Solver;
use super::workspace::ScratchArray;
use crate::discrete::{Balance, Quasilinear, Scales, System};
use crate::multigrid::iteration::{Iteration, Observer, iterate};
use crate::multigrid::stopping::{Monitor, Probe, Step};
use crate::problem::{Error, Field, Report, Result, Stop};

/// A linearised problem's residual is reduced by the first factor. Once the residual is small it says nothing
/// of the error, and the factor falls towards the second.
const FORCING: [f64; 2] = [0.03, 1e-4];
const MAX_CYCLES: usize = 12;

struct Linearisation<'a> {
    solver: &'a mut Solver,
    problem: &'a Quasilinear,
    f: &'a Field<'a>,
    u: &'a mut [f64],
    next: ScratchArray,
    correction: ScratchArray,
    balance: Balance,
    norm: f64,
    forcing: f64,
    /// The estimated error of the last inner solve.
    inner_error: f64,
}

/// Solves for the source `f`. `u` holds the first guess, unless `from_zero`.
pub(super) fn run(
    solver: &mut Solver,
    problem: &Quasilinear,
    (f, u): (&Field, &mut [f64]),
    from_zero: bool,
    observer: Observer,
) -> Result<Report> {
    let (mut next, correction) = (solver.workspace.lend(u.len())?, solver.workspace.lend(u.len())?);
    let at_zero = residual_at_zero(solver, problem, f, &mut next)?;
    if at_zero == Some(0.0) {
        u.fill(0.0);
    } else if from_zero {
        problem.start_level(&solver.system, u);
    }
    solver.system.mesh.share(u);
    solver.system.admit(u);
    let (balance, forcing) = (Balance::default(), FORCING[0]);
    let mut method =
        Linearisation { solver, problem, f, u, next, correction, balance, norm: 0.0, forcing, inner_error: 0.0 };
    method.freeze()?;
    method.solver.check_start(method.u, method.norm)?;
    let reference = at_zero.filter(|norm| norm.is_normal()).unwrap_or(method.norm);
    let mut monitor = Monitor::outermost(&method.solver.options, reference, method.solver.system.unknowns);
    // Where only a weak g pins a region, a higher floor could hide an error that the cycles cannot see either.
    monitor.highest_floor = 1e-3;
    monitor.record(method.norm);
    let mut stop = iterate(&mut method, &mut monitor, observer)?;
    if stop.is_success() && method.solver.system.has_extreme_contrast() {
        method.freeze()?;
        if let Some(error) = method.solver.hidden_error(f, method.u, stop)? {
            stop = method.solver.refuse(error);
        }
    }
    let mut report = Report::new(method.solver.system.unknowns);
    monitor.conclude(stop, &mut report);
    method.solver.finish(report, method.balance, method.u)
}

/// The divisor of the relative residual. There is none if k is not admissible at zero, or is out of range there.
fn residual_at_zero(solver: &mut Solver, problem: &Quasilinear, f: &Field, zeros: &mut [f64]) -> Result<Option<f64>> {
    zeros.fill(0.0);
    solver.system.admit(zeros);
    let frozen = problem.frozen_at(zeros);
    if !solver.system.mesh.team().all(frozen.is_ok()) {
        return Ok(None);
    }
    let system = match System::new(&frozen?, &solver.system.pool, None) {
        // Ranks may pass over only an error that all of them meet, as they do one of range.
        Err(error) if matches!(error, Error::Invalid { .. }) || solver.system.mesh.window().is_none() => {
            return Ok(None);
        }
        other => other?,
    };
    system.load_source(f, &mut solver.rhs)?;
    system.balance(&mut solver.rhs, 0.0);
    system.add_jumps(&mut solver.rhs);
    Ok(Some(system.residual_norm(zeros, &solver.rhs)))
}

impl Linearisation<'_> {
    /// Gives the solver the problem with k frozen at the present iterate, whose residual is then the true one.
    fn freeze(&mut self) -> Result<()> {
        self.solver.assemble(&self.problem.frozen_at(self.u)?)?;
        if self.solver.system.regions.any_float {
            self.solver.system.remove_means(self.u);
            self.solver.assemble(&self.problem.frozen_at(self.u)?)?;
        }
        self.balance = self.solver.load(self.f)?;
        self.solver.system.admit(self.u);
        self.norm = self.solver.system.residual(self.u, &self.solver.rhs, &mut self.next);
        Ok(())
    }

    /// Sets `next` to the end of the Newton step, and the correction to that step.
    fn solve_linearised(&mut self, cycles: usize) -> Result<Monitor> {
        let mut inner =
            Monitor::new(&self.solver.options.clone().tolerance(self.forcing).max_iterations(cycles), self.norm);
        self.problem.linearise(&mut self.solver.system, &mut self.solver.rhs, self.u)?;
        self.solver.build_levels()?;
        self.next.copy_from_slice(self.u);
        self.solver.iterate_by_default(&mut self.next, false, &mut inner, &mut |_| ControlFlow::Continue(()))?;
        self.solver.system.pool.update(&mut self.correction, |at, _| self.next[at] - self.u[at]);
        Ok(inner)
    }

    fn largest_correction(&self) -> f64 {
        let correction = &*self.correction;
        self.solver.system.max(|at| correction[at].abs())
    }
}

impl Probe for Linearisation<'_> {
    fn scales(&mut self) -> Result<Scales> {
        let Solver { system, rhs, .. } = &*self.solver;
        Ok(Scales { known_error: self.inner_error, ..system.scales_after(self.u, rhs, &self.correction) })
    }

    fn cancelling_terms(&mut self) -> Result<f64> {
        Ok(self.solver.system.cancelling_terms(self.u, &self.solver.rhs))
    }
}

impl Iteration for Linearisation<'_> {
    fn step(&mut self, monitor: &mut Monitor) -> Result<Step> {
        let is_small = monitor.residual() <= monitor.tolerance;
        self.forcing = if is_small { (0.1 * self.forcing).max(FORCING[1]) } else { FORCING[0] };
        let inner = self.solve_linearised(monitor.cycles_allowed(MAX_CYCLES))?;
        // Every cycle counts as an iteration, although u moves only after the last.
        (1..inner.iterations()).for_each(|_| monitor.record(self.norm));
        (monitor.trust, self.inner_error) = (self.solver.state.trust().at_most_ordinary(), inner.error_estimate());

        let largest_change = self.largest_correction();
        self.problem.bend_step(&self.solver.system, self.u, &mut self.next);
        self.u.copy_from_slice(&self.next);
        self.freeze()?;
        Ok(Step { residual: self.norm, largest_change })
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        if monitor.iterations() > 1 && verdict.is_some_and(Stop::is_success) {
            // Newton's steps shrink too irregularly to extrapolate, so one more cycle measures the error.
            self.solve_linearised(1)?;
            monitor.next_step = Some(self.largest_correction());
        }
        Ok(verdict)
    }
}
