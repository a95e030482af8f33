//! The structured operators, one vector of points at a time. Every kernel is written against this.

use crate::discrete::Uniform;
use crate::mesh::StorageLayout;
use crate::multigrid::operator::Varying;
use crate::runtime::simd::{LANES, Lanes, Real, prefetch};

pub(super) type Vectors<'a, T> = &'a [[T; LANES]];

#[inline(always)]
pub(super) fn vectors<T>(data: &[T], start: usize, count: usize) -> Vectors<'_, T> {
    &data[start..start + count * LANES].as_chunks().0[..count]
}

#[inline(always)]
pub(super) fn vectors_mut<T>(data: &mut [T], start: usize, count: usize) -> &mut [[T; LANES]] {
    &mut data[start..start + count * LANES].as_chunks_mut().0[..count]
}

/// The rows of one vector of points. The diagonal and its inverse are zero where there is no unknown.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub(super) struct Weights<T> {
    toward: [Lanes<T>; 6],
    row_sum: Lanes<T>,
    pub diagonal: Lanes<T>,
    pub inverse: Lanes<T>,
}

impl<T: Real> Weights<T> {
    #[inline(always)]
    fn new(toward: [Lanes<T>; 6], row_sum: Lanes<T>, inside: Lanes<T>) -> Self {
        let diagonal = (row_sum + (toward[0] + toward[1]) + (toward[2] + toward[3]) + (toward[4] + toward[5])) * inside;
        Self { toward, row_sum, diagonal, inverse: (Lanes::splat(T::of(1.0)) / diagonal).unless_zero(diagonal) }
    }

    /// A·x at one vector of points. `IS_3D` says whether the level has more than one row per plane.
    #[inline(always)]
    pub fn apply<const IS_3D: bool>(&self, own: Lanes<T>, around: [Lanes<T>; 6]) -> Lanes<T> {
        let flat = self.row_sum * own + self.across(0, own, &around) + self.across(4, own, &around);
        if IS_3D { flat + self.across(2, own, &around) } else { flat }
    }

    #[inline(always)]
    fn across(&self, side: usize, own: Lanes<T>, around: &[Lanes<T>; 6]) -> Lanes<T> {
        self.toward[side] * (own - around[side]) + self.toward[side + 1] * (own - around[side + 1])
    }
}

/// The even or the odd columns of one row.
#[derive(Clone, Copy)]
pub(super) struct HalfRow {
    pub plane: usize,
    pub row: usize,
    pub parity: usize,
    /// The first slot.
    pub start: usize,
}

impl HalfRow {
    #[inline(always)]
    pub fn new(layout: &StorageLayout, plane: usize, row: usize, parity: usize) -> Self {
        Self { plane, row, parity, start: layout.row_start(plane, row) + parity * layout.odd_start() }
    }

    /// The first slot of each neighbour. One that does not exist gets that of another, and no weight.
    #[inline(always)]
    pub fn neighbours(&self, layout: &StorageLayout) -> [usize; 6] {
        let right =
            if self.parity == 0 { self.start + layout.odd_start() } else { self.start + 1 - layout.odd_start() };
        let [planes, rows] = layout.steps;
        let [below, above] = if planes == 0 { [right; 2] } else { [self.start - planes, self.start + planes] };
        let [before, after] = if rows == 0 { [right; 2] } else { [self.start - rows, self.start + rows] };
        [below, above, before, after, right - 1, right]
    }
}

/// `[fetch(0), …, fetch(5)]`, which unlike `array::map` is sure to be inlined.
#[inline(always)]
pub(super) fn six<R>(fetch: impl Fn(usize) -> R) -> [R; 6] {
    [fetch(0), fetch(1), fetch(2), fetch(3), fetch(4), fetch(5)]
}

pub(super) trait Stencil<T>: Sync {
    /// How many vectors of a half row hold unknowns.
    fn count(&self) -> usize;
    /// Prefetches a slot of one half of the operator's arrays, if it has any.
    #[inline(always)]
    fn prefetch(&self, _half: usize, _slot: usize) {}
    /// Calls `visit(vector, weights)` along a half row, unless the whole row is fixed.
    fn each<const IS_3D: bool>(&self, half: HalfRow, visit: impl FnMut(usize, &Weights<T>));
}

/// A uniform operator's few distinct weights.
#[derive(Debug)]
pub(super) struct Table<T> {
    unknowns: [std::ops::Range<usize>; 2],
    count: usize,
    /// The vectors from here on, and the first, touch a side.
    tail: usize,
    /// By whether the plane and the row are first, inner or last among the unknowns, and by parity: the middle
    /// vector, the first, and those of the tail.
    weights: Vec<[Weights<T>; 4]>,
}

