//! The f64 pass between cycles: the update of u, its residual, the norm of that and its rounding to the
//! working precision, all in one trip through memory. The GPU's versions are `update.wgsl` and `residual.wgsl` in
//! `shaders/float64`.

use super::Cpu;
use super::pipeline::{self, Sliced, Window};
use super::stencil::vectors;
use crate::discrete::{Scales, System};
use crate::mesh::StorageLayout;
use crate::multigrid::backend::{F64Kernels, HostArrays, Term, Vector};
use crate::multigrid::hierarchy::BlockId;
use crate::multigrid::stopping::Step;
use crate::problem::Result;
use crate::runtime::memory::with_scratch;
use crate::runtime::simd::{LANES, Lanes, Real, largest, prefetch, vectorized};

struct Correction<'a, T> {
    system: &'a System,
    rhs: &'a [f64],
    layout: &'a StorageLayout,
    /// The step is `factor` times these values, which are empty if there is none.
    step: &'a [T],
    factor: f64,
    scale: f64,
}

impl<T: Real> Correction<'_, T> {
    /// Adds the step to one row of u, and returns `so_far` raised to the size of each value of the step.
    #[inline(always)]
    fn update_row(&self, [plane, row]: [usize; 2], u: &mut Window<f64>, mut so_far: Lanes<T>) -> Lanes<T> {
        let [_, rows, columns] = self.layout.shape;
        let step = &self.step[self.layout.row_start(plane, row)..];
        self.layout.unpack_row(
            step,
            &mut u.data[(plane * rows + row) * columns - u.start..][..columns],
            #[inline(always)]
            |value, change| value + self.factor * change,
        );
        for change in vectors(step, 0, self.layout.row_len / LANES) {
            so_far = so_far.max(Lanes(*change).abs());
            std::hint::black_box(());
        }
        so_far
    }

    /// Stores one row of the residual, and returns the sum of its squares.
    #[inline(always)]
    fn residual_row(&self, [plane, row]: [usize; 2], u: &Window<f64>, scratch: &mut [f64], out: &mut Window<T>) -> f64 {
        let ([_, rows, columns], plane_len) = (self.layout.shape, self.layout.plane_len);
        let (line, slot) = (plane * rows + row, self.layout.row_start(plane, row));
        // These are the rows that the two stages will want on the next plane.
        let ahead_f64 = [
            u.data.as_ptr().wrapping_add((line + 2 * rows) * columns - u.start),
            self.rhs.as_ptr().wrapping_add((line + rows) * columns),
        ];
        let next_out = out.data.as_ptr().wrapping_add(slot + plane_len - out.start);
        let next_step =
            if self.step.is_empty() { next_out } else { self.step.as_ptr().wrapping_add(slot + 2 * plane_len) };
        self.system.linear_residual_row(
            (u.data, u.start),
            self.rhs,
            line,
            scratch,
            #[inline(always)]
            |column| {
                for (wide, narrow) in [(ahead_f64[0], next_step), (ahead_f64[1], next_out)] {
                    prefetch(wide.wrapping_add(column));
                    prefetch(wide.wrapping_add(column + LANES / 2));
                    prefetch(narrow.wrapping_add(column));
                }
            },
        );
        self.system.mesh.clear_halo(line, scratch);
        self.layout.pack_row(scratch, self.scale, &mut out.data[slot - out.start..]);
        self.system.squares_of_row(line, scratch, self.scale)
    }

    fn run(&self, u: &mut [f64], out: &mut [T]) -> Step {
        let [_, rows, columns] = self.layout.shape;
        let (natural_start, packed_start) = (|plane| plane * rows * columns, |plane| self.layout.plane_start(plane));
        let arrays = (Sliced(u, &natural_start), Sliced(out, &packed_start));
        let parts = pipeline::run(&self.system.pool, self.layout, 2, arrays, &|_| (), &|wave, u, out| {
            with_scratch(columns, |scratch: &mut [f64]| {
                vectorized(
                    #[inline(always)]
                    || {
                        let (mut squares, mut changes) = (0.0, Lanes::splat(T::ZERO));
                        wave.each(
                            #[inline(always)]
                            |stage, plane, band| {
                                for row in band {
                                    if stage == 1 {
                                        squares += self.residual_row([plane, row], u, scratch, out);
                                    } else if !self.step.is_empty() {
                                        changes = self.update_row([plane, row], u, changes);
                                    }
                                }
                            },
                        );
                        (squares, largest(changes))
                    },
                )
            })
        });
        let mut squares = [parts.iter().map(|part| part.0).sum()];
        let mut change = [parts.iter().map(|part| part.1).fold(0.0, f64::max)];
        self.system.mesh.team().reduce(&mut squares, &mut change);
        Step { residual: squares[0].sqrt() / self.scale, largest_change: self.factor.abs() * change[0] }
    }
}

impl<T: Real> F64Kernels for Cpu<T> {
    fn correct(&mut self, host: &mut HostArrays, step: Option<Term>, scale: f64) -> Result<Step> {
        let layout = self.f64_layout.as_ref().expect("these kernels are offered only with a layout");
        Ok(self.stores.of(BlockId::default()).writing(Vector::Rhs, |store, out| {
            let (factor, step) = step.map_or((0.0, &[][..]), |(factor, vector)| (factor, &store[vector]));
            Correction { system: host.system, rhs: host.rhs, layout, step, factor, scale }.run(host.u, out)
        }))
    }

    fn scales(&mut self, host: &HostArrays, (factor, vector): Term, _: f64) -> Result<Scales> {
        let layout = self.f64_layout.as_ref().expect("these kernels are offered only with a layout");
        let step = &self.stores.of(BlockId::default())[vector];
        Ok(host.system.scales(host.u, host.rhs, &|line, row| layout.unpack_line(step, line, factor, row)))
    }
}
