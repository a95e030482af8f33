//! The buffers of a device: their names, their reuse, and the upload of a hierarchy into them.

use std::collections::HashMap;

use bytemuck::Pod;

use super::Device;
use super::aggregation::Part;
use super::coefficients::plain_conductivity;
use super::reaction::Coarsest;
use super::reduction::MAX_SUBTOTALS;
use crate::discrete::System;
use crate::multigrid::DirectSolver;
use crate::multigrid::backend::{Kernels, Output, Vector};
use crate::multigrid::cycle::Leg;
use crate::multigrid::hierarchy::{Block, BlockId, Transfer};
use crate::multigrid::matrix::SparseRows;
use crate::multigrid::operator::Operator;
use crate::problem::expression::Expression;
use crate::problem::{Error, PositionFunction, Reaction, Result};
use crate::runtime::simd::Real;
use crate::webgpu::launch::{GROUP, Launch};
use crate::webgpu::shader::Shader;

/// The most reductions that are read back together.
pub(super) const MAX_RESULTS: usize = 16;
/// The scalars of conjugate gradients take turns in these two of them, which their iteration does not otherwise write to.
pub(super) const CONJUGATE_RESULTS: [usize; 2] = [2, 3];
/// These keep the norms of the first and the last residual of recorded cycles, and the last the survey of the caller's k.
pub(super) const NORM_RESULTS: [usize; 2] = [4, 5];
pub(super) const SURVEY_RESULT: usize = MAX_RESULTS - 1;
/// The block that also keeps the buffers which serve the whole solver.
pub(super) const WHOLE: BlockId = BlockId { level: 0, index: 0 };
/// The most arrays that any kernel binds, which is also WebGPU's default limit.
const STORAGE_BINDINGS: u32 = 8;

/// One of the sparse matrices of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Matrix {
    Operator,
    Transfer(Leg),
}

/// What a buffer holds for its block. Those that serve the whole solver are kept with the first block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Array {
    Vector(Vector),
    /// The weights along one axis: towards the upper neighbours, and with convection then those back.
    Weights(usize),
    RowSums,
    /// In Newton's method, what g adds to the row sums of a uniform operator, and those of a varying one without that.
    Slopes,
    LinearRowSums,
    RowStarts(Matrix),
    Columns(Matrix),
    Entries(Matrix),
    /// On a level that the host has aggregated, the inverse of each diagonal, whose sign is the point's colour.
    InverseDiagonals,
    /// The tables of a tensor transfer that has no regular pattern.
    Taps(Leg),
    /// The volumes, then each coordinate and named field that g uses, then the numbers in g.
    Points,
    /// The factors along the axes that one of those arrays is computed from.
    Factors(usize),
    Coinciding,
    ReactionAtBase,
    /// The inverse of the coarsest operator, and the slots of its unknowns.
    Inverse,
    Slots,
    /// What each workgroup leaves in the first round of a reduction and in the second, and the totals.
    Partials,
    Subtotals,
    Results,
    /// The f64 arrays, which are in the natural order of the points.
    Iterate,
    Source,
    /// With a g, the source before that is subtracted, and the numbers of `shaders/float64/place.wgsl`.
    GivenSource,
    ReactionNumbers,
    F64Weights(usize),
    F64RowSums,
    /// For solves in the caller's buffers (see `shaders/float64/user_buffer.wgsl`), and the places of their exceptions.
    BoundaryTerms,
    Volumes,
    TermPlaces,
    /// The volume of every point, where the caller's k on the faces may close some.
    OpenVolumes,
    /// An operator that is kept as k in f64, with the row sums that differ from the usual one and their places.
    Conductivity,
    UnusualRowSums,
    RowSumPlaces,
    SideLaws,
    Aggregation(Part),
    /// For the floating regions: each point's label, one over each volume, and the lists and the results of each round of
    /// the sums over them.
    Labels,
    InverseVolumes,
    SumLists(usize),
    Sums(usize),
    Totals,
}

