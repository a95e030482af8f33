//! The kernels that the multigrid driver asks for, as dispatches.

use super::Device;
use super::launch::{GROUP, Launch};
use super::shader::Shader;
use super::stencil::quad_threads;
use super::store::{Array, Matrix};
use crate::discrete::System;
use crate::multigrid::DirectSolver;
use crate::multigrid::backend::Vector::{Correction, Rhs, Work};
use crate::multigrid::backend::{
    F64Kernels, Injection, Kernels, Output, PointStep, Relaxation, SlotInBlock, Term, Vector,
};
use crate::multigrid::cycle::Leg;
use crate::multigrid::hierarchy::Block;
use crate::multigrid::operator::Operator;
use crate::multigrid::plan::Smoothing;
use crate::problem::{Cycle, Result};
use crate::runtime::simd::Real;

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
            Operator::Sparse(sparse) => {
                let slots = sparse.slots_of(colour);
                self.with_matrix(self.for_each(Shader::Sparse, slots.len()), block.id, Matrix::Operator)
                    .flag("IN_PLACE", colour.is_some() && matches!(output, Output::Jacobi(_)))
                    .index("first", [slots.start])
                    .real("factor", [factor])
                    .reads("row_sums", "real", self.buffers.get(block.id, Array::RowSums))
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

    /// The first round of a reduction, whose kernels leave one result per workgroup from `first` on.
    /// Returns where those results end.
    pub(super) fn reduce_partly(&mut self, launches: Vec<Launch>, first: usize) -> usize {
        launches.into_iter().fold(first, |first, launch| {
            let (groups, partials) = (launch.threads.div_ceil(GROUP), self.buffers.shared(Array::Partials));
            self.recorder.dispatch(
                launch.with(Shader::Reduce).index("first_result", [first]).writes("results", "quad", partials),
            );
            first + groups
        })
    }

    /// The second round, which merges this many partial results into the one at `index`.
    pub(super) fn total(&mut self, partials: usize, index: usize) {
        let launch = Launch::new(Shader::Total, GROUP, self.is_double)
            .with(Shader::Reduce)
            .index("count", [partials])
            .index("first_result", [index])
            .reads("partials", "quad", self.buffers.shared(Array::Partials))
            .writes("results", "quad", self.buffers.shared(Array::Results));
        self.recorder.dispatch(launch);
    }

    /// Leaves the inner product of each pair in the results.
    fn reduce_dots<T: Real>(&mut self, blocks: &[Block<T>], pairs: &[[Vector; 2]]) {
        for (index, pair) in pairs.iter().enumerate() {
            let dot = |block: &Block<T>| {
                let ([a, b], layout) = (pair.map(|vector| self.buffers.get(block.id, vector)), block.finest_layout());
                let launch = Launch::new(Shader::Dot, quad_threads(layout), self.is_double).on_grid(layout);
                let owned = block.owned();
                let launch = launch.per_axis("first", |axis| owned[axis].start).per_axis("end", |axis| owned[axis].end);
                launch.reads("a", "quad", a).reads("b", "quad", b)
            };
            let partials = self.reduce_partly(blocks.iter().map(dot).collect(), 0);
            self.total(partials, index);
        }
    }

    /// Waits for the first `count` reductions. Each has two sums and two maxima.
    pub(super) fn results(&mut self, count: usize) -> Result<Vec<[f64; 4]>> {
        let (buffer, mut double, mut single) =
            (self.buffers.shared(Array::Results), vec![[0.0_f64; 4]; count], vec![[0.0_f32; 4]; count]);
        if self.is_double {
            return self.recorder.download(vec![(buffer, 0, &mut double[..])]).map(|()| double);
        }
        self.recorder.download(vec![(buffer, 0, &mut single[..])])?;
        Ok(single.into_iter().map(|quad| quad.map(f64::from)).collect())
    }
}

impl<T: Real> Kernels<T> for Device {
    fn prepare(&mut self, system: &System, levels: &[Vec<Block<T>>], direct: Option<&DirectSolver>) -> Result<()> {
        self.upload_levels(system, levels, direct)
    }

    fn siblings(&mut self, system: &System, _: &[Vec<Block<T>>], count: usize) -> Result<Vec<Box<dyn Kernels<T>>>> {
        Ok(self.make_siblings(system, count)?.into_iter().map(|sibling| Box::new(sibling) as _).collect())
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
        let launch = self
            .for_each(Shader::Combine, block.operator.len() / 4)
            .flag("KEEPS", keep != 0.0)
            .real("keep", [keep])
            .real("factor", [factor])
            .reads("added", "quad", self.buffers.get(block.id, from))
            .writes("to", "quad", self.buffers.get(block.id, to));
        self.recorder.dispatch(if block.id.level == 0 { launch.volatile() } else { launch });
    }

    fn dots(&mut self, blocks: &[Block<T>], pairs: &[[Vector; 2]]) -> Result<Vec<f64>> {
        self.reduce_dots(blocks, pairs);
        let results = if pairs.is_empty() { Vec::new() } else { self.results(pairs.len())? };
        Ok(results.iter().map(|result| result[0]).collect())
    }

    fn conjugate_step(&mut self, blocks: &[Block<T>], pairs: &[[Vector; 2]], direction: Vector) -> bool {
        self.reduce_dots(blocks, pairs);
        let [results, scalars] = [Array::Results, Array::Scalars].map(|array| self.buffers.shared(array));
        let launch = self.for_each(Shader::Conjugate, 1).index("is_first", [usize::from(pairs.len() == 2)]);
        self.recorder.dispatch(launch.reads("results", "quad", results).writes("scalars", "quad", scalars));
        for block in blocks {
            let launch = self.for_each(Shader::Direction, block.operator.len() / 4).reads("scalars", "quad", scalars);
            let [direction, z] = [direction, Correction].map(|vector| self.buffers.get(block.id, vector));
            self.recorder.dispatch(launch.writes("direction", "quad", direction).writes("z", "quad", z));
        }
        true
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
            self.evaluate(block, Output::Jacobi(factor), [Correction, Work], colour);
        }
        if colour.is_none() {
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
        let Some(launch) = self.tiled_leg(blocks, leg, smoothing) else {
            return self.marching_leg(blocks, leg, smoothing, from_zero);
        };
        self.recorder.dispatch(launch.flag("FROM_ZERO", from_zero));
        self.buffers.adopt_work(blocks[0].id);
        true
    }

    fn fuse_small_levels(&mut self, levels: &[Vec<Block<T>>], direct: &DirectSolver, shape: Cycle) -> Result<bool> {
        self.small_levels = self.send_program(levels, direct, shape)?;
        Ok(self.small_levels.is_some())
    }

    fn solve_directly(&mut self, block: &Block<T>, direct: &DirectSolver) {
        if let Some(launch) = &self.small_levels {
            return self.recorder.dispatch(launch.clone());
        } else if self.aggregation.is_some() {
            return self.visit_aggregates(1);
        }
        let launch = self
            .for_each(Shader::Direct, direct.matrix.len())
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
}
