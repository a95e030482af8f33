//! Reactions that are thin, steep or sharp. No fallback is allowed, so that no direct solve can rescue them.

use vcycle::ndarray::ArrayD;
use vcycle::{Approach, Boundary, Grid, Layout, Method, Options, Problem, Reaction, Side, solve};

use crate::devices::{assert_ran_on, cpu, everywhere};
use crate::pinned::pinned;
use crate::{expression, largest};

pub fn insulated(grid: Grid, g: &str) -> Problem<'static> {
    Problem::new(grid).boundary(Side::All, Boundary::neumann(0.0)).g(Reaction::expression(g).unwrap())
}

/// Solves on the CPU and both devices, within `limit` iterations, and checks each answer.
#[track_caller]
pub fn assert_solved(problem: &Problem, f: &str, limit: usize, is_right: impl Fn(&ArrayD<f64>) -> bool) {
    for (backend, options) in everywhere(&Options::new().fallback(false)).iter().enumerate() {
        let solution = solve(problem, expression(f), options).unwrap_or_else(|error| panic!("on {backend}: {error}"));
        assert_ran_on(backend, &solution.report);
        assert!(is_right(&solution.u) && pinned(&solution.report) <= limit, "on {backend}: {}", solution.report);
    }
}

#[test]
fn a_sink_on_the_last_row_of_cells_gives_a_straight_line() {
    let problem = insulated(Grid::new([144, 144]).upper([144.0; 2]).layout(Layout::Cell), "(x > 143) * u");
    // The flow passes 143.5 cells and then a sink of unit strength.
    let exact = problem.sample(expression("1 - x / 144.5")).unwrap();
    assert_solved(&problem.boundary(Side::XLower, Boundary::dirichlet(1.0)), "0", 20, |u| {
        largest(&(u - &exact)) < 1e-7
    });
}

#[test]
fn a_block_that_only_radiation_cools_is_solved_from_absolute_zero() {
    let grid = Grid::new([300, 300]).upper([0.1; 2]).layout(Layout::Cell);
    let problem = insulated(grid, "0.000153 * (x > 0.0996667) * (u^4 - 293^4)").k(15.0);
    assert_solved(&problem, "1e6 * exp(-((x - 0.03)^2 + (y - 0.04)^2) / 2e-4)", 40, |u| {
        (u.fold(f64::MAX, |a, &b| a.min(b)) - 599.839).abs() < 1e-3 && (largest(u) - 634.293).abs() < 1e-3
    });
}

#[test]
fn a_melting_front_is_found() {
    let melting = |cells: usize| {
        insulated(Grid::new([cells; 2]), "1000 * (u + 10 * min(max(u / 1e-5, 0), 1))")
            .boundary(Side::XLower, Boundary::dirichlet(expression("5 * sin(pi*y)")))
    };
    // This value is from Newton's method with a sparse direct solver.
    assert_solved(&melting(144), "-500", 60, |u| (u[[9, 72]] + 0.332_866_67).abs() < 1e-7);
    assert_solved(&melting(384), "-500", 80, |u| (u[[24, 192]] + 0.333).abs() < 0.01);
}

#[test]
fn a_mask_hides_the_overflow_of_the_term_that_it_multiplies() {
    let problem = Problem::new(Grid::new([12; 3]).lower([-20.0; 3]).upper([20.0; 3]))
        .k(expression("where(x^2 + y^2 + z^2 < 100, 2, 78.5)"))
        .g(Reaction::expression("1.27 * (x^2 + y^2 + z^2 > 140) * sinh(u)").unwrap());
    assert_solved(&problem, "786.517 * exp(-((x - 4)^2 + y^2 + z^2) / 4)", 25, |u| (largest(u) - 943.65).abs() < 0.01);
}

