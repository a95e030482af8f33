//! Turns any field into a sub- or super-solution, by adding a multiple of a barrier function w.
//!
//! For an M-matrix A with diagonal D, let w > 0 satisfy A w ≥ D. If u has the residual r, then
//! u − max(−r/D)·w is a sub-solution and u + max(r/D)·w a super-solution. Weighting by D, rather than
//! asking for A w ≥ 1, keeps the rounding error of a good conductor from shifting a poor one far.

use super::defect_correction::DefectCorrection;
use super::state::{BackendChoice, SolverState};
use super::workspace::Workspace;
use crate::discrete::System;
use crate::multigrid::backend::HostArrays;
use crate::multigrid::iteration::iterate_unobserved;
use crate::multigrid::monotone::Equation;
use crate::multigrid::stopping::Monitor;
use crate::problem::{Cycle, Error, Krylov, Options, Precision, Result};
use crate::runtime::{ThreadPool, memory};

/// A residual sums nine terms, each rounded twice, and g may lose a few more units.
const ROUNDING_UNITS: f64 = 8.0;
const SHIFT_TRIALS: usize = 24;

/// A system with its source, as the monotone methods see it.
#[derive(Clone, Copy)]
pub(super) struct DiscreteProblem<'a> {
    pub system: &'a System,
    pub rhs: &'a [f64],
}

impl Equation for DiscreteProblem<'_> {
    fn pool(&self) -> &ThreadPool {
        &self.system.pool
    }

    fn defect(&self, u: &[f64], at: usize, own: f64) -> f64 {
        let index = self.system.mesh.points.index(at);
        let row = self.system.row(index);
        if !row.is_unknown() {
            return 0.0;
        }
        self.rhs[at]
            - row.apply(own, |next| if next == at { own } else { u[next] })
            - self.system.reaction_at(index, own)[0]
    }

    fn stiffness(&self, u: &[f64], at: usize) -> f64 {
        let index = self.system.mesh.points.index(at);
        let slope = self.system.reaction_at(index, u[at])[1];
        self.system.row(index).diagonal() + if slope.is_finite() { slope.max(0.0) } else { 0.0 }
    }

    fn noise(&self, u: &[f64], at: usize) -> f64 {
        f64::EPSILON * self.system.terms_at(self.system.mesh.points.index(at), u, self.rhs)
    }

    fn colour(&self, at: usize) -> usize {
        self.system.mesh.points.index(at).iter().sum::<usize>() % 2
    }

    fn bounds(&self, at: usize) -> [f64; 2] {
        self.system.bounds_at(at)
    }
}

/// The barrier function w of a system. It is zero at the points that are not unknowns.
#[derive(Debug)]
pub(super) struct Barrier {
    w: Vec<f64>,
    /// Whether A w ≥ D holds. It does not if only g or a bound makes the solution unique. Then w is one at every
    /// unknown, and its multiple is found by search.
    is_strict: bool,
}

impl Barrier {
    /// Computes the barrier of the linear part of `system`. The bounds and g are removed meanwhile, and put back.
    pub fn new(system: &mut System, options: &Options, backend: &BackendChoice, workspace: &Workspace) -> Result<Self> {
        let method = options.method;
        if !system.regions.floating.is_empty() {
            return Err(Error::unsupported(format!(
                "method = \"{method}\" needs a unique solution, but a closed region fixes u only up to a constant; pin it, or use method = \"auto\""
            )));
        }
        let (g, bounds) = (system.g.take(), std::mem::take(&mut system.bounds));
        let barrier = Self::of_linear_part(system, options, backend, workspace);
        (system.g, system.bounds) = (g, bounds);
        barrier?.filter(|barrier| barrier.is_strict || !system.is_linear()).ok_or_else(|| {
            Error::unsupported(format!(
                "method = \"{method}\" needs an M-matrix, but no positive w with A w ≥ 1 was found: c or a Robin alpha is too negative, \
                 or the problem is too close to singular; use method = \"auto\""
            ))
        })
    }

