//! How a block of a structured level is stored, on the host and on the device alike.
//!
//! A row is stored as `[even columns | padding | odd columns]`, so that each colour of a red-black
//! sweep fills whole vectors. A halo of ghost rows and planes surrounds the block, and the ghost
//! columns have slots in the padding. A ghost holds a copy of a point on the far side of a periodic
//! axis or in a neighbouring block, and otherwise has no weight. Where a periodic axis has an odd
//! number of points a colour meets itself, and there a sweep reads the values from before its pass.

use crate::mesh::Index;
use crate::runtime::ThreadPool;
use crate::runtime::simd::{LANES, Real, vectorized};

/// The ghost planes between blocks. Sweeps need one, and the widest transfers between levels two.
pub(crate) const BLOCK_HALO: usize = 2;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct StorageLayout {
    pub shape: Index,
    pub periodic: [bool; 3],
    /// The slots for each parity of a row: a whole number of vectors.
    pub half: usize,
    pub row_len: usize,
    pub plane_len: usize,
    /// The distance to the next plane and the next row, or zero along an axis with one point.
    pub steps: [usize; 2],
    /// The number of ghost planes at each end.
    pub halo: usize,
}

impl StorageLayout {
    pub fn new(shape: Index, periodic: [bool; 3]) -> Self {
        let half = shape[2].div_ceil(2).next_multiple_of(LANES);
        let row_len = 2 * half + LANES;
        let plane_len = row_len * if shape[1] > 1 { shape[1] + 2 } else { 1 };
        Self {
            shape,
            periodic: [0, 1, 2].map(|axis| periodic[axis] && shape[axis] > 1),
            half,
            row_len,
            plane_len,
            steps: [if shape[0] > 1 { plane_len } else { 0 }, if shape[1] > 1 { row_len } else { 0 }],
            halo: usize::from(shape[0] > 1),
        }
    }

    /// The layout of a block that holds some of the planes, at least [`BLOCK_HALO`] of them.
    pub fn of_block(&self, planes: usize) -> Self {
        let ([_, rows, columns], [_, by_row, by_column]) = (self.shape, self.periodic);
        Self { halo: BLOCK_HALO, ..Self::new([planes, rows, columns], [false, by_row, by_column]) }
    }

    /// Whether this is one of several blocks of a level.
    pub fn is_split(&self) -> bool {
        self.halo == BLOCK_HALO
    }

    pub fn len(&self) -> usize {
        self.plane_len * (self.shape[0] + 2 * self.halo)
    }

    pub fn points(&self) -> usize {
        self.shape.iter().product()
    }

    /// The ghost planes before the first have indices that wrap round below zero.
    #[inline(always)]
    pub fn plane_start(&self, plane: usize) -> usize {
        plane.wrapping_add(self.halo) * self.plane_len
    }

    /// The planes that fill a range of slots.
    #[inline(always)]
    pub fn planes_of(&self, slots: std::ops::Range<usize>) -> std::ops::Range<usize> {
        slots.start / self.plane_len - self.halo..slots.end / self.plane_len - self.halo
    }

    #[inline(always)]
    pub fn row_start(&self, plane: usize, row: usize) -> usize {
        self.plane_start(plane) + self.steps[1] + row * self.row_len
    }

    /// Where the odd columns start in a row.
    #[inline(always)]
    pub fn odd_start(&self) -> usize {
        self.half + LANES
    }

    #[inline(always)]
    pub fn column_slot(&self, column: usize) -> usize {
        column % 2 * self.odd_start() + column / 2
    }

    #[inline(always)]
    pub fn slot(&self, index: Index) -> usize {
        self.row_start(index[0], index[1]) + self.column_slot(index[2])
    }

