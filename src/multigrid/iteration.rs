//! The one outer loop.

use std::ops::ControlFlow;

use ndarray::ArrayViewD;

use super::stopping::{Monitor, Probe};
use crate::problem::{Progress, Result, Stop};

pub(crate) type Observer<'o> = &'o mut dyn FnMut(&Progress) -> ControlFlow<()>;

pub(crate) trait Iteration: Probe {
    /// Does one finest-level cycle, and returns the norm of the new residual.
    fn step(&mut self, monitor: &mut Monitor) -> Result<f64>;

    /// Has the last word on each verdict: it may change the method and go on, or tidy up and agree.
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
        let [lower, upper] = method.brackets();
        let (iteration, residual) = (monitor.iterations(), monitor.residual());
        log::debug!("iteration {iteration}: relative residual {residual:.3e}");
        let wish = observer(&Progress { iteration, residual, lower, upper });
        if let Some(stop) = stop {
            return Ok(stop);
        } else if wish.is_break() {
            return Ok(method.review(monitor, Some(Stop::Cancelled))?.unwrap_or(Stop::Cancelled));
        }
        let norm = method.step(monitor)?;
        monitor.record(norm);
    }
}
