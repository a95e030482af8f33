//! Random linear problems at the limits of f64: contrasts up to 1e30, sources of any size, periodic jumps, inlets on sides that
//! are partly solid, and warm starts after an update. `VCYCLE_PROBLEMS` sets how many.

use std::cell::RefCell;
use std::ops::ControlFlow;

use fastrand::Rng;
use proptest::prelude::any;
use vcycle::ndarray::ArrayD;
use vcycle::{Boundary, Error, Layout, Problem, Solution, Solver, Stop};

use crate::devices::{cpu, gpus};
use crate::network::solve_network;
use crate::random::{pattern, pick};
use crate::reference::{DIRICHLET, NEUMANN, SIDES, Spec};
use crate::{check_property, count_from, largest};

#[derive(Clone)]
struct Case {
    spec: Spec,
    /// Across the first axis, if that is periodic.
    jump: f64,
}

fn material(rng: &mut Rng, shape: &[usize], contrast: f64) -> ArrayD<f64> {
    let (threshold, solid) = (pick(rng, &[0.3, 0.15, 0.0, -0.1]), pick(rng, &[1.0, 1.0, 0.3]));
    let k = match rng.u8(..4) {
        0 => pattern(rng, shape).mapv(|draw| contrast.powf(draw - 0.5)),
        _ => pattern(rng, shape).mapv(|draw| if draw < threshold { 1.0 / contrast } else { 1.0 }),
    };
    k * pattern(rng, shape).mapv(|draw| f64::from(draw < solid))
}

impl Case {
    fn new(rng: &mut Rng, contrast: f64) -> Self {
        let (dimensions, most) = pick(rng, &[(1, 200), (2, 28), (2, 28), (3, 8)]);
        let cells: Vec<_> = (0..dimensions).map(|_| rng.usize(3..=most)).collect();
        let ends = [(); 3].map(|()| (rng.u8(..3) > 0).then(|| [(); 2].map(|()| pick(rng, &[DIRICHLET, NEUMANN]))));
        let mut spec = Spec::new(&cells, pick(rng, &[Layout::Vertex, Layout::Cell]), &ends);
        let shape = spec.f.shape().to_vec();
        spec.k.fill(material(rng, &shape, contrast));
        let source = pick(rng, &[1.0, 1.0 / contrast, 0.0]);
        spec.f = (pattern(rng, &shape) + 0.1) * source * spec.k[0].mapv(|k| f64::from(k > 0.0));
        spec.inflow = source;
        Self { spec, jump: if ends[0].is_none() { pick(rng, &[0.0, 1.0, 1.0]) } else { 0.0 } }
    }

    /// The case whose answer is `factor` times this one's.
    fn times(&self, factor: f64) -> Self {
        Self {
            spec: Spec { f: &self.spec.f * factor, data: self.spec.data * factor, ..self.spec.clone() },
            jump: self.jump * factor,
        }
    }

    fn problem<'p>(&'p self) -> Problem<'p> {
        let problem = self.spec.problem().k(&self.spec.k[0]);
        let with_jump = |problem: Problem<'p>, side| problem.boundary(side, Boundary::periodic_with_jump(self.jump));
        if self.jump == 0.0 { problem } else { SIDES[0].into_iter().fold(problem, with_jump) }
    }

    fn exact(&self) -> ArrayD<f64> {
        let (shape, stride) = (self.spec.f.shape(), self.spec.f.strides()[0] as usize);
        let crosses = |from: usize, to: usize| f64::from(from / stride == shape[0] - 1 && to / stride == 0);
        let u =
            solve_network(&self.spec.assemble(true), |from, to| self.jump * (crosses(from, to) - crosses(to, from)));
        ArrayD::from_shape_vec(shape, u).unwrap()
    }

    /// What leaves through the sides must be what the sources put in.
    fn check_balance(&self, u: &ArrayD<f64>) -> Result<(), String> {
        let (spec, system, problem) = (&self.spec, self.spec.assemble(true), self.problem());
        let fluxes = problem.fluxes(&spec.f, u).unwrap();
        let sides = SIDES.iter().zip(&spec.ends).flat_map(|(sides, _)| *sides);
        let outflows: Vec<_> = sides.map(|side| fluxes.outflow(side)).collect();
        let (cell, u) = (spec.spacing.iter().product::<f64>(), u.as_slice().unwrap());
        let is_live = |at: usize| system.given[at] != Some(0.0) || !system.rows[at].links.is_empty();
        let sources: Vec<_> =
            spec.f.iter().enumerate().map(|(at, f)| f * system.volumes[at] * cell * f64::from(is_live(at))).collect();
        let imbalance = outflows.iter().sum::<f64>() - sources.iter().sum::<f64>();
        let faces: f64 = fluxes.faces().iter().zip(&spec.spacing).map(|(faces, h)| faces.abs().sum() * cell / h).sum();
        let rounding: f64 = (0..u.len()).map(|at| 16.0 * f64::EPSILON * system.terms(at, u) * cell).sum();
        let allowed = 1e-5 * (faces + sources.iter().map(|source| source.abs()).sum::<f64>()) + rounding;
        if imbalance.abs() <= allowed || !system.floating.is_empty() {
            Ok(())
        } else {
            Err(format!("the flows are out by {imbalance:e}"))
        }
    }
}

