//! The outer iteration of a nonlinear solve: FAS cycles on the f64 residual, with a line search, and
//! Anderson acceleration when they are slow.

use super::OrdinarySolve;
use super::state::SolverState;
use super::workspace::{ScratchArray, Workspace};
use crate::discrete::{Scales, System};
use crate::multigrid::anderson::Anderson;
use crate::multigrid::backend::{HUGE, HostArrays, Vector};
use crate::multigrid::cycle::shape_after;
use crate::multigrid::driver::Multigrid;
use crate::multigrid::iteration::Iteration;
use crate::multigrid::stopping::{Monitor, Probe, Step};
use crate::problem::{Cycle, Fallback, Krylov, Result, Stop};

/// Once a cycle reduces the residual less than this, each is mixed with its predecessors.
const SLOW: f64 = 0.15;
/// A full step may raise the residual this much, since a good correction is often rough at first.
const ALLOWED_RISE: f64 = 100.0;
const MAX_HALVINGS: i32 = 12;
/// The residual of the active-set method says little until its contact set has settled.
const ACTIVE_SET_PATIENCE: usize = 60;

/// Gives the finest level what a FAS cycle starts from. `scratch` is overwritten.
pub(super) fn start_fas(
    multigrid: &mut dyn Multigrid,
    system: &System,
    u: &[f64],
    residual: &[f64],
    scratch: &mut [f64],
) {
    multigrid.write(Vector::Rhs, residual, 1.0 / system.scale);
    if system.g.is_some() {
        multigrid.write(Vector::Base, u, 1.0);
    }
    for (end, bound) in [Vector::Lower, Vector::Upper].into_iter().enumerate().filter(|_| system.has_bounds()) {
        system.pool.update(scratch, |at, _| (system.bounds_at(at)[end] - u[at]).clamp(-HUGE, HUGE));
        multigrid.write(bound, scratch, 1.0);
    }
}

/// `u + change` within the bounds, and on a bound if only the rounding of `change` keeps it off.
fn moved(system: &System, at: usize, u: f64, change: f64) -> f64 {
    let ([lower, upper], next) = (system.bounds_at(at), u + change);
    let rounding = f64::from(f32::EPSILON) * change.abs();
    match change {
        0.0 => u,
        _ if next - lower <= rounding => lower,
        _ if upper - next <= rounding => upper,
        _ => next,
    }
}

pub(super) struct Nonlinear<'a> {
    state: &'a mut SolverState,
    host: HostArrays<'a>,
    workspace: Workspace,
    anderson: &'a mut Anderson,
    is_mixing: bool,
    residual: ScratchArray,
    correction: ScratchArray,
    trial: ScratchArray,
    /// The norm of the residual.
    norm: f64,
    /// Whether the next cycle is a pass of full multigrid.
    starts_coarse: bool,
    /// The size of the contact set, while the active-set method is in use.
    contacts: Option<usize>,
    /// The fallbacks that this solve will not take again.
    tried: Vec<Fallback>,
}

