//! Cycles, with or without a Krylov method, inside a correction loop.

use super::Multigrid;
use super::backend::{Machine, enter};
use super::workspace::{ScratchArray, Workspace};
use crate::discrete::Magnitudes;
use crate::multigrid::cycle::{cycle, shape_after};
use crate::multigrid::engine::Vector::{Correction, Residual, Spare};
use crate::multigrid::engine::{Engine, Host, Term};
use crate::multigrid::iteration::Iteration;
use crate::multigrid::krylov::Accelerator;
use crate::multigrid::stopping::{Monitor, Probe};
use crate::problem::{Cycle, Error, Krylov, Precision, Result, Stop};
use crate::runtime::simd::power_of_two_below;

/// Where the iterate lives and the residual is computed.
enum Keeper {
    /// The engine, in f64.
    Engine,
    /// The host, in f64, with an array for what crosses over.
    Host(ScratchArray),
    /// The engine, in f32: spare vector 0 is the change in u and 1 the first residual. `unit` turns
    /// the residual's length into its norm.
    Single { buffer: ScratchArray, unit: f64 },
}

pub(super) struct Linear<'a> {
    machine: &'a mut Machine,
    host: Host<'a>,
    keeper: Keeper,
    accelerator: Accelerator,
    /// The engine holds the residual times this power of two, which keeps it in the range of f32.
    scale: f64,
    norm: f64,
    reference: f64,
    /// The last change in u.
    last_step: Option<Term>,
    /// Whether the host's iterate and the norm are final.
    is_settled: bool,
}

impl<'a> Linear<'a> {
    /// Records the first residual. With `on_host` the iterate is in `host.u` after every step.
    pub fn start(
        machine: &'a mut Machine,
        host: Host<'a>,
        workspace: &Workspace,
        monitor: &mut Monitor,
        from_zero: bool,
        on_host: bool,
    ) -> Result<Self> {
        let system = host.system;
        let drifts = system.drifts();
        let keeper = if machine.precision == Precision::Single && !on_host && !drifts {
            Keeper::Single { buffer: workspace.lend(system.len())?, unit: 0.0 }
        } else if on_host || drifts || machine.engine.corrector().is_none() {
            Keeper::Host(workspace.lend(system.len())?)
        } else {
            Keeper::Engine
        };
        let lifts = from_zero && machine.plan.options.cycle == Cycle::Fmg;
        if lifts {
            system.lift_boundary_values(host.u);
        }
        let accelerator = Accelerator::new(Krylov::None, machine.engine.as_mut(), 0)?;
        let mut linear = Self {
            machine,
            host,
            keeper,
            accelerator,
            scale: 1.0,
            norm: monitor.reference,
            reference: monitor.reference,
            last_step: None,
            is_settled: false,
        };
        linear.resume(from_zero && !lifts)?;
        monitor.record(if lifts && linear.norm > monitor.tolerance * monitor.reference {
            monitor.reference
        } else {
            linear.norm
        });
        Ok(linear)
    }

    /// Hands the host's iterate to the keeper.
    fn resume(&mut self, from_zero: bool) -> Result<()> {
        let (engine, system) = (self.machine.engine.as_mut(), self.host.system);
        let first_spare = if matches!(self.keeper, Keeper::Single { .. }) { 2 } else { 0 };
        self.accelerator = Accelerator::new(self.machine.krylov, engine, first_spare)?;
        (self.last_step, self.is_settled) = (None, false);
        if let Keeper::Single { buffer, unit } = &mut self.keeper {
            self.norm = system.residual(self.host.u, self.host.rhs, buffer);
            self.scale = 1.0 / power_of_two_below(self.norm);
            engine.write(Residual, buffer, self.scale);
            engine.combine(Spare(1), 0.0, (1.0, Residual));
            engine.combine(Spare(0), 0.0, (0.0, Residual));
            *unit = self.norm / engine.dots(&[[Residual; 2]])?[0].sqrt();
            return Ok(());
        }
        if let (Keeper::Engine, Some(corrector)) = (&self.keeper, engine.corrector()) {
            corrector.begin(&self.host, from_zero)?;
        }
        self.correct(None)?;
        if !(1e-6..1e6).contains(&(self.norm * self.scale)) {
            // The first guess is far better or worse than none, so the scale was a poor one.
            self.norm = system.residual_norm(self.host.u, self.host.rhs);
            self.correct(None)?;
        }
        Ok(())
    }

    /// Takes a step, given for the scaled residual and operator, and computes the new residual.
    fn correct(&mut self, step: Option<Term>) -> Result<()> {
        let (engine, host) = (self.machine.engine.as_mut(), &mut self.host);
        self.last_step = step.map(|(factor, vector)| (factor / self.scale / host.system.scale, vector));
        match &mut self.keeper {
            Keeper::Engine => {
                self.scale = 1.0 / power_of_two_below(self.norm);
                self.norm = engine.corrector().expect("the keeper was chosen for it").correct(
                    host,
                    self.last_step,
                    self.scale,
                )?;
            }
            Keeper::Host(buffer) => {
                if let Some((factor, vector)) = self.last_step {
                    engine.read(vector, buffer)?;
                    host.system.pool.update(host.u, |i, value| value + factor * buffer[i]);
                }
                self.norm = host.system.residual(host.u, host.rhs, buffer);
                self.scale = 1.0 / power_of_two_below(self.norm);
                engine.write(Residual, buffer, self.scale);
            }
            Keeper::Single { unit, .. } => {
                step.inspect(|&step| engine.combine(Spare(0), 1.0, step));
                engine.apply(Spare(0), Residual);
                engine.combine(Residual, -1.0, (1.0, Spare(1)));
                self.norm = *unit * engine.dots(&[[Residual; 2]])?[0].sqrt();
            }
        }
        Ok(())
    }

