//! Hermite collocation.

use vcycle::collocation::{Problem, Solver};
use vcycle::files::{Equation, ProblemFile};
use vcycle::ndarray::ArrayD;
use vcycle::{Boundary, Field, Grid, Options, Side};

use crate::direct::eliminate;
use crate::pinned::pinned;
use crate::reference::gap;
use crate::{assert_refused, expression, largest};

/// One of Gary's two problems, its source and its exact values.
fn gary(cells: &[usize]) -> (Problem<'static>, Field<'static>, ArrayD<f64>) {
    let file =
        ProblemFile::read(format!("examples/problems/collocation-{}d.toml", cells.len())).unwrap().with_cells(cells);
    let Equation::Collocation(problem) = file.equation else { unreachable!() };
    (problem, file.f, vcycle::Problem::new(Grid::new(cells)).sample(file.exact.unwrap()).unwrap())
}

fn tight() -> Options {
    Options::new().tolerance(1e-13)
}

#[test]
fn errors_match_an_independent_implementation() {
    for (dimensions, errors) in
        [(1, [2.423e-5, 1.503e-6, 9.377e-8, 5.858e-9]), (2, [4.205e-5, 2.661e-6, 1.670e-7, 1.045e-8])]
    {
        for (n, expected) in [8, 16, 32, 64].into_iter().zip(errors) {
            let (problem, f, exact) = gary(&vec![n; dimensions]);
            let solution = Solver::new(&problem, &tight()).unwrap().solve(f).unwrap();
            assert!(
                (largest(&(solution.spline.u() - exact)) / expected - 1.0).abs() < 0.02
                    && pinned(&solution.report) <= 12
            );
        }
    }
}

#[test]
fn the_papers_schedule_stays_within_twice_its_tables() {
    let first =
        [(0, 0.69, 1.0), (1, 4.7e-2, 4.2), (2, 3.6e-3, 7.4), (3, 4.2e-4, 10.6), (4, 5.3e-5, 13.8), (5, 1.2e-5, 16.9)];
    let second = [(0, 0.58, 1.0), (3, 4.4e-2, 7.8), (6, 3.9e-3, 14.7), (9, 3.4e-4, 21.5), (12, 3.0e-5, 28.4)];
    for (cells, schedule, table) in [(&[32][..], &[1, 1, 1, 2, 3][..], &first[..]), (&[16, 16], &[1, 2, 2, 2], &second)]
    {
        let (problem, f, exact) = gary(cells);
        for &(cycles, published, work) in table {
            let result = Solver::with_schedule(&problem, &tight().max_iterations(cycles), schedule).unwrap().solve(&f);
            let Err(vcycle::Error::NotConverged(last)) = result else { panic!("{result:?}") };
            let error = (last.u - &exact).pow2().mean().unwrap().sqrt();
            assert!(
                error <= 2.0 * published && (last.report.work_units.unwrap() - work).abs() < 0.06,
                "{cells:?} cycle {cycles}: {error:e}"
            );
        }
    }
}

#[test]
fn the_default_cycle_gains_a_factor_of_0_07_at_any_size() {
    for cells in [[16, 16], [128, 128], [512, 512], [13, 10], [101, 77]] {
        let (problem, f, exact) = gary(&cells);
        let solution = Solver::new(&problem, &tight()).unwrap().solve(f).unwrap();
        assert!(
            solution.report.residual.powf(1.0 / solution.report.iterations as f64) <= 0.07
                && solution.report.notes.is_empty(),
            "{}",
            solution.report
        );
        assert!(largest(&(solution.spline.u() - exact)) < 0.4 / (cells[1] as f64).powi(4));
    }
}

/// A problem on [0, 2] × [0, 1] with the solution `u`, whose sides are of the kinds that the digits of `kinds` pick.
fn manufactured(
    cells: [usize; 2],
    kinds: usize,
    [u, ux, uy, uxx, uyy]: [&str; 5],
) -> (Problem<'static>, Field<'static>) {
    let mut problem = Problem::new(Grid::new(cells).upper([2.0, 1.0]))
        .uxx(expression("2 + y"))
        .uyy(1.0)
        .ux(expression("x"))
        .uy(-0.5)
        .u(-1.0);
    for (case, (side, normal)) in [
        (Side::XLower, [-1.0, 0.0]),
        (Side::XUpper, [1.0, 0.0]),
        (Side::YLower, [0.0, -1.0]),
        (Side::YUpper, [0.0, 1.0]),
    ]
    .into_iter()
    .enumerate()
    {
        let mixture = |[a, b]: [f64; 2], c: f64| expression(&format!("{a} * ({ux}) + {b} * ({uy}) + {c} * ({u})"));
        let slanted = [normal[0] - 0.3 * normal[1], normal[1] + 0.3 * normal[0]];
        let condition = match kinds >> (2 * case) & 3 {
            0 => Boundary::dirichlet(expression(u)),
            1 => Boundary::neumann(mixture(normal, 0.0)),
            2 => Boundary::robin(2.0, 1.0, mixture(normal, 2.0)),
            _ => Boundary::oblique(slanted[0], slanted[1], 1.0, mixture(slanted, 1.0)),
        };
        problem = problem.boundary(side, condition);
    }
    (problem, expression(&format!("(2 + y) * ({uxx}) + ({uyy}) + x * ({ux}) - 0.5 * ({uy}) - ({u})")))
}

const KINDS: [usize; 7] = [0, 0b01010101, 0b10101010, 0b11111111, 0b11100100, 0b00011011, 0b01110010];