    /// The point in a slot, or the one whose ghost is there.
    pub fn index(&self, slot: usize) -> Index {
        // Slots fit in 32 bits, in which division is several times as fast.
        let divided = |a: usize, b: usize| ((a as u32 / b as u32) as usize, (a as u32 % b as u32) as usize);
        let (plane, within) = divided(slot, self.plane_len);
        let (row, in_row) = divided(within, self.row_len);
        // Counting from the ghost before the first point keeps every index positive.
        let column = if in_row + 1 >= self.odd_start() { 2 * (in_row + 1 - self.odd_start()) } else { 2 * in_row + 1 };
        let past_ghosts = [plane + 1 - self.halo, row + usize::from(self.shape[1] == 1), column];
        [0, 1, 2].map(|axis| match past_ghosts[axis] {
            0 => self.shape[axis] - 1,
            i if i > self.shape[axis] => 0,
            i => i - 1,
        })
    }

    /// The slots of a point's neighbours, ghosts included, towards each end of each axis.
    pub fn neighbour_slots(&self, index: Index) -> [usize; 6] {
        let (own, start) = (self.slot(index), self.row_start(index[0], index[1]));
        let right = start + self.column_slot(index[2] + 1);
        [own - self.steps[0], own + self.steps[0], own - self.steps[1], own + self.steps[1], right - 1, right]
    }

    /// Refreshes the ghost columns of some whole rows.
    #[inline(always)]
    pub fn wrap_columns<T: Copy>(&self, rows: &mut [T]) {
        if self.periodic[2] {
            for row in rows.chunks_exact_mut(self.row_len) {
                row[self.odd_start() - 1] = row[self.column_slot(self.shape[2] - 1)];
                row[self.column_slot(self.shape[2])] = row[0];
            }
        }
    }

    /// Refreshes the two ghost rows of a plane.
    #[inline(always)]
    pub fn wrap_rows<T: Copy>(&self, plane: &mut [T]) {
        if self.periodic[1] {
            wrap(plane, self.row_len, self.shape[1]);
        }
    }

    /// Refreshes the two ghost planes.
    pub fn wrap_ends<T: Copy>(&self, data: &mut [T]) {
        if self.periodic[0] {
            wrap(data, self.plane_len, self.shape[0]);
        }
    }

    /// Refreshes every ghost.
    pub fn wrap<T: Copy + Send>(&self, pool: &ThreadPool, data: &mut [T]) {
        if self.periodic.contains(&true) {
            self.each_plane(pool, data, |_, _| ());
        }
    }

    /// Calls `work(plane, its slots)` on every plane in parallel, and then refreshes the ghosts.
    pub fn each_plane<T: Copy + Send>(&self, pool: &ThreadPool, data: &mut [T], work: impl Fn(usize, &mut [T]) + Sync) {
        pool.rows(
            &mut data[self.plane_start(0)..][..self.shape[0] * self.plane_len],
            self.plane_len,
            |planes, part| {
                for (plane, slots) in planes.zip(part.chunks_exact_mut(self.plane_len)) {
                    work(plane, slots);
                    self.wrap_columns(&mut slots[self.steps[1]..][..self.shape[1] * self.row_len]);
                    self.wrap_rows(slots);
                }
            },
        );
        self.wrap_ends(data);
    }

    /// Stores `values`, which are in their natural order, times `scale`.
    pub fn pack<T: Real>(&self, pool: &ThreadPool, values: &[f64], scale: f64, out: &mut [T]) {
        let [_, rows, columns] = self.shape;
        self.each_plane(pool, out, |plane, slots| {
            vectorized(
                #[inline(always)]
                || {
                    for row in 0..rows {
                        let values = &values[(plane * rows + row) * columns..][..columns];
                        self.pack_row(values, scale, &mut slots[self.steps[1] + row * self.row_len..]);
                    }
                },
            )
        });
    }

    /// Writes one row of a stored array, times `scale`, in its natural order. `line` counts rows through all planes.
    pub fn unpack_line<T: Real>(&self, packed: &[T], line: usize, scale: f64, out: &mut [f64]) {
        let row = &packed[self.row_start(line / self.shape[1], line % self.shape[1])..];
        vectorized(
            #[inline(always)]
            || self.unpack_row(row, out, |_, value| scale * value),
        );
    }

