//! What convection changes in the choice of levels.

use super::{Step, galerkin, interpolate, split};
use crate::multigrid::matrix::{Matrix, SparseRows};
use crate::runtime::ThreadPool;

/// Rows this long on average interpolate well already, and more coarse points only lengthen them.
const DENSE_ROW: usize = 20;
/// A coupling is rerouted if it is below this share of both steps of a detour.
const WEAK_SHARE: f64 = 0.06;

pub(super) fn coarsen(pool: &ThreadPool, matrix: &Matrix, keeps_negative_row_sum: bool) -> Step {
    let len = matrix.len();
    let reversed =
        Matrix { weights: matrix.weights.transposed(len), row_sum: matrix.row_sum.clone(), slots: Vec::new() };
    let strong = split::strong_couplings(pool, matrix);
    let mut coarse_points = split::coarse_points(&strong);
    if matrix.weights.columns.len() < DENSE_ROW * len {
        split::bridge_fine_pairs(&strong, &mut coarse_points);
        split::bridge_fine_pairs(&split::strong_couplings(pool, &reversed), &mut coarse_points);
    }
    let (prolongation, shortfall) = interpolate::extended(pool, matrix, &strong, &coarse_points);
    drop(strong);
    let restriction = restriction(pool, matrix, reversed, &coarse_points);

    let mut coarse = galerkin(pool, matrix, &restriction, &prolongation, &shortfall);
    // Wrong signs would grow from level to level until relaxation diverges.
    coarse.weights.values.iter_mut().for_each(|weight| *weight = weight.max(0.0));
    if !keeps_negative_row_sum {
        coarse.row_sum.iter_mut().for_each(|row_sum| *row_sum = row_sum.max(0.0));
    }
    coarse.weights = reroute_weak_couplings(pool, &coarse.weights);
    Step { coarse_points, restriction, prolongation, coarse }
}

/// A residual belongs downstream, so this is interpolation for the reversed flow. The transpose of
/// the prolongation would give central differences, which relaxation cannot solve.
fn restriction(pool: &ThreadPool, matrix: &Matrix, mut reversed: Matrix, coarse_points: &[u32]) -> SparseRows<f64> {
    let influence = influence(pool, matrix, &reversed.weights, coarse_points);
    let SparseRows { columns, values, .. } = &mut reversed.weights;
    pool.update(values, |at, weight| weight * influence[columns[at] as usize]);
    reversed.row_sum.fill(0.0);
    let (shares, _) = interpolate::extended(pool, &reversed, &split::strong_couplings(pool, &reversed), coarse_points);
    let mut restriction = shares.transposed(coarse_points.len());
    for (coarse, &point) in coarse_points.iter().enumerate() {
        for at in restriction.starts[coarse]..restriction.starts[coarse + 1] {
            restriction.values[at] *= influence[restriction.columns[at] as usize] / influence[point as usize];
        }
    }
    restriction
}

/// How much a residual at each point matters downstream: Aᵀx = 0, relaxed from x = 1. It stays one
/// where the flow conserves, and is far from it where a flow ends at a wall or starts behind one.
fn influence(pool: &ThreadPool, matrix: &Matrix, reversed: &SparseRows<f64>, coarse_points: &[u32]) -> Vec<f64> {
    let mut diagonal = vec![0.0; matrix.len()];
    pool.update(&mut diagonal, |i, _| matrix.diagonal(i) - matrix.row_sum[i].min(0.0));
    let relaxed = |old: &[f64]| {
        let mut new = vec![0.0; old.len()];
        pool.update(&mut new, |i, _| match diagonal[i] {
            ..=0.0 => old[i],
            diagonal => reversed.row(i).map(|(j, weight)| weight * old[j]).sum::<f64>() / diagonal,
        });
        new
    };
    // Half a step keeps it positive at the coarse points, which are then held.
    let start: Vec<f64> = relaxed(&vec![1.0; matrix.len()]).iter().map(|value| 0.5 + 0.5 * value).collect();
    (0..2).fold(start.clone(), |old, _| {
        let mut new = relaxed(&old);
        coarse_points.iter().for_each(|&point| new[point as usize] = start[point as usize]);
        new
    })
}

/// Shortens the rows by moving each weak coupling i → j onto a far stronger path i → k → j. Row and
/// column sums stay as they were and nothing is cut off, which closed streamlines depend on.
fn reroute_weak_couplings(pool: &ThreadPool, weights: &SparseRows<f64>) -> SparseRows<f64> {
    let (len, values) = (weights.len(), &weights.values);
    let entries = |i: usize| (weights.starts[i]..weights.starts[i + 1]).map(|at| (at, weights.columns[at] as usize));
    let moves = pool.map(pool.cut(len, 16), |rows| {
        // For each column of the row at hand, the weight that a detour must beat and the best so far.
        let mut detours: Vec<(f64, Option<[usize; 2]>)> = vec![(f64::INFINITY, None); len];
        let mut moves = Vec::new();
        for i in rows {
            entries(i).for_each(|(at, j)| detours[j].0 = values[at] / WEAK_SHARE);
            let least = entries(i).fold(f64::INFINITY, |least, (_, j)| least.min(detours[j].0));
            for (first, k) in entries(i).filter(|&(first, _)| values[first] > least) {
                for (second, j) in entries(k) {
                    let strength = values[first].min(values[second]);
                    if strength > detours[j].0 {
                        detours[j] = (strength, Some([first, second]));
                    }
                }
            }
            for (at, j) in entries(i) {
                let (_, detour) = std::mem::replace(&mut detours[j], (f64::INFINITY, None));
                moves.extend(detour.filter(|_| values[at] > 0.0).map(|steps| (at, steps)));
            }
        }
        moves
    });
    let mut rerouted = values.clone();
    for (at, steps) in moves.into_iter().flatten() {
        rerouted[at] -= values[at];
        steps.into_iter().for_each(|step| rerouted[step] += values[at]);
    }
    let mut kept = SparseRows::default();
    (0..len).for_each(|i| kept.push_row(entries(i).map(|(at, j)| (j, rerouted[at])).filter(|entry| entry.1 > 0.0)));
    kept
}
