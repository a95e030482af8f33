//! A band of rows of one plane, with a view of the neighbours of its points.
//!
//! The rows of a small grid hold only a few vectors, so finding and checking the neighbours row by row would cost more
//! than the arithmetic. Here that is done once for the band.

use std::cell::Cell;
use std::ops::Range;

use super::pipeline::Window;
use super::stencil::{HalfRow, vectors};
use crate::mesh::StorageLayout;
use crate::runtime::simd::{LANES, Lanes, Real};

pub(super) struct Band {
    pub plane: usize,
    pub rows: Range<usize>,
    /// The first slot.
    pub start: usize,
}

impl Band {
    #[inline(always)]
    pub fn new(layout: &StorageLayout, plane: usize, rows: Range<usize>) -> Self {
        Self { plane, start: layout.row_start(plane, rows.start), rows }
    }

    /// The even or odd columns of a row, and the number of vectors before them in the band.
    #[inline(always)]
    pub fn half_row(&self, layout: &StorageLayout, row: usize, parity: usize) -> (HalfRow, usize) {
        let half = HalfRow::new(layout, self.plane, row, parity);
        (half, (half.start - self.start) / LANES)
    }
}

/// Relaxation writes one colour while it reads the other from the same rows, so the values are shared as cells.
type SharedVectors<'a, T> = &'a [[Cell<T>; LANES]];

/// The values of a band, and of the same band moved to each neighbouring plane and row.
pub(super) struct Neighbourhood<'a, T> {
    pub own: SharedVectors<'a, T>,
    moved: [SharedVectors<'a, T>; 4],
    /// The slot at which the band starts.
    start: usize,
}

#[inline(always)]
fn load<T: Real>(cells: &[Cell<T>; LANES]) -> Lanes<T> {
    let mut lanes = Lanes::splat(T::ZERO);
    for (lane, cell) in lanes.0.iter_mut().zip(cells) {
        *lane = cell.get();
    }
    lanes
}

impl<'a, T: Real> Neighbourhood<'a, T> {
    #[inline(always)]
    pub fn new(layout: &StorageLayout, band: &Band, x: &'a mut Window<T>) -> Self {
        let (start, count) = (band.start - x.start, band.rows.len() * layout.row_len / LANES);
        let (cells, [plane, row]) = (Cell::from_mut(&mut *x.data).as_slice_of_cells(), layout.steps);
        let moved = [
            vectors(cells, start - plane, count),
            vectors(cells, start + plane, count),
            vectors(cells, start - row, count),
            vectors(cells, start + row, count),
        ];
        Self { own: vectors(cells, start, count), moved, start: band.start }
    }

    /// The `count` vectors of values to the left and to the right of a half row.
    #[inline(always)]
    pub fn beside(&self, layout: &StorageLayout, half: HalfRow, count: usize) -> [SharedVectors<'a, T>; 2] {
        let left = half.neighbours(layout)[4] - self.start;
        let both = &self.own.as_flattened()[left..][..count * LANES + 1];
        [vectors(both, 0, count), vectors(both, 1, count)]
    }

    /// One vector of the band, which is vector `i` of its half row, and the neighbours towards each side.
    #[inline(always)]
    pub fn at<const IS_3D: bool>(
        &self,
        vector: usize,
        [left, right]: [SharedVectors<T>; 2],
        i: usize,
    ) -> (Lanes<T>, [Lanes<T>; 6]) {
        let (own, [below, above, before, after]) = (load(&self.own[vector]), self.moved);
        let [before, after] = if IS_3D { [load(&before[vector]), load(&after[vector])] } else { [own; 2] };
        (own, [load(&below[vector]), load(&above[vector]), before, after, load(&left[i]), load(&right[i])])
    }

    /// Stores a vector. The opaque call is there for the reason that [`Lanes::store`] gives.
    #[inline(always)]
    pub fn store(&self, vector: usize, values: Lanes<T>) {
        for (cell, value) in self.own[vector].iter().zip(values.0) {
            cell.set(value);
        }
        std::hint::black_box(());
    }
}