    /// Solves A w = D roughly, and scales w up to make good the shortfall. If that fails it returns the barrier that is
    /// not strict, or `None` if a row sum is negative.
    fn of_linear_part(
        system: &System,
        options: &Options,
        backend: &BackendChoice,
        workspace: &Workspace,
    ) -> Result<Option<Self>> {
        let (pool, points) = (&system.pool, &system.mesh.points);
        let (mut w, mut diagonals) = (memory::zeroed(system.len())?, workspace.lend(system.len())?);
        system.each_point(&mut diagonals, |index, _, _| system.row(index).magnitude());
        let is_pinned = pool.max(w.len(), |at| system.row(points.index(at)).row_sum.abs()) > 0.0;
        let precision = if options.precision == Precision::Double { Precision::Double } else { Precision::Mixed };
        let options = options.clone().krylov(Krylov::Auto).cycle(Cycle::V).precision(precision).max_iterations(100);
        // The first tolerance is enough if the diagonals are alike. With a large contrast the norm says nothing about
        // the weak rows, so a second solve goes on as far as it can.
        for tolerance in [0.1 / (w.len() as f64).sqrt(), 0.0].into_iter().filter(|_| is_pinned) {
            let mut state = SolverState::new(system, &options, backend.clone(), false)?;
            let mut monitor = Monitor::new(&options.clone().tolerance(tolerance), system.norm(&diagonals));
            let host = HostArrays { system, rhs: &diagonals, u: &mut w };
            iterate_unobserved(
                &mut DefectCorrection::start(&mut state, host, workspace, &mut monitor, false)?,
                &mut monitor,
            )?;
            system.given().for_each(|(at, _)| w[at] = 0.0);
            let equation = DiscreteProblem { system, rhs: &diagonals };
            let shortfall = pool.max(w.len(), |at| match diagonals[at] {
                0.0 => 0.0,
                _ if w[at] <= 0.0 => 1.0,
                diagonal => (equation.defect(&w, at, w[at]) + ROUNDING_UNITS * equation.noise(&w, at)) / diagonal,
            });
            if shortfall < 0.9 {
                pool.update(&mut w, |_, value| value / (1.0 - shortfall));
                return Ok(Some(Self { w, is_strict: true }));
            }
        }
        pool.update(&mut w, |at, _| f64::from(diagonals[at] > 0.0));
        Ok((!system.has_negative_row_sum).then_some(Self { w, is_strict: false }))
    }

    /// Writes to `out` a sub-solution (`direction` 1) or super-solution (−1) near `u`, and checks it point by point.
    /// With `proof` the defect must have the right sign by a margin that covers rounding, and otherwise only up to
    /// rounding. Returns false if none was found.
    pub fn shift(&self, equation: DiscreteProblem, u: &[f64], direction: f64, proof: bool, out: &mut [f64]) -> bool {
        let (system, pool) = (equation.system, equation.pool());
        let deficit = |field: &[f64], at: usize, units: f64| {
            if !proof {
                return equation.violation(field, at, direction);
            }
            let [lower, upper] = equation.bounds(at);
            let is_on_bound = if direction > 0.0 { field[at] <= lower } else { field[at] >= upper };
            if is_on_bound {
                0.0
            } else {
                units * equation.noise(field, at) - direction * equation.defect(field, at, field[at])
            }
        };
        let mut amount = pool.max(u.len(), |at| {
            let index = system.mesh.points.index(at);
            let gain = if self.is_strict { system.row(index).magnitude() } else { equation.stiffness(u, at) };
            if self.w[at] == 0.0 { 0.0 } else { deficit(u, at, 1.5 * ROUNDING_UNITS) / gain }
        });
        for trial in 0..SHIFT_TRIALS {
            pool.update(out, |at, _| {
                let [lower, upper] = equation.bounds(at);
                if self.w[at] == 0.0 { u[at] } else { (u[at] - direction * amount * self.w[at]).max(lower).min(upper) }
            });
            if pool.max(u.len(), |at| deficit(out, at, ROUNDING_UNITS)) == 0.0 {
                return true;
            }
            // A steep g may overflow at the full amount, and then far less is enough.
            let overflows = pool.max(u.len(), |at| equation.defect(out, at, out[at]).abs()) > 1e100;
            amount *= if overflows {
                0.15
            } else if trial == 0 && self.is_strict {
                1.01
            } else {
                4.0
            };
        }
        false
    }

    /// Refuses a g that decreases anywhere on the way between two fields.
    pub fn check_reaction(
        &self,
        system: &System,
        options: &Options,
        [from, to]: [&[f64]; 2],
        samples: usize,
    ) -> Result<()> {
        let (Some(g), points) = (&system.g, &system.mesh.points) else { return Ok(()) };
        let decreases_at = |at: usize| {
            let values =
                (0..=samples).map(|sample| from[at] + (to[at] - from[at]) * sample as f64 / samples.max(1) as f64);
            // A negative slope that is this small beside D/w is taken to be rounding error in g.
            let index = points.index(at);
            let least_slope = -1e-9 * if self.is_strict { system.row(index).magnitude() / self.w[at] } else { 1.0 };
            values.filter(|_| self.w[at] != 0.0).find(|&u| g.evaluate(points.position(index), u).slope < least_slope)
        };
        if system.pool.max(from.len(), |at| f64::from(decreases_at(at).is_some())) == 0.0 {
            return Ok(());
        }
        let (at, u) = (0..from.len()).find_map(|at| Some((at, decreases_at(at)?))).unwrap_or_default();
        Err(Error::unsupported(format!(
            "method = \"{}\" needs a g that does not decrease in u, but it decreases at u = {u:.6} (index {:?}); use method = \"auto\"",
            options.method,
            points.user_index(points.index(at))
        )))
    }
}
