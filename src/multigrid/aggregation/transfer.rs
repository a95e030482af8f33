//! Which fine points make up each coarse one, as masks over the grid and a list of the rest.

use std::ops::Range;

use super::fine::{BlockGrid, lanes};
use super::level::NO_PARENT;
use super::per_thread::PerThread;
use crate::mesh::Index;
use crate::multigrid::hierarchy::Transfer;
use crate::multigrid::matrix::SparseRows;
use crate::problem::Result;
use crate::runtime::ThreadPool;
use crate::runtime::memory::refit;
use crate::runtime::simd::{LANES, Real, bits, keep_in_memory, kernel};

/// A fine slot, and the coarse slot of its aggregate.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Member {
    pub slot: u32,
    pub parent: u32,
}

#[derive(Debug, Default)]
pub(crate) struct Aggregates {
    pub blocks: BlockGrid,
    /// One bit for each slot of the fine grid. It is set for a regular point, whose parent has the slot of the point's block.
    pub regular: Vec<u16>,
    /// All other points that have a parent, row by row, and then the extra points and the ghosts.
    pub strays: Vec<Member>,
    /// The number of strays before each stored row of the grid, and before the list.
    starts: Vec<u32>,
}

impl Aggregates {
    /// Sorts the points by their parents. `found` is room for the strays of each thread.
    pub(super) fn classify(
        &mut self,
        pool: &ThreadPool,
        parents: &[u32],
        found: &mut PerThread<Vec<Member>>,
    ) -> Result<()> {
        let Self { blocks, regular, strays, starts } = self;
        let (blocks, fine) = (&*blocks, blocks.fine);
        refit(regular, fine.len() / LANES)?;
        regular.fill(0);
        let (cuts, mut rest) = (pool.cut(fine.shape[0], fine.plane_len), &mut regular[fine.plane_start(0) / LANES..]);
        found.fit(cuts.len());
        let jobs = cuts.into_iter().zip(found.iter_mut());
        let jobs = jobs.filter_map(|(planes, found)| {
            Some((rest.split_off_mut(..planes.len() * fine.plane_len / LANES)?, planes, found))
        });
        pool.map(jobs.collect(), |(masks, planes, found)| {
            found.clear();
            kernel!(
                for (plane, row) in planes.clone().flat_map(|plane| (0..fine.shape[1]).map(move |row| (plane, row))) {
                    for first in (0..fine.half).step_by(LANES) {
                        let own = blocks.coarse_slots(blocks.coarse.row_start(plane / 2, row / 2), first);
                        for start in [0, fine.odd_start()].map(|half| fine.row_start(plane, row) + half + first) {
                            let (parents, mut kinds) = (lanes(parents, start), [0_u32; LANES]);
                            for lane in 0..LANES {
                                let kind = if parents[lane] == own[lane] { 1 << lane } else { 1 << (LANES + lane) };
                                kinds[lane] = if parents[lane] == NO_PARENT { 0 } else { kind };
                            }
                            keep_in_memory(&mut kinds);
                            let kinds = kinds.into_iter().fold(0, |all, kind| all | kind);
                            masks[(start - fine.plane_start(planes.start)) / LANES] = kinds as u16;
                            for lane in bits(kinds >> LANES) {
                                found.push(Member { slot: (start + lane) as u32, parent: parents[lane] });
                            }
                        }
                    }
                }
            )
        });
        strays.clear();
        found.iter().for_each(|found| strays.extend_from_slice(found));
        starts.clear();
        for (count, stray) in strays.iter().enumerate() {
            while starts.len() * fine.row_len <= stray.slot as usize {
                starts.push(count as u32);
            }
        }
        starts.resize(fine.len() / fine.row_len + 1, strays.len() as u32);
        let listed = (fine.len() as u32..).zip(&parents[fine.len()..]).filter(|(_, parent)| **parent != NO_PARENT);
        strays.extend(listed.map(|(slot, &parent)| Member { slot, parent }));
        Ok(())
    }

    /// Where the strays of some whole rows of slots are in the list.
    #[inline(always)]
    pub fn strays_of_rows(&self, slots: Range<usize>) -> Range<usize> {
        let before = |slot: usize| self.starts[slot / self.blocks.fine.row_len] as usize;
        before(slots.start)..before(slots.end)
    }

    /// The strays that are not in the fine grid.
    pub fn strays_of_list(&self) -> &[Member] {
        &self.strays[self.starts[self.starts.len() - 1] as usize..]
    }

    #[inline(always)]
    pub(super) fn is_regular(&self, slot: usize) -> bool {
        self.regular[slot / LANES] >> (slot % LANES) & 1 == 1
    }

    /// The same transfer as a pair of matrices, given the parent of each slot and the length of the coarse level.
    pub(super) fn as_matrices<T: Real>(&self, parents: &[u32], coarse_len: usize) -> Transfer<T> {
        let (fine, one) = (&self.blocks.fine, T::of(1.0));
        let slots = ndarray::indices(fine.shape).into_iter().map(|index| fine.slot(Index::from(index)));
        let members =
            slots.filter(|&slot| self.is_regular(slot)).chain(self.strays.iter().map(|stray| stray.slot as usize));
        let restriction = SparseRows::from_entries(coarse_len, members.map(|slot| (parents[slot], slot as u32, one)));
        let mut prolongation = SparseRows::default();
        for &parent in parents {
            prolongation.push_row((parent != NO_PARENT).then_some((parent as usize, one)));
        }
        Transfer::Sparse { restriction, prolongation }
    }
}
