//! The linear part of the f64 residual, `rhs − A u`, one row at a time.

use std::hint::black_box;

use super::conductance::harmonic_mean;
use super::faces::factor_of_row;
use super::{Stencil, System, Uniform};
use crate::mesh::Index;
use crate::runtime::simd::{Fma, LANES, Lanes, kernel, prefetch};

/// A residual that is below the rounding error of `row_sum·u` counts as zero. No f64 value of u could
/// remove it, and in a row with a large c or alpha it would drown the residuals of all other rows.
/// Dropping it changes the solution of an M-matrix by at most one rounding unit.
#[inline(always)]
fn denoised(residual: f64, own_term: f64) -> f64 {
    if residual.abs() < f64::EPSILON * own_term.abs() { 0.0 } else { residual }
}

/// A row sum, and the weights towards each end of each axis.
pub(super) type PointWeights = (f64, [f64; 6]);

/// The weights of a uniform operator at its first unknown, in the middle and at its last, along each of the three axes.
#[derive(Clone, Debug, Default)]
pub(super) struct UniformWeights([[[PointWeights; 3]; 3]; 3]);

impl UniformWeights {
    pub fn new(uniform: &Uniform) -> Self {
        let [planes, rows, columns] = uniform
            .axes
            .each_ref()
            .map(|axis| [axis.unknowns.start, axis.unknowns.start + 1, axis.unknowns.end.max(1) - 1]);
        let weights = |index| {
            let ([a, b, c], row_sum) = uniform.weights(index);
            (row_sum, [a[0], a[1], b[0], b[1], c[0], c[1]])
        };
        Self(planes.map(|plane| rows.map(|row| columns.map(|column| weights([plane, row, column])))))
    }
}

