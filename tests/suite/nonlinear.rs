//! Reaction terms and bounds.

use vcycle::files::{Equation, ProblemFile};
use vcycle::{Boundary, Cycle, Error, Field, Grid, Layout, Options, Problem, Reaction, Side, Solver, solve};

use crate::devices::{assert_ran_on, cpu, everywhere};
use crate::pinned::pinned;
use crate::reference::{DIRICHLET, NEUMANN, Spec, gap, roughened};
use crate::{expression, largest};

pub fn example(name: &str, cells: usize) -> (Problem<'static>, ProblemFile) {
    let file = ProblemFile::read(format!("examples/problems/{name}.toml")).unwrap().with_cells(&[cells; 2]);
    let Equation::Differences(problem) = file.equation.clone() else { unreachable!() };
    (problem, file)
}

fn bratu(cells: &[usize], lambda: f64) -> Problem<'static> {
    Problem::new(Grid::new(cells)).g(Reaction::expression(&format!("-{lambda} * exp(u)")).unwrap())
}

#[test]
fn reactions_and_bounds_equal_a_direct_newton_solve() {
    for (cells, layout, cycle) in [
        (&[150][..], Layout::Cell, Cycle::W),
        (&[19, 22], Layout::Vertex, Cycle::V),
        (&[7, 6, 8], Layout::Cell, Cycle::Fmg),
    ] {
        let plain =
            Spec { data: 0.5, ..Spec::new(cells, layout, &[Some([DIRICHLET, NEUMANN]), None, Some([NEUMANN; 2])]) };
        for (spec, is_bounded) in [(plain.clone(), false), (plain.clone(), true), (roughened(plain), true)] {
            let system = spec.assemble(false);
            let mut lower = spec.problem().sample(expression("0.4 - 9 * (x - 0.6)^2")).unwrap();
            lower
                .iter_mut()
                .zip(&system.given)
                .filter(|(_, given)| given.is_some() || !is_bounded)
                .for_each(|(bound, _)| *bound = f64::NEG_INFINITY);
            let expected = system.solve_with(|u| [20.0 * u.sinh(), 20.0 * u.cosh()], lower.as_slice().unwrap());
            let problem = spec.problem().g(Reaction::expression("20 * sinh(u)").unwrap());
            let problem = if is_bounded { problem.lower(&lower) } else { problem };
            for (backend, options) in everywhere(&Options::new().cycle(cycle).tolerance(1e-11)).iter().enumerate() {
                let mut solver = Solver::new(&problem, options).unwrap();
                let solution = solver.solve(&spec.f).unwrap();
                assert_ran_on(backend, &solution.report);
                assert!(
                    gap(&solution.u, &expected) < 1e-7 && pinned(&solution.report) <= 30,
                    "{cells:?}: {}",
                    solution.report
                );
                assert!(solution.u.iter().zip(&lower).all(|(u, lower)| u >= lower));
                let touching = expected.iter().zip(&lower).map(|(u, lower)| -i8::from(u - lower < 1e-12));
                assert!(solver.contact(&solution.u).unwrap().into_iter().eq(touching));
            }
        }
    }
}

#[test]
fn published_bratu_and_obstacle_figures_are_reproduced() {
    assert!((solve(&bratu(&[4096], 1.0), 0.0, &cpu()).unwrap().u[[2048]] - 0.140_539_214_4).abs() < 5e-9);
    for (cells, expected) in [(8, 1.334e-2), (16, 1.428e-2), (32, 5.747e-3)] {
        let (problem, file) = example("ball-obstacle", cells);
        let error = largest(&(solve(&problem, 0.0, &cpu()).unwrap().u - problem.sample(file.exact.unwrap()).unwrap()));
        assert!((error / expected - 1.0).abs() < 5e-4);
    }
}

#[test]
fn bratu_converges_just_below_the_fold_and_fails_cleanly_above() {
    for options in &everywhere(&Options::new())[..2] {
        let solution = solve(&bratu(&[256, 256], 6.8), 0.0, options).unwrap();
        assert!((1.3..1.39).contains(&largest(&solution.u)) && pinned(&solution.report) <= 25, "{}", solution.report);
        let Err(Error::NotConverged(last)) = solve(&bratu(&[256, 256], 7.0), 0.0, options) else {
            panic!("there is no solution")
        };
        assert!(
            largest(&last.u).is_finite()
                && last.report.history.iter().all(|residual| residual.is_finite())
                && pinned(&last.report) <= 50,
            "{}",
            last.report
        );
    }
}

