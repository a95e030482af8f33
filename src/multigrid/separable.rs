//! Tensor-product maps between plain row-major f64 arrays.

use super::matrix::SparseRows;
use crate::runtime::ThreadPool;
use crate::runtime::memory::with_scratch;

/// One matrix per axis.
#[derive(Debug)]
pub(crate) struct Separable {
    rules: [SparseRows<f64>; 3],
    input_shape: [usize; 3],
}

impl Separable {
    /// `taps(axis, i)` gives the (input index, weight) pairs of output index i.
    pub fn new([input_shape, output_shape]: [[usize; 3]; 2], taps: impl Fn(usize, usize) -> Vec<(usize, f64)>) -> Self {
        let rules = [0, 1, 2].map(|axis| {
            let mut rule = SparseRows::default();
            for i in 0..output_shape[axis] {
                let is_kept = input_shape[axis] == output_shape[axis];
                rule.push_row(
                    if is_kept { vec![(i, 1.0)] } else { taps(axis, i) }.into_iter().filter(|tap| tap.1 != 0.0),
                );
            }
            rule
        });
        Self { rules, input_shape }
    }

    /// `out = keep·out + factor·(the map of input)`, where `keep` is false or true.
    pub fn apply(&self, pool: &ThreadPool, input: &[f64], factor: f64, keep: bool, out: &mut [f64]) {
        let ([_, rows, columns], [by_plane, by_row, by_column]) = (self.input_shape, &self.rules);
        pool.rows(out, by_column.len(), |lines, part| {
            with_scratch(columns, |sum: &mut [f64]| {
                for (line, out) in lines.zip(part.chunks_exact_mut(by_column.len())) {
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