/// The values that the residual of a row reads, all of the same length.
#[derive(Clone, Copy)]
struct RowValues<'a> {
    own: &'a [f64],
    /// The rows towards each end of the first two axes.
    around: [&'a [f64]; 4],
    /// The row itself again. Hidden from the compiler, it is loaded anew for each neighbour, which is quicker than shuffling.
    beside: [&'a [f64]; 2],
    rhs: &'a [f64],
}

#[inline(always)]
fn vector(values: &[f64], i: usize) -> Lanes<f64> {
    Lanes(values[i..i + LANES].as_chunks().0[0])
}

/// The row sums and the weights along a row, between its outermost unknowns.
trait RowWeights: Copy {
    fn at_point(self, i: usize) -> PointWeights;
    /// Nothing stands for zeros, which saves a third of the arithmetic.
    fn row_sums(self, i: usize) -> Option<Lanes<f64>>;
    fn towards(self, side: usize, i: usize) -> Lanes<f64>;
}

/// Constant weights. The parameter says whether the row sum is other than zero.
#[derive(Clone, Copy)]
struct Constant<const HAS_ROW_SUM: bool>(PointWeights);

impl<const HAS_ROW_SUM: bool> RowWeights for Constant<HAS_ROW_SUM> {
    #[inline(always)]
    fn at_point(self, _: usize) -> PointWeights {
        self.0
    }

    #[inline(always)]
    fn row_sums(self, _: usize) -> Option<Lanes<f64>> {
        if HAS_ROW_SUM { Some(Lanes::splat(self.0.0)) } else { None }
    }

    #[inline(always)]
    fn towards(self, side: usize, _: usize) -> Lanes<f64> {
        Lanes::splat(self.0.1[side])
    }
}

/// Stored row sums and weights. That towards the left neighbour is stored with that neighbour.
#[derive(Clone, Copy)]
struct Stored<'a>(&'a [f64], [&'a [f64]; 6]);

impl RowWeights for Stored<'_> {
    #[inline(always)]
    fn at_point(self, i: usize) -> PointWeights {
        let Self(row_sums, [a, b, c, d, e, f]) = self;
        (row_sums[i], [a[i], b[i], c[i], d[i], e[if i == 0 { e.len() } else { i } - 1], f[i]])
    }

    #[inline(always)]
    fn row_sums(self, i: usize) -> Option<Lanes<f64>> {
        Some(vector(self.0, i))
    }

    #[inline(always)]
    fn towards(self, side: usize, i: usize) -> Lanes<f64> {
        vector(self.1[side], i - usize::from(side == 4))
    }
}

/// Weights that are computed from k. Both ends of a link compute the same bits, so that no flow is lost between them.
#[derive(Clone, Copy)]
struct FromK<'a> {
    row_sums: &'a [f64],
    k: &'a [f64],
    /// k in the rows towards each end of the first two axes.
    around: [&'a [f64]; 4],
    /// The area over the distance along each axis, and the widths of the first and the last column.
    factors: [f64; 3],
    end_widths: [f64; 2],
    is_periodic: bool,
    plane_len: usize,
}

impl RowWeights for FromK<'_> {
    #[inline(always)]
    fn at_point(self, i: usize) -> PointWeights {
        let Self { k, around: [below, above, before, after], factors: [a, b, c], .. } = self;
        let (own, last) = (k[i], k.len() - 1);
        let width = if i == 0 || i == last { self.end_widths[usize::from(i > 0)] } else { 1.0 };
        let beyond = |i: usize| if self.is_periodic { k[i] } else { 0.0 };
        let [left, right] =
            [if i == 0 { beyond(last) } else { k[i - 1] }, if i == last { beyond(0) } else { k[i + 1] }];
        let weights = [
            harmonic_mean(below[i], own) * a * width,
            harmonic_mean(own, above[i]) * a * width,
            harmonic_mean(before[i], own) * b * width,
            harmonic_mean(own, after[i]) * b * width,
            harmonic_mean(left, own) * c,
            harmonic_mean(own, right) * c,
        ];
        (self.row_sums[i], weights)
    }

    #[inline(always)]
    fn row_sums(self, i: usize) -> Option<Lanes<f64>> {
        // This is the row that the next plane will be the first to read.
        let ahead = self.around[1].as_ptr().wrapping_add(self.plane_len + i);
        prefetch(ahead);
        prefetch(ahead.wrapping_add(LANES / 2));
        Some(vector(self.row_sums, i))
    }

    #[inline(always)]
    fn towards(self, side: usize, i: usize) -> Lanes<f64> {
        let own = vector(self.k, i);
        let other = if side < 4 { vector(self.around[side], i) } else { vector(self.k, i + 2 * (side - 4) - 1) };
        let (lower, upper) = if side.is_multiple_of(2) { (other, own) } else { (own, other) };
        lower.zip_with(upper, harmonic_mean) * Lanes::splat(self.factors[side / 2])
    }
}

