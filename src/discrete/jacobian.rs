//! The Jacobian `A + V·g′(u)` of a system with a reaction term. It differs from A only in its row sums, so
//! a system turns into its Jacobian, and back, by exchanging one array.

use super::{Stencil, Survey, System};
use crate::problem::Result;
use crate::runtime::memory;
use crate::runtime::simd::power_of_two_below;

/// A Jacobian whose row sums are all within this share of the true ones is kept, with the levels built for it.
const STALE_SHARE: f64 = 0.01;

/// What a Jacobian does not share with its system.
#[derive(Debug)]
pub(crate) struct Jacobian {
    /// These are empty for the [linear part](System::linear_part).
    row_sums: Vec<f64>,
    survey: Survey,
    scale: f64,
}

impl Jacobian {
    pub fn is_linear_part(&self) -> bool {
        self.row_sums.is_empty()
    }
}

/// The least and the greatest slope of g, and whether the stored Jacobian is too far from them.
#[derive(Clone, Copy)]
struct Slopes {
    range: [f64; 2],
    is_stale: bool,
}

impl System {
    /// Whether Newton's method can serve the system, if g turns out not to decrease.
    pub fn can_be_linearised(&self) -> bool {
        let is_needed = self.has_reaction() && (self.is_beyond_fas() || !self.has_negative_row_sum);
        is_needed && !self.has_bounds() && !self.is_uniform()
    }

    /// FAS knows nothing of nonlinear sides, or of the cross terms of a tensor.
    fn is_beyond_fas(&self) -> bool {
        self.has_nonlinear_sides || self.cross_terms.is_some()
    }

    /// Computes `rhs − A u − V·g(u)` and g′(u) in one pass, and returns the norm of the residual.
    /// The slope is NaN at the points that are no unknowns, and zero where it would not be finite.
    pub fn residual_and_slopes(&self, u: &[f64], rhs: &[f64], residual: &mut [f64], slopes: &mut [f64]) -> f64 {
        let columns = self.mesh.points.shape[2];
        let (mut residuals, mut slopes) = (&mut *residual, slopes);
        let jobs = self.pool.cut(u.len() / columns, columns).into_iter().filter_map(|lines| {
            let len = ..lines.len() * columns;
            Some((lines, residuals.split_off_mut(len)?, slopes.split_off_mut(len)?))
        });
        self.pool.map(jobs.collect(), |(lines, residuals, slopes)| {
            for (line, (residuals, slopes)) in lines.zip(residuals.chunks_mut(columns).zip(slopes.chunks_mut(columns)))
            {
                self.linear_residual_of_line(u, rhs, line, residuals);
                self.subtract_cross_terms(u, line, residuals);
                slopes.fill(f64::NAN);
                self.each_reaction(line, &u[line * columns..][..columns], |column, volume, g| {
                    residuals[column] -= volume * g.value;
                    slopes[column] = if g.slope.is_finite() { g.slope } else { 0.0 };
                });
            }
        });
        self.norm(residual)
    }

    /// A rough lower bound on the least eigenvalue of A if a side pins u: the weakest k over the square of the box's size.
    fn slowest_diffusion(&self) -> f64 {
        self.weakest_weight()
            / self.mesh.whole().points.shape.iter().map(|&points| (points as f64).powi(2)).sum::<f64>()
    }

    fn weakest_weight(&self) -> f64 {
        self.uniform.strengths.into_iter().fold(0.0, f64::max) / self.survey.contrast
    }

    /// Whether some slope is negative by more than the error of a difference quotient. Where FAS cannot
    /// take over, Newton's method goes on, and takes such a slope for zero.
    pub fn has_falling_reaction(&self, slopes: &[f64]) -> bool {
        let least = -1e-9 * self.slowest_diffusion();
        !self.is_beyond_fas() && self.max(|at| f64::from(slopes[at] < least)) > 0.0
    }

    /// Where g alone pins u and its slope vanishes, the Jacobian is singular. So the slopes are raised to
    /// `damping` times [`Self::slowest_diffusion`], as in the method of Levenberg and Marquardt.
    pub(super) fn least_slope(&self, damping: f64) -> f64 {
        if self.is_pinned_throughout { 0.0 } else { damping * self.slowest_diffusion() }
    }

