//! k as a function of u at one place, and Kirchhoff's mean of it over an interval of u.

use crate::problem::Reaction;

/// The error that Simpson's rule may estimate for a mean on a face. After extrapolation the true one is near rounding.
pub(super) const FINE: f64 = 1e-9;
/// The same for a mean that only shapes a step.
pub(super) const COARSE: f64 = 1e-5;
/// The most halvings of intervals for one mean. A jump in k takes about 45.
const MOST_HALVINGS: usize = 500;
/// The range of u is cut into this many panels, and no interval into more.
pub(super) const PANELS: f64 = 256.0;
const MOST_ROOT_STEPS: usize = 100;
/// A k that is zero this far from u as well is taken to be zero for every u.
const PROBES: [f64; 6] = [1.0, -1.0, 1e3, -1e3, 1e6, -1e6];

#[derive(Clone, Copy)]
pub(super) struct Law<'a> {
    pub k: &'a Reaction,
    pub position: [f64; 3],
    /// This is subtracted from u, at a point that is seen across a periodic jump.
    pub shift: f64,
    /// An interval of u is cut into panels of this width, lest its few samples miss a narrow band of k.
    pub panel: f64,
}

impl Law<'_> {
    /// k, if it is finite and not negative.
    pub fn admissible(&self, u: f64) -> Option<f64> {
        Some(self.k.value(self.position, u - self.shift)).filter(|k| k.is_finite() && *k >= 0.0)
    }

    /// k at a value that the point itself need not be able to take. Where k has no meaning, nothing conducts.
    pub fn at(&self, u: f64) -> f64 {
        let k = self.k.value(self.position, u - self.shift);
        if k > 0.0 { k.min(1e300) } else { 0.0 }
    }

    /// Whether the point is an insulator whatever its value.
    pub fn always_insulates(&self, u: f64) -> bool {
        PROBES.iter().all(|probe| self.at(u + probe) == 0.0)
    }

    /// The least value above `u` from which on k is constant, if there is one. A soil is saturated there.
    pub fn start_of_plateau(&self, u: f64) -> Option<f64> {
        let (far, plateau) = (u + 1e3, self.at(u + 1e3));
        let is_on_it = |value: f64| self.at(value) >= (1.0 - 1e-9) * plateau;
        let halve = |[low, high]: [f64; 2], _| {
            if is_on_it(0.5 * (low + high)) { [low, 0.5 * (low + high)] } else { [0.5 * (low + high), high] }
        };
        (plateau > 0.0 && self.admissible(u + 1e6) == Some(plateau))
            .then(|| if is_on_it(u) { u } else { (0..60).fold([u, far], halve)[1] })
    }

    /// The mean of k between two values of u, at which it is `ends`, by the adaptive rule of Simpson.
    pub fn mean(&self, [a, b]: [f64; 2], ends: [f64; 2], tolerance: f64) -> f64 {
        if a == b {
            return ends[0];
        }
        let (panels, mut lower) = (((b - a).abs() / self.panel).ceil().clamp(1.0, PANELS), (a, ends[0]));
        let of_panel = |panel: usize| {
            let end = a + (b - a) * (panel as f64 / panels);
            let upper = if panel as f64 == panels { (b, ends[1]) } else { (end, self.at(end)) };
            let (start, at_start) = std::mem::replace(&mut lower, upper);
            self.mean_of_panel([start, upper.0], [at_start, upper.1], tolerance)
        };
        (1..=panels as usize).map(of_panel).sum::<f64>() / panels
    }

    fn mean_of_panel(&self, [a, b]: [f64; 2], ends: [f64; 2], tolerance: f64) -> f64 {
        let values = [ends[0], self.at(0.5 * (a + b)), ends[1]];
        let allowed = tolerance * values.into_iter().fold(0.0, f64::max);
        // Where k is nearly linear, the rule's error is about the square of that of the trapezoid.
        if (0.5 * (ends[0] + ends[1]) - values[1]).abs() <= 1e3 * allowed {
            return simpson(values);
        }
        self.refined([a, b], values, allowed, &mut { MOST_HALVINGS })
    }

    fn refined(
        &self,
        [a, b]: [f64; 2],
        values @ [low, middle, high]: [f64; 3],
        allowed: f64,
        halvings: &mut usize,
    ) -> f64 {
        let centre = 0.5 * (a + b);
        let (left, right) = ([low, self.at(0.5 * (a + centre)), middle], [middle, self.at(0.5 * (centre + b)), high]);
        let mean = 0.5 * (simpson(left) + simpson(right));
        let error = (mean - simpson(values)) / 15.0;
        if error.abs() <= allowed || *halvings == 0 {
            return (mean + error).max(0.0);
        }
        *halvings -= 1;
        // A half counts half as much, so it may be less accurate. Less than twice lets a jump be found to rounding.
        0.5 * (self.refined([a, centre], left, 1.5 * allowed, halvings)
            + self.refined([centre, b], right, 1.5 * allowed, halvings))
    }
}

fn simpson([low, middle, high]: [f64; 3]) -> f64 {
    (low + 4.0 * middle + high) / 6.0
}

/// The root of an increasing function within a bracket, to this share of the bracket, by Newton's method and bisection.
/// `function` gives the value and the slope.
pub(super) fn root([a, b]: [f64; 2], start: f64, share: f64, function: impl Fn(f64) -> [f64; 2]) -> f64 {
    let (mut bracket, mut x, mut last_step) = ([a.min(b), a.max(b)], start, f64::INFINITY);
    let close_enough = share * (b - a).abs() + 2.0 * f64::EPSILON * a.abs().max(b.abs());
    for _ in 0..MOST_ROOT_STEPS {
        let [value, slope] = function(x);
        if value == 0.0 {
            break;
        }
        bracket[usize::from(value > 0.0)] = x;
        let newton = x - value / slope;
        let is_sound = (bracket[0]..=bracket[1]).contains(&newton) && (newton - x).abs() < 0.7 * last_step;
        let next = if is_sound { newton } else { 0.5 * (bracket[0] + bracket[1]) };
        (last_step, x) = ((next - x).abs(), next);
        if last_step <= close_enough {
            break;
        }
    }
    x
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_means_of_an_exponential_a_step_and_a_root_are_exact() {
        let cases =
            [("exp(u)", 20.0, 20_f64.exp_m1() / 20.0), ("where(u < 0.3, 5, 1)", 1.0, 2.2), ("sqrt(u)", 4.0, 4.0 / 3.0)];
        for (text, end, exact) in cases {
            let law =
                Law { k: &Reaction::expression(text).unwrap(), position: [0.0; 3], shift: 0.0, panel: f64::INFINITY };
            let mean = law.mean([0.0, end], [law.at(0.0), law.at(end)], FINE);
            // The tolerance is a share of the largest k in the interval.
            assert!((mean - exact).abs() < FINE * law.at(0.0).max(law.at(end)), "{text}: {mean}");
        }
    }
}
