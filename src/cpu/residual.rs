//! Everything that is a function of A·x at a point. The GPU's version is `shaders/cycle/residual.wgsl`.

use super::stencil::{HalfRow, Stencil, six, vectors, vectors_mut};
use crate::mesh::StorageLayout;
use crate::multigrid::backend::Output;
use crate::runtime::simd::{Lanes, Real};

/// Writes one packed row of `out`. `x` starts at slot `origin`. Rows of fixed points are left alone.
#[inline(always)]
pub(super) fn evaluate_row<T: Real, const IS_3D: bool>(
    stencil: &impl Stencil<T>,
    layout: &StorageLayout,
    [plane, row]: [usize; 2],
    output: Output,
    rhs: &[T],
    (x, origin): (&[T], usize),
    out: &mut [T],
) {
    let count = stencil.count();
    for parity in 0..2 {
        let half = HalfRow::new(layout, plane, row, parity);
        let around = half.neighbours(layout);
        let around = six(
            #[inline(always)]
            |side| vectors(x, around[side] - origin, count),
        );
        let (own, rhs) = (vectors(x, half.start - origin, count), vectors(rhs, half.start, count));
        let out = vectors_mut(out, parity * layout.odd_start(), count);
        stencil.each::<IS_3D>(
            half,
            #[inline(always)]
            |i, weights| {
                let product = weights.apply::<IS_3D>(
                    Lanes(own[i]),
                    six(
                        #[inline(always)]
                        |side| if side / 2 == 1 && !IS_3D { Lanes(own[i]) } else { Lanes(around[side][i]) },
                    ),
                );
                let value = match output {
                    Output::Residual => Lanes(rhs[i]) - product,
                    Output::Product => product,
                    Output::Diagonal => weights.diagonal,
                    Output::Jacobi(factor) => {
                        Lanes(own[i]) + Lanes::splat(T::of(factor)) * weights.inverse * (Lanes(rhs[i]) - product)
                    }
                };
                value.unless_zero(weights.diagonal).store(&mut out[i]);
            },
        );
    }
}
