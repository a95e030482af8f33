//! Single kernels of either back end, for this crate's own benchmarks and parity tests.
//! It is no part of the stable interface.

use ndarray::ArrayD;

use crate::discrete::System;
#[cfg(feature = "gpu")]
pub use crate::gpu::{finish_profile, start_profile};
use crate::mesh::Sampler;
use crate::multigrid::backend::HostArrays;
use crate::multigrid::backend::Vector::{self, Base, Correction, Lower, Rhs, Upper};
use crate::multigrid::cycle::{Leg, coarse_correction, cycle};
use crate::problem::{Cycle, Error, Field, Method, Options, Problem, Report, Result};
use crate::solver::{Solver, SolverState};
#[cfg(feature = "gpu")]
pub use crate::webgpu::profile::KernelCost;

/// The vector that copies and products are written to.
const OUTPUT: Vector = Vector::Krylov(0);

/// The options with the finest level split into at least this many blocks, if it has enough planes.
pub fn in_blocks(options: &Options, blocks: usize) -> Options {
    Options { blocks: blocks.max(1), ..options.clone() }
}

/// A pass over the finest level.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kernel {
    /// One vector into another.
    Copy,
    /// The sweeps of the way down.
    Smooth,
    /// The operator times a vector.
    Apply,
    /// The residual and its restriction.
    Restrict,
    /// Adding the coarse correction.
    Prolong,
    /// The whole way down from a zero guess: sweeps, residual and restriction.
    Descend,
    /// The whole way up: prolongation and sweeps.
    Ascend,
    /// An inner product.
    Dot,
    /// The f64 update, residual and norm.
    Correct,
    /// Restriction, all coarser levels and prolongation.
    Coarse,
    /// A V-cycle.
    Cycle,
}

impl Kernel {
    /// The kernels that touch only the finest level and the next.
    pub const PASSES: [Self; 9] = [
        Self::Copy,
        Self::Smooth,
        Self::Apply,
        Self::Restrict,
        Self::Prolong,
        Self::Descend,
        Self::Ascend,
        Self::Dot,
        Self::Correct,
    ];

    /// The bytes per point that a constant-coefficient pass in mixed precision cannot avoid moving:
    /// each array once for reading and once for writing.
    pub fn least_bytes(self, dimensions: usize) -> f64 {
        let coarse = 4.0 / f64::from(1 << dimensions);
        match self {
            Self::Copy | Self::Apply | Self::Dot => 8.0,
            Self::Smooth => 12.0,
            Self::Restrict | Self::Prolong | Self::Descend => 8.0 + coarse,
            Self::Ascend => 12.0 + coarse,
            Self::Correct => 32.0,
            Self::Coarse | Self::Cycle => f64::NAN,
        }
    }
}

/// A solver's levels, loaded with a right-hand side and a correction.
pub struct Kernels {
    system: System,
    state: SolverState,
    rhs: Vec<f64>,
    u: Vec<f64>,
    /// What the last kernel reduced to.
    scalar: f64,
}

impl Kernels {
    /// Loads `rhs` and `x`, which count only at the unknowns.
    pub fn new(problem: &Problem, options: &Options, rhs: &Field, x: &Field) -> Result<Self> {
        // That method always has the levels of the problem itself, and never those of a Jacobian.
        let (system, mut state) = Solver::new(problem, &options.clone().method(Method::Enclosure))?.into_parts();
        let sample = |field: &Field| {
            let mut values = Sampler::new("the input", field, &system.mesh.points)?.values(&system.pool)?.into_owned();
            system.given().for_each(|(at, _)| values[at] = 0.0);
            Ok::<_, Error>(values)
        };
        let (rhs, mut u, multigrid) = (sample(rhs)?, sample(x)?, state.multigrid.as_mut());
        multigrid.reserve(1)?;
        multigrid.write(Rhs, &rhs, 1.0);
        multigrid.write(Correction, &u, 1.0);
        if system.g.is_some() {
            multigrid.write(Base, &u, 0.5);
        }
        for (end, bound) in [Lower, Upper].into_iter().enumerate().filter(|_| system.has_bounds()) {
            let values: Vec<_> = (0..u.len()).map(|at| system.bounds_at(at)[end].clamp(-1e30, 1e30)).collect();
            multigrid.write(bound, &values, 1.0);
        }
        multigrid.f64_kernels().load(&HostArrays { system: &system, rhs: &rhs, u: &mut u }, false)?;
        Ok(Self { system, state, rhs, u, scalar: 0.0 })
    }

    /// Runs a kernel some times, and waits for it.
    pub fn run(&mut self, kernel: Kernel, repeats: usize) -> Result<()> {
        let Self { system, state: SolverState { multigrid, backend, .. }, rhs, u, scalar } = self;
        backend.enter(system, || {
            for _ in 0..repeats {
                match kernel {
                    Kernel::Copy => multigrid.combine(OUTPUT, 0.0, (1.0, Correction)),
                    Kernel::Apply => multigrid.apply(Correction, OUTPUT),
                    Kernel::Dot => *scalar = multigrid.dots(&[[Rhs, Correction]])?[0],
                    Kernel::Correct => {
                        let (host, step) = (&mut HostArrays { system, rhs, u }, Some((0.3, Correction)));
                        *scalar = multigrid.f64_kernels().correct(host, step, 1.0 / system.scale)?.residual;
                    }
                    _ => multigrid.with_levels(&mut |levels| match kernel {
                        Kernel::Smooth => levels.smooth(0, Leg::Down),
                        Kernel::Restrict => levels.restrict(0),
                        Kernel::Prolong => levels.prolong(0),
                        Kernel::Descend => levels.descend(0, true),
                        Kernel::Ascend => levels.ascend(0),
                        Kernel::Coarse => coarse_correction(levels, 0, Cycle::V),
                        _ => cycle(levels, 0, Cycle::V, false),
                    }),
                }
            }
            Ok::<_, Error>(())
        })?;
        #[cfg(feature = "gpu")]
        self.state.device().map(|device| device.finish()).transpose()?;
        Ok(())
    }

    /// The last reduction, and the right-hand side, the correction and the output of copies and products.
    pub fn state(&mut self) -> Result<(f64, Vec<ArrayD<f64>>)> {
        let read = |vector| {
            let mut values = vec![0.0; self.u.len()];
            self.state.multigrid.read((1.0, vector), &mut values).map(|()| self.system.mesh.points.user_array(values))
        };
        Ok((self.scalar, [Rhs, Correction, OUTPUT].into_iter().map(read).collect::<Result<_>>()?))
    }

    /// A report that holds only the counters since the last one.
    pub fn report(&mut self) -> Report {
        let mut report = Report::new(self.system.unknowns);
        self.state.account(&mut report);
        report
    }
}

/// The WGSL of every pipeline compiled on a device so far that needs no f64.
#[cfg(feature = "gpu")]
pub fn portable_shaders(gpu: &crate::webgpu::Gpu) -> Vec<String> {
    gpu.context.portable_sources()
}
