//! Random problems: a solve keeps the promise of its tolerance, judged by the error against a direct
//! solve, or says that it did not. `VCYCLE_PROBLEMS` sets how many, and `VCYCLE_SEED` which.

use std::cell::RefCell;
use std::ops::ControlFlow;

use fastrand::Rng;
use vcycle::interop::Tuning;
use vcycle::ndarray::{Array, ArrayD, ArrayViewD, Axis};
use vcycle::{Error, Options, Precision, Solution, Solver, Stop};

use crate::devices::{cpu, gpus, has_f64};
use crate::random::{Draw, draws, pick, random_options};
use crate::random_terms::Case;
use crate::reference::SIDES;
use crate::{check_property, count_from, largest, noise};

impl Case {
    /// Whether the data decide the solution. A negative c may resonate, and with bounds alone to hold
    /// it a floating region may rest anywhere between them.
    fn is_well_posed(&self) -> bool {
        let may_drift = !self.reacts() && self.bound.is_finite() && !self.spec.assemble(true).floating.is_empty();
        self.spec.c.iter().all(|&c| c >= 0.0) && !may_drift
    }

    /// Checks what every solve promises, whether or not it succeeds.
    fn check_report(&self, Solution { u, report, .. }: &Solution) -> Result<(), String> {
        let (u, bound) = (u.as_slice().unwrap(), self.bound);
        let system = self.system_at(u);
        let residual = system.norm(|at| {
            let residual = system.residual(at, u) - self.sink(at, u[at])[0];
            residual.abs().min((bound - residual.signum() * u[at]) * system.diagonal(at).abs())
        });
        let start = system.start();
        let first = self.system_at(&start);
        let reference = first.norm(|at| first.residual(at, &start).abs().min(bound * first.diagonal(at).abs()));
        // The two sides sample the boundary data at positions that may differ in their last digit.
        // A mean of k(u) comes from quadrature, which is less exact than that.
        let unit = if self.k_scale.is_some() { 1e-11 } else { 32.0 * f64::EPSILON };
        let noise = unit * system.norm(|at| system.terms(at, u) + self.sink(at, u[at])[0].abs());
        let is_changed =
            |(given, u): (&Option<f64>, &f64)| given.is_some_and(|given| (given - u).abs() > 1e-12 * (1.0 + u.abs()));
        if u.iter().any(|value| !value.is_finite() || value.abs() > bound) {
            Err("the answer is not finite or not within its bounds".into())
        } else if system.given.iter().zip(u).any(is_changed) {
            Err("a given value was changed".into())
        } else if residual.is_finite() && (residual - report.residual * reference).abs() > 1e-3 * residual + noise {
            Err(format!("the true residual is {:e}", residual / reference))
        } else {
            Ok(())
        }
    }

    /// Checks what a success promises. Returns the error, if it is above rounding.
    fn check_success(&self, Solution { u, report, .. }: &Solution, settings: &Settings) -> Result<Option<f64>, String> {
        let exact = self.exact(u.iter().copied().collect());
        let range = exact.fold(f64::MIN, |a, &b| a.max(b)) - exact.fold(f64::MAX, |a, &b| a.min(b));
        let epsilon = if settings.precision == Precision::Single { f32::EPSILON.into() } else { f64::EPSILON };
        let (error, rounding) = (largest(&(u - &exact)), 100.0 * epsilon * largest(&exact));
        // A solve that stops at the rounding floor must be at least as good as the default tolerance asks.
        let allowed =
            1000.0 * if report.stop == Stop::Rounding { settings.tolerance.max(1e-8) } else { settings.tolerance };
        if error > (allowed * range).max(10.0 * rounding) {
            return Err(format!("the error is {error:e} in a range of {range:e}"));
        }
        if report.stop == Stop::Tolerance && self.bound.is_infinite() {
            self.check_flows(u, &exact, allowed.max(1e-13))?;
        }
        Ok(Some(error).filter(|&error| error > rounding))
    }

