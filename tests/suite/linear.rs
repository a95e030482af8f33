//! Variable coefficients, masks, updates and fluxes.

use vcycle::ndarray::{Array3, ArrayD};
use vcycle::{Boundary, Coarsening, Error, Field, Grid, Krylov, Layout, Options, Problem, Side, Solver, solve};

use crate::devices::{assert_ran_on, cpu, everywhere};
use crate::materials::{Material, materials};
use crate::pinned::pinned;
use crate::reference::{DIRICHLET, NEUMANN, Spec, assortment, gap, roughened};
use crate::{expression, largest, noise};

#[test]
fn rough_problems_equal_a_direct_solve_with_either_coarsening() {
    for (case, spec) in assortment().into_iter().map(roughened).enumerate() {
        let expected = spec.assemble(true).solve();
        let coarsening = [Coarsening::Auto, Coarsening::Algebraic, Coarsening::Geometric][case % 3];
        for options in everywhere(&Options::new().tolerance(1e-12).remove_imbalance(true).coarsening(coarsening)) {
            let solution = solve(&spec.problem(), &spec.f, &options).unwrap_or_else(|error| panic!("{case}: {error}"));
            assert!(
                gap(&solution.u, &expected) < 1e-7 && pinned(&solution.report) <= 60,
                "{case}: {}",
                solution.report
            );
        }
    }
}

/// A source and its exact solution. For a solid, the independent matrix is applied to a field that is close to the answer for a
/// random source. For a flow, whose scheme that matrix lacks, the answer is found on other levels.
fn source_and_answer(Material { problem, k, held_axes, .. }: &Material) -> [ArrayD<f64>; 2] {
    let shape = problem.shape().unwrap();
    let (f, options) = (noise(&shape, 5), cpu().remove_imbalance(true));
    if k.is_empty() {
        let u = solve(problem, &f, &options.tolerance(1e-11).coarsening(Coarsening::Algebraic)).unwrap().u;
        return [f, u];
    }
    let u = solve(problem, &f, &options).unwrap().u;
    let ends = [0, 1, 2].map(|axis| Some([if axis < *held_axes { DIRICHLET } else { NEUMANN }; 2]));
    let k = k.iter().map(|k| problem.sample(k.clone()).unwrap()).collect();
    let system = Spec { k, data: 0.0, f: &f * 0.0, ..Spec::new(&shape, Layout::Cell, &ends) }.assemble(false);
    let f = (0..u.len()).map(|at| -system.residual(at, u.as_slice().unwrap())).collect();
    [ArrayD::from_shape_vec(shape, f).unwrap(), u]
}

#[test]
fn hard_materials_stay_within_their_iteration_limits_without_a_fallback() {
    for material @ Material { name, problem, limit, .. } in [materials(128, 2), materials(28, 3)].iter().flatten() {
        let ([f, expected], limit) = (source_and_answer(material), *limit);
        for (backend, options) in
            everywhere(&Options::new().remove_imbalance(true).fallback(false))[..2].iter().enumerate()
        {
            let solution = solve(problem, &f, options).unwrap_or_else(|error| panic!("{name}: {error}"));
            assert_ran_on(backend, &solution.report);
            assert!(pinned(&solution.report) <= limit, "{name}: {}", solution.report);
            assert!(largest(&(solution.u - &expected)) < 1e-5 * largest(&expected), "{name}");
        }
    }
}

#[test]
fn counts_on_hard_materials_grow_by_at_most_half_from_128_to_1024_cells() {
    let count = |Material { name, problem, .. }: &Material| {
        let f = noise(&problem.shape().unwrap(), 5);
        let solution = solve(problem, &f, &cpu().remove_imbalance(true).fallback(false));
        let report = solution.unwrap_or_else(|error| panic!("{name}: {error}")).report;
        assert!(report.residual <= 1e-8, "{name}: {report}");
        pinned(&report)
    };
    for (small, large) in materials(128, 2).iter().zip(&materials(1024, 2)) {
        let counts = [small, large].map(count);
        assert!(counts[1] <= large.limit && 2 * counts[1] <= 3 * counts[0], "{}: {counts:?}", large.name);
    }
}

#[test]
fn a_periodic_axis_of_odd_length_costs_no_iterations() {
    let count = |cells: [usize; 3]| {
        let grain = |(i, j, k): (usize, usize, usize)| {
            fastrand::Rng::with_seed((i / 4 * 10_000 + j / 4 * 100 + k / 4) as u64).f64()
        };
        let k = Array3::from_shape_fn(cells, |index| if grain(index) < 0.3 { 1e4 } else { 1.0 });
        let problem = Problem::new(Grid::new(cells).upper(cells.map(|n| n as f64)).layout(Layout::Cell))
            .boundary(Side::All, Boundary::periodic())
            .k(k);
        pinned(&solve(&problem, noise(&cells, 1), &cpu().remove_imbalance(true).fallback(false)).unwrap().report)
    };
    let even = count([48; 3]);
    assert!([[47, 48, 48], [48, 48, 47], [47; 3]].into_iter().all(|cells| count(cells) <= even + 1));
}