    /// The inverse of [`Self::pack`].
    pub fn unpack<T: Real>(&self, pool: &ThreadPool, packed: &[T], scale: f64, out: &mut [f64]) {
        pool.rows(out, self.shape[2], |lines, part| {
            for (line, values) in lines.zip(part.chunks_exact_mut(self.shape[2])) {
                self.unpack_line(packed, line, scale, values);
            }
        });
    }

    /// Stores one row of values times `scale`, and zeros in its padding.
    #[inline(always)]
    pub fn pack_row<T: Real>(&self, values: &[f64], scale: f64, row: &mut [T]) {
        let (pairs, last) = values.as_chunks();
        self.pack_pairs(pairs, scale, row);
        let (even, odd) = row[..self.row_len].split_at_mut(self.odd_start());
        even[pairs.len()..].fill(T::ZERO);
        odd[pairs.len()..].fill(T::ZERO);
        if let [last] = last {
            even[pairs.len()] = T::of(last * scale);
        }
    }

    /// Stores whole pairs of values times `scale`, and leaves the rest of the row alone.
    #[inline(always)]
    pub fn pack_pairs<T: Real>(&self, pairs: &[[f64; 2]], scale: f64, row: &mut [T]) {
        let (even, odd) = row.split_at_mut(self.odd_start());
        for ((pair, even), odd) in pairs.iter().zip(even).zip(odd) {
            (*even, *odd) = (T::of(pair[0] * scale), T::of(pair[1] * scale));
        }
    }

    /// Sets each value of a row to `combine(value, the packed one)`.
    #[inline(always)]
    pub fn unpack_row<T: Real>(&self, row: &[T], values: &mut [f64], combine: impl Fn(f64, f64) -> f64) {
        let (even, odd) = row.split_at(self.odd_start());
        let (pairs, last) = values.as_chunks_mut::<2>();
        for ((pair, &even), &odd) in pairs.iter_mut().zip(even).zip(odd) {
            *pair = [combine(pair[0], even.into()), combine(pair[1], odd.into())];
        }
        if let [last] = last {
            *last = combine(*last, even[pairs.len()].into());
        }
    }
}

/// Copies the last and first of `count` items of `stride` slots into the ghosts before and after them.
#[inline(always)]
fn wrap<T: Copy>(data: &mut [T], stride: usize, count: usize) {
    data.copy_within(count * stride..(count + 1) * stride, 0);
    data.copy_within(stride..2 * stride, (count + 1) * stride);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packing_and_unpacking_returns_the_values() {
        let (layout, pool) = (StorageLayout::new([3, 4, 37], [false; 3]), ThreadPool::default());
        let values: Vec<f64> = (0..layout.points()).map(|i| i as f64).collect();
        let (mut packed, mut again) = (vec![0.0_f32; layout.len()], vec![0.0; values.len()]);
        layout.pack(&pool, &values, 0.5, &mut packed);
        layout.unpack(&pool, &packed, 2.0, &mut again);
        assert!(again == values && packed[layout.slot([1, 2, 5])] == 113.5);
    }

    #[test]
    fn the_neighbours_of_a_corner_wrap_round_periodic_axes() {
        let layout = StorageLayout::new([3, 4, 5], [true; 3]);
        let mut packed = vec![0.0_f64; layout.len()];
        layout.pack(&ThreadPool::default(), &(0..60).map(f64::from).collect::<Vec<_>>(), 1.0, &mut packed);
        assert_eq!(layout.neighbour_slots([0, 0, 0]).map(|slot| packed[slot]), [40.0, 20.0, 15.0, 5.0, 4.0, 1.0]);
        let neighbours = [[1, 3, 4], [0, 3, 4], [2, 2, 4], [2, 0, 4], [2, 3, 3], [2, 3, 0]];
        assert_eq!(layout.neighbour_slots([2, 3, 4]).map(|slot| layout.index(slot)), neighbours);
    }
}
