//! The kernels that the multigrid driver asks for, as dispatches.

use super::Device;
use super::reduction::Merge;
use super::stencil::quad_threads;
use super::store::{Array, CONJUGATE_RESULTS, Matrix};
use crate::discrete::System;
use crate::multigrid::DirectSolver;
use crate::multigrid::backend::Vector::{Correction, Rhs, Work};
use crate::multigrid::backend::{
    F64Kernels, HostArrays, Injection, Kernels, Output, PointStep, Relaxation, SlotInBlock, Term, Vector,
};
use crate::multigrid::cycle::Leg;
use crate::multigrid::hierarchy::{Block, BlockId};
use crate::multigrid::krylov::{LEAST_CG_STEP, MOST_CG_OVERLAP};
use crate::multigrid::operator::Operator;
use crate::multigrid::plan::Smoothing;
use crate::multigrid::sliced::SLICE;
use crate::multigrid::stopping::Step;
use crate::problem::Result;
use crate::runtime::simd::Real;
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

/// Views the start of a staging array, which grows as needed, as `len` values.
fn staged<T: Real>(staging: &mut Vec<f64>, len: usize) -> &mut [T] {
    staging.resize(staging.len().max((len * size_of::<T>()).div_ceil(8)), 0.0);
    &mut bytemuck::cast_slice_mut(staging)[..len]
}

impl Device {
    /// Computes `output` from one vector into another. On a sparse block, `colour` picks the points.
    fn evaluation<T: Real>(
        &self,
        block: &Block<T>,
        output: Output,
        vectors: [Vector; 2],
        colour: Option<usize>,
    ) -> Launch {
        let [x, out] = vectors.map(|vector| self.buffers.get(block.id, vector));
        let rhs = self.buffers.get(block.id, Rhs);
        let (chosen, factor) = match output {
            Output::Residual => ("RESIDUAL", 1.0),
            Output::Product => ("PRODUCT", 1.0),
            Output::Diagonal => ("DIAGONAL", 1.0),
            Output::Jacobi(factor) => ("JACOBI", factor),
        };
        let launch = match &block.operator {
            Operator::Aggregated(_) | Operator::Sparse(_) => {
                let (slots, slice, inverses) = match &block.operator {
                    Operator::Sparse(sparse) => (sparse.slots_of(colour), SLICE, Array::RowSums),
                    operator => (0..operator.len(), 1, Array::InverseDiagonals),
                };
                let by_sign = inverses == Array::InverseDiagonals;
                self.with_matrix(self.for_each(Shader::Sparse, slots.len()), block.id, Matrix::Operator)
                    .flag("IN_PLACE", colour.is_some() && matches!(output, Output::Jacobi(_)) && !by_sign)
                    .flag("BY_SIGN", by_sign)
                    .count("SLICE", slice)
                    .index("first", [slots.start])
                    .real("factor", [factor])
                    .real("sign", [colour.map_or(0.0, |colour| [1.0, -1.0][colour % 2])])
                    .reads("row_sums", "real", self.buffers.get(block.id, Array::RowSums))
                    .reads("inverses", "real", self.buffers.get(block.id, inverses))
                    .reads("rhs", "real", rhs)
                    .writes("x", "real", x)
                    .writes("output", "real", out)
            }
            Operator::Uniform(layout, _) | Operator::Varying(layout, _) => self
                .with_stencil(self.for_each(Shader::Residual, quad_threads(layout)), block, factor)
                .reads("rhs", "quad", rhs)
                .reads("x", "quad", x)
                .writes("output", "quad", out),
        };
        launch.choice(&["RESIDUAL", "PRODUCT", "DIAGONAL", "JACOBI"], chosen)
    }

    pub(super) fn copy_words(
        &mut self,
        array: Array,
        (from, start): SlotInBlock,
        (to, target): SlotInBlock,
        len: usize,
    ) {
        let launch = Launch::new(Shader::Copy, len, false).with(Shader::Each).index("starts", [start, target]);
        let [from, to] = [from, to].map(|block| self.buffers.get(block, array));
        self.recorder.dispatch(launch.reads("input", "u32", from).writes("output", "u32", to));
    }

    /// A reduction over the points that this rank owns in a block of the finest level.
    fn over_owned<T: Real>(&self, shader: Shader, block: &Block<T>) -> Launch {
        let (launch, owned) = (Launch::new(shader, quad_threads(block.finest_layout()), self.is_double), block.owned());
        launch.with(Shader::Owned).per_axis("first", |axis| owned[axis].start).per_axis("end", |axis| owned[axis].end)
    }

    /// Leaves the inner products of conjugate gradients in the first result.
    fn reduce_products<T: Real>(&mut self, blocks: &[Block<T>], direction: Vector) {
        let products = |block: &Block<T>| {
            let [x, rhs, direction] = [Correction, Rhs, direction].map(|vector| self.buffers.get(block.id, vector));
            let launch = self.with_stencil(self.over_owned(Shader::Products, block), block, 1.0);
            launch.reads("x", "quad", x).reads("rhs", "quad", rhs).reads("direction", "quad", direction)
        };
        self.reduce(blocks.iter().map(products).collect(), Merge::Sums, 0);
    }

