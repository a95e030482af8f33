//! Zou's monotone relaxation and step, for any M-function.
//!
//! `direction` is 1 for sub-solutions, which rise, and −1 for super-solutions, which fall.

use crate::problem::{Approach, Error, Method, Options, Result};
use crate::runtime::ThreadPool;

/// Red-black relaxation leaves no slack on one colour, which forces every step to zero.
pub(crate) const JACOBI_FACTOR: f64 = 2.0 / 3.0;
const STEP_TRIALS: usize = 8;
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

/// The directions that the options allow, the preferred first.
pub(crate) fn directions(options: &Options) -> &'static [f64] {
    match options.approach {
        Approach::Below => &[1.0],
        Approach::Above => &[-1.0],
        Approach::Auto => &[1.0, -1.0],
    }
}

/// An equation whose defect falls with a point's own value and rises with every other.
pub(crate) trait Equation: Sync {
    fn pool(&self) -> &ThreadPool;
    /// `f − L u` at one point, whose value is taken to be `own`. Zero where there is no unknown.
    fn defect(&self, u: &[f64], at: usize, own: f64) -> f64;
    /// An estimate of how fast the defect falls with the point's own value.
    fn stiffness(&self, u: &[f64], at: usize) -> f64;
    /// How much of the defect may be rounding error.
    fn noise(&self, u: &[f64], at: usize) -> f64;
    fn bounds(&self, at: usize) -> [f64; 2];

    /// By how much a point is on the right side. A bound that it starts from excuses it.
    fn slack(&self, u: &[f64], at: usize, direction: f64) -> f64 {
        let [lower, upper] = self.bounds(at);
        let slack = direction * self.defect(u, at, u[at]);
        let is_excused = if direction > 0.0 { u[at] <= lower } else { u[at] >= upper };
        if is_excused { slack.max(0.0) } else { slack }
    }

    /// How far beyond rounding a point is on the wrong side. NaN if the defect is.
    fn violation(&self, u: &[f64], at: usize, direction: f64) -> f64 {
        let slack = self.slack(u, at, direction);
        if slack >= 0.0 || -slack <= self.noise(u, at) && slack.is_finite() { 0.0 } else { -slack }
    }
}

/// The value between a point's own and the root of `defect` that is `factor` of the way there, or less.
pub(crate) fn relax_point(own: f64, stiffness: f64, factor: f64, defect: impl Fn(f64) -> f64) -> f64 {
    let first = defect(own);
    let (mut near, mut far, mut step) = (0.0, None::<f64>, first / stiffness);
    if first == 0.0 || !step.is_finite() || own + step == own {
        return own;
    }
    for _ in 0..POINT_TRIALS {
        let share = defect(own + step) / first;
        if share.abs() <= 0.05 && (factor < 1.0 || share >= 0.0) {
            let moved = own + factor * step;
            if share >= 0.0 || defect(moved) / first >= 0.0 {
                return moved;
            }
        }
        if share > 0.0 {
            near = step
        } else {
            far = Some(step)
        }
        let secant = step / (1.0 - share);
        step = match far {
            Some(far) if (0.1..0.99).contains(&((secant - near) / (far - near))) => secant,
            Some(far) => 0.5 * (near + far),
            None if share < 0.9 => secant,
            None => 10.0 * step,
        };
    }
    if far.is_some() { own + factor * near } else { own }
}

/// Jacobi sweeps that never move a point against `direction`. With `direction` zero they may move either way.
pub(crate) fn relax(
    equation: &impl Equation,
    u: &mut [f64],
    spare: &mut [f64],
    direction: f64,
    sweeps: usize,
    factor: f64,
) {
    for _ in 0..sweeps {
        let old = &*u;
        equation.pool().update(spare, |at, _| {
            let moved = relax_point(old[at], equation.stiffness(old, at), factor, |own| equation.defect(old, at, own));
            let [lower, upper] = equation.bounds(at);
            if direction * (moved - old[at]) < 0.0 || moved == old[at] { old[at] } else { moved.max(lower).min(upper) }
        });
        u.copy_from_slice(spare);
    }
}

/// Moves `u` by d times `correction`, with the largest d up to 1 that keeps it on its side, or with
/// the `fixed` one. Returns d.
pub(crate) fn advance(
    equation: &impl Equation,
    u: &mut [f64],
    correction: &[f64],
    trial: &mut [f64],
    direction: f64,
    fixed: Option<f64>,
) -> f64 {
    let (pool, old) = (equation.pool(), &*u);
    let mut d = fixed.unwrap_or(1.0);
    for attempt in 0..STEP_TRIALS {
        pool.update(trial, |at, _| {
            let [lower, upper] = equation.bounds(at);
            if correction[at] == 0.0 { old[at] } else { (old[at] + d * correction[at]).max(lower).min(upper) }
        });
        if fixed.is_some() {
            u.copy_from_slice(trial);
            return d;
        }
        // The share of the step that each point must give up, which is exact if the equation is linear.
        let excess = pool.max(old.len(), |at| match equation.violation(trial, at, direction) {
            0.0 => 0.0,
            violation if violation.is_finite() => violation / (violation + equation.slack(old, at, direction).max(0.0)),
            _ => 0.9,
        });
        if excess == 0.0 {
            // The better of two sub-solutions at each point is again one.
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
