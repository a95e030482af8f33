//! The way between a level and its aggregates. Restriction sums over an aggregate, and prolongation copies to it.

use super::fine::BlockGrid;
use super::level::{Aggregated, NO_PARENT, Parts};
use super::strays::Stray;
use crate::mesh::Index;
use crate::multigrid::hierarchy::Transfer;
use crate::multigrid::matrix::SparseRows;
use crate::runtime::ThreadPool;
use crate::runtime::simd::Real;

/// Which fine points make up each coarse one.
#[derive(Debug, Default)]
pub(crate) struct Aggregates {
    /// The coarse slot of each fine slot.
    pub parents: Vec<u32>,
    pub blocks: BlockGrid,
    /// For each part of the coarse level, the parent and the slot of each member that is not in the block of its parent.
    pub strays: Parts<Vec<[u32; 2]>>,
}

impl Aggregates {
    pub(super) fn sort_strays<T: Real>(&mut self, pool: &ThreadPool, strays: &[Vec<Stray>], coarse: &Aggregated<T>) {
        self.strays.resize_with(coarse.parts.len(), Default::default);
        pool.map(self.strays.iter_mut().zip(&coarse.parts).collect(), |(sorted, slots)| {
            sorted.iter_mut().for_each(Vec::clear);
            for &Stray { slot, .. } in strays.iter().flatten() {
                let parent = self.parents[slot as usize];
                let kind = usize::from(parent as usize >= coarse.extras.start);
                if slots[kind].contains(&(parent as usize)) {
                    sorted[kind].push([parent, slot]);
                }
            }
        });
    }

    /// The same transfer as a pair of matrices, given the length of the coarse level.
    pub fn as_matrices<T: Real>(&self, coarse_len: usize) -> Transfer<T> {
        let (BlockGrid { fine, coarse, .. }, one) = (&self.blocks, T::of(1.0));
        let in_own_block = |index: Index| [coarse.slot(index.map(|i| i / 2)) as u32, fine.slot(index) as u32];
        let regular = ndarray::indices(fine.shape).into_iter().map(Index::from).map(in_own_block);
        let members = regular.filter(|&[parent, slot]| self.parents[slot as usize] == parent);
        let members = members.chain(self.strays.as_flattened().iter().flatten().copied());
        let restriction = SparseRows::from_entries(coarse_len, members.map(|[parent, slot]| (parent, slot, one)));
        let mut prolongation = SparseRows::default();
        for &parent in &self.parents {
            prolongation.push_row((parent != NO_PARENT).then_some((parent as usize, one)));
        }
        Transfer::Sparse { restriction, prolongation }
    }
}
