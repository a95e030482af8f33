//! One solve: loads the source, picks the outer iteration and runs it.

use super::backend::Machine;
use super::barrier::{Barrier, DiscreteProblem};
use super::enclosure::Enclosure;
use super::linear::Linear;
use super::monotone::{Monotone, Sequence, Source, choose_start};
use super::nonlinear::Nonlinear;
use super::workspace::Workspace;
use super::{Multigrid, Solver};
use crate::discrete::{Balance, System};
use crate::multigrid::anderson::Anderson;
use crate::multigrid::engine::Host;
use crate::multigrid::iteration::{Observer, iterate};
use crate::multigrid::stopping::Monitor;
use crate::problem::{Error, Field, Method, Precision, Report, Result, Stop};

fn multigrid<'a>(
    machine: &'a mut Machine,
    host: Host<'a>,
    (workspace, anderson): (&Workspace, &'a mut Anderson),
    monitor: &mut Monitor,
    from_zero: bool,
) -> Result<Box<dyn Multigrid + 'a>> {
    let on_host = machine.plan.options.method != Method::Auto;
    Ok(if host.system.is_linear() {
        Box::new(Linear::start(machine, host, workspace, monitor, from_zero, on_host)?)
    } else {
        Box::new(Nonlinear::start(machine, host, workspace, anderson, monitor, from_zero)?)
    })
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

fn check_reaction_is_finite(system: &System, u: &[f64]) -> Result<()> {
    let (Some(g), points) = (&system.g, system.mesh.points) else { return Ok(()) };
    let value = |at: usize| {
        if system.is_unknown(points.index(at)) { g.value(points.position(points.index(at)), u[at]) } else { 0.0 }
    };
    if system.pool.max(u.len(), |at| value(at).abs()).is_finite() {
        return Ok(());
    }
    let at = (0..u.len()).find(|&at| !value(at).is_finite()).unwrap_or(0);
    let requirement = "finite at the start; give a first guess or a bound where it is";
    Err(Error::Value { name: "g".into(), index: points.user_index(points.index(at)), value: value(at), requirement })
}

impl Solver {
    /// Reads the source, and returns what was removed from it.
    pub(super) fn load(&mut self, f: &Field) -> Result<Balance> {
        self.enclosure = None;
        self.machine.mend(&self.system)?;
        let Self { system, rhs, options, .. } = self;
        let balance = system.pool.enter(rhs.len(), || system.load_source(f, rhs).map(|()| system.balance(rhs)))?;
        system.check_imbalance(balance.worst(), options.remove_imbalance || system.drifts())?;
        Ok(balance)
    }

    /// Solves for the loaded source. `u` holds the first guess, or zeros if `from_zero`.
    pub(super) fn run(
        &mut self,
        mut balance: Balance,
        u: &mut [f64],
        from_zero: bool,
        observer: Observer,
    ) -> Result<Report> {
        if self.options.method != Method::Auto && self.barrier.is_none() {
            self.barrier = Some(Barrier::new(&mut self.system, &self.options, &self.machine.place, &self.workspace)?);
        }
        let Self { system, rhs, options, machine, workspace, anderson, .. } = self;
        let (system, rhs, options) = (&*system, &rhs[..], &*options);
        system.admit(u);
        check_reaction_is_finite(system, u)?;
        let mut monitor = Monitor::new(options, divisor(system, rhs, u, workspace)?);
        if !monitor.reference.is_finite() {
            return Err(Error::invalid("f", "the source and boundary terms overflow f64; rescale the units"));
        } else if monitor.reference == 0.0 {
            u.fill(0.0);
            system.admit(u);
        }
        if options.precision == Precision::Single && system.is_linear() && options.method == Method::Auto {
            monitor.epsilon = f32::EPSILON.into();
        }

        let (mut report, equation) = (Report::new(system.unknowns), DiscreteProblem { system, rhs });
        let stop = match (options.method, &self.barrier) {
            (Method::Enclosure, Some(barrier)) => {
                let mut fields = [workspace.lend(u.len())?, workspace.lend(u.len())?];
                fields[0].fill(f64::NEG_INFINITY);
                fields[1].fill(f64::INFINITY);
                let (trial, host) = (workspace.lend(u.len())?, Host { system, rhs, u: &mut *u });
                let inner = multigrid(machine, host, (workspace, anderson), &mut monitor, from_zero)?;
                let mut method =
                    Enclosure { inner, equation, barrier, options, fields: &mut fields, trial, width: f64::INFINITY };
                let stop = iterate(&mut method, &mut monitor, observer)?;
                drop(method);
                // The iterate may stray outside by a hair. Widening a proved enclosure keeps it one.
                system.pool.update(&mut fields[0], |at, lower| lower.min(u[at]));
                system.pool.update(&mut fields[1], |at, upper| upper.max(u[at]));
                report.enclosure_width = Some(system.pool.max(u.len(), |at| fields[1][at] - fields[0][at]));
                self.enclosure = Some(fields);
                stop
            }
            (Method::Monotone | Method::Relaxation, Some(barrier)) => {
                let direction = choose_start(equation, barrier, options, u, !from_zero, workspace)?;
                monitor.record(system.residual_norm(u, rhs));
                // The residual may rise for long while the error falls.
                monitor.patience = if options.method == Method::Relaxation { usize::MAX } else { monitor.patience };
                let mut arrays = [workspace.lend(u.len())?, workspace.lend(u.len())?, workspace.lend(u.len())?];
                arrays[0].fill(f64::INFINITY);
                let sequence =
                    &mut Sequence { equation, barrier, options, direction, u, steps: &mut report.steps, arrays };
                let mut stop =
                    iterate(&mut Monotone { sequence, source: Source::CoarseLevels(machine) }, &mut monitor, observer)?;
                if stop == Stop::Stalled && options.step.is_none() && !monitor.is_out_of_iterations() {
                    let done = monitor.iterations();
                    machine.notes.push(format!("the steps were short, so after iteration {done} the corrections came from full cycles, made safe with the barrier"));
                    let (mut free, mut watch) =
                        (workspace.lend(rhs.len())?, Monitor::new(&options.clone().tolerance(0.0), monitor.reference));
                    free.fill(0.0);
                    system.admit(&mut free);
                    let inner = multigrid(
                        machine,
                        Host { system, rhs, u: &mut free },
                        (workspace, anderson),
                        &mut watch,
                        true,
                    )?;
                    monitor.start_phase();
                    let mut later = |progress: &crate::problem::Progress| {
                        if progress.iteration > done { observer(progress) } else { std::ops::ControlFlow::Continue(()) }
                    };
                    stop = iterate(
                        &mut Monotone { sequence, source: Source::Companion(inner, watch.into()) },
                        &mut monitor,
                        &mut later,
                    )?;
                }
                stop
            }
            _ => {
                let mut method =
                    multigrid(machine, Host { system, rhs, u }, (workspace, anderson), &mut monitor, from_zero)?;
                iterate(method.as_mut(), &mut monitor, observer)?
            }
        };
        report.conclude(stop, monitor.history);
        if system.drifts() && report.converged {
            system.settle_balance(&mut balance, u, rhs, &mut workspace.lend(u.len())?);
            system.check_imbalance(balance.worst(), options.remove_imbalance)?;
        }
        report.imbalance = balance.worst().1;
        Ok(report)
    }
}
