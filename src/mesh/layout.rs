//! How a structured level is stored, on the host and on the device alike.
//!
//! A row is `[even columns | padding | odd columns]`, so that each colour fills whole vectors.
//! Ghost rows and planes surround the box, and column −1 and the column past the last have slots
//! in the padding. Ghosts mirror the far side of a periodic axis and are otherwise never weighted.
//! Across the seam of an odd ring, where a colour meets itself, a sweep therefore reads old values.

use crate::mesh::Index;
use crate::runtime::ThreadPool;
use crate::runtime::simd::{LANES, Real};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct StorageLayout {
    pub shape: Index,
    pub periodic: [bool; 3],
    /// The slots for each parity of a row: a whole number of vectors.
    pub half: usize,
    pub row_len: usize,
    pub plane_len: usize,
    /// The distance to the next plane and the next row, or zero along an axis with one point.
    pub steps: [usize; 2],
}

impl StorageLayout {
    pub fn new(shape: Index, periodic: [bool; 3]) -> Self {
        let half = shape[2].div_ceil(2).next_multiple_of(LANES);
        let row_len = 2 * half + LANES;
        let plane_len = row_len * with_ghosts(shape[1]);
        Self {
            shape,
            periodic: [0, 1, 2].map(|axis| periodic[axis] && shape[axis] > 1),
            half,
            row_len,
            plane_len,
            steps: [if shape[0] > 1 { plane_len } else { 0 }, if shape[1] > 1 { row_len } else { 0 }],
        }
    }

    pub fn len(&self) -> usize {
        self.plane_len * with_ghosts(self.shape[0])
    }

    pub fn points(&self) -> usize {
        self.shape.iter().product()
    }

    #[inline(always)]
    pub fn plane_start(&self, plane: usize) -> usize {
        self.steps[0] + plane * self.plane_len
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

    /// The slots of a point's neighbours, ghosts included, towards each end of each axis.
    pub fn neighbour_slots(&self, index: Index) -> [usize; 6] {
        let (own, start) = (self.slot(index), self.row_start(index[0], index[1]));
        let right = start + self.column_slot(index[2] + 1);
        [own - self.steps[0], own + self.steps[0], own - self.steps[1], own + self.steps[1], right - 1, right]
    }

    /// Refreshes the ghost columns of some rows of a plane, and its ghost rows.
    #[inline(always)]
    pub fn wrap_plane<T: Copy>(&self, plane: &mut [T], changed: std::ops::Range<usize>) {
        let [_, rows, columns] = self.shape;
        if self.periodic[2] {
            for row in
                plane[self.steps[1] + changed.start * self.row_len..].chunks_exact_mut(self.row_len).take(changed.len())
            {
                row[self.odd_start() - 1] = row[self.column_slot(columns - 1)];
                row[self.column_slot(columns)] = row[0];
            }
        }
        if self.periodic[1] {
            wrap(plane, self.row_len, rows);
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
        pool.rows(&mut data[self.steps[0]..][..self.shape[0] * self.plane_len], self.plane_len, |planes, part| {
            for (plane, slots) in planes.zip(part.chunks_exact_mut(self.plane_len)) {
                work(plane, slots);
                self.wrap_plane(slots, 0..self.shape[1]);
            }
        });
        self.wrap_ends(data);
    }

    /// Stores one row of values times `scale`, and zeros in its padding.
    #[inline(always)]
    pub fn pack_row<T: Real>(&self, values: &[f64], scale: f64, row: &mut [T]) {
        let (even, odd) = row[..self.row_len].split_at_mut(self.odd_start());
        let (pairs, last) = values.as_chunks::<2>();
        for ((pair, even), odd) in pairs.iter().zip(&mut *even).zip(&mut *odd) {
            (*even, *odd) = (T::of(pair[0] * scale), T::of(pair[1] * scale));
        }
        even[pairs.len()..].fill(T::ZERO);
        odd[pairs.len()..].fill(T::ZERO);
        if let [last] = last {
            even[pairs.len()] = T::of(last * scale);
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

fn with_ghosts(len: usize) -> usize {
    if len > 1 { len + 2 } else { 1 }
}

#[inline(always)]
fn wrap<T: Copy>(data: &mut [T], stride: usize, count: usize) {
    data.copy_within(count * stride..(count + 1) * stride, 0);
    data.copy_within(stride..2 * stride, (count + 1) * stride);
}