    /// Waits for the first values of an array in the working precision.
    pub(super) fn fetch(&mut self, block: BlockId, array: Array, len: usize) -> Result<Vec<f64>> {
        let (buffer, mut double, mut single) = (self.buffers.get(block, array), vec![0.0_f64; len], vec![0.0_f32; len]);
        if self.is_double {
            return self.recorder.download(vec![(buffer, 0, &mut double[..])]).map(|()| double);
        }
        self.recorder.download(vec![(buffer, 0, &mut single[..])])?;
        Ok(single.into_iter().map(f64::from).collect())
    }

    /// `to = keep·to + factor·from`, for two arrays of a block. With `keep` zero, `to` is not read.
    pub(super) fn combination(&self, block: BlockId, to: Array, keep: f64, (factor, from): (f64, Array)) -> Launch {
        let [to, from] = [to, from].map(|array| self.buffers.get(block, array));
        self.for_each(Shader::Combine, to.size().min(from.size()) as usize / (4 * self.real_bytes()))
            .flag("KEEPS", keep != 0.0)
            .real("keep", [keep])
            .real("factor", [factor])
            .reads("added", "quad", from)
            .writes("to", "quad", to)
    }
}

impl<T: Real> Kernels<T> for Device {
    fn prepare(&mut self, system: &System, levels: &[Vec<Block<T>>], direct: Option<&DirectSolver>) -> Result<()> {
        self.upload_levels(system, levels, direct)
    }

    fn siblings(&mut self, system: &System, _: &[Vec<Block<T>>], count: usize) -> Result<Vec<Self>> {
        self.make_siblings(system, count)
    }

    fn reserve(&mut self, block: &Block<T>, count: usize) -> Result<()> {
        let bytes = block.operator.len() * size_of::<T>();
        (0..count).try_for_each(|index| self.provide(block.id, Vector::Krylov(index).into(), bytes).map(drop))
    }

    fn write(&mut self, block: &Block<T>, vector: Vector, fill: &dyn Fn(&mut [T])) {
        let values = staged(&mut self.staging, block.operator.len());
        values.fill(T::ZERO);
        fill(values);
        self.recorder.upload(self.buffers.get(block.id, vector), 0, values);
    }

    fn read(&mut self, block: &Block<T>, vectors: &[Vector], take: &mut dyn FnMut(Vector, &[T])) -> Result<()> {
        let len = block.operator.len();
        let values = staged::<T>(&mut self.staging, vectors.len() * len);
        let targets = vectors.iter().zip(values.chunks_exact_mut(len));
        self.recorder
            .download(targets.map(|(&vector, values)| (self.buffers.get(block.id, vector), 0, values)).collect())?;
        vectors.iter().zip(values.chunks_exact(len)).for_each(|(&vector, values)| take(vector, values));
        Ok(())
    }

    fn modify(&mut self, block: &Block<T>, vector: Vector, change: &dyn Fn(&mut [T])) -> Result<()> {
        let (buffer, values) = (self.buffers.get(block.id, vector), staged(&mut self.staging, block.operator.len()));
        self.recorder.download(vec![(buffer, 0, &mut *values)])?;
        change(values);
        self.recorder.upload(buffer, 0, values);
        Ok(())
    }

    fn copy(&mut self, vector: Vector, (from, start): SlotInBlock, (to, target): SlotInBlock, len: usize) {
        let words = size_of::<T>() / 4;
        self.copy_words(vector.into(), (from, words * start), (to, words * target), words * len);
    }

    fn clear(&mut self, block: &Block<T>, vector: Vector) {
        self.erase(block.id, vector.into());
    }

    fn combine(&mut self, block: &Block<T>, to: Vector, keep: f64, (factor, from): Term) {
        let launch = self.combination(block.id, to.into(), keep, (factor, from.into()));
        self.recorder.dispatch(if block.id.level == 0 { launch.volatile() } else { launch });
    }

    fn dots(&mut self, blocks: &[Block<T>], pairs: &[[Vector; 2]]) -> Result<Vec<f64>> {
        for (index, pair) in pairs.iter().enumerate() {
            let dot = |block: &Block<T>| {
                let [a, b] = pair.map(|vector| self.buffers.get(block.id, vector));
                self.over_owned(Shader::Dot, block)
                    .on_grid(block.finest_layout())
                    .reads("a", "quad", a)
                    .reads("b", "quad", b)
            };
            self.reduce(blocks.iter().map(dot).collect(), Merge::Sums, index);
        }
        let results = if pairs.is_empty() { Vec::new() } else { self.results(pairs.len())? };
        Ok(results.iter().map(|result| result[0]).collect())
    }

