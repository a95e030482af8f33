//! Newton's method with its iterate and its Jacobian on the device.

use vcycle::kernels::in_blocks;
use vcycle::{
    Backend, Boundary, Field, Fields, Grid, Layout, Options, Problem, Reaction, Side, Solution, Solver, solve,
};

use crate::device_levels::bus_bytes;
use crate::devices::{cpu, gpus};
use crate::largest;
use crate::pinned::pinned;

fn reacting(grid: Grid, g: &str) -> Problem<'static> {
    Problem::new(grid).g(Reaction::expression(g).unwrap())
}

#[test]
fn only_the_source_and_the_answer_cross_the_bus() {
    // The quadratic is also the exact solution of the discrete problem.
    let exact = "(1 + 4 * x * (1 - x) - y * y)";
    let f = format!("10 + (1 + y) * sinh{exact}");
    let [exact, f] = [exact, &f].map(|text| Field::expression(text).unwrap());
    for (gpu, cells) in gpus().iter().zip([&[48, 47, 45][..], &[200, 171]]) {
        let problem = reacting(Grid::new(cells), "(1 + y) * sinh(u)")
            .boundary(Side::All, Boundary::dirichlet(exact.clone()))
            .boundary(Side::YLower, Boundary::neumann(0.0));
        let solution = solve(&problem, &f, &Options::new().gpu(gpu).tolerance(1e-12)).unwrap();
        let (report, error) = (&solution.report, largest(&(&solution.u - &problem.sample(&exact).unwrap())));
        assert!(error < 1e-9 && pinned(report) <= 10 && report.notes.is_empty(), "{error:e}: {report}");
        assert!(
            report.backend == Backend::Gpu && bus_bytes(report) < 22.0 * solution.u.len() as f64,
            "{:?}",
            report.counters
        );
    }
}

#[test]
fn every_function_of_the_language_is_exact_to_f64_with_or_without_it() {
    let (square, mut fields) = (Problem::new(Grid::new([24, 16])), Fields::default());
    fields.insert("w", Field::function(|[x, y, _]| 1.0 + (5.0 * x * y).sin()), &square).unwrap();
    for g in [
        "exp(u) + log(3 + u) + sqrt(9 + u) + u^3 + abs(u)^2.5 + (4 + u)^-2 - 1 / (5 + u) + w * u + hypot(u, 2 + x)",
        "sin(3 * u) + cos(u + 40 * x) + tan(u / 4) + sinh(u) + cosh(u / 2) + tanh(u) + 9 * u",
        "erf(2 * u) + atan2(u, x - 0.5) * (y > 0.5) * (x > 0.7) + atan2(1 + y, -1 - x) + min(u, 0.5) + max(u, z)",
        "where(x <= 0.5 and not y >= 0.5 or x == y, u, -(-2 * u)) + sign(x - 0.5) * (x != y) * (u < 9)",
    ] {
        let problem = square.clone().g(fields.reaction(g).unwrap());
        let f = Field::function(|[x, ..]| 250.0 * (x - 0.45));
        for gpu in gpus() {
            // The host confirms a success with its own functions, and a note tells if it had to go on itself.
            let report = solve(&problem, &f, &Options::new().gpu(gpu).tolerance(1e-13)).unwrap().report;
            assert!(report.residual <= 1e-13 && report.notes.is_empty() && pinned(&report) <= 12, "{g}: {report}");
        }
    }
}

#[test]
fn steep_falling_and_varying_problems_stay_on_the_device_in_few_dispatches() {
    let (square, smooth) = (|| Grid::new([250, 200]), Field::expression("2 + sin(5 * x * y)").unwrap());
    let ring = reacting(square().layout(Layout::Cell), "u^3").boundary(Side::X, Boundary::periodic());
    let cases = [
        (reacting(square(), "80 * sinh(u)"), 1e3, 1),
        (reacting(square(), "-5 * exp(u)"), 0.0, 1),
        (ring.k(smooth.clone()), 3e3, 1),
        (reacting(square(), "80 * sinh(u)").k(smooth), 300.0, 3),
    ];
    for (case, (problem, f, blocks)) in cases.into_iter().enumerate() {
        let expected = solve(&problem, f, &cpu()).unwrap().u;
        let mut solver = Solver::new(&problem, &in_blocks(&Options::new().gpu(&gpus()[0]), blocks)).unwrap();
        let Solution { u, report, .. } = solver.solve(f).unwrap();
        assert!(largest(&(&u - &expected)) < 1e-7 * largest(&u) && report.notes.is_empty(), "{report}");
        let dispatches = report.counters.unwrap().dispatches as usize;
        // Periodic and split levels have no fused legs.
        assert!(pinned(&report) <= 15 && (case > 1 || dispatches <= 60 * report.iterations), "{dispatches}");
        // The slopes of the last solve are replaced, and not added to.
        assert_eq!(solver.solve(f).unwrap().u, u);
    }
}

#[test]
fn the_host_takes_over_where_plain_cycles_are_slow() {
    let problem = reacting(Grid::new([60, 50]).layout(Layout::Cell), "1e4 * min(max(1e3 * (u - 0.5), 0), 1)");
    let expected = solve(&problem, 100.0, &cpu()).unwrap().u;
    let mut solver = Solver::new(&problem, &Options::new().gpu(&gpus()[0])).unwrap();
    for has_tried_before in [false, true] {
        let solution = solver.solve(100.0).unwrap();
        assert!(largest(&(&solution.u - &expected)) < 1e-6 && pinned(&solution.report) <= 60);
        assert_eq!(solution.report.notes.iter().any(|note| note.contains("line search")), !has_tried_before);
    }
}
