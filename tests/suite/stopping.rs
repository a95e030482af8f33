//! Ordinary problems on which a small residual hides a large error, and input that must not vanish in silence.

use vcycle::ndarray::{ArrayD, IxDyn};
use vcycle::{Boundary, Error, Field, Grid, Layout, Method, Options, Problem, Reaction, Side, Solver, solve};

use crate::devices::{assert_ran_on, cpu, everywhere};
use crate::pinned::pinned;
use crate::{expression, largest};

/// A box with given values at the two ends of x, and insulated elsewhere.
fn channel(grid: Grid, [inlet, outlet]: [f64; 2]) -> Problem<'static> {
    Problem::new(grid)
        .boundary(Side::All, Boundary::neumann(0.0))
        .boundary(Side::XLower, Boundary::dirichlet(inlet))
        .boundary(Side::XUpper, Boundary::dirichlet(outlet))
}

#[test]
fn sand_between_two_clay_walls_has_the_heads_of_resistors_in_series() {
    let k = expression("where(abs(x - 100) < 10, 1e-4, where(abs(x - 100) < 30, 1e-10, 1e-2))");
    let problem = channel(Grid::new([40, 20]).upper([200.0, 50.0]).layout(Layout::Cell), [352.0, 350.0]).k(&k);
    let resistance = problem.sample(&k).unwrap().recip();
    let upstream = |i: usize| (0..i).map(|cell| resistance[[cell, 0]]).sum::<f64>();
    let exact =
        ArrayD::from_shape_fn(IxDyn(&[40, 20]), |at| 352.0 - (upstream(at[0]) + upstream(at[0] + 1)) / upstream(40));
    for (backend, options) in everywhere(&Options::new()).iter().enumerate() {
        let solution = solve(&problem, 0.0, options).unwrap();
        assert_ran_on(backend, &solution.report);
        assert!(largest(&(solution.u - &exact)) <= 2e-5 && pinned(&solution.report) <= 32, "{}", solution.report);
    }
}

#[test]
fn a_disc_held_by_a_penalty_acts_as_fixed_points() {
    let (open, disc) = (Problem::new(Grid::new([100, 100]).layout(Layout::Cell)), "((x - 0.5)^2 + (y - 0.5)^2 < 0.01)");
    let expected = solve(&open.clone().fixed(expression(disc), 1.0), 0.0, &cpu().tolerance(1e-12)).unwrap().u;
    assert!((expected[[41, 61]] - 0.77296).abs() < 1e-5);
    let penalty = expression(&format!("1e20 * {disc}"));
    for (backend, options) in everywhere(&Options::new()).iter().enumerate() {
        let solution = solve(&open.clone().c(&penalty), &penalty, options).unwrap();
        assert_ran_on(backend, &solution.report);
        assert!(largest(&(solution.u - &expected)) <= 1e-5 && pinned(&solution.report) <= 12, "{}", solution.report);
    }
}

#[test]
fn the_monotone_method_leaves_no_shift_in_a_poor_conductor() {
    let problem =
        channel(Grid::new([128, 128]), [1.0, 0.0]).k(expression("where((x - 0.5)^2 + (y - 0.5)^2 < 0.06, 1e-6, 1)"));
    for (backend, options) in everywhere(&Options::new().method(Method::Monotone)).iter().enumerate() {
        let solution = solve(&problem, 0.0, options).unwrap();
        assert_ran_on(backend, &solution.report);
        // The mirror image of u is 1 − u.
        let mirrored = solution.u.slice(vcycle::ndarray::s![..;-1, ..]).into_dyn();
        assert!(
            largest(&(&solution.u + &mirrored - 1.0)) <= 2e-5 && pinned(&solution.report) <= 50,
            "{}",
            solution.report
        );
    }
}