    fn conjugate_products(&mut self, blocks: &[Block<T>], direction: Vector) -> Result<[f64; 4]> {
        self.reduce_products(blocks, direction);
        Ok(self.results(1)?[0])
    }

    fn conjugate_step(&mut self, blocks: &[Block<T>], direction: Vector, is_first: bool) -> bool {
        self.reduce_products(blocks, direction);
        let previous = self.conjugate_result;
        self.conjugate_result = CONJUGATE_RESULTS[usize::from(!is_first && previous == CONJUGATE_RESULTS[0])];
        for block in blocks {
            let [direction, z] = [direction, Correction].map(|vector| self.buffers.get(block.id, vector));
            let launch = self
                .for_each(Shader::Direction, block.operator.len() / 4)
                .index("previous", [if is_first { 0 } else { previous }])
                .index("scalars", [self.conjugate_result])
                .real("least_step", [LEAST_CG_STEP])
                .real("most_overlap", [MOST_CG_OVERLAP])
                .writes("results", "quad", self.buffers.shared(Array::Results));
            self.recorder.dispatch(launch.updates("direction", "quad", direction).updates("z", "quad", z));
        }
        self.conjugate_step_length = Some(1.0);
        true
    }

    fn conjugate_step_length(&self) -> Option<f64> {
        self.conjugate_step_length
    }

    fn evaluate(&mut self, block: &Block<T>, output: Output, vectors: [Vector; 2], colour: Option<usize>) {
        self.recorder.dispatch(self.evaluation(block, output, vectors, colour));
    }

    fn relax(&mut self, block: &Block<T>, Relaxation { colour, factor, from_zero }: Relaxation) {
        if let (Some(layout), Some(colour)) = (block.operator.layout(), colour) {
            let launch = self
                .with_stencil(self.for_each(Shader::Smooth, quad_threads(layout)), block, factor)
                .flag("FROM_ZERO", from_zero)
                .index("colour", [colour])
                .reads("rhs", "quad", self.buffers.get(block.id, Rhs))
                .writes("x", "quad", self.buffers.get(block.id, Correction));
            self.recorder.dispatch(launch);
        } else {
            if from_zero {
                self.erase(block.id, Correction.into());
            }
            self.evaluate(block, Output::Jacobi(factor), [Correction, Work], colour);
        }
        if colour.is_none() || matches!(block.operator, Operator::Aggregated(_)) {
            self.buffers.adopt_work(block.id);
        }
        self.wrap(block);
    }

    fn restrict(&mut self, fine: &Block<T>, coarse: &Block<T>) {
        self.recorder.dispatch(self.transfer([fine, coarse], Leg::Down));
    }

    fn prolong(&mut self, fine: &Block<T>, coarse: &Block<T>) {
        self.recorder.dispatch(self.transfer([fine, coarse], Leg::Up));
        self.wrap(fine);
    }

    fn fused_leg(&mut self, blocks: [&Block<T>; 2], leg: Leg, smoothing: Smoothing, from_zero: bool) -> bool {
        self.tiled_leg(blocks, leg, smoothing, from_zero) || self.marching_leg(blocks, leg, smoothing, from_zero)
    }

    fn solve_directly(&mut self, block: &Block<T>, direct: &DirectSolver) {
        if self.aggregation.is_some() {
            return self.visit_aggregates();
        }
        let launch = self
            .for_each(Shader::Direct, direct.matrix.len())
            .serial_waits(2 * direct.matrix.len())
            .reads("inverse", "real", self.buffers.shared(Array::Inverse))
            .reads("slots", "u32", self.buffers.shared(Array::Slots))
            .reads("rhs", "real", self.buffers.get(block.id, Rhs))
            .writes("x", "real", self.buffers.get(block.id, Correction));
        self.recorder.dispatch(launch);
        self.wrap(block);
    }

    fn own_levels(&self) -> &[usize] {
        self.aggregated_sizes()
    }

    fn pointwise(&mut self, block: &Block<T>, step: PointStep) {
        self.recorder.dispatch(self.point_step(block, step));
        if matches!(step, PointStep::Relax(_) | PointStep::Project) {
            self.wrap(block);
        }
    }

    fn inject(&mut self, fine: &Block<T>, coarse: &Block<T>, injection: Injection) {
        self.recorder.dispatch(self.injection([fine, coarse], injection));
    }

    fn f64_kernels(&mut self) -> Option<&mut dyn F64Kernels> {
        if self.f64_blocks.is_empty() { None } else { Some(self) }
    }

    fn correct_by_recurrence(
        &mut self,
        block: &Block<T>,
        host: &mut HostArrays,
        step: Term,
        scale: f64,
    ) -> Result<Option<Step>> {
        host.system.mesh.is_uniform().then(|| self.step_by_recurrence(block, host.system, step, scale)).transpose()
    }
}
