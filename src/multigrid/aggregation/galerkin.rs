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
//! Between regular points that is a stencil kernel. The links of strays and the listed links are summed one by one.

use super::GAMMA;
use super::fine::{BlockGrid, Fine, lanes};
use super::level::{Aggregated, LINK_COST, Link, NO_PARENT};
use super::per_thread::PerThread;
use super::transfer::{Aggregates, Member};
use crate::mesh::{Index, StorageLayout};
use crate::runtime::ThreadPool;
use crate::runtime::simd::{LANES, Lanes, Real, is_zero, keep_in_memory, kernel};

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
    parcels: PerThread<PerThread<Vec<Link<T>>>>,
    /// Each receiver's hash table, and the sums that it indexes.
    sums: PerThread<(Vec<u32>, Vec<Link<T>>)>,
}

/// One thread's parcels.
struct Sender<'a, T> {
    parcels: &'a mut [Vec<Link<T>>],
    first_ghost: u32,
}

impl<T> Sender<'_, T> {
    #[inline(always)]
    fn send(&mut self, ends: [u32; 2], weight: T) {
        let (from, to) = (ends[0].min(ends[1]), ends[0].max(ends[1]));
        // What lies between the points of other ranks is for them to sum.
        if from != to && (if from == NO_PARENT { to } else { from }) < self.first_ghost {
            let receiver = (u64::from((to >> 8).wrapping_mul(0x9e37_79b9)) * self.parcels.len() as u64) >> 32;
            self.parcels[receiver as usize].push(Link { from, to, weight });
        }
    }
}

pub(super) struct Galerkin<'a, T> {
    pub fine: &'a Fine<'a, T>,
    pub aggregates: &'a Aggregates,
    pub parents: &'a [u32],
    pub resistances: &'a [T],
    /// Whether some point with links has no parent. It gets no correction, so it acts on its neighbours as a fixed one.
    pub has_dominated_points: bool,
}

