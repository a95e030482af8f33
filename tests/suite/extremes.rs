//! Problems at the limits of f64 whose answers are known.

use vcycle::ndarray::{Array2, ArrayD};
use vcycle::{Boundary, Coordinates, Error, Field, Grid, Layout, Options, Problem, Side, Solver, Stop, solve};

use crate::devices::{cpu, everywhere};
use crate::pinned::pinned;
use crate::{expression, largest, noise};

fn closed_box(cells: usize) -> Problem<'static> {
    Problem::new(Grid::new([cells, cells]).layout(Layout::Cell)).boundary(Side::All, Boundary::neumann(0.0))
}

fn layers(k: impl Fn(usize) -> f64) -> Array2<f64> {
    Array2::from_shape_fn((40, 40), |(i, _)| k(i / 5))
}

#[test]
fn an_island_between_two_poor_conductors_is_at_the_level_of_resistors_in_series_or_is_refused() {
    let driven = closed_box(40)
        .boundary(Side::XLower, Boundary::dirichlet(1.0))
        .boundary(Side::XUpper, Boundary::dirichlet(0.0));
    for poor in [1e-13, 1e-17, 1e-20, 1e-30] {
        let k = layers(|layer| match layer {
            2 => 3.0 * poor,
            5 => poor,
            _ => 1.0,
        });
        for (backend, options) in everywhere(&Options::new()).iter().enumerate() {
            match solve(&driven.clone().k(&k), 0.0, options) {
                Ok(solution) => assert!((solution.u[[20, 7]] - 0.75).abs() < 1e-6, "{poor:e}: {}", solution.report),
                Err(error) => {
                    assert!(backend > 0 && poor < 1e-15 && error.to_string().contains("use k = 0"), "{error}")
                }
            }
        }
    }
}

#[test]
fn a_periodic_jump_falls_across_the_poor_layers_on_every_back_end() {
    let k = layers(|layer| if layer == 2 || layer == 5 { 1e-10 } else { 1.0 });
    let problem = closed_box(40).boundary(Side::X, Boundary::periodic_with_jump(1.0)).k(&k);
    for options in everywhere(&Options::new()) {
        let u = solve(&problem, 0.0, &options).unwrap().u;
        assert!((u[[20, 3]] - u[[2, 30]] - 0.5).abs() < 1e-8 && (u[[37, 3]] - u[[2, 30]] - 1.0).abs() < 1e-8);
    }
}

#[test]
fn sources_at_either_end_of_the_range_of_f64_give_a_parabola() {
    for options in everywhere(&Options::new()) {
        let mut solver = Solver::new(&Problem::new(Grid::new([100])), &options).unwrap();
        let mut u = ArrayD::zeros(vec![101]);
        for size in [1e300, 1.0, 1e-300, 1e-306, 1e-312, 1e-320] {
            let report = solver.solve_into(8.0 * size, &mut u).unwrap();
            assert!((u[[50]] - size).abs() <= 1e-7 * size + 1e-323 && report.iterations <= 8, "{size:e}: {report}");
        }
    }
}

#[test]
fn an_inlet_feeds_only_the_open_part_of_its_side() {
    let k = Array2::from_shape_fn((16, 16), |(_, j)| f64::from(j < 4));
    let problem = closed_box(16)
        .k(k)
        .boundary(Side::XLower, Boundary::neumann(1.0))
        .boundary(Side::XUpper, Boundary::dirichlet(0.0));
    let fluxes = problem.fluxes(0.0, &solve(&problem, 0.0, &cpu()).unwrap().u).unwrap();
    assert!((fluxes.outflow(Side::XLower) + 0.25).abs() < 1e-12 && (fluxes.outflow(Side::XUpper) - 0.25).abs() < 1e-7);
}

#[test]
fn a_warm_start_after_a_gap_has_opened_in_a_ring_ends_as_a_cold_one_does() {
    let ring = |gap: f64| {
        let is_inside = move |x: f64, y: f64| (x.hypot(y) - 0.25).abs() < 0.05 && x.abs() > gap;
        closed_box(48).k(Field::function(move |[x, y, _]| if is_inside(x - 0.5, y - 0.5) { 1e-9 } else { 1.0 }))
    };
    let (f, options) = (noise(&[48, 48], 1), Options::new().remove_imbalance(true));
    let expected = solve(&ring(0.016), &f, &cpu().remove_imbalance(true).max_levels(1)).unwrap().u;
    for options in everywhere(&options) {
        let mut solver = Solver::new(&ring(0.0), &options).unwrap();
        let mut u = solver.solve(&f).unwrap().u;
        solver.update(&ring(0.016)).unwrap();
        assert!(
            pinned(&solver.solve_into(&f, &mut u).unwrap()) <= 22
                && largest(&(u - &expected)) < 1e-6 * largest(&expected)
        );
    }
}

#[test]
fn an_insulated_ball_whose_cells_are_graded_towards_its_centre_is_solved() {
    // u = (r³ − 3r)·cos θ has no flux through the surface.
    let edges: Vec<f64> = (0..=32).map(|i| (f64::from(i) / 32.0).powi(4)).collect();
    let grid =
        Grid::new([32, 64]).layout(Layout::Cell).coordinates(Coordinates::Spherical).upper([1.0, std::f64::consts::PI]);
    let problem = Problem::new(grid.edges(0, edges)).boundary(Side::All, Boundary::neumann(0.0));
    let solution = solve(&problem, expression("-10 * x * cos(y)"), &cpu()).unwrap();
    let error = &solution.u - problem.sample(expression("(x^3 - 3*x) * cos(y)")).unwrap();
    assert!(largest(&error) < 0.03 && pinned(&solution.report) <= 20, "{}", solution.report);
}

#[test]
fn a_source_that_is_all_noise_needs_an_absolute_tolerance() {
    let f = (noise(&[30, 30], 2) + 0.2) * 1e-17;
    for options in everywhere(&Options::new()) {
        let mut solver = Solver::new(&closed_box(30), &options).unwrap();
        assert!(matches!(solver.solve(&f), Err(Error::Imbalance { .. })));
        solver.set_absolute_tolerance(1e-12).unwrap();
        let report = solver.solve(&f).unwrap().report;
        assert!(report.stop == Stop::AbsoluteTolerance && report.iterations == 0, "{report}");
    }
}

#[test]
fn noise_in_a_closed_pocket_beside_real_sources_is_no_imbalance() {
    let k = layers(|layer| f64::from(layer != 6));
    let f = layers(|layer| [1.0, 1.0, 1.0, -1.0, -1.0, -1.0, 0.0, 1e-17][layer]);
    let u = solve(&closed_box(40).k(k), f, &cpu()).unwrap().u;
    assert!((u[[0, 0]] - u[[29, 0]] - 0.375 * 0.375).abs() < 1e-8 && u[[38, 5]].abs() < 1e-12);
}
