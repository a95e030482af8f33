//! The kernels of Ruge-Stüben levels. The GPU's versions are `sparse.wgsl` and `multiply.wgsl` in `shaders/cycle`.

use std::ops::Range;
use std::sync::atomic::{AtomicPtr, Ordering};

use crate::multigrid::backend::Output;
use crate::multigrid::matrix::SparseRows;
use crate::multigrid::operator::Sparse;
use crate::multigrid::sliced::SLICE;
use crate::runtime::ThreadPool;
use crate::runtime::simd::{Real, kernel};

/// A compressed row costs about as much as this many structured points, and a sliced one half that.
const ROW_COST: usize = 8;
const SLICED_ROW_COST: usize = ROW_COST / 2;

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

/// Gives `output` at the rows of one slice. `value(j)` is x at slot j, and is asked only for slots of the level.
#[inline(always)]
fn evaluate_slice<T: Real>(
    level: &Sparse<T>,
    slice: usize,
    output: Output,
    rhs: &[T],
    (own, value): ([T; SLICE], impl Fn(usize) -> T),
) -> [T; SLICE] {
    let (mut diagonal, rhs) = (level.row_sum.as_chunks::<SLICE>().0[slice], &rhs.as_chunks::<SLICE>().0[slice]);
    let mut product = [T::ZERO; SLICE];
    for lane in 0..SLICE {
        product[lane] = diagonal[lane] * own[lane];
    }
    for (columns, weights) in level.weights.slice(slice) {
        let mut beyond = own;
        for lane in 0..SLICE {
            beyond[lane] = value(columns[lane] as usize);
        }
        for lane in 0..SLICE {
            product[lane] += weights[lane] * (own[lane] - beyond[lane]);
            diagonal[lane] += weights[lane];
        }
        std::hint::black_box(());
    }
    let mut result = diagonal;
    match output {
        Output::Residual => (0..SLICE).for_each(|lane| result[lane] = rhs[lane] - product[lane]),
        Output::Product => result = product,
        Output::Diagonal => {}
        Output::Jacobi(factor) => (0..SLICE)
            .for_each(|lane| result[lane] = own[lane] + T::of(factor) * (rhs[lane] - product[lane]) / diagonal[lane]),
    }
    (0..SLICE).for_each(|lane| result[lane] = if diagonal[lane] == T::ZERO { T::ZERO } else { result[lane] });
    result
}

/// Computes `output` at the points of one colour, or at all points. Without `x` it works in place on
/// `out`, which needs a colour: with [`Output::Jacobi`] that is a step of Gauss-Seidel.
pub(super) fn evaluate<T: Real>(
    pool: &ThreadPool,
    level: &Sparse<T>,
    colour: Option<usize>,
    output: Output,
    (rhs, x): (&[T], Option<&[T]>),
    out: &mut [T],
) {
    let (slots, len) = (level.slots_of(colour), level.weights.len());
    assert!(slots.end <= len && out.len() == len && x.map_or(colour.is_some(), |x| x.len() == len));
    let out = out.as_mut_ptr();
    // Raw pointers cannot be shared between threads, but atomic ones can.
    let shared = [x.map_or(out, |x| x.as_ptr().cast_mut()), out].map(AtomicPtr::new);
    let evaluate_slots = |slots: Range<usize>| {
        let [x, out] = shared.each_ref().map(|pointer| pointer.load(Ordering::Relaxed));
        kernel!({
            for slice in slots.start / SLICE..slots.end.div_ceil(SLICE) {
                let wanted = slots.start.max(slice * SLICE)..slots.end.min((slice + 1) * SLICE);
                // SAFETY: slots and columns are below `len`, the length of both arrays. Threads get whole
                // slices of one colour, so each writes only its own slots and reads only those and
                // their neighbours, which have other colours.
                unsafe {
                    let own = x.add(slice * SLICE).cast::<[T; SLICE]>().read();
                    // Volatile loads stay scalar. A gather instruction is several times slower on many CPUs.
                    let result = evaluate_slice(level, slice, output, rhs, (own, |slot| x.add(slot).read_volatile()));
                    if wanted.len() == SLICE {
                        out.add(wanted.start).cast::<[T; SLICE]>().write(result);
                    } else {
                        wanted.for_each(|slot| out.add(slot).write(result[slot % SLICE]));
                    }
                }
            }
        })
    };
    if pool.threads_for(slots.len() * SLICED_ROW_COST) == 1 {
        return evaluate_slots(slots);
    }
    // The slices at either end are shared with other colours, so they are done before the threads start.
    let (first, end) = (slots.start.div_ceil(SLICE), slots.end / SLICE);
    [slots.start..first * SLICE, end * SLICE..slots.end].into_iter().for_each(evaluate_slots);
    pool.map(pool.cut(end - first, SLICE * SLICED_ROW_COST), |part| {
        evaluate_slots((first + part.start) * SLICE..(first + part.end) * SLICE)
    });
}
