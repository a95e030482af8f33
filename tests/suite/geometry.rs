//! Stretched grids, curved coordinates, bodies and periodic jumps, against exact solutions.

use std::f64::consts::{PI, TAU};

use vcycle::files::{Equation, ProblemFile};
use vcycle::ndarray::{ArrayD, Zip};
use vcycle::{
    Body, Boundary, Coordinates, Field, Grid, Layout, Medium, Method, Options, Problem, Reaction, Side, Solver,
    collocation, solve,
};

use crate::devices::{assert_ran_on, cpu, everywhere};
use crate::pinned::pinned;
use crate::{assert_refused, expression, largest};

const STRETCH: &str = "(exp(3*s) - 1) / (exp(3) - 1)";

/// A problem file without its cells and layout.
struct Case {
    dimensions: usize,
    layouts: &'static [&'static str],
    text: String,
}

impl Case {
    fn new(dimensions: usize, grid: &str, [exact, f]: [&str; 2], rest: &str) -> Self {
        let text = format!("{grid}\n[equation]\nexact = '{exact}'\nf = '{f}'\n{rest}");
        let text = text.replace("[boundary]", &format!("[boundary]\nall = {{ dirichlet = '{exact}' }}"));
        Self { dimensions, layouts: &["cell", "vertex"], text }
    }

    fn file(&self, n: usize, layout: &str) -> (Problem<'static>, ProblemFile) {
        let text = format!(
            "[grid]\ncells = {:?}\nlayout = '{layout}'\n{}",
            &[n, n + n / 4, n - n / 8][..self.dimensions],
            self.text
        );
        let file = ProblemFile::parse(&text, "case.toml").unwrap_or_else(|error| panic!("{error}\n{text}"));
        let Equation::Differences(problem) = &file.equation else { unreachable!() };
        (problem.clone(), file)
    }

    fn error(&self, n: usize, layout: &str) -> f64 {
        let (problem, file) = self.file(n, layout);
        let solution =
            solve(&problem, &file.f, &cpu().fallback(false)).unwrap_or_else(|error| panic!("{error}\n{}", self.text));
        assert!(
            pinned(&solution.report) <= 20 && solution.report.notes.is_empty(),
            "{}\n{}",
            solution.report,
            self.text
        );
        error_outside_bodies(&problem, solution.u, file.exact.unwrap())
    }

    /// Checks the order over an eightfold refinement, and that every back end gives the same answer.
    fn assert_order(&self, least: f64) {
        let n = [0, 64, 32, 16][self.dimensions];
        for layout in self.layouts {
            let order = (self.error(n, layout) / self.error(8 * n, layout)).log2() / 3.0;
            println!("order {order:.2} in {}D on a {layout} grid", self.dimensions);
            assert!(order >= least, "order {order} on a {layout} grid for\n{}", self.text);
        }
        let (problem, file) = self.file(n, self.layouts[0]);
        let [on_cpu, others @ ..] =
            everywhere(&cpu().fallback(false)).map(|options| solve(&problem, &file.f, &options).unwrap());
        for on_gpu in others {
            assert_ran_on(1, &on_gpu.report);
            assert!(on_gpu.report.iterations.abs_diff(on_cpu.report.iterations) <= 2, "{}", on_gpu.report);
            assert!((on_gpu.report.history[1] / on_cpu.report.history[1] - 1.0).abs() < 0.2, "{}", self.text);
            assert!(largest(&(on_gpu.u - &on_cpu.u)) < 1e-5);
        }
    }
}

fn error_outside_bodies(problem: &Problem, u: ArrayD<f64>, exact: Field) -> f64 {
    let error = u - problem.sample(exact).unwrap();
    largest(
        &Zip::from(&error)
            .and(&problem.media().unwrap())
            .map_collect(|&error, &medium| if medium == Medium::Body { 0.0 } else { error }),
    )
}

/// u = sin(2x + y)·exp(z/2), and its source.
fn wave(dimensions: usize) -> [&'static str; 2] {
    ["sin(2*x + y) * exp(z/2)", ["", "4 * sin(2*x)", "5 * sin(2*x + y)", "4.75 * sin(2*x + y) * exp(z/2)"][dimensions]]
}

