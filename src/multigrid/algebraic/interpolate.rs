//! Extended+i interpolation (De Sterck, Falgout, Nolting and Yang, 2008), which reaches coarse points up to two
//! strong couplings away.
//!
//! A fine point i interpolates from the set C of its strong coarse neighbours and those of its strong fine
//! neighbours. With the weights w_ij = −a_ij, the share of a point k in C is proportional to
//!
//! ```text
//! w_ik + Σ_j w_ij · w_jk / total_j,    where total_j = row_sum_j + w_ji + Σ_{l in C} w_jl
//! ```
//!
//! and j runs over the strong fine neighbours of i. Only positive weights and row sums count. A row sum is treated as
//! a coupling to one more coarse point, the `ground`, whose value is always zero. The shares, with the ground's, are
//! scaled to sum to one.

use crate::multigrid::matrix::{ABSENT, Matrix, RowSum, SparseRows};
use crate::runtime::ThreadPool;

/// A row of the prolongation is truncated to this many weights, as more make the coarse levels dense for little gain.
const MAX_WEIGHTS: usize = 4;
/// Truncation also drops the weights that are below this share of the largest in their row.
const LEAST_SHARE: f64 = 0.1;

/// Returns the prolongation P and the shortfall `1 − P·1`, which is the ground's share in each row.
pub(super) fn extended(
    pool: &ThreadPool,
    matrix: &Matrix,
    strong: &SparseRows<f64>,
    coarse_points: &[u32],
) -> (SparseRows<f64>, Vec<f64>) {
    let mut coarse_index = vec![ABSENT; matrix.len()];
    coarse_points.iter().zip(0..).for_each(|(&point, coarse)| coarse_index[point as usize] = coarse);
    let ground = coarse_points.len();
    let coarse = |j: usize| (coarse_index[j] != ABSENT).then_some(coarse_index[j] as usize);
    let with_ground: SparseRows<f64> = SparseRows::build(pool, matrix.len(), ground + 1, |i, sum| {
        if let Some(own) = coarse(i) {
            return sum.add(own, 1.0);
        }
        sum.add(ground, matrix.row_sum[i].max(0.0));
        // Entries of zero mark the members of C.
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
        // The weight of a strong fine neighbour is distributed in proportion to that neighbour's own couplings.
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
        truncate_and_normalise(&mut sum.entries);
    });

    let mut prolongation = SparseRows::default();
    let shortfall = (0..matrix.len()).map(|i| {
        prolongation.push_row(with_ground.row(i).filter(|&(point, _)| point != ground));
        with_ground.row(i).find(|&(point, _)| point == ground).map_or(0.0, |(_, weight)| weight)
    });
    let shortfall = shortfall.collect();
    (prolongation, shortfall)
}

/// Drops the small weights of a row, and scales the rest to make up for them and to sum to one with the ground's
/// weight, which is the first entry.
fn truncate_and_normalise(entries: &mut [(usize, f64)]) {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::multigrid::algebraic::split::tests::laplacian;

    #[test]
    fn interpolation_across_two_fine_points_of_a_line_is_linear() {
        let matrix = laplacian();
        let (prolongation, shortfall) = extended(&ThreadPool::default(), &matrix, &matrix.weights, &[0, 3]);
        // The last point lies halfway between the value 6 and the zero on the boundary.
        for (i, expected) in [3.0, 4.0, 5.0, 6.0, 3.0].into_iter().enumerate() {
            let found: f64 = prolongation.row(i).map(|(coarse, weight)| weight * [3.0, 6.0][coarse]).sum();
            assert!((found - expected).abs() < 1e-14, "point {i}");
        }
        assert_eq!(shortfall, [0.0, 0.0, 0.0, 0.0, 0.5]);
    }
}
