//! The weights between aggregates.
//!
//! The Galerkin product would sum the fine weights w that cross from one aggregate to another. That takes
//! the inside of an aggregate for a perfect conductor, which makes a uniform material twice too stiff and
//! halves the correction. So each link is first put in series with half a link inside either aggregate:
//!
//! ```text
//! w' = w / (1 + γ·w·(rᵢ + rⱼ)/2),    where rᵢ is one over the largest weight of point i.
//! ```
//!
//! A weak link into a good conductor keeps its whole weight, as it should. No link falls below
//! w/(1 + γ), so with γ < 1 a coarse correction never overshoots by a factor of two, and cycles converge.
//!
//! The last block of a periodic axis of odd length is one cell thin. To make up for that, the links across the seam get nothing
//! in series.
//!
//! Between main pieces that is a stencil kernel. The links of strays and the listed links are summed one by one.

use super::GAMMA;
use super::fine::{BlockGrid, Fine, lanes};
use super::level::{Aggregated, Link, NO_PARENT};
use super::strays::{POINTER, Stray};
use crate::mesh::{Index, StorageLayout};
use crate::runtime::ThreadPool;
use crate::runtime::simd::{LANES, Real, is_zero, keep_in_memory, kernel};

/// Marks the parent of a stray while the weights are summed.
const STRAY: u32 = POINTER;

/// The weight of a link between two points whose resistances add up to `inside`.
#[inline(always)]
fn in_series<T: Real>(weight: T, inside: T) -> T {
    weight / (T::of(1.0) + T::of(0.5 * GAMMA) * (weight * inside))
}

/// A row sum is a link to a side, unless it is too large for that and so comes from c.
#[inline(always)]
fn row_sum_in_series<T: Real>(row_sum: T, resistance: T) -> T {
    row_sum / (T::of(1.0) + T::of(0.5 * GAMMA) * (row_sum * resistance).smaller(T::of(2.0)))
}

/// The links on their way from the thread that found them to the one that adds up those between the same two aggregates.
/// A link from [`NO_PARENT`] is a part of a row sum.
#[derive(Debug, Default)]
pub(super) struct Mail<T> {
    /// By sender and then by receiver.
    parcels: Vec<Vec<Vec<Link<T>>>>,
    /// Each receiver's hash table, and the sums that it indexes.
    sums: Vec<(Vec<u32>, Vec<Link<T>>)>,
}

pub(super) struct Galerkin<'a, T> {
    pub fine: &'a Fine<'a, T>,
    pub blocks: &'a BlockGrid,
    pub resistances: &'a [T],
    /// Whether some point with links has no parent. It gets no correction, so it acts on its neighbours as a fixed one.
    pub has_dominated_points: bool,
}

