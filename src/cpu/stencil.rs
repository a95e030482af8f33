//! The structured operators, one vector of points at a time. Every kernel is written against this.

use std::ops::Range;

use super::band::{Band, Site};
use crate::discrete::{AxisOperator, Uniform};
use crate::mesh::StorageLayout;
use crate::multigrid::aggregation::SAME_COLOUR_WEIGHT;
use crate::multigrid::operator::Varying;
use crate::runtime::simd::{Fma, LANES, Lanes, Real, prefetch};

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
    /// The weights over the diagonal.
    shares: [Lanes<T>; 6],
}

/// `first + Σ weights·values` over the sides that a level has, which are all six if it has more than one row per plane. Two
/// short chains of additions keep a processor busier than one long one.
#[inline(always)]
fn sum_over_sides<T: Real, const IS_3D: bool>(
    fma: Fma,
    first: Lanes<T>,
    weights: &[Lanes<T>; 6],
    values: [Lanes<T>; 6],
) -> Lanes<T> {
    let mut near = fma.lanes(weights[5], values[5], weights[4] * values[4]);
    if IS_3D {
        near = fma.lanes(weights[3], values[3], fma.lanes(weights[2], values[2], near));
    }
    fma.lanes(weights[1], values[1], fma.lanes(weights[0], values[0], first)) + near
}

impl<T: Real> Weights<T> {
    #[inline(always)]
    fn new(toward: [Lanes<T>; 6], row_sum: Lanes<T>, inside: Lanes<T>) -> Self {
        let diagonal = (row_sum + (toward[0] + toward[1]) + (toward[2] + toward[3]) + (toward[4] + toward[5])) * inside;
        let inverse = (Lanes::splat(T::of(1.0)) / diagonal).unless_zero(diagonal);
        let shares = six(
            #[inline(always)]
            |side| toward[side] * inverse,
        );
        Self { toward, row_sum, diagonal, inverse, shares }
    }

    /// The weights of the first lane in all lanes. Those take few registers, however wide a vector is.
    #[inline(always)]
    fn of_first_lane(&self) -> Self {
        let splat = |lanes: Lanes<T>| Lanes::splat(lanes.0[0]);
        Self {
            toward: six(|side| splat(self.toward[side])),
            row_sum: splat(self.row_sum),
            diagonal: splat(self.diagonal),
            inverse: splat(self.inverse),
            shares: six(|side| splat(self.shares[side])),
        }
    }

    /// A·x at one vector of points.
    #[inline(always)]
    pub fn apply<const IS_3D: bool>(&self, fma: Fma, own: Lanes<T>, around: [Lanes<T>; 6]) -> Lanes<T> {
        let differences = six(
            #[inline(always)]
            |side| own - around[side],
        );
        sum_over_sides::<T, IS_3D>(fma, self.row_sum * own, &self.toward, differences)
    }

    /// The changes that would satisfy these rows. It takes half the arithmetic of [`Self::apply`], but rounds relative to the
    /// values rather than to their differences, which only a k without contrast can bear.
    #[inline(always)]
    pub fn change<const IS_3D: bool>(&self, fma: Fma, rhs: Lanes<T>, own: Lanes<T>, around: [Lanes<T>; 6]) -> Lanes<T> {
        sum_over_sides::<T, IS_3D>(
            fma,
            fma.lanes(self.inverse, rhs, Lanes::splat(-T::ZERO) - own),
            &self.shares,
            around,
        )
    }
}

/// `[fetch(0), …, fetch(5)]`, which unlike `array::map` is sure to be inlined.
#[inline(always)]
pub(super) fn six<R>(fetch: impl Fn(usize) -> R) -> [R; 6] {
    [fetch(0), fetch(1), fetch(2), fetch(3), fetch(4), fetch(5)]
}

