//! Decides when a solve stops, and why.
//!
//! A small residual is necessary for success and not enough, because its norm is blind to regions of
//! small k and its divisor is swollen by an offset in u or by a few stiff rows. So the error is
//! estimated too. If the last two steps had the largest entries s₁ and s₂, the error shrinks by about
//! ρ = s₂/s₁ in each iteration, and what is left of it is the tail of that series, s₂·ρ/(1 − ρ).

use crate::discrete::Scales;
use crate::problem::{Event, Options, Report, Result, Stop};

/// The errors in u and in the flows may be this many tolerances of the range of u and of the total flow.
pub(crate) const ERROR_IN_TOLERANCES: f64 = 1000.0;
/// The bound on the error is only an estimate, so it must be this many times below what is allowed.
const MARGIN: f64 = 5.0;
/// No faster convergence than this is believed for the purpose of stopping, since two steps may
/// differ in size only because they correct different parts of the box.
const FASTEST_TRUSTED_RATE: f64 = 0.5;
/// Even an exact cycle, as in 1D, leaves a smooth rounding error that the residual does not show.
const FASTEST_RATE: f64 = 3e-3;
/// The rate assumed after a single step.
const UNKNOWN_RATE: f64 = 0.7;
/// Steps that do not shrink count as shrinking at this rate, which makes them very unlikely to pass.
const SLOWEST_RATE: f64 = 0.99;
/// Steps that rounding keeps from shrinking further end a solve in success only if they are below
/// this share of the range of u, or below [`NOISE_IN_ULPS`].
pub(crate) const NOISE_IN_RANGES: f64 = 1e-6;
pub(crate) const NOISE_IN_ULPS: f64 = 1e3;
/// Ratios of steps and of residuals that differ by this factor are too erratic to extrapolate.
const ERRATIC: f64 = 10.0;
/// Rounding the weights alone typically moves the solution this much.
const ROUNDING_IN_ULPS: f64 = 100.0;
/// A residual this many times the first has diverged. f32 cycles on a large contrast can raise it
/// by many orders for an iteration, without harm.
const DIVERGED: f64 = 1e14;
/// An iteration that reduces the residual less than this prompts a look at the rounding floor.
const SUSPICIOUS_REDUCTION: f64 = 0.3;

/// Measurements that cost a pass over the grid, and so are made only when the solve may be over.
pub(crate) trait Probe {
    fn scales(&mut self) -> Result<Scales>;
    /// The norm of the terms that cancel in the residual, whose rounding errors set its floor.
    fn cancelling_terms(&mut self) -> Result<f64>;
}

/// The outcome of one iteration.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Step {
    /// The norm of the new residual.
    pub residual: f64,
    /// The largest change that the method asked for at any point.
    pub largest_change: f64,
}

/// How far a method's steps can be believed as a measure of its error.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Trust {
    /// Every mode of the error converges at about the same rate, as for Poisson's equation.
    Full,
    /// The steps may understate a slow mode by up to this factor.
    Within(f64),
}

impl Trust {
    /// The trust in a method that uses the same levels, but not as a plain cycle does.
    pub fn at_most_ordinary(self) -> Self {
        if self == Self::Full { Self::Within(1.0) } else { self }
    }
}

pub(crate) struct Monitor {
    /// Relative residuals, at the start and after each iteration.
    pub history: Vec<f64>,
    /// The divisor of the relative residual.
    pub reference: f64,
    pub tolerance: f64,
    /// The norm of a residual that meets the absolute tolerance. It is zero for inner solves, which have none.
    pub absolute_goal: f64,
    /// The rounding unit of u.
    pub epsilon: f64,
    /// How many iterations without progress make a stall.
    pub patience: usize,
    /// A floor above this relative residual is no success.
    pub highest_floor: f64,
    pub trust: Trust,
    /// The last iteration that an observer was shown.
    pub observed: Option<usize>,
    /// Whether the user will see the estimate of the error.
    pub is_reported: bool,
    /// The largest entry of the step that would come next, if a method has looked ahead.
    pub next_step: Option<f64>,
    max_iterations: usize,
    /// The iteration after which the method last changed.
    phase_start: usize,
    /// The largest change in each iteration since then.
    steps: Vec<f64>,
    /// The latest measurements, and the sum of the steps taken since.
    measured: Option<(Scales, f64)>,
    /// The relative residual that rounding can leave, once u has settled enough to tell.
    floor: Option<f64>,
}