impl<T: Real> Galerkin<'_, T> {
    /// Sums the weights and the row sums of a coarse level, and refreshes the ghosts of `parents`.
    pub fn sum(
        &self,
        pool: &ThreadPool,
        parents: &mut [u32],
        strays: &[Vec<Stray>],
        mail: &mut Mail<T>,
        coarse: &mut Aggregated<T>,
    ) {
        let toggle_marks = |parents: &mut [u32]| {
            strays.iter().flatten().for_each(|stray| parents[stray.slot as usize] ^= STRAY);
            self.fine.layout.wrap(pool, parents);
        };
        toggle_marks(parents);
        self.sum_grid(pool, parents, coarse);
        mail.parcels.resize_with(strays.len(), Vec::new);
        mail.sums.resize_with(strays.len(), Default::default);
        let first_ghost = coarse.first_ghost() as u32;
        pool.map(mail.parcels.iter_mut().enumerate().collect(), |(thread, parcels)| {
            parcels.resize_with(strays.len(), Vec::new);
            parcels.iter_mut().for_each(Vec::clear);
            self.each_irregular_link(parents, strays, thread, |ends, weight| {
                let (from, to) = (ends[0].min(ends[1]), ends[0].max(ends[1]));
                // What lies between the points of other ranks is for them to sum.
                if from != to && (if from == NO_PARENT { to } else { from }) < first_ghost {
                    let receiver = (u64::from((to >> 8).wrapping_mul(0x9e37_79b9)) * strays.len() as u64) >> 32;
                    parcels[receiver as usize].push(Link { from, to, weight });
                }
            });
        });
        toggle_marks(parents);
        pool.map(mail.sums.iter_mut().enumerate().collect(), |(thread, (table, sums))| {
            merge(mail.parcels.iter().map(|parcels| &parcels[thread][..]), table, sums)
        });
        coarse.links.clear();
        for &link @ Link { from, to, weight } in mail.sums.iter().flat_map(|(_, sums)| sums) {
            match face_between(&coarse.layout, from as usize, to as usize) {
                _ if from == NO_PARENT => coarse.weights.row_sum[to as usize] += weight,
                Some((axis, face)) => coarse.weights.forward[axis][face] += weight,
                None => coarse.links.push(link),
            }
        }
    }

    /// Calls `visit(parents, weight)` for one thread's share of the links and row sums that the stencil kernel leaves out.
    #[inline(always)]
    fn each_irregular_link(
        &self,
        parents: &[u32],
        strays: &[Vec<Stray>],
        thread: usize,
        mut visit: impl FnMut([u32; 2], T),
    ) {
        let Self { fine, resistances, .. } = *self;
        let between = |a: usize, b: usize, weight: T| {
            let inside = (resistances[a] + resistances[b]).if_only(!fine.crosses_odd_seam(a, b));
            ([parents[a] & !STRAY, parents[b] & !STRAY], in_series(weight, inside))
        };
        for slot in strays[thread].iter().map(|stray| stray.slot as usize) {
            if fine.weights.row_sum[slot] != T::ZERO {
                visit(
                    [NO_PARENT, parents[slot] & !STRAY],
                    row_sum_in_series(fine.weights.row_sum[slot], resistances[slot]),
                );
            }
            fine.faces(slot, |next, weight| {
                // A link between two strays is summed from its first end.
                if weight != T::ZERO
                    && parents[next] != parents[slot]
                    && (parents[next] < STRAY || fine.original(next) > slot)
                {
                    let (ends, weight) = between(slot, next, weight);
                    visit(ends, weight);
                }
            });
        }
        let share = |len: usize| len * thread / strays.len()..len * (thread + 1) / strays.len();
        for link in &fine.links[share(fine.links.len())] {
            let (ends, weight) = between(link.from as usize, link.to as usize, link.weight);
            visit(ends, weight);
        }
        for axis in (0..3).filter(|&axis| fine.layout.periodic[axis] && axis % strays.len() == thread) {
            let mut seam = fine.layout.shape;
            seam[axis] = 1;
            for mut index in ndarray::indices(seam).into_iter().map(Index::from) {
                index[axis] = fine.layout.shape[axis] - 1;
                let (slot, next) = (fine.layout.slot(index), fine.layout.neighbour_slots(index)[2 * axis + 1]);
                let (ends, weight) = between(slot, next, fine.weights.forward[axis][slot]);
                if weight != T::ZERO && [slot, next].iter().all(|&end| (NO_PARENT + 1..STRAY).contains(&parents[end])) {
                    visit(ends, weight);
                }
            }
        }
    }

    /// Sets the faces and the row sums of the coarse grid to what the main pieces give them.
    fn sum_grid(&self, pool: &ThreadPool, parents: &[u32], coarse: &mut Aggregated<T>) {
        let (layout, [a, b, c]) = (&self.blocks.coarse, &mut coarse.weights.forward);
        let mut rest =
            [a, b, c, &mut coarse.weights.row_sum].map(|all| all.get_mut(layout.plane_start(0)..).unwrap_or_default());
        let cuts = pool.cut(layout.shape[0], 2 * self.fine.layout.shape[1] * self.fine.layout.shape[2]).into_iter();
        let jobs = cuts.map(|planes| {
            (
                rest.each_mut().map(|rest| rest.split_off_mut(..planes.len() * layout.plane_len).unwrap_or_default()),
                planes,
            )
        });
        pool.map(jobs.collect(), |(mut arrays, planes)| {
            kernel!({
                for (plane, row) in planes.clone().flat_map(|plane| (0..layout.shape[1]).map(move |row| (plane, row))) {
                    let (corners, start) = (self.blocks.corners(plane, row), layout.row_start(plane, row));
                    for first in (0..layout.shape[2]).step_by(LANES) {
                        for (which, out) in arrays.iter_mut().enumerate().filter(|(_, out)| !out.is_empty()) {
                            let sums = match which {
                                3 => self.row_sums(parents, &corners, [start, first]),
                                axis => self.faces(parents, &corners, [start, first], axis),
                            };
                            self.blocks.store(sums, first, &mut out[start - layout.plane_start(planes.start)..]);
                        }
                    }
                }
            })
        });
    }

    /// The weights from a vector of blocks to the next along an axis. Their coarse row starts at `start`.
    #[inline(always)]
    fn faces(
        &self,
        parents: &[u32],
        corners: &[Option<usize>; 8],
        [start, first]: [usize; 2],
        axis: usize,
    ) -> [T; LANES] {
        let (BlockGrid { fine, coarse, .. }, mut sums) = (self.blocks, [T::ZERO; LANES]);
        let own = self.blocks.coarse_slots(start, first);
        let next = match axis {
            2 => self.blocks.coarse_slots(start, first + 1),
            _ => self.blocks.coarse_slots(start + coarse.steps[axis], first),
        };
        for corner in (0..8).filter(|corner| corner & 4 >> axis != 0) {
            let Some(lower) = corners[corner].map(|slot| slot + first) else { continue };
            let upper = if axis == 2 { lower + 1 - fine.odd_start() } else { lower + fine.steps[axis] };
            let weights = lanes(&self.fine.weights.forward[axis], lower);
            for array in [&self.fine.weights.forward[axis], self.resistances] {
                self.blocks.prefetch(array, lower);
            }
            self.blocks.prefetch(parents, lower);
            let (of_lower, of_upper) = (lanes(parents, lower), lanes(parents, upper));
            let (below, above) = (lanes(self.resistances, lower), lanes(self.resistances, upper));
            for lane in 0..LANES {
                let is_regular = (of_lower[lane] == own[lane]) & (of_upper[lane] == next[lane]);
                sums[lane] += in_series(weights[lane].if_only(is_regular), below[lane] + above[lane]);
            }
            keep_in_memory(&mut sums);
        }
        sums
    }

    /// The row sums of a vector of blocks.
    #[inline(always)]
    fn row_sums(&self, parents: &[u32], corners: &[Option<usize>; 8], [start, first]: [usize; 2]) -> [T; LANES] {
        let (layout, own, mut sums) = (self.fine.layout, self.blocks.coarse_slots(start, first), [T::ZERO; LANES]);
        for (corner, slot) in corners.iter().enumerate().filter_map(|(corner, slot)| Some((corner, (*slot)? + first))) {
            let (row_sums, resistances) = (lanes(&self.fine.weights.row_sum, slot), lanes(self.resistances, slot));
            let mut terms = row_sums;
            self.blocks.prefetch(&self.fine.weights.row_sum, slot);
            if !self.has_dominated_points && is_zero(&row_sums) {
                continue;
            }
            for lane in 0..LANES {
                terms[lane] = row_sum_in_series(row_sums[lane], resistances[lane]);
            }
            keep_in_memory(&mut terms);
            let right = if corner % 2 == 1 { slot + 1 - layout.odd_start() } else { slot + layout.odd_start() };
            let around = [
                [slot - layout.steps[0], slot + layout.steps[0]],
                [slot - layout.steps[1], slot + layout.steps[1]],
                [right - 1, right],
            ];
            for axis in (0..3).filter(|&axis| self.has_dominated_points && layout.shape[axis] > 1) {
                for (next, face) in [(around[axis][0], around[axis][0]), (around[axis][1], slot)] {
                    let (weights, parents) = (lanes(&self.fine.weights.forward[axis], face), lanes(parents, next));
                    for lane in 0..LANES {
                        terms[lane] += in_series(weights[lane].if_only(parents[lane] == NO_PARENT), resistances[lane]);
                    }
                    keep_in_memory(&mut terms);
                }
            }
            let parents = lanes(parents, slot);
            for lane in 0..LANES {
                sums[lane] += terms[lane].if_only(parents[lane] == own[lane]);
            }
            keep_in_memory(&mut sums);
        }
        sums
    }
}