impl<T: Real> Galerkin<'_, T> {
    /// Sums the weights and the row sums of a coarse level.
    pub fn sum(&self, pool: &ThreadPool, mail: &mut Mail<T>, coarse: &mut Aggregated<T>) {
        let (BlockGrid { fine, coarse: layout, .. }, first_ghost) =
            (&self.aggregates.blocks, coarse.first_ghost() as u32);
        let [a, b, c] = &mut coarse.weights.forward;
        let mut rest =
            [a, b, c, &mut coarse.weights.row_sum].map(|all| all.get_mut(layout.plane_start(0)..).unwrap_or_default());
        let work = (fine.points() + LINK_COST * self.fine.links.len()) / layout.shape[0];
        let cuts = pool.cut(layout.shape[0], work);
        let threads = cuts.len();
        mail.parcels.fit(threads);
        mail.sums.fit(threads);
        let jobs = cuts.into_iter().zip(mail.parcels.iter_mut()).enumerate().map(|(thread, (planes, parcels))| {
            let len = planes.len() * layout.plane_len;
            (thread, planes, rest.each_mut().map(|rest| rest.split_off_mut(..len).unwrap_or_default()), parcels)
        });
        pool.map(jobs.collect(), |(thread, planes, mut arrays, parcels)| {
            parcels.fit(threads);
            parcels.iter_mut().for_each(Vec::clear);
            let sender = &mut Sender { parcels, first_ghost };
            for plane in planes.clone() {
                kernel!(self.sum_plane(plane, &mut arrays, layout.plane_start(planes.start)));
                // The faces of these strays have just come into the cache.
                let slots = fine.plane_start(2 * plane)..fine.plane_start(fine.shape[0].min(2 * plane + 2));
                self.send_strays(&self.aggregates.strays[self.aggregates.strays_of_rows(slots)], sender);
            }
            self.send_list([thread, threads], sender);
        });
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

    /// Sends what a link between two fine slots adds to that between their parents.
    #[inline(always)]
    fn send_link(&self, [a, b]: [usize; 2], weight: T, sender: &mut Sender<T>) {
        let inside = (self.resistances[a] + self.resistances[b]).if_only(!self.fine.crosses_odd_seam(a, b));
        sender.send([self.parents[a], self.parents[b]], in_series(weight, inside));
    }

    /// Sends the faces and the row sums of some strays.
    #[inline(never)]
    fn send_strays(&self, strays: &[Member], sender: &mut Sender<T>) {
        let Self { fine, aggregates, parents, resistances, .. } = *self;
        let plane_of = |slot: u32| (slot / fine.layout.plane_len as u32) as usize - fine.layout.halo;
        let are_hollow =
            |(first, last): (&Member, &Member)| fine.weights.are_hollow(plane_of(first.slot)..plane_of(last.slot) + 1);
        let is_hollow = strays.first().zip(strays.last()).is_some_and(are_hollow);
        for &Member { slot, parent } in strays {
            let slot = slot as usize;
            if !is_hollow && fine.weights.row_sum[slot] != T::ZERO {
                sender.send([NO_PARENT, parent], row_sum_in_series(fine.weights.row_sum[slot], resistances[slot]));
            }
            fine.faces(
                slot,
                #[inline(always)]
                |next, weight| {
                    if parents[next] != parent && weight != T::ZERO {
                        // A link between two strays is summed from its first end.
                        let point = fine.original(next);
                        if (point > slot) | aggregates.is_regular(point) | (parents[next] == NO_PARENT) {
                            self.send_link([slot, next], weight, sender);
                        }
                    }
                },
            );
        }
    }

    /// Sends one thread's share of the extra points, of the listed links, and of the links across periodic seams.
    fn send_list(&self, [thread, threads]: [usize; 2], sender: &mut Sender<T>) {
        let (fine, extras) = (self.fine, self.aggregates.strays_of_list());
        let share = |len: usize| len * thread / threads..len * (thread + 1) / threads;
        self.send_strays(&extras[share(extras.len())], sender);
        for link in &fine.links[share(fine.links.len())] {
            self.send_link([link.from as usize, link.to as usize], link.weight, sender);
        }
        for axis in (0..3).filter(|&axis| fine.layout.periodic[axis] && axis % threads == thread) {
            let mut seam = fine.layout.shape;
            seam[axis] = 1;
            for first in ndarray::indices(seam).into_iter().map(Index::from) {
                let mut last = first;
                last[axis] = fine.layout.shape[axis] - 1;
                let ends = [last, first].map(|index| fine.layout.slot(index));
                let weight = fine.weights.forward[axis][ends[0]];
                if weight != T::ZERO && ends.iter().all(|&end| self.aggregates.is_regular(end)) {
                    self.send_link(ends, weight, sender);
                }
            }
        }
    }

    /// Sets the faces and the row sums of a plane of the coarse grid to what the regular points give them. The arrays start at
    /// the slot `origin`.
    #[inline(always)]
    fn sum_plane(&self, plane: usize, arrays: &mut [&mut [T]; 4], origin: usize) {
        let blocks @ BlockGrid { fine, coarse, .. } = &self.aggregates.blocks;
        // Only a point with a row sum can be dominated, and so give one to its neighbours.
        let mut near = (0..4).map(|step| (2 * plane + fine.shape[0] + step - 1) % fine.shape[0]);
        let is_hollow = near.all(|plane| self.fine.weights.are_hollow(plane..plane + 1));
        for row in 0..coarse.shape[1] {
            let (corners, start) = (blocks.corners(plane, row), coarse.row_start(plane, row) - origin);
            for first in (0..coarse.shape[2]).step_by(LANES) {
                self.fine.weights.forward.iter().for_each(|weights| blocks.prefetch(weights, &corners, first));
                blocks.prefetch(self.resistances, &corners, first + fine.steps[0]);
                blocks.prefetch(self.parents, &corners, first + fine.steps[0]);
                for (axis, out) in arrays[..3].iter_mut().enumerate().filter(|(_, out)| !out.is_empty()) {
                    blocks.store(self.faces(&corners, first, axis), first, &mut out[start..]);
                }
                if !is_hollow {
                    blocks.store(self.row_sums(&corners, first), first, &mut arrays[3][start..]);
                }
            }
        }
    }

    /// The weights from a vector of blocks to the next along an axis.
    #[inline(always)]
    fn faces(&self, corners: &[Option<usize>; 8], first: usize, axis: usize) -> [T; LANES] {
        let (fine, regular, mut sums) = (self.fine.layout, &self.aggregates.regular, [T::ZERO; LANES]);
        for corner in [[4, 5, 6, 7], [2, 3, 6, 7], [1, 3, 5, 7]][axis] {
            let Some(lower) = corners[corner].map(|slot| slot + first) else { continue };
            let upper = if axis == 2 { lower + 1 - fine.odd_start() } else { lower + fine.steps[axis] };
            let of_upper = match regular[upper / LANES] {
                bits if axis == 2 => bits >> 1 | regular[upper / LANES + 1] << (LANES - 1),
                bits => bits,
            };
            let weights = Lanes(lanes(&self.fine.weights.forward[axis], lower)).only(regular[lower / LANES] & of_upper);
            let (below, above) = (lanes(self.resistances, lower), lanes(self.resistances, upper));
            for lane in 0..LANES {
                sums[lane] += in_series(weights.0[lane], below[lane] + above[lane]);
            }
            keep_in_memory(&mut sums);
        }
        sums
    }

    /// The row sums of a vector of blocks.
    #[inline(always)]
    fn row_sums(&self, corners: &[Option<usize>; 8], first: usize) -> [T; LANES] {
        let (layout, mut sums) = (self.fine.layout, [T::ZERO; LANES]);
        self.aggregates.blocks.prefetch(&self.fine.weights.row_sum, corners, first);
        for (corner, slot) in corners.iter().enumerate().filter_map(|(corner, slot)| Some((corner, (*slot)? + first))) {
            let (row_sums, resistances) = (lanes(&self.fine.weights.row_sum, slot), lanes(self.resistances, slot));
            let mut terms = row_sums;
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
                    let (weights, parents) = (lanes(&self.fine.weights.forward[axis], face), lanes(self.parents, next));
                    for lane in 0..LANES {
                        terms[lane] += in_series(weights[lane].if_only(parents[lane] == NO_PARENT), resistances[lane]);
                    }
                    keep_in_memory(&mut terms);
                }
            }
            sums = (Lanes(sums) + Lanes(terms).only(self.aggregates.regular[slot / LANES])).0;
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
