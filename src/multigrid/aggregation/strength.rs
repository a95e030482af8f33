//! How strongly each point is held: its resistance, by which its links are judged, and the inverse of its diagonal.

use super::fine::{Fine, lanes};
use super::level::{Aggregated, Link, Parts};
use super::{DOMINANT_ROW_SUM, SAME_COLOUR_WEIGHT};
use crate::runtime::ThreadPool;
use crate::runtime::simd::{LANES, Lanes, Real, kernel};

/// One over a point's largest weight, or zero if it needs no coarse point.
#[inline(always)]
fn resistance<T: Real>(largest: T, total: T, row_sum: T) -> T {
    // The floor keeps the result finite in f32.
    if T::of(DOMINANT_ROW_SUM) * total > row_sum { T::of(1.0) / largest.larger(T::of(1e-36)) } else { T::ZERO }
}

/// Calls `visit(slot, largest, total)` with the weights of the faces of each vector of points in some planes.
#[inline(always)]
fn each_vector<T: Real>(
    fine: &Fine<T>,
    planes: std::ops::Range<usize>,
    mut visit: impl FnMut(usize, Lanes<T>, Lanes<T>),
) {
    let (layout, forward) = (fine.layout, &fine.weights.forward);
    for plane in planes {
        for (row, parity) in (0..layout.shape[1]).flat_map(|row| [(row, 0), (row, 1)]) {
            let (start, left) = (layout.slot([plane, row, parity]), layout.neighbour_slots([plane, row, parity])[4]);
            for at in (0..layout.half).step_by(LANES) {
                let [below, above] = [Lanes(lanes(&forward[2], left + at)), Lanes(lanes(&forward[2], start + at))];
                let (mut largest, mut total) = (below.max(above), below + above);
                for axis in (0..2).filter(|&axis| layout.steps[axis] > 0) {
                    let below = Lanes(lanes(&forward[axis], start + at - layout.steps[axis]));
                    let above = Lanes(lanes(&forward[axis], start + at));
                    (largest, total) = (largest.max(below.max(above)), total + (below + above));
                }
                visit(start + at, largest, total);
            }
        }
    }
}

/// Finds the resistances of the finest level, with zeros in all other slots. Returns whether some point that has links
/// needs no coarse point.
pub(super) fn of_finest<T: Real>(pool: &ThreadPool, fine: &Fine<T>, resistances: &mut [T]) -> bool {
    let layout = fine.layout;
    resistances[..layout.plane_start(0)].fill(T::ZERO);
    resistances[layout.plane_start(layout.shape[0])..].fill(T::ZERO);
    let planes = &mut resistances[layout.plane_start(0)..layout.plane_start(layout.shape[0])];
    let found = pool.rows(planes, layout.plane_len, |planes, part| {
        let mut dominated = Lanes::splat(T::ZERO);
        for (plane, out) in planes.zip(part.chunks_exact_mut(layout.plane_len)) {
            out.fill(T::ZERO);
            kernel!({
                each_vector(
                    fine,
                    plane..plane + 1,
                    #[inline(always)]
                    |slot, largest, total| {
                        let (values, row_sums) =
                            (&mut out[slot - layout.plane_start(plane)..], lanes(&fine.weights.row_sum, slot));
                        store_resistances([largest, total, Lanes(row_sums)], values, &mut dominated)
                    },
                )
            });
            // The weights of a periodic row reach into its ghost, and from there into the padding.
            for row in out.chunks_exact_mut(layout.row_len).filter(|_| layout.periodic[2]) {
                row[layout.shape[2].div_ceil(2)..layout.odd_start()].fill(T::ZERO);
                row[layout.odd_start() + layout.shape[2] / 2..].fill(T::ZERO);
            }
        }
        dominated.0.iter().any(|&total| total > T::ZERO)
    });
    found.contains(&true)
}

