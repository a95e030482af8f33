//! A full tensor k.

mod reference;

use std::ops::ControlFlow;

use vcycle::Layout::{Cell, Vertex};
use vcycle::files::{Equation, ProblemFile};
use vcycle::ndarray::{ArrayD, indices};
use vcycle::{
    Body, Boundary, Coordinates, Field, Grid, Krylov, Method, Preconditioner, Problem, Reaction, Side, Solver, Stop,
};

use self::reference::Case;
use crate::devices::{assert_ran_on, cpu, everywhere};
use crate::{assert_refused, count_from, expression, largest, noise};

type Matrix = [[f64; 3]; 3];

fn entries(axes: usize) -> impl Iterator<Item = (String, [usize; 2])> {
    let name = |row: usize, column: usize| format!("{}{}", &"xyz"[row..=row], &"xyz"[column..=column]);
    (0..axes).flat_map(move |row| (row..axes).map(move |column| (name(row, column), [row, column])))
}

fn fibre(direction: [f64; 3], along: f64, across: f64) -> Matrix {
    let length: f64 = direction.iter().map(|part| part * part).sum();
    let entry = |row, column| {
        across * f64::from(row == column) + (along - across) * direction[row] * direction[column] / length
    };
    [0, 1, 2].map(|row: usize| [0, 1, 2].map(|column: usize| entry(row, column)))
}

fn with_k<'a>(grid: Grid, k: impl Fn([f64; 3]) -> Matrix + Copy + Send + Sync + 'a) -> Problem<'a> {
    let fields =
        entries(grid.cells().len()).map(|(name, [row, column])| (name, Field::function(move |x| k(x)[row][column])));
    Problem::new(grid).k_tensor(fields).unwrap()
}

fn beds(cells: usize, ratio: f64, degrees: f64) -> Problem<'static> {
    let (sin, cos) = degrees.to_radians().sin_cos();
    with_k(Grid::new([cells; 2]).layout(Cell), move |_| fibre([cos, sin, 0.0], ratio, 1.0))
}

fn turning([x, y, z]: [f64; 3]) -> Matrix {
    fibre([(x + 2.0 * y).cos(), (x + 2.0 * y).sin(), z], 8.0 + x, 1.0)
}

#[test]
fn random_tensor_fields_agree_with_an_independent_assembly() {
    for seed in 0..count_from("VCYCLE_PROBLEMS", 150) {
        let mut case = Case::random(seed);
        if case.f.len() > 130 {
            continue;
        }
        let mut solver = Solver::new(&case.problem(), &cpu().tolerance(1e-12)).unwrap();
        case.phase = 1.0;
        solver.update_values(&case.problem()).unwrap();
        let (solution, [exact, volumes]) = (solver.solve(&case.f).unwrap(), case.solve_directly());
        assert!(largest(&(&solution.u - &exact)) < 1e-8 * largest(&exact), "seed {seed}: {}", solution.report);
        let flows = case.problem().outflow(&case.f, &solution.u).unwrap();
        let total: f64 = flows.values().map(|flow| flow.abs()).sum();
        let imbalance = flows.values().sum::<f64>() - case.net_source(&exact, &volumes);
        assert!(imbalance.abs() < 1e-7 * (1.0 + total), "seed {seed}: {flows:?} are off by {imbalance}");
    }
}

