//! Random geometry on grids of down to one cell: the cycles agree with a direct solve, and the flows balance.

use std::cell::Cell;
use std::f64::consts::{PI, TAU};

use fastrand::Rng;
use proptest::prelude::any;
use vcycle::ndarray::ArrayViewD;
use vcycle::{Body, Boundary, Coordinates, Field, Grid, Layout, Precision, Problem, Side, Stop, solve};

use crate::devices::cpu;
use crate::{check_property, count_from, largest};

fn condition(rng: &mut Rng) -> Boundary<'static> {
    match rng.u8(0..4) {
        0 | 1 => Boundary::dirichlet(rng.f64()),
        2 => Boundary::neumann(if rng.bool() { 0.0 } else { rng.f64() }),
        _ => Boundary::robin(10_f64.powi(rng.i32(-2..5)), 1.0, rng.f64()),
    }
}

fn problem(rng: &mut Rng) -> Problem<'static> {
    let dimensions = rng.usize(1..=3);
    let cells: Vec<usize> = (0..dimensions).map(|_| rng.usize(1..=[0, 200, 50, 14][dimensions])).collect();
    let (system, upper, first_periodic) = [
        (Coordinates::Cartesian, [1.0; 3], 0),
        (if dimensions < 3 { Coordinates::Axisymmetric } else { Coordinates::Cartesian }, [1.0; 3], 1),
        (Coordinates::Cylindrical, [1.0, TAU, 1.0], 1),
        (Coordinates::Spherical, [1.0, PI, TAU], 2),
    ][rng.usize(0..4)];
    let mut grid = Grid::new(&cells).upper(&upper[..dimensions]).coordinates(system);
    grid = grid.layout(if rng.u8(0..3) == 0 { Layout::Vertex } else { Layout::Cell });
    for (axis, &n) in cells.iter().enumerate() {
        let (power, first) = (1.0 + rng.f64(), if rng.bool() { 0.0 } else { 0.1 });
        if rng.bool() {
            grid = grid.edges(
                axis,
                (0..=n).map(|i| upper[axis] * (first + (1.0 - 2.0 * first) * (i as f64 / n as f64).powf(power))),
            );
        }
    }
    let contrast = 10_f64.powi(rng.i32(-5..=5));
    let mut problem =
        Problem::new(grid).k(Field::function(move |[x, y, _]| if (7.0 * x + y).sin() > 0.3 { contrast } else { 1.0 }));
    let sides = [[Side::XLower, Side::XUpper], [Side::YLower, Side::YUpper], [Side::ZLower, Side::ZUpper]];
    for (axis, ends) in sides.into_iter().enumerate().take(dimensions) {
        let periodic = (axis >= first_periodic && rng.u8(0..3) == 0).then(|| Boundary::periodic_with_jump(rng.f64()));
        problem = ends
            .into_iter()
            .fold(problem, |problem, side| problem.boundary(side, periodic.clone().unwrap_or_else(|| condition(rng))));
    }
    for _ in 0..rng.u8(0..4) {
        // Whole eighths put surfaces exactly on points and corners.
        let (centre, radius) = ([(); 3].map(|()| f64::from(rng.u8(0..=8)) / 8.0), f64::from(rng.u8(1..4)) / 8.0);
        let is_square = rng.bool();
        let shape = Field::function(move |position| {
            let offsets = (0..dimensions).map(|axis| (position[axis] / upper[axis] - centre[axis]).abs());
            offsets.fold(0.0, if is_square { f64::max } else { f64::hypot }) - radius
        });
        problem = problem.body(Body::new(shape, condition(rng)));
    }
    problem
}

#[test]
fn cycles_agree_with_a_direct_solve_and_the_flows_balance() {
    let (count, solved) = (count_from("VCYCLE_PROBLEMS", 1000), Cell::new(0));
    check_property(count, any::<u64>(), |seed| {
        let problem = problem(&mut Rng::with_seed(seed));
        let found = match solve(&problem, 0.0, &cpu()) {
            Err(error) if error.is_bad_input() => return Ok(()),
            result => result.map_err(|error| format!("{error}: {problem:?}"))?,
        };
        solved.set(solved.get() + 1);
        let direct = solve(&problem, 0.0, &cpu().max_levels(1).precision(Precision::Double).tolerance(0.0));
        let exact = direct.map_err(|error| format!("{error}: {problem:?}"))?.u;
        let range = exact.fold(f64::MIN, |a, &b| a.max(b)) - exact.fold(f64::MAX, |a, &b| a.min(b));
        let [flows, exact_flows] = [&found.u, &exact].map(|u| problem.outflow(0.0, u).unwrap());
        // The promise is for the flows at all points, and what a periodic jump drives out of a body comes back into it. So the
        // total is at least the largest flux times a typical area of its face.
        let of_faces = |(axis, fluxes): (usize, ArrayViewD<f64>)| {
            largest(&fluxes.to_owned()) * exact.shape()[axis] as f64 / exact.len() as f64
        };
        let through =
            problem.fluxes(0.0, &exact).unwrap().faces().into_iter().enumerate().map(of_faces).fold(0.0, f64::max);
        let allowed = 1e-5 * exact_flows.values().map(|flow| flow.abs()).sum::<f64>().max(through) + 1e-7;
        // Where u is nearly constant, rounding it to f64 makes larger flows than it has.
        let allowed = if found.report.stop == Stop::Rounding { f64::INFINITY } else { allowed };
        let is_right = largest(&(&found.u - &exact)) <= 1e-5 * range + 1e-12 * largest(&exact)
            && flows.iter().all(|(name, flow)| (flow - exact_flows[name]).abs() <= allowed)
            && (exact_flows.values().sum::<f64>().abs() <= allowed || found.report.imbalance > 1e-9)
            && problem.gradient(&exact).unwrap().iter().flatten().all(|value| value.is_finite());
        is_right.then_some(()).ok_or_else(|| format!("{}\n{flows:?}\n{exact_flows:?}\n{problem:?}", found.report))
    });
    assert!(solved.get() >= count * 2 / 3, "only {} were solved", solved.get());
}