#[test]
fn stretched_grids_are_second_order() {
    // Where the widest cells meet in a corner of a 3D cell grid, the error takes more than this to reach its order.
    for (dimensions, stretch) in [(1, STRETCH), (2, STRETCH), (3, "0.5 + 0.5 * tanh(2 * (2*s - 1)) / tanh(2)")] {
        let edges = ["x", "y", "z"][..dimensions]
            .iter()
            .map(|axis| format!("{axis}_edges = '{stretch}'\n"))
            .collect::<String>();
        Case::new(dimensions, &edges, wave(dimensions), "[boundary]").assert_order(1.8);
    }
    // This has a varying k, a flow, a Robin side and a periodic axis that is stretched too.
    let u = ["exp(x) * sin(2*pi*y)", "exp(x) * (((1 + x) * (4*pi^2 - 1) + 2) * sin(2*pi*y) + 4*pi * cos(2*pi*y))"];
    let rest = "k = '1 + x'\nb = [3, 2]\n[boundary]\ny = 'periodic'\nx_upper.robin = { alpha = 1, beta = 1, value = '3 * exp(1) * sin(2*pi*y)' }";
    Case::new(2, &format!("x_edges = '{STRETCH}'\ny_edges = 's + 0.1 * sin(2*pi*s)'"), u, rest).assert_order(1.8);
}

#[test]
fn every_coordinate_system_is_second_order() {
    let bell = |f| ["exp(-x^2) * cos(y)", f];
    Case::new(2, "coordinates = 'axisymmetric'", bell("(5 - 4*x^2) * exp(-x^2) * cos(y)"), "[boundary]")
        .assert_order(1.8);
    Case::new(1, "coordinates = 'spherical'", bell("(6 - 4*x^2) * exp(-x^2)"), "[boundary]").assert_order(1.8);
    // These are exp(X + Y/2) in Cartesian coordinates, times cos z in the cylinder.
    let (disc, ball) = ("exp(x*cos(y) + 0.5*x*sin(y))", "exp(x*cos(y) + 0.5*x*sin(y)*cos(z))");
    for (dimensions, system, upper, exact, factor, periodic) in [
        (2, "cylindrical", "[1, '2*pi']", disc, 1.25, "y = 'periodic'"),
        (3, "cylindrical", "[1, '2*pi', 1]", &format!("{disc} * cos(z)"), 0.25, "y = 'periodic'"),
        (2, "spherical", "[1, 'pi']", "exp(x*cos(y))", 1.0, ""),
        (3, "spherical", "[1, 'pi', '2*pi']", ball, 1.25, "z = 'periodic'"),
    ] {
        let case = |grid: &str| {
            Case::new(
                dimensions,
                &format!("coordinates = '{system}'\n{grid}"),
                [exact, &format!("-{factor} * {exact}")],
                &format!("[boundary]\n{periodic}"),
            )
        };
        Case { layouts: &["cell"], ..case(&format!("upper = {upper}")) }.assert_order(1.8);
        let shell = format!("upper = {}\nlower = {:?}", upper.replace("'pi'", "2.5"), &[0.3, 0.4, 0.0][..dimensions]);
        Case { layouts: &["vertex"], ..case(&shell.replace("[1, '2*pi'", "[1, '0.4 + 2*pi'")) }.assert_order(1.8);
    }
}

#[test]
fn every_kind_of_body_is_second_order() {
    for dimensions in [2, 3] {
        let ([u, _], dz) = (wave(dimensions), if dimensions == 3 { "(z - 0.49)" } else { "0" });
        let r = format!("hypot(x - 0.47, y - 0.52, {dz})");
        let inwards = format!("-((2*(x - 0.47) + y - 0.52) * cos(2*x + y) * exp(z/2) + 0.5 * {dz} * {u}) / {r}");
        for condition in [
            format!("dirichlet = '{u}'"),
            format!("neumann = '{inwards}'"),
            format!("robin = {{ alpha = 3, beta = 1, value = '3 * {u} + {inwards}' }}"),
        ] {
            let body = format!("[boundary]\n[[body]]\nshape = '{r} - 0.27'\nboundary = {{ {condition} }}");
            Case::new(dimensions, "", wave(dimensions), &body).assert_order(1.7);
        }
    }
}

