//! The CPU back end, which is also the reference that the GPU is checked against.

mod aggregated;
mod aggregates;
mod band;
mod conjugate;
mod correct;
mod diagonal;
mod fas;
mod leg;
mod newton;
mod nonlinear;
mod pipeline;
mod prolong;
mod residual;
mod restrict;
mod smooth;
mod sparse;
mod stencil;
mod store;
mod vector;

pub(crate) use restrict::restrict_field;

use self::conjugate::{products, recurrence};
use self::leg::{First, Last, Pass, with_stencil};
use self::prolong::Prolongator;
use self::restrict::Restrictor;
use self::stencil::Arrays;
use self::store::Store;
use crate::discrete::System;
use crate::mesh::StorageLayout;
use crate::multigrid::DirectSolver;
use crate::multigrid::backend::Vector::{Correction, Diagonal, Rhs, Work};
use crate::multigrid::backend::{
    F64Kernels, HostArrays, Injection, Kernels, Output, PointStep, Relaxation, SlotInBlock, Term, Vector,
};
use crate::multigrid::cycle::Leg;
use crate::multigrid::hierarchy::{Block, BlockId, Transfer};
use crate::multigrid::operator::Operator;
use crate::multigrid::plan::Smoothing;
use crate::multigrid::sharing::Sharing;
use crate::multigrid::stopping::Step;
use crate::problem::{Reaction, Result, Smoother};
use crate::runtime::ThreadPool;
use crate::runtime::simd::Real;

#[derive(Default)]
pub(crate) struct Cpu<T> {
    pool: ThreadPool,
    stores: Stores<T>,
    g: Option<Reaction>,
    /// The layout of the finest level, if the fused f64 pass can serve it.
    f64_layout: Option<StorageLayout>,
    /// Whether the next f64 pass is the first of a solve from zero.
    is_from_zero: bool,
    /// The direction whose products the next way up to the finest level is to take, and then those products.
    direction: Option<Vector>,
    products: Option<[f64; 4]>,
}

/// The vectors of each block of each level.
#[derive(Default)]
struct Stores<T>(Vec<Vec<Store<T>>>);

impl<T: Real> Stores<T> {
    fn of(&mut self, id: BlockId) -> &mut Store<T> {
        &mut self.0[id.level][id.index]
    }

    fn of_pair(&mut self, fine: &Block<T>, coarse: &Block<T>) -> [&mut Store<T>; 2] {
        let (finer, coarser) = self.0.split_at_mut(coarse.id.level);
        [&mut finer[fine.id.level][fine.id.index], &mut coarser[0][coarse.id.index]]
    }
}

/// The layouts of two blocks that a tensor transfer joins.
fn layouts<T: Real>(blocks: [&Block<T>; 2]) -> [&StorageLayout; 2] {
    blocks.map(|block| block.operator.layout().expect("tensor transfers join structured levels"))
}

impl<T: Real> Kernels<T> for Cpu<T> {
    fn prepare(&mut self, system: &System, levels: &[Vec<Block<T>>], _: Option<&DirectSolver>) -> Result<()> {
        (self.pool, self.g) = (system.pool.clone(), system.g.clone());
        self.f64_layout = match &levels[0][..] {
            [whole] if !system.drifts() => whole.operator.layout().copied(),
            _ => None,
        };
        let first = levels[0][0].id.level;
        self.stores.0.resize_with(first + levels.len(), Vec::new);
        for (stores, blocks) in self.stores.0[first..].iter_mut().zip(levels) {
            stores.resize_with(blocks.len(), Store::default);
            stores
                .iter_mut()
                .zip(blocks)
                .try_for_each(|(store, block)| store.fit(&self.pool, block, system.has_bounds()))?;
        }
        for block in levels.iter().flatten().filter(|block| block.points.is_some()) {
            self.evaluate(block, Output::Diagonal, [Correction, Diagonal], None);
        }
        Ok(())
    }

