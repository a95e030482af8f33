//! The f64 pass between cycles: the update of u, its residual, the norm of that and its rounding to the
//! working precision, all in one trip through memory. The GPU's versions are `update.wgsl` and `residual.wgsl` in
//! `shaders/float64`.

use super::Cpu;
use super::band::Band;
use super::pipeline::{self, Sliced, Window};
use crate::discrete::{Scales, System};
use crate::mesh::StorageLayout;
use crate::multigrid::backend::{F64Kernels, HostArrays, Term, Vector};
use crate::multigrid::hierarchy::BlockId;
use crate::multigrid::stopping::Step;
use crate::problem::Result;
use crate::runtime::ThreadPool;
use crate::runtime::memory::with_scratch;
use crate::runtime::simd::{Fma, LANES, Lanes, Real, kernel, largest, prefetch, total};

struct Correction<'a, T> {
    system: &'a System,
    rhs: &'a [f64],
    layout: &'a StorageLayout,
    /// The step is `factor` times these values, which are empty if there is none.
    step: &'a [T],
    factor: f64,
    scale: f64,
    /// Whether u is zero at all unknowns, so that the residual is the right-hand side.
    is_from_zero: bool,
}

/// Adds a multiple of some stored rows to the start of `u`, and returns the largest size of their values in each lane.
#[inline(always)]
fn add_rows<T: Real>(fma: Fma, layout: &StorageLayout, (factor, step): (f64, &[T]), u: &mut [f64]) -> Lanes<T> {
    let mut largest = Lanes::splat(T::ZERO);
    for (step, u) in step.chunks_exact(layout.row_len).zip(u.chunks_exact_mut(layout.shape[2])) {
        layout.unpack_row(
            step,
            u,
            #[inline(always)]
            move |value, change| fma.scalar(factor, change, value),
        );
        for change in step.as_chunks().0 {
            largest = largest.max(Lanes(*change).abs());
            std::hint::black_box(());
        }
    }
    largest
}

/// Adds a multiple of a vector to u, and returns the largest size of the vector's values.
pub(super) fn add_step<T: Real>(
    pool: &ThreadPool,
    layout: &StorageLayout,
    (factor, step): (f64, &[T]),
    u: &mut [f64],
) -> f64 {
    let plane_len = layout.shape[1] * layout.shape[2];
    let parts = pool.rows(u, plane_len, |planes, u| {
        let add_band = |band: Band| {
            let u = &mut u[(band.index(band.lines.start)[0] - planes.start) * plane_len..];
            largest(kernel!(|fma| add_rows(fma, layout, (factor, &step[band.start..][..band.len]), u)))
        };
        Band::covering(layout, planes.clone()).map(add_band).fold(0.0, f64::max)
    });
    parts.into_iter().fold(0.0, f64::max)
}

