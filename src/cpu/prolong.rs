//! Tensor-product prolongation, one fine row at a time. The GPU's version is `shaders/cycle/prolong.wgsl`.

use super::pipeline::Window;
use super::stencil::{HalfRow, Stencil, vectors, vectors_mut};
use crate::mesh::StorageLayout;
use crate::multigrid::transfer::TensorTransfer;
use crate::runtime::simd::{LANES, Lanes, Real};

#[derive(Clone, Copy)]
pub(super) struct Prolongator<'a, T> {
    pub fine: &'a StorageLayout,
    pub coarse: &'a StorageLayout,
    pub tensor: &'a TensorTransfer,
    pub values: &'a [T],
}

impl<T: Real> Prolongator<'_, T> {
    /// Adds the interpolated values to the unknowns of one row.
    #[inline(always)]
    pub fn add_row<const IS_3D: bool>(
        &self,
        stencil: &impl Stencil<T>,
        [plane, row]: [usize; 2],
        scratch: &mut [T],
        x: &mut Window<T>,
    ) {
        let (line, natural) = scratch.split_at_mut(self.coarse.row_len);
        let count = self.coarse.row_len / LANES;
        let (sum, mut is_first) = (vectors_mut(line, 0, count), true);
        for &(coarse_plane, by_plane) in self.tensor.by_fine[0][plane].as_slice() {
            for &(coarse_row, by_row) in self.tensor.by_fine[1][row].as_slice() {
                let weight = Lanes::splat(T::of(by_plane * by_row));
                let source = vectors(self.values, self.coarse.row_start(coarse_plane, coarse_row), count);
                for i in 0..count {
                    let term = weight * Lanes(source[i]);
                    let total = if is_first { term } else { Lanes(sum[i]) + term };
                    total.store(&mut sum[i]);
                }
                is_first = false;
            }
        }
        if is_first {
            return;
        }

        let rule = &self.tensor.axes[2];
        let values: &[T] = if rule.pattern.is_some() {
            line[self.coarse.column_slot(rule.coarse_len)] = T::ZERO;
            self.spread(line, natural);
            for tap in &rule.corrections {
                natural[self.fine.column_slot(tap.fine)] +=
                    T::of(tap.weight) * line[self.coarse.column_slot(tap.coarse)];
            }
            natural
        } else {
            line
        };
        for parity in 0..2 {
            let half = HalfRow::new(self.fine, plane, row, parity);
            let own = vectors_mut(x.data, half.start - x.start, stencil.count());
            let added = vectors(values, parity * self.fine.odd_start(), stencil.count());
            stencil.each::<IS_3D>(
                half,
                #[inline(always)]
                |i, weights| (Lanes(own[i]) + Lanes(added[i])).unless_zero(weights.diagonal).store(&mut own[i]),
            );
        }
    }

    /// Linear interpolation along a row. The coarse points in their natural order are the fine even columns.
    #[inline(always)]
    fn spread(&self, line: &[T], out: &mut [T]) {
        let (count, half) = (self.coarse.half, Lanes::splat(T::of(0.5)));
        let (evens, odds) = (&line[..count], &line[self.coarse.odd_start()..][..count]);
        for ((pair, &even), &odd) in out.as_chunks_mut::<2>().0.iter_mut().zip(evens).zip(odds) {
            *pair = [even, odd];
        }
        vectors_mut(out, 2 * count, 1)[0] = [T::ZERO; LANES];
        let count = self.fine.half / LANES;
        let (even, odd) = out.split_at_mut(self.fine.odd_start());
        let (left, right, odd) = (vectors(even, 0, count), vectors(even, 1, count), vectors_mut(odd, 0, count));
        for i in 0..count {
            (half * (Lanes(left[i]) + Lanes(right[i]))).store(&mut odd[i]);
        }
    }
}
