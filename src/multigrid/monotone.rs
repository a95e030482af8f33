//! The relaxation and the damped coarse-grid correction of Zou's monotone multigrid method, for any M-function L.
//!
//! A sub-solution has the defect `f − L u ≥ 0` at every point and lies below the solution. A super-solution has the
//! opposite sign and lies above it. `direction` is 1 for sub-solutions, which rise, and −1 for super-solutions, which
//! fall. Both operations preserve `slack = direction·defect ≥ 0` up to rounding: relaxation stops short of each point's
//! root, and the correction `u + d·correction` takes a step d that is small enough.

use crate::problem::{Approach, Error, Method, Options, Result};
use crate::runtime::ThreadPool;

/// The default smoother is damped Jacobi, because red-black relaxation leaves no slack on one colour and so forces d to zero.
pub(crate) const JACOBI_FACTOR: f64 = 2.0 / 3.0;
/// The longest step that is tried when the method runs as published.
const LONGEST_STEP: f64 = 4.0;
/// The most values of d that are tried for one correction.
const STEP_TRIALS: usize = 8;
/// The most iterations of the search for one point's root.
const POINT_TRIALS: usize = 60;

/// Refuses over-relaxation for the methods that it would carry past the solution.
pub(crate) fn check_factor(options: &Options) -> Result<()> {
    if matches!(options.method, Method::Monotone | Method::Relaxation)
        && options.relaxation.is_some_and(|factor| factor > 1.0)
    {
        return Err(Error::invalid("relaxation", "a monotone method needs a factor of at most 1"));
    }
    Ok(())
}

/// Returns the directions that the options allow, with the preferred one first.
pub(crate) fn directions(options: &Options) -> &'static [f64] {
    match options.approach {
        Approach::Below => &[1.0],
        Approach::Above => &[-1.0],
        Approach::Auto => &[1.0, -1.0],
    }
}

/// An equation `L u = f` with an M-function L: a point's defect falls as its own value rises, and does not fall as any
/// other value rises.
pub(crate) trait Equation: Sync {
    fn pool(&self) -> &ThreadPool;
    /// Returns `f − L u` at one point, whose value is taken to be `own`. It is zero where there is no unknown.
    fn defect(&self, u: &[f64], at: usize, own: f64) -> f64;
    /// Estimates the diagonal of the Jacobian of L, which is how fast the defect falls with the point's own value.
    fn stiffness(&self, u: &[f64], at: usize) -> f64;
    /// Estimates the rounding error of the defect.
    fn noise(&self, u: &[f64], at: usize) -> f64;
    /// Returns the lower and the upper bound on u at a point.
    fn bounds(&self, at: usize) -> [f64; 2];

    /// Returns 0 for a red point and 1 for a black one. Neighbours may share a colour.
    fn colour(&self, _at: usize) -> usize {
        0
    }

    /// Returns `direction·defect`. A sub-solution on its lower bound, or a super-solution on its upper one, cannot be
    /// beyond the solution whatever its defect, so there the slack is at least zero.
    fn slack(&self, u: &[f64], at: usize, direction: f64) -> f64 {
        let [lower, upper] = self.bounds(at);
        let slack = direction * self.defect(u, at, u[at]);
        let is_on_bound = if direction > 0.0 { u[at] <= lower } else { u[at] >= upper };
        if is_on_bound { slack.max(0.0) } else { slack }
    }

    /// Returns `−slack` if the slack is negative by more than rounding error, NaN if it is NaN, and otherwise zero.
    fn violation(&self, u: &[f64], at: usize, direction: f64) -> f64 {
        let slack = self.slack(u, at, direction);
        if slack >= 0.0 || -slack <= self.noise(u, at) && slack.is_finite() { 0.0 } else { -slack }
    }
}

/// Moves the value `own` about `factor` of the way to the root of `defect`, or less, and never past the root.
///
/// The search starts with a Newton step and continues by the secant method, safeguarded by bisection. `near` is a step
/// that falls short of the root, and `far` one that passes it.
pub(crate) fn relax_point(own: f64, stiffness: f64, factor: f64, defect: impl Fn(f64) -> f64) -> f64 {
    let initial = defect(own);
    let (mut near, mut far, mut step) = (0.0, None::<f64>, initial / stiffness);
    if initial == 0.0 || !step.is_finite() || own + step == own {
        return own;
    }
    for _ in 0..POINT_TRIALS {
        let remaining = defect(own + step) / initial;
        if remaining.abs() <= 0.05 && (factor < 1.0 || remaining >= 0.0) {
            let moved = own + factor * step;
            if remaining >= 0.0 || defect(moved) / initial >= 0.0 {
                return moved;
            }
        }
        if remaining > 0.0 {
            near = step
        } else {
            far = Some(step)
        }
        let secant = step / (1.0 - remaining);
        step = match far {
            Some(far) if (0.1..0.99).contains(&((secant - near) / (far - near))) => secant,
            Some(far) => 0.5 * (near + far),
            None if remaining < 0.9 => secant,
            None => 10.0 * step,
        };
    }
    if far.is_some() { own + factor * near } else { own }
}

