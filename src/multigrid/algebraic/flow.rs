//! Algebraic coarsening for the nonsymmetric matrices that convection gives.
//!
//! It differs from the symmetric case in three ways. The splitting has a second pass, for both A and Aᵀ. The
//! restriction is built from Aᵀ instead of being Pᵀ, so the coarse operator `R A P` is a Petrov-Galerkin one. That
//! operator is then made an M-matrix again, and sparsified.

use super::{Step, galerkin, interpolate, split};
use crate::multigrid::matrix::{Matrix, SparseRows};
use crate::runtime::ThreadPool;

/// The second pass is skipped once the rows have this many entries on average. Such rows interpolate well already,
/// and more coarse points would only make the next level denser.
pub(super) const DENSE_ROW: usize = 20;
/// A coupling is rerouted if its weight is below this share of the weights of both steps of a detour.
const WEAK_SHARE: f64 = 0.06;

/// Gives the ghosts in a vector the values of their owners.
type Share<'a> = &'a dyn Fn(&mut [f64]);

/// Builds the next coarser level and its transfers.
pub(super) fn coarsen(pool: &ThreadPool, matrix: &Matrix, keeps_negative_row_sum: bool) -> Step {
    let len = matrix.len();
    let reversed =
        Matrix { weights: matrix.weights.transposed(len), row_sum: matrix.row_sum.clone(), slots: Vec::new() };
    let strong = split::strong_couplings(pool, matrix);
    let mut coarse_points = split::coarse_points(&strong);
    if matrix.weights.columns.len() < DENSE_ROW * len {
        split::bridge_fine_pairs(&strong, len, &mut coarse_points);
        split::bridge_fine_pairs(&split::strong_couplings(pool, &reversed), len, &mut coarse_points);
    }
    let (prolongation, shortfall) = interpolate::extended(pool, matrix, &strong, &coarse_points);
    drop(strong);
    let restriction =
        restriction_shares(pool, matrix, reversed, &coarse_points, &|_| ()).transposed(coarse_points.len());

    let mut coarse = galerkin(pool, matrix, &restriction, &prolongation, &shortfall);
    mend(pool, &mut coarse, keeps_negative_row_sum);
    Step { coarse_points, restriction, prolongation, coarse }
}

/// Makes a coarse operator a sparse M-matrix. Negative row sums are set to zero unless `keeps_negative_row_sum` says that
/// the problem itself has some.
pub(super) fn mend(pool: &ThreadPool, coarse: &mut Matrix, keeps_negative_row_sum: bool) {
    // Positive off-diagonal entries would grow from level to level until relaxation diverged. Dropping them lumps
    // them into the diagonal, because the row sums are stored separately.
    coarse.weights.values.iter_mut().for_each(|weight| *weight = weight.max(0.0));
    if !keeps_negative_row_sum {
        coarse.row_sum.iter_mut().for_each(|row_sum| *row_sum = row_sum.max(0.0));
    }
    coarse.weights = reroute_weak_couplings(pool, &coarse.weights);
}

/// Builds the transpose of the restriction. It is the interpolation for the reversed flow, which sends each residual
/// downstream. With R = Pᵀ the coarse operator would resemble central differences, on which relaxation fails.
///
/// Interpolation is exact for constants, whereas the smooth vector of Aᵀ is `left_null`. The reversed matrix is
/// therefore scaled by that vector beforehand, and the restriction is scaled back afterwards.
pub(super) fn restriction_shares(
    pool: &ThreadPool,
    matrix: &Matrix,
    mut reversed: Matrix,
    coarse_points: &[u32],
    share: Share,
) -> SparseRows<f64> {
    let left_null = left_null_vector(pool, matrix, &reversed.weights, coarse_points, share);
    let SparseRows { columns, values, .. } = &mut reversed.weights;
    pool.update(values, |at, weight| weight * left_null[columns[at] as usize]);
    reversed.row_sum.fill(0.0);
    let (mut shares, _) =
        interpolate::extended(pool, &reversed, &split::strong_couplings(pool, &reversed), coarse_points);
    for (fine, own) in left_null.iter().enumerate() {
        for at in shares.starts[fine]..shares.starts[fine + 1] {
            shares.values[at] *= own / left_null[coarse_points[shares.columns[at] as usize] as usize];
        }
    }
    shares
}

/// Approximates the solution of `Aᵀx = 0` by a few Jacobi sweeps from x = 1. The result says how much a residual at
/// each point affects the solution downstream. It stays at one where the flow is conservative, and is far from one
/// where the flow ends at an obstacle or starts behind one.
fn left_null_vector(
    pool: &ThreadPool,
    matrix: &Matrix,
    reversed: &SparseRows<f64>,
    coarse_points: &[u32],
    share: Share,
) -> Vec<f64> {
    let mut diagonal = vec![0.0; matrix.len()];
    pool.update(&mut diagonal, |i, _| matrix.diagonal(i) - matrix.row_sum[i].min(0.0));
    let relaxed = |old: &[f64]| {
        let mut new = vec![0.0; old.len()];
        pool.update(&mut new, |i, _| match diagonal[i] {
            ..=0.0 => old[i],
            diagonal => reversed.row(i).map(|(j, weight)| weight * old[j]).sum::<f64>() / diagonal,
        });
        share(&mut new);
        new
    };
    // The first sweep is damped by a half, which keeps x positive. The coarse points are then fixed at those values,
    // because the restriction divides by them.
    let start: Vec<f64> = relaxed(&vec![1.0; matrix.len()]).iter().map(|value| 0.5 + 0.5 * value).collect();
    (0..2).fold(start.clone(), |old, _| {
        let mut new = relaxed(&old);
        coarse_points.iter().for_each(|&point| new[point as usize] = start[point as usize]);
        new
    })
}

/// Sparsifies a matrix by moving the weight of each weak coupling i → j onto both steps of a far stronger path i → k
/// → j. Unlike dropping the coupling, this preserves the row sums, the column sums and the connectivity of the
/// matrix, all of which matter on closed streamlines.
fn reroute_weak_couplings(pool: &ThreadPool, weights: &SparseRows<f64>) -> SparseRows<f64> {
    let (len, values) = (weights.len(), &weights.values);
    let entries = |i: usize| (weights.starts[i]..weights.starts[i + 1]).map(|at| (at, weights.columns[at] as usize));
    let moves = pool.map(pool.cut(len, 16), |rows| {
        // For each column of the current row: the strength that a detour must exceed, and the positions in `values`
        // of the two steps of the best detour so far.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_weak_coupling_moves_onto_both_steps_of_a_strong_path() {
        let mut weights = SparseRows::default();
        weights.push_row([(1, 32.0), (2, 1.0)]);
        weights.push_row([(2, 64.0)]);
        weights.push_row([]);
        let rerouted = reroute_weak_couplings(&ThreadPool::default(), &weights);
        assert_eq!([0, 1, 2].map(|i| rerouted.row(i).collect::<Vec<_>>()), [vec![(1, 33.0)], vec![(2, 65.0)], vec![]]);
    }
}