#[test]
fn conjugate_gradients_take_their_products_after_a_smoother_that_is_not_fused() {
    let mut spec = Spec::new(&[30, 26], Layout::Cell, &[Some([DIRICHLET; 2]), None]);
    spec.k.fill(noise(&[30, 26], 1).mapv(|draw| 1.0 + 0.1 * draw));
    let solution =
        solve(&spec.problem(), &spec.f, &cpu().krylov(Krylov::Cg).smoother(vcycle::Smoother::Jacobi).fallback(false))
            .unwrap();
    assert!(
        gap(&solution.u, &spec.assemble(true).solve()) < 1e-7 && pinned(&solution.report) <= 10,
        "{}",
        solution.report
    );
}

#[test]
fn a_point_that_an_update_fixes_has_its_value_after_a_direct_solve() {
    let held = |at: usize| {
        let mask = Array3::from_shape_fn([6, 1, 1], |(i, ..)| f64::from(i == at));
        Problem::new(Grid::new([6, 1, 1]).layout(Layout::Cell)).fixed(mask, 3.0)
    };
    let mut solver = Solver::new(&held(1), &cpu().max_levels(1)).unwrap();
    solver.solve(50.0).unwrap();
    solver.update(&held(4)).unwrap();
    assert_eq!(solver.solve(50.0).unwrap().u[[4, 0, 0]], 3.0);
}

#[test]
fn both_krylov_methods_run_on_every_back_end() {
    let mut spec = Spec::new(&[21, 26], Layout::Vertex, &[Some([DIRICHLET; 2]), None]);
    for (krylov, b) in [(Krylov::Cg, 0.0), (Krylov::Gcr, 30.0)] {
        spec.b = vec![b, -b];
        let expected = spec.assemble(true).solve();
        for options in everywhere(&Options::new().krylov(krylov).tolerance(1e-11)) {
            let solution = solve(&spec.problem(), &spec.f, &options).unwrap();
            assert!(
                gap(&solution.u, &expected) < 1e-9
                    && pinned(&solution.report) <= 14
                    && solution.report.krylov == krylov,
                "{}",
                solution.report
            );
        }
    }
}

#[test]
fn an_indefinite_problem_is_solved_or_reported_as_failed() {
    let mut spec = Spec::new(&[24, 24], Layout::Vertex, &[Some([DIRICHLET; 2]); 2]);
    let resonance = 8.0 * (24.0 * (std::f64::consts::PI / 48.0).sin()).powi(2);
    for c in [-15.0, -resonance, -300.0, -2000.0] {
        spec.c.fill(c);
        match solve(&spec.problem(), &spec.f, &cpu()) {
            Ok(solution) => {
                assert!(spec.assemble(true).relative_residual(&solution.u) < 1.01e-8, "{c}: {}", solution.report)
            }
            Err(error) => assert!(matches!(error, Error::NotConverged(_)) && c == -resonance, "{c}: {error}"),
        }
    }
}

#[test]
fn scaling_the_equation_leaves_the_answer_unchanged() {
    let mut spec = roughened(Spec::new(&[40, 33], Layout::Cell, &[Some([DIRICHLET, NEUMANN]); 2]));
    spec.data = 0.0;
    for options in everywhere(&Options::new()) {
        let [plain, small, large] = [1.0, 1e-20, 1e20].map(|scale| {
            let spec = Spec {
                k: spec.k.iter().map(|k| k * scale).collect(),
                c: &spec.c * scale,
                f: &spec.f * scale,
                ..spec.clone()
            };
            solve(&spec.problem(), &spec.f, &options).unwrap().u
        });
        assert!(largest(&(small - &plain)).max(largest(&(large - &plain))) < 1e-8 * largest(&plain));
    }
}

