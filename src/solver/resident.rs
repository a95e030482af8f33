//! Solves whose data never leaves the device.

use std::ops::ControlFlow;
use std::time::Instant;

use super::Solver;
use super::backend::{Machine, Remedy};
use crate::discrete::{Magnitudes, System};
use crate::gpu::OnDevice;
use crate::interop::DeviceArray;
use crate::multigrid::cycle::{cycle, shape_after};
use crate::multigrid::engine::{Corrector, Host, Term};
use crate::multigrid::iteration::{Iteration, iterate};
use crate::multigrid::krylov::Accelerator;
use crate::multigrid::stopping::{Monitor, Probe};
use crate::problem::{Error, Krylov, Method, Report, Result, Solution, Stop};
use crate::runtime::simd::power_of_two_below;

fn device(machine: &mut Machine) -> Result<&mut dyn OnDevice> {
    machine.engine.device().ok_or_else(|| Error::unsupported("device buffers need a solver built with Options::gpu"))
}

struct Resident<'a> {
    machine: &'a mut Machine,
    /// Its arrays are empty: they are on the device.
    host: Host<'a>,
    accelerator: Accelerator,
    scale: f64,
    norm: f64,
    reference: f64,
    last_step: Option<Term>,
}

fn corrector(machine: &mut Machine) -> &mut dyn Corrector {
    machine.engine.corrector().expect("importing the source checked for it")
}

impl Resident<'_> {
    /// Measures the residual with no idea of its size, trying scales until its squares fit in f32.
    fn measure(&mut self, name: &str) -> Result<f64> {
        for power in [0, 1000, 60, -60, 120, -120, 180, -180, 240, -240] {
            self.scale = 2_f64.powi(power);
            self.norm = corrector(self.machine).correct(&mut self.host, None, self.scale)?;
            // At the largest scale, only zero gives zero.
            if (1e-10..1e10).contains(&(self.norm * self.scale)) || (power == 1000 && self.norm == 0.0) {
                return Ok(self.norm);
            }
        }
        Err(Error::invalid(name, "holds a value that is not finite, or is beyond 1e±80 in size"))
    }
}

impl Probe for Resident<'_> {
    fn magnitudes(&mut self) -> Result<Magnitudes> {
        corrector(self.machine).magnitudes(&self.host, self.reference)
    }

    fn step_norm(&mut self) -> Result<f64> {
        self.machine.length_of(self.last_step)
    }
}

impl Iteration for Resident<'_> {
    fn step(&mut self, monitor: &mut Monitor) -> Result<f64> {
        let shape = shape_after(self.machine.plan.options.cycle, monitor.iterations());
        cycle(self.machine.engine.levels(), 0, shape, true);
        let (factor, vector) = self.accelerator.step(self.machine.engine.as_mut(), |_, _| Ok(()))?;
        self.last_step = Some((factor / self.scale / self.host.system.scale, vector));
        self.scale = 1.0 / power_of_two_below(self.norm);
        self.norm = corrector(self.machine).correct(&mut self.host, self.last_step, self.scale)?;
        Ok(self.norm)
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        let system: &System = self.host.system;
        let remedy = super::remedy_for(self.machine, system, monitor, verdict).and_then(|remedy| match remedy {
            // Raising the precision makes a new engine, which the iterate could not follow.
            Remedy::Double => (self.machine.krylov == Krylov::Cg && self.machine.plan.options.krylov == Krylov::Auto)
                .then_some(Remedy::Accelerate(Krylov::Gcr)),
            other => Some(other),
        });
        let Some(remedy) = remedy.filter(|_| self.norm.is_finite()) else {
            return Ok(verdict);
        };
        self.machine.apply(remedy, system, monitor.iterations())?;
        self.accelerator = Accelerator::new(self.machine.krylov, self.machine.engine.as_mut(), 0)?;
        self.last_step = None;
        corrector(self.machine).correct(&mut self.host, None, self.scale)?;
        monitor.start_phase();
        Ok(None)
    }
}

impl Solver {
    fn check_resident(&mut self) -> Result<()> {
        if self.options.method != Method::Auto {
            return Err(Error::unsupported("a solve on device buffers needs method = \"auto\""));
        }
        self.machine.mend(&self.system)
    }

    /// Solves a linear problem to the tolerance, from the source in `f` and the first guess in `u`.
    /// Only norms cross the bus. Submit whatever writes the buffers first.
    ///
    /// The report is that of the f64 iterate, before any rounding to an f32 `u`. After
    /// [`Error::NotConverged`], whose array is empty, `u` holds the last iterate.
    pub fn solve_on_device(&mut self, f: DeviceArray, u: DeviceArray) -> Result<Report> {
        let started = Instant::now();
        self.check_resident()?;
        let Self { system, machine, options, .. } = self;
        let imbalance = device(machine)?.import_source(system, f)?;
        system.check_imbalance((0, imbalance), options.remove_imbalance)?;
        let accelerator = Accelerator::new(machine.krylov, machine.engine.as_mut(), 0)?;
        let host = Host { system, rhs: &[], u: &mut [] };
        let mut method =
            Resident { machine, host, accelerator, scale: 1.0, norm: 0.0, reference: 0.0, last_step: None };
        method.reference = method.measure("f")?;
        let mut monitor = Monitor::new(options, method.reference);
        if method.reference > 0.0 {
            device(method.machine)?.import_guess(system, u)?;
            method.measure("u")?;
        }
        monitor.record(method.norm);
        let stop = iterate(&mut method, &mut monitor, &mut |_| ControlFlow::Continue(()))?;
        device(machine)?.export(system, u)?;
        let mut report = Report::new(system.unknowns);
        report.conclude(stop, monitor.history);
        report.imbalance = imbalance;
        self.complete(&mut report, started);
        Solution { u: ndarray::ArrayD::zeros(vec![0]), report }.checked().map(|solution| solution.report)
    }

    /// Records `cycles` plain cycles of a linear problem into `encoder`, improving `u` for the source
    /// `f`. Nothing is read back, so nothing is checked: not convergence, not NaN, and not the size of
    /// a closed box's net source, which is removed. Submit the encoder before updating the solver.
    ///
    /// Problems that need a Krylov method converge more slowly this way.
    pub fn record_cycles(
        &mut self,
        encoder: &mut wgpu::CommandEncoder,
        f: DeviceArray,
        u: DeviceArray,
        cycles: usize,
    ) -> Result<()> {
        self.check_resident()?;
        device(&mut self.machine)?.record(&self.system, encoder, [f, u], cycles)
    }
}
