//! Red-black Gauss-Seidel relaxation: `x += factor·(rhs − A x) / diagonal` at the points of one colour.
//!
//! The GPU's version is `shaders/cycle/smooth.wgsl`.

use std::cell::Cell;

use super::band::{Band, Neighbourhood, Site};
use super::pipeline::Window;
use super::stencil::{Stencil, vectors, vectors_mut};
use crate::mesh::StorageLayout;
use crate::runtime::simd::{Fma, LANES, Lanes, Real, prefetch};

/// Prefetches the band that the wavefront reaches next. Four consecutive colour passes share that work, and each
/// fetches one column parity of half of the arrays.
struct Prefetcher<T> {
    vector: *const T,
    half: usize,
    /// The first slot of that band.
    ahead: usize,
}

impl<T: Real> Prefetcher<T> {
    #[inline(always)]
    fn new(layout: &StorageLayout, band: &Band, stage: usize, rhs: &[T], x: &Window<T>) -> Self {
        let half = (stage - 1) / 2 % 2;
        let vector = if half == 0 { rhs.as_ptr() } else { x.data.as_ptr().wrapping_sub(x.start) };
        // Consecutive stages lie a plane apart, and so at columns of the same parity. Every second one looks a plane further,
        // or else one parity would be fetched twice and the other never.
        let planes = (band.len / layout.plane_len).max(1) + stage + usize::from(stage.is_multiple_of(2));
        Self { vector, half, ahead: band.start + planes * layout.plane_len }
    }

    #[inline(always)]
    fn fetch(&self, stencil: &impl Stencil<T>, site: Site) {
        let slot = self.ahead + site.vector * LANES;
        prefetch(self.vector.wrapping_add(slot));
        stencil.prefetch(self.half, slot);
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
    let prefetcher = Prefetcher::new(layout, band, stage, rhs, x);
    let cells = Cell::from_mut(&mut *x.data).as_slice_of_cells();
    let (x, factor) = (Neighbourhood::new(layout, band, (cells, x.start)), Lanes::splat(factor));
    let rhs = vectors(rhs, band.start, x.own.len());
    stencil.each::<IS_3D>(
        band,
        Some(colour),
        #[inline(always)]
        |site, weights| {
            prefetcher.fetch(stencil, site);
            let (value, around) = x.at::<T, IS_3D>(site);
            let change = match S::IS_UNIFORM {
                true => weights.change::<IS_3D>(fma, Lanes(rhs[site.vector]), value, around),
                false => weights.inverse * (Lanes(rhs[site.vector]) - weights.apply::<IS_3D>(fma, value, around)),
            };
            x.store(site, fma.lanes(factor, change, value));
        },
    );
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
    let (prefetcher, factor) = (Prefetcher::new(layout, band, stage, rhs, x), Lanes::splat(factor));
    let x = vectors_mut(x.data, band.start - x.start, band.len / LANES);
    let rhs = vectors(rhs, band.start, x.len());
    stencil.each::<IS_3D>(
        band,
        Some(colour),
        #[inline(always)]
        |site, weights| {
            prefetcher.fetch(stencil, site);
            (factor * weights.inverse * Lanes(rhs[site.vector])).store(&mut x[site.vector]);
            x[(site.left as usize).div_ceil(LANES)] = [T::ZERO; LANES];
        },
    );
}