impl Monitor {
    pub fn new(options: &Options, reference: f64) -> Self {
        Self {
            history: Vec::new(),
            reference,
            tolerance: options.tolerance,
            absolute_goal: 0.0,
            epsilon: f64::EPSILON,
            patience: 25,
            highest_floor: f64::INFINITY,
            trust: Trust::Within(1.0),
            max_iterations: options.max_iterations,
            observed: None,
            is_reported: false,
            next_step: None,
            phase_start: 0,
            steps: Vec::new(),
            measured: None,
            floor: None,
        }
    }

    /// The monitor of a user's own solve of this many unknowns, which the absolute tolerance can end too.
    pub fn outermost(options: &Options, reference: f64, unknowns: usize) -> Self {
        Self { absolute_goal: options.absolute_tolerance * (unknowns as f64).sqrt(), ..Self::new(options, reference) }
    }

    pub fn meets_absolute_tolerance(&self) -> bool {
        self.absolute_goal > 0.0 && (self.residual() == 0.0 || self.residual() * self.reference <= self.absolute_goal)
    }

    /// Records the norm of a residual that comes with no step, such as the first.
    pub fn record(&mut self, norm: f64) {
        self.history.push(if norm == 0.0 { 0.0 } else { norm / self.reference });
    }

    pub fn record_step(&mut self, step: Step) {
        self.record(step.residual);
        let change = if step.largest_change.is_nan() { f64::INFINITY } else { step.largest_change };
        self.steps.push(change);
        self.measured = self.measured.map(|(scales, moved)| (scales, moved + change));
    }

    /// Replaces the last residual, when the same iterate has been measured again.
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

    /// The cycles that an inner solve may take. A first guess that meets the residual is checked by a single one.
    pub fn cycles_allowed(&self, at_most: usize) -> usize {
        if self.iterations() == 0 && self.residual() <= self.tolerance {
            1
        } else {
            self.iterations_left().min(at_most)
        }
    }

    /// Whether the last iteration only checked a first guess that already met the residual.
    pub fn has_checked_guess(&self) -> bool {
        matches!(self.history[..], [first, _] if first <= self.tolerance)
    }

    /// Forgets the steps so far, because the method has changed.
    pub fn start_phase(&mut self) {
        (self.phase_start, self.floor) = (self.iterations(), None);
        self.steps.clear();
    }

    /// Starts a phase for another method, which records the last residual again.
    pub fn hand_over(&mut self) {
        self.start_phase();
        self.history.pop();
    }

    /// The relative residual that rounding alone can leave, given the norm of the cancelling terms.
    pub fn floor_for(&self, terms: f64) -> f64 {
        if terms.is_finite() { (self.epsilon * terms / self.reference).min(self.highest_floor) } else { 0.0 }
    }

    fn is_residual_done(&self) -> bool {
        self.residual() <= self.tolerance.max(self.floor.unwrap_or(0.0))
    }

    /// The largest step that may be put down to rounding.
    fn noise(&self) -> f64 {
        let scales = self.measured.unwrap_or_default().0;
        (NOISE_IN_RANGES * scales.range).max(NOISE_IN_ULPS * f64::EPSILON * scales.size)
    }

    /// The mean reduction over the last `window` iterations, if the method has had that many and
    /// rounding is not what holds it back. Either the residual or the steps may show the progress.
    pub fn rate(&self, window: usize) -> Option<f64> {
        let mean = |figures: &[f64], window: usize| {
            let first = figures[figures.len().checked_sub(window + 1)?];
            Some((figures[figures.len() - 1] / first).powf(1.0 / window as f64))
        };
        let (by_residual, by_steps) = (mean(&self.history[self.phase_start..], window)?, mean(&self.steps, window));
        // In thin cells the first cycle raises the residual by orders, although the error falls.
        let has_risen = self.history.get(self.phase_start + 1) > self.history.get(self.phase_start);
        let by_steps = by_steps.or_else(|| mean(&self.steps, window - 1).filter(|_| has_risen && window > 2));
        if self.is_residual_done() {
            by_steps.filter(|_| self.steps.last() > Some(&self.noise()))
        } else {
            Some(by_residual.min(by_steps.unwrap_or(f64::INFINITY)))
        }
    }

