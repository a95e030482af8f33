//! The f64 pass between cycles: update, residual, norm and rounding to the working precision, all
//! in one trip through memory. The twin of `shaders/update.wgsl` and `shaders/defect.wgsl`.

use super::pipeline::{self, Sliced};
use crate::memory::with_scratch;
use crate::multigrid::engine::Host;
use crate::multigrid::packing::Packing;
use crate::simd::{Real, vectorized};

/// Adds a multiple of a packed vector to u, stores `scale` times the residual, and returns its norm.
pub(super) fn correct<T: Real>(
    host: &mut Host,
    packing: &Packing,
    step: Option<(f64, &[T])>,
    scale: f64,
    out: &mut [T],
) -> f64 {
    let (system, rhs, [_, rows, columns]) = (host.system, host.rhs, packing.shape);
    let (plain_start, packed_start) = (|plane| plane * rows * columns, |plane| packing.plane_start(plane));
    let arrays = (Sliced(host.u, &plain_start), Sliced(out, &packed_start));
    let squares = pipeline::run(&system.team, packing, 2, arrays, &|_| (), &|wave, u, out| {
        with_scratch(columns, |residual: &mut [f64]| {
            vectorized(
                #[inline(always)]
                || {
                    let mut squares = 0.0;
                    wave.each(
                        #[inline(always)]
                        |stage, plane| {
                            for row in 0..rows {
                                let (line, slot) = (plane * rows + row, packing.row_start(plane, row));
                                if stage == 1 {
                                    system.linear_residual_row(u.data, u.start, rhs, line, residual);
                                    squares += system.squares_of_row(line, residual, scale);
                                    packing.pack_row(residual, scale, &mut out.data[slot - out.start..]);
                                } else if let Some((factor, vector)) = step {
                                    let values = &mut u.data[line * columns - u.start..][..columns];
                                    packing.unpack_row(
                                        &vector[slot..],
                                        values,
                                        #[inline(always)]
                                        |value, change| value + factor * change,
                                    );
                                }
                            }
                        },
                    );
                    squares
                },
            )
        })
    });
    squares.sqrt() / scale
}