    fn check_flows(&self, u: &ArrayD<f64>, exact: &ArrayD<f64>, allowed: f64) -> Result<(), String> {
        let system = self.system_at(exact.as_slice().unwrap());
        if !system.floating.is_empty() {
            return Ok(());
        }
        // What crosses a periodic side stays in the box.
        let sides: Vec<_> = SIDES
            .iter()
            .zip(&self.spec.ends)
            .filter(|(_, ends)| ends.is_some())
            .flat_map(|(sides, _)| *sides)
            .collect();
        let problem = self.problem();
        let flows = |u: &ArrayD<f64>| {
            let fluxes = problem.fluxes(&self.spec.f, u).unwrap();
            Array::from_iter(sides.iter().map(|&side| fluxes.outflow(side))).into_dyn()
        };
        let (values, [f, c]) =
            (exact.as_slice().unwrap(), [&self.spec.f, &self.spec.c].map(|field| field.as_slice().unwrap()));
        // A point's imbalance is zero at an unknown, and the flow into a fixed point elsewhere.
        let inside = (0..values.len()).map(|at| {
            let source = f[at] - c[at] * values[at] - self.sink(at, values[at])[0];
            let into_fixed = if system.given[at].is_some() { system.residual(at, values) } else { 0.0 };
            system.volumes[at] * (source.abs() + into_fixed.abs())
        });
        // Across the sides, each face counts by itself, so that inflow and outflow on one side do not cancel.
        let across = |(axis, faces): (usize, &ArrayViewD<f64>)| {
            let ends = [0, faces.shape()[axis] - 1].map(|end| faces.index_axis(Axis(axis), end).abs().sum());
            if self.spec.ends[axis].is_some() { (ends[0] + ends[1]) / self.spec.spacing[axis] } else { 0.0 }
        };
        let across: f64 = problem.fluxes(&self.spec.f, exact).unwrap().faces().iter().enumerate().map(across).sum();
        let total = (across + inside.sum::<f64>()) * self.spec.spacing.iter().product::<f64>();
        let last_digits = exact * (noise(exact.shape(), 1) * 16.0 * f64::EPSILON);
        let [error, rounding] = [u, &(exact + last_digits)].map(|u| largest(&(flows(u) - flows(exact))));
        if error <= allowed * total + rounding {
            Ok(())
        } else {
            Err(format!("a flow is off by {error:e} of {total:e}"))
        }
    }
}

#[derive(Debug, Default)]
struct Tally {
    solved: u64,
    refused: u64,
    /// Well-posed problems at the default settings, and how many of them failed.
    defaults: u64,
    failed_defaults: u64,
    /// Successes whose error is above rounding, and how many of them were estimated within a factor of 10.
    measured: u64,
    well_estimated: u64,
}

struct Settings {
    options: Options,
    is_default: bool,
    tolerance: f64,
    precision: Precision,
}

impl Settings {
    /// The defaults for half the problems, and a GPU for a tenth.
    fn new(rng: &mut Rng, is_symmetric: bool) -> Self {
        let (is_default, gpu) = (rng.bool(), gpus().get(rng.usize(..20)));
        let precisions =
            &[Precision::Mixed, Precision::Single, Precision::Double][..2 + usize::from(gpu.is_none_or(has_f64))];
        let (options, tolerance, precision) = match is_default {
            true => (cpu(), 1e-8, Precision::Mixed),
            false => (random_options(rng, is_symmetric), pick(rng, &[1e-4, 1e-8, 1e-11, 0.0]), pick(rng, precisions)),
        };
        let options = match gpu {
            Some(gpu) if is_default => options.gpu(gpu),
            Some(gpu) => options.gpu(&gpu.clone().tuning(Tuning::Plain)).handoff(pick(rng, &[0, 200])),
            None => options,
        };
        Self {
            options: options.tolerance(tolerance).precision(precision).remove_imbalance(true),
            is_default,
            tolerance,
            precision,
        }
    }
}

