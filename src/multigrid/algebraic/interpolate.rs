//! Operator-dependent interpolation that reaches coarse points up to two strong couplings away
//! ("extended+i", De Sterck, Falgout, Nolting and Yang, 2008).

use crate::multigrid::matrix::{ABSENT, Matrix, RowSum, SparseRows};
use crate::runtime::ThreadPool;

/// More weights per point make the coarse levels dense for little gain.
const MAX_WEIGHTS: usize = 4;
const LEAST_SHARE: f64 = 0.1;

/// The prolongation, and by how much each of its rows falls short of summing to one.
pub(super) fn extended(
    pool: &ThreadPool,
    matrix: &Matrix,
    strong: &SparseRows<f64>,
    coarse_points: &[u32],
) -> (SparseRows<f64>, Vec<f64>) {
    let mut rank = vec![ABSENT; matrix.len()];
    coarse_points.iter().zip(0..).for_each(|(&point, coarse)| rank[point as usize] = coarse);
    // The shortfall is worked out as the weight of one more coarse point, which is always zero.
    let ground = coarse_points.len();
    let coarse = |j: usize| (rank[j] != ABSENT).then_some(rank[j] as usize);
    let with_ground: SparseRows<f64> = SparseRows::build(pool, matrix.len(), ground + 1, |i, sum| {
        if let Some(own) = coarse(i) {
            return sum.add(own, 1.0);
        }
        sum.add(ground, matrix.row_sum[i].max(0.0));
        for (j, _) in strong.row(i) {
            match coarse(j) {
                Some(near) => sum.add(near, 0.0),
                None => strong.row(j).filter_map(|(k, _)| coarse(k)).for_each(|far| sum.add(far, 0.0)),
            }
        }
        let target = |sum: &RowSum, j: usize| coarse(j).filter(|&point| sum.contains(point));
        for (j, weight) in matrix.weights.row(i).filter(|&(_, weight)| weight > 0.0) {
            if let Some(point) = target(sum, j) {
                sum.add(point, weight);
            }
        }
        // A strong fine neighbour passes its weight on to the points that it is coupled to itself.
        for (j, weight) in strong.row(i).filter(|&(j, _)| coarse(j).is_none()) {
            let (onward, row_sum) =
                (matrix.weights.row(j).filter(|&(_, share)| share > 0.0), matrix.row_sum[j].max(0.0));
            let total = onward
                .clone()
                .filter(|&(k, _)| k == i || target(sum, k).is_some())
                .fold(row_sum, |total, (_, share)| total + share);
            if total > 0.0 {
                sum.add(ground, weight * row_sum / total);
                for (k, share) in onward {
                    if let Some(point) = target(sum, k) {
                        sum.add(point, weight * share / total);
                    }
                }
            }
        }
        normalise(&mut sum.entries);
    });

    let mut prolongation = SparseRows::default();
    let shortfall = (0..matrix.len()).map(|i| {
        prolongation.push_row(with_ground.row(i).filter(|&(point, _)| point != ground));
        with_ground.row(i).find(|&(point, _)| point == ground).map_or(0.0, |(_, weight)| weight)
    });
    let shortfall = shortfall.collect();
    (prolongation, shortfall)
}

/// Keeps the largest weights and scales them to sum to one with the ground's, which comes first.
fn normalise(entries: &mut [(usize, f64)]) {
    let Some(((_, ground), points)) = entries.split_first_mut() else { return };
    let sum = |points: &[(usize, f64)]| points.iter().map(|entry| entry.1).sum::<f64>();
    let before = sum(points);
    if before <= 0.0 {
        *ground = 1.0;
        return;
    }
    points.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
    // Ties are kept together, so that a symmetric stencil interpolates symmetrically.
    let least = points.get(MAX_WEIGHTS - 1).map_or(0.0, |entry| 0.999 * entry.1).max(LEAST_SHARE * points[0].1);
    points.iter_mut().filter(|entry| entry.1 < least).for_each(|entry| entry.1 = 0.0);
    let (total, after) = (before + *ground, sum(points));
    points.iter_mut().for_each(|entry| entry.1 *= before / after / total);
    *ground /= total;
}
