//! The CPU back end as the outer iterations see it.

use super::{Cpu, Output, correct, level, vector};
use crate::discrete::{Magnitudes, System};
use crate::multigrid::cycle::Levels;
use crate::multigrid::engine::{Corrector, Engine, Host, Term, Vector};
use crate::multigrid::hierarchy::{Hierarchy, Plan};
use crate::problem::Result;
use crate::runtime::memory::Aligned;
use crate::runtime::simd::Real;

impl<T: Real> Cpu<T> {
    fn vector(&self, vector: Vector) -> &[T] {
        match vector {
            Vector::Residual => &self.stores[0].rhs,
            Vector::Correction => &self.stores[0].x,
            Vector::Base => &self.states[0].base,
            Vector::Room(end) => &self.states[0].room[end],
            Vector::Spare(rank) => &self.spares[rank],
        }
    }

    /// A vector of any level. Only the finest has spare ones.
    pub(crate) fn vector_mut(&mut self, level: usize, vector: Vector) -> &mut Aligned<T> {
        match vector {
            Vector::Residual => &mut self.stores[level].rhs,
            Vector::Correction => &mut self.stores[level].x,
            Vector::Base => &mut self.states[level].base,
            Vector::Room(end) => &mut self.states[level].room[end],
            Vector::Spare(rank) => &mut self.spares[rank],
        }
    }

    /// Lends out one vector for writing while the others stay readable.
    fn writing<R>(&mut self, vector: Vector, work: impl FnOnce(&Self, &mut [T]) -> R) -> R {
        let mut out = std::mem::take(self.vector_mut(0, vector));
        let result = work(self, &mut out);
        *self.vector_mut(0, vector) = out;
        result
    }
}

impl<T: Real> Engine for Cpu<T> {
    fn levels(&mut self) -> &mut dyn Levels {
        self
    }

    fn rebuild(&mut self, system: &System, plan: &Plan) -> Result<()> {
        self.hierarchy = Hierarchy::new(system, plan, std::mem::take(&mut self.hierarchy.levels))?;
        self.prepare(system, 0)
    }

    fn describe(&self, system: &System) -> String {
        self.hierarchy.describe(&system.mesh.points, |_| "CPU")
    }

    fn reserve(&mut self, spare_vectors: usize) -> Result<()> {
        while self.spares.len() < spare_vectors {
            self.spares.push(Aligned::zeroed(self.hierarchy.layout().len())?);
        }
        Ok(())
    }

    fn write(&mut self, to: Vector, values: &[f64], scale: f64) {
        self.writing(to, |cpu, out| vector::pack(&cpu.pool, cpu.hierarchy.layout(), values, scale, out));
        if to == Vector::Base {
            self.rebase(0);
        }
    }

    fn read(&mut self, from: Vector, values: &mut [f64]) -> Result<()> {
        vector::unpack(&self.pool, self.hierarchy.layout(), self.vector(from), values);
        Ok(())
    }

    fn apply(&mut self, from: Vector, to: Vector) {
        self.writing(to, |cpu, out| {
            let operator = &cpu.hierarchy.levels[0].operator;
            level::evaluate(&cpu.pool, operator, &cpu.stores[0].table, Output::Product, [cpu.vector(from); 2], out);
        });
    }

    fn combine(&mut self, to: Vector, keep: f64, (factor, from): Term) {
        self.writing(to, |cpu, out| vector::combine(&cpu.pool, out, keep, factor, cpu.vector(from)));
    }

    fn dots(&mut self, pairs: &[[Vector; 2]]) -> Result<Vec<f64>> {
        let pairs: Vec<_> = pairs.iter().map(|pair| pair.map(|name| self.vector(name))).collect();
        Ok(vector::dots(&self.pool, self.hierarchy.layout(), &pairs))
    }

    fn corrector(&mut self) -> Option<&mut dyn Corrector> {
        Some(self)
    }
}

impl<T: Real> Corrector for Cpu<T> {
    fn begin(&mut self, _: &Host, _: bool) -> Result<()> {
        Ok(())
    }

    fn correct(&mut self, host: &mut Host, step: Option<Term>, scale: f64) -> Result<f64> {
        Ok(self.writing(Vector::Residual, |cpu, out| {
            let step = step.map(|(factor, vector)| (factor, cpu.vector(vector)));
            correct::correct(host, cpu.hierarchy.layout(), step, scale, out)
        }))
    }

    fn magnitudes(&mut self, host: &Host, _: f64) -> Result<Magnitudes> {
        Ok(host.system.magnitudes(host.u, host.rhs))
    }

    fn end(&mut self, _: &mut Host) -> Result<bool> {
        Ok(false)
    }
}
