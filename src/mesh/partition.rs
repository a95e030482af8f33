//! The division of a grid into one box of points for each rank, and the routes between such boxes.

use std::ops::Range;

use super::{Index, Span, StorageLayout};
use crate::runtime::{Route, Runs};

/// The depth of a rank's halo. A wrong value at its rim spreads by one point with each colour of a sweep, so this is
/// enough for two sweeps, a residual and a restriction on the way down, and for three sweeps on the way up. With more
/// sweeps, a trace of the rim reaches the rank's own correction, which only makes the cycle a little weaker.
pub(crate) const RANK_HALO: usize = 6;

/// The global indices of a box of points along each internal axis.
pub(crate) type IndexBox = [Range<usize>; 3];

pub(crate) fn volume(points: &IndexBox) -> usize {
    points.iter().map(Range::len).product()
}

/// An array on this rank: the points that it holds, and their layout unless that is the natural order.
#[derive(Clone, Copy)]
pub(crate) struct Storage<'a> {
    pub spans: [Span; 3],
    pub layout: Option<&'a StorageLayout>,
}

impl Storage<'_> {
    /// The slots of the points that lie in both `owned` and `wanted`, in an order that is the same on every rank.
    fn runs(&self, owned: &IndexBox, wanted: &[Span; 3]) -> Runs {
        let [planes, rows, columns] = [0, 1, 2].map(|axis| {
            wanted[axis].pieces().map(|piece| piece.start.max(owned[axis].start)..piece.end.min(owned[axis].end))
        });
        let mut runs = Runs::default();
        if [&rows, &columns].iter().any(|pieces| pieces.iter().all(Range::is_empty)) {
            return runs;
        }
        for plane in planes.into_iter().flatten() {
            for row in rows.clone().into_iter().flatten() {
                for piece in columns.iter().filter(|piece| !piece.is_empty()) {
                    let [plane, row, first] =
                        [0, 1, 2].map(|axis| self.spans[axis].local([plane, row, piece.start][axis]));
                    let Some(layout) = self.layout else {
                        let start = (plane * self.spans[1].len + row) * self.spans[2].len + first;
                        runs.push(start..start + piece.len());
                        continue;
                    };
                    for skipped in 0..2 {
                        let start = layout.slot([plane, row, first + skipped]);
                        runs.push(start..start + (piece.len() + 1 - skipped) / 2);
                    }
                }
            }
        }
        runs
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Partition {
    pub shape: Index,
    pub periodic: [bool; 3],
    /// The points that each rank owns. A rank that has none is idle.
    pub boxes: Vec<IndexBox>,
}

impl Partition {
    /// Divides a grid evenly among `chosen`, which are some of `size` ranks. Of the Cartesian splits it takes the one
    /// whose largest window is smallest. A rank is left idle only if no split gives each a point.
    pub fn even(shape: Index, periodic: [bool; 3], chosen: &[usize], size: usize) -> Self {
        let divisors = |count: usize| (1..=count).rev().filter(move |part| count.is_multiple_of(*part));
        let splits = divisors(chosen.len())
            .flat_map(|a| divisors(chosen.len() / a).map(move |b| [a, b, chosen.len() / (a * b)]));
        let cost = |parts: &Index| {
            let halos = |axis: usize| if parts[axis] > 1 && periodic[axis] { 2 } else { (parts[axis] - 1).min(2) };
            let window = |axis: usize| shape[axis].div_ceil(parts[axis]) + halos(axis) * RANK_HALO;
            ((0..3).any(|axis| parts[axis] > shape[axis]), (0..3).map(window).product::<usize>())
        };
        let (parts, mut boxes) = (splits.min_by_key(cost).unwrap_or([1; 3]), vec![IndexBox::default(); size]);
        for (place, &rank) in ndarray::indices(parts).into_iter().map(Index::from).zip(chosen) {
            // Cuts are even where there is room, so that they split no block of an aggregation.
            let cut = |axis: usize, part: usize| match shape[axis] * part / parts[axis] {
                cut if part < parts[axis] && shape[axis] >= 4 * parts[axis] => cut.next_multiple_of(2),
                cut => cut,
            };
            boxes[rank] = [0, 1, 2].map(|axis| cut(axis, place[axis])..cut(axis, place[axis] + 1));
        }
        Self { shape, periodic, boxes }
    }

    /// The ranks that are not idle.
    pub fn active(&self) -> Vec<usize> {
        (0..self.boxes.len()).filter(|&rank| volume(&self.boxes[rank]) > 0).collect()
    }

    /// The points that a rank stores: its own and its halo.
    pub fn window(&self, rank: usize) -> Option<[Span; 3]> {
        self.surroundings(rank, RANK_HALO)
    }

    fn surroundings(&self, rank: usize, depth: usize) -> Option<[Span; 3]> {
        let own = &self.boxes[rank];
        (volume(own) > 0)
            .then(|| [0, 1, 2].map(|axis| Span::around(&own[axis], depth, self.shape[axis], self.periodic[axis])))
    }

    /// The points that a rank owns, by their indices in its window.
    pub fn owned_in(&self, rank: usize, window: &[Span; 3]) -> IndexBox {
        [0, 1, 2].map(|axis| {
            let (own, span) = (&self.boxes[rank][axis], window[axis]);
            span.local(own.start)..span.local(own.start) + own.len()
        })
    }

    /// The partition of a coarse level of this shape, in which each point stays with the fine point at its position.
    pub fn halved(&self, coarsens: [bool; 3], shape: Index) -> Self {
        let coarse = |axis: usize, i: usize| if coarsens[axis] { i.div_ceil(2).min(shape[axis]) } else { i };
        let halve =
            |fine: &IndexBox| [0, 1, 2].map(|axis| coarse(axis, fine[axis].start)..coarse(axis, fine[axis].end));
        Self { shape, periodic: self.periodic, boxes: self.boxes.iter().map(halve).collect() }
    }

    /// The route that brings every rank the points that it `wants`, from their owners. This rank reads its own from the
    /// first array, and receives into the second.
    pub fn route(
        &self,
        rank: usize,
        wants: impl Fn(usize) -> Option<[Span; 3]>,
        [from, to]: [Option<Storage>; 2],
    ) -> Route {
        let (ranks, own_wish) = (0..self.boxes.len(), wants(rank));
        let sends = ranks.clone().filter_map(|other| Some((other, from?.runs(&self.boxes[rank], &wants(other)?))));
        Route::new(sends, ranks.filter_map(|other| Some((other, to?.runs(&self.boxes[other], &own_wish?)))))
    }

    /// The route that fills the halo of each window, if every odd cut is moved down by one point. No pair of points that
    /// coarsening joins is then split between ranks. It fills the whole halo, or only the layer next to the cut.
    pub fn halo_of_pairs(&self, rank: usize, is_whole: bool, layout: &StorageLayout) -> Route {
        let even = |axis: usize, cut: usize| if cut == self.shape[axis] { cut } else { cut & !1 };
        let round = |own: &IndexBox| [0, 1, 2].map(|axis| even(axis, own[axis].start)..even(axis, own[axis].end));
        let rounded = Self { boxes: self.boxes.iter().map(round).collect(), ..*self };
        let storage = self.window(rank).map(|spans| Storage { spans, layout: Some(layout) });
        let wanted = |other| if is_whole { self.window(other) } else { rounded.surroundings(other, 1) };
        rounded.route(rank, wanted, [storage; 2]).without(rank)
    }

    /// The route that fills the halo of each rank's window, to a depth of at most [`RANK_HALO`].
    pub fn halo(&self, rank: usize, depth: usize, layout: Option<&StorageLayout>) -> Route {
        let storage = self.window(rank).map(|spans| Storage { spans, layout });
        self.route(rank, |other| self.surroundings(other, depth), [storage; 2]).without(rank)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_even_split_takes_blocks_for_a_cube_and_slabs_for_a_duct() {
        let split =
            |shape: Index, size: usize| Partition::even(shape, [false; 3], &Vec::from_iter(0..size), size).boxes;
        assert_eq!(split([255; 3], 8)[5], [128..255, 0..128, 128..255]);
        assert_eq!(split([20, 20, 600], 3)[1], [0..20, 0..20, 200..400]);
        assert_eq!(split([7, 1, 9], 6).iter().map(volume).filter(|&points| points > 0).sum::<usize>(), 63);
    }
}
