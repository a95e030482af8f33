//! The outer iteration of every linear solve: mixed-precision defect correction (iterative refinement).
//!
//! The iterate u is kept in f64, and its residual r = f − A u is computed in f64 a few times in a solve. Each iteration runs one cycle on r in the
//! working precision, lets a Krylov method turn the result into a step, and adds that to u. It is the
//! same wherever the arrays live, because it sees them only through the back end's kernels.

use std::time::Duration;

use web_time::Instant;

use super::OrdinarySolve;
use super::state::SolverState;
use super::workspace::Workspace;
use crate::discrete::Scales;
use crate::multigrid::backend::{HostArrays, Term};
use crate::multigrid::cycle::shape_after;
use crate::multigrid::driver::Multigrid;
use crate::multigrid::iteration::Iteration;
use crate::multigrid::krylov::{Accelerator, PLAIN_STEP};
use crate::multigrid::stopping::{Monitor, Probe, Step, Trust};
use crate::problem::{Cycle, Error, Fallback, Krylov, Method, Precision, Result, Stop};
use crate::runtime::simd::power_of_two_below;
use crate::runtime::{log_time, timed};

/// The scaled residual is kept within this factor of one, so that f32 holds it and its square.
const SCALED_RANGE: std::ops::Range<f64> = 1e-9..1e9;
/// While the size of the residual is unknown, scales are tried this far apart, up to the largest.
const SCALE_STRIDE: f64 = (1_u64 << 58) as f64;
const LARGEST_SCALE: f64 = f64::from_bits(2000 << 52);
/// So many strides cross the whole range of f64.
const MOST_SCALES: usize = 40;

/// A residual that a recurrence gives in f32 is replaced once it has fallen by this factor, or after this many iterations. On
/// drops, foam and grains that costs no iteration.
const REPLACEMENT: (f64, usize) = (1e-3, 8);
/// An iterate whose floating regions have wandered off by this many times the size of the answer is not judged as it is.
const LARGEST_DRIFT: f64 = 1e4;
/// A first guess whose residual is this many times that of zero is dropped. It could take hundreds of cycles to remove.
const USELESS_GUESS: f64 = 1e12;

pub(super) struct DefectCorrection<'a> {
    pub state: &'a mut SolverState,
    host: HostArrays<'a>,
    workspace: Workspace,
    accelerator: Accelerator,
    /// The cycles see the residual times this power of two.
    scale: f64,
    /// The norm of the residual.
    norm: f64,
    /// The norm of the right-hand side.
    reference: f64,
    /// The last measurements of u.
    scales: Scales,
    /// The last change in u, and its largest entry.
    last_step: (Term, f64),
    /// The norms that a recurrence has started from, since the residual was last computed from u in f64.
    recurrence: Vec<f64>,
    /// False once the f64 residual has been found far above the recurrence's, as it is near its rounding floor.
    may_recur: bool,
    /// The time spent on cycles and on the Krylov method, and that spent on updates of u and its residual.
    times: [Duration; 2],
    /// Whether the host's iterate and the norm are final.
    is_settled: bool,
}

impl<'a> DefectCorrection<'a> {
    /// An iteration that has not yet looked at its arrays.
    pub fn new(
        state: &'a mut SolverState,
        host: HostArrays<'a>,
        workspace: &Workspace,
        krylov: Krylov,
    ) -> Result<Self> {
        let (accelerator, workspace) = (Accelerator::new(krylov, state.multigrid.as_mut())?, workspace.clone());
        let last_step = (PLAIN_STEP, 0.0);
        Ok(Self {
            state,
            host,
            workspace,
            accelerator,
            scale: 1.0,
            norm: 1.0,
            reference: 1.0,
            scales: Scales::default(),
            last_step,
            recurrence: Vec::new(),
            may_recur: true,
            times: Default::default(),
            is_settled: false,
        })
    }

    /// Starts from the host's arrays, and records the first residual.
    pub fn start(
        state: &'a mut SolverState,
        host: HostArrays<'a>,
        workspace: &Workspace,
        monitor: &mut Monitor,
        from_zero: bool,
    ) -> Result<Self> {
        let (lifts, krylov) = (from_zero && state.plan.options.cycle == Cycle::Fmg, state.plan.krylov);
        if lifts {
            host.system.lift_boundary_values(host.u);
        }
        let mut method = Self { norm: monitor.reference, ..Self::new(state, host, workspace, krylov)? };
        method.state.multigrid.f64_kernels().load(&method.host, from_zero && !lifts)?;
        let mut norm = method.measure_residual()?;
        if monitor.is_reported
            && monitor.history.is_empty()
            && !from_zero
            && !norm.le(&(USELESS_GUESS * monitor.reference))
        {
            method.host.u.fill(0.0);
            method.host.system.admit(method.host.u);
            method.state.multigrid.f64_kernels().load(&method.host, true)?;
            method.norm = monitor.reference;
            norm = method.measure_residual()?;
        }
        // The lifted field is part of the first pass of full multigrid, so the history starts before it.
        method.begin(
            monitor,
            if lifts && norm > monitor.tolerance * monitor.reference { monitor.reference } else { norm },
        );
        Ok(method)
    }