    fn siblings(&mut self, system: &System, levels: &[Vec<Block<T>>], count: usize) -> Result<Vec<Self>> {
        let sibling = |_| {
            let mut sibling = Self::default();
            sibling.prepare(system, levels, None).map(|()| sibling)
        };
        (0..count).map(sibling).collect()
    }

    fn reserve(&mut self, block: &Block<T>, count: usize) -> Result<()> {
        self.stores.of(block.id).reserve(count)
    }

    fn write(&mut self, block: &Block<T>, vector: Vector, fill: &dyn Fn(&mut [T])) {
        fill(&mut self.stores.of(block.id)[vector]);
    }

    fn read(&mut self, block: &Block<T>, vectors: &[Vector], take: &mut dyn FnMut(Vector, &[T])) -> Result<()> {
        vectors.iter().for_each(|&vector| take(vector, &self.stores.of(block.id)[vector]));
        Ok(())
    }

    fn modify(&mut self, block: &Block<T>, vector: Vector, change: &dyn Fn(&mut [T])) -> Result<()> {
        self.write(block, vector, change);
        Ok(())
    }

    fn copy(&mut self, vector: Vector, (from, start): SlotInBlock, (to, target): SlotInBlock, len: usize) {
        let [from, to] = self.stores.0[from.level].get_disjoint_mut([from.index, to.index]).expect("two blocks");
        to[vector][target..][..len].copy_from_slice(&from[vector][start..][..len]);
    }

    fn clear(&mut self, block: &Block<T>, vector: Vector) {
        self.pool.rows(&mut self.stores.of(block.id)[vector], 1, |_, part| part.fill(T::ZERO));
    }

    fn combine(&mut self, block: &Block<T>, to: Vector, keep: f64, (factor, from): Term) {
        self.stores.of(block.id).writing(to, |store, out| vector::combine(&self.pool, out, keep, factor, &store[from]));
    }

    fn dots(&mut self, blocks: &[Block<T>], pairs: &[[Vector; 2]]) -> Result<Vec<f64>> {
        let mut totals = vec![0.0; pairs.len()];
        for block in blocks {
            let store = &*self.stores.of(block.id);
            let pairs: Vec<_> = pairs.iter().map(|pair| pair.map(|vector| &store[vector][..])).collect();
            let parts = vector::dots(&self.pool, block.finest_layout(), block.owned(), &pairs);
            totals.iter_mut().zip(parts).for_each(|(total, part)| *total += part);
        }
        Ok(totals)
    }

    fn expect_conjugate_products(&mut self, direction: Vector) {
        (self.direction, self.products) = (Some(direction), None);
    }

    fn conjugate_products(&mut self, blocks: &[Block<T>], direction: Vector) -> Result<[f64; 4]> {
        self.direction = None;
        if let Some(products) = self.products.take() {
            return Ok(products);
        }
        let of_block = |block: &Block<T>| {
            let store = &*self.stores.of(block.id);
            let vectors = [Correction, direction, Rhs].map(|vector| &store[vector][..]);
            with_stencil!(&block.operator, store, products(&self.pool, block.owned(), vectors))
        };
        Ok(blocks.iter().map(of_block).fold([0.0; 4], |sums, part| [0, 1, 2, 3].map(|i| sums[i] + part[i])))
    }

    fn evaluate(&mut self, block: &Block<T>, output: Output, [from, to]: [Vector; 2], colour: Option<usize>) {
        self.stores.of(block.id).writing(to, |store, out| {
            let inputs = [&store[Rhs][..], &store[from]];
            match &block.operator {
                Operator::Sparse(matrix) => {
                    sparse::evaluate(&self.pool, matrix, colour, output, (inputs[0], Some(inputs[1])), out)
                }
                Operator::Aggregated(level) => {
                    debug_assert_eq!(output, Output::Residual);
                    aggregated::residual(&self.pool, level, colour, inputs, out)
                }
                operator => leg::evaluate(&self.pool, operator, store, output, inputs, out),
            }
        });
    }