impl Array {
    /// Whether a linear solve from the host's arrays writes to it.
    fn is_written_by_solves(self) -> bool {
        let is_vector = matches!(self, Self::Vector(_) | Self::Aggregation(Part::Vectors));
        is_vector || matches!(self, Self::Iterate | Self::Source | Self::Partials | Self::Subtotals | Self::Results)
    }
}

impl From<Vector> for Array {
    fn from(vector: Vector) -> Self {
        Self::Vector(vector)
    }
}

#[derive(Default)]
pub(super) struct Buffers {
    live: HashMap<(BlockId, Array), wgpu::Buffer>,
    /// The buffers of the previous hierarchy, while a rebuild looks for some to keep.
    retired: HashMap<(BlockId, Array), wgpu::Buffer>,
    /// Whether the levels belong to another back end, so that a rebuild must not reuse them.
    are_lent: bool,
}

impl Buffers {
    pub fn get(&self, block: BlockId, array: impl Into<Array>) -> &wgpu::Buffer {
        &self.live[&(block, array.into())]
    }

    pub fn find(&self, block: BlockId, array: Array) -> Option<&wgpu::Buffer> {
        self.live.get(&(block, array))
    }

    /// The blocks of all levels.
    pub fn blocks(&self) -> Vec<BlockId> {
        self.live.keys().filter(|(_, array)| *array == Vector::Rhs.into()).map(|&(block, _)| block).collect()
    }

    /// A buffer that serves the whole solver.
    pub fn shared(&self, array: Array) -> &wgpu::Buffer {
        self.get(WHOLE, array)
    }

    /// Makes the work vector, which a kernel has just filled, the block's correction.
    pub fn adopt_work(&mut self, block: BlockId) {
        let keys = [Vector::Correction, Vector::Work].map(|vector| (block, vector.into()));
        if let [Some(correction), Some(work)] = self.live.get_disjoint_mut(keys.each_ref()) {
            std::mem::swap(correction, work);
        }
    }

    /// The same buffers, but with one from `replace` for each that a solve writes to.
    pub fn lend(&self, mut replace: impl FnMut(&wgpu::Buffer) -> Result<wgpu::Buffer>) -> Result<Self> {
        let lent = self.live.iter().map(|(&key @ (_, array), buffer)| {
            Ok((key, if array.is_written_by_solves() { replace(buffer)? } else { buffer.clone() }))
        });
        Ok(Self { live: lent.collect::<Result<_>>()?, retired: HashMap::new(), are_lent: true })
    }

    pub fn bytes(&self) -> u64 {
        self.live.values().map(wgpu::Buffer::size).sum()
    }
}

impl Device {
    /// Finds or makes a buffer. Returns whether it is new, and so zero.
    pub(super) fn provide(&mut self, block: BlockId, array: Array, bytes: usize) -> Result<bool> {
        let (key, Buffers { live, retired, .. }) = ((block, array), &mut self.buffers);
        let fits = |buffer: &wgpu::Buffer| (bytes..=2 * bytes + 1024).contains(&(buffer.size() as usize));
        let previous = live.remove(&key).or_else(|| retired.remove(&key));
        if let Some(buffer) = previous.clone().filter(fits) {
            live.insert(key, buffer);
            return Ok(false);
        }
        // An array that has changed size once, as those of algebraic levels do, gets room to grow.
        let roomy = (bytes + previous.as_ref().map_or(0, |_| bytes / 8)) as u64;
        previous.inspect(|old| self.recorder.forget_bindings(|buffer| buffer == old));
        let size = if roomy + 32 <= self.gpu.context.max_binding() { roomy } else { bytes as u64 };
        live.insert(key, self.recorder.allocate(size)?);
        Ok(true)
    }

    /// Frees a buffer that serves the whole solver, if there is one.
    pub(super) fn discard(&mut self, array: Array) {
        if let Some(old) = self.buffers.live.remove(&(WHOLE, array)) {
            self.recorder.forget_bindings(|buffer| *buffer == old);
        }
    }

    pub(super) fn erase(&mut self, block: BlockId, array: Array) {
        let buffer = self.buffers.get(block, array);
        let launch = Launch::new(Shader::Clear, buffer.size() as usize / 16, false).with(Shader::Each);
        self.recorder.dispatch(launch.writes("words", "vec4<u32>", buffer));
    }