#[test]
fn manufactured_solutions_are_second_order() {
    let exact = |[x, y, z]: [f64; 3]| (2.0 * x + y - z).sin() * (1.0 + y * z) + x * y * y;
    let derivative = |of: &dyn Fn([f64; 3]) -> f64, position: [f64; 3], axis: usize| {
        let at = |step: f64| of([0, 1, 2].map(|along| position[along] + step * f64::from(along == axis)));
        (at(1e-4) - at(-1e-4)) / 2e-4
    };
    let tensors: [fn([f64; 3]) -> Matrix; 2] = [|_| fibre([2.0, -1.0, 1.5], 10.0, 1.0), turning];
    for (axes, cells, layout) in [(2, 32, Cell), (2, 32, Vertex), (3, 12, Cell), (3, 12, Vertex)] {
        for (k, stretch) in tensors.into_iter().zip([0.3, 0.0]) {
            let flow =
                |x, axis: usize| (0..axes).map(|along| k(x)[axis][along] * derivative(&exact, x, along)).sum::<f64>();
            let f = Field::function(|x| (0..axes).map(|axis| -derivative(&|x| flow(x, axis), x, axis)).sum());
            let errors = [cells, 2 * cells].map(|cells| {
                let edges = (0..=cells).map(|i| i as f64 / cells as f64).map(|s| s + stretch * s * (1.0 - s));
                let problem = with_k(Grid::new(vec![cells; axes]).layout(layout).edges(0, edges), k)
                    .boundary(Side::All, Boundary::dirichlet(Field::function(exact)))
                    .boundary(Side::XLower, Boundary::neumann(Field::function(|x| -flow(x, 0))))
                    .boundary(
                        Side::YUpper,
                        Boundary::robin(3.0, 1.0, Field::function(|x| 3.0 * exact(x) + flow(x, 1))),
                    );
                let solution = vcycle::solve(&problem, &f, &cpu()).unwrap();
                assert!(solution.report.iterations <= 45 && solution.report.notes.is_empty(), "{}", solution.report);
                (solution.u - problem.sample(Field::function(exact)).unwrap()).pow2().mean().unwrap().sqrt()
            });
            println!("{axes}D {layout}: order {:.2}", (errors[0] / errors[1]).log2());
            assert!(errors[0] > 3.6 * errors[1] && errors[1] < 3e-3, "{axes}D {layout}: {errors:?}");
        }
    }
}

#[test]
fn a_laminate_of_unlike_tensors_is_exact_with_its_fluxes_and_gradients() {
    // The layers meet at x = 1/2. The slopes along them and the flow across them are the same in both.
    let layers = [fibre([1.0, 2.0, -1.0], 20.0, 1.0), fibre([3.0, -1.0, 2.0], 1e-3, 1e-2)];
    let slopes = layers.map(|k| [(0.01 - 0.5 * k[0][1] + 0.25 * k[0][2]) / k[0][0], 0.5, -0.25]);
    let layer = |x: f64| usize::from(x > 0.5);
    let exact = Field::function(|[x, y, z]| slopes[layer(x)][0] * (x - 0.5) + 0.5 * y - 0.25 * z);
    for (backend, options) in everywhere(&cpu().tolerance(1e-12)).iter().enumerate() {
        let grid = if backend == 1 { Grid::new([15, 9, 8]) } else { Grid::new([14, 9, 8]).layout(Cell) };
        let problem = with_k(grid, move |[x, ..]| layers[layer(x)])
            .boundary(Side::XLower, Boundary::neumann(-0.01))
            .boundary(Side::XUpper, Boundary::dirichlet(&exact))
            .boundary(Side::Y, Boundary::periodic_with_jump(0.5))
            .boundary(Side::Z, Boundary::periodic_with_jump(-0.25));
        let solution = vcycle::solve(&problem, 0.0, options).unwrap();
        assert_ran_on(backend, &solution.report);
        assert!(largest(&(&solution.u - problem.sample(&exact).unwrap())) < 1e-9 && solution.report.iterations <= 70);
        let (fluxes, gradient) = (problem.fluxes(0.0, &solution.u).unwrap(), problem.gradient(&solution.u).unwrap());
        for (axis, side) in [Side::XUpper, Side::YUpper, Side::ZUpper].into_iter().enumerate() {
            let flux = [0, 1].map(|i| -(0..3).map(|along| layers[i][axis][along] * slopes[i][along]).sum::<f64>());
            assert!((fluxes.outflow(side) - 0.5 * (flux[0] + flux[1])).abs() < 1e-7, "{side}");
            let slope = problem.sample(Field::function(|[x, ..]| slopes[layer(x)][axis])).unwrap();
            assert!(largest(&(&gradient[axis] - slope)) < 1e-6);
        }
    }
}

#[test]
fn iterations_follow_the_ratio_and_not_the_size() {
    for (ratio, limit) in [(10.0, 35), (100.0, 100), (1000.0, 280)] {
        for (cells, degrees) in
            indices((2, 4)).into_iter().map(|(size, angle)| ([32, 320][size], [10.0, 30.0, 45.0, 110.0][angle]))
        {
            let report = vcycle::solve(&beds(cells, ratio, degrees), 1.0, &cpu()).unwrap().report;
            println!("ratio {ratio}, {cells} cells, {degrees}°: {} of {limit}", report.iterations);
            assert!(report.iterations <= limit && report.notes.is_empty() && report.krylov == Krylov::Cg, "{report}");
        }
    }
    let limited = vcycle::solve(&beds(64, 1000.0, 45.0), 1.0, &cpu().max_iterations(100));
    assert!(matches!(limited, Err(vcycle::Error::NotConverged(last)) if last.report.iterations == 100));
}

