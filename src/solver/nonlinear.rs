//! FAS cycles inside an f64 loop on the host, with a line search and Anderson acceleration.

use super::Multigrid;
use super::backend::{Machine, enter};
use super::workspace::{ScratchArray, Workspace};
use crate::cpu::HUGE;
use crate::discrete::{Magnitudes, System};
use crate::multigrid::anderson::Anderson;
use crate::multigrid::cycle::{cycle, shape_after};
use crate::multigrid::engine::{Engine, Host, Vector};
use crate::multigrid::iteration::Iteration;
use crate::multigrid::stopping::{Monitor, Probe};
use crate::problem::{Cycle, Krylov, Result, Stop};

/// Cycles that reduce the residual less than this are mixed with their predecessors.
const SLOW: f64 = 0.15;
/// A step may raise the residual this much: a good correction is often rough at first.
const LENIENCE: f64 = 100.0;
const MAX_HALVINGS: i32 = 12;

/// Gives the engine what a FAS cycle starts from. `spare` is overwritten.
pub(super) fn pose(engine: &mut dyn Engine, system: &System, u: &[f64], residual: &[f64], spare: &mut [f64]) {
    engine.write(Vector::Residual, residual, 1.0 / system.scale);
    if system.g.is_some() {
        engine.write(Vector::Base, u, 1.0);
    }
    for end in (0..2).filter(|_| system.has_bounds()) {
        system.pool.update(spare, |i, _| (system.bounds_at(i)[end] - u[i]).clamp(-HUGE, HUGE));
        engine.write(Vector::Room(end), spare, 1.0);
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
    machine: &'a mut Machine,
    host: Host<'a>,
    anderson: &'a mut Anderson,
    is_mixing: bool,
    residual: ScratchArray,
    correction: ScratchArray,
    trial: ScratchArray,
    norm: f64,
    starts_coarse: bool,
    workspace: Workspace,
    /// The iterate of the active-set method, while that is in use.
    free: Option<ScratchArray>,
    has_tried_active_set: bool,
}

impl<'a> Nonlinear<'a> {
    /// Records the first residual.
    pub fn start(
        machine: &'a mut Machine,
        host: Host<'a>,
        workspace: &Workspace,
        anderson: &'a mut Anderson,
        monitor: &mut Monitor,
        from_zero: bool,
    ) -> Result<Self> {
        let system = host.system;
        let [residual, correction, trial] = [(); 3].map(|()| workspace.lend(system.len()));
        let (mut residual, mut correction) = (residual?, correction?);
        correction.fill(f64::INFINITY);
        let norm = system.residual(host.u, host.rhs, &mut residual);
        monitor.record(norm);
        monitor.patience = if system.has_bounds() { 25 } else { 8 };
        // Where only a weak g pins a region, such noise could hide an error that the cycles cannot see either.
        monitor.highest_floor = 1e-3;
        anderson.forget();
        // A contact set moves a few points per cycle, so it is best found on the coarse levels first.
        let starts_coarse = from_zero && system.has_bounds();
        Ok(Self {
            machine,
            host,
            anderson,
            is_mixing: false,
            residual,
            correction,
            trial: trial?,
            norm,
            starts_coarse,
            workspace: workspace.clone(),
            free: None,
            has_tried_active_set: false,
        })
    }

    fn advance(&mut self, shape: Cycle) -> Result<()> {
        let (engine, Host { system, rhs, u }) = (self.machine.engine.as_mut(), &mut self.host);
        let (pool, correction, before) = (&system.pool, &mut self.correction, self.norm);
        pose(engine, system, u, &self.residual, &mut self.trial);
        cycle(engine.levels(), 0, shape, true);
        engine.read(Vector::Correction, correction)?;
        pool.update(correction, |_, change| if change.abs() < HUGE { change } else { 0.0 });

        let limit = if system.g.is_some() { LENIENCE * before } else { f64::MAX };
        // How fast the energy falls along the correction. Only contact that keeps changing needs it.
        let is_watched = self.is_mixing && system.has_bounds() && system.is_symmetric();
        let descent = |residual: &[f64]| {
            if is_watched { residual.iter().zip(&**correction).map(|(r, change)| r * change).sum() } else { 0.0 }
        };
        let at_start: f64 = descent(&self.residual);
        for halvings in 0..=MAX_HALVINGS {
            let share = if halvings < MAX_HALVINGS { 0.5_f64.powi(halvings) } else { 0.0 };
            pool.update(&mut self.trial, |i, _| moved(system, i, u[i], share * correction[i]));
            self.norm = system.residual(&self.trial, rhs, &mut self.residual);
            if self.norm <= if halvings == 0 { limit } else { before } {
                break;
            }
        }
        // The coarse levels miss contact between their points, and may overshoot back and forth for ever.
        let at_end: f64 = descent(&self.residual);
        if at_start > 0.0 && at_end < -0.5 * at_start {
            pool.update(&mut self.trial, |i, full| {
                moved(system, i, u[i], (full - u[i]) * at_start / (at_start - at_end))
            });
            self.norm = system.residual(&self.trial, rhs, &mut self.residual);
        }
        u.copy_from_slice(&self.trial);

        self.is_mixing |=
            self.norm > SLOW * before && shape != Cycle::Fmg && self.machine.plan.options.krylov != Krylov::None;
        if self.is_mixing && self.anderson.mix(pool, correction, &mut self.trial)? {
            system.admit(&mut self.trial);
            if system.residual_norm(&self.trial, rhs) < self.norm {
                u.copy_from_slice(&self.trial);
                self.norm = system.residual(u, rhs, &mut self.residual);
            }
        }
        Ok(())
    }
}

impl Probe for Nonlinear<'_> {
    fn magnitudes(&mut self) -> Result<Magnitudes> {
        Ok(self.host.system.magnitudes(self.host.u, self.host.rhs))
    }

    fn step_norm(&mut self) -> Result<f64> {
        Ok(self.host.system.norm(&self.correction))
    }
}