    /// The factor by which the residual, or the error once that is done, still has to fall.
    pub fn reduction_left(&self) -> f64 {
        let tolerance = self.tolerance.max(f64::EPSILON);
        match self.measured.filter(|_| self.is_residual_done()) {
            Some((scales, _)) => MARGIN * self.error_bound() / (ERROR_IN_TOLERANCES * tolerance * scales.range),
            None => self.residual() / tolerance,
        }
    }

    /// The ratios of the last step to the one before, and of that to its predecessor.
    fn step_ratios(&self) -> impl Iterator<Item = f64> {
        self.steps.windows(2).rev().take(2).map(|pair| if pair[1] == 0.0 { 0.0 } else { pair[1] / pair[0] })
    }

    /// The mean ratio of the last ten steps, which a slow method cannot hide by two lucky ones.
    fn recent_rate(&self) -> Option<f64> {
        self.steps.last_chunk().map(|&[first, .., last]: &[f64; 11]| (last / first).powf(0.1))
    }

    fn residual_ratio(&self) -> f64 {
        self.residual() / self.history[self.iterations().saturating_sub(1)]
    }

    /// How many times the last step the error may still be.
    fn steps_to_go(&self) -> f64 {
        let (rate, understatement) = match self.trust {
            Trust::Full if !self.has_checked_guess() => {
                let by_residual = self.residual_ratio().clamp(FASTEST_RATE, FASTEST_TRUSTED_RATE);
                (self.step_ratios().take(1).fold(by_residual, f64::max), 1.0)
            }
            Trust::Full => (UNKNOWN_RATE, 1.0),
            Trust::Within(factor) if self.steps.len() < 2 => (UNKNOWN_RATE, factor),
            Trust::Within(factor) => {
                (self.step_ratios().chain(self.recent_rate()).fold(FASTEST_TRUSTED_RATE, f64::max), factor)
            }
        };
        understatement * series_tail(rate.min(SLOWEST_RATE))
    }

    fn known_error(&self) -> f64 {
        self.measured.map_or(0.0, |(scales, _)| scales.known_error)
    }

    /// A cautious estimate of the largest error, for deciding whether to stop.
    fn error_bound(&self) -> f64 {
        self.steps.last().map_or(f64::INFINITY, |step| (step * self.steps_to_go()).max(self.known_error()))
    }

    /// Whether the last steps say so little of the next that the error is worth a cycle to measure.
    pub fn is_erratic(&self) -> bool {
        let ratios = || self.step_ratios().chain([self.residual_ratio()]);
        self.steps.len() >= 2 && ratios().fold(0.0, f64::max) > ERRATIC * ratios().fold(f64::INFINITY, f64::min)
    }

    /// The best estimate of the largest error.
    pub fn error_estimate(&self) -> f64 {
        let Some(step) = self.steps.last().filter(|_| self.residual() != 0.0) else {
            return if self.residual() == 0.0 { 0.0 } else { f64::INFINITY };
        };
        let by_residual = self.residual_ratio().min(FASTEST_TRUSTED_RATE);
        // The residual's rate steadies that of the steps, but stiff rows or its floor can put it orders out.
        let blended = |by_steps: f64| (by_steps * by_residual.max(by_steps / 30.0).min(30.0 * by_steps)).sqrt();
        let rate = self.step_ratios().next().map_or(by_residual, blended);
        let rounding = ROUNDING_IN_ULPS * f64::EPSILON * self.measured.unwrap_or_default().0.size;
        let extrapolated = (step * series_tail(rate.min(0.9))).max(self.known_error());
        self.next_step.filter(|step| step.is_finite()).unwrap_or(extrapolated).max(rounding)
    }

    /// Says whether to stop. Call it once after each record.
    pub fn verdict(&mut self, probe: &mut dyn Probe) -> Result<Option<Stop>> {
        let residual = self.residual();
        if residual == 0.0 && self.steps.is_empty() {
            return Ok(Some(Stop::Tolerance));
        } else if self.meets_absolute_tolerance() {
            return Ok(Some(Stop::AbsoluteTolerance));
        } else if !residual.is_finite() || residual > DIVERGED * self.history[0].max(1.0) {
            return Ok(Some(Stop::Diverged));
        } else if self.iterations() == 0 && residual <= self.tolerance {
            // A first guess is checked by one cycle, even if no iterations are allowed.
            return Ok(None);
        } else if self.may_be_finished()
            && let Some(stop) = self.judge(probe)?
        {
            return Ok(Some(stop));
        }
        let phase = &self.history[self.phase_start..];
        // The first residual is left out, as it may be lower than the next few for no fault of theirs.
        let residual_is_stuck = self.is_residual_done() || has_stagnated(&phase[1..], self.patience, 1.0);
        let is_stalled = residual_is_stuck && has_stagnated(&self.steps, self.patience, 0.9);
        Ok(if is_stalled { Some(Stop::Stalled) } else { (self.iterations_left() == 0).then_some(Stop::MaxIterations) })
    }

