//! The monotone methods and the enclosure, checked at every iterate and point.

use std::ops::ControlFlow;

use vcycle::mfunction::{self, FixedPoint, Point};
use vcycle::ndarray::ArrayD;
use vcycle::{
    Approach, Boundary, Cycle, Error, Grid, Layout, Method, Options, Problem, Progress, Reaction, Side, Solver, solve,
};

use crate::devices::{cpu, everywhere};
use crate::nonlinear::example;
use crate::pinned::pinned;
use crate::reference::{DIRICHLET, NEUMANN, Spec, gap};
use crate::{assert_refused, expression, largest};

const SIDES: [(Approach, f64); 2] = [(Approach::Below, 1.0), (Approach::Above, -1.0)];

/// Checks that the iterates move one way, towards `expected`, with `defect` keeping their sign.
fn watcher<'a>(
    direction: f64,
    expected: &'a [f64],
    defect: impl Fn(&[f64], usize) -> f64 + 'a,
) -> impl FnMut(&Progress) -> ControlFlow<()> + 'a {
    let mut previous = vec![-direction * f64::INFINITY; expected.len()];
    move |progress| {
        let u: Vec<f64> =
            if direction > 0.0 { &progress.lower } else { &progress.upper }.as_ref().unwrap().iter().copied().collect();
        for at in 0..u.len() {
            assert!(
                direction * (u[at] - previous[at]) >= 0.0,
                "turned back at {at} in iteration {}",
                progress.iteration
            );
            assert!(
                direction * (expected[at] - u[at]) >= -1e-12,
                "passed the solution at {at} in iteration {}",
                progress.iteration
            );
            assert!(direction * defect(&u, at) >= -1e-10, "left its side at {at} in iteration {}", progress.iteration);
        }
        previous = u;
        ControlFlow::Continue(())
    }
}

#[test]
fn sequences_and_enclosures_bracket_elliptic_and_obstacle_solutions() {
    for (cells, strength, height) in [
        (&[20, 17][..], 0.0, -1e9),
        (&[20, 17], 5.0, -1e9),
        (&[20, 17], 0.0, 1.2),
        (&[90], 5.0, 1.2),
        (&[6, 7, 6], 5.0, 1.2),
    ] {
        let spec = Spec::new(cells, Layout::Cell, &[Some([DIRICHLET; 2]), Some([DIRICHLET, NEUMANN]), None]);
        let (system, lower) =
            (spec.assemble(false), spec.problem().sample(expression("-9 * (x - 0.5)^2")).unwrap() + height);
        let floor = lower.as_slice().unwrap();
        let expected = system.solve_with(|u| [strength * u.powi(3), 3.0 * strength * u * u], floor);
        let mut problem = spec.problem();
        if strength > 0.0 {
            problem = problem.g(Reaction::expression("5 * u^3").unwrap());
        }
        if height > 0.0 {
            problem = problem.lower(&lower);
        }
        let defect = |u: &[f64], at: usize| {
            (system.residual(at, u) - strength * u[at].powi(3)).max((floor[at] - u[at]) * system.diagonal(at))
        };
        for ((approach, direction), (method, cycle)) in SIDES.into_iter().flat_map(|side| {
            [(Method::Monotone, Cycle::V), (Method::Monotone, Cycle::W), (Method::Enclosure, Cycle::V)]
                .map(|way| (side, way))
        }) {
            for options in everywhere(&Options::new().method(method).approach(approach).cycle(cycle)) {
                let solution = Solver::new(&problem, &options).unwrap().solve_observed(
                    &spec.f,
                    None,
                    watcher(direction, &expected, defect),
                );
                let solution = solution
                    .unwrap_or_else(|error| panic!("{cells:?} {strength} {height} {method} {approach}: {error}"));
                assert!(gap(&solution.u, &expected) < 1e-5 && pinned(&solution.report) <= 70, "{}", solution.report);
                // Only corrections from the coarse levels have a step length, so those of a companion solve do not.
                let by_companion =
                    solution.report.notes.iter().find_map(|note| note.split("companion solve after iteration ").nth(1));
                let own = by_companion
                    .map_or(solution.report.iterations, |rest| rest.split(',').next().unwrap().parse().unwrap());
                assert_eq!(solution.report.steps.len(), if method == Method::Monotone { own } else { 0 });
            }
        }
    }
}

#[test]
fn fixed_point_sequences_bracket_the_direct_solution() {
    for n in [16, 21] {
        let mut spec = Spec { data: 0.0, ..Spec::new(&[n, n], Layout::Vertex, &[Some([DIRICHLET; 2]); 2]) };
        spec.f.fill(6.0);
        let system = spec.assemble(false);
        let expected = system.solve_with(|u| [4.0 * u.atan(), 4.0 / (1.0 + u * u)], &[]);
        let map = FixedPoint(|p: &Point| {
            let around: f64 =
                [(0, -1), (0, 1), (1, -1), (1, 1)].iter().map(|&(axis, steps)| p.neighbour(axis, steps)).sum();
            let h2 = p.spacing()[0].powi(2);
            if p.is_on_side() {
                0.0
            } else {
                (around + h2 * (6.0 + 4.0 * (p.value() - p.value().atan()))) / (4.0 + 4.0 * h2)
            }
        });
        let defect = |u: &[f64], at: usize| {
            if system.given[at].is_some() { -u[at] } else { system.residual(at, u) - 4.0 * u[at].atan() }
        };
        for (approach, direction) in SIDES {
            let options = Options::new().method(Method::Monotone).approach(approach);
            let start = (direction < 0.0).then(|| expression("3 * x * (1 - x)"));
            let solution = mfunction::solve_observed(
                &Grid::new([n, n]),
                &map,
                start,
                &options,
                watcher(direction, &expected, defect),
            )
            .unwrap();
            assert!(
                gap(&solution.u, &expected) < 1e-7 && pinned(&solution.report) <= 50,
                "{n} {approach}: {}",
                solution.report
            );
        }
        let fas = mfunction::solve(&Grid::new([n, n]), &map, &Options::new()).unwrap();
        assert!(gap(&fas.u, &expected) < 1e-7 && pinned(&fas.report) <= 18, "{}", fas.report);
    }
}

