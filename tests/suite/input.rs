//! Bad input gets an error that names the cause, and loses nothing.

use vcycle::ndarray::Array2;
use vcycle::{Boundary, Error, Field, Grid, Krylov, Problem, Reaction, Side, Solver, solve};

use crate::assert_refused;
use crate::devices::{cpu, everywhere};

fn plain() -> Problem<'static> {
    Problem::new(Grid::new([8, 5]))
}

fn with_value(value: f64) -> Array2<f64> {
    Array2::from_shape_fn((9, 6), |index| if index == (3, 2) { value } else { 1.0 })
}

#[test]
fn bad_problems_are_named() {
    for (problem, words) in [
        (plain().k(with_value(-1.0)), "k is -1 at index [3, 2]"),
        (plain().k(with_value(f64::INFINITY)), "k is inf at index [3, 2]"),
        (plain().c(with_value(f64::NAN)), "c is NaN at index [3, 2]"),
        (plain().k(Array2::ones((6, 9))), "transposed"),
        (plain().k(Array2::ones((8, 5))), "n + 1 points"),
        (plain().b([1.0]), "one field per axis"),
        (plain().lower(0.0).upper(with_value(-1.0)), "crossed"),
        (plain().boundary(Side::XLower, Boundary::periodic()), "only one side"),
        (plain().boundary(Side::Z, Boundary::neumann(0.0)), "no side z"),
        (plain().boundary(Side::X, Boundary::robin(0.0, 0.0, 1.0)), "alpha"),
        (plain().boundary(Side::X, Boundary::dirichlet(f64::NAN)), "x_lower"),
        (plain().boundary(Side::All, Boundary::neumann(0.0)), "remove_imbalance"),
        (Problem::new(Grid::new([4, 0])), "at least one cell"),
        (Problem::new(Grid::new([2; 4])), "one to three"),
        (Problem::new(Grid::new([4]).upper([-1.0])), "upper must exceed lower"),
        (Problem::new(Grid::new([usize::MAX; 3])), "limit"),
    ] {
        assert_refused(solve(&problem, 1.0, &cpu()), words);
    }
}

#[test]
fn bad_options_are_named() {
    for (options, words) in [
        (cpu().tolerance(f64::NAN), "tolerance"),
        (cpu().sweeps([0, 0]), "sweeps"),
        (cpu().threads(0), "threads"),
        (cpu().relaxation(2.0), "relaxation"),
    ] {
        assert_refused(solve(&plain(), 1.0, &options), words);
    }
    assert_refused(solve(&plain().b([1.0, 0.0]), 1.0, &cpu().krylov(Krylov::Cg)), "symmetric");
    assert_refused(solve(&plain().g(Reaction::function(|_, u| u)), 1.0, &everywhere(&cpu())[1]), "only on the CPU");
}

#[test]
fn expressions_have_stated_limits() {
    assert_refused(Field::expression(&format!("{}1{}", "(".repeat(300), ")".repeat(300))), "nested");
    assert_refused(Field::expression(&"1+".repeat(60_000)), "longer than");
}

#[test]
fn a_refusal_leaves_the_solver_and_the_array_as_they_were() {
    for options in everywhere(&cpu()) {
        let (mut solver, mut u) = (Solver::new(&plain().k(with_value(5.0)), &options).unwrap(), with_value(2.0));
        let before = solver.solve(1.0).unwrap().u;
        assert_refused(solver.update(&plain().k(with_value(-1.0))), "[3, 2]");
        assert_refused(solver.update(&Problem::new(Grid::new([9, 5]))), "keep the grid");
        assert!(
            matches!(solver.solve_into(with_value(f64::NAN), &mut u), Err(Error::Value { index, .. }) if index == [3, 2])
        );
        assert_eq!(u, with_value(2.0));
        assert_eq!(solver.solve(1.0).unwrap().u, before);
    }
}

#[test]
fn a_zero_problem_returns_at_once_whatever_the_guess() {
    let mut u = with_value(2.0);
    assert_eq!(Solver::new(&plain(), &cpu()).unwrap().solve_into(0.0, &mut u).unwrap().iterations, 0);
    assert!(u.iter().all(|&value| value == 0.0));
}