#[test]
fn a_tolerance_keeps_its_promise_from_any_start() {
    let grains = |[x, y, _]: [f64; 3]| {
        let grain = ((7.0 * x).floor() * 12.9 + (5.0 * y).floor() * 78.2).sin();
        let size = if grain > 0.9 { 0.0 } else { 1e3_f64.powf(grain) };
        fibre([(9.0 * grain).cos(), (9.0 * grain).sin(), 0.0], 50.0 * size, size)
    };
    for problem in
        [beds(70, 1000.0, 40.0), with_k(Grid::new([60, 50]), grains), with_k(Grid::new([20, 18, 16]), turning)]
    {
        let problem = problem
            .boundary(Side::All, Boundary::neumann(0.0))
            .boundary(Side::X, Boundary::dirichlet(expression("100 + x")));
        let exact = vcycle::solve(&problem, 0.0, &cpu().tolerance(0.0)).unwrap();
        assert_eq!(exact.report.stop, Stop::Rounding);
        let flow = |u: &ArrayD<f64>| problem.outflow(0.0, u).unwrap()["x_lower"];
        let near = &exact.u + problem.sample(expression("0.01 * sin(pi*x) * sin(pi*y)")).unwrap();
        for (tolerance, guess) in [(1e-4, None), (1e-6, None), (1e-8, None), (2e-6, Some(Field::from(&near)))] {
            let mut solver = Solver::new(&problem, &cpu().tolerance(tolerance)).unwrap();
            let solution = solver.solve_observed(0.0, guess, |_| ControlFlow::Continue(())).unwrap();
            let error = largest(&(&solution.u - &exact.u));
            println!(
                "{tolerance}: {error:.1e} estimated {:.1e} after {}",
                solution.report.error_estimate, solution.report.iterations
            );
            assert!(error < 1e3 * tolerance && error < 10.0 * solution.report.error_estimate, "{}", solution.report);
            assert!((flow(&solution.u) / flow(&exact.u) - 1.0).abs() < 1e3 * tolerance);
        }
    }
}

#[test]
fn closed_boxes_tiny_units_and_extreme_contrasts_are_solved() {
    let closed = with_k(Grid::new([40, 33]).layout(Cell), turning).boundary(Side::All, Boundary::neumann(0.0));
    let f = expression("cos(pi*x)");
    let u = vcycle::solve(&closed, &f, &cpu().tolerance(0.0)).unwrap().u;
    assert!(u.mean().unwrap().abs() < 1e-15);
    for (size, source) in [(1e-150, 1e-250), (1e150, 1e230)] {
        let scaled = with_k(closed.grid().clone(), move |x| turning(x).map(|row| row.map(|entry| size * entry)));
        let f = closed.sample(&f).unwrap() * source;
        let found = vcycle::solve(&scaled.boundary(Side::All, Boundary::neumann(0.0)), f, &cpu()).unwrap().u;
        assert!(largest(&(found * (size / source) - &u)) < 1e-6 * largest(&u));
    }
    // A conductor behind a nearly insulating shell has the same level however poor that is.
    let [poor, poorer] = [1e-8, 1e-13].map(|shell| {
        let size =
            move |[x, y, _]: [f64; 3]| if (0.15..0.3).contains(&(x - 0.45).hypot(y - 0.5)) { shell } else { 1.0 };
        let problem = with_k(closed.grid().clone(), move |x| turning(x).map(|row| row.map(|entry| size(x) * entry)));
        vcycle::solve(&problem.boundary(Side::XLower, Boundary::dirichlet(1.0)), 0.0, &cpu()).unwrap().u
    });
    assert!(largest(&(poor - poorer)) < 1e-5);
}

