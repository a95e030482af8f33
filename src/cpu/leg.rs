//! Strings the row kernels of a structured level into whole passes.

use super::pipeline::{self, Sliced};
use super::prolong::Prolongator;
use super::residual::{Output, evaluate_row};
use super::restrict::Restrictor;
use super::smooth::{relax, relax_from_zero};
use super::stencil::{HalfRow, Stencil};
use crate::mesh::StorageLayout;
use crate::runtime::ThreadPool;
use crate::runtime::memory::with_scratch;
use crate::runtime::simd::{Real, vectorized};

/// What one pass over a level does, in this order.
pub(super) struct Pass<'a, T> {
    pub prolong: Option<Prolongator<'a, T>>,
    /// Whether the first colour starts from zero.
    pub from_zero: bool,
    /// The first colour and the number of colour passes.
    pub colours: [usize; 2],
    pub factor: f64,
    pub restrict: Option<(Restrictor<'a>, &'a mut [T])>,
}

impl<T> Default for Pass<'_, T> {
    fn default() -> Self {
        Self { prolong: None, from_zero: false, colours: [0, 0], factor: 1.0, restrict: None }
    }
}

pub(super) fn run<T: Real, const IS_3D: bool>(
    pool: &ThreadPool,
    stencil: &impl Stencil<T>,
    layout: &StorageLayout,
    pass: Pass<T>,
    rhs: &[T],
    x: &mut [T],
) {
    let Pass { prolong, from_zero, colours: [first_colour, passes], factor, restrict } = pass;
    let (restrictor, coarse) = restrict.map_or((None, &mut [][..]), |(restrictor, coarse)| (Some(restrictor), coarse));
    // Stage 0 prolongs or clears the coarse level; then come the colours, and last the residual.
    let stages = 1 + passes + usize::from(restrictor.is_some());
    let scratch_len = prolong.map_or(0, |p| p.scratch_len()).max(restrictor.map_or(0, |r| r.scratch_len()));
    let (fine_start, coarse_start) =
        (|plane| layout.plane_start(plane), |plane| restrictor.map_or(0, |r| r.coarse_start(plane)));
    let (factor, wraps) = (T::of(factor), layout.periodic[1] || layout.periodic[2]);
    let arrays = (Sliced(x, &fine_start), Sliced(coarse, &coarse_start));
    pipeline::run(pool, layout, stages, arrays, &|x| layout.wrap_ends(x), &|wave, x, coarse| {
        with_scratch(scratch_len, |scratch: &mut [T]| {
            scratch.fill(T::ZERO);
            // Each kernel is compiled on its own, which leaves it all the registers.
            macro_rules! each {
                ($row:ident in $rows:expr => $work:expr) => {
                    vectorized(
                        #[inline(always)]
                        || {
                            for $row in if IS_3D { $rows.clone() } else { 0..1 } {
                                $work
                            }
                        },
                    )
                };
            }
            wave.each(|stage, plane, rows| {
                let half = |row: usize| HalfRow::new(layout, plane, row, (first_colour + stage + 1 + plane + row) % 2);
                match (stage, &prolong, &restrictor) {
                    (0, Some(prolongator), _) => each!(row in rows => prolongator.add_row::<IS_3D>(stencil, [plane, row], scratch, x)),
                    (0, _, Some(restrictor)) => return restrictor.clear(plane, rows, coarse),
                    (0, ..) => return,
                    (1, ..) if from_zero => each!(row in rows => relax_from_zero::<T, IS_3D>(stencil, layout, half(row), (stage, factor), rhs, x)),
                    (_, _, Some(restrictor)) if stage > passes => {
                        return each!(row in rows => if restrictor.takes([plane, row]) {
                            let x = (&*x.data, x.start);
                            evaluate_row::<T, IS_3D>(stencil, layout, [plane, row], Output::Residual, rhs, x, scratch);
                            restrictor.add_row([plane, row], scratch, coarse);
                        });
                    }
                    _ => each!(row in rows => relax::<T, IS_3D>(stencil, layout, half(row), (stage, factor), rhs, x)),
                }
                if wraps {
                    layout.wrap_plane(&mut x.data[layout.plane_start(plane) - x.start..][..layout.plane_len], rows);
                }
            })
        });
        0.0
    });
}

/// Computes `output` at every point.
pub(super) fn evaluate<T: Real, const IS_3D: bool>(
    pool: &ThreadPool,
    stencil: &impl Stencil<T>,
    layout: &StorageLayout,
    output: Output,
    [rhs, x]: [&[T]; 2],
    out: &mut [T],
) {
    layout.each_plane(pool, out, |plane, slots| {
        vectorized(
            #[inline(always)]
            || {
                for row in 0..layout.shape[1] {
                    let out = &mut slots[layout.steps[1] + row * layout.row_len..];
                    evaluate_row::<T, IS_3D>(stencil, layout, [plane, row], output, rhs, (x, 0), out);
                }
            },
        )
    });
}
