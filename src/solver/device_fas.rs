//! The outer iteration of a nonlinear solve on a device, which keeps the iterate and evaluates g in f64.
//!
//! It runs plain FAS cycles, so only norms cross the bus. The line searches that a steep g needs are on the host, which takes
//! over as soon as the cycles are slow.

use super::policy;
use super::state::SolverState;
use super::workspace::ScratchArray;
use crate::discrete::Scales;
use crate::multigrid::backend::{HostArrays, Term, Vector};
use crate::multigrid::cycle::shape_after;
use crate::multigrid::iteration::Iteration;
use crate::multigrid::stopping::{Monitor, Probe, Step};
use crate::problem::{Result, Stop};
use crate::runtime::simd::power_of_two_below;

const FULL_STEP: Term = (1.0, Vector::Correction);

pub(super) struct DeviceFas<'a> {
    state: &'a mut SolverState,
    /// The host's iterate stays the first guess until the device's has been checked.
    host: HostArrays<'a>,
    fetched: ScratchArray,
    /// The device holds the residual times this power of two.
    scale: f64,
    first_norm: f64,
    last_step: Step,
    /// Whether the iteration ended so that the host can go on.
    pub has_given_up: bool,
}

impl<'a> DeviceFas<'a> {
    /// Records the first residual. `fetched` is workspace.
    pub fn start(
        state: &'a mut SolverState,
        host: HostArrays<'a>,
        fetched: ScratchArray,
        monitor: &mut Monitor,
        from_zero: bool,
    ) -> Result<Self> {
        let first_norm = host.system.residual_norm(host.u, host.rhs);
        monitor.record(first_norm);
        monitor.trust = state.trust();
        let last_step = Step { residual: first_norm, largest_change: 0.0 };
        let mut method = Self { state, host, fetched, scale: 1.0, first_norm, last_step, has_given_up: false };
        method.state.multigrid.f64_kernels().load(&method.host, from_zero)?;
        method.correct(None).map(|_| method)
    }

    fn correct(&mut self, step: Option<Term>) -> Result<Step> {
        self.scale = 1.0 / power_of_two_below(self.last_step.residual);
        self.state.multigrid.f64_kernels().correct(&mut self.host, step, self.scale)
    }

    /// Makes the device's iterate the host's, unless it is worse than the first guess and not `good_enough`. Returns the
    /// norm of the residual by the host's own functions, which no fault of a device can reach.
    fn fetch(&mut self, good_enough: f64) -> Result<f64> {
        let HostArrays { system, rhs, .. } = self.host;
        self.state.multigrid.f64_kernels().store(&mut HostArrays { system, rhs, u: &mut self.fetched })?;
        let norm = system.residual_norm(&self.fetched, rhs);
        if norm <= self.first_norm.max(good_enough) {
            self.host.u.copy_from_slice(&self.fetched);
            return Ok(norm);
        }
        self.has_given_up = true;
        Ok(self.first_norm)
    }
}

impl Probe for DeviceFas<'_> {
    fn scales(&mut self) -> Result<Scales> {
        let largest = self.last_step.largest_change;
        let unit = if largest.is_normal() { largest } else { self.first_norm / self.host.system.scale };
        self.state.multigrid.f64_kernels().scales(&self.host, FULL_STEP, unit)
    }

    fn cancelling_terms(&mut self) -> Result<f64> {
        self.state.multigrid.f64_kernels().cancelling_terms(&self.host, self.first_norm)
    }
}

impl Iteration for DeviceFas<'_> {
    fn step(&mut self, monitor: &mut Monitor) -> Result<Step> {
        let multigrid = self.state.multigrid.as_mut();
        // A nonlinear cycle needs the residual at its true size.
        multigrid.combine(Vector::Rhs, 1.0 / self.scale / self.host.system.scale, (0.0, Vector::Base));
        multigrid.rebase();
        multigrid.cycle(shape_after(self.state.plan.options.cycle, monitor.iterations()));
        self.last_step = self.correct(Some(FULL_STEP))?;
        Ok(self.last_step)
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        if verdict.is_none() && !policy::is_device_fas_slow(monitor) {
            return Ok(None);
        }
        let norm = self.fetch((monitor.tolerance * monitor.reference).max(monitor.absolute_goal))?;
        monitor.revise(norm);
        let HostArrays { system, rhs, u } = &self.host;
        let is_final = match verdict {
            Some(Stop::Cancelled | Stop::MaxIterations) => true,
            _ if self.has_given_up => false,
            Some(Stop::Tolerance) => monitor.residual() <= monitor.tolerance,
            Some(Stop::AbsoluteTolerance) => monitor.meets_absolute_tolerance(),
            Some(Stop::Rounding) => {
                monitor.residual() <= monitor.tolerance.max(monitor.floor_for(system.cancelling_terms(u, rhs)))
            }
            _ => false,
        };
        self.has_given_up = !is_final;
        Ok(verdict.filter(|_| is_final).or(Some(Stop::Stalled)))
    }
}