    fn relax(&mut self, block: &Block<T>, relaxation @ Relaxation { colour, factor, from_zero }: Relaxation) {
        match (&block.operator, colour) {
            (Operator::Aggregated(level), _) => {
                if !from_zero {
                    self.evaluate(block, Output::Residual, [Correction, Work], colour);
                }
                self.stores.of(block.id).writing(Correction, |store, x| {
                    aggregated::relax(&self.pool, level, relaxation, &store[if from_zero { Rhs } else { Work }], x)
                });
            }
            (_, None) => {
                self.evaluate(block, Output::Jacobi(factor), [Correction, Work], None);
                self.stores.of(block.id).swap(Correction, Work);
            }
            (Operator::Sparse(matrix), _) => self.stores.of(block.id).writing(Correction, |store, x| {
                sparse::evaluate(&self.pool, matrix, colour, Output::Jacobi(factor), (&store[Rhs], None), x)
            }),
            (_, Some(first_colour)) => {
                let pass = Pass { from_zero, first_colour, colour_passes: 1, factor, ..Pass::default() };
                leg::run(&self.pool, &block.operator, self.stores.of(block.id), pass);
            }
        }
    }

    fn restrict(&mut self, fine: &Block<T>, coarse: &Block<T>) {
        let [store, below] = self.stores.of_pair(fine, coarse);
        match &fine.transfer {
            Some(Transfer::Tensor { restriction, .. }) => {
                restrict_field(&self.pool, layouts([fine, coarse]), restriction, &store[Work], &mut below[Rhs])
            }
            Some(Transfer::Sparse { restriction, .. }) => {
                sparse::multiply(&self.pool, restriction, &store[Work], &mut below[Rhs], fine.is_split())
            }
            Some(Transfer::Aggregates(aggregates)) => {
                aggregates::restrict(&self.pool, aggregates, &store[Work], &mut below[Rhs])
            }
            Some(Transfer::OnDevice(_)) | None => unreachable!("the host has the transfer to the coarser level"),
        }
    }

    fn prolong(&mut self, fine: &Block<T>, coarse: &Block<T>) {
        let [store, below] = self.stores.of_pair(fine, coarse);
        let (x, values) = (&mut store[Correction], &below[Correction]);
        match &fine.transfer {
            Some(Transfer::Sparse { prolongation, .. }) => {
                sparse::multiply(&self.pool, prolongation, values, x, true);
                fine.operator.layout().inspect(|layout| layout.wrap(&self.pool, x));
            }
            Some(Transfer::Aggregates(aggregates)) => aggregates::prolong(&self.pool, aggregates, values, x),
            _ => drop(self.fused_leg([fine, coarse], Leg::Up, Smoothing::NONE, false)),
        }
    }

