//! The outer iteration of every linear solve: mixed-precision defect correction (iterative refinement).
//!
//! The iterate u and its residual r = f − A u are kept in f64. Each iteration runs one cycle on r in the
//! working precision, lets a Krylov method turn the result into a step, and adds that to u. It is the
//! same wherever the arrays live, because it sees them only through the back end's kernels.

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

/// The scaled residual is kept within this factor of one, so that f32 holds it and its square.
const SCALED_RANGE: std::ops::Range<f64> = 1e-9..1e9;
/// While the size of the residual is unknown, scales are tried this far apart, up to the largest.
const SCALE_STRIDE: f64 = (1_u64 << 58) as f64;
const LARGEST_SCALE: f64 = f64::from_bits(2000 << 52);

/// A residual that a recurrence gives is believed only while the iterations reduce it this much.
const STEADY_REDUCTION: f64 = 0.2;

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
    /// The last change in u, and its largest entry.
    last_step: (Term, f64),
    /// Whether the residual came from a recurrence, rather than from u in f64.
    is_recurrent: bool,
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
            last_step,
            is_recurrent: false,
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
        let norm = method.measure_residual()?;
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
        self.is_recurrent = false;
        self.scale = 1.0 / power_of_two_below(self.norm);
        let mut outcome = kernels.correct(&mut self.host, step, self.scale)?;
        let is_truly_zero =
            outcome.residual == 0.0 && kernels.correct(&mut self.host, None, LARGEST_SCALE)?.residual == 0.0;
        // The norm may have changed by many orders, for example once the rows of a penalty are solved.
        while !is_truly_zero && !SCALED_RANGE.contains(&(outcome.residual * self.scale)) {
            let scale = match outcome.residual {
                0.0 => self.scale * SCALE_STRIDE,
                norm if norm.is_finite() => 1.0 / power_of_two_below(norm),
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
        self.norm = outcome.residual;
        self.host.system.mesh.team().check().map(|()| outcome)
    }

    /// Takes a step. Every other plain step of a Poisson-like problem saves the f64 residual, and updates the last one by
    /// a recurrence instead (residual replacement; van der Vorst and Ye, 2000). No verdict rests on such a residual.
    fn take_step(&mut self, step @ (factor, _): Term, monitor: &Monitor) -> Result<Step> {
        let (before, goal) = (self.norm, monitor.tolerance * monitor.reference);
        // The first cycle on a smooth source leaves a rough residual, so the second iteration is the first to try.
        let last_reduction = monitor.rate(1).unwrap_or(f64::INFINITY);
        let is_plain =
            monitor.trust == Trust::Full && self.state.plan.krylov == Krylov::None && monitor.epsilon == f64::EPSILON;
        let will_go_on =
            last_reduction <= STEADY_REDUCTION && last_reduction * before > goal && monitor.iterations_left() > 1;
        if is_plain && will_go_on && !self.is_recurrent {
            let kernels = self.state.multigrid.f64_kernels();
            if let Some(outcome) = kernels.correct_by_recurrence(&mut self.host, factor, self.scale)? {
                (self.norm, self.is_recurrent) = (outcome.residual, true);
                if outcome.residual > goal.max(SCALED_RANGE.start * before)
                    && outcome.residual <= STEADY_REDUCTION * before
                {
                    return Ok(outcome);
                }
                return self.measure_residual().map(|residual| Step { residual, ..outcome });
            }
        }
        self.correct(Some(step))
    }

    /// Runs the cycle of the iteration after `done`, and returns the step for the scaled residual and operator.
    pub fn next_step(&mut self, done: usize) -> Result<Term> {
        let (shape, system) = (shape_after(self.state.plan.options.cycle, done), self.host.system);
        self.state.multigrid.cycle(shape);
        if shape == Cycle::Fmg {
            // Scaling the first pass of full multigrid would spoil its accuracy.
            return Ok(PLAIN_STEP);
        }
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
        self.accelerator.step(self.state.multigrid.as_mut(), &mut remove_even_source)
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
        if residual <= floor && (stop == Stop::Rounding || is_last) {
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
        self.state.multigrid.f64_kernels().scales(&self.host, step, unit)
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
            let (factor, vector) = self.next_step(monitor.iterations())?;
            let step = (factor / self.scale / system.scale, vector);
            let outcome = self.take_step(step, monitor)?;
            self.last_step = (step, outcome.largest_change);
            Ok(Step { largest_change: outcome.largest_change * self.accelerator.shortfall, ..outcome })
        })
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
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
            (None, Some(stop)) if stop.is_success() => {
                let is_worth_a_cycle = monitor.is_reported && monitor.trust != Trust::Full && monitor.is_erratic();
                monitor.next_step = is_worth_a_cycle.then(|| self.look_ahead(monitor.iterations())).transpose()?;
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
