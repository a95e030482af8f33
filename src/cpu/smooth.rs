//! Red-black Gauss-Seidel relaxation: `x += factor·(rhs − A x) / diagonal` at the points of one colour.
//!
//! The GPU's version is `shaders/cycle/smooth.wgsl`.

use super::band::{Band, Neighbourhood};
use super::pipeline::Window;
use super::stencil::{HalfRow, Stencil, vectors, vectors_mut};
use crate::mesh::StorageLayout;
use crate::runtime::simd::{LANES, Lanes, Real, prefetch};

/// Prefetches the plane that the wavefront reaches next. Four consecutive colour passes share that work, and each
/// fetches one column parity of half of the arrays.
struct Prefetcher<T> {
    vector: *const T,
    half: usize,
    /// The distance in slots to the plane that is fetched.
    ahead: usize,
}

impl<T: Real> Prefetcher<T> {
    #[inline(always)]
    fn new(layout: &StorageLayout, stage: usize, rhs: &[T], x: &Window<T>) -> Self {
        let half = (stage - 1) / 2 % 2;
        let vector = if half == 0 { rhs.as_ptr() } else { x.data.as_ptr().wrapping_sub(x.start) };
        Self { vector, half, ahead: (stage + 1) * layout.plane_len }
    }

    #[inline(always)]
    fn fetch(&self, stencil: &impl Stencil<T>, slot: usize) {
        prefetch(self.vector.wrapping_add(slot + self.ahead));
        stencil.prefetch(self.half, slot + self.ahead);
    }
}

/// Relaxes the points of one colour in the rows of a band. `stage` only decides what is prefetched.
#[inline(always)]
pub(super) fn relax<T: Real, const IS_3D: bool>(
    stencil: &impl Stencil<T>,
    layout: &StorageLayout,
    (band, colour): (Band, usize),
    (stage, factor): (usize, T),
    rhs: &[T],
    x: &mut Window<T>,
) {
    let prefetcher = Prefetcher::new(layout, stage, rhs, x);
    let (x, factor) = (Neighbourhood::new(layout, &band, x), Lanes::splat(factor));
    let rhs = vectors(rhs, band.start, x.own.len());
    for row in band.rows.clone() {
        let (half, first) = band.half_row(layout, row, (colour + band.plane + row) % 2);
        let beside = x.beside(layout, half, stencil.count());
        stencil.each::<IS_3D>(
            half,
            #[inline(always)]
            |i, weights| {
                prefetcher.fetch(stencil, half.start + i * LANES);
                let (value, around) = x.at::<IS_3D>(first + i, beside, i);
                let change = factor * weights.inverse * (Lanes(rhs[first + i]) - weights.apply::<IS_3D>(value, around));
                x.store(first + i, value + change);
            },
        );
    }
}

/// Relaxes the first colour from a zero guess. It reads nothing of `x`, and sets the other colour to zero.
#[inline(always)]
pub(super) fn relax_from_zero<T: Real, const IS_3D: bool>(
    stencil: &impl Stencil<T>,
    layout: &StorageLayout,
    half: HalfRow,
    (stage, factor): (usize, T),
    rhs: &[T],
    x: &mut Window<T>,
) {
    let prefetcher = Prefetcher::new(layout, stage, rhs, x);
    let (count, factor) = (stencil.count(), Lanes::splat(factor));
    let row = &mut x.data[layout.row_start(half.plane, half.row) - x.start..];
    let (even, odd) = row.split_at_mut(layout.odd_start());
    let (own, other) = if half.parity == 0 { (even, odd) } else { (odd, even) };
    let (own, other, rhs) = (vectors_mut(own, 0, count), vectors_mut(other, 0, count), vectors(rhs, half.start, count));
    stencil.each::<IS_3D>(
        half,
        #[inline(always)]
        |i, weights| {
            prefetcher.fetch(stencil, half.start + i * LANES);
            (factor * weights.inverse * Lanes(rhs[i])).store(&mut own[i]);
            other[i] = [T::ZERO; LANES];
        },
    );
}
