//! Random problems: a solve meets its tolerance by the reference's residual, or says that it did not.
//! `VCYCLE_PROBLEMS` sets how many, and `VCYCLE_SEED` the first.

use fastrand::Rng;
use vcycle::interop::Tuning;
use vcycle::{
    Coarsening, Cycle, Error, Krylov, Layout, Method, Options, Precision, Prolongation, Reaction, Restriction,
    Smoother, Solver, Stop,
};

use crate::devices::{cpu, gpus, has_f64};
use crate::reference::{DIRICHLET, NEUMANN, Spec};
use crate::{count_from, noise};

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn random_spec(rng: &mut Rng) -> Spec {
    let dimensions = rng.usize(1..=3);
    let cells: Vec<_> =
        (0..dimensions).map(|_| 1 + (rng.f64().powi(2) * [400.0, 70.0, 20.0][dimensions - 1]) as usize).collect();
    let (flows, unit) = (rng.u8(..10) == 0, pick(rng, &[1.0, 1.0, 1.0, 1e-9, 1e12]));
    let sides: &[_] =
        if flows { &[DIRICHLET] } else { &[DIRICHLET, NEUMANN, NEUMANN, [unit * 10_f64.powi(rng.i32(-3..4)), 1.0]] };
    let ends =
        [0, 1, 2].map(|axis| (rng.u8(..4) > 0 || (flows && axis == 0)).then(|| [pick(rng, sides), pick(rng, sides)]));
    let mut spec =
        Spec::new(&cells, if flows { Layout::Vertex } else { pick(rng, &[Layout::Vertex, Layout::Cell]) }, &ends);
    let shape = spec.f.shape().to_vec();
    spec.spacing.iter_mut().for_each(|h| *h *= pick(rng, &[1.0, 1.0, 1.0, 0.7, 3.0, 0.02]));
    let field = |rng: &mut Rng, value: &dyn Fn(f64) -> f64| noise(&shape, rng.u64(..)).mapv(value);
    let (contrast, solid) = (pick(rng, &[1.0, 4.0, 14.0]), pick(rng, &[0.4, 0.2, -0.1]));
    match rng.u8(..if flows { 1 } else { 6 }) {
        0 | 1 => {}
        2 => spec.k.fill(field(rng, &|draw| (contrast * draw).exp())),
        3 => spec.k.fill(field(rng, &|draw| f64::from(draw < solid))),
        4 => spec.k.iter_mut().for_each(|k| *k = field(rng, &|draw| (contrast * draw).exp())),
        _ => spec.k.iter_mut().for_each(|k| k.fill(pick(rng, &[1.0, 0.0, 1e3]))),
    }
    match rng.u8(..12) {
        0 => spec.c.fill(10_f64.powi(rng.i32(-3..7))),
        1 => spec.c = field(rng, &|draw| 100.0 * draw.max(0.0)),
        2 => spec.c.fill(-30.0 * rng.f64()),
        _ => {}
    }
    if rng.u8(..5) == 0 {
        spec.fixed = field(rng, &|draw| f64::from(draw > 0.47));
    }
    spec.b = spec.spacing.iter().map(|h| if flows { unit * 3.8 * (rng.f64() - 0.5) / h } else { 0.0 }).collect();
    spec.k.iter_mut().chain([&mut spec.c]).for_each(|values| *values *= unit);
    spec.f = field(rng, &|draw| unit * (draw + solid));
    spec.data = pick(rng, &[0.0, 1.0]) * if unit == 1.0 || flows { 1.0 } else { 0.0 };
    spec
}

fn random_options(rng: &mut Rng, is_symmetric: bool) -> Options {
    cpu()
        .tolerance(pick(rng, &[1e-4, 1e-8, 1e-11, 0.0]))
        .max_iterations(pick(rng, &[3, 100, 100]))
        .cycle(pick(rng, &[Cycle::V, Cycle::W, Cycle::F, Cycle::Fmg]))
        .smoother(pick(rng, &[Smoother::RedBlack, Smoother::Jacobi]))
        .sweeps(pick(rng, &[[2, 2], [1, 1], [0, 3], [3, 0]]))
        .restriction(pick(rng, &[Restriction::FullWeighting, Restriction::FullWeighting, Restriction::Injection]))
        .prolongation(pick(rng, &[Prolongation::Linear, Prolongation::Quadratic]))
        .krylov(pick(
            rng,
            &[Krylov::Auto, Krylov::None, Krylov::Gcr, if is_symmetric { Krylov::Cg } else { Krylov::Auto }],
        ))
        .coarsening(pick(rng, &[Coarsening::Auto, Coarsening::Geometric, Coarsening::Algebraic]))
        .method(pick(rng, &[[Method::Auto; 8].as_slice(), &[Method::Monotone, Method::Enclosure]].concat()))
}

