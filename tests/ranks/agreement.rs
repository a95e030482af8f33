//! Any number of ranks gives the answer of one process, in about as many iterations.

use std::f64::consts::{PI, TAU};

use fastrand::Rng;
use vcycle::Layout::{Cell, Vertex};
use vcycle::mpi::rsmpi::traits::Communicator;
use vcycle::ndarray::{ArrayD, ShapeBuilder};
use vcycle::{Backend, Body, Boundary, Coordinates, Field, Grid, Options, Problem, Reaction, Side, mpi};

use crate::view::{Scene, View, assert_close, compare, largest};
use crate::{cpu, on_ranks};

pub fn formula(text: &str) -> Field<'static> {
    Field::expression(text).unwrap()
}

pub fn term(text: &str) -> Reaction {
    Reaction::expression(text).unwrap()
}

pub fn closed(grid: Grid) -> Problem<'static> {
    Problem::new(grid).boundary(Side::All, Boundary::neumann(0.0))
}

fn driven(grid: Grid) -> Problem<'static> {
    closed(grid).boundary(Side::XLower, Boundary::dirichlet(1.0)).boundary(Side::XUpper, Boundary::dirichlet(0.0))
}

pub const DROPS: &str = "where(sin(13*x) * sin(11*y + 1) * cos(9*z) > 0.4, 0.001, 1)";

/// The name of each problem, the shape of its points, and the problem itself.
const SCENES: &[(&str, &[usize], Scene)] = &[
    ("Poisson", &[66, 52, 78], &|view| (Problem::new(Grid::new([65, 51, 77])), view.grains(1, 1).into())),
    ("a periodic box", &[75, 64, 49], &|_| {
        let problem = Problem::new(Grid::new([75, 64, 49]).layout(Cell)).boundary(Side::All, Boundary::periodic());
        (problem, formula("sin(2*pi*x) * cos(4*pi*y) + sin(2*pi*z)"))
    }),
    ("a smooth k", &[602, 403], &|view| {
        let problem =
            Problem::new(Grid::new([601, 403])).k(formula("exp(2*x*y)")).boundary(Side::Y, Boundary::periodic());
        (problem.boundary(Side::XLower, Boundary::robin(2.0, 1.0, view.on_side(0, 0, 2))), 1.0.into())
    }),
    ("drops", &[63, 57, 50], &|_| {
        let problem = closed(Grid::new([63, 57, 50]).layout(Cell)).boundary(Side::Z, Boundary::periodic());
        (problem.k(formula(DROPS)), formula("cos(pi*x)"))
    }),
    ("pores", &[61, 55, 47], &|view| {
        let k = view.grains(3, 3).mapv(|draw| f64::from(draw < 0.55));
        (driven(Grid::new([61, 55, 47]).layout(Cell)).boundary(Side::Y, Boundary::periodic()).k(k), 0.0.into())
    }),
    ("closed pores with sources", &[301, 257], &|view| {
        let k = view.grains(7, 4).mapv(|draw| f64::from(draw < 0.55));
        let f = &k * view.grains(1, 5);
        (driven(Grid::new([301, 257]).layout(Cell)).k(k), f.into())
    }),
    ("a rough k on faces", &[255, 190], &|view| {
        let k = [(0, 256), (1, 190)]
            .map(|(axis, count)| view.faces(axis, count).grains(4, 6).mapv(|draw| 1e4_f64.powf(draw)));
        let problem =
            Problem::new(Grid::new([255, 190]).layout(Cell)).boundary(Side::Y, Boundary::periodic_with_jump(1.0));
        (problem.k_on_faces(k), 1.0.into())
    }),
    ("bodies", &[52, 48, 45], &|_| {
        let electrode = Body::new(formula("hypot(hypot(x - 0.4, y - 0.5), z - 0.5) - 0.2"), Boundary::dirichlet(1.0));
        let obstacle = Body::new(formula("hypot(x - 0.8, y - 0.3) - 0.13"), Boundary::neumann(0.0));
        (Problem::new(Grid::new([51, 47, 44])).body(electrode).body(obstacle), 0.0.into())
    }),
    ("a shell", &[33, 41, 64], &|view| {
        let grid = Grid::new([33, 41, 64]).lower([1.0, 0.0, 0.0]).upper([2.0, PI, TAU]).layout(Cell);
        let problem = Problem::new(grid.coordinates(Coordinates::Spherical)).boundary(Side::Z, Boundary::periodic());
        (problem, view.grains(4, 7).into())
    }),
    ("Poisson-Boltzmann", &[50, 46, 54], &|_| {
        let problem = Problem::new(Grid::new([49, 45, 53]).layout(Vertex)).k(formula(DROPS)).g(term("20 * sinh(u)"));
        (problem, formula("300 * exp(-30 * ((x - 0.5)^2 + (y - 0.4)^2))"))
    }),
    ("Bratu", &[302, 256], &|_| (Problem::new(Grid::new([301, 255])).g(term("-6 * exp(u)")), 0.0.into())),
    ("an obstacle", &[202, 256], &|_| {
        (Problem::new(Grid::new([201, 255])).lower(formula("0.3 - 4 * ((x - 0.5)^2 + (y - 0.5)^2)")), 0.0.into())
    }),
    ("radiation", &[150, 131], &|_| {
        let problem = driven(Grid::new([150, 131]).layout(Cell));
        (problem.boundary(Side::YUpper, Boundary::neumann(term("-5 * u^4"))), 1.0.into())
    }),
    ("a tensor", &[45, 38, 41], &|view| {
        let size = view.grains(3, 8).mapv(|draw| f64::from(draw < 0.8));
        let k = [("xx", 3.0), ("yy", 2.0), ("zz", 2.5), ("xy", 1.0), ("yz", -1.0)].map(|(name, k)| (name, k * &size));
        let problem = driven(Grid::new([45, 38, 41]).layout(Cell)).k_tensor(k).unwrap();
        (problem.boundary(Side::Y, Boundary::periodic_with_jump(0.5)), 0.0.into())
    }),
    ("a constant tensor", &[122, 95], &|_| {
        (driven(Grid::new([121, 94])).k_tensor([("xx", 3.0), ("yy", 2.0), ("xy", -2.0)]).unwrap(), 1.0.into())
    }),
    ("a k that depends on u", &[140, 122], &|_| (driven(Grid::new([139, 121])).k(term("1 + 5 * u^2")), 1.0.into())),
];

