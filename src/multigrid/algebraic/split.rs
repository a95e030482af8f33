//! The splitting into coarse and fine points of classical algebraic multigrid (Ruge and Stüben, 1987).
//!
//! A weight is the negative of an off-diagonal entry, w_ij = −a_ij. Point i depends strongly on point j if
//! `w_ij ≥ STRONG_SHARE · max_k w_ik`.

use crate::multigrid::matrix::{Matrix, SparseRows};
use crate::runtime::ThreadPool;

/// The strength threshold θ, at its customary value.
pub(super) const STRONG_SHARE: f64 = 0.25;
/// The stricter threshold of the second pass. A lower one adds coarse points without improving convergence.
const LEADING_SHARE: f64 = 0.75;
/// A row whose row sum is at least this many times the sum of its weights is so diagonally dominant that relaxation
/// alone solves it. It is given no strong couplings, and so needs no coarse point.
const DOMINANT_ROW_SUM: f64 = 9.0;

/// Returns the couplings of row i whose weight is at least `share` times the largest in the row.
pub(super) fn leading(weights: &SparseRows<f64>, i: usize, share: f64) -> impl Iterator<Item = (usize, f64)> {
    let least = share * weights.row(i).fold(0.0_f64, |largest, (_, weight)| largest.max(weight));
    weights.row(i).filter(move |&(_, weight)| weight >= least)
}

/// Returns the strength matrix, whose row i has the weights of the points that i depends on strongly.
pub(super) fn strong_couplings(pool: &ThreadPool, matrix: &Matrix) -> SparseRows<f64> {
    SparseRows::build(pool, matrix.len(), matrix.len(), |i, sum| {
        let total: f64 = matrix.weights.row(i).map(|(_, weight)| weight.abs()).sum();
        if matrix.row_sum[i] < DOMINANT_ROW_SUM * total {
            leading(&matrix.weights, i, STRONG_SHARE).for_each(|(j, weight)| sum.add(j, weight));
        }
    })
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Undecided,
    Coarse,
    Fine,
}

/// Ruge and Stüben's first pass. The undecided point with the greatest measure becomes coarse, and the points that
/// depend strongly on it become fine, until none is left. The measure of a point is the number of undecided points
/// that depend strongly on it, plus twice the number of fine ones.
pub(super) fn coarse_points(strong: &SparseRows<f64>) -> Vec<u32> {
    let len = strong.len();
    let dependants = strong.transposed(len);
    let mut roles: Vec<_> =
        (0..len).map(|i| if strong.row(i).next().is_some() { Role::Undecided } else { Role::Fine }).collect();
    let mut queue =
        Queue { measure: (0..len).map(|i| dependants.row(i).count() as u32).collect(), buckets: Vec::new(), top: 0 };
    (0..len).for_each(|i| queue.push(i));
    while let Some(i) = queue.pop() {
        if roles[i] != Role::Undecided {
            continue;
        }
        roles[i] = Role::Coarse;
        for (j, _) in dependants.row(i) {
            if roles[j] == Role::Undecided {
                roles[j] = Role::Fine;
                strong.row(j).filter(|&(k, _)| roles[k] == Role::Undecided).for_each(|(k, _)| queue.change(k, 1));
            }
        }
        strong.row(i).filter(|&(k, _)| roles[k] == Role::Undecided).for_each(|(k, _)| queue.change(k, -1));
    }
    (0..len as u32).filter(|&i| roles[i as usize] == Role::Coarse).collect()
}

/// Ruge and Stüben's second pass. It adds coarse points so that, wherever a fine point i has a leading coupling to a
/// fine point j, some coarse point is a strong neighbour of both. It changes only the first `own` points.
pub(super) fn bridge_fine_pairs(strong: &SparseRows<f64>, own: usize, coarse_points: &mut Vec<u32>) {
    let len = strong.len();
    let mut is_coarse = vec![false; len];
    coarse_points.iter().for_each(|&point| is_coarse[point as usize] = true);
    // For each coarse point, the last fine one that was seen to depend on it.
    let mut needed_by = vec![usize::MAX; len];
    for i in 0..own {
        if is_coarse[i] {
            continue;
        }
        strong.row(i).filter(|&(j, _)| is_coarse[j]).for_each(|(j, _)| needed_by[j] = i);
        let mut promoted = None;
        for (j, _) in leading(strong, i, LEADING_SHARE).filter(|&(j, _)| !is_coarse[j]) {
            if !strong.row(j).any(|(k, _)| needed_by[k] == i) {
                // If a second neighbour would have to become coarse, it is cheaper to make i itself coarse.
                if promoted.is_some() || j >= own {
                    promoted = Some(i);
                    break;
                }
                (promoted, needed_by[j]) = (Some(j), i);
            }
        }
        promoted.inspect(|&point| is_coarse[point] = true);
    }
    *coarse_points = (0..len as u32).filter(|&i| is_coarse[i as usize]).collect();
}

/// A bucket queue that yields the point with the greatest measure. Ties are first in, first out, which makes the
/// coarse points grow in a regular pattern. A point whose measure changes is pushed again, and `pop` skips the
/// outdated entry.
struct Queue {
    measure: Vec<u32>,
    buckets: Vec<std::collections::VecDeque<u32>>,
    /// All buckets above this index are empty.
    top: usize,
}

impl Queue {
    fn push(&mut self, point: usize) {
        let measure = self.measure[point] as usize;
        if measure >= self.buckets.len() {
            self.buckets.resize_with(measure + 1, Default::default);
        }
        self.buckets[measure].push_back(point as u32);
        self.top = self.top.max(measure);
    }

    fn change(&mut self, point: usize, by: i32) {
        self.measure[point] = self.measure[point].saturating_add_signed(by);
        self.push(point);
    }

    fn pop(&mut self) -> Option<usize> {
        loop {
            match self.buckets.get_mut(self.top)?.pop_front() {
                Some(point) if self.measure[point as usize] as usize == self.top => return Some(point as usize),
                Some(_) => {}
                None => self.top = self.top.checked_sub(1)?,
            }
        }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    /// The matrix tridiag(−1, 2, −1) on five points.
    pub(crate) fn laplacian() -> Matrix {
        let mut weights = SparseRows::default();
        for i in 0..5_usize {
            weights.push_row((0..5).filter(|&j| i.abs_diff(j) == 1).map(|j| (j, 1.0)));
        }
        Matrix { weights, row_sum: vec![1.0, 0.0, 0.0, 0.0, 1.0], ..Matrix::default() }
    }

    #[test]
    fn every_second_point_of_a_line_becomes_coarse() {
        assert_eq!(coarse_points(&strong_couplings(&ThreadPool::default(), &laplacian())), [1, 3]);
    }

    #[test]
    fn the_second_pass_separates_two_fine_points_with_no_common_coarse_point() {
        let mut coarse = vec![0, 3];
        bridge_fine_pairs(&laplacian().weights, 5, &mut coarse);
        assert_eq!(coarse, [0, 2, 3]);
    }
}
