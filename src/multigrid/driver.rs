//! A hierarchy on its back ends, as the outer iterations see it: through handles, and in any precision.

use std::any::Any;
use std::sync::Arc;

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

/// On a device an algebraic level of up to this many points is too small to be worth dispatches of its own.
pub(crate) const SMALL_LEVEL_POINTS: usize = 6_000;

/// Operations on the whole of the finest level, whatever its blocks, back end and precision.
pub(crate) trait Multigrid: Send {
    /// Takes new coefficients, keeping every buffer that still fits.
    fn rebuild(&mut self, system: &System, plan: &Plan) -> Result<()>;
    /// This many more drivers for the same levels, each with vectors of its own.
    fn share(&mut self, system: &System, count: usize) -> Result<Vec<Box<dyn Multigrid>>>;
    fn describe(&self, system: &System) -> String;
    fn with_levels(&mut self, work: &mut dyn FnMut(&mut dyn Levels));
    /// Makes room for this many Krylov vectors.
    fn reserve(&mut self, count: usize) -> Result<()>;
    /// Sets a vector to `scale` times `values`.
    fn write(&mut self, to: Vector, values: &[f64], scale: f64);
    fn read(&mut self, from: Term, values: &mut [f64]) -> Result<()>;
    /// Evaluates g at [`Vector::Base`], which a back end has set itself.
    fn rebase(&mut self);
    /// `to = A from`, with the scaled linear operator.
    fn apply(&mut self, from: Vector, to: Vector);
    /// `to = keep·to + term`. With `keep` zero, `to` is not read.
    fn combine(&mut self, to: Vector, keep: f64, term: Term);
    fn dots(&mut self, pairs: &[[Vector; 2]]) -> Result<Vec<f64>>;
    /// See [`Kernels::conjugate_step`].
    fn conjugate_step(&mut self, pairs: &[[Vector; 2]], direction: Vector) -> bool;
    /// The back end's own f64 kernels, or else the host's.
    fn f64_kernels(&mut self) -> &mut dyn F64Kernels;
    /// Whether they are the back end's own.
    fn keeps_iterate(&mut self) -> bool;
    /// The back end that runs the finest level, for what only a device can do.
    #[cfg_attr(not(feature = "gpu"), expect(dead_code, reason = "there are no devices"))]
    fn finest_backend(&mut self) -> &mut dyn Any;
    /// The first level that a device leaves to the CPU.
    fn handoff_level(&self) -> Option<usize>;

    /// Sets [`Vector::Correction`] to one cycle on [`Vector::Rhs`].
    fn cycle(&mut self, shape: Cycle);
}

