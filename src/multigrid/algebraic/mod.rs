//! Levels chosen by the strength of each coupling, for materials that averaging would blur: Ruge-Stüben
//! coarse points, extended interpolation and Galerkin products. The finest level stays structured.

mod colour;
mod flow;
mod interpolate;
mod numbering;
mod ranks;
mod split;

use super::hierarchy::{Block, Transfer};
use super::matrix::{Matrix, SparseRows};
use super::operator::{Operator, Sparse};
use super::plan::{COARSEST_POINTS, Plan, Smoothing};
use crate::discrete::System;
use crate::problem::Result;
use crate::runtime::simd::Real;
use crate::runtime::{ThreadPool, memory};

/// The peak need of the set-up, per coupling of the finest level: with convection and without.
const BYTES_PER_COUPLING: [f64; 2] = [200.0, 130.0];
/// Where a periodic axis of odd length wraps round, two points of one colour are neighbours. Without
/// damping, an isolated pair of them would exchange their values for ever.
const SEAM_FACTOR: f64 = 0.85;
pub(super) const JACOBI_FACTOR: f64 = 2.0 / 3.0;

/// The red-black relaxation factor of the finest level, which is one unless a seam needs damping.
fn finest_factor(system: &System) -> f64 {
    let mesh = system.mesh.whole();
    let has_odd_seam = (0..3).any(|axis| mesh.periodic[axis] && mesh.points.shape[axis] % 2 == 1);
    if has_odd_seam { SEAM_FACTOR } else { 1.0 }
}

/// A level's operator, with the slot and the volume of each row.
struct Level {
    matrix: Matrix,
    volumes: Vec<f64>,
}

/// Whether a hierarchy of this many levels, the last with this many points, needs another.
fn goes_on(plan: &Plan, count: usize, points: usize) -> bool {
    count < plan.max_levels() && (count == 1 || points > plan.coarsest_points.unwrap_or(COARSEST_POINTS))
}

/// Adds the coarse levels and their landings, and returns the volume at each slot of the coarsest.
pub(super) fn extend<T: Real>(
    levels: &mut Vec<Block<T>>,
    landings: &mut Vec<Block<T>>,
    system: &System,
    plan: &Plan,
) -> Result<Vec<f64>> {
    let pool = &system.pool;
    let couplings = 2 * system.mesh.axes().count() * system.len();
    memory::check(BYTES_PER_COUPLING[usize::from(system.is_symmetric())] * couplings as f64)?;
    let smoothing = plan.smoothing(1.0, JACOBI_FACTOR);
    levels[0].smoothing = plan.smoothing(finest_factor(system), JACOBI_FACTOR);
    let step_from = |matrix: &Matrix, count: usize| {
        goes_on(plan, count, matrix.len()).then(|| match system.is_symmetric() {
            true => coarsen(pool, matrix),
            false => flow::coarsen(pool, matrix, system.has_negative_row_sum),
        })
    };
    let whole = match system.mesh.window() {
        Some(_) => ranks::extend(levels, landings, system, plan)?,
        None => Some(levels[0].operator.matrix(pool)).map(|matrix| Level { volumes: vec![1.0; matrix.len()], matrix }),
    };
    let Some(Level { matrix, mut volumes }) = whole else { return Ok(Vec::new()) };
    let (mut next, mut slots) = (step_from(&matrix, levels.len()), { matrix }.slots);
    while let Some(step) = next {
        let gathered = |row| step.restriction.row(row).map(|(i, share)| share * volumes[i]).sum();
        volumes = (0..step.coarse.len()).map(gathered).collect();
        let count = levels.len();
        // Storing is serial, and so is much of coarsening.
        let attached;
        (next, attached) = pool.join(
            step.coarse.weights.columns.len(),
            || step_from(&step.coarse, count + 1),
            || attach(system, &mut levels[count - 1], &slots, &step, smoothing),
        );
        let level;
        (level, slots) = attached?;
        levels.push(level);
    }
    let mut by_slot = vec![0.0; levels[levels.len() - 1].operator.len()];
    slots.iter().zip(volumes).for_each(|(&slot, volume)| by_slot[slot as usize] = volume);
    Ok(by_slot)
}

/// Gives `fine` its transfer, and returns the coarse level with the slot of each of its rows.
fn attach<T: Real>(
    system: &System,
    fine: &mut Block<T>,
    fine_slots: &[u32],
    step: &Step,
    smoothing: [Smoothing; 2],
) -> Result<(Block<T>, Vec<u32>)> {
    let mut slots = colour::colours(&step.coarse.weights, !system.is_symmetric());
    let operator = Sparse::new(&system.pool, &step.coarse, &mut slots)?;
    let len = operator.row_sum.len();
    let restriction = step.restriction.stored(&slots, len, fine_slots);
    let prolongation = step.prolongation.stored(fine_slots, fine.operator.len(), &slots);
    let points = fine.points.as_mut().map(|points| {
        let pairs = slots.iter().zip(&step.coarse_points);
        let pairs = pairs.map(|(&slot, &point)| (slot as usize, fine_slots[point as usize] as usize));
        points.coarsened(len, pairs, |volumes, out| system.pool.update(out, |row, _| restriction.times(row, volumes)))
    });
    fine.transfer = Some(Transfer::Sparse { restriction, prolongation });
    Ok((Block::new(fine.id.level + 1, Operator::Sparse(operator), smoothing, points.transpose()?), slots))
}

/// One coarsening.
struct Step {
    coarse_points: Vec<u32>,
    restriction: SparseRows<f64>,
    prolongation: SparseRows<f64>,
    coarse: Matrix,
}

fn coarsen(pool: &ThreadPool, matrix: &Matrix) -> Step {
    let strong = split::strong_couplings(pool, matrix);
    let coarse_points = split::coarse_points(&strong);
    let (prolongation, shortfall) = interpolate::extended(pool, matrix, &strong, &coarse_points);
    drop(strong);
    let restriction = prolongation.transposed(coarse_points.len());
    let coarse = galerkin(pool, matrix, &restriction, &prolongation, &shortfall);
    Step { coarse_points, restriction, prolongation, coarse }
}

/// `R A P`. `shortfall` is `1 − P·1`, from which the row sums follow without cancellation.
fn galerkin(
    pool: &ThreadPool,
    matrix: &Matrix,
    restriction: &SparseRows<f64>,
    prolongation: &SparseRows<f64>,
    shortfall: &[f64],
) -> Matrix {
    let len = restriction.len();
    let half: SparseRows<f64> = SparseRows::build(pool, matrix.len(), len, |i, sum| {
        for (j, weight) in matrix.weights.row(i).chain([(i, -matrix.diagonal(i))]) {
            prolongation.row(j).for_each(|(coarse, share)| sum.add(coarse, weight * share));
        }
    });
    let weights = SparseRows::build(pool, len, len, |coarse, sum| {
        for (i, share) in restriction.row(coarse) {
            half.row(i)
                .filter(|&(other, _)| other != coarse)
                .for_each(|(other, weight)| sum.add(other, share * weight));
        }
    });
    let sums: Vec<f64> = (0..matrix.len()).map(|i| matrix.row_sum[i] - matrix.apply(i, shortfall)).collect();
    let row_sum = (0..len).map(|coarse| restriction.row(coarse).map(|(i, share)| share * sums[i]).sum()).collect();
    Matrix { weights, row_sum, slots: Vec::new() }
}