impl<T: Real> Table<T> {
    pub fn new(uniform: &Uniform) -> Self {
        let [planes, rows, columns] = uniform.axes.each_ref().map(|axis| axis.unknowns.clone());
        let count = columns.end.div_ceil(2).div_ceil(LANES).max(1);
        let tail = (columns.end.saturating_sub(2) / 2 / LANES).max(1);
        let mut weights = Vec::new();
        for entry in 0..if rows.len() > 1 { 18 } else { 6 } {
            let pick = |range: &std::ops::Range<usize>, band: usize| {
                [range.start, range.start + 1, range.end.max(1) - 1][band]
            };
            let (row, plane, parity) = (pick(&rows, entry / 6), pick(&planes, entry / 2 % 3), entry % 2);
            weights.push([1, 0, tail, tail + 1].map(|vector| {
                let mut lanes = [Lanes::splat(T::ZERO); 7];
                for lane in 0..LANES {
                    let index = [plane, row, 2 * (vector * LANES + lane) + parity];
                    if uniform.is_unknown(index) {
                        let (toward, row_sum) = uniform.weights(index);
                        lanes
                            .iter_mut()
                            .zip(toward.as_flattened().iter().chain([&row_sum]))
                            .for_each(|(all, &one)| all.0[lane] = T::of(one));
                    }
                }
                Weights::new(six(|side| lanes[side]), lanes[6], Lanes::splat(T::of(1.0)))
            }));
        }
        Self { unknowns: [planes, rows], count, tail, weights }
    }

    #[inline(always)]
    fn band(&self, axis: usize, i: usize) -> Option<usize> {
        let range = &self.unknowns[axis];
        range.contains(&i).then_some(if i == range.start { 0 } else { 1 + usize::from(i + 1 == range.end) })
    }
}

impl<T: Real> Stencil<T> for Table<T> {
    #[inline(always)]
    fn count(&self) -> usize {
        self.count
    }

    #[inline(always)]
    fn each<const IS_3D: bool>(&self, half: HalfRow, mut visit: impl FnMut(usize, &Weights<T>)) {
        let (Some(plane), Some(row)) = (self.band(0, half.plane), self.band(1, half.row)) else { return };
        let [middle, first, tail @ ..] = &self.weights[6 * row + 2 * plane + half.parity];
        visit(0, first);
        if self.tail.min(self.count) > 1 {
            // A copy stays in registers, whereas the table would be read again after each store.
            let middle = *middle;
            for i in 1..self.tail.min(self.count) {
                visit(i, &middle);
            }
        }
        for (i, weights) in (self.tail..self.count).zip(tail) {
            visit(i, weights);
        }
    }
}

/// A varying operator's arrays.
pub(super) struct Arrays<'a, T> {
    layout: &'a StorageLayout,
    /// The weights towards each side, then the row sum.
    sources: [&'a [T]; 7],
    /// One in the lanes of the last vector that are points, by parity.
    inside: [Lanes<T>; 2],
}

impl<'a, T: Real> Arrays<'a, T> {
    pub fn new(layout: &'a StorageLayout, varying: &'a Varying<T>) -> Self {
        let sources = std::array::from_fn(|side| match side {
            6 => &varying.row_sum[..],
            _ if side % 2 == 0 => &varying.backward()[side / 2][..],
            _ => &varying.forward[side / 2][..],
        });
        let is_inside = |parity: usize, lane: usize| 2 * (layout.half - LANES + lane) + parity < layout.shape[2];
        let inside =
            [0, 1].map(|parity| Lanes(std::array::from_fn(|lane| T::of(f64::from(u8::from(is_inside(parity, lane)))))));
        Self { layout, sources, inside }
    }
}

impl<T: Real> Stencil<T> for Arrays<'_, T> {
    #[inline(always)]
    fn count(&self) -> usize {
        self.layout.half / LANES
    }

    #[inline(always)]
    fn prefetch(&self, half: usize, slot: usize) {
        prefetch(self.sources[[6, 5][half % 2]].as_ptr().wrapping_add(slot));
        if let values @ [_, ..] = self.sources[[1, 3][half % 2]] {
            prefetch(values.as_ptr().wrapping_add(slot));
        }
    }

    #[inline(always)]
    fn each<const IS_3D: bool>(&self, half: HalfRow, mut visit: impl FnMut(usize, &Weights<T>)) {
        let (count, around) = (self.count(), half.neighbours(self.layout));
        let row_sum = vectors(self.sources[6], half.start, count);
        let toward = six(
            #[inline(always)]
            |side| match self.sources[side] {
                [] => row_sum,
                all => vectors(all, if side % 2 == 0 { around[side] } else { half.start }, count),
            },
        );
        let (zero, one) = (Lanes::splat(T::ZERO), Lanes::splat(T::of(1.0)));
        let has_planes = if self.layout.steps[0] == 0 { zero } else { one };
        for i in 0..count {
            let toward = six(
                #[inline(always)]
                |side| match side / 2 {
                    0 => Lanes(toward[side][i]) * has_planes,
                    1 if !IS_3D => zero,
                    _ => Lanes(toward[side][i]),
                },
            );
            visit(
                i,
                &Weights::new(toward, Lanes(row_sum[i]), if i + 1 == count { self.inside[half.parity] } else { one }),
            );
        }
    }
}