impl RowValues<'_> {
    #[inline(always)]
    fn at_point(self, fma: Fma, i: usize, (row_sum, [a, b, c, d, e, f]): PointWeights) -> f64 {
        let ([below, above, before, after], own, last) = (self.around, self.own[i], self.own.len() - 1);
        let [left, right] = [self.own[if i == 0 { last } else { i - 1 }], self.own[if i == last { 0 } else { i + 1 }]];
        let mut sum = self.rhs[i] - row_sum * own;
        for (weight, value) in [(a, below[i]), (b, above[i]), (c, before[i]), (d, after[i]), (e, left), (f, right)] {
            sum = fma.scalar(weight, value - own, sum);
        }
        denoised(sum, row_sum * own)
    }

    #[inline(always)]
    fn at_vector<const IS_3D: bool>(self, fma: Fma, i: usize, weights: impl RowWeights) -> Lanes<f64> {
        let (own, rhs, row_sums) = (vector(self.own, i), vector(self.rhs, i), weights.row_sums(i));
        let mut sum = if let Some(row_sums) = row_sums { rhs - row_sums * own } else { rhs };
        sum = fma.lanes(weights.towards(0, i), vector(self.around[0], i) - own, sum);
        sum = fma.lanes(weights.towards(1, i), vector(self.around[1], i) - own, sum);
        if IS_3D {
            sum = fma.lanes(weights.towards(2, i), vector(self.around[2], i) - own, sum);
            sum = fma.lanes(weights.towards(3, i), vector(self.around[3], i) - own, sum);
        }
        sum = fma.lanes(weights.towards(4, i), vector(self.beside[0], i - 1) - own, sum);
        sum = fma.lanes(weights.towards(5, i), vector(self.beside[1], i + 1) - own, sum);
        if let Some(row_sums) = row_sums { sum.zip_with(row_sums * own, denoised) } else { sum }
    }

    #[inline(always)]
    fn fill<const IS_3D: bool>(self, fma: Fma, weights: impl RowWeights, out: &mut [f64], reached: impl Fn(usize)) {
        let last = out.len() - 1;
        out[0] = self.at_point(fma, 0, weights.at_point(0));
        out[last] = self.at_point(fma, last, weights.at_point(last));
        self.fill_between::<IS_3D>(fma, [0, last], weights, out, reached);
    }

    /// Fills the columns strictly between `first` and `last`: by vectors, of which the last overlaps the one before, or if
    /// there is no room for one by points.
    #[inline(always)]
    fn fill_between<const IS_3D: bool>(
        self,
        fma: Fma,
        [first, last]: [usize; 2],
        weights: impl RowWeights,
        out: &mut [f64],
        reached: impl Fn(usize),
    ) {
        if last <= first + LANES {
            for (i, out) in (first + 1..last).zip(&mut out[first + 1..]) {
                *out = self.at_point(fma, i, weights.at_point(i));
            }
            return;
        }
        for count in 0..(last - first - 1).div_ceil(LANES) {
            // Counting in 32 bits from the left neighbour shows the compiler that one check of the bounds is enough.
            let i = (first + count * LANES).min(last - LANES - 1) as u32 as usize + 1;
            assert!(i + LANES < self.own.len());
            reached(i);
            self.at_vector::<IS_3D>(fma, i, weights).store(&mut out[i..i + LANES].as_chunks_mut().0[0]);
        }
    }
}

impl System {
    /// The weights of a uniform operator along a row, unless the whole row is fixed.
    #[inline(always)]
    pub(super) fn uniform_row(&self, [plane, row]: [usize; 2]) -> Option<&[PointWeights; 3]> {
        let [planes, rows, _] = &self.uniform.axes;
        Some(&self.uniform_weights.0[planes.class(plane)?][rows.class(row)?])
    }

