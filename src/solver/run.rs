//! One solve: loads the source, picks the outer iteration and runs it.

#[path = "tensor.rs"]
pub(super) mod tensor;

use super::barrier::{Barrier, DiscreteProblem};
use super::enclosure::Enclosure;
use super::monotone::{Corrections, Monotone, Sequence, choose_start};
use super::newton::Newton;
use super::nonlinear::Nonlinear;
use super::state::SolverState;
use super::workspace::{ScratchArray, Workspace};
use super::{OrdinarySolve, Solver, policy, quasilinear};
use crate::discrete::{Balance, System};
use crate::multigrid::anderson::Anderson;
use crate::multigrid::backend::HostArrays;
use crate::multigrid::iteration::{Observer, iterate};
use crate::multigrid::stopping::Monitor;
use crate::problem::{Error, Event, Fallback, Field, Method, Options, Report, Result, Stop};
use crate::runtime::timed;

/// A solve whose answer fails a check goes on this many times, each with a tighter tolerance.
const MOST_RESUMPTIONS: usize = 3;

/// The parts of a solver that one solve works with.
struct Run<'a> {
    equation: DiscreteProblem<'a>,
    options: &'a Options,
    state: &'a mut SolverState,
    workspace: &'a Workspace,
    anderson: &'a mut Anderson,
    /// Whether the user gave no first guess.
    from_zero: bool,
}

impl Run<'_> {
    /// Starts the default method for the problem on `u`.
    fn ordinary<'s>(
        &'s mut self,
        u: &'s mut [f64],
        monitor: &mut Monitor,
        from_zero: bool,
    ) -> Result<Box<dyn OrdinarySolve + 's>> {
        let host = HostArrays { system: self.equation.system, rhs: self.equation.rhs, u };
        Ok(if host.system.is_linear() {
            tensor::start_linear(self.state, host, self.workspace, monitor, from_zero)?
        } else {
            Box::new(Nonlinear::start(self.state, host, (self.workspace, self.anderson), monitor, from_zero)?)
        })
    }

    /// Solves, and returns the lower and the upper field that were proved on the way.
    fn enclose(
        &mut self,
        barrier: &Barrier,
        u: &mut [f64],
        monitor: &mut Monitor,
        observer: Observer,
    ) -> Result<(Stop, [ScratchArray; 2])> {
        let Self { equation, options, workspace, from_zero, .. } = *self;
        let (mut fields, trial) = ([workspace.lend(u.len())?, workspace.lend(u.len())?], workspace.lend(u.len())?);
        fields[0].fill(f64::NEG_INFINITY);
        fields[1].fill(f64::INFINITY);
        let inner = self.ordinary(u, monitor, from_zero)?;
        let mut method =
            Enclosure { inner, equation, barrier, options, fields: &mut fields, trial, width: f64::INFINITY };
        let stop = iterate(&mut method, monitor, observer)?;
        drop(method);
        // The iterate may stray outside by a hair. Widening a proved enclosure keeps it one.
        equation.system.pool.update(&mut fields[0], |at, lower| lower.min(u[at]));
        equation.system.pool.update(&mut fields[1], |at, upper| upper.max(u[at]));
        Ok((stop, fields))
    }

    /// Solves by a monotone method, and returns the length of each of its steps.
    fn approach(
        &mut self,
        barrier: &Barrier,
        u: &mut [f64],
        monitor: &mut Monitor,
        observer: Observer,
    ) -> Result<(Stop, Vec<f64>)> {
        let Self { equation: equation @ DiscreteProblem { system, rhs }, options, workspace, .. } = *self;
        let direction = choose_start(equation, barrier, options, u, !self.from_zero, workspace)?;
        monitor.record(system.residual_norm(u, rhs));
        monitor.trust = self.state.trust().at_most_ordinary();
        if options.method == Method::Relaxation {
            // The residual may rise for long while the error falls.
            monitor.patience = usize::MAX;
        }
        let (lend, mut lengths) = (|| workspace.lend(system.len()), Vec::new());
        let (previous, correction, scratch) = (lend()?, lend()?, lend()?);
        let mut sequence =
            Sequence { equation, barrier, options, direction, u, lengths: &mut lengths, previous, correction, scratch };
        let mut method = Monotone {
            sequence: &mut sequence,
            corrections: Corrections::CoarseLevels(self.state),
            wants_companion: false,
        };
        let mut stop = iterate(&mut method, monitor, observer)?;
        let wants_companion = method.wants_companion;
        drop(method);
        if wants_companion {
            self.state.fall_back(Fallback::CompanionSolve, system, monitor)?;
            let (mut ahead, mut watch) = (lend()?, Monitor::new(&options.clone().tolerance(0.0), monitor.reference));
            ahead.fill(0.0);
            system.admit(&mut ahead);
            let corrections = Corrections::Companion(self.ordinary(&mut ahead, &mut watch, true)?, watch.into());
            stop = iterate(
                &mut Monotone { sequence: &mut sequence, corrections, wants_companion: false },
                monitor,
                observer,
            )?;
        }
        Ok((stop, lengths))
    }
}

