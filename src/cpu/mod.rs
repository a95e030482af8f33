//! The CPU back end, which is also the reference that the GPU is checked against.

mod correct;
mod engine;
mod fas;
mod leg;
mod level;
mod newton;
mod nonlinear;
mod pipeline;
mod prolong;
mod residual;
mod restrict;
mod smooth;
mod sparse;
mod stencil;
mod vector;

pub(crate) use fas::HUGE;
pub(crate) use residual::Output;
pub(crate) use restrict::restrict_field;
pub(crate) use sparse::multiply;
pub(crate) use vector::pack;
#[cfg(feature = "gpu")]
pub(crate) use vector::unpack;

use self::leg::Pass;
use self::level::{Store, red_black};
use crate::discrete::System;
use crate::multigrid::cycle::{Leg, Levels, plain_ascent, plain_descent};
use crate::multigrid::hierarchy::{Hierarchy, Transfer};
use crate::problem::{Reaction, Result, Smoother};
use crate::runtime::ThreadPool;
use crate::runtime::memory::Aligned;
use crate::runtime::simd::Real;

#[derive(Default)]
pub(crate) struct Cpu<T> {
    pub hierarchy: Hierarchy<T>,
    pool: ThreadPool,
    stores: Vec<Store<T>>,
    /// Empty unless the hierarchy is nonlinear.
    states: Vec<fas::State<T>>,
    g: Option<Reaction>,
    spares: Vec<Aligned<T>>,
}

fn pair<T>(all: &mut [T], rank: usize) -> [&mut T; 2] {
    let (finer, coarser) = all.split_at_mut(rank + 1);
    [&mut finer[rank], &mut coarser[0]]
}

impl<T: Real> Cpu<T> {
    /// Makes the vectors for the levels from `first` on.
    pub fn prepare(&mut self, system: &System, first: usize) -> Result<()> {
        let levels = &self.hierarchy.levels;
        (self.pool, self.g) = (system.pool.clone(), system.g.clone());
        self.stores.resize_with(levels.len(), Store::default);
        self.states.resize_with(if levels[0].sites.is_some() { levels.len() } else { 0 }, Default::default);
        self.spares.iter_mut().try_for_each(|spare| spare.reset(levels[0].operator.len()))?;
        for (rank, (level, store)) in levels.iter().zip(&mut self.stores).enumerate().skip(first) {
            store.fit(level)?;
            if let Some(state) = self.states.get_mut(rank) {
                state.fit(level.operator.len(), system.has_bounds())?;
                level::evaluate(
                    &self.pool,
                    &level.operator,
                    &store.table,
                    Output::Diagonal,
                    [&store.rhs, &store.x],
                    &mut state.diagonal,
                );
            }
        }
        Ok(())
    }

    /// Runs `pass` on a structured level, with the transfer that belongs to `leg`.
    fn pass_with_transfer(&mut self, rank: usize, leg: Leg, pass: Pass<'static, T>) {
        let [level, next] = [rank, rank + 1].map(|rank| &self.hierarchy.levels[rank]);
        let (Some(Transfer::Tensor { restriction, prolongation }), Some(fine), Some(coarse)) =
            (&level.transfer, level.operator.layout(), next.operator.layout())
        else {
            unreachable!("tensor transfers join structured levels")
        };
        let [store, next] = pair(&mut self.stores, rank);
        let mut pass = Pass {
            prolong: None,
            restrict: None,
            from_zero: pass.from_zero,
            colours: pass.colours,
            factor: pass.factor,
        };
        match leg {
            Leg::Down => {
                pass.restrict = Some((restrict::Restrictor { fine, coarse, tensor: restriction }, &mut next.rhs[..]))
            }
            Leg::Up => {
                pass.prolong = Some(prolong::Prolongator { fine, coarse, tensor: prolongation, values: &next.x })
            }
        }
        store.pass(&self.pool, &level.operator, pass);
    }

    fn can_fuse(&self, rank: usize, leg: Leg) -> bool {
        let level = &self.hierarchy.levels[rank];
        let smoothing = level.smoothing[leg as usize];
        self.states.is_empty()
            && smoothing.smoother == Smoother::RedBlack
            && smoothing.sweeps > 0
            && matches!(level.transfer, Some(Transfer::Tensor { .. }))
    }
}

impl<T: Real> Levels for Cpu<T> {
    fn coarsest(&self) -> usize {
        self.hierarchy.levels.len() - 1
    }

    fn clear(&mut self, level: usize) {
        self.pool.rows(&mut self.stores[level].x, 1, |_, part| part.fill(T::ZERO));
    }

    fn smooth(&mut self, rank: usize, leg: Leg) {
        let level = &self.hierarchy.levels[rank];
        if self.states.is_empty() {
            self.stores[rank].smooth(&self.pool, &level.operator, level.smoothing[leg as usize]);
        } else {
            self.smooth_nonlinear(rank, level.smoothing[leg as usize]);
        }
    }

    fn restrict(&mut self, rank: usize) {
        let level = &self.hierarchy.levels[rank];
        if !self.states.is_empty() {
            self.restrict_nonlinear(rank);
        } else if let Some(Transfer::Sparse { restriction, .. }) = &level.transfer {
            let [store, next] = pair(&mut self.stores, rank);
            store.evaluate(&self.pool, &level.operator, Output::Residual);
            multiply(&self.pool, restriction, &store.spare, &mut next.rhs, false);
        } else {
            self.pass_with_transfer(rank, Leg::Down, Pass::default());
        }
    }

    fn prolong(&mut self, rank: usize) {
        let level = &self.hierarchy.levels[rank];
        if let Some(Transfer::Sparse { prolongation, .. }) = &level.transfer {
            let [store, next] = pair(&mut self.stores, rank);
            multiply(&self.pool, prolongation, &next.x, &mut store.x, true);
            level.operator.layout().inspect(|layout| layout.wrap(&self.pool, &mut store.x));
        } else {
            self.pass_with_transfer(rank, Leg::Up, Pass::default());
        }
        if !self.states.is_empty() {
            self.confine(rank);
        }
    }

    fn solve_coarsest(&mut self) {
        let rank = self.coarsest();
        let (level, direct, store) = (&self.hierarchy.levels[rank], &self.hierarchy.direct, &mut self.stores[rank]);
        let rhs: Vec<f64> = direct.matrix.slots.iter().map(|&slot| store.rhs[slot as usize].into()).collect();
        let x = match &level.sites {
            Some(sites) => newton::solve(
                &direct.matrix,
                &fas::Terms { g: self.g.as_ref(), sites, state: &self.states[rank] },
                &rhs,
            ),
            None => direct.solve(rhs),
        };
        direct.matrix.slots.iter().zip(x).for_each(|(&slot, value)| store.x[slot as usize] = T::of(value));
        level.operator.layout().inspect(|layout| layout.wrap(&self.pool, &mut store.x));
    }

    fn descend(&mut self, rank: usize, from_zero: bool) {
        if !self.can_fuse(rank, Leg::Down) {
            return plain_descent(self, rank, from_zero);
        }
        self.pass_with_transfer(
            rank,
            Leg::Down,
            Pass { from_zero, ..red_black(self.hierarchy.levels[rank].smoothing[0]) },
        );
    }

    fn ascend(&mut self, rank: usize) {
        if !self.can_fuse(rank, Leg::Up) {
            return plain_ascent(self, rank);
        }
        self.pass_with_transfer(rank, Leg::Up, red_black(self.hierarchy.levels[rank].smoothing[1]));
    }
}
