//! What convection changes in the choice of levels.

use super::{Step, galerkin, interpolate, split};
use crate::multigrid::matrix::{Matrix, Rows};
use crate::team::Team;

/// Rows this long on average interpolate well already, and more coarse points only lengthen them.
const DENSE_ROW: usize = 20;
/// A coupling is rerouted if it is below this share of both steps of a detour.
const WEAK_SHARE: f64 = 0.06;

/// A residual belongs downstream, so the restriction is interpolation for the reversed flow. The
/// transpose of the prolongation would give central differences, which relaxation cannot solve.
pub(super) fn coarsen(team: &Team, matrix: &Matrix, keeps_negative_leak: bool) -> Step {
    let len = matrix.len();
    let reversed = Matrix { weights: matrix.weights.transposed(len), leak: matrix.leak.clone(), slots: Vec::new() };
    let strong = [matrix, &reversed].map(|matrix| split::strong_couplings(team, matrix));
    let mut coarse_points = split::coarse_points(&strong[0]);
    if matrix.weights.columns.len() < DENSE_ROW * len {
        strong.iter().for_each(|strong| split::bridge_fine_pairs(strong, &mut coarse_points));
    }
    let (prolongation, shortfall) = interpolate::extended(team, matrix, &strong[0], &coarse_points);
    let restriction = interpolate::extended(team, &reversed, &strong[1], &coarse_points).0;
    let restriction = restriction.transposed(coarse_points.len());
    drop((reversed, strong));

    let mut coarse = galerkin(team, matrix, &restriction, &prolongation, &shortfall);
    // Wrong signs would grow from level to level until relaxation diverges.
    coarse.weights.values.iter_mut().for_each(|weight| *weight = weight.max(0.0));
    if !keeps_negative_leak {
        coarse.leak.iter_mut().for_each(|leak| *leak = leak.max(0.0));
    }
    coarse.weights = reroute_weak_couplings(team, &coarse.weights);
    Step { coarse_points, restriction, prolongation, coarse }
}

/// Shortens the rows by moving each weak coupling i → j onto a far stronger path i → k → j. Row and
/// column sums stay as they were and nothing is cut off, which closed streamlines depend on.
fn reroute_weak_couplings(team: &Team, weights: &Rows<f64>) -> Rows<f64> {
    let (len, values) = (weights.len(), &weights.values);
    let entries = |i: usize| (weights.starts[i]..weights.starts[i + 1]).map(|at| (at, weights.columns[at] as usize));
    let moves = team.map(team.cut(len, 16), |rows| {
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
    let mut kept = Rows::default();
    (0..len).for_each(|i| kept.push_row(entries(i).map(|(at, j)| (j, rerouted[at])).filter(|entry| entry.1 > 0.0)));
    kept
}
