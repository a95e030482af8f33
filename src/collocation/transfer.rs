//! Transfers between levels. Every level is uniform, so with an odd count its vertices are not among the finer ones.

use super::basis::{Axis, GAUSS, hermite};
use crate::multigrid::separable::Separable;

type Taps = Vec<(usize, f64)>;

/// The tensor product of a rule, which gives the taps on `from` of one index of `to`.
pub(super) fn tensor(from: &[Axis; 2], to: &[Axis; 2], rule: fn(&Axis, &Axis, usize) -> Taps) -> Separable {
    Separable::new([from, to].map(|axes| [1, axes[0].len(), axes[1].len()]), |axis, i| {
        rule(&from[axis - 1], &to[axis - 1], i)
    })
}

/// The spline's own value or slope at a vertex: the default prolongation, and injection where vertices coincide.
pub(super) fn spline(from: &Axis, to: &Axis, i: usize) -> Taps {
    let (cell, t) = from.locate((i / 2) as f64 * to.width);
    (2 * cell..).zip(hermite(t, from.width)[i % 2]).collect()
}

/// Gary's prolongation: values and slopes each linearly.
pub(super) fn linear(from: &Axis, to: &Axis, i: usize) -> Taps {
    let (cell, t) = from.locate((i / 2) as f64 * to.width);
    vec![(2 * cell + i % 2, 1.0 - t), (2 * cell + 2 + i % 2, t)]
}

/// A side's residual stays on the side.
fn on_side(fine: &Axis, coarse: &Axis, point: usize) -> Option<Taps> {
    coarse.end(point).map(|end| vec![(end * (fine.len() - 1), 1.0)])
}

/// Gary's restriction: each interior point shares its residual between the two nearest interior coarse points.
pub(super) fn distribution(fine: &Axis, coarse: &Axis, point: usize) -> Taps {
    on_side(fine, coarse, point).unwrap_or_else(|| {
        let here = coarse.position(point);
        let share = |i: usize| {
            let next = if fine.position(i) < here { point - 1 } else { point + 1 };
            let share = 1.0 - (fine.position(i) - here) / (coarse.position(next) - here);
            (i, if coarse.end(next).is_some() { 1.0 } else { share.max(0.0) })
        };
        let [first, last] = [point - 1, point + 1].map(|next| fine.locate(coarse.position(next)).0);
        let taps: Taps = (2 * first + 1..2 * last + 3).map(share).collect();
        let total: f64 = taps.iter().map(|tap| tap.1).sum();
        taps.into_iter().map(|(i, weight)| (i, weight / total)).collect()
    })
}

/// The default restriction. The two residuals of a cell stand for a linear function, and those are
/// projected in L², which keeps the net source and its moment in every coarse cell.
pub(super) fn projection(fine: &Axis, coarse: &Axis, point: usize) -> Taps {
    let lagrange = |axis: &Axis, point: usize, position: f64| {
        let other = axis.position(if point % 2 == 1 { point + 1 } else { point - 1 });
        (position - other) / (axis.position(point) - other)
    };
    on_side(fine, coarse, point).unwrap_or_else(|| {
        let ends = [0, 1].map(|end| ((point - 1) / 2 + end) as f64 * coarse.width);
        let weight = |i: usize| {
            let start = ((i - 1) / 2) as f64 * fine.width;
            let (from, to) = (start.max(ends[0]), (start + fine.width).min(ends[1]));
            let products = [GAUSS, 1.0 - GAUSS]
                .map(|t| from + t * (to - from))
                .map(|at| lagrange(fine, i, at) * lagrange(coarse, point, at));
            (i, (products[0] + products[1]) * (to - from).max(0.0) / coarse.width)
        };
        (2 * fine.locate(ends[0]).0 + 1..2 * fine.locate(ends[1]).0 + 3).map(weight).collect()
    })
}