    /// Whether it is worth a pass over the grid to find out.
    fn may_be_finished(&self) -> bool {
        let Some(&step) = self.steps.last() else { return false };
        // The first cycles often falter far from the answer.
        let is_early = self.iterations() <= 2 && self.residual() > 1e-3 && self.iterations_left() > 0;
        // An f64 iterate does not falter at the floor of a lower precision, so that floor is always looked for.
        let falters = (self.residual_ratio() > SUSPICIOUS_REDUCTION || self.epsilon > f64::EPSILON) && !is_early;
        let still_moves = |(scales, moved): (Scales, f64)| step > self.epsilon.sqrt() * (scales.size + moved);
        self.is_residual_done() || (falters && !self.measured.is_some_and(still_moves))
    }

    /// Whether the step that a further cycle would take is by itself more than the tolerance promises.
    pub fn next_step_breaks_promise(&self) -> bool {
        let allowed = ERROR_IN_TOLERANCES * self.tolerance * self.measured.unwrap_or_default().0.range;
        self.next_step.is_some_and(|step| step.is_finite() && step > allowed.max(self.noise()))
    }

    /// Measures the iterate, and returns the kind of success that it is, if any.
    fn judge(&mut self, probe: &mut dyn Probe) -> Result<Option<Stop>> {
        let (scales, step) = (probe.scales()?, self.steps[self.steps.len() - 1]);
        self.measured = Some((scales, 0.0));
        let [allowed, allowed_flow] =
            [scales.range, scales.flow].map(|scale| ERROR_IN_TOLERANCES * self.tolerance * scale.min(f64::MAX));
        let flow_bound = (MARGIN * scales.flow_change * self.steps_to_go()).max(2.0 * scales.flow_imbalance);
        let is_accurate =
            self.residual() == 0.0 || (MARGIN * self.error_bound() <= allowed && flow_bound <= allowed_flow);
        if is_accurate && self.residual() <= self.tolerance {
            let is_representable = f64::EPSILON * scales.size <= allowed && scales.flow_rounding <= allowed_flow;
            return Ok(Some(if is_representable { Stop::Tolerance } else { Stop::Rounding }));
        }

        // A runaway iterate raises the floor with it, so the floor counts only once the steps are small.
        if step > self.epsilon.sqrt() * scales.size {
            self.floor = None;
            return Ok(None);
        }
        let understatement = if let Trust::Within(factor) = self.trust { factor } else { 1.0 };
        let remaining = (understatement * step).max(scales.known_error);
        // Once the residual has stopped falling, steps that are smaller than what rounding the weights does gain nothing.
        let is_futile = has_stagnated(&self.history[self.phase_start..], 3, 0.8)
            && remaining <= ROUNDING_IN_ULPS * f64::EPSILON * scales.size;
        let is_rounded = is_futile || remaining.min(self.error_bound()) <= 4.0 * self.epsilon * scales.size;
        let is_noise = (step == 0.0 || has_stagnated(&self.steps, 3, 0.8)) && remaining <= self.noise();
        let is_settled = is_accurate || is_rounded || is_noise;
        if self.floor.is_none() && (is_settled || self.residual() > self.tolerance) {
            self.floor = Some(self.floor_for(probe.cancelling_terms()?));
        }
        Ok((is_settled && Some(self.residual()) <= self.floor).then_some(Stop::Rounding))
    }

    /// Fills in what a report says about convergence.
    pub fn conclude(mut self, stop: Stop, report: &mut Report) {
        report.error_estimate = self.error_estimate();
        if matches!(stop, Stop::Stalled | Stop::MaxIterations) && self.is_residual_done() {
            let allowed = ERROR_IN_TOLERANCES * self.tolerance * self.measured.unwrap_or_default().0.range;
            report.note(&Event::ErrorTooLarge { bound: MARGIN * self.error_bound(), allowed });
        }
        if self.has_checked_guess() && (stop.is_success() || self.max_iterations == 0) {
            self.history.remove(0);
            report.steps.clear();
        }
        (report.converged, report.stop) = (stop.is_success(), stop);
        (report.iterations, report.residual) = (self.iterations(), self.residual());
        report.history = self.history;
    }
}

