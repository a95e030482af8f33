//! The structured operators, one vector of points at a time. Every kernel is written against this.

use std::ops::Range;

use super::band::{Band, Site};
use crate::discrete::{AxisOperator, Uniform};
use crate::mesh::StorageLayout;
use crate::multigrid::operator::Varying;
use crate::runtime::simd::{Fma, LANES, Lanes, Real};

pub(super) type Vectors<'a, T> = &'a [[T; LANES]];

#[inline(always)]
pub(super) fn vectors<T>(data: &[T], start: usize, count: usize) -> Vectors<'_, T> {
    &data[start..start + count * LANES].as_chunks().0[..count]
}

#[inline(always)]
pub(super) fn vectors_mut<T>(data: &mut [T], start: usize, count: usize) -> &mut [[T; LANES]] {
    &mut data[start..start + count * LANES].as_chunks_mut().0[..count]
}

/// The rows of one vector of points. The inverse of the diagonal is zero where there is no unknown.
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
    fn new(toward: [Lanes<T>; 6], row_sum: Lanes<T>, [diagonal, inverse]: [Lanes<T>; 2]) -> Self {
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
    /// The arrays that are worth fetching ahead of some planes. Any of them may be empty.
    #[inline(always)]
    fn arrays(&self, _planes: Range<usize>) -> [&[T]; 5] {
        [&[]; 5]
    }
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
                let diagonal = lanes[6] + (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]) + (lanes[4] + lanes[5]);
                Weights::new(six(|side| lanes[side]), lanes[6], [diagonal, diagonal.reciprocal()])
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
    pub layout: &'a StorageLayout,
    pub varying: &'a Varying<T>,
    /// See [`invert_diagonal`](super::diagonal::invert_diagonal).
    pub inverse: &'a [T],
}

impl<'a, T> Arrays<'a, T> {
    /// The weights towards one side. That towards a lower neighbour is stored with the neighbour.
    #[inline(always)]
    pub fn towards(&self, side: usize) -> &'a [T] {
        if side.is_multiple_of(2) { &self.varying.backward()[side / 2] } else { &self.varying.forward[side / 2] }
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
            |site, weights| Lanes(x[site.vector]).unless_zero(weights.inverse).store(&mut x[site.vector]),
        );
    }

    #[inline(always)]
    fn count(&self) -> usize {
        self.layout.half / LANES
    }

    #[inline(always)]
    fn arrays(&self, planes: Range<usize>) -> [&[T]; 5] {
        let Varying { forward: [a, b, c], row_sum, .. } = self.varying;
        [a, b, c, self.inverse, if self.varying.are_hollow(planes) { &[] } else { row_sum }]
    }

    /// The loop over a half row has no branches. With any, the weights would not stay in registers.
    #[inline(always)]
    fn each<const IS_3D: bool>(&self, band: &Band, colour: Option<usize>, mut visit: impl FnMut(Site, &Weights<T>)) {
        let (layout, count, len) = (self.layout, self.count(), band.len / LANES);
        let (row_sum, inverse) =
            (vectors(&self.varying.row_sum, band.start, len), vectors(self.inverse, band.start, len));
        // Along an absent axis a point is its own neighbour, so any weight will do outside the diagonal.
        let toward = six(
            #[inline(always)]
            |side| match self.towards(side) {
                [] => row_sum,
                all => vectors(all, band.start - if side == 0 || side == 2 { layout.steps[side / 2] } else { 0 }, len),
            },
        );
        let has_planes = Lanes::splat(T::of((layout.steps[0] > 0).into()));
        // A hollow band reads its first vector of zeros again and again.
        let row_sum_mask = if self.varying.are_hollow(band.planes()) { 0 } else { usize::MAX };
        band.each_half_row(
            layout,
            band.lines.clone(),
            colour,
            #[inline(always)]
            |_, first| {
                for i in 0..count {
                    let site @ Site { vector, .. } = first.plus(i);
                    let toward = six(
                        #[inline(always)]
                        |side| match side {
                            4 => Lanes(vectors(site.beside(toward[side]), 0, 1)[0]),
                            _ => Lanes(toward[side][vector]),
                        },
                    );
                    let row_sum = Lanes(row_sum[vector & row_sum_mask]);
                    let across_rows = if IS_3D { toward[2] + toward[3] } else { Lanes::splat(T::ZERO) };
                    let diagonal =
                        row_sum + (toward[0] + toward[1]) * has_planes + across_rows + (toward[4] + toward[5]);
                    visit(site, &Weights::new(toward, row_sum, [diagonal, Lanes(inverse[vector])]));
                }
            },
        );
    }
}
