//! The kernels of algebraic levels. The twins of `sparse.wgsl`, `multiply.wgsl` and `aggregate.wgsl` in
//! `shaders/cycle`.

use std::sync::atomic::{AtomicPtr, Ordering};

use crate::multigrid::aggregation::Aggregates;
use crate::multigrid::backend::Output;
use crate::multigrid::matrix::SparseRows;
use crate::multigrid::operator::Sparse;
use crate::runtime::ThreadPool;
use crate::runtime::simd::Real;

/// A sparse row costs about as much as this many structured points.
const ROW_COST: usize = 16;

/// Sets `out[i] = value(i, out[i])`.
fn each_row<T: Real>(pool: &ThreadPool, out: &mut [T], value: impl Fn(usize, T) -> T + Sync) {
    let update =
        |slots: &mut [T], first: usize| slots.iter_mut().zip(first..).for_each(|(slot, i)| *slot = value(i, *slot));
    match out.len().div_ceil(pool.threads_for(out.len() * ROW_COST)) {
        // A cycle visits its small levels many times, so they skip the pool and its allocations.
        size if size == out.len() => update(out, 0),
        size => drop(pool.map(out.chunks_mut(size).enumerate().collect(), |(part, slots)| update(slots, part * size))),
    }
}

/// `out = rows·x`, or `out += rows·x`.
pub(super) fn multiply<T: Real>(pool: &ThreadPool, rows: &SparseRows<T>, x: &[T], out: &mut [T], accumulate: bool) {
    each_row(pool, out, |i, old| if accumulate { old + rows.times(i, x) } else { rows.times(i, x) });
}

/// Restriction: gives each coarse point the sum over its aggregate, or adds that.
pub(super) fn sum_aggregates<T: Real>(
    pool: &ThreadPool,
    aggregates: &Aggregates,
    fine: &[T],
    out: &mut [T],
    accumulate: bool,
) {
    each_row(pool, out, |coarse, old| {
        aggregates
            .members_of(coarse)
            .iter()
            .fold(if accumulate { old } else { T::ZERO }, |sum, &slot| sum + fine[slot as usize])
    });
}

/// Prolongation: adds to each fine point the value of its aggregate.
#[inline(always)]
pub(super) fn add_from_aggregates<T: Real>(of_slot: &[u32], coarse: &[T], out: &mut [T]) {
    out.iter_mut().zip(of_slot).for_each(|(value, &slot)| *value += coarse[slot as usize]);
}

/// Row i of `A x`, and its diagonal.
#[inline(always)]
fn apply_row<T: Real>(level: &Sparse<T>, i: usize, x: impl Fn(usize) -> T) -> (T, T) {
    let (own, row_sum) = (x(i), level.row_sum[i]);
    let add = |(product, diagonal), (j, weight)| (product + weight * (own - x(j)), diagonal + weight);
    level.weights.row(i).fold((row_sum * own, row_sum), add)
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
        let (i, (product, diagonal)) = (first + i, apply_row(level, first + i, |j| x[j]));
        match output {
            _ if diagonal == T::ZERO => T::ZERO,
            Output::Residual => rhs[i] - product,
            Output::Product => product,
            Output::Diagonal => diagonal,
            Output::Jacobi(factor) => x[i] + T::of(factor) * (rhs[i] - product) / diagonal,
        }
    });
}

/// Relaxes the points of one colour in place.
pub(super) fn relax<T: Real>(pool: &ThreadPool, level: &Sparse<T>, colour: usize, factor: f64, rhs: &[T], x: &mut [T]) {
    let (slots, factor, len) = (level.colours[colour].clone(), T::of(factor), x.len());
    assert!(slots.end <= len);
    let shared = AtomicPtr::new(x.as_mut_ptr());
    let relax_range = |range: std::ops::Range<usize>| {
        let x = shared.load(Ordering::Relaxed);
        for i in slots.start + range.start..slots.start + range.end {
            // SAFETY: every index is below `len`. A thread writes only its own range of this colour's
            // slots, and reads only slot i and its neighbours, none of which has this colour.
            let value = |j: usize| unsafe { x.add(j.min(len - 1)).read() };
            let (product, diagonal) = apply_row(level, i, value);
            let relaxed = if diagonal == T::ZERO { T::ZERO } else { value(i) + factor * (rhs[i] - product) / diagonal };
            // SAFETY: as above.
            unsafe { x.add(i).write(relaxed) };
        }
    };
    match pool.threads_for(slots.len() * ROW_COST) {
        1 => relax_range(0..slots.len()),
        _ => drop(pool.map(pool.cut(slots.len(), ROW_COST), relax_range)),
    }
}
