//! Red-black Gauss-Seidel relaxation: `x += factor·(rhs − A x) / diagonal` at the points of one colour.
//!
//! The GPU's version is `shaders/cycle/smooth.wgsl`.

use std::cell::Cell;

use super::band::{Band, Neighbourhood};
use super::pipeline::Window;
use super::stencil::{Stencil, vectors, vectors_mut};
use crate::mesh::StorageLayout;
use crate::runtime::simd::{Fma, LANES, Lanes, Real, prefetch};

/// Prefetches the band that the wavefront reaches next. Four consecutive colour passes share that work. Each fetches one half
/// of the band from half of the arrays, in order, one cache line for each vector that it relaxes.
struct Prefetcher<T> {
    streams: [*const T; 4],
    count: usize,
    /// The slots of each stream that have been fetched, and that are to be.
    done: usize,
    len: usize,
}

impl<T: Real> Prefetcher<T> {
    #[inline(always)]
    fn new<S: Stencil<T>>(
        stencil: &S,
        layout: &StorageLayout,
        band: &Band,
        stage: usize,
        rhs: &[T],
        x: &Window<T>,
    ) -> Self {
        // Each stage lags by a plane and a row.
        let (planes, len) = (band.planes(), band.len / 2);
        let ahead = (planes.len() + stage - 1) * layout.plane_len + (stage - 1) * layout.steps[1];
        let start = band.start + ahead + (stage - 1) % 2 * len;
        let [a, b, c, inverse, row_sum] = stencil.arrays(planes);
        let of = |array: &[T]| (if array.is_empty() { rhs } else { array }).as_ptr().wrapping_add(start);
        let streams = match (stage - 1) / 2 % 2 {
            0 => [of(rhs), of(c), of(inverse), of(row_sum)],
            _ => [of(x.data).wrapping_sub(x.start).wrapping_add(layout.plane_len), of(a), of(b), of(b)],
        };
        Self { streams, count: if S::IS_UNIFORM { 1 } else { 4 }, done: 0, len }
    }

    #[inline(always)]
    fn advance(&mut self) {
        for stream in &self.streams[..self.count] {
            for line in (0..LANES).step_by(64 / size_of::<T>()) {
                prefetch(stream.wrapping_add(self.done + line));
            }
        }
        self.done += LANES;
    }

    /// Fetches what the padding of the rows has left over.
    #[inline(always)]
    fn finish(mut self) {
        while self.done < self.len {
            self.advance();
        }
    }
}

/// Relaxes the points of one colour in a band. `stage` only decides what is prefetched.
#[inline(always)]
pub(super) fn relax<T: Real, S: Stencil<T>, const IS_3D: bool>(
    fma: Fma,
    stencil: &S,
    layout: &StorageLayout,
    (band, colour): (&Band, usize),
    (stage, factor): (usize, T),
    rhs: &[T],
    x: &mut Window<T>,
) {
    let mut prefetcher = Prefetcher::new(stencil, layout, band, stage, rhs, x);
    let cells = Cell::from_mut(&mut *x.data).as_slice_of_cells();
    let (x, factor) = (Neighbourhood::new(layout, band, (cells, x.start)), Lanes::splat(factor));
    let rhs = vectors(rhs, band.start, x.own.len());
    stencil.each::<IS_3D>(
        band,
        Some(colour),
        #[inline(always)]
        |site, weights| {
            prefetcher.advance();
            let (value, around) = x.at::<T, IS_3D>(site);
            let change = match S::IS_UNIFORM {
                true => weights.change::<IS_3D>(fma, Lanes(rhs[site.vector]), value, around),
                false => weights.inverse * (Lanes(rhs[site.vector]) - weights.apply::<IS_3D>(fma, value, around)),
            };
            x.store(site, fma.lanes(factor, change, value));
        },
    );
    prefetcher.finish();
}

/// Relaxes the first colour from a zero guess. It reads nothing of `x`, and sets the other colour to zero.
#[inline(always)]
pub(super) fn relax_from_zero<T: Real, const IS_3D: bool>(
    stencil: &impl Stencil<T>,
    layout: &StorageLayout,
    (band, colour): (&Band, usize),
    (stage, factor): (usize, T),
    rhs: &[T],
    x: &mut Window<T>,
) {
    let (mut prefetcher, factor) = (Prefetcher::new(stencil, layout, band, stage, rhs, x), Lanes::splat(factor));
    let x = vectors_mut(x.data, band.start - x.start, band.len / LANES);
    let rhs = vectors(rhs, band.start, x.len());
    stencil.each::<IS_3D>(
        band,
        Some(colour),
        #[inline(always)]
        |site, weights| {
            prefetcher.advance();
            (factor * weights.inverse * Lanes(rhs[site.vector])).store(&mut x[site.vector]);
            x[(site.left as usize).div_ceil(LANES)] = [T::ZERO; LANES];
        },
    );
    prefetcher.finish();
}