#[test]
fn every_kind_of_problem_matches_one_process() {
    on_ranks(&[1, 2, 3, 4, 6, 8], |world| {
        let mut rng = Rng::with_seed(world.size() as u64);
        for &(name, shape, scene) in SCENES {
            let view = View::random(world, shape, &mut rng).unwrap();
            let [shared, alone] = compare(world, &view, scene, &cpu().remove_imbalance(true), name);
            if world.rank() == 0 {
                eprintln!("{} ranks, {name}: {} iterations for {}", world.size(), shared.iterations, alone.iterations);
            }
            assert!(
                shared.iterations <= alone.iterations + 2 && shared.notes.len() <= alone.notes.len(),
                "{name}: {shared}"
            );
        }
    });
}

/// One process takes Ruge-Stüben levels here, which need fewer iterations.
#[test]
fn drops_whose_k_depends_on_u_converge_on_aggregated_levels() {
    on_ranks(&[2], |world| {
        let view = View::random(world, &[129, 115], &mut Rng::with_seed(4)).unwrap();
        let scene: Scene = &|_| (driven(Grid::new([128, 114])).k(term(&format!("(1 + u^2) * {DROPS}"))), 0.0.into());
        let [shared, _] = compare(world, &view, scene, &cpu(), "drops");
        assert!((12..=16).contains(&shared.iterations) && shared.notes.is_empty(), "{shared}");
    });
}

#[test]
fn a_parabola_is_found_to_rounding_with_threads_and_arrays_in_fortran_order() {
    on_ranks(&[4], |world| {
        let exact = formula("x^2 - 3*y^2 + z*(z - x)");
        let problem = Problem::new(Grid::new([90, 71, 83])).boundary(Side::All, Boundary::dirichlet(&exact));
        let view = View { shape: problem.shape().unwrap(), own: mpi::split(world, &problem).unwrap() };
        let mut solver = mpi::Solver::new(world, &view.own, &problem, &cpu().threads(2).tolerance(1e-13)).unwrap();
        let mut u = ArrayD::zeros(solver.shape().f());
        let report = solver.solve_into(&ArrayD::from_elem(solver.shape().f(), 2.0), &mut u).unwrap();
        assert!(largest(world, &(&u - view.cut(&problem.sample(&exact).unwrap()))) < 1e-11);
        assert!((8..=11).contains(&report.iterations) && report.notes.is_empty(), "{report}");
        assert_eq!(solver.solve_into(2.0, &mut u).unwrap().iterations, 0);
    });
}

#[test]
fn a_repeated_solve_gives_the_same_bits() {
    on_ranks(&[6], |world| {
        for &(name, shape, scene) in &SCENES[3..6] {
            let view = View::random(world, shape, &mut Rng::with_seed(1)).unwrap();
            let ((problem, f), options) = (scene(&view), cpu().remove_imbalance(true));
            let solve = || mpi::Solver::new(world, &view.own, &problem, &options).unwrap().solve(&f).unwrap();
            let [first, second] = [solve(), solve()];
            assert!(first.u == second.u && first.report.history == second.report.history, "{name}");
        }
    });
}

#[test]
fn each_rank_may_have_a_gpu() {
    on_ranks(&[3], |world| {
        for &(name, shape, scene) in [1, 2, 4, 10].map(|scene| &SCENES[scene]) {
            let view = View::random(world, shape, &mut Rng::with_seed(2)).unwrap();
            let [shared, alone] = compare(world, &view, scene, &Options::new().backend(Backend::Gpu), name);
            assert!(shared.backend == Backend::Gpu && shared.counters.unwrap().dispatches > 0);
            assert!(shared.iterations <= alone.iterations + 2, "{name}: {shared}");
        }
    });
}

#[test]
fn updates_follow_a_moving_drop_and_new_boundary_values() {
    on_ranks(&[4], |world| {
        let view = View::random(world, &[150, 133], &mut Rng::with_seed(3)).unwrap();
        let at = |view: &View, [step, seed]: [usize; 2]| {
            let k = view.array(|i| {
                if (i[0] as f64 - 30.0 * step as f64).hypot(i[1] as f64 - 60.0) < 25.0 { 1e-3 } else { 1.0 }
            });
            let problem = driven(Grid::new([150, 133]).layout(Cell)).k(k);
            problem.boundary(Side::XLower, Boundary::dirichlet(view.on_side(0, 0, seed as u64)))
        };
        let mut solver = mpi::Solver::new(world, &view.own, &at(&view, [0, 0]), &cpu()).unwrap();
        let mut u = ArrayD::zeros(solver.shape());
        for state @ [step, seed] in [[1, 1], [1, 2], [3, 3], [9, 9]] {
            let problem = at(&view, state);
            if step == seed { solver.update(&problem) } else { solver.update_values(&problem) }.unwrap();
            assert!(solver.solve_into(1.0, &mut u).unwrap().iterations <= 12);
            let alone = vcycle::solve(&at(&View::whole(&view.shape), state), 1.0, &cpu()).unwrap();
            assert_close(world, &view, [&u, &alone.u], "a step");
        }
    });
}