/// ρ + ρ² + ρ³ + …
fn series_tail(rate: f64) -> f64 {
    rate / (1.0 - rate)
}

/// Whether none of the last `count` figures is below `share` of the least before them.
fn has_stagnated(figures: &[f64], count: usize, share: f64) -> bool {
    let least = |figures: &[f64]| figures.iter().copied().fold(f64::INFINITY, f64::min);
    let (earlier, recent) = figures.split_at(figures.len().saturating_sub(count));
    !earlier.is_empty() && least(recent) >= share * least(earlier)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An iterate whose measurements never change, with a floor at a relative residual of 2e-15.
    struct Fixed(Scales);

    impl Probe for Fixed {
        fn scales(&mut self) -> Result<Scales> {
            Ok(self.0)
        }

        fn cancelling_terms(&mut self) -> Result<f64> {
            Ok(10.0)
        }
    }

    const UNIT: Scales = Scales {
        range: 1.0,
        size: 1.0,
        flow: 1.0,
        flow_change: 0.0,
        flow_imbalance: 0.0,
        flow_rounding: 0.0,
        known_error: 0.0,
    };

    /// Feeds `figures(iteration)`, a residual and a step, to a monitor until it stops.
    fn run(scales: Scales, trust: Trust, figures: impl Fn(i32) -> [f64; 2]) -> Report {
        let (mut monitor, mut report) = (Monitor { trust, ..Monitor::new(&Options::new(), 1.0) }, Report::new(1));
        monitor.record(figures(0)[0]);
        for [residual, largest_change] in (1..).map(figures) {
            if let Some(stop) = monitor.verdict(&mut Fixed(scales)).unwrap() {
                monitor.conclude(stop, &mut report);
                break;
            }
            monitor.record_step(Step { residual, largest_change });
        }
        report
    }

    /// An error of 0.2ⁱ, whose steps are therefore 4 × 0.2ⁱ, under a residual that is tiny from the first step on.
    fn hidden_error(i: i32) -> [f64; 2] {
        [if i == 0 { 1.0 } else { 1e-9 * 0.2_f64.powi(i).max(1e-7) }, 4.0 * 0.2_f64.powi(i)]
    }

    #[test]
    fn a_small_residual_does_not_stop_a_solve_whose_steps_are_large() {
        let report = run(UNIT, Trust::Within(1.0), hidden_error);
        let error = 0.2_f64.powi(report.iterations as i32);
        assert!(report.stop == Stop::Tolerance && (1e-8..1e-5).contains(&error), "{report}");
        assert!((0.5..2.0).contains(&(report.error_estimate / error)));
    }

    #[test]
    fn levels_that_may_miss_a_mode_have_to_converge_that_much_further() {
        let [trusted, doubted] = [1.0, 625.0].map(|factor| run(UNIT, Trust::Within(factor), hidden_error).iterations);
        assert_eq!(doubted, trusted + 4);
    }

    #[test]
    fn a_guess_that_passes_its_check_takes_no_iterations() {
        let report = run(UNIT, Trust::Full, |i| [1e-9 * 0.1_f64.powi(i), 1e-9]);
        assert!(report.stop == Stop::Tolerance && report.iterations == 0 && report.history.len() == 1);
    }

    #[test]
    fn steps_that_never_shrink_are_a_failure_that_says_why() {
        let report = run(UNIT, Trust::Within(1.0), |i| [if i == 0 { 1.0 } else { 1e-16 }, 1e-3]);
        assert!(report.stop == Stop::Stalled && report.notes[0].contains("the residual is small"), "{report}");
    }

    #[test]
    fn a_flow_that_has_not_settled_keeps_a_solve_going_down_to_the_floor() {
        let report = run(Scales { flow_change: 1.0, ..UNIT }, Trust::Within(1.0), hidden_error);
        assert!(report.stop == Stop::Rounding && report.iterations > 20, "{report}");
    }

    #[test]
    fn a_range_below_the_rounding_of_the_offset_is_not_called_tolerance() {
        assert_eq!(run(Scales { range: 1e-13, ..UNIT }, Trust::Within(1.0), hidden_error).stop, Stop::Rounding);
    }
}
