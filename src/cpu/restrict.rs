//! Tensor-product restriction, one fine row at a time. The GPU's version is `shaders/cycle/restrict.wgsl`.

use std::ops::Range;

use super::pipeline::Window;
use super::stencil::{vectors, vectors_mut};
use crate::mesh::StorageLayout;
use crate::multigrid::transfer::TensorTransfer;
use crate::runtime::ThreadPool;
use crate::runtime::memory::with_scratch;
use crate::runtime::simd::{LANES, Lanes, Real, vectorized};

/// The scratch space of a transfer: a fine row, which is read a little past its end, and a coarse one.
pub(super) fn transfer_scratch_len(fine: &StorageLayout) -> usize {
    2 * fine.row_len + 4 * LANES
}

#[derive(Clone, Copy)]
pub(super) struct Restrictor<'a> {
    pub fine: &'a StorageLayout,
    pub coarse: &'a StorageLayout,
    pub tensor: &'a TensorTransfer,
}

impl Restrictor<'_> {
    /// Where the coarse plane under a fine one starts.
    pub fn coarse_start(&self, plane: usize) -> usize {
        self.coarse.plane_start(plane >> usize::from(self.tensor.axes[0].pattern.is_some()))
    }

    /// Zeroes the coarse rows that lie under some fine ones.
    #[inline(always)]
    pub fn clear<T: Real>(&self, plane: usize, rows: Range<usize>, out: &mut Window<T>) {
        let [by_plane, by_row] = [0, 1].map(|axis| if self.tensor.axes[axis].pattern.is_some() { 2 } else { 1 });
        if plane.is_multiple_of(by_plane) && plane / by_plane < self.coarse.shape[0] {
            let [first, end] = [rows.start, rows.end]
                .map(|row| self.coarse.row_start(plane / by_plane, row.div_ceil(by_row).min(self.coarse.shape[1])));
            out.data[first - out.start..end - out.start].fill(T::ZERO);
        }
    }

    /// Restricts along its own length the fine row at the start of `scratch`, which is zero outside its points.
    #[inline(always)]
    fn along_row<'s, T: Real>(&self, scratch: &'s mut [T]) -> &'s [T] {
        let (fine, coarse) = scratch.split_at_mut(self.fine.row_len + 4 * LANES);
        let rule = &self.tensor.axes[2];
        match rule.pattern {
            None => fine,
            Some([below, own, above]) => {
                let [below, own, above] = [below, own, above].map(T::of);
                let (count, odd_start) = (self.coarse.half, self.fine.odd_start());
                let pairs = |start: usize| &fine[start..].as_chunks::<2>().0[..count];
                let (even, left, right) = (pairs(0), pairs(odd_start - 1), pairs(odd_start));
                let (evens, odds) = coarse.split_at_mut(self.coarse.odd_start());
                for (i, (first, second)) in evens[..count].iter_mut().zip(&mut odds[..count]).enumerate() {
                    *first = own * even[i][0] + below * left[i][0] + above * right[i][0];
                    *second = own * even[i][1] + below * left[i][1] + above * right[i][1];
                }
                for tap in &rule.corrections {
                    coarse[self.coarse.column_slot(tap.coarse)] +=
                        T::of(tap.weight) * fine[self.fine.column_slot(tap.fine)];
                }
                coarse[self.coarse.column_slot(rule.coarse_len)] = T::ZERO;
                coarse
            }
        }
    }

    /// Adds the fine row at the start of `scratch` to the coarse rows that it has a share in.
    #[inline(always)]
    pub fn add_row<T: Real>(&self, [plane, row]: [usize; 2], scratch: &mut [T], out: &mut Window<T>) {
        let count = self.coarse.row_len / LANES;
        let line = vectors(self.along_row(scratch), 0, count);
        for &(coarse_plane, by_plane) in self.tensor.by_fine[0][plane].as_slice() {
            for &(coarse_row, by_row) in self.tensor.by_fine[1][row].as_slice() {
                let weight = Lanes::splat(T::of(by_plane * by_row));
                let target = vectors_mut(out.data, self.coarse.row_start(coarse_plane, coarse_row) - out.start, count);
                for i in 0..count {
                    (Lanes(target[i]) + weight * Lanes(line[i])).store(&mut target[i]);
                }
            }
        }
    }

    /// Whether a fine row gives anything to the coarse level.
    #[inline(always)]
    pub fn takes(&self, [plane, row]: [usize; 2]) -> bool {
        !self.tensor.by_fine[0][plane].as_slice().is_empty() && !self.tensor.by_fine[1][row].as_slice().is_empty()
    }
}

/// Restricts a stored field, or adds its restriction to `out` if the fine block is split. Each coarse
/// row sums the fine rows above it first, and then restricts that sum along its length.
pub(crate) fn restrict_field<T: Real>(
    pool: &ThreadPool,
    [fine, coarse]: [&StorageLayout; 2],
    tensor: &TensorTransfer,
    values: &[T],
    out: &mut [T],
) {
    let (restrictor, count) = (Restrictor { fine, coarse, tensor }, fine.row_len / LANES);
    let (evens, odds) = (0..coarse.shape[2].div_ceil(2), coarse.odd_start()..coarse.odd_start() + coarse.shape[2] / 2);
    coarse.each_plane(pool, out, |plane, slots| {
        with_scratch(transfer_scratch_len(fine), |scratch: &mut [T]| {
            vectorized(
                #[inline(always)]
                || {
                    let rows = slots[coarse.steps[1]..].chunks_exact_mut(coarse.row_len);
                    for (out, row_taps) in rows.zip(&tensor.by_coarse[1]) {
                        scratch.fill(T::ZERO);
                        let sum = vectors_mut(scratch, 0, count);
                        for &(fine_plane, by_plane) in tensor.by_coarse[0][plane].as_slice() {
                            for &(fine_row, by_row) in row_taps.as_slice() {
                                let weight = Lanes::splat(T::of(by_plane * by_row));
                                let source = vectors(values, fine.row_start(fine_plane, fine_row), count);
                                for i in 0..count {
                                    (Lanes(sum[i]) + weight * Lanes(source[i])).store(&mut sum[i]);
                                }
                            }
                        }
                        // The taps along a row name the points themselves, so the ghosts must not count again.
                        (scratch[fine.odd_start() - 1], scratch[fine.column_slot(fine.shape[2])]) = (T::ZERO, T::ZERO);
                        let line = restrictor.along_row(scratch);
                        if !fine.is_split() {
                            out.fill(T::ZERO);
                        }
                        for points in [evens.clone(), odds.clone()] {
                            out[points.clone()].iter_mut().zip(&line[points]).for_each(|(sum, &value)| *sum += value);
                        }
                    }
                },
            )
        })
    });
}