#[test]
fn two_layers_in_series_give_the_exact_flux() {
    let problem = Problem::new(Grid::new([40, 7]).layout(Layout::Cell))
        .boundary(Side::Y, Boundary::neumann(0.0))
        .boundary(Side::XLower, Boundary::dirichlet(1.0));
    let on_faces = expression("where(x < 0.24, 1, where(x < 0.26, 2 / 1.001, 1000))");
    for problem in
        [problem.clone().k(expression("where(x < 0.25, 1, 1000)")), problem.k_on_faces([on_faces, 1.0.into()])]
    {
        let fluxes = problem.fluxes(0.0, solve(&problem, 0.0, &cpu().tolerance(1e-13)).unwrap().u).unwrap();
        assert!((fluxes.outflow(Side::XUpper) * (0.25 + 0.75 / 1000.0) - 1.0).abs() < 1e-9);
        assert!(fluxes.outflow(Side::All).abs() < 1e-9);
    }
}

#[test]
fn a_linear_solution_has_the_exact_gradient_on_every_face() {
    for layout in [Layout::Vertex, Layout::Cell] {
        let problem = Problem::new(Grid::new([13, 18]).layout(layout))
            .boundary(Side::All, Boundary::dirichlet(expression("1 + x + y")))
            .boundary(Side::XLower, Boundary::neumann(-1.0))
            .boundary(Side::YUpper, Boundary::robin(2.0, 3.0, expression("2 * (1 + x + y) + 3")));
        let fluxes = problem.fluxes(0.0, solve(&problem, 0.0, &cpu().tolerance(1e-14)).unwrap().u).unwrap();
        assert!(fluxes.faces().iter().all(|faces| largest(&(faces + 1.0)) < 1e-10));
    }
}

#[test]
fn a_solver_updated_a_hundred_times_equals_a_fresh_one() {
    let at_step = |step: i32| {
        let solid =
            Field::function(move |[x, y, _]| f64::from((x - 0.2 - 0.006 * f64::from(step)).hypot(y - 0.5) > 0.12));
        Problem::new(Grid::new([48, 40]).layout(Layout::Cell)).k(solid).boundary(Side::XLower, Boundary::dirichlet(1.0))
    };
    for options in everywhere(&Options::new().tolerance(1e-10)) {
        let (mut solver, mut u) = (Solver::new(&at_step(0), &options).unwrap(), ArrayD::zeros(vec![48, 40]));
        let held: Vec<_> = (1..=100)
            .map(|step| {
                solver.update(&at_step(step)).unwrap();
                solver.solve_into(1.0, &mut u).unwrap().counters.map_or(0, |counters| counters.device_bytes)
            })
            .collect();
        assert!(held[99] <= held[9] + held[9] / 50, "{held:?}");
        assert!(largest(&(solve(&at_step(100), 1.0, &options).unwrap().u - &u)) < 1e-8);
        assert_eq!(solver.solve_into(1.0, &mut u).unwrap().iterations, 0);
    }
}

#[test]
fn new_boundary_values_need_no_new_levels() {
    let with = |value: f64| Problem::new(Grid::new([30, 21])).boundary(Side::All, Boundary::dirichlet(value));
    for options in everywhere(&Options::new()) {
        let mut solver = Solver::new(&with(1.0), &options).unwrap();
        solver.solve(0.0).unwrap();
        solver.update_values(&with(-3.0)).unwrap();
        assert!(largest(&(solver.solve(0.0).unwrap().u + 3.0)) < 1e-6);
    }
}

#[test]
fn a_pocket_across_the_seam_of_an_odd_ring_is_solved() {
    let mut spec = Spec::new(&[81], Layout::Vertex, &[None]);
    spec.k[0].iter_mut().enumerate().for_each(|(i, k)| *k = f64::from(i % 5 != 1 && i != 79));
    let solution = solve(&spec.problem(), &spec.f, &cpu().remove_imbalance(true)).unwrap();
    assert!(
        gap(&solution.u, &spec.assemble(true).solve()) < 1e-7 && pinned(&solution.report) <= 10,
        "{}",
        solution.report
    );
}

#[test]
fn many_sources_share_the_levels_and_each_has_its_own_result() {
    let problem = Problem::new(Grid::new([70, 60])).k(crate::expression("where(sin(30*x) * sin(20*y) > 0.3, 1e4, 1)"));
    let mut sources: Vec<_> = (0..7).map(|seed| crate::noise(&[71, 61], seed)).collect();
    sources[4][[3, 3]] = f64::NAN;
    for (backend, options) in everywhere(&cpu().threads(3)).iter().enumerate() {
        let mut solver = Solver::new(&problem, options).unwrap();
        for (number, result) in solver.solve_many(&sources).into_iter().enumerate() {
            let Ok(alone) = solver.solve(&sources[number]) else {
                assert!(number == 4 && result.unwrap_err().is_bad_input());
                continue;
            };
            let solution = result.unwrap();
            assert_ran_on(backend, &solution.report);
            assert!(solution.u == alone.u && pinned(&solution.report) <= 15);
        }
    }
}
