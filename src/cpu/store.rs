//! The vectors of one block on the CPU.

use std::ops::{Index, IndexMut};
use std::sync::atomic::AtomicU64;

use super::diagonal::invert_diagonal;
use super::stencil::Table;
use crate::multigrid::backend::Vector;
use crate::multigrid::hierarchy::{Block, Transfer};
use crate::multigrid::operator::Operator;
use crate::problem::{Result, Smoother};
use crate::runtime::ThreadPool;
use crate::runtime::memory::Aligned;
use crate::runtime::simd::Real;

#[derive(Debug, Default)]
pub(super) struct Store<T> {
    /// In the order of [`position`]. A vector that the block does not need is empty.
    vectors: Vec<Aligned<T>>,
    /// Under FAS, g and its slope at the base.
    pub reaction_at_base: Vec<[T; 2]>,
    /// The bits of each stray's residual, between a leg and the end of its restriction.
    pub strays: Vec<AtomicU64>,
    /// One over the diagonal of a varying operator.
    pub inverse: Aligned<T>,
    /// The weights of a uniform operator.
    pub table: Option<Table<T>>,
}

fn position(vector: Vector) -> usize {
    match vector {
        Vector::Rhs => 0,
        Vector::Correction => 1,
        Vector::Work => 2,
        Vector::Diagonal => 3,
        Vector::Base => 4,
        Vector::Lower => 5,
        Vector::Upper => 6,
        Vector::Krylov(index) => 7 + index,
    }
}

impl<T> Index<Vector> for Store<T> {
    type Output = Aligned<T>;

    #[inline(always)]
    fn index(&self, vector: Vector) -> &Aligned<T> {
        &self.vectors[position(vector)]
    }
}

impl<T> IndexMut<Vector> for Store<T> {
    fn index_mut(&mut self, vector: Vector) -> &mut Aligned<T> {
        &mut self.vectors[position(vector)]
    }
}

impl<T: Real> Store<T> {
    /// Fits the vectors to a block and zeroes them, since kernels skip fixed rows and padding.
    pub fn fit(&mut self, pool: &ThreadPool, block: &Block<T>, has_bounds: bool) -> Result<()> {
        let is_nonlinear = block.points.is_some();
        let works_in_place = matches!(block.transfer, Some(Transfer::Tensor { .. } | Transfer::Aggregates(_)))
            && block.operator.layout().is_some()
            && !is_nonlinear
            && !block.is_split()
            && block.smoothing.iter().all(|leg| leg.smoother == Smoother::RedBlack);
        let needed = [true, true, !works_in_place, is_nonlinear, is_nonlinear, has_bounds, has_bounds];
        let len = block.operator.len();
        // A cycle writes all the points of a varying level and never its padding, so there is nothing to clear after an update.
        let is_clean = block.id.level == 0
            && block.transfer.is_some()
            && !is_nonlinear
            && matches!(block.operator, Operator::Varying(..));
        self.vectors.resize_with(self.vectors.len().max(needed.len()), Default::default);
        for (vector, is_needed) in self.vectors.iter_mut().zip(needed.into_iter().chain(std::iter::repeat(true))) {
            if !(is_clean && is_needed && vector.len() == len) {
                vector.reset(if is_needed { len } else { 0 })?;
            }
        }
        let strays = match &block.transfer {
            Some(Transfer::Aggregates(aggregates)) if block.operator.layout().is_some() => aggregates.strays.len(),
            _ => 0,
        };
        self.strays.resize_with(strays, AtomicU64::default);
        self.reaction_at_base.resize(if is_nonlinear { len } else { 0 }, [T::ZERO; 2]);
        self.table = None;
        match &block.operator {
            Operator::Uniform(layout, uniform) => self.table = Some(Table::new(layout, uniform)),
            Operator::Varying(layout, varying) => {
                if self.inverse.len() != len {
                    self.inverse.reset(len)?;
                }
                invert_diagonal(pool, layout, varying, &mut self.inverse);
            }
            Operator::Aggregated(_) | Operator::Sparse(_) => {}
        }
        Ok(())
    }

    pub fn reserve(&mut self, krylov_vectors: usize) -> Result<()> {
        while self.vectors.len() < position(Vector::Krylov(krylov_vectors)) {
            self.vectors.push(Aligned::zeroed(self[Vector::Rhs].len())?);
        }
        Ok(())
    }

    /// Lends one vector for writing while the others stay readable.
    pub fn writing<R>(&mut self, vector: Vector, work: impl FnOnce(&Self, &mut [T]) -> R) -> R {
        let mut out = std::mem::take(&mut self[vector]);
        let result = work(self, &mut out);
        self[vector] = out;
        result
    }

    pub fn swap(&mut self, a: Vector, b: Vector) {
        self.vectors.swap(position(a), position(b));
    }
}
