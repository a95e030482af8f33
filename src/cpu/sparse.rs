//! The kernels of algebraic levels. The twin of `shaders/sparse.wgsl` and `shaders/multiply.wgsl`.

use crate::multigrid::backend::Output;
use crate::multigrid::matrix::SparseRows;
use crate::multigrid::operator::Sparse;
use crate::runtime::ThreadPool;
use crate::runtime::simd::Real;

/// A sparse row costs about as much as this many structured points.
const ROW_COST: usize = 8;

fn each_row<T: Real>(pool: &ThreadPool, out: &mut [T], value: impl Fn(usize, T) -> T + Sync) {
    let size = out.len().div_ceil(pool.threads_for(out.len() * ROW_COST)).max(1);
    pool.map(out.chunks_mut(size).enumerate().collect(), |(part, slots)| {
        slots.iter_mut().zip(part * size..).for_each(|(slot, i)| *slot = value(i, *slot));
    });
}

/// `out = rows·x`, or `out += rows·x`.
pub(crate) fn multiply<T: Real>(pool: &ThreadPool, rows: &SparseRows<T>, x: &[T], out: &mut [T], accumulate: bool) {
    each_row(pool, out, |i, old| if accumulate { old + rows.times(i, x) } else { rows.times(i, x) });
}

/// Computes `output` at the points of one colour, or at all points.
pub(super) fn evaluate<T: Real>(
    pool: &ThreadPool,
    level: &Sparse<T>,
    colour: Option<usize>,
    output: Output,
    [rhs, x]: [&[T]; 2],
    out: &mut [T],
) {
    let range = level.slots_of(colour);
    let first = range.start;
    each_row(pool, &mut out[range], |i, _| {
        let (i, own) = (first + i, x[first + i]);
        let sums = (level.row_sum[i] * own, level.row_sum[i]);
        let (product, diagonal) = level
            .weights
            .row(i)
            .fold(sums, |(product, diagonal), (j, weight)| (product + weight * (own - x[j]), diagonal + weight));
        match output {
            _ if diagonal == T::ZERO => T::ZERO,
            Output::Residual => rhs[i] - product,
            Output::Product => product,
            Output::Diagonal => diagonal,
            Output::Jacobi(factor) => own + T::of(factor) * (rhs[i] - product) / diagonal,
        }
    });
}
