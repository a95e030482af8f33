//! A solver whose k and c, like its source and its answer, never leave the device.

use super::Solver;
use super::host_levels::{HostLevels, NOTE};
use super::on_device::device;
use crate::gpu::{DeviceArray, DeviceK};
use crate::problem::{
    Approach, Backend, Coarsening, Conductivity, Error, Krylov, Method, Options, Precision, Problem, Prolongation,
    Report, Restriction, Result,
};
use crate::webgpu::Gpu;

/// Solves `-div(k grad u) + c u = f` with k and c from your own buffers, and builds its levels on the device.
///
/// It takes equal Cartesian cells, fixed points, and any linear sides whose alpha and beta are constant. Its levels are made
/// by aggregation, so they follow jumps in k. It never changes its method, and it refuses each option that it cannot follow.
///
/// Where the levels do not fit in one binding, the grid is split into blocks and [`solve`](Self::solve) has the host build them,
/// with a note in its report. Cycles can then be recorded only after that call, and without a status.
///
/// `examples/two_phase.rs` steps a flow with it.
#[derive(Debug)]
pub struct DeviceSolver {
    solver: Solver,
    /// Whether nothing in the problem pins u.
    is_closed: bool,
    /// Present if the levels do not fit in one binding.
    host_levels: Option<HostLevels>,
}

fn typical_k(problem: &Problem) -> Option<f64> {
    if let Conductivity::Isotropic(k) = &problem.k { k.constant().filter(|&k| k > 0.0) } else { None }
}

/// Names the first thing that the kernels which assemble the operator cannot do.
fn obstacle(problem: &Problem, options: &Options) -> Option<&'static str> {
    let obstacles = [
        (typical_k(problem).is_none(), "a k in the problem that is not one positive number"),
        (problem.c.constant().is_none_or(|c| c < 0.0), "a c in the problem that varies or is negative"),
        (problem.has_convection(), "convection"),
        (!problem.bodies.is_empty(), "bodies"),
        (problem.unknown_values().is_some(), "open sides"),
        (problem.g.is_some() || problem.has_nonlinear_flux(), "nonlinear terms"),
        (problem.bounds.iter().any(Option::is_some), "bounds"),
        (options.method != Method::Auto, "a method other than auto"),
        (options.coarsening != Coarsening::Auto, "a coarsening other than auto"),
        (options.approach != Approach::Auto || options.step.is_some(), "approach or step"),
        (options.restriction != Restriction::default(), "a choice of restriction"),
        (options.prolongation != Prolongation::default(), "a choice of prolongation"),
        (options.krylov == Krylov::Gcr, "GCR"),
        (options.max_levels.or(options.handoff).is_some(), "max_levels or handoff"),
        (options.backend == Backend::Cpu, "the CPU back end"),
    ];
    obstacles.into_iter().find_map(|(applies, obstacle)| applies.then_some(obstacle))
}

fn refuse(obstacle: &str) -> Error {
    Error::unsupported(format!("a DeviceSolver does not cover {obstacle}; use Solver"))
}

impl DeviceSolver {
    /// The problem's k and c are single numbers of typical size, which hold until the first update. Give the options your
    /// device with [`Options::gpu`].
    pub fn new(problem: &Problem, options: &Options) -> Result<Self> {
        problem.grid.require_uniform("a DeviceSolver")?;
        obstacle(problem, options).map_or(Ok(()), |obstacle| Err(refuse(obstacle)))?;
        let krylov = if options.krylov == Krylov::Auto { Krylov::Cg } else { options.krylov };
        let gpu = options.gpu.clone().map_or_else(Gpu::open, Ok)?;
        let fits = gpu.can_aggregate(problem.mesh()?.points.shape, options.precision == Precision::Double);
        let options = options.clone().gpu(&gpu).krylov(krylov).fallback(false);
        let options = Options { has_device_coefficients: fits, ..options };
        let mut solver = Solver::new(&Problem { has_frozen_k: fits, ..problem.clone() }, &options)?;
        if !solver.system.has_constant_side_laws() {
            return Err(refuse("a Robin side whose alpha or beta varies, or whose signs differ"));
        }
        let device = device(&mut solver.state)?;
        device.check_solve_in_buffers(&solver.system)?;
        if fits {
            device.prepare_for_updates(&solver.system, typical_k(problem).unwrap_or_default())?;
        }
        let host_levels = (!fits).then(|| HostLevels::new(problem, &solver)).transpose()?;
        Ok(Self { is_closed: solver.system.regions.any_float, solver, host_levels })
    }

