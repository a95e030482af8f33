//! Everything that is a function of A·x at a point. The GPU's version is `shaders/cycle/residual.wgsl`.

use super::band::{Band, Neighbourhood};
use super::stencil::{Stencil, vectors, vectors_mut};
use crate::mesh::StorageLayout;
use crate::multigrid::backend::Output;
use crate::runtime::simd::{Fma, Lanes, Real};

/// Writes a band to the start of `out`. `x` starts at the slot given with it. Rows of fixed points are left alone.
#[inline(always)]
pub(super) fn evaluate_band<T: Real, const IS_3D: bool>(
    fma: Fma,
    stencil: &impl Stencil<T>,
    (layout, band): (&StorageLayout, &Band),
    output: Output,
    rhs: &[T],
    x: (&[T], usize),
    out: &mut [T],
) {
    let x = Neighbourhood::new(layout, band, x);
    let (rhs, out) = (vectors(rhs, band.start, x.own.len()), vectors_mut(out, 0, x.own.len()));
    stencil.each::<IS_3D>(
        band,
        None,
        #[inline(always)]
        |site, weights| {
            let ((own, around), rhs) = (x.at::<T, IS_3D>(site), Lanes(rhs[site.vector]));
            let product = weights.apply::<IS_3D>(fma, own, around);
            let value = match output {
                Output::Residual => rhs - product,
                Output::Product => product,
                Output::Diagonal => weights.diagonal,
                Output::Jacobi(factor) => own + Lanes::splat(T::of(factor)) * weights.inverse * (rhs - product),
            };
            value.unless_zero(weights.diagonal).store(&mut out[site.vector]);
        },
    );
}