    /// Uploads `parts` end to end.
    pub(super) fn send<V: Pod>(&mut self, block: BlockId, array: Array, parts: &[&[V]]) -> Result<()> {
        self.provide(block, array, parts.iter().map(|part| size_of_val(*part)).sum())?;
        let mut offset = 0;
        for part in parts {
            self.recorder.upload(self.buffers.get(block, array), offset, part);
            offset += part.len();
        }
        Ok(())
    }

    pub(super) fn send_inverse(&mut self, inverse: &[f64]) -> Result<()> {
        if self.is_double {
            return self.send(WHOLE, Array::Inverse, &[inverse]);
        }
        self.send(WHOLE, Array::Inverse, &[&inverse.iter().map(|&entry| entry as f32).collect::<Vec<_>>()])
    }

    fn send_matrix<T: Real>(&mut self, block: BlockId, matrix: Matrix, rows: &SparseRows<T>) -> Result<()> {
        self.send(block, Array::Columns(matrix), &[&rows.columns])?;
        self.send(block, Array::Entries(matrix), &[&rows.values])?;
        self.send(
            block,
            Array::RowStarts(matrix),
            &[&rows.starts.iter().map(|&start| start as u32).collect::<Vec<_>>()],
        )
    }

    pub(super) fn with_matrix(&self, launch: Launch, block: BlockId, matrix: Matrix) -> Launch {
        launch
            .reads("starts", "u32", self.buffers.get(block, Array::RowStarts(matrix)))
            .reads("columns", "u32", self.buffers.get(block, Array::Columns(matrix)))
            .reads("entries", "real", self.buffers.get(block, Array::Entries(matrix)))
    }

    /// See [`Kernels::prepare`].
    pub(super) fn upload_levels<T: Real>(
        &mut self,
        system: &System,
        levels: &[Vec<Block<T>>],
        direct: Option<&DirectSolver>,
    ) -> Result<()> {
        let limits = &self.gpu.context.limits;
        if limits.max_storage_buffers_per_shader_stage < STORAGE_BINDINGS
            || limits.max_compute_workgroup_size_x < GROUP as u32
        {
            return Err(Error::DeviceLimit { reason: "the device's limits are below WebGPU's defaults".into() });
        }
        self.recorder.outdate_parameters();
        // The arrays of a solve stay, since it may be changing its levels midway.
        let Buffers { live, retired, are_lent } = &mut self.buffers;
        if std::mem::take(are_lent) {
            live.retain(|(_, array), _| array.is_written_by_solves());
        }
        retired.extend(live.extract_if(|(_, array), _| {
            !matches!(array, Array::Iterate | Array::Source | Array::Vector(Vector::Krylov(_)))
        }));

        let g = system.g.as_ref().and_then(Reaction::as_expression);
        let ((source, literals), named) = (g.map(Expression::to_wgsl).unzip(), g.map_or(&[][..], |g| &g.named));
        (self.reaction, self.named_fields) = (source.map(Into::into), named.len());
        self.has_bounds = system.has_bounds();
        let literals: Vec<T> = literals.into_iter().flatten().map(T::of).collect();
        self.structured_levels = levels.iter().map_while(|blocks| blocks[0].operator.layout().copied()).collect();
        self.plan_f64_blocks(
            system,
            levels[0].iter().map(|block| (*block.finest_layout(), block.first_plane)).collect(),
        );
        for (depth, blocks) in levels.iter().enumerate() {
            for block in blocks {
                match (depth == 0 && self.f64_blocks.len() == 1).then(|| plain_conductivity(system)).flatten() {
                    Some(faces) => self.assemble_from(system, faces)?,
                    None => self.send_operator(block)?,
                }
                self.provide_vectors(block, named, &literals)?;
                if depth + 1 < levels.len() {
                    self.send_transfer(block)?;
                }
            }
        }
        let previous = self.aggregation.take();
        // The largest reduction is that of two kernels whose threads take two points each.
        let groups = levels[0].iter().map(|block| 2 * super::correct::pairs_in(block.finest_layout()).div_ceil(GROUP));
        for (array, count) in
            [(Array::Partials, groups.sum()), (Array::Subtotals, MAX_SUBTOTALS), (Array::Results, MAX_RESULTS)]
        {
            self.provide(WHOLE, array, count * 4 * size_of::<T>())?;
        }
        if let Some(Transfer::OnDevice(shape)) = levels[0][0].transfer {
            self.aggregate(previous, shape, levels[1][0].smoothing)?;
        }
        if let Some(DirectSolver { inverse: Some(inverse), matrix, .. }) = direct {
            self.send_inverse(inverse)?;
            self.send(WHOLE, Array::Slots, &[&matrix.slots])?;
            self.coarsest = Coarsest { level: levels.len() - 1, inverse: inverse.clone(), slots: matrix.slots.clone() };
        }
        self.conjugate_step_length = None;
        let retired = std::mem::take(&mut self.buffers.retired);
        self.recorder.forget_bindings(|buffer| retired.values().any(|old| old == buffer));

        for block in levels.iter().flatten().filter(|block| block.points.is_some()) {
            self.evaluate(block, Output::Diagonal, [Vector::Correction, Vector::Diagonal], None);
        }
        self.recorder.status()
    }