pub(crate) struct Driver<T> {
    /// Solves that run side by side share this.
    hierarchy: Arc<Hierarchy<T>>,
    restrict_field: RestrictField<T>,
    /// The back end of the finest level.
    kernels: Box<dyn Kernels<T>>,
    /// The CPU, if that back end is a device.
    host: Option<Box<dyn Kernels<T>>>,
    /// The last level that `kernels` run, and the shape of the cycle if the CPU takes over there.
    coarsest: usize,
    handoff: Option<Cycle>,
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
        Self { hierarchy, restrict_field, kernels, host, coarsest: 0, handoff: None, terms, pool, scratch: Vec::new() }
    }

    fn runner(&mut self) -> LevelRunner<'_, T> {
        let handoff = self.handoff.zip(self.host.as_mut());
        let handoff = handoff.map(|(cycle, host)| Handoff { host: host.as_mut(), cycle });
        LevelRunner {
            hierarchy: &self.hierarchy,
            kernels: self.kernels.as_mut(),
            pool: &self.pool,
            terms: self.terms,
            coarsest: self.coarsest,
            handoff,
        }
    }

    /// Gives a device its levels. It hands over those that the user asks it to, and those that it cannot finish itself.
    fn prepare_device(&mut self, system: &System, plan: &Plan) -> Result<()> {
        let (Hierarchy { levels, direct, .. }, last) = (&*self.hierarchy, self.hierarchy.levels.len() - 1);
        let first_within =
            |points: usize| (1..=last).find(|&level| points > 0 && self.hierarchy.points_on(level) <= points);
        let small = first_within(SMALL_LEVEL_POINTS).filter(|&level| levels[level][0].operator.layout().is_none());
        // Below the finest level, full multigrid visits the levels as an F-cycle does.
        let shape = if plan.options.cycle == Cycle::Fmg { Cycle::F } else { plan.options.cycle };
        let unsolved =
            direct.inverse.is_none().then(|| small.filter(|_| plan.options.handoff.is_none()).unwrap_or(last));
        // The coarse levels of a rank do little between messages, and those pass through the host.
        let shared = system.mesh.window().map(|_| last.min(1));
        let handoff = shared.or(plan.options.handoff.and_then(first_within)).or(unsolved);
        if let Some((level, host)) = handoff.zip(self.host.as_mut()) {
            (self.coarsest, self.handoff) = (level, Some(shape));
            self.kernels.prepare(system, &levels[..=level], None)?;
            return host.prepare(system, &levels[level..], Some(direct));
        }
        if let Some(level) = small.filter(|&level| level < last) {
            self.kernels.prepare(system, &levels[..=level], None)?;
            if self.kernels.fuse_small_levels(&levels[level..], direct, shape)? {
                self.coarsest = level;
                return Ok(());
            }
        }
        self.kernels.prepare(system, levels, Some(direct))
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
        if Arc::strong_count(&self.hierarchy) > 1 {
            self.hierarchy = Arc::default();
        }
        Arc::get_mut(&mut self.hierarchy).expect("nothing else holds it").rebuild(system, plan, self.restrict_field)?;
        self.terms = NonlinearTerms { reaction: system.g.is_some(), bounds: system.has_bounds() };
        self.pool = system.pool.clone();
        (self.coarsest, self.handoff) = (self.hierarchy.levels.len() - 1, None);
        match self.host {
            Some(_) => self.prepare_device(system, plan),
            None => self.kernels.prepare(system, &self.hierarchy.levels, Some(&self.hierarchy.direct)),
        }
    }

    fn share(&mut self, system: &System, count: usize) -> Result<Vec<Box<dyn Multigrid>>> {
        // A host has vectors only for the levels that are handed to it, or else for the coarsest.
        let handed = &self.hierarchy.levels[self.handoff_level().unwrap_or(self.hierarchy.levels.len() - 1)..];
        let hosts = self.host.as_mut().map(|host| host.siblings(system, handed, count));
        let mut hosts = hosts.transpose()?.unwrap_or_default();
        let siblings = self.kernels.siblings(system, &self.hierarchy.levels, count)?;
        let driver = |kernels| {
            let (hierarchy, pool) = (self.hierarchy.clone(), system.pool.clone());
            Box::new(Self { hierarchy, kernels, host: hosts.pop(), pool, scratch: Vec::new(), ..*self }) as _
        };
        Ok(siblings.into_iter().map(driver).collect())
    }

    fn describe(&self, system: &System) -> String {
        let is_on_device = |level| self.host.is_some() && self.handoff_level().is_none_or(|handoff| level < handoff);
        let place = |level| if is_on_device(level) { "GPU" } else { "CPU" };
        self.hierarchy.describe(&system.mesh.points, self.kernels.own_levels(), place)
    }

    fn with_levels(&mut self, work: &mut dyn FnMut(&mut dyn Levels)) {
        work(&mut self.runner());
    }

    fn cycle(&mut self, shape: Cycle) {
        let mut levels = self.runner();
        levels.share(0, Vector::Rhs);
        cycle(&mut levels, 0, shape, true);
        levels.share(0, Vector::Correction);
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
            Vector::Base => self.rebase(),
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

    fn rebase(&mut self) {
        self.runner().pointwise(0, PointStep::Rebase);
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
        let mut dots = self.kernels.dots(&self.hierarchy.levels[0], pairs)?;
        self.hierarchy.team.reduce(&mut dots, &mut []);
        Ok(dots)
    }

    fn conjugate_step(&mut self, pairs: &[[Vector; 2]], direction: Vector) -> bool {
        self.hierarchy.team.size() == 1 && self.kernels.conjugate_step(&self.hierarchy.levels[0], pairs, direction)
    }

    fn f64_kernels(&mut self) -> &mut dyn F64Kernels {
        if !self.keeps_iterate() {
            return self;
        }
        self.kernels.f64_kernels().expect("the back end has them")
    }

    fn keeps_iterate(&mut self) -> bool {
        self.kernels.f64_kernels().is_some()
    }

    fn finest_backend(&mut self) -> &mut dyn Any {
        self.kernels.as_mut()
    }

    fn handoff_level(&self) -> Option<usize> {
        self.handoff.map(|_| self.coarsest)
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
                largest_change = host.system.max(|at| scratch[at].abs());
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