/// What became of a problem, or what is wrong with that.
fn trial(seed: u64) -> Result<&'static str, String> {
    let rng = &mut Rng::with_seed(seed);
    let spec = random_spec(rng);
    let (is_default, is_definite) = (rng.bool(), spec.c.iter().all(|&c| c >= 0.0));
    let mut options =
        if is_default { cpu() } else { random_options(rng, spec.b.iter().all(|&b| b == 0.0)) }.remove_imbalance(true);
    let gpu = gpus().get(rng.usize(..8));
    let precision = if is_default {
        Precision::Mixed
    } else {
        pick(rng, &[Precision::Mixed, Precision::Single, Precision::Double])
    };
    let precision = if precision == Precision::Double && gpu.is_some_and(|gpu| !has_f64(gpu)) {
        Precision::Mixed
    } else {
        precision
    };
    options = options.precision(precision);
    if let Some(gpu) = gpu {
        options = options
            .gpu(&gpu.clone().tuning(if is_default { Tuning::Hardware } else { Tuning::Plain }))
            .handoff(pick(rng, &[0, 200]));
    }
    let (cubic, bound) = (if rng.u8(..6) == 0 { 3.0 } else { 0.0 }, if rng.u8(..6) == 0 { 1.0 } else { f64::INFINITY });
    let mut problem = spec.problem();
    if cubic > 0.0 {
        problem = problem.g(Reaction::expression("3 * u^3 + 3 * u").unwrap());
    }
    if bound.is_finite() {
        problem = problem.lower(-bound).upper(bound);
    }
    let guess = (rng.u8(..4) == 0).then(|| noise(spec.f.shape(), seed).into());
    let result = Solver::new(&problem, &options)
        .and_then(|mut solver| solver.solve_observed(&spec.f, guess, |_| std::ops::ControlFlow::Continue(())));
    let solution = match result {
        Ok(solution) => solution,
        Err(Error::NotConverged(last)) => *last,
        Err(Error::Unsupported { .. }) if !is_default => return Ok("refused by a monotone method"),
        Err(error) => return Err(error.to_string()),
    };

    let (system, report, u) =
        (spec.assemble(cubic == 0.0 && bound.is_infinite()), &solution.report, solution.u.as_slice().unwrap());
    let describe =
        |what: String| format!("{what}; {:?} {:?} {:?} {cubic} {bound}\n{report}", spec.cells, spec.layout, spec.ends);
    let size = solution.u.fold(0.0, |size: f64, value| size.max(value.abs()));
    let g = |at: usize| cubic * (u[at].powi(3) + u[at]);
    let residual = system.norm(|at| {
        let residual = system.residual(at, u) - g(at);
        residual.abs().min((bound - residual.signum() * u[at]) * system.diagonal(at).abs())
    });
    let (start, terms) = (system.start(), system.norm(|at| system.terms(at, u) + g(at).abs()));
    let (reference, noise) = (
        system.norm(|at| system.residual(at, &start).abs().min(bound * system.diagonal(at).abs())),
        8.0 * f64::EPSILON * terms,
    );
    let floor = if precision == Precision::Single { f64::from(f32::EPSILON) * terms } else { noise };
    if u.iter().any(|value| !value.is_finite() || value.abs() > bound) {
        Err(describe("the answer is not finite or not within its bounds".into()))
    } else if system.given.iter().zip(u).any(|(given, u)| given.is_some_and(|given| (given - u).abs() > 1e-12)) {
        Err(describe("a given value was changed".into()))
    } else if report.converged && system.floating.iter().any(|region| system.mean(region, u).abs() > 1e-12 * size) {
        Err(describe("a floating region has a mean".into()))
    } else if residual.is_finite() && (residual - report.residual * reference).abs() > 1e-3 * residual + noise {
        Err(describe(format!("the true residual is {:e}", residual / reference)))
    } else if report.stop == Stop::Rounding
        && (residual > floor + noise || (report.residual > 1e-3 && precision != Precision::Single))
    {
        Err(describe(format!("the floor is {:e}", floor / reference)))
    } else {
        Ok(match (report.converged, is_default && is_definite) {
            (true, _) => "solved",
            (false, false) => "failed truthfully",
            (false, true) => {
                eprintln!("seed {seed}: {}", describe("the defaults failed".into()));
                "failed truthfully with the defaults"
            }
        })
    }
}

#[test]
fn no_random_problem_is_reported_wrongly() {
    let (first, count) = (count_from("VCYCLE_SEED", 0), count_from("VCYCLE_PROBLEMS", 600));
    let mut tally = std::collections::BTreeMap::<_, u64>::new();
    for seed in first..first + count {
        let outcome = std::panic::catch_unwind(|| trial(seed)).unwrap_or(Err("it panicked".into()));
        *tally.entry(outcome.inspect_err(|fault| eprintln!("seed {seed}: {fault}")).unwrap_or("WRONG")).or_default() +=
            1;
    }
    println!("{tally:?}");
    assert!(
        !tally.contains_key("WRONG")
            && tally.get("failed truthfully with the defaults").is_none_or(|&failed| failed <= count / 200)
    );
}
