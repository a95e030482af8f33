//! A level as aggregation reads it: point by point, or a vector of blocks at a time.

use super::cell::Cell;
use super::level::{Aggregated, Link};
use crate::mesh::StorageLayout;
use crate::multigrid::operator::Varying;
use crate::runtime::simd::{LANES, Real, keep_in_memory, prefetch};

/// The level that is being coarsened. The finest has only a grid.
pub(super) struct Fine<'a, T> {
    pub level: u32,
    pub layout: &'a StorageLayout,
    pub weights: &'a Varying<T>,
    pub links: &'a [Link<T>],
    pub extras: std::ops::Range<usize>,
    /// Empty on the finest level, where each point is a cell.
    pub cells: &'a [Cell],
    is_periodic: bool,
    has_odd_seam: bool,
}

impl<'a, T: Real> Fine<'a, T> {
    pub fn finest(layout: &'a StorageLayout, weights: &'a Varying<T>) -> Self {
        let (is_periodic, has_odd_seam) = (layout.periodic.contains(&true), weights.damped != [[false; 2]; 3]);
        Self { level: 0, layout, weights, links: &[], extras: 0..0, cells: &[], is_periodic, has_odd_seam }
    }

    pub fn of(level: u32, Aggregated { layout, weights, links, extras, cells, .. }: &'a Aggregated<T>) -> Self {
        Self { level, links, extras: extras.clone(), cells, ..Self::finest(layout, weights) }
    }

    pub fn len(&self) -> usize {
        self.weights.row_sum.len()
    }

    #[inline]
    pub fn cell(&self, slot: usize) -> Cell {
        self.cells.get(slot).copied().unwrap_or_else(|| Cell::of_grid(self.layout.index(slot), 0))
    }

    /// Calls `visit(slot, weight)` for each neighbour of a point in the grid. Some may be ghosts, or have no weight.
    #[inline(always)]
    pub fn faces(&self, slot: usize, mut visit: impl FnMut(usize, T)) {
        let (layout, forward) = (self.layout, &self.weights.forward);
        if slot >= layout.len() {
            return;
        }
        let is_odd = slot as u32 % layout.row_len as u32 >= layout.odd_start() as u32;
        let right = if is_odd { slot + 1 - layout.odd_start() } else { slot + layout.odd_start() };
        visit(right - 1, forward[2][right - 1]);
        visit(right, forward[2][slot]);
        for axis in [0, 1] {
            let step = layout.steps[axis];
            if step > 0 {
                visit(slot - step, forward[axis][slot - step]);
                visit(slot + step, forward[axis][slot]);
            }
        }
    }

    /// Starts on its way what [`Self::faces`] reads, and the values of the point and its neighbours in another array.
    #[inline(always)]
    pub fn prefetch_faces<V>(&self, slot: usize, values: &[V]) {
        let [planes, rows] = self.layout.steps;
        for (weights, step) in self.weights.forward.iter().zip([planes, rows, self.layout.odd_start()]) {
            for at in [slot.wrapping_sub(step), slot, slot + step] {
                prefetch(weights.as_ptr().wrapping_add(at));
                prefetch(values.as_ptr().wrapping_add(at));
            }
        }
    }

    /// Whether two neighbours lie at the two ends of a periodic axis of odd length, and so have the same colour.
    #[inline(always)]
    pub fn crosses_odd_seam(&self, a: usize, b: usize) -> bool {
        let colour = |slot: usize| self.layout.index(slot).iter().sum::<usize>() % 2;
        self.has_odd_seam && colour(a) == colour(b)
    }

    /// The slot of the point that a ghost across a periodic side stands for, and any other slot unchanged.
    #[inline(always)]
    pub fn original(&self, slot: usize) -> usize {
        if self.is_periodic { self.layout.slot(self.layout.index(slot)) } else { slot }
    }
}

/// One vector of an array. It is a copy, so the compiler knows that no later store can change it.
#[inline(always)]
pub(super) fn lanes<V: Copy>(values: &[V], start: usize) -> [V; LANES] {
    values[start..start + LANES].as_chunks().0[0]
}

/// The blocks of two points each way into which a grid is cut. The corner of a block has its plane in bit 2, its row in
/// bit 1 and its column in bit 0. One corner of consecutive blocks lies in consecutive slots, so kernels work on vectors
/// of blocks.
#[derive(Debug, Default)]
pub(crate) struct BlockGrid {
    pub fine: StorageLayout,
    pub coarse: StorageLayout,
    /// For each block of a row, the slot of its coarse point within the coarse row. Past the end it matches no slot.
    columns: Vec<u32>,
}

impl BlockGrid {
    pub(super) fn new(fine: StorageLayout, coarse: StorageLayout) -> Self {
        let slot = |block: usize| if block < coarse.shape[2] { coarse.column_slot(block) as u32 } else { u32::MAX };
        Self { fine, coarse, columns: (0..fine.half + LANES).map(slot).collect() }
    }

    /// The slot of each corner of the first block of a row, if the grid has that plane and row.
    #[inline(always)]
    pub fn corners(&self, plane: usize, row: usize) -> [Option<usize>; 8] {
        let mut corners = [None; 8];
        for (corner, slot) in corners.iter_mut().enumerate() {
            let index = [2 * plane + corner / 4, 2 * row + corner / 2 % 2, corner % 2];
            *slot = (index[0] < self.fine.shape[0] && index[1] < self.fine.shape[1]).then(|| self.fine.slot(index));
        }
        corners
    }

    /// Starts on its way the vector of blocks that lies two rows of blocks after this one. The rows are too short, and too
    /// many are read at once, for the hardware to foresee that.
    #[inline(always)]
    pub fn prefetch<V>(&self, values: &[V], corners: &[Option<usize>; 8], first_block: usize) {
        for start in corners.iter().flatten() {
            prefetch(values.as_ptr().wrapping_add(start + first_block + 4 * self.fine.row_len));
        }
    }

    /// The coarse slots of one vector of blocks, in the coarse row that starts at `row_start`.
    #[inline(always)]
    pub fn coarse_slots(&self, row_start: usize, first_block: usize) -> [u32; LANES] {
        let mut slots = lanes(&self.columns, first_block);
        for slot in &mut slots {
            *slot = slot.saturating_add(row_start as u32);
        }
        keep_in_memory(&mut slots);
        slots
    }

    /// Stores one value for each of a vector of blocks in their coarse row.
    #[inline(always)]
    pub fn store<V: Copy>(&self, values: [V; LANES], first_block: usize, row: &mut [V]) {
        for parity in 0..2 {
            let out = &mut row[parity * self.coarse.odd_start() + first_block / 2..][..LANES / 2];
            (0..LANES / 2).for_each(|pair| out[pair] = values[2 * pair + parity]);
        }
    }
}
