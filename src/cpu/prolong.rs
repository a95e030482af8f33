//! Tensor-product prolongation, one band at a time. The GPU's version is `shaders/cycle/prolong.wgsl`.
//!
//! Interpolating along a row costs the most, so each coarse row gets that once, and then serves all its fine rows.

use super::band::Band;
use super::pipeline::Window;
use super::stencil::{Stencil, vectors, vectors_mut};
use crate::mesh::StorageLayout;
use crate::multigrid::transfer::TensorTransfer;
use crate::runtime::simd::{LANES, Lanes, Real};

/// The interpolated rows that are kept. Quadratic interpolation needs three at once.
const KEPT_ROWS: usize = 3;

#[derive(Clone, Copy)]
pub(super) struct Prolongator<'a, T> {
    pub fine: &'a StorageLayout,
    pub coarse: &'a StorageLayout,
    pub tensor: &'a TensorTransfer,
    pub values: &'a [T],
}

impl<T: Real> Prolongator<'_, T> {
    /// How many rows are kept, and the room for each, which is written a little past its end.
    #[inline(always)]
    fn kept_rows(&self) -> [usize; 2] {
        [if self.fine.len() > self.fine.row_len { KEPT_ROWS } else { 1 }, self.fine.row_len + 4 * LANES]
    }

    /// The scratch space for the kept rows and a coarse one.
    pub fn scratch_len(&self) -> usize {
        self.kept_rows().iter().product::<usize>() + self.coarse.row_len
    }

    /// Adds the interpolated values to the unknowns of a band.
    #[inline(always)]
    pub fn add_band<const IS_3D: bool>(
        &self,
        stencil: &impl Stencil<T>,
        band: &Band,
        scratch: &mut [T],
        x: &mut Window<T>,
    ) {
        let (x, [rows, stride]) = (&mut x.data[band.start - x.start..][..band.len], self.kept_rows());
        let (kept, line) = scratch.split_at_mut(rows * stride);
        let (count, odd_start) = (stencil.count(), self.fine.odd_start());
        let mut kept_lines = [None; KEPT_ROWS];
        for (own, taps) in
            x.chunks_exact_mut(self.fine.row_len).zip(&self.tensor.by_fine[band.axis][band.lines.clone()])
        {
            // Most rows have one tap or two, so they are taken in pairs.
            for pair in taps.as_slice().chunks(2) {
                let mut places = [0; 2];
                for (place, &(coarse_line, _)) in places.iter_mut().zip(pair) {
                    *place = kept_lines.iter().position(|&line| line == Some(coarse_line)).unwrap_or(KEPT_ROWS);
                    if *place == KEPT_ROWS {
                        *place =
                            kept_lines.iter().position(|&line| pair.iter().all(|tap| Some(tap.0) != line)).unwrap_or(0);
                        kept_lines[*place] = Some(coarse_line);
                        self.interpolate_row(band, coarse_line, line, &mut kept[*place * stride..][..stride]);
                    }
                }
                let first_weight = Lanes::splat(T::of(pair[0].1));
                for half in [0, odd_start] {
                    let (own, first) = (vectors_mut(own, half, count), vectors(kept, places[0] * stride + half, count));
                    if let [_, (_, weight)] = *pair {
                        let (second, weight) =
                            (vectors(kept, places[1] * stride + half, count), Lanes::splat(T::of(weight)));
                        for i in 0..count {
                            (Lanes(own[i]) + (first_weight * Lanes(first[i]) + weight * Lanes(second[i])))
                                .store(&mut own[i]);
                        }
                    } else {
                        for i in 0..count {
                            (Lanes(own[i]) + first_weight * Lanes(first[i])).store(&mut own[i]);
                        }
                    }
                }
            }
        }
        stencil.clear_holes::<IS_3D>(band, x);
    }

    /// Interpolates a coarse line to a band's plane and along its own length. `line` is workspace.
    #[inline(always)]
    fn interpolate_row(&self, band: &Band, coarse_line: usize, line: &mut [T], out: &mut [T]) {
        let (rule, count) = (&self.tensor.axes[2], self.coarse.row_len / LANES);
        let sum = vectors_mut(if rule.pattern.is_some() { &mut *line } else { &mut *out }, 0, count);
        let taps = self.tensor.by_fine[1 - band.axis][band.across].as_slice();
        if taps.is_empty() {
            return out.fill(T::ZERO);
        }
        for (order, &(across, weight)) in taps.iter().enumerate() {
            let [plane, row] = Band { across, ..band.clone() }.index(coarse_line);
            let (source, weight) =
                (vectors(self.values, self.coarse.row_start(plane, row), count), Lanes::splat(T::of(weight)));
            for i in 0..count {
                let term = weight * Lanes(source[i]);
                (if order == 0 { term } else { Lanes(sum[i]) + term }).store(&mut sum[i]);
            }
        }
        if rule.pattern.is_some() {
            line[self.coarse.column_slot(rule.coarse_len)] = T::ZERO;
            self.spread(line, out);
            for tap in &rule.corrections {
                out[self.fine.column_slot(tap.fine)] += T::of(tap.weight) * line[self.coarse.column_slot(tap.coarse)];
            }
            out[self.fine.column_slot(rule.fine_len)] = T::ZERO;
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
