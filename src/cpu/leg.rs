//! Strings the kernels of a structured level into whole passes.

use super::aggregated;
use super::band::Band;
use super::conjugate::add_products;
use super::pipeline::{self, Sliced};
use super::prolong::Prolongator;
use super::residual::evaluate_band;
use super::restrict::{Restrictor, row_scratch_len};
use super::smooth::{relax, relax_from_zero};
use super::stencil::{Arrays, Stencil};
use super::store::Store;
use crate::mesh::StorageLayout;
use crate::multigrid::backend::{Output, Vector};
use crate::multigrid::operator::Operator;
use crate::runtime::ThreadPool;
use crate::runtime::memory::with_scratch;
use crate::runtime::simd::{Lanes, Real, kernel, total};

/// What a pass adds to the correction before its sweeps.
#[derive(Clone, Copy, Default)]
pub(super) enum First<'a, T> {
    #[default]
    Nothing,
    Prolong(Prolongator<'a, T>),
    AddAggregates {
        parents: &'a [u32],
        values: &'a [T],
    },
}

/// What a pass does after its sweeps.
#[derive(Default)]
pub(super) enum Last<'a, T> {
    #[default]
    Nothing,
    Restrict(Restrictor<'a>, &'a mut [T]),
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
            (Operator::Varying(layout, arrays), _) => match layout.shape[1] > 1 {
                true => $kernel::<T, true>($pool, &Arrays::new(layout, arrays), layout, $($argument),+),
                false => $kernel::<T, false>($pool, &Arrays::new(layout, arrays), layout, $($argument),+),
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
    let Pass { first, from_zero, first_colour, colour_passes, factor, last } = pass;
    // Stage 0 prolongs, or clears the coarse level. Then come the colours, and last the residual.
    let stages = 1 + colour_passes + usize::from(!matches!(last, Last::Nothing));
    let direction = if let Last::Products(direction) = last { Some(direction) } else { None };
    let (restrictor, output) = match last {
        Last::Nothing | Last::Products(_) => (None, &mut [][..]),
        Last::Restrict(restrictor, coarse) => (Some(restrictor), coarse),
        Last::StoreResidual(residual) => (None, residual),
    };
    let own_start = |plane| layout.plane_start(plane);
    let output_start = |plane| restrictor.map_or(own_start(plane), |restrictor| restrictor.coarse_start(plane));
    let factor = T::of(factor);
    let arrays = (Sliced(x, &own_start), Sliced(output, &output_start));
    let parts = pipeline::run(pool, layout, stages, arrays, &|x| layout.wrap_ends(x), &|wave, x, output| {
        let (residual_len, transfer_len) = match (&first, restrictor) {
            (First::Prolong(prolongator), _) => (0, prolongator.scratch_len()),
            (_, Some(_)) => (wave.band_len(), row_scratch_len(layout)),
            _ => (0, 0),
        };
        let mut sums = [Lanes::splat(0.0); 4];
        with_scratch(residual_len + transfer_len, |scratch: &mut [T]| {
            scratch.fill(T::ZERO);
            let (residual, scratch) = scratch.split_at_mut(residual_len);
            // Each kernel is compiled on its own, which leaves it all the registers.
            wave.each(|stage, band| {
                let (colour, in_x) = ((band, first_colour + stage + 1), band.start - x.start);
                match (stage, &first, &restrictor) {
                    (0, First::Prolong(prolongator), _) => {
                        kernel!(|_| prolongator.add_band::<IS_3D>(stencil, band, scratch, x))
                    }
                    (0, First::AddAggregates { parents, values }, _) => {
                        for row in (0..band.len).step_by(layout.row_len) {
                            for half in [row, row + layout.odd_start()] {
                                let parents = &parents[band.start + half..][..layout.shape[2].div_ceil(2)];
                                aggregated::prolong(parents, values, &mut x.data[in_x + half..]);
                            }
                        }
                    }
                    (0, _, Some(restrictor)) => return restrictor.clear(band, output),
                    (0, ..) => return,
                    (1, ..) if from_zero => {
                        kernel!(|_| relax_from_zero::<T, IS_3D>(stencil, layout, colour, (stage, factor), rhs, x))
                    }
                    _ if stage <= colour_passes => {
                        kernel!(|fma| relax::<T, _, IS_3D>(fma, stencil, layout, colour, (stage, factor), rhs, x))
                    }
                    (.., Some(restrictor)) if !restrictor.takes(band) => return,
                    _ => {
                        if let Some(p) = direction {
                            return add_products::<T, IS_3D>(
                                stencil,
                                (layout, band),
                                (x.data, x.start),
                                [p, rhs, &[]],
                                &mut sums,
                            );
                        }
                        let out = if restrictor.is_some() {
                            &mut *residual
                        } else {
                            &mut output.data[band.start - output.start..]
                        };
                        kernel!(|fma| evaluate_band::<T, IS_3D>(
                            fma,
                            stencil,
                            (layout, band),
                            Output::Residual,
                            rhs,
                            (x.data, x.start),
                            out
                        ));
                        if let Some(restrictor) = &restrictor {
                            kernel!(|_| restrictor.add_band(band, residual, scratch, output));
                        }
                        return;
                    }
                }
                layout.wrap_columns(&mut x.data[in_x..][..band.len]);
                if layout.periodic[1] {
                    layout.wrap_rows(&mut x.data[layout.plane_start(band.across) - x.start..]);
                }
            })
        });
        sums.map(total)
    });
    [0, 1, 2, 3].map(|product| parts.iter().map(|sums| sums[product]).sum())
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
        let band = Band::of_plane(layout, plane);
        kernel!(|fma| {
            evaluate_band::<T, IS_3D>(fma, stencil, (layout, &band), output, rhs, (x, 0), &mut slots[layout.steps[1]..])
        })
    });
}