/// The residual's norm for u = 0, moved within the bounds. Zero means that this is the answer.
/// Where g is not finite there, it is the norm of the source, or else of the first residual.
fn divisor(system: &System, rhs: &[f64], start: &[f64], workspace: &Workspace) -> Result<f64> {
    if system.is_linear() {
        return Ok(system.norm(rhs));
    }
    let mut array = workspace.lend(rhs.len())?;
    array.fill(0.0);
    system.admit(&mut array);
    let at_zero = system.residual_norm(&array, rhs);
    let usable =
        || Some(system.norm(rhs)).filter(|&norm| norm > 0.0).unwrap_or_else(|| system.residual_norm(start, rhs));
    Ok(if at_zero.is_finite() { at_zero } else { usable().max(f64::MIN_POSITIVE) })
}

fn reaction_name(system: &System) -> &'static str {
    match (&system.g, system.has_nonlinear_sides) {
        (Some(_), true) => "g or the Neumann value",
        (Some(_), false) => "g",
        (None, _) => "the Neumann value",
    }
}

/// The first unknown at which g is not finite for `u(at)`, as its index, that u and the value of g.
fn non_finite_reaction(system: &System, u: impl Fn(usize) -> f64 + Sync) -> Option<(Vec<usize>, f64, f64)> {
    let points = system.has_reaction().then_some(&system.mesh.points)?;
    let value = |at: usize| {
        if system.is_unknown(points.index(at)) { system.reaction_at(points.index(at), u(at))[0] } else { 0.0 }
    };
    let is_anywhere = !system.max(|at| value(at).abs()).is_finite();
    let mut faults = (0..system.len()).filter(|&at| system.mesh.owns_offset(at) && !value(at).is_finite());
    let first = is_anywhere.then(|| faults.next())?.map(|at| [system.mesh.global_offset(at) as f64, u(at), value(at)]);
    system.mesh.team().least(first).map(|[at, u, value]| (system.mesh.user_index_of(at as usize), u, value))
}

/// Looks for the cause of a failure in convection, or in an overflow or a NaN in g. The solve will have backed away
/// from that, so g is tried one step of Newton's method beyond each point's value.
fn explain_failure(DiscreteProblem { system, rhs }: DiscreteProblem, u: &[f64], stop: Stop) -> Option<Event> {
    if system.is_linear() && !system.is_symmetric() {
        return matches!(stop, Stop::Stalled | Stop::Diverged).then_some(Event::UnresolvedFlow);
    }
    let one_step_on = |at: usize| {
        let index = system.mesh.points.index(at);
        let (row, [g, slope], [lower, upper]) =
            (system.row(index), system.reaction_at(index, u[at]), system.bounds_at(at));
        let step = (rhs[at] - row.apply(u[at], |next| u[next]) - g) / (row.diagonal() + slope.abs());
        (u[at] + if step.is_finite() { step } else { 0.0 }).max(lower).min(upper)
    };
    let (index, u, value) = non_finite_reaction(system, one_step_on)?;
    Some(Event::NonFiniteReaction { name: reaction_name(system), value, index, u })
}

