//! Whole-vector operations on the finest level.

use super::stencil::vectors;
use crate::mesh::{IndexBox, StorageLayout};
use crate::runtime::ThreadPool;
use crate::runtime::simd::{LANES, Lanes, Real, kernel, total};

/// `to = keep·to + factor·from`. The GPU's version is `shaders/vector/combine.wgsl`.
pub(super) fn combine<T: Real>(pool: &ThreadPool, to: &mut [T], keep: f64, factor: f64, from: &[T]) {
    let (keep, factor) = (T::of(keep), T::of(factor));
    pool.rows(to, 1, |range, part| {
        kernel!({
            for (to, &from) in part.iter_mut().zip(&from[range]) {
                *to = if keep == T::ZERO { factor * from } else { keep * *to + factor * from };
            }
        })
    });
}

/// Inner products over the `owned` points, a row of each at a time, so that a vector in several is fetched
/// once. The GPU's version is `shaders/vector/dot.wgsl`.
pub(super) fn dots<T: Real>(
    pool: &ThreadPool,
    layout: &StorageLayout,
    owned: IndexBox,
    pairs: &[[&[T]; 2]],
) -> Vec<f64> {
    let [planes, rows, columns] = owned;
    // Of each half of a row, only the first and the last of these vectors can hold other points too.
    let (first, end) = (columns.start / (2 * LANES), columns.end.div_ceil(2 * LANES));
    let mask = |vector: usize, parity: usize| {
        Lanes(std::array::from_fn(|lane| T::of(columns.contains(&(2 * (vector * LANES + lane) + parity)).into())))
    };
    let (masks, last) = ([0, 1].map(|parity| [mask(first, parity), mask(end - 1, parity)]), end - 1 - first);
    let parts = pool.map(pool.cut(planes.len() * rows.len(), columns.len()), |lines| {
        let mut totals = vec![Lanes::splat(0.0); pairs.len()];
        kernel!({
            for line in lines {
                let row_start = layout.row_start(planes.start + line / rows.len(), rows.start + line % rows.len());
                for ([a, b], stored) in pairs.iter().zip(&mut totals) {
                    let mut sums = *stored;
                    for (parity, [head, tail]) in masks.into_iter().enumerate() {
                        let start = row_start + parity * layout.odd_start() + first * LANES;
                        let (a, b) = (vectors(a, start, last + 1), vectors(b, start, last + 1));
                        if last > 0 {
                            sums = sums + masked_product(a[0], b[0], head);
                        }
                        for i in 1..last {
                            sums = sums + Lanes(a[i]).widened() * Lanes(b[i]).widened();
                            std::hint::black_box(());
                        }
                        sums = sums + masked_product(a[last], b[last], tail);
                    }
                    *stored = sums;
                }
            }
        });
        totals
    });
    (0..pairs.len()).map(|pair| parts.iter().map(|totals| total(totals[pair])).sum()).collect()
}

#[inline(always)]
fn masked_product<T: Real>(a: [T; LANES], b: [T; LANES], mask: Lanes<T>) -> Lanes<f64> {
    Lanes(a).unless_zero(mask).widened() * Lanes(b).unless_zero(mask).widened()
}