#[test]
fn a_reaction_and_radiation_are_solved_by_newtons_method() {
    let linear = with_k(Grid::new([40, 36]), turning);
    for (backend, options) in everywhere(&cpu()).iter().enumerate().take(2) {
        for (g, value) in
            [("50 * sinh(u)", (|u| 50.0 * u.sinh()) as fn(f64) -> f64), ("-9 * exp(u)", |u| -9.0 * u.exp())]
        {
            let source = if g.starts_with('-') { 0.0 } else { 900.0 };
            let solution = vcycle::solve(&linear.clone().g(Reaction::expression(g).unwrap()), source, options).unwrap();
            assert_ran_on(backend, &solution.report);
            let again = vcycle::solve(&linear, source - solution.u.mapv(value), &cpu()).unwrap().u;
            assert!(largest(&(again - &solution.u)) < 1e-6 && solution.report.iterations <= 100, "{}", solution.report);
        }
    }
    let radiating = linear.boundary(Side::All, Boundary::neumann(Reaction::expression("1 - u^4").unwrap()));
    let u = vcycle::solve(&radiating, 5.0, &cpu()).unwrap().u;
    assert!((radiating.outflow(5.0, &u).unwrap().values().sum::<f64>() - 5.0).abs() < 1e-6);
}

#[test]
fn a_diagonal_tensor_is_the_list_and_an_update_may_change_the_form_of_k() {
    let (list, oblique) = (beds(40, 1.0, 0.0).k_per_axis([expression("1 + x"), 3.0.into()]), beds(40, 10.0, 30.0));
    let zeros = ArrayD::zeros(vec![40, 40]);
    let diagonal =
        list.clone().k_tensor([("xx", expression("1 + x")), ("yy", 3.0.into()), ("xy", zeros.into())]).unwrap();
    let alone = |problem| vcycle::solve(problem, 1.0, &cpu()).unwrap().u;
    let mut solver = Solver::new(&list, &cpu()).unwrap();
    for (problem, same) in [(&oblique, &oblique), (&diagonal, &list)] {
        solver.update(problem).unwrap();
        assert!(solver.solve_many([1.0, 1.0]).into_iter().all(|solution| solution.unwrap().u == alone(same)));
    }
    let text = "[grid]\ncells = [40, 40]\nlayout = \"cell\"\n[equation]\nk = { xx = 7.75, YY = 3.25, xy = \"2.25 * sqrt(3)\" }";
    let Equation::Differences(read) = ProblemFile::parse(text, "beds.toml").unwrap().equation else { unreachable!() };
    assert!(largest(&(alone(&read) - alone(&oblique))) < 1e-9);
    assert_refused(
        ProblemFile::parse(&text.replace("YY", "zz"), "beds.toml"),
        "line 5: k: has the unknown entry \"zz\"",
    );

    let (mut system, mut product) = (Preconditioner::new(&oblique, &cpu()).unwrap(), noise(&[40, 40], 0));
    system.apply_operator(&alone(&oblique), &mut product).unwrap();
    assert!(largest(&(product - system.right_hand_side(1.0).unwrap())) < 1e-6);
}

#[test]
fn a_tensor_that_is_not_definite_and_what_needs_an_m_matrix_are_refused() {
    let (square, cube) = (Problem::new(Grid::new([10, 10])), Problem::new(Grid::new([4, 4, 4])));
    let refuses = |problem: Problem, words: &str| assert_refused(Solver::new(&problem, &cpu()), words);
    let with =
        |xx, xy| square.clone().k_tensor([("xx", expression(xx)), ("yy", 1.0.into()), ("xy", expression(xy))]).unwrap();
    refuses(with("1", "2 * x * y"), "k.xy is 1 at index [5, 10]");
    refuses(with("0.25 - x", "0"), "at index [3, 0], but must be finite and positive");
    refuses(with("1", "sqrt(x - 0.5)"), "k.xy is NaN at index [0, 0]");
    let flat = entries(3).map(|(name, [row, column])| (name, if row == column { 1.0 } else { -0.5 }));
    refuses(cube.k_tensor(flat).unwrap(), "the determinant of k");
    assert_refused(square.clone().k_tensor([("xx", 1.0), ("xy", 0.5)]), "needs yy");

    let oblique = with("2", "0.5");
    refuses(oblique.clone().lower(0.0), "bounds");
    refuses(oblique.clone().b([1.0, 0.0]), "convection");
    refuses(oblique.clone().body(Body::new(expression("x - 0.3"), Boundary::dirichlet(1.0))), "bodies");
    refuses(oblique.clone().with_grid(Grid::new([10, 10]).coordinates(Coordinates::Axisymmetric)), "Cartesian");
    assert_refused(Solver::new(&oblique, &cpu().method(Method::Enclosure)), "M-matrix");
    assert_refused(Solver::new(&oblique, &cpu().krylov(Krylov::None)), "krylov");
}
