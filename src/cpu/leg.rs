//! Strings the row kernels of a structured level into whole passes.

use super::pipeline::{self, Sliced};
use super::prolong::Prolongator;
use super::residual::{Output, evaluate_row};
use super::restrict::Restrictor;
use super::smooth::{relax, relax_from_zero};
use super::stencil::{HalfRow, Stencil};
use crate::memory::with_scratch;
use crate::multigrid::packing::Packing;
use crate::simd::{Real, vectorized};
use crate::team::Team;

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

pub(super) fn run<T: Real, const SOLID: bool>(
    team: &Team,
    stencil: &impl Stencil<T>,
    packing: &Packing,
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
        (|plane| packing.plane_start(plane), |plane| restrictor.map_or(0, |r| r.coarse_start(plane)));
    let (factor, wraps) = (T::of(factor), packing.periodic[1] || packing.periodic[2]);
    let arrays = (Sliced(x, &fine_start), Sliced(coarse, &coarse_start));
    pipeline::run(team, packing, stages, arrays, &|x| packing.wrap_ends(x), &|wave, x, coarse| {
        with_scratch(scratch_len, |scratch: &mut [T]| {
            scratch.fill(T::ZERO);
            // Each kernel is compiled on its own, which leaves it all the registers.
            macro_rules! each {
                ($row:ident in $rows:expr => $work:expr) => {
                    vectorized(
                        #[inline(always)]
                        || {
                            for $row in if SOLID { $rows.clone() } else { 0..1 } {
                                $work
                            }
                        },
                    )
                };
            }
            wave.each(|stage, plane, rows| {
                let half = |row: usize| HalfRow::new(packing, plane, row, (first_colour + stage + 1 + plane + row) % 2);
                match (stage, &prolong, &restrictor) {
                    (0, Some(prolongator), _) => each!(row in rows => prolongator.add_row::<SOLID>(stencil, [plane, row], scratch, x)),
                    (0, _, Some(restrictor)) => return restrictor.clear(plane, rows, coarse),
                    (0, ..) => return,
                    (1, ..) if from_zero => each!(row in rows => relax_from_zero::<T, SOLID>(stencil, packing, half(row), (stage, factor), rhs, x)),
                    (_, _, Some(restrictor)) if stage > passes => {
                        return each!(row in rows => if restrictor.takes([plane, row]) {
                            let x = (&*x.data, x.start);
                            evaluate_row::<T, SOLID>(stencil, packing, [plane, row], Output::Residual, rhs, x, scratch);
                            restrictor.add_row([plane, row], scratch, coarse);
                        });
                    }
                    _ => each!(row in rows => relax::<T, SOLID>(stencil, packing, half(row), (stage, factor), rhs, x)),
                }
                if wraps {
                    packing.wrap_plane(&mut x.data[packing.plane_start(plane) - x.start..][..packing.plane_len], rows);
                }
            })
        });
        0.0
    });
}

/// Computes `output` at every point.
pub(super) fn evaluate<T: Real, const SOLID: bool>(
    team: &Team,
    stencil: &impl Stencil<T>,
    packing: &Packing,
    output: Output,
    [rhs, x]: [&[T]; 2],
    out: &mut [T],
) {
    packing.each_plane(team, out, |plane, slots| {
        vectorized(
            #[inline(always)]
            || {
                for row in 0..packing.shape[1] {
                    let out = &mut slots[packing.steps[1] + row * packing.row_len..];
                    evaluate_row::<T, SOLID>(stencil, packing, [plane, row], output, rhs, (x, 0), out);
                }
            },
        )
    });
}
