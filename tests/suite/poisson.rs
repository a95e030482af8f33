//! Constant coefficients.

use vcycle::{
    Boundary, Cycle, Error, Grid, Krylov, Layout, Options, Precision, Problem, Prolongation, Restriction, Side,
    Smoother, Solver, Stop, solve,
};

use crate::devices::{assert_ran_on, cpu, everywhere, gpus, has_f64};
use crate::pinned::pinned;
use crate::reference::{DIRICHLET, NEUMANN, Spec, assortment, gap};
use crate::{expression, largest, noise};

#[test]
fn solves_equal_a_direct_solve_of_the_assembled_matrix() {
    for spec in assortment() {
        let expected = spec.assemble(true).solve();
        for (backend, options) in everywhere(&Options::new().tolerance(1e-11).remove_imbalance(true)).iter().enumerate()
        {
            let solution = solve(&spec.problem(), &spec.f, options).unwrap();
            assert_ran_on(backend, &solution.report);
            assert!(
                gap(&solution.u, &expected) < 1e-8 && pinned(&solution.report) <= 14,
                "{:?} {:?}: {}",
                spec.cells,
                spec.ends,
                solution.report
            );
        }
    }
}

#[test]
fn every_combination_of_smoother_transfers_and_cycle_converges() {
    let ends = [Some([NEUMANN, DIRICHLET]), Some([DIRICHLET; 2]), None];
    for (cells, layout) in [
        (&[130][..], Layout::Vertex),
        (&[48, 37], Layout::Vertex),
        (&[37, 48], Layout::Cell),
        (&[12, 15, 14], Layout::Vertex),
    ] {
        let spec = Spec::new(cells, layout, &ends);
        let system = spec.assemble(true);
        for case in 0..32 {
            let options = Options::new()
                .cycle([Cycle::V, Cycle::W, Cycle::F, Cycle::Fmg][case / 8])
                .smoother([Smoother::RedBlack, Smoother::Jacobi][case / 4 % 2])
                .restriction([Restriction::FullWeighting, Restriction::Injection][case / 2 % 2])
                .prolongation([Prolongation::Linear, Prolongation::Quadratic][case % 2])
                .krylov(Krylov::None)
                .fallback(false);
            for options in &everywhere(&options)[..2] {
                let solution = solve(&spec.problem(), &spec.f, options)
                    .unwrap_or_else(|error| panic!("{cells:?} {case}: {error}"));
                assert!(
                    system.relative_residual(&solution.u) < 1.01e-8 && pinned(&solution.report) <= 30,
                    "{cells:?} {case}: {}",
                    solution.report
                );
            }
        }
    }
}

#[test]
fn defaults_need_at_most_ten_iterations_and_twelve_with_stretched_cells() {
    let kinds = [Some([DIRICHLET; 2]), Some([NEUMANN; 2]), None, Some([NEUMANN, [0.3, 1.0]])];
    for cells in [&[16, 16][..], &[127, 131], &[514, 333], &[8, 8, 8], &[37, 41, 30], &[1024, 8, 4]] {
        for (case, stretch) in (0..8).flat_map(|case| [1.0, 1.6, 40.0].map(|stretch| (case, stretch))) {
            let mut spec = Spec::new(cells, [Layout::Vertex, Layout::Cell][case / 4], &[kinds[case % 4]; 3]);
            spec.spacing[case % cells.len()] *= stretch;
            let solution = solve(&spec.problem(), &spec.f, &cpu().remove_imbalance(true)).unwrap();
            assert!(
                pinned(&solution.report) <= if stretch == 1.0 { 10 } else { 12 },
                "{cells:?} {case} {stretch}: {}",
                solution.report
            );
            assert!(
                spec.assemble(true).relative_residual(&solution.u) < 1.1e-8 || solution.report.stop == Stop::Rounding
            );
        }
    }
}