#[test]
fn bodies_are_second_order_in_curved_coordinates_and_with_nonlinear_terms() {
    // A sphere of radius 0.4 sits on the axis of a stretched grid. Outside it u = 1/R.
    let (grid, u) = (format!("coordinates = 'axisymmetric'\nx_edges = '{STRETCH}'"), "1 / hypot(x, y - 0.5)");
    for condition in ["dirichlet = 2.5", "neumann = 6.25", "neumann = '6.25 + 2.5^4 / 100 - u^4 / 100'"] {
        let body = format!("[boundary]\n[[body]]\nshape = 'hypot(x, y - 0.5) - 0.4'\nboundary = {{ {condition} }}");
        Case::new(2, &grid, [u, "0"], &body).assert_order(1.7);
    }
    let body = "[boundary]\n[[body]]\nshape = 'hypot(x - 0.9, y - 0.52) - 0.27'\nboundary.dirichlet = 'EXACT'";
    let reacting = format!("g = 'u^3'\n{}", body.replace("EXACT", "sin(2*x + y)"));
    Case::new(2, "", ["sin(2*x + y)", "5 * sin(2*x + y) + sin(2*x + y)^3"], &reacting).assert_order(1.7);
    let quasilinear = format!("k = 'exp(u)'\n{}", body.replace("EXACT", "log(2 + exp(x)*sin(y))"));
    Case::new(2, "", ["log(2 + exp(x)*sin(y))", "0"], &quasilinear).assert_order(1.7);
}

#[test]
fn harsh_grids_take_at_most_twenty_iterations() {
    let walls = |n: usize| (0..=n).map(move |i| (4.15 * (2.0 * i as f64 / n as f64 - 1.0)).tanh());
    let cells = |cells: &[usize]| Grid::new(cells).layout(Layout::Cell);
    let round = |grid: Grid, side| Problem::new(grid).boundary(side, Boundary::periodic());
    let slivers =
        |boundary| Problem::new(cells(&[256, 256])).body(Body::new(expression("x + y - 0.5 - 1e-13"), boundary));
    for problem in [
        Problem::new(cells(&[1024, 1024]).edges(1, walls(1024))),
        Problem::new(Grid::new([128; 3]).edges(1, walls(128))),
        Problem::new(cells(&[96; 3]).edges(0, walls(96)).edges(1, walls(96)).edges(2, walls(96))),
        round(cells(&[1024, 1024]).upper([1.0, TAU]).coordinates(Coordinates::Cylindrical), Side::Y),
        round(cells(&[128; 3]).upper([1.0, PI, TAU]).coordinates(Coordinates::Spherical), Side::Z),
        Problem::new(cells(&[256, 256])).body(Body::new(expression("0.5 + 1e-13 - x - y"), Boundary::neumann(1.0))),
        slivers(Boundary::dirichlet(1.0)),
        slivers(Boundary::robin(1e3, 1.0, 0.0)),
    ] {
        let report = solve(&problem, expression("1 + x * cos(y)"), &cpu()).unwrap().report;
        assert!(pinned(&report) <= 20 && report.notes.is_empty() && report.error_estimate < 1e-6, "{report}");
    }
}

/// A conductor of radius 0.25 at u = 1, inside one of radius 0.95.
fn capacitor(cells: &[usize], layout: Layout) -> Problem<'static> {
    let grid = Grid::new(cells).lower(vec![-1.0; cells.len()]).layout(layout);
    let core = Body::new(expression("hypot(x, y, z) - 0.25"), Boundary::dirichlet(1.0)).named("core");
    Problem::new(grid).body(core).body(Body::new(expression("0.95 - hypot(x, y, z)"), Boundary::dirichlet(0.0)))
}

#[test]
fn capacitances_match_their_formulas() {
    for layout in [Layout::Vertex, Layout::Cell] {
        for (cells, exact, allowed) in
            [(&[128; 2][..], TAU / 3.8_f64.ln(), 5e-4), (&[96; 3], 2.0 * TAU * 0.25 * 0.95 / 0.7, 2e-3)]
        {
            let problem = capacitor(cells, layout);
            let flows = problem.outflow(0.0, solve(&problem, 0.0, &cpu()).unwrap().u).unwrap();
            println!("capacitance at {cells:?}: {:.1e} off", flows["core"] / exact + 1.0);
            assert!(
                (flows["core"] / exact + 1.0).abs() < allowed && (flows["core"] + flows["body_2"]).abs() < 1e-5 * exact
            );
        }
    }
}

