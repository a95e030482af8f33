//! Convection.

use vcycle::{Boundary, Error, Field, Grid, Layout, Options, Problem, Side, Solver, solve};

use crate::devices::{assert_ran_on, cpu, everywhere};
use crate::pinned::pinned;
use crate::{expression, largest};

#[test]
fn a_smooth_source_in_a_closed_eddy_needs_no_change_of_method() {
    let eddy = ["5120 * sin(pi*x) * cos(pi*y)", "-5120 * cos(pi*x) * sin(pi*y)"];
    let problem = Problem::new(Grid::new([512, 512])).b(eddy.map(|text| Field::expression(text).unwrap()));
    let vcycle::Solution { u, report, .. } = solve(&problem, 1.0, &cpu()).unwrap();
    assert!(pinned(&report) <= 20 && report.notes.is_empty(), "{report}");
    // A quarter turn maps the problem onto itself.
    assert!(largest(&(&u - &u.t().slice(ndarray::s![..;-1, ..]).into_dyn())) < 1e-6 * largest(&u));
}

#[test]
fn convection_is_second_order_where_resolved_and_monotone_where_not() {
    let layer = |n: usize, speed: f64| {
        let exact =
            Field::function(move |[x, ..]| ((speed * (x - 1.0)).exp() - (-speed).exp()) / (1.0 - (-speed).exp()));
        let problem = Problem::new(Grid::new([n, 6]))
            .b([speed, 0.0])
            .boundary(Side::X, Boundary::dirichlet(&exact))
            .boundary(Side::Y, Boundary::periodic());
        let u = solve(&problem, 0.0, &cpu().tolerance(1e-12)).unwrap().u;
        assert!(u.iter().all(|value| (-1e-10..=1.0 + 1e-10).contains(value)));
        largest(&(u - problem.sample(&exact).unwrap()))
    };
    assert!(((layer(80, 10.0) / layer(160, 10.0)).log2() - 2.0).abs() < 0.05);
    assert!(layer(40, 4000.0) < 0.05);
}

#[test]
fn a_flow_through_a_floating_box_carries_the_source_that_its_solution_needs() {
    for (cells, layout, speed) in
        [(&[128][..], Layout::Vertex, -10.0), (&[64, 64], Layout::Cell, 30.0), (&[40, 9, 9], Layout::Vertex, 20.0)]
    {
        let problem = Problem::new(Grid::new(cells).layout(layout)).boundary(Side::All, Boundary::neumann(0.0));
        let problem = problem.b(vec![speed; cells.len()]);
        let exact = problem.sample(expression("cos(pi*x)")).unwrap();
        let f = expression(&format!("pi^2 * cos(pi*x) - ({speed}) * pi * sin(pi*x)"));
        for (backend, options) in everywhere(&cpu()).iter().enumerate() {
            let solution = solve(&problem, &f, options).unwrap_or_else(|error| panic!("{cells:?}: {error}"));
            assert_ran_on(backend, &solution.report);
            assert!(pinned(&solution.report) <= 20 && solution.report.imbalance < 0.05, "{}", solution.report);
            assert!(largest(&(solution.u - &exact)) < 0.03, "{cells:?}");
        }
        // This source sums to nothing, yet no u gives it.
        let (mut u, f) = (exact.clone(), expression("cos(pi*x)"));
        let refusal = Solver::new(&problem, &cpu()).unwrap().solve_into(&f, &mut u);
        assert!(matches!(refusal, Err(Error::Imbalance { .. })) && u == exact, "{refusal:?}");
        assert!(solve(&problem, &f, &cpu().remove_imbalance(true)).unwrap().report.imbalance > 0.5);
    }
}

#[test]
fn a_value_given_only_downstream_of_a_strong_flow_is_refused() {
    for layout in [Layout::Vertex, Layout::Cell] {
        let closed = Problem::new(Grid::new([32, 20]).layout(layout)).boundary(Side::All, Boundary::neumann(0.0));
        let by_side = closed.clone().boundary(Side::XUpper, Boundary::dirichlet(5.0));
        for problem in [by_side, closed.fixed(expression("x > 0.9"), 5.0)] {
            let mut solver = Solver::new(&problem.clone().b([-200.0, 0.0]), &cpu()).unwrap();
            let refusal = solver.update(&problem.b([200.0, 0.0])).unwrap_err();
            assert!(matches!(refusal, Error::Invalid { .. }) && refusal.to_string().contains("upstream"), "{refusal}");
            let solution = solver.solve(0.0).unwrap();
            assert!(largest(&(solution.u - 5.0)) < 1e-6 && pinned(&solution.report) <= 15, "{}", solution.report);
        }
    }
}

#[test]
fn the_time_to_escape_from_a_deep_well_is_found_or_its_failure_explained() {
    let b = ["x", "y"].map(|text| Field::expression(text).unwrap());
    let problem = Problem::new(Grid::new([64, 64]).lower([-1.0, -1.0])).k(0.025).b(b);
    for options in everywhere(&Options::new()) {
        assert!((largest(&solve(&problem, 1.0, &options).unwrap().u) / 1.84689e8 - 1.0).abs() < 1e-5);
    }
    let failure = solve(&problem, 1.0, &cpu().fallback(false)).unwrap_err().to_string();
    assert!(failure.contains("could not follow the convection"), "{failure}");
    assert!((largest(&solve(&problem, 1.0, &cpu().max_levels(1)).unwrap().u) / 1.84689e8 - 1.0).abs() < 1e-5);
}
