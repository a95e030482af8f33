//! The f64 pass between cycles: update, residual, norm and rounding to the working precision, all
//! in one trip through memory. The twin of `shaders/update.wgsl` and `shaders/defect.wgsl`.

use super::pipeline::{self, Sliced};
use crate::mesh::StorageLayout;
use crate::multigrid::engine::Host;
use crate::runtime::memory::with_scratch;
use crate::runtime::simd::{LANES, Real, prefetch, vectorized};

/// Adds a multiple of a packed vector to u, stores `scale` times the residual, and returns its norm.
pub(super) fn correct<T: Real>(
    host: &mut Host,
    layout: &StorageLayout,
    step: Option<(f64, &[T])>,
    scale: f64,
    out: &mut [T],
) -> f64 {
    let (system, rhs, [_, rows, columns]) = (host.system, host.rhs, layout.shape);
    let (plain_start, packed_start) = (|plane| plane * rows * columns, |plane| layout.plane_start(plane));
    let arrays = (Sliced(host.u, &plain_start), Sliced(out, &packed_start));
    let squares = pipeline::run(&system.pool, layout, 2, arrays, &|_| (), &|wave, u, out| {
        with_scratch(columns, |residual: &mut [f64]| {
            vectorized(
                #[inline(always)]
                || {
                    let mut squares = 0.0;
                    wave.each(
                        #[inline(always)]
                        |stage, plane, band| {
                            for row in band {
                                let (line, slot) = (plane * rows + row, layout.row_start(plane, row));
                                if stage == 1 {
                                    // What the next plane's two stages will want.
                                    let wide = [
                                        u.data.as_ptr().wrapping_add((line + 2 * rows) * columns - u.start),
                                        rhs.as_ptr().wrapping_add((line + rows) * columns),
                                    ];
                                    let narrow = [
                                        step.map_or(&*out.data, |(_, vector)| vector)
                                            .as_ptr()
                                            .wrapping_add(slot + 2 * layout.plane_len),
                                        out.data.as_ptr().wrapping_add(slot + layout.plane_len - out.start),
                                    ];
                                    system.linear_residual_row(
                                        (u.data, u.start),
                                        rhs,
                                        line,
                                        residual,
                                        #[inline(always)]
                                        |column| {
                                            for array in 0..2 {
                                                prefetch(wide[array].wrapping_add(column));
                                                prefetch(wide[array].wrapping_add(column + LANES / 2));
                                                prefetch(narrow[array].wrapping_add(column));
                                            }
                                        },
                                    );
                                    squares += system.squares_of_row(line, residual, scale);
                                    layout.pack_row(residual, scale, &mut out.data[slot - out.start..]);
                                } else if let Some((factor, vector)) = step {
                                    let values = &mut u.data[line * columns - u.start..][..columns];
                                    layout.unpack_row(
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
