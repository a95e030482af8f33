//! A hierarchy on its back ends, as the outer iterations see it: through handles, and in any precision.

use std::any::Any;

use super::backend::{F64Kernels, HostArrays, Kernels, Output, PointStep, Term, Vector};
use super::cycle::{Levels, cycle};
use super::hierarchy::{Hierarchy, RestrictField};
use super::levels::{Handoff, LevelRunner, NonlinearTerms};
use super::plan::Plan;
use super::stopping::Step;
use crate::discrete::{Scales, System};
use crate::problem::{Cycle, Result};
use crate::runtime::simd::Real;
use crate::runtime::{ThreadPool, memory};

/// Operations on the whole of the finest level, whatever its blocks, back end and precision.
pub(crate) trait Multigrid: Send {
    /// Takes new coefficients, keeping every buffer that still fits.
    fn rebuild(&mut self, system: &System, plan: &Plan) -> Result<()>;
    fn describe(&self, system: &System) -> String;
    fn with_levels(&mut self, work: &mut dyn FnMut(&mut dyn Levels));
    /// Makes room for this many Krylov vectors.
    fn reserve(&mut self, count: usize) -> Result<()>;
    /// Sets a vector to `scale` times `values`.
    fn write(&mut self, to: Vector, values: &[f64], scale: f64);
    fn read(&mut self, from: Term, values: &mut [f64]) -> Result<()>;
    /// `to = A from`, with the scaled linear operator.
    fn apply(&mut self, from: Vector, to: Vector);
    /// `to = keep·to + term`. With `keep` zero, `to` is not read.
    fn combine(&mut self, to: Vector, keep: f64, term: Term);
    fn dots(&mut self, pairs: &[[Vector; 2]]) -> Result<Vec<f64>>;
    /// The back end's own f64 kernels, or else the host's.
    fn f64_kernels(&mut self) -> &mut dyn F64Kernels;
    /// The back end that runs the finest level, for what only a device can do.
    fn finest_backend(&mut self) -> &mut dyn Any;
    /// The first level that a device leaves to the CPU.
    fn handoff_level(&self) -> Option<usize>;

    /// Sets [`Vector::Correction`] to one cycle on [`Vector::Rhs`].
    fn cycle(&mut self, shape: Cycle) {
        self.with_levels(&mut |levels| cycle(levels, 0, shape, true));
    }
}

pub(crate) struct Driver<T> {
    hierarchy: Hierarchy<T>,
    restrict_field: RestrictField<T>,
    /// The back end of the finest level.
    kernels: Box<dyn Kernels<T>>,
    /// The CPU, if that back end is a device.
    host: Option<Box<dyn Kernels<T>>>,
    handoff: Option<(usize, Cycle)>,
    terms: NonlinearTerms,
    pool: ThreadPool,
    /// One value per point, for f64 residuals on the host. It is empty until they are needed.
    scratch: Vec<f64>,
}

impl<T: Real> Driver<T> {
    /// A driver with no levels until its first rebuild.
    pub fn new(
        cpu: Box<dyn Kernels<T>>,
        restrict_field: RestrictField<T>,
        device: Option<Box<dyn Kernels<T>>>,
    ) -> Self {
        let (kernels, host) = match device {
            Some(device) => (device, Some(cpu)),
            None => (cpu, None),
        };
        let (hierarchy, terms, pool) = Default::default();
        Self { hierarchy, restrict_field, kernels, host, handoff: None, terms, pool, scratch: Vec::new() }
    }

    fn runner(&mut self) -> LevelRunner<'_, T> {
        let handoff = self.handoff.zip(self.host.as_mut());
        let handoff = handoff.map(|((level, cycle), host)| Handoff { level, host: host.as_mut(), cycle });
        LevelRunner { hierarchy: &self.hierarchy, kernels: self.kernels.as_mut(), terms: self.terms, handoff }
    }

    /// A device hands over the first small level, and in any case a coarsest one that it cannot solve itself.
    fn choose_handoff(&self, plan: &Plan) -> Option<usize> {
        let coarsest = self.hierarchy.levels.len() - 1;
        let is_small =
            |&level: &usize| plan.handoff_points > 0 && self.hierarchy.points_on(level) <= plan.handoff_points;
        (1..=coarsest).find(is_small).or(self.hierarchy.direct.inverse.is_none().then_some(coarsest))
    }

    fn with_scratch<R>(&mut self, len: usize, work: impl FnOnce(&mut Self, &mut [f64]) -> Result<R>) -> Result<R> {
        let mut scratch =
            if self.scratch.len() == len { std::mem::take(&mut self.scratch) } else { memory::zeroed(len)? };
        let result = work(self, &mut scratch);
        self.scratch = scratch;
        result
    }
}

