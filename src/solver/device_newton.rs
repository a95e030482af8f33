//! Newton's method with its iterate and its Jacobian on a device, so that only norms cross the bus.
//!
//! The levels are built once, for the linear part of the equation. The device adds the slopes of g to them, and each step is
//! one cycle. The host takes over if that is slow, since a steep g needs its nonlinear relaxation and its other levels.

use super::newton::{Line, search_line};
use super::on_device::device;
use super::state::SolverState;
use super::workspace::ScratchArray;
use super::{Solver, policy};
use crate::discrete::Scales;
use crate::multigrid::backend::Vector::{self, Correction, Rhs};
use crate::multigrid::backend::{HostArrays, Term};
use crate::multigrid::cycle::shape_after;
use crate::multigrid::iteration::{Iteration, Observer, iterate};
use crate::multigrid::plan::LevelKind;
use crate::multigrid::stopping::{Monitor, Probe, Step};
use crate::problem::{Event, Restriction, Result, Stop};
use crate::runtime::simd::power_of_two_below;

/// The Jacobian is kept once a step is below this share of the largest so far, and reduces the residual this much.
const SETTLED: [f64; 2] = [0.01, 0.2];
/// The residual waits here while the slopes are restricted.
const SAVED_RESIDUAL: Vector = Vector::Krylov(0);

struct DeviceNewton<'a> {
    state: &'a mut SolverState,
    /// The host's iterate stays the first guess until the device's has been checked.
    host: HostArrays<'a>,
    fetched: ScratchArray,
    /// The device holds the residual times this power of two, and will hold the next times the second.
    scales: [f64; 2],
    first_norm: f64,
    /// The factor that turns the cycle's correction into the full step, and the share of that step which u has taken.
    unit: f64,
    length: f64,
    last_step: Step,
    largest_step: f64,
    is_jacobian_stale: bool,
    /// Whether the iteration ended so that the host can go on.
    has_given_up: bool,
}

impl Solver {
    /// Runs the method if the levels were built for it, and returns why it stopped unless the host has to go on. The host's
    /// levels then serve the later solves too, until an update.
    pub(super) fn iterate_on_device(
        &mut self,
        u: &mut [f64],
        from_zero: bool,
        monitor: &mut Monitor,
        observer: Observer,
    ) -> Result<Option<Stop>> {
        let Self { system, rhs, state, workspace, jacobian: Some(jacobian), .. } = self else { return Ok(None) };
        if !jacobian.is_linear_part() {
            return Ok(None);
        }
        let (host, fetched) = (HostArrays { system, rhs, u }, workspace.lend(rhs.len())?);
        let Some(mut method) = DeviceNewton::start(state, host, fetched, monitor, from_zero)? else { return Ok(None) };
        let stop = iterate(&mut method, monitor, observer)?;
        if !method.has_given_up {
            return Ok(Some(stop));
        }
        state.events.push(Event::ResidualsOnHost { cause: "g needs a line search and nonlinear relaxation" });
        monitor.hand_over();
        Ok(None)
    }
}

impl<'a> DeviceNewton<'a> {
    /// Records the first residual, unless the device cannot run the method on these levels. `fetched` is workspace.
    fn start(
        state: &'a mut SolverState,
        host: HostArrays<'a>,
        fetched: ScratchArray,
        monitor: &mut Monitor,
        from_zero: bool,
    ) -> Result<Option<Self>> {
        let can_restrict_slopes = state.plan.levels == LevelKind::Geometric
            && state.plan.options.restriction == Restriction::FullWeighting
            && state.multigrid.handoff_level().is_none();
        if !(can_restrict_slopes && device(state)?.accept_reaction(host.system)?) {
            return Ok(None);
        }
        let first_norm = host.system.residual_norm(host.u, host.rhs);
        monitor.record(first_norm);
        monitor.trust = state.trust().at_most_ordinary();
        state.multigrid.reserve(1)?;
        state.multigrid.f64_kernels().load(&host, from_zero)?;
        let mut method = Self {
            state,
            host,
            fetched,
            scales: [1.0 / power_of_two_below(first_norm); 2],
            first_norm,
            unit: 0.0,
            length: 0.0,
            last_step: Step { residual: first_norm, largest_change: 0.0 },
            largest_step: 0.0,
            is_jacobian_stale: true,
            has_given_up: false,
        };
        method.correct(None).map(|_| Some(method))
    }

    fn correct(&mut self, step: Option<Term>) -> Result<Step> {
        self.scales[0] = self.scales[1];
        self.state.multigrid.f64_kernels().correct(&mut self.host, step, self.scales[0])
    }

    /// Gives every level the slopes at the iterate. They are restricted as a residual is, which is how the host coarsens c.
    fn linearise(&mut self) -> Result<()> {
        self.state.multigrid.combine(SAVED_RESIDUAL, 0.0, (1.0, Rhs));
        device(self.state)?.find_slopes();
        self.state.multigrid.with_levels(&mut |levels| {
            for level in 0..levels.coarsest() {
                levels.clear(level);
                levels.restrict(level);
            }
        });
        device(self.state)?.add_slopes()?;
        self.state.multigrid.combine(Rhs, 0.0, (1.0, SAVED_RESIDUAL));
        Ok(())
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

impl Line for DeviceNewton<'_> {
    fn try_step(&mut self, length: f64) -> Result<f64> {
        let change = length - std::mem::replace(&mut self.length, length);
        let Step { residual, largest_change } = self.correct(Some((change * self.unit, Correction)))?;
        // As on the host, it is the full step that measures the error.
        let largest_change = if change == 1.0 { largest_change } else { self.last_step.largest_change };
        self.last_step = Step { residual, largest_change };
        Ok(residual)
    }

    fn descent(&mut self) -> Result<f64> {
        Ok(self.state.multigrid.dots(&[[Correction, Rhs]])?[0] / self.scales[0])
    }
}

impl Probe for DeviceNewton<'_> {
    fn scales(&mut self) -> Result<Scales> {
        let largest = self.last_step.largest_change;
        let unit = if largest.is_normal() { largest } else { self.first_norm / self.host.system.scale };
        self.state.multigrid.f64_kernels().scales(&self.host, (self.unit, Correction), unit)
    }

    fn cancelling_terms(&mut self) -> Result<f64> {
        self.state.multigrid.f64_kernels().cancelling_terms(&self.host, self.first_norm)
    }
}

impl Iteration for DeviceNewton<'_> {
    fn step(&mut self, monitor: &mut Monitor) -> Result<Step> {
        let before = self.last_step.residual;
        self.is_jacobian_stale.then(|| self.linearise()).transpose()?;
        self.state.multigrid.cycle(shape_after(self.state.plan.options.cycle, monitor.iterations()));
        (self.unit, self.length) = (1.0 / self.scales[0] / self.host.system.scale, 0.0);
        self.scales[1] = 1.0 / power_of_two_below(before);
        if self.is_jacobian_stale { search_line(self, before).map(drop) } else { self.try_step(1.0).map(drop) }?;
        let Step { residual, largest_change } = self.last_step;
        self.largest_step = self.largest_step.max(largest_change);
        self.is_jacobian_stale = largest_change > SETTLED[0] * self.largest_step || residual > SETTLED[1] * before;
        Ok(self.last_step)
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        if verdict.is_none() && !policy::is_device_newton_slow(monitor) {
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
