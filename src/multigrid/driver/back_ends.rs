//! Runs a hierarchy on one back end, or on a device that hands its small levels to the CPU.

use std::sync::Arc;
use std::time::Duration;

use super::Multigrid;
use crate::discrete::System;
use crate::multigrid::backend::{F64Kernels, HostArrays, Kernels, Output, PointStep, Term, Vector};
use crate::multigrid::cycle::{Levels, coarse_shape, cycle};
use crate::multigrid::hierarchy::{Hierarchy, RestrictField};
use crate::multigrid::levels::{Handoff, LevelRunner, NonlinearTerms};
use crate::multigrid::plan::Plan;
use crate::multigrid::stopping::Step;
use crate::problem::{Cycle, Result};
use crate::runtime::ThreadPool;
use crate::runtime::simd::Real;

/// `K` is the back end of the finest level, and `H` that of the CPU.
pub(crate) struct Driver<T, K, H> {
    /// Solves that run side by side share this.
    hierarchy: Arc<Hierarchy<T>>,
    restrict_field: RestrictField<T>,
    pub kernels: K,
    /// The CPU, if the finest level is on a device.
    host: Option<H>,
    /// The last level that `kernels` run, and the shape of the cycle if the CPU takes over there.
    coarsest: usize,
    handoff: Option<Cycle>,
    terms: NonlinearTerms,
    pool: ThreadPool,
    /// One value per point, for f64 residuals on the host. It is empty until they are needed.
    pub(super) scratch: Vec<f64>,
    level_times: Vec<Duration>,
}

impl<T: Real, K: Kernels<T>, H: Kernels<T>> Driver<T, K, H> {
    /// A driver with no levels until its first rebuild.
    pub fn new(kernels: K, host: Option<H>, restrict_field: RestrictField<T>) -> Self {
        let (hierarchy, terms, pool, scratch, level_times) = Default::default();
        Self { hierarchy, restrict_field, kernels, host, coarsest: 0, handoff: None, terms, pool, scratch, level_times }
    }

    /// This many more drivers for the same levels, each with vectors of its own.
    pub fn siblings(&mut self, system: &System, count: usize) -> Result<Vec<Self>> {
        // A host has vectors only for the levels that are handed to it, or else for the coarsest.
        let handed = &self.hierarchy.levels[self.handoff_level().unwrap_or(self.hierarchy.levels.len() - 1)..];
        let hosts = self.host.as_mut().map(|host| host.siblings(system, handed, count));
        let mut hosts = hosts.transpose()?.unwrap_or_default();
        let siblings = self.kernels.siblings(system, &self.hierarchy.levels, count)?;
        let driver = |kernels| {
            let (hierarchy, pool, (scratch, level_times)) =
                (self.hierarchy.clone(), system.pool.clone(), Default::default());
            Self { hierarchy, kernels, host: hosts.pop(), pool, scratch, level_times, ..*self }
        };
        Ok(siblings.into_iter().map(driver).collect())
    }

    fn runner(&mut self) -> LevelRunner<'_, T> {
        let handoff = self.handoff.zip(self.host.as_mut()).map(|(cycle, host)| Handoff { host, cycle });
        self.level_times.resize(self.hierarchy.levels.len(), Duration::ZERO);
        LevelRunner {
            hierarchy: &self.hierarchy,
            kernels: &mut self.kernels,
            times: &mut self.level_times,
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
        let unsolved = (direct.inverse.is_none() && !plan.aggregates_on_device).then_some(last);
        // The coarse levels of a rank do little between messages, and those pass through the host.
        let shared = system.mesh.window().map(|_| last.min(1));
        let handoff = shared.or(plan.options.handoff.and_then(first_within)).or(unsolved);
        if let Some((level, host)) = handoff.zip(self.host.as_mut()) {
            (self.coarsest, self.handoff) = (level, Some(coarse_shape(plan.options.cycle)));
            self.kernels.prepare(system, &levels[..=level], None)?;
            return host.prepare(system, &levels[level..], Some(direct));
        }
        self.kernels.prepare(system, levels, Some(direct))
    }
}

impl<T: Real, K: Kernels<T>, H: Kernels<T>> Multigrid for Driver<T, K, H> {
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
        let mut dots = self.kernels.dots(&self.hierarchy.levels[0], pairs)?;
        self.hierarchy.team.reduce(&mut dots, &mut []);
        Ok(dots)
    }

    fn expect_conjugate_products(&mut self, direction: Vector) {
        self.kernels.expect_conjugate_products(direction);
    }

    fn conjugate_products(&mut self, direction: Vector) -> Result<[f64; 4]> {
        let mut products = self.kernels.conjugate_products(&self.hierarchy.levels[0], direction)?;
        self.hierarchy.team.reduce(&mut products, &mut []);
        Ok(products)
    }

    fn conjugate_step(&mut self, direction: Vector, is_first: bool) -> bool {
        self.keeps_iterate() && self.kernels.conjugate_step(&self.hierarchy.levels[0], direction, is_first)
    }

    fn conjugate_step_length(&self) -> Option<f64> {
        self.kernels.conjugate_step_length()
    }

    fn correct_by_recurrence(&mut self, host: &mut HostArrays, step: Term, scale: f64) -> Result<Option<Step>> {
        match (self.keeps_iterate() && host.system.mesh.window().is_none(), &self.hierarchy.levels[0][..]) {
            (true, [block]) => self.kernels.correct_by_recurrence(block, host, step, scale),
            _ => Ok(None),
        }
    }

    fn take_level_times(&mut self) -> Vec<Duration> {
        std::mem::take(&mut self.level_times)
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

    fn handoff_level(&self) -> Option<usize> {
        self.handoff.map(|_| self.coarsest)
    }
}
