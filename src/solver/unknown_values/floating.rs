//! Finds the values of floating bodies by Newton's method, with their capacitance matrix as the Jacobian.
//!
//! A linear problem needs the response to each body once for all its sources. A step then adds multiples of those to u, and
//! the solve after it only confirms the sum. A nonlinear problem takes its responses from differences of solves.

use faer::linalg::solvers::Solve;

use super::capacitance::Response;
use super::series::{Series, Settling, Source};
use crate::discrete::UngroundedGroup;
use crate::problem::{Error, Report, Result, Stop};
use crate::runtime::larger;
use crate::solver::Solver;

/// A nonlinear response is measured by raising a body by this share of the size of u.
const TRIAL_RISE: f64 = 1e-3;
/// A nonlinear step that fails is shortened by this factor, at most this many times.
const SHORTENING: (f64, usize) = (0.25, 12);

pub(super) struct Responses {
    of_bodies: Vec<Response>,
    ungrounded: Vec<UngroundedGroup>,
}

/// The values of the floating bodies and of the open sides, and the u that goes with them.
struct Iterate<'a> {
    values: Vec<f64>,
    sides: &'a mut [f64],
    u: &'a mut [f64],
}

impl Iterate<'_> {
    fn advance(&mut self, solver: &Solver, responses: &[Response], rises: &[f64], length: f64) {
        for ((value, response), rise) in
            self.values.iter_mut().zip(responses).zip(rises.iter().map(|rise| length * rise))
        {
            *value += rise;
            self.sides.iter_mut().zip(&response.sides).for_each(|(side, change)| *side += rise * change);
            solver.system.pool.update(self.u, |at, u| u + rise * response.u[at]);
        }
    }
}

fn largest(values: &[f64]) -> f64 {
    values.iter().map(|value| value.abs()).fold(0.0, larger)
}

/// The search for the values. `bodies` holds the number and the charge of each floating body.
struct Search<'a, 's> {
    solver: &'a mut Solver,
    series: &'a mut Series<'s>,
    source: &'a Source<'a>,
    bodies: Vec<(usize, f64)>,
}

impl Search<'_, '_> {
    fn solve(&mut self, iterate: &mut Iterate, from_zero: bool) -> Result<Report> {
        self.solver
            .system
            .set_electrodes(self.bodies.iter().zip(&iterate.values).map(|(&(body, _), &value)| (body, value)));
        self.solver.settle_open_sides(self.series, self.source, (iterate.u, iterate.sides), from_zero)
    }

    /// Newton's step from the solution `u`. The first body of an ungrounded group stays, as its equation follows from the others.
    fn rises(&self, Responses { of_bodies, ungrounded }: &Responses, u: &[f64]) -> Result<Vec<f64>> {
        let (bodies, flows) = (&self.bodies, self.solver.system.flows_out_of_electrodes(u));
        let pending = self.solver.pending_flows(u, of_bodies.iter().map(|response| &response.u[..]))?;
        let stays = |own: usize| ungrounded.iter().any(|group| group.bodies[0] == bodies[own].0);
        let matrix = faer::Mat::from_fn(bodies.len(), bodies.len(), |own, other| {
            if stays(own) || stays(other) { f64::from(own == other) } else { of_bodies[other].flows[bodies[own].0] }
        });
        let lacking = |own: usize| if stays(own) { 0.0 } else { bodies[own].1 - flows[bodies[own].0] + pending[own] };
        Ok(matrix.partial_piv_lu().solve(faer::Col::from_fn(bodies.len(), lacking)).iter().copied().collect())
    }

    /// Measures the responses at a solution, or returns the report of a solve that failed.
    fn responses(&mut self, at: &Iterate) -> Result<Result<Vec<Response>, Report>> {
        let (mut responses, flows) = (Vec::new(), self.solver.system.flows_out_of_electrodes(at.u));
        for own in 0..self.bodies.len() {
            let (response, report) = if self.solver.system.is_linear() {
                self.solver.unit_response(self.series, self.bodies[own].0)?
            } else {
                let rise =
                    TRIAL_RISE * Some(self.solver.system.range(at.u)[1]).filter(|&size| size > 0.0).unwrap_or(1.0);
                let (mut u, mut sides, mut values) = (at.u.to_vec(), at.sides.to_vec(), at.values.clone());
                values[own] += rise;
                let report = self.solve(&mut Iterate { values, sides: &mut sides, u: &mut u }, false)?;
                let slopes =
                    |after: &[f64], before: &[f64]| after.iter().zip(before).map(|(a, b)| (a - b) / rise).collect();
                let flows = slopes(&self.solver.system.flows_out_of_electrodes(&u), &flows);
                (Response { u: slopes(&u, at.u), sides: slopes(&sides, at.sides), flows }, report)
            };
            if !report.converged {
                return Ok(Err(report));
            }
            responses.push(response);
        }
        Ok(Ok(responses))
    }

