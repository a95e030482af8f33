//! Grid transfers that are tensor products of one-dimensional ones, between row-major f64 arrays without halos.
//!
//! Collocation and M-functions use these, since their transfers are not fixed stencils.

use super::matrix::SparseRows;
use crate::runtime::ThreadPool;
use crate::runtime::memory::with_scratch;

/// The Kronecker product of three sparse matrices, one for each axis.
#[derive(Debug)]
pub(crate) struct Separable {
    matrices: [SparseRows<f64>; 3],
    input_shape: [usize; 3],
}

impl Separable {
    /// `row(axis, i)` gives row i of an axis's matrix, as pairs of an input index and its weight. An axis whose
    /// length does not change gets the identity, and `row` is not called for it.
    pub fn new([input_shape, output_shape]: [[usize; 3]; 2], row: impl Fn(usize, usize) -> Vec<(usize, f64)>) -> Self {
        let matrices = [0, 1, 2].map(|axis| {
            let mut matrix = SparseRows::default();
            for i in 0..output_shape[axis] {
                let entries = if input_shape[axis] == output_shape[axis] { vec![(i, 1.0)] } else { row(axis, i) };
                matrix.push_row(entries.into_iter().filter(|entry| entry.1 != 0.0));
            }
            matrix
        });
        Self { matrices, input_shape }
    }

    /// Sets `out` to `factor` times the transfer of `input`, or adds that to `out` if `keep` is true.
    pub fn apply(&self, pool: &ThreadPool, input: &[f64], factor: f64, keep: bool, out: &mut [f64]) {
        let ([_, rows, columns], [by_plane, by_row, by_column]) = (self.input_shape, &self.matrices);
        pool.rows(out, by_column.len(), |lines, part| {
            with_scratch(columns, |sum: &mut [f64]| {
                for (line, out) in lines.zip(part.chunks_exact_mut(by_column.len())) {
                    // Whole input rows are combined first, which vectorises, and the columns' matrix is applied last.
                    sum.fill(0.0);
                    for (plane, outer) in by_plane.row(line / by_row.len()) {
                        for (row, inner) in by_row.row(line % by_row.len()) {
                            let values = &input[(plane * rows + row) * columns..];
                            sum.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * outer * inner * value);
                        }
                    }
                    for (i, out) in out.iter_mut().enumerate() {
                        *out = by_column
                            .row(i)
                            .fold(if keep { *out } else { 0.0 }, |total, (j, weight)| total + weight * sum[j]);
                    }
                }
            })
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_transfer_is_the_product_of_those_along_the_axes() {
        let transfer = Separable::new([[1, 2, 2], [1, 1, 1]], |axis, _| vec![(0, 1.0), (1, [0.0, 100.0, 10.0][axis])]);
        let mut out = [0.5];
        transfer.apply(&ThreadPool::default(), &[1.0, 2.0, 3.0, 4.0], 2.0, true, &mut out);
        assert_eq!(out, [0.5 + 2.0 * 4321.0]);
    }
}