#[test]
fn an_m_function_is_solved_in_three_dimensions() {
    let exact = |[x, y, z]: [f64; 3]| x * x + y * z;
    let function = |p: &Point| match p.is_on_side() {
        true => p.value() - exact(p.position()),
        false => {
            let bend = |axis: usize| {
                (2.0 * p.value() - p.neighbour(axis, -1) - p.neighbour(axis, 1)) / p.spacing()[axis].powi(2)
            };
            bend(0) + bend(1) + bend(2) + 2.0 + p.value().exp() - exact(p.position()).exp()
        }
    };
    let grid = Grid::new([14, 11, 16]);
    let solution = mfunction::solve(&grid, &function, &Options::new().tolerance(1e-10)).unwrap();
    let error = largest(&(solution.u - Problem::new(grid).sample(vcycle::Field::function(exact)).unwrap()));
    assert!(error < 1e-9 && pinned(&solution.report) <= 40, "{error}: {}", solution.report);
}

#[test]
fn the_monotone_method_gains_a_factor_of_0_7_per_cycle_where_relaxation_crawls() {
    let problem = Problem::new(Grid::new([128, 128]));
    let expected = solve(&problem, 1.0, &cpu().tolerance(1e-12)).unwrap().u;
    let rate = |options: Options| {
        let Err(Error::NotConverged(last)) = solve(&problem, 1.0, &options.max_iterations(10).tolerance(0.0)) else {
            panic!("too fast")
        };
        assert!(last.report.notes.is_empty());
        (largest(&(last.u - &expected)) / largest(&expected)).powf(0.1)
    };
    assert!(rate(cpu().method(Method::Monotone)) <= 0.7);
    assert!(rate(cpu().method(Method::Monotone).step(1.0)) <= 0.35);
    assert!(rate(cpu().method(Method::Relaxation)) > 0.99);
}

#[test]
fn the_enclosure_narrows_to_a_millionth_within_twelve_cycles() {
    let (problem, _) = example("poisson-boltzmann", 128);
    let expected = solve(&problem, 0.0, &cpu().tolerance(0.0)).unwrap().u;
    for options in everywhere(&Options::new().method(Method::Enclosure)) {
        let mut solver = Solver::new(&problem, &options).unwrap();
        let (report, (lower, upper)) = (solver.solve(0.0).unwrap().report, solver.enclosure().unwrap());
        let inside: ArrayD<f64> = (&expected - &lower) * (&upper - &expected);
        assert!(inside.iter().all(|&product| product >= 0.0));
        assert!(pinned(&report) <= 12 && report.enclosure_width.unwrap() <= 1e-6 * largest(&expected), "{report}");
    }
}

#[test]
fn the_monotone_methods_refuse_what_their_theory_does_not_cover() {
    let plain = Problem::new(Grid::new([24, 24]));
    for method in [Method::Monotone, Method::Enclosure] {
        let options = cpu().method(method);
        assert_refused(solve(&plain.clone().g(Reaction::expression("-exp(u)").unwrap()), 0.0, &options), "decreases");
        assert_refused(solve(&plain.clone().c(-50.0), 1.0, &options), "M-matrix");
        assert_refused(solve(&plain.clone().boundary(Side::All, Boundary::periodic()), 0.0, &options), "closed region");
    }
    let mut solver = Solver::new(&plain, &cpu().method(Method::Monotone)).unwrap();
    assert_refused(
        solver.solve_observed(1.0, Some(expression("sin(20 * x)")), |_| ControlFlow::Continue(())),
        "no sub- or super-solution",
    );
}

#[test]
fn the_published_method_stays_monotone_with_each_smoother() {
    let spec = Spec::new(&[10, 9], Layout::Vertex, &[Some([DIRICHLET; 2]); 2]);
    let system = spec.assemble(false);
    let expected = system.solve();
    let defect = |u: &[f64], at: usize| if system.given[at].is_some() { 0.0 } else { system.residual(at, u) };
    let published = cpu().method(Method::Monotone).approach(Approach::Below).fallback(false);
    let gauss_seidel = published.clone().smoother(vcycle::Smoother::RedBlack);
    for (options, has_steps) in [(published, true), (gauss_seidel.clone().relaxation(0.8), true), (gauss_seidel, false)]
    {
        let mut solver = Solver::new(&spec.problem(), &options).unwrap();
        let solution = solver.solve_observed(&spec.f, None, watcher(1.0, &expected, defect)).unwrap();
        let report = &solution.report;
        assert!(gap(&solution.u, &expected) < 1e-6 && report.steps.len() == pinned(report) && report.notes.is_empty());
        // Gauss-Seidel leaves no slack on its last colour, so hardly any step is safe.
        assert_eq!(report.steps[..8].iter().sum::<f64>() > 1.0, has_steps, "{:?}", report.steps);
    }
}