impl Solver {
    /// Reads the source, and returns what was removed from it.
    pub(crate) fn load(&mut self, f: &Field) -> Result<Balance> {
        self.enclosure = None;
        match &mut self.jacobian {
            Some(jacobian) => self.system.as_jacobian(jacobian, |system| self.state.mend(system)),
            None => self.state.mend(&self.system),
        }?;
        let Self { system, rhs, options, .. } = self;
        let load = || {
            let lost_source = system.load_source(f, rhs)?;
            let balance = system.balance(rhs, options.absolute_tolerance);
            system.add_jumps(rhs);
            Ok::<_, Error>((lost_source, balance))
        };
        let (lost_source, balance) = timed("reading the source", || system.pool.enter(system.len(), load))?;
        system.check_imbalance(balance.worst, options.remove_imbalance || system.drifts())?;
        self.lost_source = lost_source;
        Ok(balance)
    }

    /// Solves for the source `f`, which has been loaded. `u` holds the first guess, or zeros if `from_zero`.
    pub(super) fn run(
        &mut self,
        (f, balance): (&Field, Balance),
        u: &mut [f64],
        from_zero: bool,
        observer: Observer,
    ) -> Result<Report> {
        if let Some(problem) = self.quasilinear.clone() {
            return quasilinear::run(self, &problem, (f, u), from_zero, observer);
        }
        if self.options.method != Method::Auto && self.barrier.is_none() {
            self.barrier = Some(Barrier::new(&mut self.system, &self.options, &self.state.backend, &self.workspace)?);
        }
        let mut monitor = self.start(u, from_zero)?;
        if let Some(factor) = self.magnification(monitor.reference) {
            return self.run_magnified(factor, f, u, from_zero, observer);
        }
        let mut report = Report::new(self.system.unknowns);
        let Self { system, rhs, options, state, workspace, anderson, .. } = self;
        let mut run = Run { equation: DiscreteProblem { system, rhs }, options, state, workspace, anderson, from_zero };
        let mut stop;
        match &self.barrier {
            Some(barrier) if options.method == Method::Enclosure => {
                let fields;
                (stop, fields) = run.enclose(barrier, u, &mut monitor, observer)?;
                report.enclosure_width = Some(system.pool.max(u.len(), |at| fields[1][at] - fields[0][at]));
                self.enclosure = Some(fields);
            }
            Some(barrier) => (stop, report.steps) = run.approach(barrier, u, &mut monitor, observer)?,
            None => stop = self.iterate_by_default(u, from_zero, &mut monitor, observer)?,
        }
        for attempts_left in (0..=MOST_RESUMPTIONS).rev() {
            let Some(error) = self.hidden_error(f, u, stop)? else { break };
            if attempts_left == 0 || self.barrier.is_some() || monitor.iterations_left() == 0 {
                stop = self.refuse(error);
                break;
            }
            monitor.tolerance = monitor.residual().min(monitor.tolerance) * 0.25 / error.excess;
            monitor.hand_over();
            stop = self.iterate_by_default(u, false, &mut monitor, observer)?;
        }
        monitor.conclude(stop, &mut report);
        self.finish(report, balance, u)
    }