#[test]
fn the_flows_through_sides_and_bodies_balance_the_source() {
    for layout in [Layout::Vertex, Layout::Cell] {
        let grid = Grid::new([50, 41])
            .edges(1, (0..=41).map(|i| f64::from(i).powf(1.3) / 100.0))
            .coordinates(Coordinates::Axisymmetric);
        let top = 41.0_f64.powf(1.3) / 100.0;
        let problem = Problem::new(grid.layout(layout))
            .k(expression("1 + x"))
            .boundary(Side::YUpper, Boundary::robin(2.0, 1.0, 1.0))
            .body(Body::new(expression("hypot(x, y - 0.6) - 0.2"), Boundary::neumann(3.0)).named("heater"))
            .body(Body::new(expression("hypot(x - 0.95, y - 0.3) - 0.15"), Boundary::dirichlet(2.0)))
            .body(Body::new(expression("hypot(x - 0.5, y) - 0.1"), Boundary::robin(1.0, 1.0, 0.0)))
            .fixed(expression(&format!("(x > 0.8) * (y > {top} - 0.2)")), 1.0);
        let f = expression("5 * (x < 0.4) * (y > 0.9)");
        let flows = problem.outflow(&f, solve(&problem, &f, &cpu().tolerance(1e-10)).unwrap().u).unwrap();
        let whole = Problem::new(problem.grid().clone());
        let source: f64 =
            whole.outflow(&f, solve(&whole, &f, &cpu().tolerance(1e-11)).unwrap().u).unwrap().values().sum();
        assert!((source / (5.0 * PI * 0.16 * (top - 0.9)) - 1.0).abs() < 0.1);
        assert!((flows.values().sum::<f64>() - source).abs() < 1e-6 * source, "{flows:?} for {source}");
        assert!(
            (flows["heater"] / (3.0 * 2.0 * TAU * 0.04) + 1.0).abs() < 0.01 && flows["x_lower"] == 0.0,
            "{flows:?}"
        );
    }
}

#[test]
fn the_axis_of_a_cylinder_is_an_unknown() {
    let problem = Problem::new(Grid::new([32, 32]).coordinates(Coordinates::Axisymmetric))
        .boundary(Side::Y, Boundary::neumann(0.0));
    let u = solve(&problem, 4.0, &cpu()).unwrap().u;
    assert!(largest(&(u - problem.sample(expression("1 - x^2")).unwrap())) < 1e-7);
}

#[test]
fn a_periodic_jump_drives_the_flow_of_layers_in_series() {
    for (backend, options) in everywhere(&cpu()).iter().enumerate() {
        for (k, conductivity) in [("2", 2.0), ("where(y < 0.25, 1, 30)", 1.0 / (0.25 + 0.75 / 30.0))] {
            let cell = Problem::new(Grid::new([30, 40]).layout(Layout::Cell))
                .k(expression(k))
                .boundary(Side::X, Boundary::periodic());
            let problem = cell.clone().boundary(Side::Y, Boundary::periodic_with_jump(3.0));
            let mut solver = Solver::new(&cell.boundary(Side::Y, Boundary::periodic()), options).unwrap();
            solver.update_values(&problem).unwrap();
            let solution = solver.solve(0.0).unwrap();
            assert_ran_on(backend, &solution.report);
            let flows = problem.outflow(0.0, &solution.u).unwrap();
            assert!(
                (flows["y_lower"] / (3.0 * conductivity) - 1.0).abs() < 1e-5
                    && (flows["y_lower"] + flows["y_upper"]).abs() < 1e-9,
                "{flows:?}"
            );
            assert!(pinned(&solution.report) <= 12 && solution.u.mean().unwrap().abs() < 1e-12);
        }
    }
    // A fixed point beside the seam is seen across it with the jump.
    let line = Problem::new(Grid::new([10]))
        .boundary(Side::X, Boundary::periodic_with_jump(1.0))
        .fixed(expression("x == 0"), 0.0);
    assert!(largest(&(solve(&line, 0.0, &cpu()).unwrap().u - line.sample(expression("x")).unwrap())) < 1e-8);
}

#[test]
fn the_gradient_is_second_order_in_physical_components() {
    let error = |n: usize, layout| {
        let grid =
            Grid::new([n, n]).lower([0.5, 0.0]).upper([1.0, 2.0]).layout(layout).coordinates(Coordinates::Cylindrical);
        let problem = Problem::new(grid).boundary(Side::All, Boundary::dirichlet(expression("x^2 * sin(2*y)")));
        let gradient = problem.gradient(solve(&problem, 0.0, &cpu().tolerance(1e-11)).unwrap().u).unwrap();
        let exact = ["2*x * sin(2*y)", "2*x * cos(2*y)"].map(|text| problem.sample(expression(text)).unwrap());
        gradient.iter().zip(exact).map(|(found, exact)| (found - exact).abs().mean().unwrap()).sum::<f64>()
    };
    for layout in [Layout::Vertex, Layout::Cell] {
        assert!((error(20, layout) / error(160, layout)).log2() / 3.0 > 1.8, "{layout}");
    }
    let cable = capacitor(&[128, 128], Layout::Cell);
    let field = cable.gradient(solve(&cable, 0.0, &cpu()).unwrap().u).unwrap().remove(0);
    assert!(error_outside_bodies(&cable, field, expression("-x / (x^2 + y^2) / log(3.8)")) < 0.1);
}

