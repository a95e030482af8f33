//! Tensor-product restriction, one band at a time. The GPU's version is `shaders/cycle/restrict.wgsl`.

use super::band::Band;
use super::pipeline::Window;
use super::stencil::{vectors, vectors_mut};
use crate::mesh::StorageLayout;
use crate::multigrid::transfer::TensorTransfer;
use crate::runtime::ThreadPool;
use crate::runtime::memory::with_scratch;
use crate::runtime::simd::{LANES, Lanes, Real, kernel};

/// The scratch space for restricting along a row: a fine row, which is read a little past its end, and a coarse one.
pub(super) fn row_scratch_len(fine: &StorageLayout) -> usize {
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

    /// Zeroes the coarse rows that lie under a band.
    #[inline(always)]
    pub fn clear<T: Real>(&self, band: &Band, out: &mut Window<T>) {
        let step = |axis: usize| if self.tensor.axes[axis].pattern.is_some() { 2 } else { 1 };
        let (by_line, by_across) = (step(band.axis), step(1 - band.axis));
        let [first, end] =
            [band.lines.start, band.lines.end].map(|line| line.div_ceil(by_line).min(self.coarse.shape[band.axis]));
        if band.across.is_multiple_of(by_across)
            && band.across / by_across < self.coarse.shape[1 - band.axis]
            && first < end
        {
            let [plane, row] = Band { across: band.across / by_across, ..band.clone() }.index(first);
            out.data[self.coarse.row_start(plane, row) - out.start..][..(end - first) * self.coarse.row_len]
                .fill(T::ZERO);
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

    /// Whether a band gives anything to the coarse level.
    #[inline(always)]
    pub fn takes(&self, band: &Band) -> bool {
        !self.tensor.by_fine[1 - band.axis][band.across].as_slice().is_empty()
    }

    /// Adds the values of a band to the coarse rows that they have a share in. Restricting along a row costs the most, so the
    /// fine rows of each coarse one are summed first.
    #[inline(always)]
    pub fn add_band<T: Real>(&self, band: &Band, values: &[T], scratch: &mut [T], out: &mut Window<T>) {
        let ([by_fine, by_coarse], count) =
            ([&self.tensor.by_fine[band.axis], &self.tensor.by_coarse[band.axis]], self.fine.row_len / LANES);
        for line in band.lines.clone() {
            for &(coarse_line, _) in by_fine[line].as_slice() {
                // A coarse row is done when the first of its fine rows in the band comes up.
                let taps = by_coarse[coarse_line].as_slice();
                if taps.iter().any(|tap| (band.lines.start..line).contains(&tap.0)) {
                    continue;
                }
                let sum = vectors_mut(scratch, 0, count);
                for &(fine_line, weight) in taps.iter().filter(|tap| band.lines.contains(&tap.0)) {
                    let source = vectors(values, (fine_line - band.lines.start) * self.fine.row_len, count);
                    let weight = Lanes::splat(T::of(weight));
                    for i in 0..count {
                        let term = weight * Lanes(source[i]);
                        (if fine_line == line { term } else { Lanes(sum[i]) + term }).store(&mut sum[i]);
                    }
                }
                self.add_row(band, coarse_line, scratch, out);
            }
        }
    }

    /// Adds the summed fine row at the start of `scratch` to one line of each coarse plane that the band has a share in.
    #[inline(always)]
    fn add_row<T: Real>(&self, band: &Band, coarse_line: usize, scratch: &mut [T], out: &mut Window<T>) {
        let count = self.coarse.row_len / LANES;
        let line = vectors(self.along_row(scratch), 0, count);
        for &(across, weight) in self.tensor.by_fine[1 - band.axis][band.across].as_slice() {
            let ([plane, row], weight) =
                (Band { across, ..band.clone() }.index(coarse_line), Lanes::splat(T::of(weight)));
            let target = vectors_mut(out.data, self.coarse.row_start(plane, row) - out.start, count);
            for i in 0..count {
                (Lanes(target[i]) + weight * Lanes(line[i])).store(&mut target[i]);
            }
        }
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
        with_scratch(row_scratch_len(fine), |scratch: &mut [T]| {
            kernel!({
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
            })
        })
    });
}