    /// Brings the iterate to the host in its final form, and measures it there if it was elsewhere.
    fn settle(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.is_settled, true) {
            return Ok(());
        }
        let (engine, host) = (self.machine.engine.as_mut(), &mut self.host);
        let system = host.system;
        let has_moved = match &mut self.keeper {
            Keeper::Engine => engine.corrector().expect("the keeper was chosen for it").end(host)?,
            Keeper::Host(_) => false,
            Keeper::Single { buffer, .. } => {
                engine.read(Spare(0), buffer)?;
                system.pool.update(host.u, |i, value| value + buffer[i] / self.scale / system.scale);
                true
            }
        };
        if !self.norm.is_finite() {
            host.u.fill(0.0);
            system.admit(host.u);
        }
        system.remove_means(host.u);
        if has_moved || !system.regions.floating.is_empty() || !self.norm.is_finite() {
            self.norm = match &mut self.keeper {
                Keeper::Host(buffer) => system.residual(host.u, host.rhs, buffer),
                _ => system.residual_norm(host.u, host.rhs),
            };
        }
        Ok(())
    }

    /// Checks a success against the host's own residual, which no fault of a device can reach.
    fn confirm(&mut self, monitor: &Monitor, stop: Stop, claimed: f64) -> Result<Option<Stop>> {
        if monitor.residual() <= monitor.tolerance {
            return Ok(Some(Stop::Tolerance));
        }
        let floor = monitor.floor(self.host.system.magnitudes(self.host.u, self.host.rhs));
        // Removing a mean or leaving f32 changes the residual too.
        let is_verbatim = matches!(self.keeper, Keeper::Engine) && self.host.system.regions.floating.is_empty();
        if monitor.residual() <= floor && (stop == Stop::Rounding || monitor.is_out_of_iterations()) {
            Ok(Some(Stop::Rounding))
        } else if monitor.residual() > 8.0 * claimed + floor && is_verbatim {
            let reason = format!(
                "it reported a residual of {claimed:.3e} for an answer whose residual is {:.3e}, so it dropped work",
                monitor.residual()
            );
            Err(Error::Device { reason })
        } else {
            Ok(monitor.is_out_of_iterations().then_some(Stop::MaxIterations))
        }
    }
}

impl Probe for Linear<'_> {
    fn magnitudes(&mut self) -> Result<Magnitudes> {
        let (engine, host) = (self.machine.engine.as_mut(), &self.host);
        Ok(match &mut self.keeper {
            Keeper::Engine => {
                engine.corrector().expect("the keeper was chosen for it").magnitudes(host, self.reference)?
            }
            Keeper::Host(_) => host.system.magnitudes(host.u, host.rhs),
            Keeper::Single { buffer, .. } => {
                engine.read(Spare(0), buffer)?;
                host.system.pool.update(buffer, |i, change| host.u[i] + change / self.scale / host.system.scale);
                host.system.magnitudes(buffer, host.rhs)
            }
        })
    }

    fn step_norm(&mut self) -> Result<f64> {
        self.machine.length_of(self.last_step)
    }
}

impl Iteration for Linear<'_> {
    fn step(&mut self, monitor: &mut Monitor) -> Result<f64> {
        if self.is_settled {
            self.resume(false)?;
        }
        let shape = shape_after(self.machine.plan.options.cycle, monitor.iterations());
        enter(&self.machine.place.clone(), self.host.system, || {
            let engine = self.machine.engine.as_mut();
            cycle(engine.levels(), 0, shape, true);
            let (system, keeper) = (self.host.system, &mut self.keeper);
            let balance = |engine: &mut dyn Engine, image| {
                if let (true, Keeper::Host(buffer)) = (system.drifts(), keeper) {
                    engine.read(image, buffer)?;
                    system.remove_net(buffer);
                    engine.write(image, buffer, 1.0);
                }
                Ok(())
            };
            // Scaling the first pass of full multigrid would spoil its accuracy.
            let step = if shape == Cycle::Fmg { (1.0, Correction) } else { self.accelerator.step(engine, balance)? };
            self.correct(Some(step))
        })?;
        Ok(self.norm)
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        let system = self.host.system;
        let remedy = super::remedy_for(self.machine, system, monitor, verdict);
        if verdict.is_none() && remedy.is_none() {
            return Ok(None);
        }
        let claimed = monitor.residual();
        if remedy.is_some() && claimed > 1e3 * monitor.history[0].max(1.0) {
            // Starting again is quicker than undoing a divergence.
            self.norm = f64::INFINITY;
        }
        if let Some(super::backend::Remedy::Accelerate(method)) =
            remedy.filter(|_| self.norm.is_finite() && !self.is_settled)
        {
            // The iterate can stay where it is.
            let first_spare = if matches!(self.keeper, Keeper::Single { .. }) { 2 } else { 0 };
            self.accelerator = Accelerator::new(method, self.machine.engine.as_mut(), first_spare)?;
        } else {
            self.settle()?;
            monitor.revise(self.norm);
        }
        if let Some(remedy) = remedy {
            self.machine.apply(remedy, system, monitor.iterations())?;
            monitor.start_phase();
            return Ok(None);
        }
        match verdict {
            Some(stop) if stop.is_success() => self.confirm(monitor, stop, claimed),
            _ => Ok(verdict),
        }
    }
}

impl Multigrid for Linear<'_> {
    fn iterate(&self) -> &[f64] {
        self.host.u
    }
}
