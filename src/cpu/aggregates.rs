//! The transfers between a level and its aggregates: a masked stencil kernel, and then a loop over the strays. Restriction
//! sums over an aggregate, and prolongation copies to it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::band::Band;
use super::pipeline::Window;
use super::stencil::{vectors, vectors_mut};
use crate::mesh::StorageLayout;
use crate::multigrid::aggregation::{Aggregates, Member};
use crate::runtime::ThreadPool;
use crate::runtime::simd::{LANES, Lanes, Real, each_lane, keep_in_memory, kernel};

/// The blocks of one vector have their coarse points in this many even columns, and as many odd ones.
const HALF: usize = LANES / 2;

/// Calls `visit(row, coarse row, masks)` for each row of a band, with the slots at which the first starts in the band and the
/// second in its level, and the masks of the even and the odd columns.
#[inline(always)]
fn each_row(aggregates: &Aggregates, band: &Band, mut visit: impl FnMut(usize, usize, [&[u16]; 2])) {
    let (fine, coarse) = (&aggregates.blocks.fine, &aggregates.blocks.coarse);
    for (number, line) in band.lines.clone().enumerate() {
        let ([plane, row], start) = (band.index(line), number * fine.row_len);
        let masks = |first: usize| &aggregates.regular[(band.start + start + first) / LANES..][..fine.half / LANES];
        visit(start, coarse.row_start(plane / 2, row / 2), [masks(0), masks(fine.odd_start())]);
    }
}

/// Zeroes the coarse rows whose first fine row is in a band.
pub(super) fn clear_band<T: Real>(coarse: &StorageLayout, band: &Band, out: &mut Window<T>) {
    let lines = band.lines.start.div_ceil(2)..band.lines.end.div_ceil(2);
    if band.across.is_multiple_of(2) && !lines.is_empty() {
        let [plane, row] = Band { across: band.across / 2, ..band.clone() }.index(lines.start);
        out.data[coarse.row_start(plane, row) - out.start..][..lines.len() * coarse.row_len].fill(T::ZERO);
    }
}

/// Adds the values of the regular points of a band to their parents.
#[inline(never)]
pub(super) fn restrict_band<T: Real>(aggregates: &Aggregates, band: &Band, values: &[T], out: &mut Window<T>) {
    let (fine, coarse) = (&aggregates.blocks.fine, &aggregates.blocks.coarse);
    kernel!(each_row(
        aggregates,
        band,
        #[inline(always)]
        |start, coarse_start, [of_even, of_odd]| {
            let count = of_even.len();
            let (even, odd) = (vectors(values, start, count), vectors(values, start + fine.odd_start(), count));
            let (evens, odds) = out.data[coarse_start - out.start..].split_at_mut(coarse.odd_start());
            let (evens, odds) =
                (&mut evens.as_chunks_mut::<HALF>().0[..count], &mut odds.as_chunks_mut::<HALF>().0[..count]);
            for i in 0..count {
                let Lanes(mut sums) = Lanes(even[i]).only(of_even[i]) + Lanes(odd[i]).only(of_odd[i]);
                keep_in_memory(&mut sums);
                evens[i] = std::array::from_fn(|pair| evens[i][pair] + sums[2 * pair]);
                odds[i] = std::array::from_fn(|pair| odds[i][pair] + sums[2 * pair + 1]);
            }
        },
    ))
}

/// Keeps the values of the strays of a band until [`restrict_strays`]. Their parents may be another thread's.
pub(super) fn keep_strays<T: Real>(aggregates: &Aggregates, band: &Band, values: &[T], kept: &[AtomicU64]) {
    let strays = aggregates.strays_of_rows(band.start..band.start + band.len);
    for (stray, kept) in aggregates.strays[strays.clone()].iter().zip(&kept[strays]) {
        kept.store(f64::to_bits(values[stray.slot as usize - band.start].into()), Relaxed);
    }
}