#[test]
fn time_steps_that_barely_change_a_warm_plate_still_add_up() {
    let (dt, heating) = (1e-3, 0.002);
    let problem = Problem::new(Grid::new([16, 16]).layout(Layout::Cell))
        .boundary(Side::All, Boundary::neumann(0.0))
        .k(1e-4)
        .c(1.0 / dt);
    for (options, steps) in everywhere(&Options::new()).iter().zip([10_000, 200, 200]) {
        let (mut solver, mut kelvin) = (Solver::new(&problem, options).unwrap(), problem.sample(293.0).unwrap());
        for _ in 0..steps {
            solver.solve_into(&kelvin / dt + heating, &mut kelvin).unwrap();
        }
        let rise = heating * dt * f64::from(steps);
        assert!(largest(&(kelvin - 293.0 - rise)) < 1e-5 * rise);
    }
}

#[test]
fn the_flow_into_a_good_conductor_is_the_flow_that_leaves_the_poor_one() {
    let is_filler = |[x, y, _]: [f64; 3]| {
        (19.0 * x + 3.0 * (11.0 * y).sin()).cos() * (23.0 * y + 2.0 * (13.0 * x).sin()).cos() > 0.3
    };
    for matrix in [1e-6, 1e-8] {
        let k = Field::function(move |position| if is_filler(position) { 1.0 } else { matrix });
        let problem = channel(Grid::new([256, 256]).layout(Layout::Cell), [1.0, 0.0]).k(k);
        // At the outlet u is near zero, so that flow is free of rounding and serves as the reference.
        let tight = solve(&problem, 0.0, &cpu().tolerance(0.0)).unwrap().u;
        let expected = problem.fluxes(0.0, tight).unwrap().outflow(Side::XUpper);
        for (backend, options) in everywhere(&Options::new()).iter().enumerate() {
            let solution = solve(&problem, 0.0, options).unwrap();
            assert_ran_on(backend, &solution.report);
            let inflow = -problem.fluxes(0.0, &solution.u).unwrap().outflow(Side::XLower);
            assert!(
                (inflow / expected - 1.0).abs() <= 2e-5 && pinned(&solution.report) <= 25,
                "{inflow:e} {expected:e}: {}",
                solution.report
            );
        }
    }
}

#[test]
fn input_that_has_no_effect_gets_a_note_and_other_input_gets_none() {
    let notes = |problem: &Problem, f: &str| solve(problem, expression(f), &cpu()).unwrap().report.notes.join("\n");
    let square = Problem::new(Grid::new([64, 64]).layout(Layout::Cell));
    let electrode = |half_width: f64| square.clone().fixed(expression(&format!("abs(x - 0.5) < {half_width}")), 1.0);
    assert!(notes(&electrode(0.005), "0").contains("covers no point"));
    assert_eq!(notes(&electrode(0.01), "0"), "");

    let solid = square.k(expression("max(abs(x - 0.5), abs(y - 0.5)) > 0.1"));
    assert!(notes(&solid, "max(abs(x - 0.5), abs(y - 0.5)) < 0.05").contains("ignored the source"));
    assert_eq!(notes(&solid, "x < 0.2"), "");

    let cylinder = |layout: Layout| {
        let closed = Problem::new(Grid::new([32, 32]).layout(layout)).boundary(Side::All, Boundary::neumann(0.0));
        closed.boundary(Side::XUpper, Boundary::dirichlet(0.0)).k(expression("x"))
    };
    assert!(notes(&cylinder(Layout::Vertex), "4 * x").contains("every point on the side x_lower"));
    assert_eq!(notes(&cylinder(Layout::Cell), "4 * x"), "");
}

#[test]
fn a_reaction_that_overflows_during_a_solve_is_named_with_its_place() {
    let problem = Problem::new(Grid::new([12; 3]).lower([-20.0; 3]).upper([20.0; 3]))
        .k(expression("where(x^2 + y^2 + z^2 < 100, 2, 78.5)"))
        .g(Reaction::expression("1e-3 * exp(u) / (1 + exp(u))").unwrap());
    let result = solve(&problem, expression("786.517 * exp(-((x - 4)^2 + y^2 + z^2) / 4)"), &cpu());
    let Err(error @ Error::NotConverged(_)) = result else { panic!("{result:?}") };
    assert!(error.to_string().contains("g is NaN at index ["), "{error}");
}