impl<'a> Nonlinear<'a> {
    /// Records the first residual.
    pub fn start(
        state: &'a mut SolverState,
        host: HostArrays<'a>,
        (workspace, anderson): (&Workspace, &'a mut Anderson),
        monitor: &mut Monitor,
        from_zero: bool,
    ) -> Result<Self> {
        let system = host.system;
        let lend = || workspace.lend(system.len());
        let (mut residual, correction, trial) = (lend()?, lend()?, lend()?);
        let norm = system.residual(host.u, host.rhs, &mut residual);
        monitor.record(norm);
        monitor.trust = state.trust();
        monitor.patience = match system.has_bounds() {
            true if system.has_nonlinear_sides => ACTIVE_SET_PATIENCE,
            true => 25,
            false => 8,
        };
        // Where only a weak g pins a region, a higher floor could hide an error that the cycles cannot see either.
        monitor.highest_floor = 1e-3;
        anderson.forget();
        Ok(Self {
            state,
            host,
            workspace: workspace.clone(),
            anderson,
            is_mixing: false,
            residual,
            correction,
            trial,
            norm,
            // A contact set moves a few points per cycle, so it is best found on the coarse levels first.
            starts_coarse: from_zero && system.has_bounds(),
            // The coarse levels know nothing of nonlinear sides, so those start with the active-set method.
            contacts: system.has_nonlinear_sides.then_some(0),
            tried: Vec::new(),
        })
    }

    /// Makes the trial the iterate, and returns the largest change.
    fn accept_trial(&mut self) -> f64 {
        let (u, trial) = (&*self.host.u, &*self.trial);
        let change = self.host.system.max(|at| (trial[at] - u[at]).abs());
        self.host.u.copy_from_slice(trial);
        change
    }

    /// Leaves in `trial` the iterate moved by as much of the correction as does no harm.
    fn search_line(&mut self) {
        let (HostArrays { system, rhs, u }, correction, before) = (&self.host, &*self.correction, self.norm);
        let limit = if system.g.is_some() { ALLOWED_RISE * before } else { f64::MAX };
        // The rate at which the energy falls along the correction. Only contact that keeps changing needs it.
        let is_watched = self.is_mixing && system.has_bounds() && system.is_symmetric();
        let descent =
            |residual: &[f64]| -> f64 { if is_watched { system.sum(|at| residual[at] * correction[at]) } else { 0.0 } };
        let at_start = descent(&self.residual);
        for halvings in 0..=MAX_HALVINGS {
            let share = if halvings < MAX_HALVINGS { 0.5_f64.powi(halvings) } else { 0.0 };
            system.pool.update(&mut self.trial, |at, _| moved(system, at, u[at], share * correction[at]));
            self.norm = system.residual(&self.trial, rhs, &mut self.residual);
            if self.norm <= if halvings == 0 { limit } else { before } {
                break;
            }
        }
        // The coarse levels miss contact between their points, and may overshoot back and forth for ever.
        let at_end = descent(&self.residual);
        if at_start > 0.0 && at_end < -0.5 * at_start {
            let share = at_start / (at_start - at_end);
            system.pool.update(&mut self.trial, |at, full| moved(system, at, u[at], share * (full - u[at])));
            self.norm = system.residual(&self.trial, rhs, &mut self.residual);
        }
    }

    /// One FAS cycle. Returns the largest change that it asked for or made.
    fn cycle(&mut self, shape: Cycle) -> Result<f64> {
        let (multigrid, HostArrays { system, rhs, .. }, before) =
            (self.state.multigrid.as_mut(), &self.host, self.norm);
        let (system, rhs) = (*system, *rhs);
        start_fas(multigrid, system, self.host.u, &self.residual, &mut self.trial);
        multigrid.cycle(shape);
        multigrid.read((1.0, Vector::Correction), &mut self.correction)?;
        let asked = system.max(|at| self.correction[at].abs());
        system.pool.update(&mut self.correction, |_, change| if change.abs() < HUGE { change } else { 0.0 });
        self.search_line();
        let mut made = self.accept_trial();

        self.is_mixing |=
            self.norm > SLOW * before && shape != Cycle::Fmg && self.state.plan.options.krylov != Krylov::None;
        if self.is_mixing && self.anderson.mix((&system.pool, system.mesh.team()), &self.correction, &mut self.trial)? {
            system.admit(&mut self.trial);
            if system.residual_norm(&self.trial, rhs) < self.norm {
                made += self.accept_trial();
                self.norm = system.residual(self.host.u, rhs, &mut self.residual);
            }
        }
        Ok(asked.max(made))
    }

    /// One step of the active-set method. Returns the largest change that it asked for.
    fn active_set_step(&mut self, monitor: &mut Monitor) -> Result<f64> {
        let HostArrays { system, rhs, .. } = self.host;
        self.trial.copy_from_slice(self.host.u);
        let iterate = (&mut *self.trial, self.contacts.get_or_insert_default());
        let cycles =
            super::active_set::step(self.state, (system, rhs), iterate, &self.workspace, monitor.iterations_left())?;
        (1..cycles).for_each(|_| monitor.record(self.norm));
        system.pool.update(&mut self.correction, |at, _| self.trial[at] - self.host.u[at]);
        system.admit(&mut self.trial);
        if system.residual_norm(&self.trial, rhs).is_finite() {
            self.accept_trial();
            self.norm = system.residual(self.host.u, rhs, &mut self.residual);
        }
        Ok(system.max(|at| self.correction[at].abs()))
    }
}

impl Probe for Nonlinear<'_> {
    fn scales(&mut self) -> Result<Scales> {
        Ok(self.host.system.scales_after(self.host.u, self.host.rhs, &self.correction))
    }

    fn cancelling_terms(&mut self) -> Result<f64> {
        Ok(self.host.system.cancelling_terms(self.host.u, self.host.rhs))
    }
}

impl Iteration for Nonlinear<'_> {
    fn step(&mut self, monitor: &mut Monitor) -> Result<Step> {
        let largest_change = if self.contacts.is_some() {
            self.active_set_step(monitor)?
        } else {
            let shape = shape_after(self.state.plan.options.cycle, monitor.iterations());
            let shape = if std::mem::take(&mut self.starts_coarse) { Cycle::Fmg } else { shape };
            self.state.backend.clone().enter(self.host.system, || self.cycle(shape))?
        };
        self.host.system.mesh.team().check().map(|()| Step { residual: self.norm, largest_change })
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        if self.contacts.is_some() && !matches!(verdict, Some(Stop::Stalled | Stop::Diverged)) {
            return Ok(verdict);
        }
        self.contacts = None;
        let Some(fallback) = self.state.next_fallback(monitor, verdict, &self.tried) else { return Ok(verdict) };
        self.state.fall_back(fallback, self.host.system, monitor)?;
        self.tried.push(fallback);
        self.anderson.forget();
        if fallback == Fallback::ActiveSet {
            self.contacts = Some(0);
            monitor.patience = ACTIVE_SET_PATIENCE;
        }
        Ok(None)
    }
}

impl OrdinarySolve for Nonlinear<'_> {
    fn iterate(&mut self) -> Result<&[f64]> {
        Ok(self.host.u)
    }
}