pub(super) trait Stencil<T>: Sync {
    /// Whether the coefficients are constant.
    const IS_UNIFORM: bool;
    /// How many vectors of a half row hold unknowns.
    fn count(&self) -> usize;
    /// Prefetches a slot of one half of the operator's arrays, if it has any.
    #[inline(always)]
    fn prefetch(&self, _half: usize, _slot: usize) {}
    /// Zeroes the values of a band at the points inside the box that are no unknowns, if there can be any.
    #[inline(always)]
    fn clear_holes<const IS_3D: bool>(&self, _band: &Band, _x: &mut [T]) {}
    /// Calls `visit` for each vector of a band that has one colour, or either. It may leave out rows that are all fixed.
    fn each<const IS_3D: bool>(&self, band: &Band, colour: Option<usize>, visit: impl FnMut(Site, &Weights<T>));
}

/// A uniform operator's few distinct weights.
#[derive(Debug)]
pub(super) struct Table<T> {
    layout: StorageLayout,
    /// The planes and the rows.
    axes: [AxisOperator; 2],
    count: usize,
    /// The vectors from here on, and the first, touch a side.
    tail: usize,
    /// By whether the plane and the row are first, inner or last among the unknowns, and by parity: the middle
    /// vector, the first, and those of the tail.
    weights: Vec<[Weights<T>; 4]>,
}

impl<T: Real> Table<T> {
    pub fn new(layout: &StorageLayout, uniform: &Uniform) -> Self {
        let [planes, rows, columns] = uniform.axes.each_ref().map(|axis| axis.unknowns.clone());
        let count = columns.end.div_ceil(2).div_ceil(LANES).max(1);
        let tail = (columns.end.saturating_sub(2) / 2 / LANES).max(1);
        let mut weights = Vec::new();
        for entry in 0..if rows.len() > 1 { 18 } else { 6 } {
            let pick = |range: &Range<usize>, class: usize| [range.start, range.start + 1, range.end.max(1) - 1][class];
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
        Self { layout: *layout, axes: [0, 1].map(|axis| uniform.axes[axis].clone()), count, tail, weights }
    }
}

impl<T: Real> Stencil<T> for Table<T> {
    const IS_UNIFORM: bool = true;

    #[inline(always)]
    fn count(&self) -> usize {
        self.count
    }

