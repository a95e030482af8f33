//! What relaxation divides by on a varying level. Storing it halves the arithmetic of a sweep.

use super::band::Band;
use super::stencil::{Arrays, Stencil, vectors_mut};
use crate::mesh::StorageLayout;
use crate::multigrid::aggregation::SAME_COLOUR_WEIGHT;
use crate::multigrid::operator::Varying;
use crate::runtime::ThreadPool;
use crate::runtime::simd::{LANES, Real, kernel};

/// Stores one over the diagonal at the unknowns, and zero in the other slots of their rows.
pub(super) fn invert_diagonal<T: Real>(pool: &ThreadPool, layout: &StorageLayout, varying: &Varying<T>, out: &mut [T]) {
    let arrays = Arrays { layout, varying, inverse: &varying.row_sum };
    let planes = &mut out[layout.plane_start(0)..layout.plane_start(layout.shape[0])];
    pool.rows(planes, layout.plane_len, |planes, out| {
        for band in Band::covering(layout, planes.clone()) {
            let out = &mut out[band.start - layout.plane_start(planes.start)..][..band.len];
            kernel!(if layout.shape[1] > 1 {
                of_band::<T, true>(&arrays, &band, out)
            } else {
                of_band::<T, false>(&arrays, &band, out)
            });
            for (line, row) in band.lines.clone().zip(out.chunks_exact_mut(layout.row_len)) {
                // The weights of a periodic row reach into its ghost, and from there into the padding.
                row[layout.shape[2].div_ceil(2)..layout.half].fill(T::ZERO);
                row[layout.odd_start() + layout.shape[2] / 2..].fill(T::ZERO);
                if varying.damped != [[false; 2]; 3] {
                    damp(&arrays, band.index(line), row);
                }
            }
        }
    });
}

#[inline(always)]
fn of_band<T: Real, const IS_3D: bool>(arrays: &Arrays<T>, band: &Band, out: &mut [T]) {
    let out = vectors_mut(out, 0, band.len / LANES);
    arrays.each::<IS_3D>(
        band,
        None,
        #[inline(always)]
        |site, weights| weights.diagonal.reciprocal().store(&mut out[site.vector]),
    );
}

/// Gives the links of one row that cross damped sides their extra share of the diagonal.
fn damp<T: Real>(arrays: &Arrays<T>, [plane, row]: [usize; 2], inverses: &mut [T]) {
    let layout = arrays.layout;
    for (side, axis, end) in (0..6).map(|side| (side, side / 2, side % 2)) {
        let layer = end * (layout.shape[axis] - 1);
        let columns = match axis {
            _ if !arrays.varying.damped[axis][end] => continue,
            2 => layer..layer + 1,
            _ if [plane, row][axis] == layer => 0..layout.shape[2],
            _ => continue,
        };
        for index in columns.map(|column| [plane, row, column]) {
            let weight =
                arrays.towards(side)[if end == 0 { layout.neighbour_slots(index)[side] } else { layout.slot(index) }];
            let inverse = &mut inverses[layout.column_slot(index[2])];
            *inverse = *inverse / (T::of(1.0) + T::of(SAME_COLOUR_WEIGHT - 1.0) * weight * *inverse);
        }
    }
}
