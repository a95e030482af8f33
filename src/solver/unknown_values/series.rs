//! Several solves that the user sees as one, and the rule that ends them.

use crate::discrete::Balance;
use crate::multigrid::iteration::Observer;
use crate::multigrid::stopping::{ERROR_IN_TOLERANCES, NOISE_IN_RANGES, NOISE_IN_ULPS};
use crate::problem::{Field, Progress, Report, Result, Stop};
use crate::solver::Solver;
use crate::solver::workspace::ScratchArray;

/// The values have settled once they change by no more than this many tolerances of the range of u.
const SETTLED_IN_TOLERANCES: f64 = 10.0;
/// They have stalled once this many steps have failed to halve the change.
const PATIENCE: usize = 8;

/// A source, and the right-hand side that it has without the boundary values.
pub(super) struct Source<'a> {
    pub f: &'a Field<'a>,
    pub balance: Balance,
    pub amounts: ScratchArray,
}

pub(super) struct Series<'a> {
    observer: Observer<'a>,
    /// The first residual, and the one after each iteration of every solve.
    history: Vec<f64>,
}

impl<'a> Series<'a> {
    pub fn new(observer: Observer<'a>) -> Self {
        Self { observer, history: Vec::new() }
    }

    /// Solves for a source with the system's present values.
    pub fn solve(&mut self, solver: &mut Solver, source: &Source, u: &mut [f64], from_zero: bool) -> Result<Report> {
        solver.system.pool.rows(&mut solver.rhs, 1, |range, part| part.copy_from_slice(&source.amounts[range]));
        solver.system.add_inflow(1.0, &mut solver.rhs);
        let (earlier, observer) = (self.history.len().checked_sub(1), &mut self.observer);
        let report =
            solver.run((source.f, source.balance.clone()), u, from_zero, &mut |progress: &Progress| match earlier {
                Some(_) if progress.iteration == 0 => std::ops::ControlFlow::Continue(()),
                _ => observer(&Progress { iteration: earlier.unwrap_or(0) + progress.iteration, ..progress.clone() }),
            })?;
        self.history.extend(report.history.iter().skip(usize::from(earlier.is_some())));
        Ok(report)
    }

    /// Makes the report of the last solve that of them all.
    pub fn conclude(mut self, last: Report) -> Report {
        self.history.pop();
        self.history.push(last.residual);
        Report { iterations: self.history.len() - 1, history: self.history, ..last }
    }
}

/// Watches by how much unknown values change from step to step.
#[derive(Default)]
pub(super) struct Settling {
    /// The change that was last halved, and the steps since.
    best: Option<(f64, usize)>,
}

impl Settling {
    /// Returns whether the series is over, and if it is, puts the verdict in the report of the solve that gave `u`.
    pub fn is_over(&mut self, solver: &Solver, u: &[f64], change: f64, report: &mut Report) -> bool {
        let ([range, size], tolerance) = (solver.system.range(u), solver.options.tolerance);
        let is_within = |share: f64| change <= (share * range).max(NOISE_IN_ULPS * f64::EPSILON * size);
        let (best, steps) =
            self.best.filter(|&(best, _)| change > 0.5 * best).map_or((change, 0), |(best, steps)| (best, steps + 1));
        self.best = Some((best, steps));
        report.stop = match steps {
            _ if !change.is_finite() => Stop::Diverged,
            _ if is_within(SETTLED_IN_TOLERANCES * tolerance) => report.stop,
            ..PATIENCE => return false,
            _ if is_within(0.1 * ERROR_IN_TOLERANCES * tolerance) => report.stop,
            _ if is_within(NOISE_IN_RANGES) => Stop::Rounding,
            _ => Stop::Stalled,
        };
        (report.converged, report.error_estimate) = (report.stop.is_success(), report.error_estimate.max(change));
        true
    }
}

impl Solver {
    /// Takes over the source that has been loaded with the system's present values.
    pub(super) fn loaded_source<'f>(&self, f: &'f Field<'f>, balance: Balance) -> Result<Source<'f>> {
        let (mut amounts, rhs) = (self.workspace.lend(self.rhs.len())?, &self.rhs);
        self.system.pool.rows(&mut amounts, 1, |range, part| part.copy_from_slice(&rhs[range]));
        self.system.add_inflow(-1.0, &mut amounts);
        Ok(Source { f, balance, amounts })
    }

    pub(super) fn zeros(&self) -> Result<ScratchArray> {
        let mut zeros = self.workspace.lend(self.rhs.len())?;
        self.system.pool.rows(&mut zeros, 1, |_, part| part.fill(0.0));
        Ok(zeros)
    }

    /// A source of zero, which `f` must be.
    pub(super) fn no_source<'f>(&self, f: &'f Field<'f>) -> Result<Source<'f>> {
        Ok(Source { f, balance: Balance::default(), amounts: self.zeros()? })
    }
}
