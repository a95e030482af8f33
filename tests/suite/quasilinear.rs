//! A k that depends on u, and fluxes through a side that do.

use vcycle::ndarray::ArrayD;
use vcycle::{
    Body, Boundary, Field, Grid, Layout, Method, Options, Preconditioner, Problem, Reaction, Side, Solver, solve,
};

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
    assert_refused(
        solve(&plain.k(of_u("u - 1")), 1.0, &cpu()),
        "must be finite and not negative where it depends on u",
    );
}

fn solved(problem: &Problem, f: impl Into<Field<'static>>) -> ArrayD<f64> {
    let solution = solve(problem, f.into(), &cpu()).unwrap_or_else(|error| panic!("{error}"));
    pinned(&solution.report);
    solution.u
}

fn strip(cells: usize, layout: Layout, [lower, upper]: [Boundary<'static>; 2]) -> Problem<'static> {
    Problem::new(Grid::new([cells]).layout(layout)).boundary(Side::XLower, lower).boundary(Side::XUpper, upper)
}

#[test]
fn a_steady_flow_through_a_freezing_front_is_exact_on_every_grid() {
    for (cells, layout) in
        [3, 24, 33, 51].into_iter().flat_map(|cells| [(cells, Layout::Cell), (cells, Layout::Vertex)])
    {
        let ground = strip(cells, layout, [-8.0, 5.0].map(Boundary::dirichlet)).k(of_u("where(u < 0, 2.4, 1.1)"));
        let flow = ground.outflow(0.0, solved(&ground, 0.0)).unwrap()["x_lower"];
        assert!((flow - (2.4 * 8.0 + 1.1 * 5.0)).abs() < 1e-5, "{cells} {layout}: {flow}");
    }
}

#[test]
fn two_materials_with_different_laws_and_a_film_conduct_in_series() {
    // A flow of 6 takes u from 1 to 2 in the first half, where k = 2u, from 2 to 3 in the second, and to 5 across the film.
    let sides = [Boundary::dirichlet(1.0), Boundary::robin(3.0, 1.0, 15.0)];
    let wall = strip(6, Layout::Cell, sides).k(of_u("where(x < 0.5, 2 * u, 9 / 19 * u^2)"));
    assert!((wall.outflow(0.0, solved(&wall, 0.0)).unwrap()["x_lower"] - 6.0).abs() < 1e-6);
}

#[test]
fn rain_drains_to_an_empty_ditch_as_dupuit_says() {
    let aquifer = strip(100, Layout::Vertex, [Boundary::neumann(0.0), Boundary::dirichlet(0.0)]).k(of_u("5 * u"));
    assert!((solved(&aquifer, 100.0)[[0]] - 20_f64.sqrt()).abs() < 1e-6);
}

#[test]
fn a_heat_front_spreads_into_a_medium_at_zero_as_in_pattles_solution() {
    let (steps, first, last) = (60, 0.02, 0.2);
    let rate = f64::from(steps) / (last - first);
    let plasma = strip(200, Layout::Cell, [0.0; 2].map(Boundary::neumann)).k(of_u("u^2.5")).c(rate);
    let mut u = plasma.sample(expression("max(1 - x^2 / 0.072, 0)^0.4")).unwrap();
    let (heat, mut solver) = (u.sum(), Solver::new(&plasma, &cpu()).unwrap());
    for _ in 0..steps {
        solver.solve_into(&(&u * rate), &mut u).unwrap();
    }
    assert!((u[[0]] - 10_f64.powf(-1.0 / 4.5)).abs() < 0.005 && (u.sum() / heat - 1.0).abs() < 1e-5, "{}", u[[0]]);
}

#[test]
fn rain_on_a_dry_soil_gives_gardners_profile_on_every_back_end() {
    // u is the total head, and k = exp(4p) with the pressure head p = u − x.
    let soil = Problem::new(Grid::new([200, 6]).upper([3.0, 0.1]))
        .k(of_u("exp(4 * (u - x))"))
        .boundary(Side::All, Boundary::neumann(0.0))
        .boundary(Side::XLower, Boundary::dirichlet(0.0))
        .boundary(Side::XUpper, Boundary::neumann(0.2));
    let exact = soil.sample(expression("x + log(0.2 + 0.8 * exp(-4 * x)) / 4")).unwrap();
    for options in everywhere(&Options::new()) {
        let solution = solve(&soil, 0.0, &options).unwrap();
        assert!(largest(&(&solution.u - &exact)) < 2e-4 && pinned(&solution.report) <= 30, "{}", solution.report);
    }
}

#[test]
fn k_is_not_judged_inside_a_well() {
    let head = expression("sqrt(60 - 12 * log(hypot(x, y)))");
    let aquifer = Problem::new(Grid::new([64, 64]).lower([-1.0; 2]))
        .k(of_u("u * sqrt(u - 1) / sqrt(u - 1)"))
        .body(Body::new(expression("hypot(x, y) - 0.3"), Boundary::neumann(20.0)))
        .boundary(Side::All, Boundary::dirichlet(head));
    assert!((solved(&aquifer, 0.0)[[48, 32]] - (60.0 - 12.0 * 0.5_f64.ln()).sqrt()).abs() < 0.01);
}

#[test]
fn a_slab_whose_k_falls_with_u_radiates_its_heat_from_a_cold_start() {
    let surface = (1e3 / 5.67e-8_f64).powf(0.25);
    let middle = (surface.powf(-0.3) - 0.3 * 500.0 / (150.0 * 300_f64.powf(1.3))).powf(-1.0 / 0.3);
    let sides = [Boundary::neumann(0.0), Boundary::neumann(of_u("-5.67e-8 * u^4"))];
    let slab = strip(40, Layout::Vertex, sides).k(of_u("150 * (300 / u)^1.3"));
    assert!((solved(&slab, 1e3)[[0]] - middle).abs() < 1e-4);
}

#[test]
fn a_peak_or_a_narrow_band_of_k_carries_its_flow_on_a_coarse_grid() {
    let peak = 1.0 + 0.5 * std::f64::consts::PI.sqrt() * (1.0 + libm::erf(2.0));
    for (k, flow) in
        [("1 + 10 * exp(-((u - 0.8) / 0.1)^2)", peak), ("where(abs(u - 0.39) < 0.008, 100, 1)", 1.0 + 99.0 * 0.016)]
    {
        for cells in [4, 16, 64] {
            let wall = strip(cells, Layout::Vertex, [1.0, 0.0].map(Boundary::dirichlet)).k(of_u(k));
            assert!((wall.outflow(0.0, solved(&wall, 0.0)).unwrap()["x_upper"] - flow).abs() < 1e-6, "{k} on {cells}");
        }
    }
}

#[test]
fn an_even_power_of_u_with_absorption_has_its_dead_core() {
    // u = (1 − x/L)₊ solves (u²u′)′ = c·u with L² = 2/c.
    let core = strip(80, Layout::Cell, [1.0, 0.0].map(Boundary::dirichlet)).k(of_u("u^2")).c(8.0);
    assert!(largest(&(solved(&core, 0.0) - core.sample(expression("max(1 - 2 * x, 0)")).unwrap())) < 0.01);
}

#[test]
fn steady_rain_keeps_a_clay_close_to_saturation() {
    let saturation = "((1 + (0.8 * max(x - u, 0))^1.09)^(-0.09 / 1.09))";
    let k = format!("sqrt({saturation}) * (1 - (1 - {saturation}^(1.09 / 0.09))^(0.09 / 1.09))^2");
    let clay = strip(200, Layout::Vertex, [Boundary::dirichlet(0.0), Boundary::neumann(0.3)]).k(of_u(&k));
    // The pressure head at which k is 0.3 is −1.9e-4.
    assert!((solved(&clay, 0.0)[[200]] - 1.0 + 1.9e-4).abs() < 1e-3);
}