#[test]
fn smooth_problems_take_at_most_ten_cycles_at_any_size() {
    let exact = expression("sin(pi*x) * cos(y) * cos(z)");
    for cells in [&[1000][..], &[33, 47], &[300, 300], &[30, 31, 32]] {
        let problem = Problem::new(Grid::new(cells)).boundary(Side::All, Boundary::dirichlet(&exact));
        let u = problem.sample(&exact).unwrap();
        let f = &u * (std::f64::consts::PI.powi(2) + cells.len() as f64 - 1.0) + 30.0 * u.powi(3);
        for g in [Reaction::expression("30 * u^3").unwrap(), Reaction::function(|_, u| 30.0 * u.powi(3))] {
            let solution = solve(&problem.clone().g(g), &f, &cpu()).unwrap();
            assert!(
                pinned(&solution.report) <= 10 && largest(&(solution.u - &u)) < 1.0 / (cells[0] * cells[0]) as f64,
                "{cells:?}: {}",
                solution.report
            );
        }
    }
}

#[test]
fn a_hard_start_still_converges() {
    let (problem, _) = example("poisson-boltzmann", 64);
    let problem = problem.boundary(Side::XLower, Boundary::dirichlet(25.0));
    let expected = solve(&problem, 0.0, &cpu().tolerance(1e-12)).unwrap().u;
    for options in everywhere(&Options::new().tolerance(1e-12)) {
        let far = Solver::new(&problem, &options)
            .unwrap()
            .solve_observed(0.0, Some(Field::from(-40.0)), |_| std::ops::ControlFlow::Continue(()))
            .unwrap();
        assert!(largest(&(far.u - &expected)) < 1e-7 && pinned(&far.report) <= 40, "{}", far.report);
    }
}

#[test]
fn the_ball_obstacle_takes_few_more_cycles_as_the_grid_doubles() {
    let counts = [128, 256, 512, 1024].map(|cells| {
        let (problem, file) = example("ball-obstacle", cells);
        let solution = solve(&problem, 0.0, &cpu()).unwrap();
        assert!(largest(&(solution.u - problem.sample(file.exact.unwrap()).unwrap())) < 10.0 / (cells * cells) as f64);
        pinned(&solution.report)
    });
    assert!(counts[3] <= 20 && counts.windows(2).all(|pair| pair[1] <= pair[0] + 2), "{counts:?}");
}

#[test]
fn a_stiff_inclusion_rests_on_an_obstacle() {
    let mut spec = Spec { data: 0.0, ..Spec::new(&[200, 200], Layout::Cell, &[Some([DIRICHLET; 2]); 2]) };
    let [k, lower] = ["where((x - 0.5)^2 + (y - 0.45)^2 < 0.06, 1000, 1)", "-0.1 - 0.3 * sin(9*x)^2"]
        .map(|text| spec.problem().sample(expression(text)).unwrap());
    spec.k.fill(k);
    spec.f.fill(-8.0);
    let (system, floor) = (spec.assemble(false), lower.as_slice().unwrap());
    for options in &everywhere(&Options::new())[..2] {
        let solution = solve(&spec.problem().lower(&lower), &spec.f, options).unwrap();
        let u = solution.u.as_slice().unwrap();
        let left = system.norm(|at| system.residual(at, u).max((floor[at] - u[at]) * system.diagonal(at)));
        assert!(
            left <= 1.1e-8 * system.norm(|at| system.rhs[at]) && pinned(&solution.report) <= 80,
            "{}",
            solution.report
        );
    }
}

#[test]
fn a_source_that_a_bound_absorbs_does_not_loosen_the_tolerance() {
    let problem = Problem::new(Grid::new([64, 64])).lower(0.0);
    let [gentle, crushing] =
        ["where(x < 0.3, -100, 1)", "where(x < 0.3, -1e9, 1)"].map(|f| solve(&problem, expression(f), &cpu()).unwrap());
    assert!(
        largest(&gentle.u) > 0.04 && largest(&(crushing.u - gentle.u)) < 1e-8 && pinned(&crushing.report) <= 25,
        "{}",
        crushing.report
    );
}