    fn fused_leg(
        &mut self,
        blocks @ [block, below]: [&Block<T>; 2],
        leg: Leg,
        smoothing: Smoothing,
        from_zero: bool,
    ) -> bool {
        if smoothing.smoother != Smoother::RedBlack
            || block.operator.layout().is_none()
            || (from_zero && smoothing.sweeps == 0)
        {
            return false;
        }
        let (first_colour, colour_passes) = (usize::from(smoothing.reversed), 2 * smoothing.sweeps);
        let mut pass = Pass { from_zero, first_colour, colour_passes, factor: smoothing.factor, ..Pass::default() };
        let [store, next] = self.stores.of_pair(block, below);
        let mut work = std::mem::take(&mut store[Work]);
        match (&block.transfer, leg) {
            (Some(Transfer::Tensor { restriction: tensor, .. }), Leg::Down) => {
                let [fine, coarse] = layouts(blocks);
                pass.last = Last::Restrict(Restrictor { fine, coarse, tensor }, &mut next[Rhs]);
            }
            (Some(Transfer::Tensor { prolongation: tensor, .. }), Leg::Up) => {
                let [fine, coarse] = layouts(blocks);
                pass.first = First::Prolong(Prolongator { fine, coarse, tensor, values: &next[Correction] });
            }
            (Some(Transfer::Aggregates(aggregates)), Leg::Up) => {
                pass.first = First::AddAggregates(aggregates, &next[Correction]);
            }
            (Some(Transfer::Aggregates(aggregates)), Leg::Down) => {
                let strays = std::mem::take(&mut store.strays);
                let last = Last::SumAggregates(aggregates, &strays, &mut next[Rhs]);
                leg::run(&self.pool, &block.operator, store, Pass { last, ..pass });
                aggregates::restrict_strays(aggregates, aggregates::kept(&strays), &mut next[Rhs]);
                (store.strays, store[Work]) = (strays, work);
                return true;
            }
            (Some(Transfer::Sparse { prolongation, .. }), Leg::Up) => {
                sparse::multiply(&self.pool, prolongation, &next[Correction], &mut store[Correction], true);
                block.finest_layout().wrap(&self.pool, &mut store[Correction]);
            }
            _ => pass.last = Last::StoreResidual(&mut work),
        }
        let still_restricts = matches!(pass.last, Last::StoreResidual(_));
        // Sweeps may still follow a bare prolongation, and a rank's halo is not yet right at the end of the leg.
        let is_last =
            leg == Leg::Up && smoothing.sweeps > 0 && block.id.level == 0 && matches!(block.sharing, Sharing::None);
        if let Some(vector) = self.direction.take_if(|_| is_last) {
            let direction = std::mem::take(&mut store[vector]);
            let pass = Pass { last: Last::Products(&direction), ..pass };
            self.products = Some(leg::run(&self.pool, &block.operator, store, pass));
            store[vector] = direction;
        } else {
            leg::run(&self.pool, &block.operator, store, pass);
        }
        store[Work] = work;
        if still_restricts {
            self.restrict(block, below);
        }
        true
    }

    fn solve_directly(&mut self, block: &Block<T>, direct: &DirectSolver) {
        let (store, slots) = (self.stores.of(block.id), &direct.matrix.slots);
        let rhs: Vec<f64> = slots.iter().map(|&slot| store[Rhs][slot as usize].into()).collect();
        let solution = match &block.points {
            Some(points) => {
                newton::solve(&direct.matrix, &fas::PointEquation { g: self.g.as_ref(), points, store }, &rhs)
            }
            None => direct.solve(rhs),
        };
        let x = &mut store[Correction];
        slots.iter().zip(solution).for_each(|(&slot, value)| x[slot as usize] = T::of(value));
        block.operator.layout().inspect(|layout| layout.wrap(&self.pool, x));
    }

    fn pointwise(&mut self, block: &Block<T>, step: PointStep) {
        nonlinear::pointwise(&self.pool, self.g.as_ref(), block, self.stores.of(block.id), step);
    }

    fn inject(&mut self, fine: &Block<T>, coarse: &Block<T>, injection: Injection) {
        nonlinear::inject(&self.pool, [fine, coarse], self.stores.of_pair(fine, coarse), injection);
    }

    fn f64_kernels(&mut self) -> Option<&mut dyn F64Kernels> {
        if self.f64_layout.is_some() { Some(self) } else { None }
    }

    fn correct_by_recurrence(
        &mut self,
        block: &Block<T>,
        host: &mut HostArrays,
        step: Term,
        scale: f64,
    ) -> Result<Option<Step>> {
        // With constant coefficients the f64 pass costs no more.
        let Operator::Varying(layout, varying) = &block.operator else { return Ok(None) };
        let (factor, system) = (step.0, host.system);
        Ok(Some(self.stores.of(block.id).writing(Rhs, |store, r| {
            let (p, largest) =
                (&store[step.1][..], correct::add_step(&self.pool, layout, (factor, &store[step.1]), host.u));
            let stencil = Arrays { layout, varying, inverse: &store.inverse };
            let kernel = if layout.shape[1] > 1 { recurrence::<T, true> } else { recurrence::<T, false> };
            let norm = kernel(&self.pool, &stencil, layout, &system.mesh, (factor * scale * system.scale, p), r);
            Step { residual: norm / scale, largest_change: factor.abs() * largest }
        })))
    }
}