fn trial(draw: &Draw, tally: &mut Tally) -> Result<(), String> {
    let rng = &mut Rng::with_seed(draw.seed);
    let case = Case::new(draw, rng);
    let settings = Settings::new(rng, case.is_symmetric());
    let is_default = settings.is_default;
    let (is_well_posed, scatter) = (case.is_well_posed(), noise(case.spec.f.shape(), draw.seed));
    let guess = match rng.u8(..8) {
        0 => Some(scatter),
        1 => Some(scatter * 0.0 + case.spec.offset),
        // A warm start, as from the last time step: the answer, slightly shifted and roughened.
        2 | 3 if is_well_posed && case.is_linear() => {
            let exact = case.exact(case.system_at(&[]).start());
            let change = 10_f64.powi(-rng.i32(2..9)) * largest(&(&exact - exact.mean().unwrap()));
            Some(exact + (scatter * pick(rng, &[0.0, 1.0]) + 1.0) * change)
        }
        _ => None,
    };
    let result = Solver::new(&case.problem(), &settings.options).and_then(|mut solver| {
        solver.solve_observed(&case.spec.f, guess.map(Into::into), |_| ControlFlow::Continue(()))
    });
    let solution = match result {
        Ok(solution) => solution,
        Err(Error::NotConverged(last)) => *last,
        // The monotone methods refuse what their theory does not cover.
        Err(Error::Unsupported { .. }) if !is_default => {
            tally.refused += 1;
            return Ok(());
        }
        Err(error) => return Err(error.to_string()),
    };
    let report = &solution.report;
    let describe = |fault: String| format!("{fault}; {} {draw:?}\n{:?}\n{report}", case.describe(), settings.options);
    case.check_report(&solution).map_err(describe)?;
    tally.solved += u64::from(report.converged);
    tally.defaults += u64::from(is_default && is_well_posed);
    if is_default && is_well_posed && !report.converged {
        tally.failed_defaults += 1;
        eprintln!("{}", describe("the defaults failed".into()));
    } else if report.converged
        && is_well_posed
        && let Some(error) = case.check_success(&solution, &settings).map_err(describe)?
    {
        tally.measured += 1;
        tally.well_estimated += u64::from((0.1..=10.0).contains(&(report.error_estimate / error)));
    }
    Ok(())
}

#[test]
fn no_random_problem_is_reported_wrongly() {
    let (count, tally) = (count_from("VCYCLE_PROBLEMS", 1000), RefCell::new(Tally::default()));
    check_property(count, draws(), |draw| trial(&draw, &mut tally.borrow_mut()));
    let tally = tally.into_inner();
    println!("{tally:?}");
    assert!(tally.refused <= count / 20 && tally.solved >= count * 3 / 4, "{tally:?}");
    assert!(tally.failed_defaults <= tally.defaults.div_ceil(1000), "{tally:?}");
    assert!(tally.well_estimated * 100 >= tally.measured * 95, "{tally:?}");
}

#[test]
fn draws_that_fool_simpler_stopping_rules_are_reported_rightly() {
    // Conjugate gradients stand still among penalties in the first, and one exact cycle hides its rounding in the second.
    for (cells, contrast, penalty, seed) in
        [(vec![1, 11], 6, Some(16), 2716740939095401554), (vec![278], 0, None, 1780429334644406574)]
    {
        trial(&Draw { cells, contrast, offset: Some(3), penalty, units: [0, 0], seed }, &mut Tally::default()).unwrap();
    }
    // Newton's method takes over from a device with an answer that needs no step.
    let (cells, seed) = (vec![1, 1, 1], 7009464803640379898);
    trial(&Draw { cells, contrast: 0, offset: None, penalty: None, units: [8, 0], seed }, &mut Tally::default())
        .unwrap();
    // Here conjugate gradients take such short steps that those look like rounding errors.
    let (cells, seed) = (vec![12, 13], 13859127693225800418);
    trial(&Draw { cells, contrast: 0, offset: Some(4), penalty: None, units: [0, 0], seed }, &mut Tally::default())
        .unwrap();
}
