//! The two stencil kernels of conjugate gradients: the inner products, and the recurrence for the residual. The GPU's
//! versions are `products.wgsl` and `recurrence.wgsl` in `shaders/cycle`.

use super::band::{Band, Neighbourhood};
use super::stencil::{Stencil, vectors, vectors_mut};
use crate::mesh::{IndexBox, Mesh, StorageLayout};
use crate::runtime::ThreadPool;
use crate::runtime::simd::{LANES, Lanes, Real, kernel, total};

/// One plane's worth of slots, with `value(row, column)` at the points and zeros elsewhere. It starts at the first row.
fn plane_of<T: Real>(layout: &StorageLayout, value: impl Fn(usize, usize) -> f64) -> Vec<T> {
    let mut plane = vec![T::ZERO; layout.shape[1] * layout.row_len];
    for (row, slots) in plane.chunks_exact_mut(layout.row_len).enumerate() {
        (0..layout.shape[2]).for_each(|column| slots[layout.column_slot(column)] = T::of(value(row, column)));
    }
    plane
}

/// Returns zᵀr, zᵀA z, pᵀr and pᵀA z over the `owned` points. A z is never stored.
pub(super) fn products<T: Real, const IS_3D: bool>(
    pool: &ThreadPool,
    stencil: &impl Stencil<T>,
    layout: &StorageLayout,
    [planes, rows, columns]: IndexBox,
    [z, p, r]: [&[T]; 3],
) -> [f64; 4] {
    let is_owned = |row, column| f64::from(rows.contains(&row) && columns.contains(&column));
    let has_halo = [rows.len(), columns.len()] != layout.shape[1..];
    let mask: Vec<T> = if has_halo { plane_of(layout, is_owned) } else { Vec::new() };
    let parts = pool.map(pool.cut(planes.len(), rows.len() * columns.len()), |part| {
        let mut sums = [Lanes::splat(0.0); 4];
        for band in (planes.start + part.start..planes.start + part.end).map(|plane| Band::of_plane(layout, plane)) {
            add_products::<T, IS_3D>(stencil, (layout, &band), (z, 0), [p, r, &mask], &mut sums);
        }
        sums.map(total)
    });
    [0, 1, 2, 3].map(|product| parts.iter().map(|sums| sums[product]).sum())
}

/// Adds the terms of a band to the lanes of those four products. z starts at the slot given with it. The mask is empty, or
/// has one for each point of the band that counts.
#[inline(always)]
pub(super) fn add_products<T: Real, const IS_3D: bool>(
    stencil: &impl Stencil<T>,
    (layout, band): (&StorageLayout, &Band),
    z: (&[T], usize),
    [p, r, mask]: [&[T]; 3],
    sums: &mut [Lanes<f64>; 4],
) {
    kernel!(|fma| {
        let z = Neighbourhood::new(layout, band, z);
        let (p, r) = (vectors(p, band.start, z.own.len()), vectors(r, band.start, z.own.len()));
        stencil.each::<IS_3D>(
            band,
            None,
            #[inline(always)]
            |site, weights| {
                let (own, around) = z.at::<T, IS_3D>(site);
                let counted =
                    weights.diagonal * Lanes(*mask.as_chunks().0.get(site.vector).unwrap_or(&[T::of(1.0); LANES]));
                let image = weights.apply::<IS_3D>(fma, own, around).unless_zero(counted).widened();
                let residual = Lanes(r[site.vector]).unless_zero(counted).widened();
                let (own, direction) = (own.widened(), Lanes(p[site.vector]).widened());
                let [a, b, c, d] = *sums;
                *sums = [
                    fma.lanes(own, residual, a),
                    fma.lanes(own, image, b),
                    fma.lanes(direction, residual, c),
                    fma.lanes(direction, image, d),
                ];
                std::hint::black_box(&mut *sums);
            },
        );
    });
}

/// Subtracts `factor·A p` from the residual r, and returns the norm of the result over the volumes.
pub(super) fn recurrence<T: Real, const IS_3D: bool>(
    pool: &ThreadPool,
    stencil: &impl Stencil<T>,
    layout: &StorageLayout,
    mesh: &Mesh,
    (factor, p): (f64, &[T]),
    r: &mut [T],
) -> f64 {
    let has_equal_volumes = mesh.is_uniform() && mesh.width(1, 0) * mesh.width(2, 0) == 1.0;
    let inverse_volume = |row, column| 1.0 / (mesh.volume_factor(1, row) * mesh.volume_factor(2, column));
    let inverse_volumes: Vec<T> = if has_equal_volumes { Vec::new() } else { plane_of(layout, inverse_volume) };
    let factor = Lanes::splat(T::of(-factor));
    let all = &mut r[layout.plane_start(0)..layout.plane_start(layout.shape[0])];
    let parts = pool.rows(all, layout.plane_len, |planes, part| {
        let squares_of_plane = |(plane, slots): (usize, &mut [T])| {
            let band = Band::of_plane(layout, plane);
            let squares = kernel!(|fma| {
                let (p, mut squares) = (Neighbourhood::new(layout, &band, (p, 0)), Lanes::splat(T::ZERO));
                let r = vectors_mut(slots, layout.steps[1], band.len / LANES);
                stencil.each::<IS_3D>(
                    &band,
                    None,
                    #[inline(always)]
                    |site, weights| {
                        let (own, around) = p.at::<T, IS_3D>(site);
                        let image = weights.apply::<IS_3D>(fma, own, around);
                        let residual = fma.lanes(factor, image, Lanes(r[site.vector])).unless_zero(weights.diagonal);
                        let density = inverse_volumes
                            .as_chunks()
                            .0
                            .get(site.vector)
                            .map_or(residual, |inverse| residual * Lanes(*inverse));
                        squares = fma.lanes(density, density, squares);
                        residual.store(&mut r[site.vector]);
                    },
                );
                squares
            });
            total(squares) / mesh.volume_factor(0, plane).powi(2)
        };
        planes.zip(part.chunks_exact_mut(layout.plane_len)).map(squares_of_plane).sum::<f64>()
    });
    parts.into_iter().sum::<f64>().sqrt()
}