    #[inline(always)]
    fn each<const IS_3D: bool>(&self, band: &Band, colour: Option<usize>, mut visit: impl FnMut(Site, &Weights<T>)) {
        let (axis, count, inner_end) = (usize::from(IS_3D), self.count, self.tail.min(self.count));
        let Some(across) = self.axes[1 - axis].class(band.across) else { return };
        let Range { start, end } = self.axes[axis].unknowns;
        // The first line of unknowns, those in between and the last have different weights.
        let limits = [start, start + 1, end.max(start + 2) - 1, end]
            .map(|line| line.min(end).clamp(band.lines.start, band.lines.end));
        for along in 0..3 {
            let [plane, row] = if IS_3D { [across, along] } else { [along, across] };
            let Some(by_parity @ [even, _]) = self.weights.as_chunks::<2>().0.get(3 * row + plane) else { continue };
            let middle = even[0].of_first_lane();
            band.each_half_row(
                &self.layout,
                limits[along]..limits[along + 1],
                colour,
                #[inline(always)]
                |parity, site| {
                    let [_, first, tail @ ..] = &by_parity[parity];
                    visit(site, first);
                    for i in 1..inner_end {
                        visit(site.plus(i), &middle);
                    }
                    for (i, weights) in (inner_end..count).zip(tail) {
                        visit(site.plus(i), weights);
                    }
                },
            );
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
    damped: [[bool; 2]; 3],
}

impl<'a, T: Real> Arrays<'a, T> {
    pub fn new(layout: &'a StorageLayout, varying: &'a Varying<T>) -> Self {
        let sources = std::array::from_fn(|side| match side {
            6 => &varying.row_sum[..],
            _ if side % 2 == 0 => &varying.backward()[side / 2][..],
            _ => &varying.forward[side / 2][..],
        });
        let is_inside = |parity: usize, lane: usize| 2 * (layout.half - LANES + lane) + parity < layout.shape[2];
        let inside = [0, 1].map(|parity| Lanes(std::array::from_fn(|lane| T::of(is_inside(parity, lane).into()))));
        Self { layout, sources, inside, damped: varying.damped }
    }

    /// What the links across damped sides add to the diagonals of one vector of a band.
    #[inline(always)]
    fn damping(&self, band: &Band, (parity, i, site): (usize, usize, Site), toward: &[Lanes<T>; 6]) -> Lanes<T> {
        let (layout, mut sum) = (self.layout, Lanes::splat(T::ZERO));
        let (slot, last) = (site.vector * LANES, layout.shape[2] - 1);
        let along = [
            band.lines.start == 0 && slot < layout.row_len,
            band.lines.end == layout.shape[band.axis] && slot + layout.row_len >= band.len,
        ];
        let across = [band.across == 0, band.across + 1 == layout.shape[1 - band.axis]];
        for (side, &weights) in toward[..4].iter().enumerate() {
            if self.damped[side / 2][side % 2] && (if side / 2 == band.axis { along } else { across })[side % 2] {
                sum = sum + weights;
            }
        }
        // A damped row has an odd length, so both of its ends are even columns.
        for (end, column) in [0, last / 2].into_iter().enumerate() {
            if self.damped[2][end] && parity == 0 && i == column / LANES {
                sum = sum + toward[4 + end] * Lanes(std::array::from_fn(|lane| T::of((lane == column % LANES).into())));
            }
        }
        sum * Lanes::splat(T::of(SAME_COLOUR_WEIGHT - 1.0))
    }
}

impl<T: Real> Stencil<T> for Arrays<'_, T> {
    const IS_UNIFORM: bool = false;

    #[inline(always)]
    fn clear_holes<const IS_3D: bool>(&self, band: &Band, x: &mut [T]) {
        let x = x.as_chunks_mut().0;
        self.each::<IS_3D>(
            band,
            None,
            #[inline(always)]
            |site, weights| Lanes(x[site.vector]).unless_zero(weights.diagonal).store(&mut x[site.vector]),
        );
    }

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
    fn each<const IS_3D: bool>(&self, band: &Band, colour: Option<usize>, mut visit: impl FnMut(Site, &Weights<T>)) {
        let (layout, count, len) = (self.layout, self.count(), band.len / LANES);
        let row_sum = vectors(self.sources[6], band.start, len);
        // The weight towards a lower neighbour is stored with that neighbour. Along a row that is found from the site.
        let toward = six(
            #[inline(always)]
            |side| match self.sources[side] {
                [] => row_sum,
                all => vectors(all, band.start - if side == 0 || side == 2 { layout.steps[side / 2] } else { 0 }, len),
            },
        );
        let (zero, one) = (Lanes::splat(T::ZERO), Lanes::splat(T::of(1.0)));
        let is_damped = self.damped.as_flattened().contains(&true);
        let has_planes = if layout.steps[0] == 0 { zero } else { one };
        band.each_half_row(
            layout,
            band.lines.clone(),
            colour,
            #[inline(always)]
            |parity, first| {
                for i in 0..count {
                    let site @ Site { vector, left } = first.plus(i);
                    let toward = six(
                        #[inline(always)]
                        |side| match side {
                            0 | 1 => Lanes(toward[side][vector]) * has_planes,
                            2 | 3 if !IS_3D => zero,
                            4 => Lanes(vectors(toward[side].as_flattened(), left as usize, 1)[0]),
                            _ => Lanes(toward[side][vector]),
                        },
                    );
                    let inside = if i + 1 == count { self.inside[parity] } else { one };
                    let row_sum = Lanes(row_sum[vector]);
                    let damped =
                        if is_damped { row_sum + self.damping(band, (parity, i, site), &toward) } else { row_sum };
                    visit(site, &Weights { row_sum, ..Weights::new(toward, damped, inside) });
                }
            },
        );
    }
}
