//! Red-black Gauss-Seidel relaxation of one row: `x += factor·(rhs − A x) / diagonal` at the points of one colour.
//!
//! The GPU's version is `shaders/cycle/smooth.wgsl`.

use super::pipeline::Window;
use super::stencil::{HalfRow, Stencil, six, vectors, vectors_mut};
use crate::mesh::StorageLayout;
use crate::runtime::simd::{LANES, Lanes, Real, prefetch};

/// Prefetches the plane that the wavefront reaches next. Four consecutive colour passes share that work, and each
/// fetches one column parity of half of the arrays.
struct Prefetcher<T> {
    vector: *const T,
    half: usize,
    start: usize,
}

impl<T: Real> Prefetcher<T> {
    #[inline(always)]
    fn new(layout: &StorageLayout, row: HalfRow, stage: usize, rhs: &[T], x: &Window<T>) -> Self {
        let (half, start) =
            ((stage - 1) / 2 % 2, HalfRow::new(layout, row.plane + stage + 1, row.row, stage % 2).start);
        Self { vector: if half == 0 { rhs.as_ptr() } else { x.data.as_ptr().wrapping_sub(x.start) }, half, start }
    }

    #[inline(always)]
    fn fetch(&self, stencil: &impl Stencil<T>, i: usize) {
        prefetch(self.vector.wrapping_add(self.start + i * LANES));
        stencil.prefetch(self.half, self.start + i * LANES);
    }
}

/// Relaxes the points of one colour in a row. `stage` only decides what is prefetched.
#[inline(always)]
pub(super) fn relax<T: Real, const IS_3D: bool>(
    stencil: &impl Stencil<T>,
    layout: &StorageLayout,
    half: HalfRow,
    (stage, factor): (usize, T),
    rhs: &[T],
    x: &mut Window<T>,
) {
    let prefetcher = Prefetcher::new(layout, half, stage, rhs, x);
    let (count, origin, around) = (stencil.count(), x.start, half.neighbours(layout));
    let (before, rest) = x.data.split_at_mut(half.start - origin);
    let (own, after) = rest.split_at_mut(count * LANES);
    let (before, after, own) = (&*before, &*after, vectors_mut(own, 0, count));
    let around = six(
        #[inline(always)]
        |side| match around[side].checked_sub(half.start + count * LANES) {
            Some(start) => vectors(after, start, count),
            None => vectors(before, around[side] - origin, count),
        },
    );
    let (rhs, factor) = (vectors(rhs, half.start, count), Lanes::splat(factor));
    stencil.each::<IS_3D>(
        half,
        #[inline(always)]
        |i, weights| {
            prefetcher.fetch(stencil, i);
            let value = Lanes(own[i]);
            (value + factor * weights.inverse * (Lanes(rhs[i]) - weights.apply::<IS_3D>(value, &around, i)))
                .store(&mut own[i]);
        },
    );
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
    let prefetcher = Prefetcher::new(layout, half, stage, rhs, x);
    let (count, factor) = (stencil.count(), Lanes::splat(factor));
    let row = &mut x.data[layout.row_start(half.plane, half.row) - x.start..];
    let (even, odd) = row.split_at_mut(layout.odd_start());
    let (own, other) = if half.parity == 0 { (even, odd) } else { (odd, even) };
    let (own, other, rhs) = (vectors_mut(own, 0, count), vectors_mut(other, 0, count), vectors(rhs, half.start, count));
    stencil.each::<IS_3D>(
        half,
        #[inline(always)]
        |i, weights| {
            prefetcher.fetch(stencil, i);
            (factor * weights.inverse * Lanes(rhs[i])).store(&mut own[i]);
            other[i] = [T::ZERO; LANES];
        },
    );
}
