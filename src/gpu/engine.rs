//! The GPU back end as the outer iterations see it.

use super::launch::{GROUP, Launch};
use super::store::{MAX_RESULTS, ROOM, lines, places};
use super::{Device, Key, OnDevice};
use crate::cpu::{self, Output};
use crate::discrete::System;
use crate::multigrid::cycle::Levels;
use crate::multigrid::engine::{Corrector, Engine, Term, Vector};
use crate::multigrid::hierarchy::Plan;
use crate::problem::Result;
use crate::runtime::simd::Real;

fn key(vector: Vector) -> Key {
    match vector {
        Vector::Residual => (0, "rhs"),
        Vector::Correction => (0, "x"),
        Vector::Base => (0, "base"),
        Vector::Room(end) => (0, ROOM[end]),
        Vector::Spare(rank) => (rank, "vector"),
    }
}

impl<T: Real> Device<T> {
    pub(super) fn vector(&self, vector: Vector) -> &wgpu::Buffer {
        &self.buffers[&key(vector)]
    }

    pub(super) fn combination(
        &self,
        rank: usize,
        to: &wgpu::Buffer,
        keep: f64,
        (factor, from): (f64, &wgpu::Buffer),
    ) -> Launch {
        Launch::new::<T>(&["combine", "each"], self.level(rank).operator.len() / 4)
            .flag("KEEPS", keep != 0.0)
            .real("keep", [keep])
            .real("factor", [factor])
            .reads("added", "quad", from)
            .writes("to", "quad", to)
    }

    /// Runs a kernel that defines `term`, and leaves one sum per workgroup. Returns their number.
    pub(super) fn reduce_partly(&mut self, launch: Launch) -> usize {
        let count = launch.threads.div_ceil(GROUP);
        self.recorder.dispatch(launch.with("reduce").index("first_sum", [0]).writes(
            "sums",
            "real",
            self.buffer(0, "partials"),
        ));
        count
    }

    /// The sum of each kernel's terms, for one wait.
    pub(super) fn reduce(&mut self, launches: Vec<Launch>) -> Result<Vec<f64>> {
        let mut sums = [T::ZERO; MAX_RESULTS];
        let sums = &mut sums[..launches.len()];
        for (rank, launch) in launches.into_iter().enumerate() {
            let count = self.reduce_partly(launch);
            let total = Launch::new::<T>(&["total", "reduce"], GROUP)
                .index("count", [count])
                .index("first_sum", [rank])
                .reads("partials", "real", self.buffer(0, "partials"))
                .writes("sums", "real", self.buffer(0, "results"));
            self.recorder.dispatch(total);
        }
        if !sums.is_empty() {
            self.recorder.download(vec![(&self.buffers[&(0, "results")], sums)])?;
        }
        Ok(sums.iter().map(|&sum| sum.into()).collect())
    }
}

impl<T: Real> Engine for Device<T> {
    fn levels(&mut self) -> &mut dyn Levels {
        self
    }

    fn rebuild(&mut self, system: &System, plan: &Plan) -> Result<()> {
        self.build(system, plan)
    }

    fn describe(&self, system: &System) -> String {
        let place = |rank| if rank >= self.last && self.handed_over.is_some() { "CPU" } else { "GPU" };
        self.host.hierarchy.describe(&system.mesh.points, place)
    }

    fn reserve(&mut self, spare_vectors: usize) -> Result<()> {
        let bytes = self.level(0).operator.len() * size_of::<T>();
        (0..spare_vectors).try_for_each(|rank| self.provide(key(Vector::Spare(rank)), bytes).map(drop))
    }

    fn write(&mut self, to: Vector, values: &[f64], scale: f64) {
        let layout = self.host.hierarchy.layout();
        self.packed.resize(layout.len(), T::ZERO);
        cpu::pack(&self.pool, layout, values, scale, &mut self.packed);
        self.recorder.upload(&self.buffers[&key(to)], 0, &self.packed);
        if to == Vector::Base {
            self.pointwise(0, "REBASE", None, 1.0);
        }
    }

    fn read(&mut self, from: Vector, values: &mut [f64]) -> Result<()> {
        let layout = self.host.hierarchy.layout();
        self.packed.resize(layout.len(), T::ZERO);
        self.recorder.download(vec![(&self.buffers[&key(from)], &mut self.packed[..])])?;
        cpu::unpack(&self.pool, layout, &self.packed, values);
        Ok(())
    }

    fn apply(&mut self, from: Vector, to: Vector) {
        self.wrap_buffer(0, self.vector(from).clone());
        self.evaluate_into(0, Output::Product, [from, to].map(|vector| self.vector(vector).clone()));
    }

    fn combine(&mut self, to: Vector, keep: f64, (factor, from): Term) {
        self.recorder.dispatch(self.combination(0, self.vector(to), keep, (factor, self.vector(from))).volatile());
    }

    fn dots(&mut self, pairs: &[[Vector; 2]]) -> Result<Vec<f64>> {
        let layout = self.host.hierarchy.layout();
        let launch = Launch::new::<T>;
        let dot = |&[a, b]: &[Vector; 2]| {
            let launch = launch(&["dot"], lines(layout) * places(layout)).on_grid(layout);
            launch.reads("a", "quad", self.vector(a)).reads("b", "quad", self.vector(b))
        };
        self.reduce(pairs.iter().map(dot).collect())
    }

    fn corrector(&mut self) -> Option<&mut dyn Corrector> {
        if self.corrects { Some(self) } else { None }
    }

    fn device(&mut self) -> Option<&mut dyn OnDevice> {
        Some(self)
    }
}
