//! Solves a problem file of either kind.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use vcycle::files::{Equation, ProblemFile};
use vcycle::ndarray::ArrayD;
use vcycle::{Error, Field, Medium, Problem, Progress, Report, Solver, collocation};

use crate::{Failure, Outcome};

/// The result of a solve, which need not have converged.
pub struct Answer {
    pub u: ArrayD<f64>,
    pub report: Report,
    /// u minus the exact solution, with NaN inside bodies.
    pub error: Option<ArrayD<f64>>,
    pub enclosure: Option<[ArrayD<f64>; 2]>,
    pub levels: String,
    /// What to fail with, if it did not.
    pub failure: Option<Failure>,
}

/// Points where `exact` is not a number are left out.
pub fn largest(values: &ArrayD<f64>) -> f64 {
    values.fold(0.0, |largest, value| value.abs().max(largest))
}

/// A bar that fills as the residual falls. It shows only on a terminal, and only for long work.
pub fn progress_bar() -> impl FnMut(&str, &Progress) -> ControlFlow<()> {
    let (started, mut bar) = (Instant::now(), None);
    move |prefix, progress| {
        if started.elapsed() > Duration::from_millis(500) {
            let style = || ProgressStyle::with_template("{bar:32} {msg}").expect("the template is valid");
            let bar: &ProgressBar = bar.get_or_insert_with(|| {
                ProgressBar::new(80).with_style(style()).with_finish(indicatif::ProgressFinish::AndClear)
            });
            bar.set_position((-10.0 * progress.residual.log10()) as u64);
            bar.set_message(format!("{prefix}iteration {}, residual {:.1e}", progress.iteration, progress.residual));
        }
        ControlFlow::Continue(())
    }
}

/// With `up_to_constants`, the error leaves out the constant in each region that nothing pins.
pub fn solve(file: &ProblemFile, up_to_constants: bool) -> Outcome<Answer> {
    let (mut show, mut exact, mut enclosure, mut levels) = (progress_bar(), file.exact.clone(), None, String::new());
    let observer = move |progress: &Progress| show("", progress);
    let (result, points) = match &file.equation {
        Equation::Differences(problem) => {
            let mut solver = Solver::new(problem, &file.options)?;
            let result = solver.solve_observed(source(problem, &file.f)?, None, observer);
            enclosure = solver.enclosure().map(|(lower, upper)| [lower.to_owned(), upper.to_owned()]);
            levels = solver.to_string();
            if let Some(exact) = exact.as_mut().filter(|_| up_to_constants) {
                *exact = solver.without_means(&*exact)?.into();
            }
            (result.map(|solution| (solution.u, solution.report)), problem.clone())
        }
        Equation::Collocation(problem) => {
            let result = collocation::Solver::new(problem, &file.options)?.solve_observed(&file.f, None, observer);
            (result.map(|solution| (solution.spline.u(), solution.report)), Problem::new(problem.grid().clone()))
        }
        _ => return Err(Failure::Usage("this kind of equation has no command".into())),
    };
    let failure = result.as_ref().err().map(|error| Failure::Run(error.to_string()));
    let (u, mut report) = match result {
        Err(Error::NotConverged(last)) => (last.u, last.report),
        other => other?,
    };
    report.notes.extend_from_slice(&file.notes);
    let differences = exact.map(|exact| differences(&points, &u, &exact)).transpose()?;
    let singular = differences.as_ref().map_or(0, |(_, singular)| *singular);
    note_singular(&mut report, singular);
    let error = differences.map(|(error, _)| error).filter(|_| singular < u.len());
    Ok(Answer { u, report, error, enclosure, levels, failure })
}

/// Returns u minus the exact solution, with NaN inside bodies and where that is not finite, and the number of points
/// of the second kind.
pub fn differences(points: &Problem, u: &ArrayD<f64>, exact: &Field) -> Outcome<(ArrayD<f64>, usize)> {
    let (mut differences, mut singular) = (u - points.sample(exact)?, 0);
    differences.zip_mut_with(&points.media()?, |value, &medium| {
        singular += usize::from(medium != Medium::Body && !value.is_finite());
        *value = if medium != Medium::Body && value.is_finite() { *value } else { f64::NAN };
    });
    Ok((differences, singular))
}

pub fn note_singular(report: &mut Report, singular: usize) {
    let note = || format!("`exact` is not finite at {singular} points, which the error leaves out");
    report.notes.extend((singular > 0).then(note));
}

/// Samples a source, because the reported times start from arrays. Only a formula may be singular where it is not needed.
pub fn source(points: &Problem, f: &Field<'static>) -> Outcome<Field<'static>> {
    let values = Some(points.sample(f)?).filter(|values| values.iter().all(|value| value.is_finite()));
    let compact = |values: ArrayD<f64>| match values.first() {
        Some(&first) if values.iter().all(|&value| value == first) => first.into(),
        _ => Field::from(values),
    };
    Ok(values.map_or_else(|| f.clone(), compact))
}