/// Yields the values that were kept.
pub(super) fn kept<T: Real>(kept: &[AtomicU64]) -> impl Iterator<Item = T> {
    kept.iter().map(|bits| T::of(f64::from_bits(bits.load(Relaxed))))
}

/// Completes a restriction, given the value of each stray.
pub(super) fn restrict_strays<T: Real>(aggregates: &Aggregates, values: impl Iterator<Item = T>, out: &mut [T]) {
    out[aggregates.blocks.coarse.len()..].fill(T::ZERO);
    aggregates.strays.iter().zip(values).for_each(|(stray, value)| out[stray.parent as usize] += value);
}

/// Restricts a stored vector.
pub(super) fn restrict<T: Real>(pool: &ThreadPool, aggregates: &Aggregates, values: &[T], out: &mut [T]) {
    let (fine, coarse) = (&aggregates.blocks.fine, &aggregates.blocks.coarse);
    let mut rest = &mut out[coarse.plane_start(0)..];
    let cuts = pool.cut(coarse.shape[0], 2 * fine.shape[1] * fine.shape[2]).into_iter();
    let jobs = cuts.filter_map(|planes| Some((rest.split_off_mut(..planes.len() * coarse.plane_len)?, planes)));
    pool.map(jobs.collect(), |(data, planes)| {
        data.fill(T::ZERO);
        let mut out = Window { data, start: coarse.plane_start(planes.start) };
        for band in Band::covering(fine, 2 * planes.start..fine.shape[0].min(2 * planes.end)) {
            restrict_band(aggregates, &band, &values[band.start..], &mut out);
        }
    });
    restrict_strays(aggregates, aggregates.strays.iter().map(|stray| values[stray.slot as usize]), out);
}

/// Adds to each point of a band, which `x` starts with, the value of its parent.
#[inline(never)]
pub(super) fn prolong_band<T: Real>(aggregates: &Aggregates, band: &Band, values: &[T], x: &mut [T]) {
    let (fine, coarse) = (&aggregates.blocks.fine, &aggregates.blocks.coarse);
    kernel!(each_row(
        aggregates,
        band,
        #[inline(always)]
        |start, coarse_start, [of_even, of_odd]| {
            let (count, (even, odd)) = (of_even.len(), x[start..].split_at_mut(fine.odd_start()));
            let (even, odd) = (vectors_mut(even, 0, count), vectors_mut(odd, 0, count));
            let halves = |first: usize| &values[coarse_start + first..].as_chunks::<HALF>().0[..count];
            let halves = [halves(0), halves(coarse.odd_start())];
            for i in 0..count {
                let mut parents = Lanes(each_lane!(|lane| halves[lane % 2][i][lane / 2]));
                keep_in_memory(&mut parents.0);
                let sums = [Lanes(even[i]) + parents.only(of_even[i]), Lanes(odd[i]) + parents.only(of_odd[i])];
                even[i] = sums[0].0;
                sums[1].store(&mut odd[i]);
            }
        },
    ));
    for &Member { slot, parent } in &aggregates.strays[aggregates.strays_of_rows(band.start..band.start + band.len)] {
        x[slot as usize - band.start] += values[parent as usize];
    }
}

/// Adds to each point of a level the value of its parent.
pub(super) fn prolong<T: Real>(pool: &ThreadPool, aggregates: &Aggregates, values: &[T], x: &mut [T]) {
    let fine = &aggregates.blocks.fine;
    pool.rows(&mut x[fine.plane_start(0)..fine.plane_start(fine.shape[0])], fine.plane_len, |planes, x| {
        for band in Band::covering(fine, planes.clone()) {
            prolong_band(aggregates, &band, values, &mut x[band.start - fine.plane_start(planes.start)..]);
        }
    });
    for &Member { slot, parent } in aggregates.strays_of_list() {
        x[slot as usize] += values[parent as usize];
    }
    fine.wrap(pool, x);
}
