//! Whole-vector operations on the finest level.

use super::stencil::vectors;
use crate::mesh::StorageLayout;
use crate::runtime::ThreadPool;
use crate::runtime::simd::{LANES, Lanes, Real, total, vectorized};

/// `to = keep·to + factor·from`. The GPU's version is `shaders/vector/combine.wgsl`.
pub(super) fn combine<T: Real>(pool: &ThreadPool, to: &mut [T], keep: f64, factor: f64, from: &[T]) {
    let (keep, factor) = (T::of(keep), T::of(factor));
    pool.rows(to, 1, |range, part| {
        vectorized(
            #[inline(always)]
            || {
                for (to, &from) in part.iter_mut().zip(&from[range]) {
                    *to = if keep == T::ZERO { factor * from } else { keep * *to + factor * from };
                }
            },
        )
    });
}

/// Inner products over the points, a row of each at a time, so that a vector in several is fetched
/// once. The GPU's version is `shaders/vector/dot.wgsl`.
pub(super) fn dots<T: Real>(pool: &ThreadPool, layout: &StorageLayout, pairs: &[[&[T]; 2]]) -> Vec<f64> {
    let ([planes, rows, columns], count) = (layout.shape, layout.half / LANES);
    let inside = [0, 1].map(|parity| {
        Lanes(std::array::from_fn(|lane| T::of(f64::from(2 * (layout.half - LANES + lane) + parity < columns))))
    });
    let parts = pool.map(pool.cut(planes * rows, columns), |lines| {
        let mut totals = vec![Lanes::splat(0.0); pairs.len()];
        vectorized(
            #[inline(always)]
            || {
                for line in lines {
                    let row_start = layout.row_start(line / rows, line % rows);
                    for ([a, b], stored) in pairs.iter().zip(&mut totals) {
                        let mut sums = *stored;
                        for (parity, inside) in inside.into_iter().enumerate() {
                            let start = row_start + parity * layout.odd_start();
                            let (a, b) = (vectors(a, start, count), vectors(b, start, count));
                            for i in 0..count - 1 {
                                sums = sums + Lanes(a[i]).widened() * Lanes(b[i]).widened();
                                std::hint::black_box(());
                            }
                            sums = sums
                                + Lanes(a[count - 1]).unless_zero(inside).widened()
                                    * Lanes(b[count - 1]).unless_zero(inside).widened();
                        }
                        *stored = sums;
                    }
                }
            },
        );
        totals
    });
    (0..pairs.len()).map(|pair| parts.iter().map(|totals| total(totals[pair])).sum()).collect()
}
