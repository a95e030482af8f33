//! Boundary values that are themselves unknown: those of floating bodies and of open sides.
//!
//! Both are found by a series of ordinary solves on the same levels, between which only the values change. Floating bodies
//! make the outer loop, and each of its solves settles the open sides.

mod capacitance;
mod floating;
mod open;
mod series;

pub use self::capacitance::Capacitance;
use self::series::Series;
use super::Solver;
use crate::discrete::Balance;
use crate::multigrid::iteration::Observer;
use crate::problem::{Conductivity, Error, Field, Method, Options, Problem, Report, Result};

/// What a solver keeps from one series to the next.
#[derive(Default)]
pub(super) struct UnknownValues {
    /// This holds until the coefficients change.
    floating: Option<floating::Responses>,
    open: Option<open::OpenSides>,
}

impl UnknownValues {
    pub fn forget_coefficients(&mut self) {
        self.floating = None;
    }
}

/// Refuses what cannot be combined with unknown values. A preconditioner is a single cycle, and so has no series.
pub(super) fn check(problem: &Problem, options: &Options, is_preconditioner: bool) -> Result<()> {
    let Some(unknown) = problem.unknown_values() else { return Ok(()) };
    let is_oblique = |entry: &Field| entry.constant() != Some(0.0);
    let other = match &problem.k {
        _ if is_preconditioner => "a preconditioner".into(),
        _ if problem.mesh()?.window().is_some() => "a solve on several ranks".into(),
        _ if options.method != Method::Auto => format!("method = \"{}\"", options.method),
        _ if problem.bounds.iter().any(Option::is_some) => "bounds".into(),
        k if k.is_nonlinear() => "a k that depends on u".into(),
        Conductivity::Tensor { off_diagonal, .. } if off_diagonal.iter().any(is_oblique) => "a tensor k".into(),
        _ => return Ok(()),
    };
    Err(Error::unsupported(format!("{unknown} cannot be combined with {other}")))
}

impl Solver {
    pub(super) fn has_unknown_values(&self) -> bool {
        self.system.open.is_some() || !self.system.floating_bodies().is_empty()
    }

    /// Solves for the source `f`, which has been loaded, and for any unknown values. `u` holds the first guess, or zeros if
    /// `from_zero`.
    pub(super) fn run_whole(
        &mut self,
        (f, balance): (&Field, Balance),
        u: &mut [f64],
        from_zero: bool,
        observer: Observer,
    ) -> Result<Report> {
        if !self.has_unknown_values() {
            return self.run((f, balance), u, from_zero, observer);
        }
        let (restore, lost_source) = (self.system.saved_values(), self.lost_source.take());
        let mut series = Series::new(observer);
        let outcome = self.loaded_source(f, balance).and_then(|mut source| {
            let mut sides = self.last_open_sides(from_zero);
            let report = self.settle_floating_bodies(&mut series, &mut source, (u, &mut sides), from_zero)?;
            self.keep_open_sides(sides);
            Ok(report)
        });
        restore(&mut self.system);
        let mut report = series.conclude(outcome?);
        lost_source.inspect(|event| report.note(event));
        Ok(report)
    }
}
