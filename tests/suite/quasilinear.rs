//! A k that depends on u, and fluxes through a side that do.

use vcycle::{Boundary, Field, Grid, Layout, Method, Options, Preconditioner, Problem, Reaction, Side, Solver, solve};

use crate::devices::{assert_ran_on, cpu, everywhere};
use crate::newton::assert_solved;
use crate::pinned::pinned;
use crate::{assert_refused, expression, largest};

fn of_u(text: &str) -> Reaction {
    Reaction::expression(text).unwrap()
}

/// With k = 1000ᵘ, Kirchhoff's transform (1000ᵘ − 1)/ln 1000 of u satisfies Poisson's equation.
#[test]
fn a_k_that_changes_a_thousandfold_reaches_second_order() {
    let exact = expression("log(1 + 999 * (x * (1 + y) / 2)^4) / log(1000)");
    let f = expression("-999 / log(1000) * 0.75 * (x * (1 + y))^2 * (x^2 + (1 + y)^2)");
    for layout in [Layout::Vertex, Layout::Cell] {
        let errors = [32, 256].map(|cells| {
            let problem = Problem::new(Grid::new([cells; 2]).layout(layout))
                .k(of_u("1000^u"))
                .boundary(Side::All, Boundary::dirichlet(&exact));
            let errors = everywhere(&Options::new()).into_iter().enumerate().map(|(backend, options)| {
                let solution = solve(&problem, &f, &options).unwrap();
                assert_ran_on(backend, &solution.report);
                assert!(pinned(&solution.report) <= 50, "{}", solution.report);
                largest(&(solution.u - problem.sample(&exact).unwrap()))
            });
            errors.fold(0.0, f64::max)
        });
        assert!((errors[0] / errors[1]).log(8.0) > 1.9 && errors[1] < 5e-4, "{layout}: {errors:?}");
    }
}

#[test]
fn a_source_that_would_overflow_a_frozen_k_and_a_k_that_vanishes_at_zero_are_solved() {
    let line = Problem::new(Grid::new([2000]).layout(Layout::Cell));
    for (k, f, middle) in [("exp(u)", 8000.0, 1001_f64.ln()), ("u", 8.0, 2_f64.sqrt()), ("1 + u^3", 48.0, 2.0)] {
        let solution = solve(&line.clone().k(of_u(k)), f, &cpu()).unwrap_or_else(|error| panic!("{k}: {error}"));
        assert!(
            (largest(&solution.u) - middle).abs() < 5e-3 && pinned(&solution.report) <= 60,
            "{k}: {}",
            solution.report
        );
    }
}

#[test]
fn a_radiating_side_has_the_temperature_that_balances_its_flux() {
    // All of the flux 2e4 crosses the slab, whose k is 15, and is radiated.
    let surface = (2e4 / 5.67e-8 + 293_f64.powi(4)).powf(0.25);
    for (layout, bound) in [(Layout::Vertex, None), (Layout::Cell, None), (Layout::Cell, Some(0.0))] {
        let slab = Problem::new(Grid::new([200, 150]).upper([0.1; 2]).layout(layout))
            .k(15.0)
            .boundary(Side::All, Boundary::neumann(0.0))
            .boundary(Side::XLower, Boundary::neumann(2e4))
            .boundary(Side::XUpper, Boundary::neumann(of_u("-5.67e-8 * (u^4 - 293^4)")));
        let slab = bound.into_iter().fold(slab, Problem::lower);
        let exact = slab.sample(Field::function(|[x, ..]| surface + 2e4 * (0.1 - x) / 15.0)).unwrap();
        assert_solved(&slab, "0", 60, |u| {
            largest(&(u - &exact)) < 1e-4 && (slab.fluxes(0.0, u).unwrap().outflow(Side::XUpper) - 2e3).abs() < 1e-2
        });
    }
}

#[test]
fn new_values_and_new_terms_reach_a_solver_whose_k_depends_on_u() {
    let wall = |hot: f64| Problem::new(Grid::new([300])).boundary(Side::XLower, Boundary::dirichlet(hot));
    let middle = |solver: &mut Solver| solver.solve(0.0).unwrap().u[[150]];
    let mut solver = Solver::new(&wall(1.0).k(of_u("1 + u")), &cpu()).unwrap();
    // The square of 1 + u is linear in x.
    assert!((middle(&mut solver) - (2.5_f64.sqrt() - 1.0)).abs() < 1e-5);
    solver.update_values(&wall(2.0)).unwrap();
    assert!((middle(&mut solver) - (5_f64.sqrt() - 1.0)).abs() < 1e-5);
    solver.update(&wall(2.0)).unwrap();
    assert!((middle(&mut solver) - 1.0).abs() < 1e-7);
}

#[test]
fn terms_that_a_method_does_not_cover_are_refused_by_name() {
    let plain = Problem::new(Grid::new([9, 9]));
    let conducting = plain.clone().k(of_u("1 + u"));
    let radiating = plain.clone().boundary(Side::X, Boundary::neumann(of_u("-u^4")));
    for (problem, name) in [(conducting, "a k that depends on u"), (radiating, "a Neumann value that depends on u")] {
        assert_refused(solve(&problem, 1.0, &cpu().method(Method::Monotone)), name);
        assert_refused(solve(&problem, 1.0, &cpu().method(Method::Enclosure)), name);
        assert_refused(Preconditioner::new(&problem, &cpu()), name);
    }
    assert_refused(solve(&plain.clone().c(of_u("u")), 1.0, &cpu()), "c: may not depend on u");
    assert_refused(solve(&plain.k(of_u("u")), 1.0, &cpu()), "must be positive and finite where it depends on u");
}