/// Stores a vector of resistances, and keeps in `dominated` the largest total weight of a point that has none.
#[inline(always)]
fn store_resistances<T: Real>([largest, total, row_sums]: [Lanes<T>; 3], out: &mut [T], dominated: &mut Lanes<T>) {
    let mut values = largest;
    for lane in 0..LANES {
        values.0[lane] = resistance(largest.0[lane], total.0[lane], row_sums.0[lane]);
        dominated.0[lane] = dominated.0[lane].larger(if values.0[lane] == T::ZERO { total.0[lane] } else { T::ZERO });
    }
    values.store(&mut out.as_chunks_mut().0[0]);
}

/// Sorts the listed links of a coarse level into the rows of its parts, and finds its inverse diagonal and its resistances.
/// Returns whether some point that has links needs no coarse point.
pub(super) fn of_coarse<T: Real>(
    pool: &ThreadPool,
    level: &mut Aggregated<T>,
    colours: &[u8],
    resistances: &mut [T],
) -> bool {
    let (mut inverse, mut rows): (_, Parts<_>) = (std::mem::take(&mut level.inverse), std::mem::take(&mut level.rows));
    rows.resize_with(level.parts.len(), Default::default);
    inverse.fill(T::ZERO);
    resistances.fill(T::ZERO);
    let (fine, layout) = (Fine::of(0, level), &level.layout);
    let jobs =
        level.parts.iter().zip(&mut rows).zip(level.split(&mut inverse).into_iter().zip(level.split(resistances)));
    let found = pool.map(jobs.collect(), |((slots, rows), (mut inverse, mut resistances))| {
        // Until the last step, the two arrays hold the total and the largest of each point's listed weights.
        rows.as_flattened_mut().iter_mut().for_each(Vec::clear);
        for &Link { from, to, weight } in &level.links {
            for (from, to) in [(from, to), (to, from)] {
                let kind = usize::from(from as usize >= level.extras.start);
                if slots[kind].contains(&(from as usize)) {
                    let (at, colour) = (from as usize - slots[kind].start, colours[from as usize]);
                    let share = if colour == colours[to as usize] { SAME_COLOUR_WEIGHT } else { 1.0 };
                    inverse[kind][at] += T::of(share) * weight;
                    resistances[kind][at] = resistances[kind][at].larger(weight);
                    rows[kind][usize::from(colour)].push(Link { from: at as u32, to, weight });
                }
            }
        }
        let mut dominated = Lanes::splat(T::ZERO);
        kernel!({
            let mut finish = |kind: usize, slot: usize, largest: Lanes<T>, total: Lanes<T>| {
                let (at, row_sums) = (slot - slots[kind].start, Lanes(lanes(&level.weights.row_sum, slot)));
                let largest = largest.max(Lanes(lanes(resistances[kind], at)));
                let total = total + Lanes(lanes(inverse[kind], at));
                store_resistances([largest, total, row_sums], &mut resistances[kind][at..], &mut dominated);
                let (diagonal, colours) = (total + row_sums, lanes(colours, slot));
                for (lane, out) in inverse[kind][at..at + LANES].iter_mut().enumerate() {
                    let sign = T::of(if colours[lane] == 0 { 1.0 } else { -1.0 });
                    *out =
                        if diagonal.0[lane] > T::ZERO { sign / diagonal.0[lane].larger(T::of(1e-36)) } else { T::ZERO };
                }
            };
            each_vector(
                &fine,
                layout.planes_of(slots[0].clone()),
                #[inline(always)]
                |slot, largest, total| finish(0, slot, largest, total),
            );
            slots[1]
                .clone()
                .step_by(LANES)
                .for_each(|slot| finish(1, slot, Lanes::splat(T::ZERO), Lanes::splat(T::ZERO)));
        });
        dominated.0.iter().any(|&total| total > T::ZERO)
    });
    (level.inverse, level.rows) = (inverse, rows);
    found.contains(&true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_point_with_a_dominant_row_sum_or_no_links_needs_no_coarse_point() {
        assert_eq!([resistance(2.0, 4.0, 8.0), resistance(2.0, 4.0, 1e20), resistance(0.0, 0.0, 0.0)], [0.5, 0.0, 0.0]);
    }
}
