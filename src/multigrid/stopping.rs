//! Decides when a solve stops, and why.

use crate::discrete::Magnitudes;
use crate::problem::{Options, Result, Stop};

/// A residual this many times the first has diverged. f32 cycles on a large contrast can raise it
/// by many orders for an iteration, without harm.
const DIVERGED: f64 = 1e14;
/// An iteration that reduces the residual less than this prompts a look at the rounding floor.
const SUSPICIOUS_REDUCTION: f64 = 0.3;

/// Measurements that cost a pass over the grid, and so are made only when progress falters.
pub(crate) trait Probe {
    fn magnitudes(&mut self) -> Result<Magnitudes>;
    /// The norm of the last change in u.
    fn step_norm(&mut self) -> Result<f64>;
}

pub(crate) struct Monitor {
    /// Relative residuals.
    pub history: Vec<f64>,
    /// The divisor of the relative residual.
    pub reference: f64,
    pub tolerance: f64,
    /// The rounding unit of u.
    pub epsilon: f64,
    /// How many iterations without a new least residual make a stall.
    pub patience: usize,
    /// A floor above this relative residual is no success.
    pub highest_floor: f64,
    max_iterations: usize,
    /// Where the method last changed.
    phase_start: usize,
    /// The last magnitudes, and how far u has moved since.
    known: Option<(Magnitudes, f64)>,
    /// The relative steps taken while the residual has been under the floor.
    floor_steps: Vec<f64>,
}

impl Monitor {
    pub fn new(options: &Options, reference: f64) -> Self {
        Self {
            history: Vec::new(),
            reference,
            tolerance: options.tolerance,
            epsilon: f64::EPSILON,
            patience: 25,
            highest_floor: f64::INFINITY,
            max_iterations: options.max_iterations,
            phase_start: 0,
            known: None,
            floor_steps: Vec::new(),
        }
    }

    pub fn record(&mut self, norm: f64) {
        self.history.push(if norm == 0.0 { 0.0 } else { norm / self.reference });
    }

    /// Replaces the last figure, when the same iterate has been measured again.
    pub fn revise(&mut self, norm: f64) {
        self.history.pop();
        self.record(norm);
    }

    pub fn iterations(&self) -> usize {
        self.history.len() - 1
    }

    pub fn residual(&self) -> f64 {
        self.history[self.iterations()]
    }

    pub fn iterations_left(&self) -> usize {
        self.max_iterations.saturating_sub(self.iterations())
    }

    pub fn is_out_of_iterations(&self) -> bool {
        self.iterations() >= self.max_iterations
    }

    pub fn start_phase(&mut self) {
        (self.phase_start, self.known) = (self.iterations(), None);
        self.floor_steps.clear();
    }

    /// The mean reduction over the last `window` iterations, if the method has had that many and
    /// rounding is not what holds it back.
    pub fn rate(&self, window: usize) -> Option<f64> {
        let start = self
            .iterations()
            .checked_sub(window)
            .filter(|&start| start >= self.phase_start && self.floor_steps.is_empty())?;
        Some((self.residual() / self.history[start]).powf(1.0 / window as f64))
    }

    /// The relative residual that rounding alone can leave.
    pub fn floor(&self, magnitudes: Magnitudes) -> f64 {
        self.epsilon * magnitudes.terms / self.reference
    }

    /// Call once after each record.
    pub fn verdict(&mut self, probe: &mut dyn Probe) -> Result<Option<Stop>> {
        let (residual, phase) = (self.residual(), &self.history[self.phase_start..]);
        if residual <= self.tolerance {
            return Ok(Some(Stop::Tolerance));
        }
        if !residual.is_finite() || residual > DIVERGED * self.history[0].max(1.0) {
            return Ok(Some(Stop::Diverged));
        }
        let least = |figures: &[f64]| figures.iter().copied().fold(f64::INFINITY, f64::min);
        let (earlier, recent) = phase.split_at(phase.len().saturating_sub(self.patience));
        // The first figure is left out: it may be lower than the next few for no fault of theirs.
        let stalled = least(recent) >= least(earlier.get(1..).unwrap_or_default());
        let falters = matches!(phase, [.., before, _] if residual > SUSPICIOUS_REDUCTION * before);
        // The first cycles often falter far from the answer, and the look costs as much as one of them.
        let is_early = self.iterations() <= 2 && residual > 1e-3 && !self.is_out_of_iterations();
        if ((falters && !is_early) || !self.floor_steps.is_empty()) && self.is_at_floor(probe)? {
            return Ok(Some(Stop::Rounding));
        }
        if !falters {
            self.known = self.known.filter(|_| residual < 1e-3);
        }
        Ok(if stalled { Some(Stop::Stalled) } else { self.is_out_of_iterations().then_some(Stop::MaxIterations) })
    }

    /// A residual under the floor is not enough. Rounding noise can hide a smooth error, and a
    /// runaway iterate raises the floor with it, so the steps must have died away too.
    fn is_at_floor(&mut self, probe: &mut dyn Probe) -> Result<bool> {
        let step = probe.step_norm()?;
        let known = self.known.map(|(magnitudes, moved)| (magnitudes, moved + step));
        let (magnitudes, moved) = match known.filter(|(magnitudes, moved)| *moved < 0.1 * magnitudes.size) {
            Some(known) => known,
            None => (probe.magnitudes()?, 0.0),
        };
        self.known = Some((magnitudes, moved));
        if !(self.residual() <= self.floor(magnitudes).min(self.highest_floor) && magnitudes.terms.is_finite()) {
            self.floor_steps.clear();
            return Ok(false);
        }
        let step = if step == 0.0 { 0.0 } else { step / magnitudes.size };
        self.floor_steps.push(step);
        let stagnant = matches!(self.floor_steps[..], [.., before, _, _] if step > 0.8 * before);
        Ok(step <= self.tolerance.min(1e-8).max(4.0 * self.epsilon) || (stagnant && step <= self.epsilon.sqrt()))
    }
}