    /// The Jacobian without any slopes, which is A.
    pub fn linear_part(&self) -> Jacobian {
        Jacobian { row_sums: Vec::new(), survey: self.survey, scale: self.scale }
    }

    /// Makes `jacobian` that for these slopes unless it is nearly so already, and returns whether it changed.
    pub fn linearise(&self, slopes: &[f64], damping: f64, jacobian: &mut Option<Jacobian>) -> Result<bool> {
        let Stencil::Varying(faces) = &self.stencil else { unreachable!("the system can be linearised") };
        jacobian.take_if(|old| old.is_linear_part());
        let least_slope = self.least_slope(damping);
        let columns = self.mesh.points.shape[2];
        let row_sums_along = |line: usize| {
            let volumes = self.row_volumes(line);
            let pairs = faces.row_sum[line * columns..].iter().zip(&slopes[line * columns..][..columns]).enumerate();
            pairs.map(
                move |(column, (row_sum, slope))| {
                    if slope.is_nan() { 0.0 } else { row_sum + volumes.at(column) * slope.max(least_slope) }
                },
            )
        };
        let parts = self.pool.map(self.pool.cut(self.len() / columns, columns), |lines| {
            let own = slopes[lines.start * columns..lines.end * columns].iter();
            let range = own.fold([f64::INFINITY, 0.0_f64], |[low, high], &slope| [low.min(slope), high.max(slope)]);
            let differs = |old: &Jacobian, line: usize| {
                row_sums_along(line)
                    .zip(&old.row_sums[line * columns..])
                    .any(|(new, old)| (new - old).abs() > STALE_SHARE * new)
            };
            Slopes { range, is_stale: jacobian.as_ref().is_none_or(|old| lines.clone().any(|line| differs(old, line))) }
        });
        if !self.mesh.team().any(parts.iter().any(|part| part.is_stale)) {
            return Ok(false);
        }
        let mut row_sums = jacobian.take().map_or_else(|| memory::zeroed(self.len()), |old| Ok(old.row_sums))?;
        self.pool.rows(&mut row_sums, columns, |lines, part| {
            for (line, out) in lines.zip(part.chunks_mut(columns)) {
                out.iter_mut().zip(row_sums_along(line)).for_each(|(out, row_sum)| *out = row_sum);
            }
        });
        let low = parts.iter().map(|part| part.range[0]).fold(f64::INFINITY, f64::min);
        let high = parts.iter().map(|part| part.range[1]).fold(0.0, f64::max);
        let [low, high] = self.mesh.team().range([low, high]);
        let penalty = self.survey.penalty.max((high - low) / self.weakest_weight().max(f64::MIN_POSITIVE));
        // The scale lies between the weights and the steepest slope, as it does for a large c.
        let scale =
            self.scale.max(power_of_two_below((high.sqrt() * self.scale.sqrt()).max(high * 1e-18).max(self.scale)));
        *jacobian = Some(Jacobian { row_sums, survey: Survey { penalty, ..self.survey }, scale });
        Ok(true)
    }

    /// Lends `work` the Jacobian as a linear system.
    pub fn as_jacobian<R>(&mut self, jacobian: &mut Jacobian, work: impl FnOnce(&Self) -> R) -> R {
        let is_linear_part = jacobian.is_linear_part();
        let mut other_stencil = (is_linear_part && self.varying_operator().is_none()).then_some(Stencil::Uniform);
        let mut exchange = |system: &mut Self| {
            if let Some(other) = &mut other_stencil {
                std::mem::swap(&mut system.stencil, other);
            } else if let (Stencil::Varying(faces), false) = (&mut system.stencil, is_linear_part) {
                std::mem::swap(&mut faces.row_sum, &mut jacobian.row_sums);
            }
            std::mem::swap(&mut system.survey, &mut jacobian.survey);
            std::mem::swap(&mut system.scale, &mut jacobian.scale);
        };
        let reaction = (self.g.take(), std::mem::take(&mut self.has_nonlinear_sides));
        exchange(self);
        let result = work(self);
        exchange(self);
        (self.g, self.has_nonlinear_sides) = reaction;
        result
    }
}