impl<T: Real> Multigrid for Driver<T> {
    fn rebuild(&mut self, system: &System, plan: &Plan) -> Result<()> {
        self.hierarchy.rebuild(system, plan, self.restrict_field)?;
        self.terms = NonlinearTerms { reaction: system.g.is_some(), bounds: system.has_bounds() };
        self.pool = system.pool.clone();
        // Below the finest level, full multigrid visits the levels as an F-cycle does.
        let coarse_cycle = if plan.options.cycle == Cycle::Fmg { Cycle::F } else { plan.options.cycle };
        self.handoff = self.choose_handoff(plan).filter(|_| self.host.is_some()).map(|level| (level, coarse_cycle));
        let Hierarchy { levels, direct, .. } = &self.hierarchy;
        match self.handoff.zip(self.host.as_mut()) {
            Some(((level, _), host)) => {
                self.kernels.prepare(system, &levels[..=level], None)?;
                host.prepare(system, &levels[level..], Some(direct))
            }
            None => self.kernels.prepare(system, levels, Some(direct)),
        }
    }

    fn describe(&self, system: &System) -> String {
        let is_on_device = |level| self.host.is_some() && self.handoff_level().is_none_or(|handoff| level < handoff);
        self.hierarchy.describe(&system.mesh.points, |level| if is_on_device(level) { "GPU" } else { "CPU" })
    }

    fn with_levels(&mut self, work: &mut dyn FnMut(&mut dyn Levels)) {
        work(&mut self.runner());
    }

    fn reserve(&mut self, count: usize) -> Result<()> {
        self.hierarchy.levels[0].iter().try_for_each(|block| self.kernels.reserve(block, count))
    }

    fn write(&mut self, to: Vector, values: &[f64], scale: f64) {
        for block in &self.hierarchy.levels[0] {
            let values = &values[block.natural_range()];
            self.kernels.write(block, to, &|out| block.finest_layout().pack(&self.pool, values, scale, out));
        }
        match to {
            Vector::Base => self.runner().pointwise(0, PointStep::Rebase),
            Vector::Correction => self.runner().exchange(0, to),
            _ => {}
        }
    }

    fn read(&mut self, (factor, from): Term, values: &mut [f64]) -> Result<()> {
        self.hierarchy.levels[0].iter().try_for_each(|block| {
            let values = &mut values[block.natural_range()];
            self.kernels
                .read(block, &[from], &mut |_, packed| block.finest_layout().unpack(&self.pool, packed, factor, values))
        })
    }

    fn apply(&mut self, from: Vector, to: Vector) {
        self.hierarchy.levels[0]
            .iter()
            .for_each(|block| self.kernels.evaluate(block, Output::Product, [from, to], None));
    }

    fn combine(&mut self, to: Vector, keep: f64, term: Term) {
        self.hierarchy.levels[0].iter().for_each(|block| self.kernels.combine(block, to, keep, term));
    }

    fn dots(&mut self, pairs: &[[Vector; 2]]) -> Result<Vec<f64>> {
        self.kernels.dots(&self.hierarchy.levels[0], pairs)
    }

    fn f64_kernels(&mut self) -> &mut dyn F64Kernels {
        if self.kernels.f64_kernels().is_none() {
            return self;
        }
        self.kernels.f64_kernels().expect("the back end has them")
    }

    fn finest_backend(&mut self) -> &mut dyn Any {
        self.kernels.as_mut()
    }

    fn handoff_level(&self) -> Option<usize> {
        self.handoff.map(|(level, _)| level)
    }
}

/// The host keeps the iterate, and each step and residual is copied from and to the back end.
impl<T: Real> F64Kernels for Driver<T> {
    fn correct(&mut self, host: &mut HostArrays, step: Option<Term>, scale: f64) -> Result<Step> {
        let pool = &host.system.pool;
        self.with_scratch(host.u.len(), |driver, scratch| {
            let mut largest_change = 0.0;
            if let Some(step) = step {
                driver.read(step, scratch)?;
                largest_change = pool.max(scratch.len(), |at| scratch[at].abs());
                pool.update(host.u, |at, u| u + scratch[at]);
            }
            let residual = host.system.residual(host.u, host.rhs, scratch);
            driver.write(Vector::Rhs, scratch, scale);
            Ok(Step { residual, largest_change })
        })
    }

    fn scales(&mut self, host: &HostArrays, step: Term, _: f64) -> Result<Scales> {
        self.with_scratch(host.u.len(), |driver, scratch| {
            driver.read(step, scratch)?;
            Ok(host.system.scales_after(host.u, host.rhs, scratch))
        })
    }
}
