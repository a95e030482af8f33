//! A solver whose k and c, like its source and its answer, never leave the device.

use super::Solver;
use super::on_device::device;
use crate::gpu::DeviceArray;
use crate::problem::{Backend, Coarsening, Conductivity, Error, Krylov, Method, Options, Problem, Report, Result};

/// Solves `-div(k grad u) + c u = f` with k and c from your own buffers, and builds its levels on the device.
///
/// It takes equal Cartesian cells, fixed points, and any linear sides whose alpha and beta are constant. Its levels are made
/// by aggregation, so they follow jumps in k.
///
/// `examples/two_phase.rs` steps a flow with it.
#[derive(Debug)]
pub struct DeviceSolver(Solver);

/// Names the first thing that the kernels which assemble the operator cannot do.
fn obstacle(problem: &Problem, options: &Options) -> Option<&'static str> {
    let is_typical_k = matches!(&problem.k, Conductivity::Isotropic(k) if k.constant().is_some_and(|k| k > 0.0));
    let obstacles = [
        (!is_typical_k, "a k in the problem that is not one positive number"),
        (problem.c.constant().is_none_or(|c| c < 0.0), "a c in the problem that varies or is negative"),
        (problem.has_convection(), "convection"),
        (!problem.bodies.is_empty(), "bodies"),
        (problem.unknown_values().is_some(), "open sides"),
        (problem.g.is_some() || problem.has_nonlinear_flux(), "nonlinear terms"),
        (problem.bounds.iter().any(Option::is_some), "bounds"),
        (options.method != Method::Auto, "a method other than auto"),
        (options.coarsening != Coarsening::Auto, "a coarsening other than auto"),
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
        let options = options.clone().backend(Backend::Gpu).krylov(krylov).fallback(false);
        let options = Options { has_device_coefficients: true, ..options };
        let mut solver = Solver::new(&Problem { has_frozen_k: true, ..problem.clone() }, &options)?;
        if !solver.system.has_constant_side_laws() {
            return Err(refuse("a Robin side whose alpha or beta varies, or whose signs differ"));
        }
        device(&mut solver.state)?.prepare_for_coefficients(&solver.system)?;
        Ok(Self(solver))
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
        let Solver { system, state, .. } = &mut self.0;
        if c.is_some() && system.regions.any_float {
            return Err(Error::invalid("c", "would pin a closed box; give the problem a typical c above zero"));
        }
        device(state)?.record_coefficients(system, (k, c), encoder)
    }

    /// See [`Solver::record_cycles`]. It may share an encoder with updates.
    pub fn record_cycles(
        &mut self,
        encoder: &mut wgpu::CommandEncoder,
        f: DeviceArray,
        u: DeviceArray,
        cycles: usize,
    ) -> Result<()> {
        self.0.record_cycles(encoder, f, u, cycles)
    }

    /// See [`Solver::solve_on_device`]. Submit the update first. Its k and c are checked here.
    pub fn solve(&mut self, f: DeviceArray, u: DeviceArray) -> Result<Report> {
        let device = device(&mut self.0.state)?;
        device.check_coefficients()?;
        device.review_levels(false)?;
        self.0.solve_on_device(f, u)
    }
}