    /// Tells the monitor the first residual, and what else it needs to know of this method.
    pub fn begin(&mut self, monitor: &mut Monitor, first_residual: f64) {
        let options = &self.state.plan.options;
        if options.precision == Precision::Single && options.method == Method::Auto {
            monitor.epsilon = f32::EPSILON.into();
        }
        (monitor.trust, self.reference) = (self.state.trust(), monitor.reference);
        monitor.record(first_residual);
        #[cfg(feature = "gpu")]
        if let Some(device) = self.state.device() {
            device.start_cycles(monitor.is_reported);
        }
    }

    /// Whether the caller keeps the iterate and the source on the device, so that the host has no copy.
    fn is_on_device_only(&self) -> bool {
        self.host.u.is_empty()
    }

    /// Computes the residual of the iterate as it is, and returns its norm.
    pub fn measure_residual(&mut self) -> Result<f64> {
        self.correct(None).map(|step| step.residual)
    }

    /// Takes a step, if there is one, and computes the new residual at a scale that suits it.
    fn correct(&mut self, step: Option<Term>) -> Result<Step> {
        let kernels = self.state.multigrid.f64_kernels();
        let scale_for = |norm: f64| (1.0 / power_of_two_below(norm)).clamp(1.0 / LARGEST_SCALE, LARGEST_SCALE);
        self.scale = scale_for(self.norm);
        let mut outcome = kernels.correct(&mut self.host, step, self.scale)?;
        let is_truly_zero =
            outcome.residual == 0.0 && kernels.correct(&mut self.host, None, LARGEST_SCALE)?.residual == 0.0;
        // The norm may have changed by many orders, for example once the rows of a penalty are solved.
        for _ in 0..MOST_SCALES {
            let scale = match outcome.residual {
                norm if is_truly_zero || SCALED_RANGE.contains(&(norm * self.scale)) => break,
                0.0 => self.scale * SCALE_STRIDE,
                norm if norm.is_finite() => scale_for(norm),
                _ => self.scale / SCALE_STRIDE,
            };
            if scale == self.scale || !(1.0 / LARGEST_SCALE..=LARGEST_SCALE).contains(&scale) {
                break;
            }
            let overflowed = !outcome.residual.is_finite();
            (self.scale, outcome.residual) = (scale, kernels.correct(&mut self.host, None, scale)?.residual);
            if overflowed && outcome.residual == 0.0 {
                // Only a NaN that a device has dropped looks both too large and too small.
                outcome.residual = f64::NAN;
                break;
            }
        }
        self.may_recur &= self.recurrence.drain(..).len() == 0 || outcome.residual < 2.0 * self.norm;
        self.norm = outcome.residual;
        self.host.system.mesh.team().check().map(|()| outcome)
    }

    /// Takes a step. Most steps save the f64 residual, and update the last one by a recurrence instead (residual replacement;
    /// van der Vorst and Ye, 2000). No verdict rests on such a residual.
    fn take_step(&mut self, step: Term, monitor: &Monitor) -> Result<Step> {
        let peak = self.recurrence.iter().copied().fold(self.norm, f64::max);
        let goal = (monitor.tolerance * monitor.reference).max(monitor.absolute_goal);
        let expected = self.norm * monitor.rate(1).unwrap_or(1.0).min(1.0);
        let can_recur = self.may_recur && self.state.plan.krylov != Krylov::Gcr && monitor.epsilon == f64::EPSILON;
        let will_go_on = expected > goal.max(REPLACEMENT.0 * peak) && monitor.iterations_left() > 1;
        if can_recur
            && will_go_on
            && self.recurrence.len() < REPLACEMENT.1
            && let Some(outcome) = self.state.multigrid.correct_by_recurrence(&mut self.host, step, self.scale)?
        {
            self.recurrence.push(std::mem::replace(&mut self.norm, outcome.residual));
            let is_credible = (goal.max(0.1 * REPLACEMENT.0 * peak)..peak / REPLACEMENT.0).contains(&outcome.residual);
            return if is_credible {
                Ok(outcome)
            } else {
                self.measure_residual().map(|residual| Step { residual, ..outcome })
            };
        }
        self.correct(Some(step))
    }

