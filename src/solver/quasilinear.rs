//! Newton's method for a k that depends on u.
//!
//! Each step linearises the diffusion term at the iterate, and solves the result roughly, by whichever method the other terms
//! call for. `discrete::quasilinear` then shapes the step at each point, which is what lets k change by orders of magnitude.

use std::ops::ControlFlow;

use super::Solver;
use super::workspace::ScratchArray;
use crate::discrete::{Balance, Frozen, Quasilinear, Scales, System};
use crate::multigrid::iteration::{Iteration, Observer, iterate};
use crate::multigrid::stopping::{Monitor, Probe, Step};
use crate::problem::{Error, Field, Report, Result, Stop};

/// A linearised problem's residual is reduced by the first factor. That falls towards the second where the linear model has
/// proved good, and once the residual is so small that it says nothing of the error.
const FORCING: [f64; 2] = [0.03, 1e-4];
const MAX_CYCLES: usize = 12;
/// After a step that takes the residual this far below its best, no point is held back for turning round.
const GOOD_REDUCTION: f64 = 0.5;

struct Linearisation<'a> {
    solver: &'a mut Solver,
    problem: &'a Quasilinear,
    f: &'a Field<'a>,
    u: &'a mut [f64],
    frozen: Frozen,
    residual: ScratchArray,
    /// The step that Newton's method last asked for, and the part of it that was taken.
    correction: ScratchArray,
    taken: ScratchArray,
    balance: Balance,
    norm: f64,
    /// The reduction that the next linear solve aims for, and the most that it may be.
    forcing: f64,
    loosest: f64,
    /// Whether some step has failed to lower the residual.
    is_careful: bool,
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
    let (mut residual, correction) = (solver.workspace.lend(u.len())?, solver.workspace.lend(u.len())?);
    let mut taken = solver.workspace.lend(u.len())?;
    taken.fill(0.0);
    let at_zero = residual_at_zero(solver, problem, f, &mut residual)?;
    if at_zero == Some(0.0) {
        u.fill(0.0);
    } else if from_zero {
        problem.start_level(&solver.system, u);
    }
    solver.system.mesh.share(u);
    solver.system.admit(u);
    let (balance, forcing, frozen) = (Balance::default(), FORCING[0], problem.frozen_at(u)?);
    let mut method = Linearisation {
        solver,
        problem,
        f,
        u,
        frozen,
        residual,
        correction,
        taken,
        balance,
        norm: 0.0,
        forcing,
        loosest: forcing,
        is_careful: false,
        inner_error: 0.0,
    };
    method.assemble()?;
    method.solver.check_start(method.u, method.norm)?;
    let reference = at_zero.filter(|norm| norm.is_normal()).unwrap_or(method.norm);
    let mut monitor = Monitor::outermost(&method.solver.options, reference, method.solver.system.unknowns);
    // Where only a weak g pins a region, a higher floor could hide an error that the cycles cannot see either.
    monitor.highest_floor = 1e-3;
    monitor.record(method.norm);
    let mut stop = iterate(&mut method, &mut monitor, observer)?;
    if stop.is_success() {
        method.assemble()?;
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
    let system = match System::new(&frozen?.problem, &solver.system.pool, None) {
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
    fn assemble(&mut self) -> Result<()> {
        self.solver.assemble(&self.frozen.problem)?;
        if self.solver.system.regions.any_float {
            self.solver.system.remove_means(self.u);
            self.frozen = self.problem.frozen_at(self.u)?;
            self.solver.assemble(&self.frozen.problem)?;
        }
        self.balance = self.solver.load(self.f)?;
        self.solver.system.admit(self.u);
        self.norm = self.solver.system.residual(self.u, &self.solver.rhs, &mut self.residual);
        Ok(())
    }

    /// Sets the correction to the step from the present iterate, and returns the monitor of the inner solve.
    fn find_step(&mut self, cycles: usize) -> Result<Monitor> {
        let Self { solver, u, residual, correction, .. } = self;
        let mut inner = Monitor::new(&solver.options.clone().tolerance(self.forcing).max_iterations(cycles), self.norm);
        let diagonals = self.problem.linearise(&mut solver.system, &self.frozen, u)?;
        // A g or a bound needs u itself as the unknown. Otherwise it is the change, in which no digits are lost.
        let (pool, start) = (solver.system.pool.clone(), f64::from(!solver.system.is_linear()));
        pool.update(correction, |at, _| start * u[at]);
        let mut leftover = solver.workspace.lend(u.len())?;
        solver.system.unbalanced_residual(correction, &solver.rhs, &mut leftover);
        pool.update(&mut solver.rhs, |at, rhs| (rhs - leftover[at]) + residual[at]);
        solver.system.mesh.share(&mut solver.rhs);
        solver.build_levels()?;
        solver.iterate_by_default(correction, false, &mut inner, &mut |_| ControlFlow::Continue(()))?;
        pool.update(correction, |at, value| value - start * u[at]);
        solver.system.given().for_each(|(at, _)| correction[at] = 0.0);
        let linear = solver.system.max(|at| correction[at].abs());
        self.problem.shape_step(&solver.system, &self.frozen, &diagonals, u, correction, self.is_careful);
        self.inner_error = inner.error_estimate() * (self.largest_correction() / linear.max(f64::MIN_POSITIVE));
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
        let (before, inner) = (self.norm, self.find_step(monitor.cycles_allowed(MAX_CYCLES))?);
        // Every cycle counts as an iteration, although u moves only after the last.
        (1..inner.iterations()).for_each(|_| monitor.record(self.norm));
        monitor.trust = self.solver.state.trust().at_most_ordinary();

        self.problem.take_step(&self.frozen, self.u, &self.correction, &mut self.taken);
        self.solver.system.mesh.share(self.u);
        self.solver.system.admit(self.u);
        self.frozen = self.problem.frozen_at(self.u)?;
        self.assemble()?;
        let best = monitor.history.iter().copied().fold(f64::INFINITY, f64::min) * monitor.reference;
        self.is_careful |= self.norm > 0.9 * best;
        if self.norm < GOOD_REDUCTION * best {
            self.taken.fill(0.0);
        }
        // The linear model's error shrinks with the residual, and solving beyond it or the tolerance is wasted.
        let model_error = (self.norm / before - inner.residual()).abs() * (self.norm / before);
        let still_needed = 0.1 * monitor.tolerance * monitor.reference / self.norm;
        // The residual is blind to poor conductors. Once it has been met, a rough solve would only spoil them again.
        self.loosest = if still_needed >= 0.1 { (0.1 * self.loosest).max(FORCING[1]) } else { self.loosest };
        self.forcing = model_error.max(still_needed).min(self.loosest).max(FORCING[1]);
        Ok(Step { residual: self.norm, largest_change: self.largest_correction() })
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        if monitor.iterations() > 1 && verdict.is_some_and(Stop::is_success) {
            // Newton's steps shrink too irregularly to extrapolate, so one more cycle measures the error.
            self.find_step(1)?;
            monitor.next_step = Some(self.largest_correction());
        }
        Ok(verdict)
    }
}
