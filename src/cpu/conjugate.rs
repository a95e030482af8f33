//! The two stencil kernels of conjugate gradients: the inner products, and the recurrence for the residual. The GPU's
//! versions are `products.wgsl` and `recurrence.wgsl` in `shaders/cycle`.

use std::ops::Range;

use super::band::{Band, Neighbourhood};
use super::residual::evaluate_band;
use super::stencil::{Stencil, vectors_mut};
use crate::mesh::{IndexBox, Mesh, StorageLayout};
use crate::multigrid::backend::Output;
use crate::runtime::ThreadPool;
use crate::runtime::memory::with_scratch;
use crate::runtime::simd::{LANES, Lanes, Real, kernel, prefetch, total};

/// The four sums take eight registers of AVX2 at this width.
const WIDTH: usize = LANES / 2;

/// The running sums of zᵀr, zᵀA z, pᵀr and pᵀA z.
#[derive(Default)]
pub(super) struct Products([[f64; WIDTH]; 4]);

impl Products {
    /// Adds the terms of some columns of whole rows.
    #[inline(never)]
    pub fn add<T: Real>(&mut self, layout: &StorageLayout, columns: Range<usize>, [z, p, r, image]: [&[T]; 4]) {
        let odd_start = layout.odd_start();
        let halves = [
            columns.start.div_ceil(2)..columns.end.div_ceil(2),
            odd_start + columns.start / 2..odd_start + columns.end / 2,
        ];
        let (mut rest, ahead) = ([0.0; 4], image.len().max(layout.plane_len));
        kernel!(|fma| {
            let mut sums = self.0;
            for row in (0..image.len()).step_by(layout.row_len) {
                for half in &halves {
                    let (start, len) = (row + half.start, half.len());
                    let (z, p, r, image) =
                        (&z[start..][..len], &p[start..][..len], &r[start..][..len], &image[start..][..len]);
                    let chunks = |values| <[T]>::as_chunks::<WIDTH>(values).0;
                    for (((z, p), r), image) in chunks(z).iter().zip(chunks(p)).zip(chunks(r)).zip(chunks(image)) {
                        // No other stage of the leg reads the direction.
                        prefetch(p.as_ptr().wrapping_add(ahead));
                        for (sums, (a, b)) in sums.iter_mut().zip([(z, r), (z, image), (p, r), (p, image)]) {
                            for lane in 0..WIDTH {
                                sums[lane] = fma.scalar(a[lane].into(), b[lane].into(), sums[lane]);
                            }
                        }
                        std::hint::black_box(());
                    }
                    for i in len / WIDTH * WIDTH..len {
                        let (z, p, r, image): (f64, f64, f64, f64) =
                            (z[i].into(), p[i].into(), r[i].into(), image[i].into());
                        rest = [rest[0] + z * r, rest[1] + z * image, rest[2] + p * r, rest[3] + p * image];
                        std::hint::black_box(());
                    }
                }
            }
            self.0 = sums;
        });
        self.0.iter_mut().zip(rest).for_each(|(sums, rest)| sums[0] += rest);
    }

    pub fn total(parts: &[Self]) -> [f64; 4] {
        [0, 1, 2, 3].map(|product| parts.iter().flat_map(|part| part.0[product]).sum())
    }
}

/// Returns the products over the `owned` points. A z is never stored whole.
pub(super) fn products<T: Real, const IS_3D: bool>(
    pool: &ThreadPool,
    stencil: &impl Stencil<T>,
    layout: &StorageLayout,
    [planes, rows, columns]: IndexBox,
    [z, p, r]: [&[T]; 3],
) -> [f64; 4] {
    Products::total(&pool.map(pool.cut(planes.len(), rows.len() * columns.len()), |part| {
        with_scratch(rows.len() * layout.row_len, |image: &mut [T]| {
            let mut sums = Products::default();
            image.fill(T::ZERO);
            for plane in planes.start + part.start..planes.start + part.end {
                let band = if IS_3D { Band::new(layout, plane, rows.clone()) } else { Band::of_plane(layout, plane) };
                evaluate_band::<T, IS_3D>(stencil, (layout, &band), Output::Product, (r, (z, 0)), image);
                sums.add(layout, columns.clone(), [&z[band.start..], &p[band.start..], &r[band.start..], image]);
            }
            sums
        })
    }))
}

/// One plane's worth of slots, with `value(row, column)` at the points and zeros elsewhere. It starts at the first row.
fn plane_of<T: Real>(layout: &StorageLayout, value: impl Fn(usize, usize) -> f64) -> Vec<T> {
    let mut plane = vec![T::ZERO; layout.shape[1] * layout.row_len];
    for (row, slots) in plane.chunks_exact_mut(layout.row_len).enumerate() {
        (0..layout.shape[2]).for_each(|column| slots[layout.column_slot(column)] = T::of(value(row, column)));
    }
    plane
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
    let inverse_volumes = if has_equal_volumes { vec![T::of(1.0); LANES] } else { plane_of(layout, inverse_volume) };
    let (inverse_volumes, mask) = (inverse_volumes.as_chunks().0, if has_equal_volumes { 0 } else { usize::MAX });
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
                        let residual = fma.lanes(factor, image, Lanes(r[site.vector])).unless_zero(weights.inverse);
                        let density = residual * Lanes(inverse_volumes[site.vector & mask]);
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