    /// Runs the cycle of the iteration after `done`, and returns the step for the scaled residual and operator.
    pub fn next_step(&mut self, done: usize) -> Result<Term> {
        let (shape, system) = (shape_after(self.state.plan.options.cycle, done), self.host.system);
        // With a flow through a floating region, residuals count only up to an even source.
        let mut remove_even_source = |multigrid: &mut dyn Multigrid, image| {
            if system.drifts() {
                let mut values = self.workspace.lend(system.len())?;
                multigrid.read((1.0, image), &mut values)?;
                system.remove_net(&mut values);
                multigrid.write(image, &values, 1.0);
            }
            Ok(())
        };
        self.accelerator.step(self.state.multigrid.as_mut(), shape, &mut remove_even_source)
    }

    /// Brings the iterate to the host in its final form, and measures it there if that changed anything.
    fn settle(&mut self) -> Result<()> {
        if self.is_on_device_only() || std::mem::replace(&mut self.is_settled, true) {
            return Ok(());
        }
        let was_elsewhere = self.state.multigrid.f64_kernels().store(&mut self.host)?;
        let HostArrays { system, rhs, u } = &mut self.host;
        if !self.norm.is_finite() {
            u.fill(0.0);
            system.admit(u);
        }
        system.remove_means(u);
        // The halos follow their owners step by step, but the answer is judged with the owners' own values.
        system.mesh.share_next_layer(u);
        if system.drifts() {
            self.norm = system.residual(u, rhs, &mut self.workspace.lend(u.len())?);
        } else if was_elsewhere || system.mesh.window().is_some() || system.regions.any_float || !self.norm.is_finite()
        {
            self.norm = system.residual_norm(u, rhs);
        }
        Ok(())
    }

    /// Whether the means that settling has removed were so large that they misled the verdict: by their rounding errors, or by
    /// passing for a part of the range of u.
    fn has_drifted(&self) -> bool {
        let (HostArrays { system, u, .. }, Scales { range, size, .. }) = (&self.host, self.scales);
        if !system.regions.any_float || self.is_on_device_only() {
            return false;
        }
        let drift = size / system.max(|at| u[at].abs());
        drift > LARGEST_DRIFT || (drift > 2.0 && range > 2.0 * system.range(u)[0])
    }

    /// Goes on from the present iterate, after settling or with other levels.
    fn restart(&mut self) -> Result<()> {
        self.accelerator = Accelerator::new(self.state.plan.krylov, self.state.multigrid.as_mut())?;
        if std::mem::take(&mut self.is_settled) {
            self.state.multigrid.f64_kernels().load(&self.host, false)?;
        }
        self.measure_residual().map(drop)
    }

    /// Runs one more cycle without taking its step, and estimates the largest entry of that from the last.
    fn look_ahead(&mut self, done: usize) -> Result<f64> {
        let length = |multigrid: &mut dyn Multigrid, (factor, vector): Term| -> Result<f64> {
            Ok(factor.abs() * multigrid.dots(&[[vector; 2]])?[0].sqrt())
        };
        let last = length(self.state.multigrid.as_mut(), self.last_step.0)?;
        let step = self.next_step(done)?;
        let next = length(self.state.multigrid.as_mut(), step)? / self.scale / self.host.system.scale;
        Ok(self.last_step.1 * next / last)
    }

    /// Checks a success against the host's own residual, which no fault of a device can reach.
    fn confirm(&mut self, monitor: &Monitor, stop: Stop, claimed: f64) -> Result<Option<Stop>> {
        let (HostArrays { system, rhs, u }, residual) = (&self.host, monitor.residual());
        let is_met = match stop {
            Stop::AbsoluteTolerance => monitor.meets_absolute_tolerance(),
            _ => residual <= monitor.tolerance,
        };
        if is_met || self.is_on_device_only() {
            return Ok(Some(stop));
        }
        let (floor, is_last) = (monitor.floor_for(system.cancelling_terms(u, rhs)), monitor.iterations_left() == 0);
        // Removing a mean rounds u again, and going on would only shift it back.
        if residual <= floor && (stop == Stop::Rounding || is_last || system.regions.any_float) {
            return Ok(Some(Stop::Rounding));
        }
        // Removing a mean changes the residual too.
        if residual > 8.0 * claimed + floor && !system.regions.any_float {
            let reason = format!(
                "it reported a residual of {claimed:.3e} for an answer whose residual is {residual:.3e}, so it dropped work"
            );
            return Err(Error::Device { reason });
        }
        Ok(is_last.then_some(Stop::MaxIterations))
    }
}