#[test]
fn the_order_is_four_with_every_kind_of_side_and_corner() {
    let u = [
        "exp(x) * sin(2*y + 1)",
        "exp(x) * sin(2*y + 1)",
        "2 * exp(x) * cos(2*y + 1)",
        "exp(x) * sin(2*y + 1)",
        "-4 * exp(x) * sin(2*y + 1)",
    ];
    for kinds in KINDS {
        let errors = [[18, 14], [36, 28]].map(|cells| {
            let (problem, f) = manufactured(cells, kinds, u);
            let solution = Solver::new(&problem, &tight()).unwrap().solve(f).unwrap();
            assert!(pinned(&solution.report) <= 25, "{kinds:b}: {}", solution.report);
            largest(
                &(solution.spline.u() - vcycle::Problem::new(problem.grid().clone()).sample(expression(u[0])).unwrap()),
            )
        });
        assert!(((errors[0] / errors[1]).log2() - 4.0).abs() < 0.25, "{kinds:b}: {errors:?}");
    }
}

#[test]
fn a_bicubic_and_its_derivatives_are_exact_everywhere() {
    for kinds in KINDS {
        let (problem, f) = manufactured(
            [11, 9],
            kinds,
            ["x^3 * y^3 - x", "3 * x^2 * y^3 - 1", "3 * x^3 * y^2", "6 * x * y^3", "6 * x^3 * y"],
        );
        let spline = Solver::new(&problem, &Options::new().tolerance(0.0)).unwrap().solve(f).unwrap().spline;
        let (x, y) = (1.234_f64, 0.567_f64);
        for (orders, expected) in
            [([0, 0], (x * y).powi(3) - x), ([1, 1], 9.0 * (x * y).powi(2)), ([2, 0], 6.0 * x * y.powi(3))]
        {
            assert!((spline.at(&[x, y], &orders).unwrap() - expected).abs() < 1e-10, "{kinds:b} {orders:?}");
        }
        assert!((spline.derivative(&[0, 1]).unwrap()[[11, 9]] - 24.0).abs() < 1e-10);
        assert_refused(spline.at(&[2.1, 0.0], &[0, 0]), "outside");
    }
}

#[test]
fn the_result_equals_a_direct_solve_of_the_assembled_system() {
    let cells = [13, 10];
    let points = |n: usize| {
        [0.0]
            .into_iter()
            .chain((0..2 * n).map(move |i| ((i / 2) as f64 + 0.5 + [-0.5, 0.5][i % 2] / 3_f64.sqrt()) / n as f64))
            .chain([1.0])
    };
    // Basis function j and its two derivatives.
    let basis = |n: usize, j: usize, x: f64| {
        let (s, n) = (x * n as f64 - (j / 2) as f64, n as f64);
        let (t, sign) = (s.abs().min(1.0), s.signum());
        let value = [1.0 - 3.0 * t * t + 2.0 * t.powi(3), sign * n * (6.0 * t * t - 6.0 * t), n * n * (12.0 * t - 6.0)];
        let slope = [s * (1.0 - t).powi(2), n * (1.0 - 4.0 * t + 3.0 * t * t), sign * n * n * (6.0 * t - 4.0)];
        if t < 1.0 { [value, slope][j % 2] } else { [0.0; 3] }
    };
    let row = |(x, y): (f64, f64)| {
        let is_on_side = [x, y].iter().any(|&t| t == 0.0 || t == 1.0);
        let entry = |(i, j): (usize, usize)| {
            let (a, b) = (basis(13, i, x), basis(10, j, y));
            if is_on_side { a[0] * b[0] } else { (1.0 + x) * a[2] * b[0] + a[0] * b[2] + y * a[1] * b[0] }
        };
        (0..28)
            .flat_map(|i| (0..22).map(move |j| (i, j)))
            .map(entry)
            .chain([if is_on_side { x - y * y } else { (x * y).exp() }])
            .collect()
    };
    let direct = eliminate(points(13).flat_map(|x| points(10).map(move |y| (x, y))).map(row).collect());
    let expected: Vec<f64> = direct.chunks(22).step_by(2).flat_map(|row| row.iter().step_by(2).copied()).collect();

    let plain = Problem::new(Grid::new(cells))
        .uxx(1.0)
        .uyy(1.0)
        .boundary(Side::All, Boundary::dirichlet(expression("x - y^2")));
    let as_array = vcycle::Problem::new(Grid::new(cells)).sample(expression("1 + x")).unwrap();
    let mut solver = Solver::new(&plain, &tight()).unwrap();
    solver.update(&plain.uxx(as_array).ux(expression("y"))).unwrap();
    let spline = solver.solve(expression("exp(x * y)")).unwrap().spline;
    assert!(gap(&spline.u(), &expected) < 1e-11);
    let again = solver.solve_observed(expression("exp(x * y)"), Some(&spline), |_| std::ops::ControlFlow::Continue(()));
    assert_eq!(again.unwrap().report.iterations, 0);
}

#[test]
fn ill_posed_problems_are_refused_with_the_place() {
    let plain = Problem::new(Grid::new([8, 8])).uxx(1.0).uyy(1.0);
    for (problem, words) in [
        (plain.clone().uyy(expression("0.5 - x")), "not elliptic at x = 0.526"),
        (plain.clone().boundary(Side::All, Boundary::neumann(0.0)), "any constant"),
        (plain.clone().boundary(Side::XUpper, Boundary::oblique(0.0, 1.0, 0.0, 0.0)), "undetermined at x = 1.0"),
        (plain.boundary(Side::X, Boundary::periodic()), "periodic"),
        // This u cancels the slope's only entry in the first block.
        (
            Problem::new(Grid::new([1])).uxx(1.0).u(expression("(4 - 6*x) / (x * (1 - x)^2)")),
            "near x = 0.000000 is singular",
        ),
    ] {
        assert_refused(Solver::new(&problem, &Options::new()), words);
    }
}