    /// Makes the first guess admissible, and returns a monitor with the divisor of the relative residual.
    fn start(&self, u: &mut [f64], from_zero: bool) -> Result<Monitor> {
        let Self { system, rhs, options, workspace, .. } = self;
        match system.is_linear() {
            _ if from_zero => {}
            true => system.mesh.share_next_layer(u),
            false => system.mesh.share(u),
        }
        system.admit(u);
        let first_norm = (!system.is_linear()).then(|| system.residual_norm(u, rhs));
        self.check_start(u, first_norm.unwrap_or(0.0))?;
        let known_divisor = first_norm.filter(|norm| from_zero && norm.is_finite());
        let reference = known_divisor.map_or_else(|| divisor(system, rhs, u, workspace), Ok)?;
        let mut monitor = Monitor::outermost(&options.for_slowness(system.slowness()), reference, system.unknowns);
        (monitor.is_reported, monitor.absolute_goal) = (true, monitor.absolute_goal * system.magnification);
        if !monitor.reference.is_finite() {
            return Err(Error::invalid("f", "the source and boundary terms overflow f64; rescale the units"));
        } else if monitor.reference == 0.0 {
            u.fill(0.0);
            system.admit(u);
        } else if !from_zero {
            // The constants that a guess has in floating regions would pass for a range of u.
            system.remove_means(u);
        }
        Ok(monitor)
    }

    /// Refuses a start at which a nonlinear term is not finite, given the norm of its residual.
    pub(super) fn check_start(&self, u: &[f64], norm: f64) -> Result<()> {
        let fault = if norm.is_finite() { None } else { non_finite_reaction(&self.system, |at| u[at]) };
        fault.map_or(Ok(()), |(index, _, value)| {
            let requirement = "finite at the start; give a first guess or a bound where it is";
            Err(Error::Value { name: reaction_name(&self.system).into(), index, value, requirement })
        })
    }

    /// Runs the default method on the loaded system: Newton's where it applies, and otherwise cycles.
    pub(super) fn iterate_by_default(
        &mut self,
        u: &mut [f64],
        from_zero: bool,
        monitor: &mut Monitor,
        observer: Observer,
    ) -> Result<Stop> {
        #[cfg(feature = "gpu")]
        if let Some(stop) = self.iterate_on_device(u, from_zero, monitor, observer)? {
            return Ok(stop);
        }
        let Self { system, rhs, options, state, jacobian, workspace, anderson, .. } = self;
        if policy::wants_newton(system, options) {
            let mut newton = Newton::start((system, state, jacobian), (rhs, u), workspace, monitor)?;
            let stop = iterate(&mut newton, monitor, observer)?;
            if !newton.has_falling_reaction {
                return Ok(stop);
            }
            drop(newton);
            // FAS goes on from here with levels of its own.
            jacobian.take().map(|_| state.update(system)).transpose()?;
            monitor.hand_over();
        }
        let mut run = Run { equation: DiscreteProblem { system, rhs }, options, state, workspace, anderson, from_zero };
        iterate(run.ordinary(u, monitor, from_zero)?.as_mut(), monitor, observer)
    }

    /// Adds to a report what is known only once the iteration has ended.
    pub(super) fn finish(&mut self, mut report: Report, mut balance: Balance, u: &[f64]) -> Result<Report> {
        let Self { system, rhs, options, workspace, .. } = self;
        if !report.converged && report.stop != Stop::Cancelled {
            explain_failure(DiscreteProblem { system, rhs }, u, report.stop).inspect(|event| report.note(event));
        }
        let is_explained = self.state.events.iter().any(|event| matches!(event, Event::ExtremeContrast { .. }));
        if !report.converged && report.stop != Stop::Cancelled && system.has_extreme_contrast() && !is_explained {
            report.note(&Event::ExtremeContrast { contrast: system.survey.contrast, island_error: None });
        }
        if matches!(report.stop, Stop::MaxIterations | Stop::Stalled) && system.mesh.window().is_some() {
            report.note(&Event::FewerLevelsOnRanks);
        }
        if system.drifts() && report.converged {
            system.settle_balance(&mut balance, u, rhs, &mut workspace.lend(u.len())?);
            system.check_imbalance(balance.worst, options.remove_imbalance)?;
        }
        self.lost_source.take().inspect(|event| report.note(event));
        Ok(Report { imbalance: balance.worst.0, ..report })
    }
}