/// Adds up the links that have the same ends, by a hash table with linear probing.
fn merge<'p, T: Real>(
    parcels: impl Iterator<Item = &'p [Link<T>]> + Clone,
    table: &mut Vec<u32>,
    sums: &mut Vec<Link<T>>,
) {
    const EMPTY: u32 = u32::MAX;
    let len = (2 * parcels.clone().map(<[_]>::len).sum::<usize>()).next_power_of_two().max(16);
    sums.clear();
    table.clear();
    table.resize(len, EMPTY);
    for link in parcels.flatten() {
        // Links to neighbouring aggregates come at about the same time, and so get neighbouring places.
        let mut place = link.to as usize * 16 + (link.from.wrapping_mul(0x9e37_79b9) >> 28) as usize;
        place += (link.to >> 6).wrapping_mul(0x85eb_ca6b) as usize;
        loop {
            place &= len - 1;
            match sums.get_mut(table[place] as usize) {
                Some(sum) if (sum.from, sum.to) == (link.from, link.to) => break sum.weight += link.weight,
                Some(_) => place += 1,
                None => {
                    table[place] = sums.len() as u32;
                    break sums.push(*link);
                }
            }
        }
    }
}

/// The axis and the slot of the face of a grid that joins two slots, of which `lower` is the lesser.
#[inline(always)]
fn face_between(layout: &StorageLayout, lower: usize, upper: usize) -> Option<(usize, usize)> {
    let is_even_column = || lower % layout.row_len < layout.odd_start();
    match upper - lower {
        _ if upper >= layout.len() => None,
        step if step == layout.steps[0] => Some((0, lower)),
        step if step == layout.steps[1] => Some((1, lower)),
        step if step == layout.odd_start() && is_even_column() => Some((2, lower)),
        step if step + 1 == layout.odd_start() && is_even_column() => Some((2, upper)),
        _ => None,
    }
}
