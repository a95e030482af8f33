//! A flow on any number of ranks gives the answer of one process, in at most half as many iterations again.

use fastrand::Rng;
use vcycle::Layout::{Cell, Vertex};
use vcycle::mpi::rsmpi::traits::Communicator;
use vcycle::{Backend, Body, Boundary, Field, Grid, Options, Problem, Side, mpi};

use crate::agreement::{DROPS, closed, formula, term};
use crate::view::{Scene, View, compare, largest};
use crate::{cpu, on_ranks};

fn vortex() -> [Field<'static>; 2] {
    ["sin(pi*x) * cos(pi*y)", "-cos(pi*x) * sin(pi*y)"].map(formula)
}

/// The name of each problem, the shape of its points, and the problem itself.
const SCENES: &[(&str, &[usize], Scene)] = &[
    ("a slanting wind", &[202, 190], &|view| {
        (Problem::new(Grid::new([201, 189])).k(1e-4).b([0.8, -0.6]), view.grains(9, 1).into())
    }),
    ("a vortex", &[220, 203], &|_| {
        let problem = Problem::new(Grid::new([220, 203]).layout(Cell)).k(1e-4).b(vortex());
        (problem.boundary(Side::XUpper, Boundary::dirichlet(1.0)), 0.0.into())
    }),
    ("a jet in one corner", &[140, 131], &|_| {
        let jet = [formula("where(x + y < 0.3, 40, 0)"), 0.0.into()];
        (Problem::new(Grid::new([140, 131]).layout(Cell)).k(0.01).b(jet), 1.0.into())
    }),
    ("a closed vortex", &[171, 150], &|_| {
        (closed(Grid::new([171, 150]).layout(Cell)).k(1e-3).b(vortex()), formula("cos(pi*x)"))
    }),
    ("a channel with an obstacle", &[301, 91], &|view| {
        let grid = Grid::new([300, 91]).upper([3.0, 1.0]).layout_per_axis([Vertex, Cell]);
        let problem =
            closed(grid).k(2e-3).b([view.array(|i| 1.0 + (i[1] as f64 / 14.5).sin()).into(), Field::from(0.1)]);
        let problem = problem.boundary(Side::Y, Boundary::periodic());
        let obstacle = Body::new(formula("hypot(x - 1, y - 0.4) - 0.2"), Boundary::dirichlet(2.0));
        (problem.boundary(Side::XLower, Boundary::dirichlet(view.on_side(0, 0, 2))).body(obstacle), 0.0.into())
    }),
    ("a gentle flow in 3D", &[52, 46, 50], &|_| {
        (
            Problem::new(Grid::new([51, 45, 49])).k(0.01).b([formula("y - 0.5"), formula("0.5 - x"), 1.0.into()]),
            1.0.into(),
        )
    }),
    ("a flow through drops", &[33, 30, 31], &|_| {
        (Problem::new(Grid::new([33, 30, 31]).layout(Cell)).k(formula(DROPS)).b([30.0, 10.0, -20.0]), 1.0.into())
    }),
    ("a flow with a reaction", &[131, 122], &|_| {
        (Problem::new(Grid::new([130, 121])).k(1e-3).b([1.0, 0.5]).g(term("5 * u^3")), 1.0.into())
    }),
    ("a flow along a line", &[20_001], &|_| (Problem::new(Grid::new([20_000])).k(1e-4).b([1.0]), 1.0.into())),
];

#[test]
fn every_kind_of_flow_matches_one_process() {
    on_ranks(&[2, 3, 8], |world| {
        let mut rng = Rng::with_seed(world.size() as u64);
        for &(name, shape, scene) in SCENES {
            let view = View::random(world, shape, &mut rng).unwrap();
            let [shared, alone] = compare(world, &view, scene, &cpu().remove_imbalance(true), name);
            if world.rank() == 0 {
                eprintln!("{} ranks, {name}: {} iterations for {}", world.size(), shared.iterations, alone.iterations);
            }
            let limit = (3 * alone.iterations / 2).max(alone.iterations + 1);
            assert!(shared.iterations <= limit && shared.notes.len() <= alone.notes.len(), "{name}: {shared}");
        }
    });
}

/// Both central and upwind differences are exact for a plane.
#[test]
fn a_plane_is_found_within_the_tolerance_on_shared_algebraic_levels() {
    on_ranks(&[4], |world| {
        let (exact, b) = (formula("2*x - y"), vortex());
        let f = formula("2 * sin(pi*x) * cos(pi*y) + cos(pi*x) * sin(pi*y)");
        let problem = Problem::new(Grid::new([190, 171])).k(1e-4).b(b).boundary(Side::All, Boundary::dirichlet(&exact));
        let view = View { shape: problem.shape().unwrap(), own: mpi::split(world, &problem).unwrap() };
        for backend in [Backend::Cpu, Backend::Gpu] {
            let options = Options::new().backend(backend).fallback(false);
            let mut solver = mpi::Solver::new(world, &view.own, &problem, &options).unwrap();
            let solution = solver.solve(&f).unwrap();
            assert!(largest(world, &(solution.u - view.cut(&problem.sample(&exact).unwrap()))) < 3e-6);
            assert!(solution.report.iterations <= 16 && solution.report.backend == backend, "{}", solution.report);
            let is_shared = |line: &&str| line.contains("algebraic") && line.contains("this rank's part");
            assert!(solver.to_string().lines().filter(is_shared).count() >= 1, "{solver}");
        }
    });
}
