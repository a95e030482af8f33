//! Solves whose source and answer never leave the device.

use web_time::Instant;

use super::Solver;
use super::defect_correction::DefectCorrection;
use super::state::SolverState;
use crate::gpu::{Device, DeviceArray};
use crate::multigrid::backend::HostArrays;
use crate::multigrid::iteration::iterate_unobserved;
use crate::multigrid::stopping::Monitor;
use crate::problem::{Error, Event, Krylov, Method, Report, Result, Solution};

/// The levels of islands can be checked only on the host, so beyond this contrast a solve on buffers gives a warning.
const MAX_UNCHECKED_CONTRAST: f64 = 1e15;

pub(super) fn device(state: &mut SolverState) -> Result<&mut Device> {
    state.device().ok_or_else(|| Error::unsupported("device buffers need a solver built with Options::gpu"))
}

/// The norm of the residual, or an error that blames the buffer that was read last.
fn checked_residual(method: &mut DefectCorrection, buffer: &str) -> Result<f64> {
    let norm = method.measure_residual()?;
    if norm == 0.0 || (1e-80..1e80).contains(&norm) {
        return Ok(norm);
    }
    Err(Error::invalid(buffer, "holds a value that is not finite, or is beyond 1e±80 in size"))
}

impl Solver {
    fn accept_buffers(&mut self, f: DeviceArray, u: DeviceArray) -> Result<()> {
        if self.options.method != Method::Auto {
            return Err(Error::unsupported("a solve on device buffers needs method = \"auto\""));
        } else if self.quasilinear.is_some() {
            return Err(Error::unsupported("a solve on device buffers does not cover a k that depends on u"));
        } else if self.has_unknown_values() {
            return Err(Error::unsupported("a solve on device buffers does not cover open sides or floating bodies"));
        } else if self.system.cross_terms.is_some() {
            return Err(Error::unsupported(
                "a solve on device buffers does not cover a tensor k with entries off the diagonal",
            ));
        }
        self.state.mend(&self.system)?;
        device(&mut self.state)?.accept_buffers(&self.system, f, u)
    }

    /// Solves a linear problem to the tolerance, from the source in `f` and the first guess in `u`.
    /// Only norms cross the bus. Submit whatever writes the buffers first.
    ///
    /// The report is that of the f64 iterate, before any rounding to an f32 `u`. After
    /// [`Error::NotConverged`], whose array is empty, `u` holds the last iterate.
    pub fn solve_on_device(&mut self, f: DeviceArray, u: DeviceArray) -> Result<Report> {
        let started = Instant::now();
        self.accept_buffers(f, u)?;
        let Self { system, state, options, workspace, .. } = self;
        let worst @ (imbalance, _) = device(state)?.import_source(system, f, options.absolute_tolerance)?;
        system.check_imbalance(worst, options.remove_imbalance)?;
        let (host, krylov) = (HostArrays { system, rhs: &[], u: &mut [] }, state.plan.krylov);
        let mut method = DefectCorrection::new(state, host, workspace, krylov)?;
        let mut monitor = Monitor::outermost(options, checked_residual(&mut method, "f")?, system.unknowns);
        let mut first_residual = 0.0;
        if monitor.reference > 0.0 {
            device(method.state)?.import_guess(system, u);
            first_residual = checked_residual(&mut method, "u")?;
        }
        method.begin(&mut monitor, first_residual);
        device(method.state)?.start_cycles(true);
        let stop = iterate_unobserved(&mut method, &mut monitor)?;

        // New levels may have come with the solve, and then the boundary terms have to be sent again.
        let device = device(state)?;
        device.accept_buffers(system, f, u)?;
        device.export_answer(system, u);
        device.finish()?;
        let contrast = device.contrast.unwrap_or(system.survey.contrast);
        let mut report = Report { imbalance, ..Report::new(system.unknowns) };
        monitor.conclude(stop, &mut report);
        if contrast > MAX_UNCHECKED_CONTRAST {
            report.note(&Event::ExtremeContrast { contrast, island_error: None });
        }
        self.complete(&mut report, started);
        Solution { u: ndarray::ArrayD::zeros(vec![0]), report }.checked().map(|solution| solution.report)
    }

    /// Records `cycles` iterations of a linear problem into `encoder`, improving `u` for the source
    /// `f`. Nothing is read back, so nothing is checked: not convergence, not NaN, and not the size of
    /// a floating region's net source, which is removed. Submit the encoder before updating the solver.
    ///
    /// Conjugate gradients accelerate the cycles where a solve would use them. A problem that needs GCR gets plain
    /// cycles, and converges more slowly.
    pub fn record_cycles(
        &mut self,
        encoder: &mut wgpu::CommandEncoder,
        f: DeviceArray,
        u: DeviceArray,
        cycles: usize,
    ) -> Result<()> {
        self.record(encoder, [f, u], cycles, None)
    }

    /// The same, and then a [`DeviceStatus`](crate::gpu::DeviceStatus) if there is a buffer for one.
    pub(super) fn record(
        &mut self,
        encoder: &mut wgpu::CommandEncoder,
        [f, u]: [DeviceArray; 2],
        cycles: usize,
        status: Option<&wgpu::Buffer>,
    ) -> Result<()> {
        self.accept_buffers(f, u)?;
        let Self { system, state, workspace, options, .. } = self;
        status.map(|status| device(state)?.accept_status(status)).transpose()?;
        if state.multigrid.handoff_level().is_some() {
            return Err(Error::unsupported(
                "recorded cycles cannot hand levels to the CPU; leave `handoff` and `max_levels` unset, and keep c from being very negative",
            ));
        }
        let krylov = if state.plan.krylov == Krylov::Cg { Krylov::Cg } else { Krylov::None };
        let mut method = DefectCorrection::new(state, HostArrays { system, rhs: &[], u: &mut [] }, workspace, krylov)?;
        device(method.state)?.start_recording(system, f, u, status.is_some());
        for done in 0..cycles {
            device(method.state)?.record_residual(system);
            let step = method.next_step(done)?;
            device(method.state)?.record_update(step);
        }
        if let Some(status) = status {
            device(state)?.record_status(system, options, status);
        }
        device(state)?.finish_recording(system, u, encoder)
    }
}
