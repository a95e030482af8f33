//! Problems at the limits of f64: sources near the ends of its range, and errors that rounding hides from the residual.

use super::Solver;
use crate::multigrid::iteration::Observer;
use crate::multigrid::stopping::{ERROR_IN_TOLERANCES, NOISE_IN_RANGES, NOISE_IN_ULPS};
use crate::problem::{Error, Event, Field, Method, Report, Result, Stop};

/// A linear problem whose source or answer has a size outside this range is solved at another size, and scaled back.
const SAFE_SIZES: std::ops::Range<f64> = 1e-200..1e200;
/// That size differs by this factor, which is 2⁶⁰⁰.
const MAGNIFICATION: f64 = f64::from_bits((1023 + 600) << 52);

/// An error in an answer that met the stopping rule.
pub(super) struct HiddenError {
    /// How many times larger it is than the tolerance allows.
    pub excess: f64,
    /// Its size, if it is in the level of an island. Otherwise it is in the flow across a seam.
    of_island: Option<f64>,
}

impl Solver {
    /// The factor that brings the problem into the safe range if it is outside, given the norm of the right-hand side.
    pub(super) fn magnification(&self, norm: f64) -> Option<f64> {
        let is_open =
            self.system.is_linear() && self.options.method == Method::Auto && self.system.magnification == 1.0;
        let sizes = |factor: f64| [norm * factor, norm * factor / self.system.scale];
        let is_safe = |&factor: &f64| {
            sizes(factor).iter().all(|&size| size < SAFE_SIZES.end && (factor > 1.0 || size > SAFE_SIZES.start))
        };
        let factor = match sizes(1.0) {
            _ if norm == 0.0 || !is_open => None,
            [source, answer] if source.min(answer) < SAFE_SIZES.start => Some(MAGNIFICATION),
            [source, answer] => (source.max(answer) > SAFE_SIZES.end).then_some(1.0 / MAGNIFICATION),
        };
        factor.filter(is_safe)
    }

    /// Solves for `factor` times the source and the given values, and divides the answer by it.
    pub(super) fn run_magnified(
        &mut self,
        factor: f64,
        f: &Field,
        u: &mut [f64],
        from_zero: bool,
        observer: Observer,
    ) -> Result<Report> {
        let mut values = self.workspace.lend(u.len())?;
        self.system.pool.update(&mut values, |at, _| u[at] * factor);
        let (restore, absolute_tolerance) = (self.system.magnify(factor), self.options.absolute_tolerance);
        let outcome = self.load(f).and_then(|balance| self.run((f, balance), &mut values, from_zero, observer));
        restore(&mut self.system);
        let mut report = outcome?;
        if report.converged && !self.system.max(|at| (values[at] / factor).abs()).is_finite() {
            return Err(Error::invalid("f", "the answer overflows f64; rescale the units"));
        }
        self.system.pool.update(u, |at, _| (values[at] / factor).clamp(f64::MIN, f64::MAX));
        self.system.admit(u);
        report.error_estimate = (report.error_estimate / factor).max(f64::from_bits(1));
        // Subnormal numbers have few digits, so the answer may now be further from the tolerance than it was.
        if report.converged && factor > 1.0 {
            self.load(f)?;
            let norm = self.system.residual(u, &self.rhs, &mut values);
            let residual = norm / self.system.norm(&self.rhs);
            let is_met =
                residual <= self.options.tolerance || norm <= absolute_tolerance * (self.system.unknowns as f64).sqrt();
            let is_coarse =
                report.error_estimate > ERROR_IN_TOLERANCES * self.options.tolerance * self.system.range(u)[0];
            if !is_met || (is_coarse && report.stop == Stop::Tolerance) {
                (report.stop, report.residual) = (Stop::Rounding, residual);
                report.history.last_mut().into_iter().for_each(|last| *last = residual);
            }
        }
        Ok(report)
    }

    /// Checks an answer to the loaded source `f` for the errors that neither the residual nor the steps need show.
    pub(super) fn hidden_error(&self, f: &Field, u: &[f64], stop: Stop) -> Result<Option<HiddenError>> {
        let Self { system, rhs, options, workspace, .. } = self;
        let allowed = ERROR_IN_TOLERANCES * options.tolerance;
        if stop == Stop::Tolerance
            && system.has_periodic_jumps()
            && self.barrier.is_none()
            && self.quasilinear.is_none()
        {
            // A jump across a good conductor swells the divisor of the residual, so the flow across it is checked apart.
            let excess = system.seam_flow_error(u, rhs, &mut workspace.lend(u.len())?) / allowed;
            if excess > 1.0 {
                return Ok(Some(HiddenError { excess, of_island: None }));
            }
        }
        if !matches!(stop, Stop::Tolerance | Stop::Rounding) || !system.has_extreme_contrast() {
            return Ok(None);
        }
        let mut sources = workspace.lend(u.len())?;
        system.load_source(f, &mut sources)?;
        system.balance(&mut sources, options.absolute_tolerance);
        let (error, [range, size]) = (system.island_error(u, &sources)?, system.range(u));
        let share = if stop == Stop::Rounding || options.tolerance < f64::EPSILON {
            allowed.max(NOISE_IN_RANGES)
        } else {
            allowed
        };
        let excess = error / (share * range).max(NOISE_IN_ULPS * f64::EPSILON * size);
        Ok((excess > 1.0).then_some(HiddenError { excess, of_island: Some(error / system.magnification) }))
    }

    /// Ends a solve whose hidden error could not be removed.
    pub(super) fn refuse(&mut self, error: HiddenError) -> Stop {
        self.state
            .events
            .push(Event::ExtremeContrast { contrast: self.system.survey.contrast, island_error: error.of_island });
        Stop::Stalled
    }
}
