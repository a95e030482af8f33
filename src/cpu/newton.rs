//! The nonlinear solve on the coarsest level: a damped, projected Newton method with an active set.
//!
//! Each step solves `(A + V·g′) step = residual` directly, with a zero step at the points that are in contact with a
//! bound. With a g, the step is then halved until the norm of the residual falls.

use super::fas::PointEquation;
use crate::multigrid::Factors;
use crate::multigrid::matrix::Matrix;
use crate::runtime::simd::Real;

const MAX_STEPS: usize = 30;
const MAX_HALVINGS: usize = 20;
/// The iteration stops once the norm of the residual has fallen by this factor.
const REDUCTION: f64 = 1e-4;

/// Returns the correction x that solves the level, or the best one found if the level has no solution.
pub(super) fn solve<T: Real>(matrix: &Matrix, equation: &PointEquation<T>, rhs: &[f64]) -> Vec<f64> {
    let (len, slot) = (matrix.len(), |i: usize| matrix.slots[i] as usize);
    // Returns the residuals, the slopes of V·g, and the norm of the complementarity residual.
    let measure = |x: &[f64]| {
        let (mut residuals, mut slopes, mut squares) = (Vec::with_capacity(len), Vec::with_capacity(len), 0.0);
        for i in 0..len {
            let ([change, slope], [lower, upper]) = (equation.change(slot(i), x[i]), equation.bounds(slot(i)));
            let residual = rhs[i] - matrix.apply(i, x) - change;
            let room = if residual < 0.0 { x[i] - lower } else { upper - x[i] };
            squares += if residual.is_finite() {
                residual.abs().min(room * matrix.diagonal(i).abs().max(slope.abs())).powi(2)
            } else {
                f64::INFINITY
            };
            residuals.push(residual);
            slopes.push(slope);
        }
        (residuals, slopes, squares.sqrt())
    };
    let mut x = vec![0.0; len];
    let (mut residuals, mut slopes, initial_norm) = measure(&x);
    let mut norm = initial_norm;
    for _ in 0..MAX_STEPS {
        if norm <= REDUCTION * initial_norm || norm.is_nan() {
            break;
        }
        let is_active: Vec<bool> = (0..len).map(|i| equation.is_in_contact(slot(i), x[i], residuals[i])).collect();
        // If all its row sums vanish the Jacobian is singular. A shift then gives a finite step for the line search.
        let is_singular = !is_active.contains(&true)
            && (0..len).all(|i| (matrix.row_sum[i] + slopes[i]).abs() <= 1e-10 * matrix.diagonal(i));
        let shift = |i: usize| if is_singular { 1e-6 * matrix.diagonal(i) } else { 0.0 };
        let Ok(factors) = Factors::new(matrix, |i| slopes[i] + shift(i), is_active) else { break };
        let mut step = residuals.clone();
        factors.solve(&mut step);
        let trials = (0..MAX_HALVINGS).map(|halvings| {
            let moved = |i: usize| {
                let [lower, upper] = equation.bounds(slot(i));
                (x[i] + step[i] / (1 << halvings) as f64).max(lower).min(upper)
            };
            (0..len).map(moved).collect::<Vec<f64>>()
        });
        // Without g the problem is convex and full steps settle the active set, though the norm may rise.
        let limit = if equation.g.is_none() { f64::INFINITY } else { norm };
        let Some((next, measured)) =
            trials.map(|trial| (measure(&trial), trial)).map(|(m, t)| (t, m)).find(|(_, m)| m.2 < limit)
        else {
            break;
        };
        (x, (residuals, slopes, norm)) = (next, measured);
    }
    x
}