impl Iteration for Nonlinear<'_> {
    fn step(&mut self, monitor: &mut Monitor) -> Result<f64> {
        if let Some(free) = &mut self.free {
            let Host { system, rhs, u } = &mut self.host;
            let cycles =
                super::active_set::step(self.machine, (system, rhs), free, &self.workspace, monitor.iterations_left())?;
            (1..cycles).for_each(|_| monitor.record(self.norm));
            system.pool.update(&mut self.correction, |at, _| free[at] - u[at]);
            self.trial.copy_from_slice(free);
            system.admit(&mut self.trial);
            if system.residual_norm(&self.trial, rhs).is_finite() {
                u.copy_from_slice(&self.trial);
                self.norm = system.residual(u, rhs, &mut self.residual);
            }
            return Ok(self.norm);
        }
        let shape = shape_after(self.machine.plan.options.cycle, monitor.iterations());
        let shape = if std::mem::take(&mut self.starts_coarse) { Cycle::Fmg } else { shape };
        enter(&self.machine.place.clone(), self.host.system, || self.advance(shape))?;
        Ok(self.norm)
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        let has_failed = matches!(verdict, Some(Stop::Stalled | Stop::Diverged));
        let is_slow = has_failed || (verdict.is_none() && monitor.rate(5).is_some_and(|rate| rate > 0.6));
        if is_slow && self.host.system.has_bounds() && !self.has_tried_active_set && !monitor.is_out_of_iterations() {
            self.free.insert(self.workspace.lend(self.host.u.len())?).copy_from_slice(self.host.u);
            self.has_tried_active_set = true;
            self.machine.notes.push(format!(
                "changed to an active-set method after iteration {}, as progress was slow",
                monitor.iterations()
            ));
            // The residual says little until the contact set has settled.
            monitor.patience = 60;
            monitor.start_phase();
            return Ok(None);
        }
        if self.free.is_some() && !has_failed {
            return Ok(verdict);
        }
        self.free = None;
        let Some(remedy) = super::remedy_for(self.machine, self.host.system, monitor, verdict) else {
            return Ok(verdict);
        };
        self.machine.apply(remedy, self.host.system, monitor.iterations())?;
        self.anderson.forget();
        monitor.start_phase();
        Ok(None)
    }
}

impl Multigrid for Nonlinear<'_> {
    fn iterate(&self) -> &[f64] {
        self.host.u
    }
}