    fn send_operator<T: Real>(&mut self, block: &Block<T>) -> Result<()> {
        match &block.operator {
            Operator::Uniform(..) => Ok(()),
            Operator::Varying(_, varying) => {
                for axis in 0..3 {
                    let backward = varying.backward.as_ref().map_or(&[][..], |all| &all[axis]);
                    self.send(block.id, Array::Weights(axis), &[&varying.forward[axis], backward])?;
                }
                self.send(block.id, Array::RowSums, &[&varying.row_sum])
            }
            Operator::Aggregated(level) => {
                self.send_matrix(block.id, Matrix::Operator, &level.rows_by_slot())?;
                self.send(block.id, Array::InverseDiagonals, &[&level.inverse])?;
                self.send(block.id, Array::RowSums, &[&level.weights.row_sum])
            }
            Operator::Sparse(sparse) => {
                self.send_matrix(block.id, Matrix::Operator, sparse.weights.arrays())?;
                self.send(block.id, Array::RowSums, &[&sparse.row_sum])
            }
        }
    }

    fn send_transfer<T: Real>(&mut self, block: &Block<T>) -> Result<()> {
        block.points.iter().try_for_each(|points| self.send(block.id, Array::Coinciding, &[&points.coinciding]))?;
        match &block.transfer {
            Some(Transfer::Sparse { restriction, prolongation }) => {
                self.send_matrix(block.id, Matrix::Transfer(Leg::Down), restriction)?;
                self.send_matrix(block.id, Matrix::Transfer(Leg::Up), prolongation)
            }
            Some(Transfer::Tensor { restriction, prolongation }) => {
                self.send_taps(block.id, Leg::Down, restriction)?;
                self.send_taps(block.id, Leg::Up, prolongation)
            }
            Some(Transfer::Aggregates(_)) => unreachable!("the plan asks for matrices"),
            Some(Transfer::OnDevice(_)) | None => Ok(()),
        }
    }

    fn provide_vectors<T: Real>(&mut self, block: &Block<T>, named: &[PositionFunction], literals: &[T]) -> Result<()> {
        let bytes = block.operator.len() * size_of::<T>();
        let mut arrays =
            Vec::from([Vector::Rhs, Vector::Correction, Vector::Work].map(|vector| (vector.into(), bytes)));
        if let Some(points) = &block.points {
            self.send_points((block, points), named, literals)?;
            let [reacting, bounded] =
                [self.reaction.is_some(), self.has_bounds].map(|needed| usize::from(needed) * bytes);
            arrays.extend([Vector::Diagonal, Vector::Base].map(|vector| (vector.into(), bytes)));
            arrays.extend([Vector::Lower, Vector::Upper].map(|vector| (vector.into(), bounded)));
            arrays.push((Array::ReactionAtBase, 2 * reacting));
        }
        for (array, bytes) in arrays {
            if !self.provide(block.id, array, bytes)? {
                self.erase(block.id, array);
            }
        }
        Ok(())
    }
}
