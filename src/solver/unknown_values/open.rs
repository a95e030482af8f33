//! Finds the values of open sides. An empty box takes two solves. Anything else in it answers to the values in turn, so
//! they are a fixed point, which Anderson mixing finds in a few solves from warm starts.

use std::ops::ControlFlow;

use super::series::{Series, Settling, Source};
use crate::discrete::Exterior;
use crate::multigrid::anderson::Anderson;
use crate::problem::{Boundary, Field, Problem, Progress, Report, Result, Side, Stop};
use crate::runtime::larger;
use crate::solver::Solver;

pub(super) struct OpenSides {
    exterior: Exterior,
    /// A solver for Laplace's equation in the empty box, once one has been needed.
    empty_box: Option<Box<Solver>>,
    /// The values that the last solve ended with.
    last: Vec<f64>,
}

impl Solver {
    /// The values from which a solve starts. The list is empty if no side is open.
    pub(super) fn last_open_sides(&mut self, from_zero: bool) -> Vec<f64> {
        if self.system.open.is_none() {
            return Vec::new();
        }
        let new = || OpenSides { exterior: Exterior::new(&self.system), empty_box: None, last: Vec::new() };
        let open = self.unknown_values.open.get_or_insert_with(new);
        if from_zero || open.last.is_empty() { vec![0.0; open.exterior.len()] } else { open.last.clone() }
    }

    pub(super) fn keep_open_sides(&mut self, values: Vec<f64>) {
        self.unknown_values.open.iter_mut().for_each(|open| open.last.clone_from(&values));
    }

    /// Solves with the present values of the bodies. `sides` holds the values of the open sides: a guess, and then the answer.
    pub(super) fn settle_open_sides(
        &mut self,
        series: &mut Series,
        source: &Source,
        (u, sides): (&mut [f64], &mut [f64]),
        from_zero: bool,
    ) -> Result<Report> {
        let Some(mut open) = self.unknown_values.open.take_if(|_| self.system.open.is_some()) else {
            return series.solve(self, source, u, from_zero);
        };
        let report = open.settle(self, series, source, (u, sides), from_zero);
        self.unknown_values.open = Some(open);
        report
    }
}

impl OpenSides {
    fn settle(
        &mut self,
        solver: &mut Solver,
        series: &mut Series,
        source: &Source,
        (u, sides): (&mut [f64], &mut [f64]),
        from_zero: bool,
    ) -> Result<Report> {
        let mut solve = |solver: &mut Solver, u: &mut [f64], sides: &[f64], from_zero: bool| {
            solver.system.set_open_sides(sides);
            series.solve(solver, source, u, from_zero)
        };
        if solver.system.open.as_ref().is_some_and(|medium| medium.is_empty) {
            sides.fill(0.0);
            u.fill(0.0);
            let closed = solve(solver, u, sides, true)?;
            if !closed.converged {
                return Ok(closed);
            }
            sides.copy_from_slice(&self.exterior.side_values(&solver.system, source.f, &|at| u[at])?);
            // Full multigrid from zero gains more than a guess that lacks the values of the sides.
            u.fill(0.0);
            return solve(solver, u, sides, true);
        }
        let (mut harmonic, mut anderson, mut settling) = (solver.zeros()?, Anderson::default(), Settling::default());
        let mut report = solve(solver, u, sides, from_zero)?;
        while report.converged {
            let of_empty_box = self.extend_harmonically(solver, sides, &mut harmonic)?;
            if !of_empty_box.converged {
                return Ok(Report { converged: false, stop: of_empty_box.stop, ..report });
            }
            let mut next = self.exterior.side_values(&solver.system, source.f, &|at| u[at] - harmonic[at])?;
            let defects: Vec<f64> = next.iter().zip(&*sides).map(|(next, value)| next - value).collect();
            anderson.mix((&solver.system.pool, solver.system.mesh.team()), &defects, &mut next)?;
            let steps = next.iter().zip(&*sides).map(|(next, value)| next - value);
            if settling.is_over(solver, u, steps.chain(defects).map(f64::abs).fold(0.0, larger), &mut report) {
                break;
            }
            sides.copy_from_slice(&next);
            report = solve(solver, u, sides, false)?;
            if report.stop == Stop::AbsoluteTolerance && report.iterations == 0 {
                break;
            }
        }
        Ok(report)
    }

    /// Makes `harmonic`, which holds a guess, the solution in the empty box for these values of its sides.
    fn extend_harmonically(&mut self, solver: &Solver, sides: &[f64], harmonic: &mut [f64]) -> Result<Report> {
        let mut empty_box = match (self.empty_box.take(), &solver.system.open) {
            (None, Some(medium)) => {
                let problem = Problem::new(medium.grid.clone()).boundary(Side::All, Boundary::open());
                Box::new(Solver::new(&problem, &solver.options.clone().absolute_tolerance(0.0))?)
            }
            (known, _) => known.expect("the sides are open"),
        };
        empty_box.options.tolerance = solver.options.tolerance;
        empty_box.system.set_open_sides(sides);
        let (zero, from_zero) = (Field::from(0.0), harmonic.iter().all(|&value| value == 0.0));
        let mut unobserved = |_: &Progress| ControlFlow::Continue(());
        let source = empty_box.no_source(&zero)?;
        let report = Series::new(&mut unobserved).solve(&mut empty_box, &source, harmonic, from_zero);
        empty_box.state.events.clear();
        self.empty_box = Some(empty_box);
        report
    }
}
