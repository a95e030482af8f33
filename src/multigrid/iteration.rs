//! The outer loop, which every method runs in.

use std::ops::ControlFlow;

use ndarray::ArrayViewD;

use super::stopping::{Monitor, Probe, Step};
use crate::problem::{Progress, Result, Stop};

/// Sees each iterate, and may cancel the solve.
pub(crate) type Observer<'o> = &'o mut dyn FnMut(&Progress) -> ControlFlow<()>;

pub(crate) trait Iteration: Probe {
    /// Does one finest-level cycle.
    fn step(&mut self, monitor: &mut Monitor) -> Result<Step>;

    /// Has the last word on each verdict of the monitor. It may change the method and go on, or put
    /// the iterate in its final form and agree.
    fn review(&mut self, _monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        Ok(verdict)
    }

    /// Fields known to lie below and above the solution.
    fn brackets(&self) -> [Option<ArrayViewD<'_, f64>>; 2] {
        [None, None]
    }
}

/// Iterates until the monitor, which already holds the first residual, and the method agree to stop.
pub(crate) fn iterate(method: &mut dyn Iteration, monitor: &mut Monitor, observer: Observer) -> Result<Stop> {
    loop {
        let verdict = monitor.verdict(method)?;
        let stop = method.review(monitor, verdict)?;
        if let Some(stop) = stop.filter(|stop| stop.is_success() && monitor.has_checked_guess()) {
            // The cycle that checked the guess does not count as an iteration.
            return Ok(stop);
        }
        let [lower, upper] = method.brackets();
        let (iteration, residual) = (monitor.iterations(), monitor.residual());
        log::debug!("iteration {iteration}: relative residual {residual:.3e}");
        // A method that takes over from another starts at an iterate that the observer has already seen.
        let is_new = monitor.observed.replace(iteration) != Some(iteration);
        let wish =
            if is_new { observer(&Progress { iteration, residual, lower, upper }) } else { ControlFlow::Continue(()) };
        if let Some(stop) = stop {
            return Ok(stop);
        } else if wish.is_break() {
            return Ok(method.review(monitor, Some(Stop::Cancelled))?.unwrap_or(Stop::Cancelled));
        }
        let step = method.step(monitor)?;
        monitor.record_step(step);
    }
}

/// Iterates with nobody watching, as an inner solve does.
pub(crate) fn iterate_unobserved(method: &mut dyn Iteration, monitor: &mut Monitor) -> Result<Stop> {
    iterate(method, monitor, &mut |_| ControlFlow::Continue(()))
}