/// Returns whether the solve succeeded, or else a fault.
fn trial(decades: i32, seed: u64) -> Result<bool, String> {
    let (rng, contrast) = (&mut Rng::with_seed(seed), 10_f64.powi(decades));
    let mut case = Case::new(rng, contrast);
    // The factor is a power of two from 1e-320 to 1e300, so that the problem is scaled exactly.
    let exponent =
        pick(rng, &[0, 0, rng.clone().i32(-1063..=997), rng.clone().i32(-1063..-990), rng.clone().i32(900..=997)]);
    let factor = 2_f64.powi(exponent / 2) * 2_f64.powi(exponent - exponent / 2);
    if exponent < -800 {
        (case.spec.data, case.jump, case.spec.f) = (0.0, 0.0, &case.spec.f * factor / factor);
    }
    let options = gpus().get(rng.usize(..20)).map_or(cpu(), |gpu| cpu().gpu(gpu)).remove_imbalance(true);
    let (scaled, exact) = (case.times(factor), case.exact());
    let mut earlier = scaled.clone();
    let is_warm = rng.u8(..3) == 0;
    if is_warm {
        let change =
            pattern(rng, exact.shape()).mapv(|draw| if draw > 0.4 { 1.0 / contrast } else { 1.0 + 0.1 * draw });
        earlier.spec.k[0] *= &change;
    }
    let mut solver = Solver::new(&earlier.problem(), &options).map_err(|error| error.to_string())?;
    let guess = is_warm.then(|| solver.solve(&earlier.spec.f).ok()).flatten();
    solver.update(&scaled.problem()).map_err(|error| error.to_string())?;
    let describe = |fault: String| {
        format!(
            "{fault}; {:?} {:?} {:?} jump {} 2^{exponent} warm {is_warm}",
            case.spec.cells, case.spec.layout, case.spec.ends, case.jump
        )
    };
    let Solution { u, report, .. } =
        match solver.solve_observed(&scaled.spec.f, guess.map(|last| last.u.into()), |_| ControlFlow::Continue(())) {
            Ok(solution) => solution,
            Err(Error::NotConverged(last))
                if last.report.notes.iter().any(|note| note.contains("use k = 0")) || decades <= 12 =>
            {
                (decades < 15).then(|| eprintln!("{}", describe(format!("1e{decades} {seed}: {}", last.report))));
                return Ok(false);
            }
            // The answer, or a term of the equation, may be beyond the range of f64.
            Err(error) if error.is_bad_input() && largest(&exact).max(1.0) * factor > 1e300 => return Ok(true),
            Err(error) => return Err(describe(error.to_string())),
        };
    let (u, range) = (u / factor, exact.fold(f64::MIN, |a, &b| a.max(b)) - exact.fold(f64::MAX, |a, &b| a.min(b)));
    let (error, rounding) =
        (largest(&(&u - &exact)), 1e3 * f64::EPSILON * largest(&exact) + f64::from_bits(1) / factor);
    if error > 1e-5 * range + rounding {
        let wrong = (&u - &exact)
            .indexed_iter()
            .filter(|(_, gap)| gap.abs() > 0.5 * error)
            .map(|(at, _)| (case.spec.k[0][&at], at))
            .collect::<Vec<_>>();
        return Err(describe(format!(
            "the error is {error:e} in a range of {range:e} at {} points, first {:?}: {report}",
            wrong.len(),
            wrong[0]
        )));
    } else if report.stop == Stop::Tolerance && exponent > -800 {
        case.check_balance(&u).map_err(describe)?;
    }
    Ok(true)
}

#[test]
fn no_extreme_problem_is_reported_wrongly() {
    // The problems and the successes, below a contrast of 1e15 and from there on.
    let tally = RefCell::new([[0_u64; 2]; 2]);
    check_property(count_from("VCYCLE_PROBLEMS", 600), (0..=30, any::<u64>()), |(decades, seed)| {
        let (is_solved, counts) = (trial(decades, seed)?, &mut tally.borrow_mut()[usize::from(decades >= 15)]);
        *counts = [counts[0] + 1, counts[1] + u64::from(is_solved)];
        Ok(())
    });
    let tally @ [[moderate, solved], _] = tally.into_inner();
    println!("{tally:?}");
    assert!(solved * 100 >= moderate * 99, "{tally:?}");
}

#[test]
fn draws_whose_floating_regions_wander_off_or_whose_answers_near_overflow_are_reported_rightly() {
    for (decades, seed) in [
        (10, 413),
        (15, 697),
        (15, 42118283123186841),
        (20, 981),
        (25, 12312294376259464934),
        (30, 1053),
        (11, 14962512220747985810),
        (9, 14291821420669997074),
    ] {
        trial(decades, seed).unwrap();
    }
}
