//! Single kernels of either back end, for this crate's own benchmarks and parity tests.
//! It is no part of the stable interface.

use ndarray::ArrayD;

use crate::discrete::System;
use crate::mesh::Sampler;
use crate::multigrid::cycle::{Leg, coarse_correction, cycle};
use crate::multigrid::engine::Host;
use crate::multigrid::engine::Vector::{Base, Correction, Residual, Room, Spare};
use crate::problem::{Cycle, Field, Options, Problem, Report, Result};
use crate::solver::{Machine, Solver};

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

/// A solver's engine, loaded with a right-hand side and a correction.
pub struct Kernels {
    system: System,
    machine: Machine,
    rhs: Vec<f64>,
    u: Vec<f64>,
    /// What the last kernel reduced to.
    scalar: f64,
}

impl Kernels {
    /// Loads `rhs` and `x`, which count only at the unknowns.
    pub fn new(problem: &Problem, options: &Options, rhs: &Field, x: &Field) -> Result<Self> {
        let (system, mut machine) = Solver::new(problem, options)?.into_parts();
        let sample = |field: &Field| {
            let mut values = Sampler::new("the input", field, system.mesh.points)?.values(&system.pool)?.into_owned();
            system.given().for_each(|(at, _)| values[at] = 0.0);
            Ok::<_, crate::problem::Error>(values)
        };
        let (rhs, mut u, engine) = (sample(rhs)?, sample(x)?, machine.engine.as_mut());
        engine.reserve(1)?;
        engine.write(Residual, &rhs, 1.0);
        engine.write(Correction, &u, 1.0);
        if system.g.is_some() {
            engine.write(Base, &u, 0.5);
        }
        for end in (0..2).filter(|_| system.has_bounds()) {
            engine.write(
                Room(end),
                &(0..u.len()).map(|at| system.bounds_at(at)[end].clamp(-1e30, 1e30)).collect::<Vec<_>>(),
                1.0,
            );
        }
        if let Some(corrector) = engine.corrector() {
            corrector.begin(&Host { system: &system, rhs: &rhs, u: &mut u }, false)?;
        }
        Ok(Self { system, machine, rhs, u, scalar: 0.0 })
    }

    /// Runs a kernel some times, and waits for it.
    pub fn run(&mut self, kernel: Kernel, repeats: usize) -> Result<()> {
        let Self { system, machine: Machine { engine, place, .. }, rhs, u, scalar } = self;
        crate::solver::enter(place, system, || {
            for _ in 0..repeats {
                match kernel {
                    Kernel::Copy => engine.combine(Spare(0), 0.0, (1.0, Correction)),
                    Kernel::Smooth => engine.levels().smooth(0, Leg::Down),
                    Kernel::Apply => engine.apply(Correction, Spare(0)),
                    Kernel::Restrict => engine.levels().restrict(0),
                    Kernel::Prolong => engine.levels().prolong(0),
                    Kernel::Descend => engine.levels().descend(0, true),
                    Kernel::Ascend => engine.levels().ascend(0),
                    Kernel::Dot => *scalar = engine.dots(&[[Residual, Correction]])?[0],
                    Kernel::Coarse => coarse_correction(engine.levels(), 0, Cycle::V),
                    Kernel::Cycle => cycle(engine.levels(), 0, Cycle::V, false),
                    Kernel::Correct => {
                        if let Some(corrector) = engine.corrector() {
                            *scalar = corrector.correct(
                                &mut Host { system, rhs, u },
                                Some((0.3, Correction)),
                                1.0 / system.scale,
                            )?;
                        }
                    }
                }
            }
            #[cfg(feature = "gpu")]
            engine.device().map(|device| device.finish()).transpose()?;
            Ok(())
        })
    }

    /// The last reduction, and the right-hand side, the correction and the spare vector.
    pub fn state(&mut self) -> Result<(f64, Vec<ArrayD<f64>>)> {
        let read = |vector| {
            let mut values = vec![0.0; self.u.len()];
            self.machine.engine.read(vector, &mut values).map(|()| self.system.mesh.points.into_array(values))
        };
        Ok((self.scalar, [Residual, Correction, Spare(0)].into_iter().map(read).collect::<Result<_>>()?))
    }

    /// A report that holds only the counters since the last one.
    pub fn report(&mut self) -> Report {
        let mut report = Report::new(self.system.unknowns);
        self.machine.account(&mut report);
        report
    }
}

/// The WGSL of every pipeline compiled on a device so far that needs no f64.
#[cfg(feature = "gpu")]
pub fn portable_shaders(gpu: &crate::interop::Gpu) -> Vec<String> {
    gpu.context.portable_sources()
}