#[test]
fn the_order_is_two_and_one_pass_of_full_multigrid_reaches_twice_that_error() {
    let exact = expression("exp(x) * sin(2*y + 1) * cos(z)");
    for (dimensions, layout) in
        (1..=3).flat_map(|dimensions| [Layout::Vertex, Layout::Cell].map(|layout| (dimensions, layout)))
    {
        let errors = [[100, 200], [45, 90], [20, 40]][dimensions - 1].map(|n| {
            let problem = Problem::new(Grid::new(vec![n; dimensions]).layout(layout))
                .boundary(Side::All, Boundary::dirichlet(&exact))
                .boundary(Side::XUpper, Boundary::neumann(&exact));
            let exact = problem.sample(&exact).unwrap();
            let f = &exact * [-1.0, 3.0, 4.0][dimensions - 1];
            let error = largest(&(solve(&problem, &f, &cpu().tolerance(1e-12)).unwrap().u - &exact));
            for options in everywhere(&Options::new().cycle(Cycle::Fmg).max_iterations(1)) {
                let once = solve(&problem, &f, &options).unwrap_or_else(|error| {
                    if let Error::NotConverged(last) = error { *last } else { panic!("{error}") }
                });
                assert!(
                    largest(&(&once.u - &exact)) <= 2.0 * error,
                    "{dimensions} {layout} {n}: {:e} against {error:e}",
                    largest(&(&once.u - &exact))
                );
            }
            error
        });
        assert!(((errors[0] / errors[1]).log2() - 2.0).abs() < 0.1, "{dimensions} {layout}: {errors:?}");
    }
}

#[test]
fn each_precision_stops_at_its_own_floor_and_says_so() {
    let spec = Spec::new(&[90, 71], Layout::Vertex, &[Some([DIRICHLET, NEUMANN]); 2]);
    let system = spec.assemble(true);
    for (precision, range) in
        [(Precision::Single, 1e-9..1e-4), (Precision::Mixed, 1e-18..1e-13), (Precision::Double, 1e-18..1e-13)]
    {
        for (backend, options) in everywhere(&Options::new().tolerance(0.0).precision(precision)).iter().enumerate() {
            let result = solve(&spec.problem(), &spec.f, options);
            if precision == Precision::Double && backend > 0 && !has_f64(&gpus()[backend - 1]) {
                assert!(matches!(result, Err(Error::DeviceLimit { .. })));
                continue;
            }
            let solution = result.unwrap();
            assert!(
                solution.report.stop == Stop::Rounding && pinned(&solution.report) <= 16,
                "{precision}: {}",
                solution.report
            );
            assert!(range.contains(&system.relative_residual(&solution.u)), "{precision}: {}", solution.report);
        }
    }
}

#[test]
fn threads_change_only_rounding_and_repeat_bit_for_bit() {
    for (cells, ends) in [(&[700, 301][..], None), (&[90, 150, 260], Some([NEUMANN, DIRICHLET]))] {
        let spec = Spec::new(cells, Layout::Cell, &[ends; 3]);
        let [one, three, again] =
            [1, 3, 3].map(|threads| solve(&spec.problem(), &spec.f, &cpu().threads(threads)).unwrap().u);
        assert_eq!(three, again);
        assert!(largest(&(&one - &three)) < 1e-11 * largest(&one));
    }
}

#[test]
fn arrays_of_any_memory_order_give_the_same_answer() {
    let (problem, f) = (Problem::new(Grid::new([40, 9])), noise(&[10, 41], 1).reversed_axes());
    let expected = solve(&problem, f.as_standard_layout().into_owned(), &cpu()).unwrap().u;
    let (mut solver, mut u) = (Solver::new(&problem, &cpu()).unwrap(), &f * 0.0);
    solver.solve_into(&f, &mut u).unwrap();
    assert_eq!(u, expected);
    assert!(solver.to_string().contains("41 x 10"), "{solver}");
}

#[test]
fn a_callback_sees_each_iteration_and_can_cancel() {
    let (mut solver, mut seen) = (Solver::new(&Problem::new(Grid::new([64, 64])), &cpu()).unwrap(), Vec::new());
    let result = solver.solve_observed(1.0, None, |progress| {
        seen.push(progress.residual);
        if progress.iteration == 2 { std::ops::ControlFlow::Break(()) } else { std::ops::ControlFlow::Continue(()) }
    });
    let Err(Error::NotConverged(last)) = result else { panic!("{result:?}") };
    assert_eq!((last.report.stop, last.report.history), (Stop::Cancelled, seen));
}