    /// Computes `rhs − A u` along one row, without g and the bounds. `u` starts at offset `base` of the grid. `reached`
    /// is called with the first column of each vector, so that the caller can prefetch.
    #[inline(always)]
    pub fn linear_residual_row<const IS_3D: bool>(
        &self,
        fma: Fma,
        ((u, base), rhs): ((&[f64], usize), &[f64]),
        [plane, row]: [usize; 2],
        out: &mut [f64],
        reached: impl Fn(usize),
    ) {
        let [planes, rows, columns] = self.mesh.points.shape;
        let (start, out) = ((plane * rows + row) * columns, &mut out[..columns]);
        // The point itself stands in for a missing neighbour. The difference is then zero, whatever the finite weight.
        let beside = |axis: usize, i: usize, len: usize, stride: usize| {
            let across = if self.mesh.periodic[axis] { (len - 1) * stride } else { 0 };
            [
                if i > 0 { start - stride } else { start + across },
                if i + 1 < len { start + stride } else { start - across },
            ]
        };
        let ([below, above], [before, after]) =
            (beside(0, plane, planes, rows * columns), beside(1, row, rows, columns));
        let at = |start: usize| &u[start - base..][..columns];
        let around = [at(below), at(above), at(before), at(after)];
        let own = at(start);
        let beside = [&black_box(own)[..columns], &black_box(own)[..columns]];
        let values = RowValues { own, around, beside, rhs: &rhs[start..][..columns] };
        match &self.stencil {
            Stencil::Uniform => {
                let unknowns = &self.uniform.axes[2].unknowns;
                let Some(&[at_first, middle, at_last]) =
                    self.uniform_row([plane, row]).filter(|_| !unknowns.is_empty())
                else {
                    return out.fill(0.0);
                };
                let ends @ [first, last] = [unknowns.start, unknowns.end - 1];
                (out[0], out[columns - 1]) = (0.0, 0.0);
                (out[first], out[last]) = (values.at_point(fma, first, at_first), values.at_point(fma, last, at_last));
                match middle.0 {
                    0.0 => values.fill_between::<IS_3D>(fma, ends, Constant::<false>(middle), out, reached),
                    _ => values.fill_between::<IS_3D>(fma, ends, Constant::<true>(middle), out, reached),
                }
            }
            Stencil::Varying(faces) if !faces.k.is_empty() => {
                let (mesh, k) = (&self.mesh, |start: usize| &faces.k[start..][..columns]);
                let factor = |axis: usize| {
                    if mesh.points.shape[axis] > 1 { factor_of_row(mesh, axis, [plane, row]) } else { 0.0 }
                };
                let weights = FromK {
                    row_sums: &faces.row_sum[start..][..columns],
                    k: k(start),
                    around: [k(below), k(above), k(before), k(after)],
                    factors: [factor(0), factor(1), factor(2)],
                    end_widths: [mesh.width(2, 0), mesh.width(2, columns - 1)],
                    is_periodic: mesh.periodic[2],
                    plane_len: rows * columns,
                };
                values.fill::<IS_3D>(fma, weights, out, reached);
            }
            Stencil::Varying(faces) => {
                let row_sum = &faces.row_sum[start..][..columns];
                let towards = |axis: usize, next: usize, is_lower: bool| match is_lower {
                    _ if next == start => row_sum,
                    true => &faces.backward()[axis][next..][..columns],
                    false => &faces.forward[axis][start..][..columns],
                };
                let (e, f) = (&faces.backward()[2][start..][..columns], &faces.forward[2][start..][..columns]);
                let weights = Stored(
                    row_sum,
                    [
                        towards(0, below, true),
                        towards(0, above, false),
                        towards(1, before, true),
                        towards(1, after, false),
                        e,
                        f,
                    ],
                );
                values.fill::<IS_3D>(fma, weights, out, reached);
            }
        }
        if self.has_periodic_jumps() {
            self.redo_seams((u, base), rhs, [plane, row], out);
        }
    }

    /// Computes the residual again at the points of a row that lie on a seam with a jump. There the jump's term in `rhs`
    /// nearly cancels the flow across the seam. Those two are added first, or their rounding would drown the weak links.
    #[inline(never)]
    fn redo_seams(&self, (u, base): (&[f64], usize), rhs: &[f64], [plane, row]: [usize; 2], out: &mut [f64]) {
        let crosses = |index: Index, side: usize| self.jumps.towards(&self.mesh, side / 2, index, side % 2) != 0.0;
        let whole_row = (0..4).any(|side| crosses([plane, row, 0], side));
        let indices = (0..out.len()).step_by(if whole_row { 1 } else { (out.len() - 1).max(1) });
        for index in indices.map(|column| [plane, row, column]).filter(|&index| (0..6).any(|side| crosses(index, side)))
        {
            let (at, stencil) = (self.mesh.points.offset(index), self.row(index));
            let add_flows = |sum: f64, across_seams: bool| {
                let links =
                    (0..6).filter(|&side| crosses(index, side) == across_seams).map(|side| stencil.neighbours[side]);
                links.fold(sum, |sum, (next, weight)| sum + weight * (u[next - base] - u[at - base]))
            };
            let own_term = stencil.row_sum * u[at - base];
            out[index[2]] = denoised(add_flows(add_flows(rhs[at], true) - own_term, false), own_term);
        }
    }

    /// Computes `rhs − A u` along one row, with the vector instructions of this CPU.
    pub(super) fn linear_residual_of_line(&self, u: &[f64], rhs: &[f64], line: usize, out: &mut [f64]) {
        let rows = self.mesh.points.shape[1];
        kernel!(|fma| self.linear_residual_row::<true>(fma, ((u, 0), rhs), [line / rows, line % rows], out, |_| ()));
    }
}
