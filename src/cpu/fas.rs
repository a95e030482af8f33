//! The pointwise parts of the full approximation scheme (FAS). The GPU's version is `shaders/nonlinear/fas.wgsl`.
//!
//! The full approximation is stored as `base + x`, so that a small correction x keeps its digits in f32. A level solves
//! `A x + V·(g(base + x) − g(base)) = rhs` for x between two bounds.

use super::store::Store;
use crate::multigrid::backend::{HUGE, Vector};
use crate::multigrid::level_points::LevelPoints;
use crate::problem::Reaction;
use crate::runtime::simd::Real;

/// A difference below this share of its terms loses too many digits, so the slope of g is used in its place.
const SMALL: f64 = 1e-3;
const NEWTON_STEPS: usize = 40;

/// Evaluates g and its slope, and keeps the slope finite.
pub(super) fn react<T: Real>(g: &Reaction, points: &LevelPoints<T>, slot: usize, u: f64) -> [f64; 2] {
    let g = g.evaluate(points.position(slot), u);
    [g.value, if g.slope.is_nan() { 0.0 } else { g.slope.clamp(-HUGE, HUGE) }]
}

/// The nonlinear terms of one block.
pub(super) struct PointEquation<'a, T> {
    pub g: Option<&'a Reaction>,
    pub points: &'a LevelPoints<T>,
    pub store: &'a Store<T>,
}

impl<T: Real> PointEquation<'_, T> {
    /// Returns the lower and the upper bound on x.
    #[inline]
    pub fn bounds(&self, slot: usize) -> [f64; 2] {
        let [lower, upper] = [&self.store[Vector::Lower], &self.store[Vector::Upper]];
        if lower.is_empty() { [-HUGE, HUGE] } else { [lower[slot].into(), upper[slot].into()] }
    }

    /// Returns `V·(g(base + x) − g(base))` and its slope. Where the difference would cancel, g is linearised or its
    /// slope is integrated by the trapezoidal rule.
    #[inline]
    pub fn change(&self, slot: usize, x: f64) -> [f64; 2] {
        let Some(g) = self.g else { return [0.0; 2] };
        let (base, volume): (f64, f64) = (self.store[Vector::Base][slot].into(), self.points.volumes[slot].into());
        let [before, slope_before]: [f64; 2] = self.store.reaction_at_base[slot].map(Into::into);
        if x.abs() <= SMALL * base.abs() {
            return [volume * slope_before * x, volume * slope_before];
        }
        let [after, slope] = react(g, self.points, slot, base + x);
        let trapezoid = 0.5 * (slope + slope_before) * x;
        let cancels = (after - before).abs().max(trapezoid.abs()) < SMALL * before.abs();
        [volume * if cancels { trapezoid } else { after - before }, volume * slope]
    }

    /// Whether the point lies on a bound and its residual does not pull it away.
    #[inline]
    pub fn is_in_contact(&self, slot: usize, x: f64, residual: f64) -> bool {
        let [lower, upper] = self.bounds(slot);
        (x <= lower && residual <= 0.0) || (x >= upper && residual >= 0.0)
    }

    /// Returns x after one step of projected nonlinear relaxation, where `linear_residual` is `rhs − A x`.
    ///
    /// Newton's method, safeguarded by bisection, reduces the point's residual to a quarter. `near` is the best value
    /// so far, and `far` one that went too far. Over-relaxation applies only if the first step was enough.
    #[inline]
    pub fn relax(&self, slot: usize, x: f64, linear_residual: f64, factor: f64) -> f64 {
        let (diagonal, [lower, upper]): (f64, _) = (self.store[Vector::Diagonal][slot].into(), self.bounds(slot));
        if self.points.volumes[slot] == T::ZERO {
            return 0.0;
        } else if self.g.is_none() {
            return if diagonal == 0.0 { x } else { (x + factor * linear_residual / diagonal).max(lower).min(upper) };
        }
        let [change, mut slope] = self.change(slot, x);
        let initial = linear_residual - change;
        if !initial.is_finite() {
            // The prolonged correction made g overflow, so the point returns to the base, where g is finite.
            return 0.0;
        }
        let (mut near, mut far, mut residual) = (x, None::<f64>, initial);
        for step in 0..NEWTON_STEPS {
            let mut trial = (near + residual / (diagonal + slope.max(-0.5 * diagonal))).max(lower).min(upper);
            if let Some(far) = far.filter(|far| (trial - near).abs() > 0.5 * (far - near).abs()) {
                trial = 0.5 * (near + far);
            }
            if trial == near || trial.abs() >= HUGE {
                break;
            }
            let [change, new_slope] = self.change(slot, trial);
            let trial_residual = linear_residual - diagonal * (trial - x) - change;
            if trial_residual.abs() <= 0.25 * initial.abs() {
                near = trial;
                if step > 0 && factor > 1.0 {
                    return near;
                }
                break;
            } else if trial_residual / initial > 0.0 && trial_residual.abs() <= residual.abs() {
                (near, residual, slope) = (trial, trial_residual, new_slope);
            } else {
                far = Some(trial);
            }
        }
        let is_at_bound = near <= lower || near >= upper;
        if is_at_bound { near } else { (x + factor * (near - x)).max(lower).min(upper) }
    }
}
