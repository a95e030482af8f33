//! The collocation operator of one level, and its block Gauss-Seidel smoother (Gary, 1979).
//!
//! A block couples the spline coefficients of one vertex to the collocation points nearest to it, so it is 4 × 4 in
//! 2D and 2 × 2 in 1D. Relaxing a vertex adds `factor · block⁻¹ · residuals` to its coefficients. The rows of the
//! operator are not stored, but formed from the basis and the equation's coefficients each time they are needed.

use super::basis::Axis;
use crate::multigrid::matrix::{Matrix, SparseRows};
use crate::problem::Result;
use crate::runtime::ThreadPool;
use crate::runtime::memory::{self, with_scratch};
use crate::runtime::simd::vectorized;

type Block = [[f64; 4]; 4];

pub(super) struct Operator {
    pub axes: [Axis; 2],
    /// The coefficients at each collocation point, as in [`super::assemble::Equations`].
    pub coefficients: [Vec<f64>; 5],
    /// The inverse of each vertex's block. Residuals are computed in f64, so rounding these to f32 does not limit the
    /// accuracy of the solution.
    inverses: Vec<[[f32; 4]; 4]>,
}

impl Operator {
    /// The operator can be applied at once, but needs [`Self::factor`] before it can smooth.
    pub fn new(axes: [Axis; 2], coefficients: [Vec<f64>; 5]) -> Self {
        Self { axes, coefficients, inverses: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.axes[0].len() * self.axes[1].len()
    }

    pub fn vertices(&self) -> usize {
        (self.axes[0].cells + 1) * (self.axes[1].cells + 1)
    }

    /// Forms the matrix row of one collocation point. Returns the row and column at which the 4 × 4 spline
    /// coefficients of its cell start, and the weight of each.
    #[inline(always)]
    fn weights(&self, row: usize, column: usize) -> ([usize; 2], Block) {
        let ((first_row, a), (first_column, b)) = (self.axes[0].basis(row), self.axes[1].basis(column));
        let (at, c) = (row * self.axes[1].len() + column, &self.coefficients);
        // The names are those of 2D. In 1D, x is the second axis.
        let (uxx, uyy, ux, uy, u) = (c[0][at], c[1][at], c[2][at], c[3][at], c[4][at]);
        let mut weights = [[0.0; 4]; 4];
        for (i, weights) in weights.iter_mut().enumerate() {
            let across = uxx * a[2][i] + ux * a[1][i];
            for (j, weight) in weights.iter_mut().enumerate() {
                *weight = across * b[0][j] + a[0][i] * (uyy * b[2][j] + uy * b[1][j] + u * b[0][j]);
            }
        }
        ([first_row, first_column], weights)
    }

    /// Sums `term(weight·x)` over the matrix row of one point. `x` may be a part of the vector that starts at the
    /// storage row `origin`.
    #[inline(always)]
    fn sum(&self, row: usize, column: usize, (x, origin): (&[f64], usize), term: impl Fn(f64) -> f64) -> f64 {
        let ([first_row, first_column], weights) = self.weights(row, column);
        let mut sums = [0.0; 4];
        for (i, weights) in weights.iter().enumerate() {
            if i < self.axes[0].span() {
                let values = &x[(first_row + i - origin) * self.axes[1].len() + first_column..][..4];
                for j in 0..4 {
                    sums[j] += term(weights[j] * values[j]);
                }
            }
        }
        (sums[0] + sums[2]) + (sums[1] + sums[3])
    }

    /// Sets `out = rhs + Σ term(weight·x)` at every point, or adds the sum to `out` if there is no `rhs`. With
    /// negation as `term` this is the residual, and with the absolute value it is the size of the terms that cancel
    /// in it.
    pub fn evaluate(
        &self,
        pool: &ThreadPool,
        x: &[f64],
        term: impl Fn(f64) -> f64 + Sync + Copy,
        rhs: Option<&[f64]>,
        out: &mut [f64],
    ) {
        let columns = self.axes[1].len();
        pool.rows(out, columns, |rows, part| {
            vectorized(
                #[inline(always)]
                || {
                    for (row, out) in rows.zip(part.chunks_exact_mut(columns)) {
                        for (column, out) in out.iter_mut().enumerate() {
                            *out = rhs.map_or(*out, |rhs| rhs[row * columns + column])
                                + self.sum(row, column, (x, 0), term);
                        }
                    }
                },
            )
        });
    }

    /// Inverts the block of every vertex. If one is singular, returns the offset of a collocation point in it.
    pub fn factor(&mut self, pool: &ThreadPool) -> Result<Option<usize>> {
        let (mut inverses, per_line) = (memory::zeroed(self.vertices())?, self.axes[1].cells + 1);
        let height = self.axes[0].per_vertex();
        pool.update(&mut inverses, |vertex, _| {
            let corner = [height * (vertex / per_line), 2 * (vertex % per_line)];
            // In 1D the 2 × 2 block is padded with the identity.
            let mut block: Block = [0, 1, 2, 3].map(|i| [0, 1, 2, 3].map(|j| f64::from(i == j)));
            for (point, entries) in block.iter_mut().enumerate().take(2 * height) {
                let (first, weights) = self.weights(corner[0] + point / 2, corner[1] + point % 2);
                *entries = [0, 1, 2, 3].map(|j| weights[corner[0] + j / 2 - first[0]][corner[1] + j % 2 - first[1]]);
            }
            invert(block).map(|row| row.map(|entry| entry as f32))
        });
        self.inverses = inverses;
        let singular = self
            .inverses
            .iter()
            .position(|inverse: &[[f32; 4]; 4]| !inverse.as_flattened().iter().all(|entry| entry.is_finite()));
        Ok(singular.map(|vertex| height * (vertex / per_line) * self.axes[1].len() + 2 * (vertex % per_line)))
    }

    /// Relaxes every `stride`-th vertex of one grid line, starting with `first`. `x` may be a part of the vector that
    /// starts at the storage row `origin`.
    #[inline(always)]
    fn relax_line(
        &self,
        line: usize,
        [first, stride]: [usize; 2],
        factor: f64,
        rhs: &[f64],
        (x, origin): (&mut [f64], usize),
    ) {
        let (height, columns) = (self.axes[0].per_vertex(), self.axes[1].len());
        for vertex in (first..columns / 2).step_by(stride) {
            let mut residuals = [0.0; 4];
            for (point, residual) in residuals.iter_mut().enumerate() {
                let (row, column) = (height * line + point / 2, 2 * vertex + point % 2);
                if point < 2 * height {
                    *residual =
                        rhs[row * columns + column] - self.sum(row, column, (x, origin), std::convert::identity);
                }
            }
            for (point, inverse) in self.inverses[line * columns / 2 + vertex].iter().enumerate() {
                if point < 2 * height {
                    let change: f64 =
                        inverse.iter().zip(residuals).map(|(&entry, residual)| f64::from(entry) * residual).sum();
                    x[(height * line + point / 2 - origin) * columns + 2 * vertex + point % 2] += factor * change;
                }
            }
        }
    }

    /// Does one sweep of lexicographic block Gauss-Seidel.
    pub fn sweep_in_order(&self, factor: f64, rhs: &[f64], x: &mut [f64]) {
        (0..=self.axes[0].cells).for_each(|line| self.relax_line(line, [0, 1], factor, rhs, (x, 0)));
    }

    /// Does one sweep of four-colour block Gauss-Seidel: first the even lines and then the odd ones, each in
    /// red-black order. Lines of one parity are not coupled, so they run in parallel. A thread relaxes its line in a
    /// copy of the three lines around it and leaves the result in `spare`, so that `x` is only read until all have
    /// finished.
    pub fn sweep_by_colours(&self, pool: &ThreadPool, factor: f64, rhs: &[f64], x: &mut [f64], spare: &mut [f64]) {
        let (height, last) = (self.axes[0].per_vertex(), self.axes[0].cells);
        let line_len = height * self.axes[1].len();
        for parity in 0..2 {
            let (old, spare) = (&*x, &mut spare[..(last + 2 - parity) / 2 * line_len]);
            pool.rows(spare, line_len, |slots, part| {
                with_scratch(3 * line_len, |window: &mut [f64]| {
                    for (line, out) in slots.map(|slot| 2 * slot + parity).zip(part.chunks_exact_mut(line_len)) {
                        let first = line.saturating_sub(1);
                        let around = &old[first * line_len..((line + 1).min(last) + 1) * line_len];
                        window[..around.len()].copy_from_slice(around);
                        vectorized(
                            #[inline(always)]
                            || {
                                for colour in 0..2 {
                                    self.relax_line(line, [colour, 2], factor, rhs, (window, height * first));
                                }
                            },
                        );
                        out.copy_from_slice(&window[(line - first) * line_len..][..line_len]);
                    }
                })
            });
            pool.rows(x, line_len, |lines, part| {
                for (line, out) in lines.zip(part.chunks_exact_mut(line_len)).filter(|(line, _)| line % 2 == parity) {
                    out.copy_from_slice(&spare[line / 2 * line_len..][..line_len]);
                }
            });
        }
    }

    /// Assembles the operator as a sparse matrix, for the direct solve on the coarsest level.
    pub fn matrix(&self, pool: &ThreadPool) -> Matrix {
        let columns = self.axes[1].len();
        let entries = |at: usize| {
            let (first, weights) = self.weights(at / columns, at % columns);
            (0..4 * self.axes[0].span())
                .map(move |n| ((first[0] + n / 4) * columns + first[1] + n % 4, weights[n / 4][n % 4]))
        };
        let weights = SparseRows::build(pool, self.len(), self.len(), |at, sum| {
            entries(at).filter(|&(other, _)| other != at).for_each(|(other, weight)| sum.add(other, -weight))
        });
        Matrix {
            weights,
            row_sum: (0..self.len()).map(|at| entries(at).map(|(_, weight)| weight).sum()).collect(),
            slots: Vec::new(),
        }
    }
}

/// Inverts a block by Gauss-Jordan elimination with row scaling and partial pivoting. The result contains NaN if the
/// block is singular to within rounding.
fn invert(mut block: Block) -> Block {
    let mut inverse: Block = [[0.0; 4]; 4];
    for i in 0..4 {
        let size = block[i].iter().map(|entry| entry.abs()).sum::<f64>();
        (inverse[i][i], block[i]) = (1.0 / size, block[i].map(|entry| entry / size));
    }
    for j in 0..4 {
        let best = (j..4).max_by(|&a, &b| block[a][j].abs().total_cmp(&block[b][j].abs())).unwrap_or(j);
        block.swap(j, best);
        inverse.swap(j, best);
        let pivot = if block[j][j].abs() > 1e-14 { block[j][j] } else { f64::NAN };
        let (row, inverse_row) = (block[j].map(|entry| entry / pivot), inverse[j].map(|entry| entry / pivot));
        for i in 0..4 {
            let multiplier = block[i][j];
            block[i] = [0, 1, 2, 3].map(|k| block[i][k] - multiplier * row[k]);
            inverse[i] = [0, 1, 2, 3].map(|k| inverse[i][k] - multiplier * inverse_row[k]);
        }
        (block[j], inverse[j]) = (row, inverse_row);
    }
    inverse
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_operator_differentiates_a_cubic_exactly() {
        // The operator is u″ + 2u′ + 3u, and u = x³.
        let axes = [Axis::new(0, 0), Axis::new(3, 3)];
        let operator = Operator::new(axes, [0.0, 1.0, 0.0, 2.0, 3.0].map(|coefficient| vec![coefficient; 8]));
        let (cubic, mut out) = ([0.0, 0.0, 1.0, 3.0, 8.0, 12.0, 27.0, 27.0], [0.0; 8]);
        operator.evaluate(&ThreadPool::default(), &cubic, |term| term, None, &mut out);
        for (point, found) in out.into_iter().enumerate() {
            let x = axes[1].position(point);
            assert!((found - (6.0 * x + 6.0 * x * x + 3.0 * x * x * x)).abs() < 1e-11, "point {point}");
        }
    }

    #[test]
    fn a_block_with_a_zero_diagonal_times_its_inverse_is_the_identity() {
        let block = [[0.0, 2.0, 0.0, 1.0], [3.0, 0.0, 1.0, 0.0], [0.0, 1.0, 0.0, 4.0], [1.0, 0.0, 5.0, 0.0]];
        let inverse = invert(block);
        for (i, j) in ndarray::indices((4, 4)) {
            let product: f64 = (0..4).map(|k| block[i][k] * inverse[k][j]).sum();
            assert!((product - f64::from(i == j)).abs() < 1e-14, "entry {i}, {j}");
        }
    }
}
