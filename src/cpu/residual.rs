//! Everything that is a function of A·x at a point. The GPU's version is `shaders/cycle/residual.wgsl`.

use super::band::{Band, Neighbourhood};
use super::stencil::{Stencil, Weights, vectors, vectors_mut};
use crate::mesh::StorageLayout;
use crate::multigrid::backend::Output;
use crate::runtime::simd::{Fma, Lanes, Real, kernel};

/// A right-hand side, and a vector x that starts at the slot given with it.
type Inputs<'a, T> = (&'a [T], (&'a [T], usize));

/// Writes `value(weights, rhs, x, A x)` for a band to the start of `out`. Rows of fixed points are left alone.
#[inline(always)]
fn map_band<T: Real, const IS_3D: bool>(
    fma: Fma,
    stencil: &impl Stencil<T>,
    (layout, band): (&StorageLayout, &Band),
    (rhs, x): Inputs<T>,
    out: &mut [T],
    value: impl Fn(&Weights<T>, Lanes<T>, Lanes<T>, Lanes<T>) -> Lanes<T>,
) {
    let x = Neighbourhood::new(layout, band, x);
    let (rhs, out) = (vectors(rhs, band.start, x.own.len()), vectors_mut(out, 0, x.own.len()));
    stencil.each::<IS_3D>(
        band,
        None,
        #[inline(always)]
        |site, weights| {
            let (own, around) = x.at::<T, IS_3D>(site);
            let value = value(weights, Lanes(rhs[site.vector]), own, weights.apply::<IS_3D>(fma, own, around));
            value.unless_zero(weights.inverse).store(&mut out[site.vector]);
        },
    );
}

/// Computes `output` for a band.
#[inline(never)]
pub(super) fn evaluate_band<T: Real, const IS_3D: bool>(
    stencil: &impl Stencil<T>,
    place: (&StorageLayout, &Band),
    output: Output,
    inputs: Inputs<T>,
    out: &mut [T],
) {
    match output {
        // The two differ only in their factors, which saves compiling a kernel.
        Output::Residual | Output::Product => kernel!(|fma| {
            let (of_rhs, of_product) = if output == Output::Residual { (1.0, -1.0) } else { (0.0, 1.0) };
            let (of_rhs, of_product) = (Lanes::splat(T::of(of_rhs)), Lanes::splat(T::of(of_product)));
            map_band::<T, IS_3D>(
                fma,
                stencil,
                place,
                inputs,
                out,
                #[inline(always)]
                |_, rhs, _, product| fma.lanes(of_product, product, rhs.unless_zero(of_rhs)),
            )
        }),
        Output::Jacobi(_) | Output::Diagonal => kernel!(|fma| map_band::<T, IS_3D>(
            fma,
            stencil,
            place,
            inputs,
            out,
            #[inline(always)]
            |weights, rhs, own, product| match output {
                Output::Jacobi(factor) => own + Lanes::splat(T::of(factor)) * weights.inverse * (rhs - product),
                _ => weights.diagonal,
            },
        )),
    }
}
