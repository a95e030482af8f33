//! The elimination of Grassmann, Taksar and Heyman (1985), for a small symmetric M-matrix.
//!
//! Each pivot is the sum of a row sum and of the weights that remain, so nothing is ever subtracted, and a weak link is never
//! lost beside a strong one. The last pivot of a floating region is exactly zero, and its point is held at zero. The GPU's
//! version is `shaders/aggregation/factor.wgsl`.

use super::matrix::Matrix;

#[derive(Debug)]
pub(super) struct Elimination {
    /// The points by ascending diagonal, so that the one which holds a floating region is its best connected.
    order: Vec<usize>,
    /// For each pivot, one over its diagonal, and the later points with the share of that which leads to each.
    pivots: Vec<(f64, Vec<(usize, f64)>)>,
}

impl Elimination {
    /// Returns nothing if a row sum is negative, since the matrix may then be indefinite.
    pub fn new(matrix: &Matrix) -> Option<Self> {
        let (len, mut row_sums) = (matrix.len(), matrix.row_sum.clone());
        let (mut order, mut weights) = (Vec::from_iter(0..len), vec![0.0; len * len]);
        order.sort_by(|&a, &b| matrix.diagonal(a).total_cmp(&matrix.diagonal(b)));
        (0..len).for_each(|i| matrix.weights.row(i).for_each(|(j, weight)| weights[i * len + j] += weight));
        let eliminate = |(step, &pivot): (usize, &usize)| {
            let later = order[step + 1..].iter().map(|&i| (i, weights[pivot * len + i]));
            let links: Vec<_> = later.filter(|&(_, weight)| weight != 0.0).collect();
            let diagonal = links.iter().fold(row_sums[pivot], |sum, (_, weight)| sum + weight);
            let inverse = if diagonal.is_normal() { 1.0 / diagonal } else { 0.0 };
            for &(i, weight) in &links {
                row_sums[i] += weight * inverse * row_sums[pivot];
                links.iter().for_each(|&(j, other)| weights[i * len + j] += weight * inverse * other);
            }
            (inverse, links.into_iter().map(|(i, weight)| (i, weight * inverse)).collect())
        };
        let pivots = order.iter().enumerate().map(eliminate).collect();
        matrix.row_sum.iter().all(|&row_sum| row_sum >= 0.0).then_some(Self { order, pivots })
    }

    /// Solves in place, by substitution. The entries of an inverse would lose the differences within a good conductor.
    pub fn solve(&self, values: &mut [f64]) {
        for (&pivot, (_, shares)) in self.order.iter().zip(&self.pivots) {
            shares.iter().for_each(|&(i, share)| values[i] += share * values[pivot]);
        }
        for (&pivot, (inverse, shares)) in self.order.iter().zip(&self.pivots).rev() {
            values[pivot] = shares.iter().fold(inverse * values[pivot], |sum, &(i, share)| sum + share * values[i]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pair_that_hangs_by_links_of_1e_minus_30_gets_its_level() {
        let mut matrix = Matrix { row_sum: vec![1e-30, 3e-30], ..Matrix::default() };
        [1, 0].into_iter().for_each(|other| matrix.weights.push_row([(other, 1.0)]));
        let mut values = [0.0, 3e-30];
        Elimination::new(&matrix).unwrap().solve(&mut values);
        assert!(values.iter().all(|value| (value - 0.75).abs() < 1e-15), "{values:?}");
    }
}
