//! The kernels of aggregated levels: a stencil kernel on the grid, and then a loop over the list of what does not fit it.
//! The GPU's versions are in `shaders/aggregation/steps.wgsl`.

use super::band::{Band, Neighbourhood};
use super::stencil::{Arrays, Stencil, vectors, vectors_mut};
use crate::multigrid::aggregation::{Aggregated, Link};
use crate::multigrid::backend::Relaxation;
use crate::runtime::ThreadPool;
use crate::runtime::simd::{Fma, Lanes, Real, kernel};

/// Stores `rhs − A x` at the points of one colour, or at all points. It may store anything at the others.
pub(super) fn residual<T: Real>(
    pool: &ThreadPool,
    level: &Aggregated<T>,
    colour: Option<usize>,
    [rhs, x]: [&[T]; 2],
    out: &mut [T],
) {
    level.each_part(pool, out, &|thread, kind, out| {
        let slots = level.parts[thread][kind].clone();
        let first = slots.start;
        kernel!(|fma| match kind {
            0 if level.layout.shape[1] > 1 => residual_of_grid::<T, true>(fma, level, colour, [rhs, x], first, out),
            0 => residual_of_grid::<T, false>(fma, level, colour, [rhs, x], first, out),
            _ => {
                let inputs = rhs[slots.clone()].iter().zip(&x[slots.clone()]).zip(&level.weights.row_sum[slots]);
                out.iter_mut().zip(inputs).for_each(|(out, ((&rhs, &x), &row_sum))| *out = rhs - row_sum * x);
            }
        });
        for links in &level.rows[thread][kind][colour.map_or(0..2, |colour| colour..colour + 1)] {
            kernel!(|fma| add_links(fma, links, (x, first), out));
        }
    });
}

/// Adds the flows along some links to the part of a level that starts at the slot `first`.
#[inline(always)]
fn add_links<T: Real>(fma: Fma, links: &[Link<T>], (x, first): (&[T], usize), out: &mut [T]) {
    let own = &x[first..][..out.len()];
    for &Link { from, to, weight } in links {
        out[from as usize] = fma.scalar(weight, x[to as usize] - own[from as usize], out[from as usize]);
    }
}

/// `out` holds some whole planes, from the slot `first` on.
#[inline(always)]
fn residual_of_grid<T: Real, const IS_3D: bool>(
    fma: Fma,
    level: &Aggregated<T>,
    colour: Option<usize>,
    [rhs, x]: [&[T]; 2],
    first: usize,
    out: &mut [T],
) {
    let (layout, stencil) =
        (&level.layout, Arrays { layout: &level.layout, varying: &level.weights, inverse: &level.inverse });
    for band in Band::covering(layout, layout.planes_of(first..first + out.len())) {
        let x = Neighbourhood::new(layout, &band, (x, 0));
        let (rhs, out) = (vectors(rhs, band.start, x.own.len()), vectors_mut(out, band.start - first, x.own.len()));
        stencil.each::<IS_3D>(
            &band,
            colour,
            #[inline(always)]
            |site, weights| {
                let (own, around) = x.at::<T, IS_3D>(site);
                (Lanes(rhs[site.vector]) - weights.apply::<IS_3D>(fma, own, around)).store(&mut out[site.vector]);
            },
        );
    }
}

/// Relaxes the points of one colour, or all points, given their residuals.
pub(super) fn relax<T: Real>(
    pool: &ThreadPool,
    level: &Aggregated<T>,
    relaxation: Relaxation,
    residuals: &[T],
    x: &mut [T],
) {
    // The sign of an inverse is the point's colour, so one of these two products is its factor and the other is not positive.
    let [red, black] = [0, 1].map(|colour| if relaxation.colour == Some(1 - colour) { 0.0 } else { relaxation.factor });
    let (red, black) = (T::of(red), T::of(-black));
    level.each_part(pool, x, &|thread, kind, x| {
        let slots = level.parts[thread][kind].clone();
        kernel!({
            for ((x, &inverse), &residual) in x.iter_mut().zip(&level.inverse[slots.clone()]).zip(&residuals[slots]) {
                let factor = (red * inverse).larger(black * inverse);
                let change = if factor > T::ZERO { factor * residual } else { T::ZERO };
                *x = if relaxation.from_zero { change } else { *x + change };
            }
        })
    });
}
