//! Flow past a swaying cylinder. Each step carries the velocity along, and then projects it with a
//! pressure solve on the new mask, starting from the last pressure.

use vcycle::ndarray::Array2;
use vcycle::{Boundary, Grid, Layout, Options, Problem, Side, Solver};

const CELLS: [usize; 2] = [240, 80];
const H: f64 = 1.0 / CELLS[1] as f64;
const STEP: f64 = 0.8 * H;

/// Bilinear interpolation of the velocity along one axis, which lives on the faces across it. Lengths are in cells.
fn sample(faces: &Array2<f64>, axis: usize, place: [f64; 2]) -> f64 {
    let [(i, s), (j, t)] = [0, 1].map(|along| {
        let last = (faces.shape()[along] - 1) as f64;
        let index = (place[along] - if along == axis { 0.0 } else { 0.5 }).clamp(0.0, last - 1e-9);
        (index as usize, index.fract())
    });
    (1.0 - s) * ((1.0 - t) * faces[[i, j]] + t * faces[[i, j + 1]])
        + s * ((1.0 - t) * faces[[i + 1, j]] + t * faces[[i + 1, j + 1]])
}

fn divergence([u, v]: &[Array2<f64>; 2]) -> Array2<f64> {
    Array2::from_shape_fn(CELLS, |(i, j)| (u[[i + 1, j]] - u[[i, j]] + v[[i, j + 1]] - v[[i, j]]) / H)
}

fn main() -> vcycle::Result<()> {
    let channel = Problem::new(Grid::new(CELLS).upper([3.0, 1.0]).layout(Layout::Cell))
        .boundary(Side::All, Boundary::neumann(0.0))
        .boundary(Side::XUpper, Boundary::dirichlet(0.0));
    let mut velocity = [Array2::ones((CELLS[0] + 1, CELLS[1])), Array2::zeros((CELLS[0], CELLS[1] + 1))];
    let (mut solver, mut pressure) = (Solver::new(&channel, &Options::new())?, Array2::zeros(CELLS));
    for step in 0..=400 {
        let time = f64::from(step) * STEP;
        let (centre, sway) = ([0.7, 0.5 + 0.05 * (4.0 * time).sin()], [0.0, 0.2 * (4.0 * time).cos()]);
        let fluid = Array2::from_shape_fn(CELLS, |(i, j)| {
            f64::from(((i as f64 + 0.5) * H - centre[0]).hypot((j as f64 + 0.5) * H - centre[1]) > 0.12)
        });
        velocity = [0, 1].map(|axis| {
            Array2::from_shape_fn(velocity[axis].dim(), |(i, j)| {
                let (index, mut place, mut before) = ([i, j], [i as f64 + 0.5, j as f64 + 0.5], [i, j]);
                (place[axis], before[axis]) = (index[axis] as f64, index[axis].saturating_sub(1));
                if index[axis] == 0 || (axis == 1 && j == CELLS[1]) {
                    [1.0, 0.0][axis]
                } else if fluid.get(index) == Some(&0.0) || fluid[before] == 0.0 {
                    sway[axis]
                } else {
                    sample(
                        &velocity[axis],
                        axis,
                        [0, 1].map(|along| place[along] - STEP / H * sample(&velocity[along], along, place)),
                    )
                }
            })
        });

        let (problem, source) = (channel.clone().k(&fluid), divergence(&velocity) / -STEP);
        solver.update(&problem)?;
        let report = solver.solve_into(&source, &mut pressure)?;
        for (velocity, flux) in velocity.iter_mut().zip(problem.fluxes(&source, &pressure)?.faces()) {
            velocity.scaled_add(STEP, &flux);
        }
        let left = (divergence(&velocity) * &fluid).fold(0.0, |largest: f64, value| largest.max(value.abs()));
        assert!(left < 1e-5);
        if step % 50 == 0 {
            let wake = sample(&velocity[1], 1, [1.2 / H, 0.5 / H]);
            println!(
                "t = {time:.1}: {} iterations, divergence {left:.0e}, cross-flow in the wake {wake:+.3}",
                report.iterations
            );
        }
    }
    Ok(())
}
