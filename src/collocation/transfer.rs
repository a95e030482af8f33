//! Restriction and prolongation for collocation, as tensor products of one-dimensional transfers.
//!
//! Prolongation acts on spline coefficients, and restriction on residuals at the collocation points. Every level is
//! uniform, so when an odd number of cells is coarsened, the coarse vertices do not coincide with fine ones. The
//! transfers are therefore defined by positions rather than by fixed stencils.

use super::basis::{Axis, GAUSS, hermite};
use crate::multigrid::separable::Separable;

/// One row of a one-dimensional transfer, as pairs of an input index and its weight.
type Weights = Vec<(usize, f64)>;

/// Builds the 2D transfer that applies `transfer` along both axes. `transfer(from, to, i)` gives row i.
pub(super) fn tensor(from: &[Axis; 2], to: &[Axis; 2], transfer: fn(&Axis, &Axis, usize) -> Weights) -> Separable {
    Separable::new([from, to].map(|axes| [1, axes[0].len(), axes[1].len()]), |axis, i| {
        transfer(&from[axis - 1], &to[axis - 1], i)
    })
}

/// Evaluates the spline on `from`, or for odd `i` its slope, at a vertex of `to`. From coarse to fine this is the
/// default prolongation, which is exact for cubics. From fine to coarse it is the injection that FAS needs.
pub(super) fn spline(from: &Axis, to: &Axis, i: usize) -> Weights {
    let (cell, t) = from.locate((i / 2) as f64 * to.width);
    (2 * cell..).zip(hermite(t, from.width)[i % 2]).collect()
}

/// Gary's prolongation, which interpolates the values linearly and, separately, the slopes.
pub(super) fn linear(from: &Axis, to: &Axis, i: usize) -> Weights {
    let (cell, t) = from.locate((i / 2) as f64 * to.width);
    vec![(2 * cell + i % 2, 1.0 - t), (2 * cell + 2 + i % 2, t)]
}

/// Injects the residual at a boundary point, and returns `None` for any other. A boundary condition is a different
/// equation from the interior one, so their residuals must not be averaged together.
fn on_boundary(fine: &Axis, coarse: &Axis, point: usize) -> Option<Weights> {
    coarse.end(point).map(|end| vec![(end * (fine.len() - 1), 1.0)])
}

/// Gary's restriction. Each interior fine point divides its residual between the two nearest interior coarse points
/// with the weights of linear interpolation, and the weights of each coarse point are scaled to sum to one.
pub(super) fn distribution(fine: &Axis, coarse: &Axis, point: usize) -> Weights {
    on_boundary(fine, coarse, point).unwrap_or_else(|| {
        let here = coarse.position(point);
        let share = |i: usize| {
            let next = if fine.position(i) < here { point - 1 } else { point + 1 };
            let share = 1.0 - (fine.position(i) - here) / (coarse.position(next) - here);
            (i, if coarse.end(next).is_some() { 1.0 } else { share.max(0.0) })
        };
        let [first, last] = [point - 1, point + 1].map(|next| fine.locate(coarse.position(next)).0);
        let weights: Weights = (2 * first + 1..2 * last + 3).map(share).collect();
        let total: f64 = weights.iter().map(|entry| entry.1).sum();
        weights.into_iter().map(|(i, weight)| (i, weight / total)).collect()
    })
}

/// The default restriction. The residuals at the two Gauss points of a cell define a linear function on that cell,
/// and this piecewise linear function is projected in L² onto the coarse cells. That preserves the integral and the
/// first moment of the residual over every coarse cell.
pub(super) fn projection(fine: &Axis, coarse: &Axis, point: usize) -> Weights {
    // The linear function that is one at `point` and zero at the other Gauss point of its cell.
    let lagrange = |axis: &Axis, point: usize, position: f64| {
        let other = axis.position(if point % 2 == 1 { point + 1 } else { point - 1 });
        (position - other) / (axis.position(point) - other)
    };
    on_boundary(fine, coarse, point).unwrap_or_else(|| {
        let ends = [0, 1].map(|end| ((point - 1) / 2 + end) as f64 * coarse.width);
        let weight = |i: usize| {
            // The two-point Gauss rule integrates the product exactly over the overlap of the two cells.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn garys_restriction_has_the_weights_of_his_paper() {
        let mut weights = distribution(&Axis::new(8, 8), &Axis::new(4, 8), 3);
        weights.retain(|&(_, weight)| weight > 0.0);
        let rounded: Vec<_> = weights.into_iter().map(|(i, weight)| (i, (1e4 * weight).round())).collect();
        assert_eq!(rounded, [(4, 1250.0), (5, 3750.0), (6, 3415.0), (7, 1585.0)]);
    }

    #[test]
    fn spline_prolongation_is_exact_for_a_cubic_on_grids_that_are_not_nested() {
        let (coarse, fine) = (Axis::new(3, 5), Axis::new(5, 5));
        let cubic = |axis: &Axis, i: usize| {
            let x = (i / 2) as f64 * axis.width;
            [x * x * x, 3.0 * x * x][i % 2]
        };
        for i in 0..fine.len() {
            let found: f64 = spline(&coarse, &fine, i).iter().map(|&(j, weight)| weight * cubic(&coarse, j)).sum();
            assert!((found - cubic(&fine, i)).abs() < 1e-11, "coefficient {i}");
        }
    }

    #[test]
    fn projection_is_exact_for_a_linear_residual_on_grids_that_are_not_nested() {
        let (coarse, fine) = (Axis::new(3, 5), Axis::new(5, 5));
        for point in 0..coarse.len() {
            let weights = projection(&fine, &coarse, point);
            let found: f64 = weights.iter().map(|&(i, weight)| weight * (1.0 + fine.position(i))).sum();
            assert!((found - 1.0 - coarse.position(point)).abs() < 1e-12, "point {point}");
        }
    }
}