impl<T: Real> Correction<'_, T> {
    /// Adds the step to a band of u, and returns the largest size of its values in each lane.
    #[inline(always)]
    fn update(&self, fma: Fma, band: &Band, u: &mut Window<f64>) -> Lanes<T> {
        let ([_, rows, columns], [plane, row]) = (self.layout.shape, band.index(band.lines.start));
        let u = &mut u.data[(plane * rows + row) * columns - u.start..];
        add_rows(fma, self.layout, (self.factor, &self.step[band.start..][..band.len]), u)
    }

    /// Stores a band of the residual, and adds its squares to `sums`.
    #[inline(always)]
    fn residual<const IS_3D: bool>(
        &self,
        fma: Fma,
        band: &Band,
        (u, out): (&Window<f64>, &mut Window<T>),
        (scratch, packed, sums): (&mut [f64], usize, &mut Lanes<f64>),
    ) {
        let ([_, rows, columns], plane_len) = (self.layout.shape, self.layout.plane_len);
        let planes = (band.len / plane_len).max(1);
        let packed_rows = out.data[band.start - out.start..].chunks_exact_mut(self.layout.row_len);
        for (index @ [plane, row], out) in band.lines.clone().map(|line| band.index(line)).zip(packed_rows) {
            // These are the rows that the two stages will want in their next band.
            let line = plane * rows + row;
            let next_u = u.data.as_ptr().wrapping_add((line + (planes + 1) * rows) * columns - u.start);
            let next_rhs = self.rhs.as_ptr().wrapping_add((line + planes * rows) * columns);
            let next_out = out.as_ptr().wrapping_add(planes * plane_len);
            let step_slot = self.layout.row_start(plane + planes + 1, row);
            let next_step = if self.step.is_empty() { next_out } else { self.step.as_ptr().wrapping_add(step_slot) };
            if self.is_from_zero {
                scratch[..columns].copy_from_slice(&self.rhs[line * columns..][..columns]);
            } else {
                self.system.linear_residual_row::<IS_3D>(
                    fma,
                    ((u.data, u.start), self.rhs),
                    index,
                    scratch,
                    #[inline(always)]
                    move |column| {
                        for (wide, narrow) in [(next_u, next_step), (next_rhs, next_out)] {
                            prefetch(wide.wrapping_add(column));
                            prefetch(wide.wrapping_add(column + LANES / 2));
                            prefetch(narrow.wrapping_add(column));
                        }
                    },
                );
            }
            self.system.mesh.clear_halo(line, &mut scratch[..columns]);
            self.layout.pack_pairs(scratch[..packed].as_chunks().0, self.scale, out);
            self.system.add_squares(fma, index, &scratch[..columns], self.scale, sums);
        }
    }

    fn run<const IS_3D: bool>(&self, u: &mut [f64], out: &mut [T]) -> Step {
        let [_, rows, columns] = self.layout.shape;
        let (natural_start, packed_start) = (|plane| plane * rows * columns, |plane| self.layout.plane_start(plane));
        // Whole vectors are packed most quickly. Those beyond the last unknown stay zero.
        let unknowns = if self.system.is_uniform() { self.system.uniform.axes[2].unknowns.end } else { columns };
        let packed = unknowns.next_multiple_of(2 * LANES);
        let arrays = (Sliced(u, &natural_start), Sliced(out, &packed_start));
        let parts = pipeline::run(&self.system.pool, self.layout, 2, arrays, &|_| (), &|wave, u, out| {
            with_scratch(packed.max(columns), |scratch: &mut [f64]| {
                scratch.fill(0.0);
                let (mut squares, mut change) = (Lanes::splat(0.0), 0.0_f64);
                wave.each(|stage, band| {
                    if stage == 1 {
                        kernel!(|fma| self.residual::<IS_3D>(fma, band, (u, out), (scratch, packed, &mut squares)));
                    } else if !self.step.is_empty() {
                        change = change.max(largest(kernel!(|fma| self.update(fma, band, u))));
                    }
                });
                (total(squares), change)
            })
        });
        let mut squares = [parts.iter().map(|part| part.0).sum()];
        let mut change = [parts.iter().map(|part| part.1).fold(0.0, f64::max)];
        self.system.mesh.team().reduce(&mut squares, &mut change);
        Step { residual: squares[0].sqrt() / self.scale, largest_change: self.factor.abs() * change[0] }
    }
}

impl<T: Real> F64Kernels for Cpu<T> {
    fn load(&mut self, _: &HostArrays, from_zero: bool) -> Result<()> {
        self.is_from_zero = from_zero;
        Ok(())
    }

    fn correct(&mut self, host: &mut HostArrays, step: Option<Term>, scale: f64) -> Result<Step> {
        let layout = self.f64_layout.as_ref().expect("these kernels are offered only with a layout");
        let is_from_zero = std::mem::take(&mut self.is_from_zero) && step.is_none();
        Ok(self.stores.of(BlockId::default()).writing(Vector::Rhs, |store, out| {
            let (factor, step) = step.map_or((0.0, &[][..]), |(factor, vector)| (factor, &store[vector]));
            let pass = Correction { system: host.system, rhs: host.rhs, layout, step, factor, scale, is_from_zero };
            if layout.shape[1] > 1 { pass.run::<true>(host.u, out) } else { pass.run::<false>(host.u, out) }
        }))
    }

    fn scales(&mut self, host: &HostArrays, (factor, vector): Term, _: f64) -> Result<Scales> {
        let layout = self.f64_layout.as_ref().expect("these kernels are offered only with a layout");
        let step = &self.stores.of(BlockId::default())[vector];
        let at_point = |index| factor * step[layout.slot(index)].into();
        Ok(host.system.scales(host.u, host.rhs, (&|line, row| layout.unpack_line(step, line, factor, row), &at_point)))
    }
}