    /// Takes Newton's step, or as much of it as makes the next one shorter (Deuflhard, 2004). Returns that next one.
    fn step(&mut self, iterate: &mut Iterate, responses: &Responses, rises: &[f64]) -> Result<(Report, Vec<f64>)> {
        let is_linear = self.solver.system.is_linear();
        let (values, sides) = (iterate.values.clone(), iterate.sides.to_vec());
        let (u, mut length) = (if is_linear { Vec::new() } else { iterate.u.to_vec() }, 1.0);
        for attempts_left in (0..SHORTENING.1).rev() {
            iterate.advance(self.solver, &responses.of_bodies, rises, length);
            let is_last = is_linear || attempts_left == 0;
            match self.solve(iterate, false) {
                // The step may have taken g out of range.
                Err(Error::Value { .. } | Error::Invalid { .. }) if !is_last => {}
                outcome => {
                    let (report, next) = (outcome?, self.rises(responses, iterate.u)?);
                    let is_shorter = report.converged && largest(&next) < largest(rises);
                    if is_last || is_shorter || report.stop == Stop::Cancelled {
                        return Ok((report, next));
                    }
                }
            }
            iterate.values.clone_from(&values);
            iterate.sides.copy_from_slice(&sides);
            iterate.u.copy_from_slice(&u);
            length *= SHORTENING.0;
        }
        unreachable!("the last attempt returns")
    }

    fn settle(&mut self, iterate: &mut Iterate, responses: &mut Responses, from_zero: bool) -> Result<Report> {
        let (mut report, mut settling) = (self.solve(iterate, from_zero)?, Settling::default());
        let (mut rises, mut is_stale) = (Vec::new(), responses.of_bodies.is_empty());
        if !is_stale {
            rises = self.rises(responses, iterate.u)?;
        }
        while report.converged {
            if is_stale {
                let (restore, rhs) = (self.solver.system.saved_values(), self.solver.rhs.clone());
                let measured = self.responses(iterate);
                restore(&mut self.solver.system);
                self.solver.rhs = rhs;
                responses.of_bodies = match measured? {
                    Ok(measured) => measured,
                    Err(failed) => return Ok(failed),
                };
                rises = self.rises(responses, iterate.u)?;
            }
            let change = largest(&rises);
            if settling.is_over(self.solver, iterate.u, change, &mut report) {
                break;
            }
            (report, rises) = self.step(iterate, responses, &rises)?;
            is_stale = !self.solver.system.is_linear() && largest(&rises) > 0.1 * change;
        }
        Ok(report)
    }
}

impl Solver {
    /// Solves for a source, with the floating bodies at the values that give them their charges.
    pub(super) fn settle_floating_bodies(
        &mut self,
        series: &mut Series,
        source: &mut Source,
        (u, sides): (&mut [f64], &mut [f64]),
        from_zero: bool,
    ) -> Result<Report> {
        let bodies = self.system.floating_bodies();
        if bodies.is_empty() {
            return self.settle_open_sides(series, source, (u, sides), from_zero);
        }
        let known = self.unknown_values.floating.take().filter(|_| self.system.is_linear());
        let mut responses =
            known.unwrap_or_else(|| Responses { of_bodies: Vec::new(), ungrounded: self.system.ungrounded_groups() });
        for group in &responses.ungrounded {
            self.system.balance_group(group, &mut source.amounts, &mut source.balance, &self.options)?;
        }
        let guesses = (!from_zero).then(|| self.system.rises_for_charges(u));
        let values = bodies.iter().map(|&(body, _)| guesses.as_ref().map_or(0.0, |all| all[body])).collect();
        let mut iterate = Iterate { values, sides, u };
        let report = Search { solver: self, series, source, bodies }.settle(&mut iterate, &mut responses, from_zero)?;
        responses.ungrounded.iter().for_each(|group| self.system.remove_mean_of(group, iterate.u));
        self.unknown_values.floating = Some(responses);
        Ok(report)
    }
}