/// Runs nonlinear sweeps that never move a point against `direction`. If `direction` is zero, points may move
/// either way. `scratch` is overwritten.
///
/// Each sweep takes the [colours](Equation::colour) in turn if `is_coloured`, which makes it Gauss-Seidel, or with
/// a factor below one Zou's successive under-relaxation. Otherwise it is Jacobi's.
pub(crate) fn relax(
    equation: &impl Equation,
    u: &mut [f64],
    scratch: &mut [f64],
    direction: f64,
    sweeps: usize,
    (is_coloured, factor): (bool, f64),
) {
    for pass in 0..sweeps * (1 + usize::from(is_coloured)) {
        let old = &*u;
        equation.pool().update(scratch, |at, _| {
            if is_coloured && equation.colour(at) != pass % 2 {
                return old[at];
            }
            let moved = relax_point(old[at], equation.stiffness(old, at), factor, |own| equation.defect(old, at, own));
            let [lower, upper] = equation.bounds(at);
            if direction * (moved - old[at]) < 0.0 || moved == old[at] { old[at] } else { moved.max(lower).min(upper) }
        });
        u.copy_from_slice(scratch);
    }
}

/// Adds d times `correction` to `u`, and returns d. Unless the options prescribe it, d is reduced until the result
/// is still a sub- or super-solution, and is zero if no trial succeeds. It starts from 1, or without fallbacks from
/// [`LONGEST_STEP`]. `trial` is overwritten.
pub(crate) fn advance(
    equation: &impl Equation,
    u: &mut [f64],
    correction: &[f64],
    trial: &mut [f64],
    direction: f64,
    options: &Options,
) -> f64 {
    let (pool, old, fixed) = (equation.pool(), &*u, options.step);
    let mut d = fixed.unwrap_or(if options.fallback { 1.0 } else { LONGEST_STEP });
    for attempt in 0..STEP_TRIALS {
        pool.update(trial, |at, _| {
            let [lower, upper] = equation.bounds(at);
            if correction[at] == 0.0 { old[at] } else { (old[at] + d * correction[at]).max(lower).min(upper) }
        });
        if fixed.is_some() {
            u.copy_from_slice(trial);
            return d;
        }
        // Linear interpolation of each point's slack gives the share of the step that must be given up. This is exact
        // if the equation is linear.
        let excess = pool.max(old.len(), |at| match equation.violation(trial, at, direction) {
            0.0 => 0.0,
            violation if violation.is_finite() => violation / (violation + equation.slack(old, at, direction).max(0.0)),
            _ => 0.9,
        });
        if excess == 0.0 {
            // The pointwise maximum of two sub-solutions is one too, as is the minimum of two super-solutions.
            pool.update(u, |at, old| if direction * (trial[at] - old) > 0.0 { trial[at] } else { old });
            return d;
        }
        d *= (1.0 - excess) * 0.9_f64.powi(attempt as i32);
        if d <= 0.0 {
            break;
        }
    }
    0.0
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The single equation `2u = 6`.
    struct Line(ThreadPool);

    impl Equation for Line {
        fn pool(&self) -> &ThreadPool {
            &self.0
        }
        fn defect(&self, _: &[f64], _: usize, own: f64) -> f64 {
            6.0 - 2.0 * own
        }
        fn stiffness(&self, _: &[f64], _: usize) -> f64 {
            2.0
        }
        fn noise(&self, _: &[f64], _: usize) -> f64 {
            1e-15
        }
        fn bounds(&self, _: usize) -> [f64; 2] {
            [f64::NEG_INFINITY, f64::INFINITY]
        }
    }

    #[test]
    fn the_step_is_the_longest_safe_one_and_passes_one_only_in_the_published_method() {
        for (correction, fallback, expected) in [(6.0, true, 0.5), (2.0, true, 1.0), (2.0, false, 1.5)] {
            let options = Options::new().fallback(fallback);
            let d = advance(&Line(ThreadPool::default()), &mut [0.0], &[correction], &mut [0.0], 1.0, &options);
            assert!((d - expected).abs() < 1e-12, "{d}");
        }
    }
}
