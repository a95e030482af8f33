//! Red-black relaxation of one row. The twin of `shaders/smooth.wgsl`.

use super::pipeline::Window;
use super::stencil::{HalfRow, Stencil, six, vectors, vectors_mut};
use crate::multigrid::packing::Packing;
use crate::simd::{LANES, Lanes, Real};

#[inline(always)]
pub(super) fn relax<T: Real, const SOLID: bool>(
    stencil: &impl Stencil<T>,
    packing: &Packing,
    half: HalfRow,
    factor: T,
    rhs: &[T],
    x: &mut Window<T>,
) {
    let (count, origin, around) = (stencil.count(), x.start, half.neighbours(packing));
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
    stencil.each::<SOLID>(
        half,
        #[inline(always)]
        |i, weights| {
            let value = Lanes(own[i]);
            own[i] = (value + factor * weights.inverse * (Lanes(rhs[i]) - weights.apply::<SOLID>(value, &around, i))).0;
        },
    );
}

/// The first colour's pass from a zero guess, which reads nothing of `x` and zeroes the other colour.
#[inline(always)]
pub(super) fn relax_from_zero<T: Real, const SOLID: bool>(
    stencil: &impl Stencil<T>,
    packing: &Packing,
    half: HalfRow,
    factor: T,
    rhs: &[T],
    x: &mut Window<T>,
) {
    let (count, factor) = (stencil.count(), Lanes::splat(factor));
    let row = &mut x.data[packing.row_start(half.plane, half.row) - x.start..];
    let (even, odd) = row.split_at_mut(packing.odd_start());
    let (own, other) = if half.parity == 0 { (even, odd) } else { (odd, even) };
    let (own, other, rhs) = (vectors_mut(own, 0, count), vectors_mut(other, 0, count), vectors(rhs, half.start, count));
    stencil.each::<SOLID>(
        half,
        #[inline(always)]
        |i, weights| {
            own[i] = (factor * weights.inverse * Lanes(rhs[i])).0;
            other[i] = [T::ZERO; LANES];
        },
    );
}