#[test]
fn a_reaction_that_starts_to_fall_is_handed_to_nonlinear_cycles() {
    let problem = Problem::new(Grid::new([90, 70])).g(Reaction::expression("5 * sin(u)").unwrap());
    let exact = problem.sample(expression("40 * x * (1 - x) * y * (1 - y)")).unwrap();
    let f = problem.sample(expression("80 * (x * (1 - x) + y * (1 - y))")).unwrap() + 5.0 * exact.sin();
    let solution = solve(&problem, &f, &cpu()).unwrap();
    assert!(largest(&(solution.u - exact)) < 1e-7 && pinned(&solution.report) <= 10, "{}", solution.report);
}

#[test]
fn the_monotone_method_finds_a_start_where_an_exponential_is_finite() {
    let monotone = cpu().method(Method::Monotone);
    let steep = Problem::new(Grid::new([8])).g(Reaction::expression("sinh(u)").unwrap());
    assert!((solve(&steep, expression("1e4 * cos(pi*x)"), &monotone).unwrap().u[[1]] - 9.752_868_12).abs() < 1e-6);

    let screened = insulated(Grid::new([128, 128]), "100 * sinh(u)")
        .boundary(Side::XLower, Boundary::dirichlet(expression("4 * sin(pi*y)")));
    let [above, newton] =
        [monotone.approach(Approach::Above), cpu()].map(|options| solve(&screened, 0.0, &options).unwrap());
    assert!(largest(&(above.u - newton.u)) < 1e-5 && pinned(&above.report) <= 40, "{}", above.report);
}

#[test]
fn a_water_table_stays_below_the_land_surface() {
    let problem = Problem::new(Grid::new([300, 240]).upper([5000.0, 4000.0]).layout(Layout::Cell))
        .k(expression("100 * exp(4 * sin(x/170) * cos(y/130 + x/400))"))
        .boundary(Side::All, Boundary::neumann(0.0))
        .boundary(Side::XLower, Boundary::dirichlet(4.0))
        .upper(expression("20 + 0.004*x + 15 * sin(x/300) * sin(y/250)"));
    for (backend, options) in everywhere(&Options::new()).iter().enumerate() {
        let solution = solve(&problem, 0.001, options).unwrap();
        assert_ran_on(backend, &solution.report);
        assert!(
            (largest(&solution.u) - 29.32958).abs() < 1e-5 && pinned(&solution.report) <= 40,
            "{}",
            solution.report
        );
    }
}

#[test]
fn a_named_field_and_every_newer_function_reach_the_nonlinear_cycles() {
    let plain = Problem::new(Grid::new([40, 33]));
    let (kappa, mut fields) = (crate::noise(&[41, 34], 3) * 60.0 + 40.0, vcycle::Fields::default());
    fields.insert("kappa", kappa.clone(), &plain).unwrap();
    let g = "kappa * (x < 0.51 or not y < 0.5) * (sinh(u) + erf(u) + atan2(u, 1) + sign(u) * hypot(u, u))";
    let exact = plain.sample(expression("30 * x * (1 - x) * y * (1 - y)")).unwrap();
    let values = exact.mapv(|u| u.sinh() + libm::erf(u) + u.atan() + 2_f64.sqrt() * u);
    let mask = plain.sample(vcycle::Field::function(|[x, y, _]| f64::from(x < 0.51 || y >= 0.5))).unwrap();
    let f = plain.sample(expression("60 * (x * (1 - x) + y * (1 - y))")).unwrap() + kappa * mask * values;
    // The bound is never reached. It only keeps the problem from Newton's method.
    let problem = plain.g(fields.reaction(g).unwrap()).upper(9.0);
    for (backend, options) in everywhere(&Options::new().fallback(false)).iter().enumerate() {
        let solution = solve(&problem, &f, options).unwrap();
        assert_ran_on(backend, &solution.report);
        assert!(largest(&(solution.u - &exact)) < 1e-7 && pinned(&solution.report) <= 15, "{}", solution.report);
    }
}
