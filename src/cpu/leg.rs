//! Strings the kernels of a structured level into whole passes.

use std::sync::atomic::AtomicU64;

use super::aggregates;
use super::band::Band;
use super::conjugate::Products;
use super::pipeline::{self, Sliced, Window};
use super::prolong::Prolongator;
use super::residual::evaluate_band;
use super::restrict::{Restrictor, row_scratch_len};
use super::smooth::{relax, relax_from_zero};
use super::stencil::{Arrays, Stencil};
use super::store::Store;
use crate::mesh::StorageLayout;
use crate::multigrid::aggregation::Aggregates;
use crate::multigrid::backend::{Output, Vector};
use crate::multigrid::operator::Operator;
use crate::runtime::ThreadPool;
use crate::runtime::memory::with_scratch;
use crate::runtime::simd::{Real, kernel};

/// What a pass adds to the correction before its sweeps.
#[derive(Clone, Copy, Default)]
pub(super) enum First<'a, T> {
    #[default]
    Nothing,
    Prolong(Prolongator<'a, T>),
    AddAggregates(&'a Aggregates, &'a [T]),
}

/// What a pass does after its sweeps.
#[derive(Default)]
pub(super) enum Last<'a, T> {
    #[default]
    Nothing,
    Restrict(Restrictor<'a>, &'a mut [T]),
    /// Restricts the regular points, and keeps the residuals of the strays.
    SumAggregates(&'a Aggregates, &'a [AtomicU64], &'a mut [T]),
    StoreResidual(&'a mut [T]),
    /// Takes the inner products of conjugate gradients with this direction.
    Products(&'a [T]),
}

/// What one pass over a level does, in this order.
#[derive(Default)]
pub(super) struct Pass<'a, T> {
    pub first: First<'a, T>,
    /// Whether the first colour starts from zero.
    pub from_zero: bool,
    pub first_colour: usize,
    /// Two for each red-black sweep.
    pub colour_passes: usize,
    pub factor: f64,
    pub last: Last<'a, T>,
}

/// Calls a kernel that is generic over the stencil and over whether the block is three-dimensional.
macro_rules! with_stencil {
    ($operator:expr, $store:expr, $kernel:ident($pool:expr, $($argument:expr),+)) => {
        match ($operator, &$store.table) {
            (Operator::Uniform(layout, _), Some(table)) => match layout.shape[1] > 1 {
                true => $kernel::<T, true>($pool, table, layout, $($argument),+),
                false => $kernel::<T, false>($pool, table, layout, $($argument),+),
            },
            (Operator::Varying(layout, varying), _) => match (layout.shape[1] > 1, &Arrays { layout, varying, inverse: &$store.inverse }) {
                (true, arrays) => $kernel::<T, true>($pool, arrays, layout, $($argument),+),
                (false, arrays) => $kernel::<T, false>($pool, arrays, layout, $($argument),+),
            },
            _ => unreachable!("the block is structured"),
        }
    };
}

pub(super) use with_stencil;

/// Runs a pass over the correction of a structured block, and returns the products if it takes them.
pub(super) fn run<T: Real>(pool: &ThreadPool, operator: &Operator<T>, store: &mut Store<T>, pass: Pass<T>) -> [f64; 4] {
    store.writing(Vector::Correction, |store, x| {
        with_stencil!(operator, store, run_stages(pool, pass, &store[Vector::Rhs], x))
    })
}

/// Computes `output` at every point of a structured block, from a right-hand side and a vector x.
pub(super) fn evaluate<T: Real>(
    pool: &ThreadPool,
    operator: &Operator<T>,
    store: &Store<T>,
    output: Output,
    inputs: [&[T]; 2],
    out: &mut [T],
) {
    with_stencil!(operator, store, evaluate_planes(pool, output, inputs, out));
}

fn run_stages<T: Real, const IS_3D: bool>(
    pool: &ThreadPool,
    stencil: &impl Stencil<T>,
    layout: &StorageLayout,
    pass: Pass<T>,
    rhs: &[T],
    x: &mut [T],
) -> [f64; 4] {
    let Pass { first, from_zero, first_colour, colour_passes, factor, mut last } = pass;
    // Stage 0 prolongs, or clears the coarse level. Then come the colours, and last the residual.
    let stages = 1 + colour_passes + usize::from(!matches!(last, Last::Nothing));
    let output = match &mut last {
        Last::Nothing | Last::Products(_) => &mut [],
        Last::Restrict(_, output) | Last::SumAggregates(.., output) | Last::StoreResidual(output) => {
            std::mem::take(output)
        }
    };
    let own_start = |plane| layout.plane_start(plane);
    let output_start = |plane: usize| match &last {
        Last::Restrict(restrictor, _) => restrictor.coarse_start(plane),
        Last::SumAggregates(aggregates, ..) => aggregates.blocks.coarse.plane_start(plane / 2),
        _ => own_start(plane),
    };
    let (factor, arrays) = (T::of(factor), (Sliced(x, &own_start), Sliced(output, &output_start)));
    let parts = pipeline::run(pool, layout, stages, arrays, &|x| layout.wrap_ends(x), &|wave, x, output| {
        let band_len = if matches!(last, Last::Nothing | Last::StoreResidual(_)) { 0 } else { wave.band_len() };
        let transfer_len = match (&first, &last) {
            (First::Prolong(prolongator), _) => prolongator.scratch_len(),
            (_, Last::Restrict(..)) => row_scratch_len(layout),
            _ => 0,
        };
        let mut sums = Products::default();
        with_scratch(band_len + transfer_len, |scratch: &mut [T]| {
            scratch.fill(T::ZERO);
            let (values, scratch) = scratch.split_at_mut(band_len);
            // Each kernel is compiled on its own, which leaves it all the registers.
            wave.each(|stage, band| {
                let (colour, in_x) = ((band, first_colour + stage + 1), band.start - x.start);
                let evaluate = |output, x: &Window<T>, out: &mut [T]| {
                    evaluate_band::<T, IS_3D>(stencil, (layout, band), output, (rhs, (x.data, x.start)), out)
                };
                match (stage, &first, &last) {
                    (0, First::Prolong(prolongator), _) => {
                        kernel!(prolongator.add_band::<IS_3D>(stencil, band, scratch, x))
                    }
                    (0, First::AddAggregates(aggregates, values), _) => {
                        aggregates::prolong_band(aggregates, band, values, &mut x.data[in_x..])
                    }
                    (0, _, Last::Restrict(restrictor, _)) => return restrictor.clear(band, output),
                    (0, _, Last::SumAggregates(aggregates, ..)) => {
                        return aggregates::clear_band(&aggregates.blocks.coarse, band, output);
                    }
                    (0, ..) => return,
                    (1, ..) if from_zero => {
                        kernel!(relax_from_zero::<T, IS_3D>(stencil, layout, colour, (stage, factor), rhs, x))
                    }
                    _ if stage <= colour_passes => {
                        kernel!(|fma| relax::<T, _, IS_3D>(fma, stencil, layout, colour, (stage, factor), rhs, x))
                    }
                    (.., Last::Restrict(restrictor, _)) if !restrictor.takes(band) => return,
                    (.., Last::Restrict(restrictor, _)) => {
                        evaluate(Output::Residual, x, values);
                        return kernel!(restrictor.add_band(band, values, scratch, output));
                    }
                    (.., Last::SumAggregates(aggregates, kept, _)) => {
                        evaluate(Output::Residual, x, values);
                        aggregates::keep_strays(aggregates, band, values, kept);
                        return aggregates::restrict_band(aggregates, band, values, output);
                    }
                    (.., Last::Products(p)) => {
                        evaluate(Output::Product, x, values);
                        let vectors = [&x.data[in_x..], &p[band.start..], &rhs[band.start..], &values[..band.len]];
                        return sums.add(layout, 0..layout.shape[2], vectors);
                    }
                    _ => return evaluate(Output::Residual, x, &mut output.data[band.start - output.start..]),
                }
                layout.wrap_columns(&mut x.data[in_x..][..band.len]);
                if layout.periodic[1] {
                    layout.wrap_rows(&mut x.data[layout.plane_start(band.across) - x.start..]);
                }
            })
        });
        sums
    });
    Products::total(&parts)
}

fn evaluate_planes<T: Real, const IS_3D: bool>(
    pool: &ThreadPool,
    stencil: &impl Stencil<T>,
    layout: &StorageLayout,
    output: Output,
    [rhs, x]: [&[T]; 2],
    out: &mut [T],
) {
    layout.each_plane(pool, out, |plane, slots| {
        let place = (layout, &Band::of_plane(layout, plane));
        evaluate_band::<T, IS_3D>(stencil, place, output, (rhs, (x, 0)), &mut slots[layout.steps[1]..])
    });
}