#[test]
fn a_body_moves_with_each_update_and_may_be_an_array() {
    let channel = Problem::new(Grid::new([90, 60]).layout(Layout::Cell)).boundary(Side::All, Boundary::neumann(0.0));
    let at = |x: f64| expression(&format!("hypot(x - {x}, y - 0.5) - 0.2"));
    for (backend, options) in everywhere(&cpu()).iter().enumerate() {
        let mut solver = Solver::new(&channel, options).unwrap();
        for x in [0.3, 0.31, 0.9] {
            // The box is closed, so the flux out of the body is what the sink takes.
            let with = |shape: Field<'static>| {
                channel.clone().body(Body::new(shape, Boundary::neumann(expression("y - 0.5"))))
            };
            solver.update(&with(channel.sample(at(x)).unwrap().into())).unwrap();
            let (moved, fresh) = (solver.solve(0.0).unwrap(), solve(&with(at(x)), 0.0, &cpu()).unwrap());
            assert_ran_on(backend, &moved.report);
            let difference = error_outside_bodies(&with(at(x)), moved.u, (&fresh.u).into());
            assert!(difference < 0.01 * largest(&fresh.u) && pinned(&moved.report) <= 15, "{difference}");
        }
    }
}

#[test]
fn bounds_and_the_enclosure_work_round_a_body() {
    let problem = capacitor(&[48, 48], Layout::Cell).g(Reaction::expression("sinh(u)").unwrap()).upper(1.0);
    let (plain, mut solver) =
        (solve(&problem, 30.0, &cpu()).unwrap().u, Solver::new(&problem, &cpu().method(Method::Enclosure)).unwrap());
    let enclosed = solver.solve(30.0).unwrap().u;
    let (lower, upper) = solver.enclosure().unwrap();
    assert!(solver.contact(&enclosed).unwrap().iter().filter(|&&side| side == 1).count() > 100);
    assert!(Zip::from(&plain).and(lower).and(upper).all(|u, lower, upper| lower - 1e-6 <= *u && *u <= upper + 1e-6));
}

#[test]
fn bad_geometry_is_refused_by_name_and_a_tiny_body_is_noted() {
    let square = || Grid::new([4, 4]);
    for (grid, words) in [
        (square().edges(1, [0.0, 1.0, 1.0, 2.0, 3.0]), "y_edges: must be finite and increase"),
        (square().edges(0, [0.0, 1.0]), "4 cells need 5 edges"),
        (square().edges(2, [0.0, 1.0]), "no such axis"),
        (square().lower([-1.0, 0.0]).coordinates(Coordinates::Axisymmetric), "radius"),
        (square().upper([1.0, 360.0]).coordinates(Coordinates::Cylindrical), "radians"),
        (square().upper([1.0, 4.0]).coordinates(Coordinates::Spherical), "from 0 to pi"),
        (square().coordinates(Coordinates::Cylindrical), "layout = \"cell\""),
        (Grid::new([4; 3]).coordinates(Coordinates::Axisymmetric), "cylindrical"),
    ] {
        assert_refused(solve(&Problem::new(grid), 1.0, &cpu()), words);
    }
    let with = |shape: &str, boundary| {
        solve(&Problem::new(square()).body(Body::new(expression(shape), boundary).named("pin")), 1.0, &cpu())
    };
    for boundary in [Boundary::dirichlet(1.0), Boundary::neumann(1.0)] {
        assert_refused(with("-1", boundary.clone()), "covers everything");
        assert_refused(with("sqrt(x - 0.3)", boundary.clone()), "the shape of the body \"pin\"");
        assert!(
            with("hypot(x - 0.3, y - 0.3) - 0.01", boundary).unwrap().report.notes[0]
                .contains("\"pin\", because it is too small")
        );
    }
    assert_refused(with("x - 0.3", Boundary::periodic()), "dirichlet, neumann, robin or floating");
    let curved = collocation::Problem::new(square().coordinates(Coordinates::Axisymmetric)).uxx(1.0).uyy(1.0);
    assert_refused(collocation::Solver::new(&curved, &Options::new()).map(drop), "coordinates");
}
