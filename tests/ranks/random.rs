//! Random problems in random boxes, down to a single point on a rank. `VCYCLE_PROBLEMS` sets how many, and `VCYCLE_SEED` which.

use std::f64::consts::TAU;

use fastrand::Rng;
use vcycle::mpi::rsmpi::traits::Communicator;
use vcycle::{
    Body, Boundary, Coordinates, Cycle, Field, Grid, Krylov, Layout, Options, Problem, Reaction, Side, Smoother,
};

use crate::view::{View, compare};
use crate::{cpu, on_ranks};

const SIDES: [[Side; 2]; 3] =
    [[Side::XLower, Side::XUpper], [Side::YLower, Side::YUpper], [Side::ZLower, Side::ZUpper]];

/// A problem with only its grid and its periodic axes.
fn skeleton(rng: &mut Rng) -> (Problem<'static>, Vec<bool>, Layout) {
    let dimensions = rng.usize(1..=3);
    let cells = Vec::from_iter(
        (0..dimensions).map(|_| 1 + (rng.f64() * [0.0, 3e4, 330.0, 62.0][dimensions] * rng.f64().sqrt()) as usize),
    );
    let (mut layout, mut periodic) = (if rng.bool() { Layout::Vertex } else { Layout::Cell }, vec![false; dimensions]);
    periodic.iter_mut().for_each(|is_periodic| *is_periodic = rng.u8(..3) == 0);
    let mut grid = Grid::new(&cells);
    if rng.u8(..8) == 0 && dimensions > 1 {
        (layout, periodic[0]) = (Layout::Cell, false);
        grid = grid
            .coordinates(Coordinates::Cylindrical)
            .lower(&[0.5, 0.0, 0.0][..dimensions])
            .upper(&[1.0, TAU, 1.0][..dimensions]);
    } else if rng.u8(..6) == 0 {
        let (axis, bend) = (rng.usize(..dimensions), 2.0 * rng.f64());
        grid = grid.edges(
            axis,
            (0..=cells[axis]).map(|i| i as f64 / cells[axis] as f64).map(|t| t * (1.0 + bend * t) / (1.0 + bend)),
        );
    }
    let mut problem = Problem::new(grid.layout(layout));
    for side in (0..dimensions).filter(|&axis| periodic[axis]).flat_map(|axis| SIDES[axis]) {
        problem = problem.boundary(side, Boundary::periodic());
    }
    (problem, periodic, layout)
}