    /// Records into `encoder` the assembly of the operator and of all its levels. Nothing is read back.
    ///
    /// k is given at the points, and must lie between 1e-18 and 1e18. Without a buffer, c is the problem's. A large c
    /// with f = c·value holds u at that value, and a tiny k makes a solid, so these also serve as masks that move.
    pub fn record_update(
        &mut self,
        encoder: &mut wgpu::CommandEncoder,
        k: DeviceArray,
        c: Option<DeviceArray>,
    ) -> Result<()> {
        self.record_coefficients(encoder, DeviceK::AtPoints(k), c)
    }

    /// The same with k on the faces, as one array for each axis in the shapes of [`Problem::k_on_faces`]. For cut cells, give
    /// k times the open share of each face, and f times the open share of each cell.
    ///
    /// A face may have k = 0. A point that has only such faces, and no c, is solid: its f is ignored and its u is 0. A closed
    /// box has its net source and its mean removed over all other points together, so a pocket that is sealed off converges
    /// only if its own net source is zero.
    pub fn record_update_on_faces(
        &mut self,
        encoder: &mut wgpu::CommandEncoder,
        k: &[DeviceArray],
        c: Option<DeviceArray>,
    ) -> Result<()> {
        self.record_coefficients(encoder, DeviceK::OnFaces(k), c)
    }

    fn record_coefficients(
        &mut self,
        encoder: &mut wgpu::CommandEncoder,
        k: DeviceK,
        c: Option<DeviceArray>,
    ) -> Result<()> {
        let Solver { system, state, .. } = &mut self.solver;
        if c.is_some() && self.is_closed {
            return Err(Error::invalid("c", "would pin a closed box; give the problem a typical c above zero"));
        }
        device(state)?.accept_coefficients(system, k, c)?;
        match &mut self.host_levels {
            Some(levels) => levels.record_update(&mut self.solver, encoder, k, c),
            None => device(state)?.record_coefficients(system, k, c, encoder),
        }
    }

    /// See [`Solver::record_cycles`]. It may share an encoder with updates.
    pub fn record_cycles(
        &mut self,
        encoder: &mut wgpu::CommandEncoder,
        f: DeviceArray,
        u: DeviceArray,
        cycles: usize,
    ) -> Result<()> {
        self.host_levels.iter().try_for_each(|levels| levels.check_recording(false))?;
        self.solver.record_cycles(encoder, f, u, cycles)
    }

    /// The same, and then writes a [`DeviceStatus`](crate::interop::DeviceStatus) to the start of the `STORAGE` buffer `status`.
    /// That costs two more residuals and no wait. Only the residual is judged, where a solve also estimates the error.
    pub fn record_checked_cycles(
        &mut self,
        encoder: &mut wgpu::CommandEncoder,
        f: DeviceArray,
        u: DeviceArray,
        cycles: usize,
        status: &wgpu::Buffer,
    ) -> Result<()> {
        self.host_levels.iter().try_for_each(|levels| levels.check_recording(true))?;
        self.solver.record(encoder, [f, u], cycles, Some(status))
    }

    /// See [`Solver::set_tolerance`].
    pub fn set_tolerance(&mut self, tolerance: f64) -> Result<f64> {
        self.solver.set_tolerance(tolerance)
    }

    /// See [`Solver::set_absolute_tolerance`].
    pub fn set_absolute_tolerance(&mut self, tolerance: f64) -> Result<f64> {
        self.solver.set_absolute_tolerance(tolerance)
    }

    /// See [`Solver::solve_on_device`]. Submit the update first. Its k and c are checked here.
    pub fn solve(&mut self, f: DeviceArray, u: DeviceArray) -> Result<Report> {
        if let Some(levels) = &mut self.host_levels {
            levels.build(&mut self.solver)?;
            let mut report = self.solver.solve_on_device(f, u)?;
            report.notes.push(NOTE.into());
            return Ok(report);
        }
        let device = device(&mut self.solver.state)?;
        device.check_coefficients()?;
        device.review_levels(false)?;
        self.solver.solve_on_device(f, u)
    }
}