impl Probe for DefectCorrection<'_> {
    fn scales(&mut self) -> Result<Scales> {
        let (step, largest) = self.last_step;
        let unit = if largest.is_normal() { largest } else { self.reference / self.host.system.scale };
        let scales =
            timed("measuring u and its flows", || self.state.multigrid.f64_kernels().scales(&self.host, step, unit))?;
        self.scales = scales;
        Ok(scales)
    }

    fn cancelling_terms(&mut self) -> Result<f64> {
        self.state.multigrid.f64_kernels().cancelling_terms(&self.host, self.reference)
    }
}

impl Iteration for DefectCorrection<'_> {
    fn step(&mut self, monitor: &mut Monitor) -> Result<Step> {
        if self.is_settled {
            self.restart()?;
        }
        let (backend, system) = (self.state.backend.clone(), self.host.system);
        backend.enter(system, || {
            let started = Instant::now();
            let (factor, vector) = self.next_step(monitor.iterations())?;
            let (step, cycled) = ((factor / self.scale / system.scale, vector), Instant::now());
            let outcome = self.take_step(step, monitor)?;
            self.times = [self.times[0] + (cycled - started), self.times[1] + cycled.elapsed()];
            self.last_step = (step, outcome.largest_change);
            let shortfall = self.accelerator.shortfall(self.state.multigrid.as_ref());
            Ok(Step { largest_change: outcome.largest_change * shortfall, ..outcome })
        })
    }

    fn review(&mut self, monitor: &mut Monitor, mut verdict: Option<Stop>) -> Result<Option<Stop>> {
        if verdict.is_some() && !self.recurrence.is_empty() {
            monitor.revise(self.measure_residual()?);
            verdict = if verdict == Some(Stop::Cancelled) { verdict } else { monitor.verdict(self)? };
        }
        if verdict.is_some() && self.state.backend.is_cpu() {
            let [cycles, updates] = std::mem::take(&mut self.times);
            log_time("updates of u and its residual", updates);
            log_time("cycles and Krylov steps", cycles);
        }
        // Cycles in another precision have other buffers, which an iterate on the device could not move to.
        let excluded = if self.is_on_device_only() { &[Fallback::DoublePrecision][..] } else { &[] };
        let can_go_on = self.norm.is_finite() || !self.is_on_device_only();
        let fallback = self.state.next_fallback(monitor, verdict, excluded).filter(|_| can_go_on);
        let claimed = monitor.residual();
        if fallback.is_some() && claimed > 1e3 * monitor.history[0].max(1.0) && !self.is_on_device_only() {
            // Starting again from zero is quicker than undoing a divergence.
            self.norm = f64::INFINITY;
        }
        let stays_put = matches!(fallback, Some(Fallback::Krylov(_))) && self.norm.is_finite();
        if (verdict.is_some() || fallback.is_some()) && !stays_put {
            self.settle()?;
            monitor.revise(self.norm);
        }
        match (fallback, verdict) {
            (Some(fallback), _) => {
                self.state.fall_back(fallback, self.host.system, monitor)?;
                self.restart().map(|()| None)
            }
            (None, Some(Stop::Tolerance | Stop::Rounding)) if self.has_drifted() => {
                // Loading zeros first keeps a device from taking the answer for the iterate that it still holds.
                self.state.multigrid.f64_kernels().load(&self.host, true)?;
                Ok((monitor.iterations_left() == 0).then_some(Stop::MaxIterations))
            }
            (None, Some(stop)) if stop.is_success() => {
                let is_worth_a_cycle = monitor.is_reported && monitor.trust != Trust::Full && monitor.is_erratic();
                monitor.next_step = is_worth_a_cycle.then(|| self.look_ahead(monitor.iterations())).transpose()?;
                if stop == Stop::Tolerance && self.is_settled && monitor.next_step_breaks_promise() {
                    return Ok((monitor.iterations_left() == 0).then_some(Stop::MaxIterations));
                }
                self.confirm(monitor, stop, claimed)
            }
            (None, _) => Ok(verdict),
        }
    }
}

impl OrdinarySolve for DefectCorrection<'_> {
    fn iterate(&mut self) -> Result<&[f64]> {
        if !self.is_settled {
            self.state.multigrid.f64_kernels().store(&mut self.host)?;
        }
        Ok(self.host.u)
    }
}