fn scene(seed: u64, view: &View) -> (Problem<'static>, Field<'static>) {
    let rng = &mut Rng::with_seed(seed);
    let (mut problem, periodic, layout) = skeleton(rng);
    let (dimensions, grain, is_closed) = (periodic.len(), rng.usize(1..12), rng.u8(..4) == 0);
    let mut is_held = false;
    for (axis, ends) in SIDES.into_iter().enumerate().take(dimensions) {
        let jump = if rng.bool() { 0.0 } else { rng.f64() };
        for (end, side) in ends.into_iter().enumerate() {
            let kind = if is_closed { 0 } else { rng.u8(..5) };
            is_held |= !periodic[axis] && kind > 1;
            let condition = match kind {
                _ if periodic[axis] => Boundary::periodic_with_jump(jump),
                0 => Boundary::neumann(0.0),
                1 => Boundary::neumann(view.on_side(axis, end, seed)),
                2 => Boundary::dirichlet(view.on_side(axis, end, seed)),
                3 => Boundary::dirichlet(rng.f64()),
                _ => Boundary::robin(10_f64.powi(rng.i32(-1..4)), 1.0, view.on_side(axis, end, seed)),
            };
            problem = problem.boundary(side, condition);
        }
    }
    let (contrast, kind) = (10_f64.powi(rng.i32(1..5)), rng.u8(..8));
    problem = match kind {
        0 | 1 => problem,
        2 => problem.k(Field::expression("2 + sin(5*x) * y").unwrap()),
        3 => problem.k(view.grains(grain, seed).mapv(|draw| contrast.powf(draw))),
        4 => problem.k(view.grains(grain, seed).mapv(|draw| if draw < 0.3 { contrast } else { 1.0 })),
        5 => problem.k(view.grains(grain + 1, seed).mapv(|draw| f64::from(draw < 0.7))),
        6 => problem.k_per_axis((0..dimensions).map(|_| contrast.powf(rng.f64()))),
        _ => problem.k_on_faces((0..dimensions).map(|axis| {
            let count = match layout {
                _ if periodic[axis] => view.shape[axis],
                Layout::Cell => view.shape[axis] + 1,
                _ => view.shape[axis] - 1,
            };
            view.faces(axis, count).grains(grain, seed).mapv(|draw| contrast.powf(draw))
        })),
    };
    for _ in 0..rng.usize(..6).saturating_sub(3) {
        let (centre, radius) = ([(); 3].map(|()| rng.f64()), 0.05 + 0.2 * rng.f64());
        let shape =
            move |at: [f64; 3]| (0..dimensions).map(|axis| at[axis] - centre[axis]).fold(0.0, f64::hypot) - radius;
        let conditions = [Boundary::dirichlet(1.0), Boundary::neumann(0.0), Boundary::robin(3.0, 1.0, 1.0)];
        problem = problem.body(Body::new(Field::function(shape), conditions[rng.usize(..3)].clone()));
    }
    let is_smooth = kind < 3 && is_held;
    problem = match rng.u8(..14) {
        0 => problem.c(30.0),
        1 => problem.c(view.grains(grain, seed + 1).mapv(|draw| 1e3 * (draw - 0.8).max(0.0))),
        2 => problem.fixed(view.grains(2, seed + 2).mapv(|draw| f64::from(draw > 0.99)), view.grains(9, seed)),
        3 | 4 => problem.g(Reaction::expression("10 * (u + u^3)").unwrap()),
        5 if is_smooth => problem.upper(1.0).lower(view.grains(40, seed) * -0.1),
        6 if is_smooth => problem.k(Reaction::expression("2 + tanh(u)").unwrap()),
        _ => problem,
    };
    (problem, (view.grains(grain, seed + 3) - 0.3).into())
}

fn options(rng: &mut Rng) -> Options {
    match rng.u8(..16) {
        0 => cpu().cycle([Cycle::W, Cycle::F, Cycle::Fmg][rng.usize(..3)]),
        1 => cpu().smoother(Smoother::Jacobi),
        2 => cpu().krylov(Krylov::Gcr).sweeps([rng.usize(1..7), rng.usize(1..7)]),
        3 => cpu().max_levels(3),
        _ => cpu(),
    }
    .remove_imbalance(true)
}

#[test]
fn random_problems_match_one_process() {
    let setting = |name: &str, usual: u64| std::env::var(name).map_or(usual, |value| value.parse().unwrap());
    on_ranks(&[2, 3, 4], |world| {
        let (count, mut compared, mut slower) = (setting("VCYCLE_PROBLEMS", 60), 0, 0);
        for seed in (0..count).map(|draw| setting("VCYCLE_SEED", 0) + 1_000_000 * world.size() as u64 + draw) {
            let (shape, rng) = (skeleton(&mut Rng::with_seed(seed)).0.shape().unwrap(), &mut Rng::with_seed(!seed));
            let (options, (whole, f)) = (options(rng), scene(seed, &View::whole(&shape)));
            let is_solvable = || vcycle::solve(&whole, &f, &options.clone().threads(1)).is_ok();
            let Some(view) = View::random(world, &shape, rng).filter(|_| is_solvable()) else { continue };
            let what = format!("seed {seed}, {view:?}");
            let [shared, alone] = compare(world, &view, &|view| scene(seed, view), &options, &what);
            compared += 1;
            if shared.iterations > alone.iterations + 2 && world.rank() == 0 {
                // One process can change to Ruge-Stüben levels where others are slow, and ranks cannot.
                slower += 1;
                eprintln!("{what}: {} iterations for {}", shared.iterations, alone.iterations);
            }
        }
        assert!(compared >= count * 3 / 4 && slower <= count / 10, "{slower} of {compared} were slower");
    });
}
