//! Puts a hierarchy on the device, and tells kernels where its parts are.

use bytemuck::Pod;

use super::launch::{GROUP, Launch};
use super::{Device, Key};
use crate::discrete::System;
use crate::interop::Tuning;
use crate::mesh::StorageLayout;
use crate::multigrid::hierarchy::{Hierarchy, Level, Plan, Transfer};
use crate::multigrid::matrix::SparseRows;
use crate::multigrid::operator::Operator;
use crate::problem::{Cycle, Error, Reaction, ReactionSource, Result};
use crate::runtime::simd::Real;

pub(super) const FACES: [&str; 3] = ["faces0", "faces1", "faces2"];
pub(super) const ROOM: [&str; 2] = ["lower", "upper"];
/// The starts, columns and entries of each sparse matrix.
pub(super) const OPERATOR: [&str; 3] = ["starts", "columns", "entries"];
pub(super) const RESTRICTION: [&str; 3] = ["restriction starts", "restriction columns", "restriction entries"];
pub(super) const PROLONGATION: [&str; 3] = ["prolongation starts", "prolongation columns", "prolongation entries"];
/// The most reductions that are read back together.
pub(super) const MAX_RESULTS: usize = 16;
/// An algebraic level takes some fifty dispatches a visit, so a wait is cheaper than all the small ones.
const ALGEBRAIC_HANDOFF: usize = 10_000;
const STORAGE_BINDINGS: u32 = 8;

/// The threads along a row when each takes eight columns.
pub(super) fn places(layout: &StorageLayout) -> usize {
    layout.shape[2].div_ceil(8)
}

pub(super) fn lines(layout: &StorageLayout) -> usize {
    layout.shape[0] * layout.shape[1]
}

/// In quads.
pub(super) fn steps(layout: &StorageLayout) -> [usize; 4] {
    [layout.steps[0] / 4, layout.steps[1] / 4, layout.odd_start() / 4, 0]
}

impl Launch {
    /// Adds `grid.wgsl` and what it needs.
    pub fn on_grid(self, layout: &StorageLayout) -> Self {
        let [planes, rows, columns] = layout.shape;
        self.with("grid")
            .flag("PLANES", planes > 1)
            .flag("IS_3D", rows > 1)
            .index("shape", [planes, rows, columns, places(layout)])
            .index("steps", steps(layout))
    }
}

impl<T: Real> Device<T> {
    pub(super) fn level(&self, rank: usize) -> &Level<T> {
        &self.host.hierarchy.levels[rank]
    }

    pub(super) fn tuning(&self) -> Tuning {
        self.gpu.tuning.unwrap_or(Tuning::Hardware)
    }

    pub(super) fn buffer(&self, rank: usize, name: &'static str) -> &wgpu::Buffer {
        &self.buffers[&(rank, name)]
    }

    /// Finds or makes a buffer. Returns whether it is new, and so zero.
    pub(super) fn provide(&mut self, key: Key, bytes: usize) -> Result<bool> {
        let fits = |buffer: &wgpu::Buffer| (bytes..=2 * bytes + 1024).contains(&(buffer.size() as usize));
        let previous = self.buffers.remove(&key).or_else(|| self.retired.remove(&key));
        if let Some(buffer) = previous.clone().filter(fits) {
            self.buffers.insert(key, buffer);
            return Ok(false);
        }
        // What has changed size once, as algebraic levels do, will again.
        let roomy = (bytes + previous.as_ref().map_or(0, |_| bytes / 8)) as u64;
        previous.inspect(|old| self.recorder.forget_bindings(|buffer| buffer == old));
        let buffer =
            self.recorder.allocate(if roomy + 32 <= self.gpu.context.max_binding() { roomy } else { bytes as u64 })?;
        self.buffers.insert(key, buffer);
        Ok(true)
    }

    pub(super) fn provide_zeros(&mut self, key: Key, bytes: usize) -> Result<()> {
        if !self.provide(key, bytes)? {
            self.erase(key);
        }
        Ok(())
    }

    pub(super) fn erase(&mut self, key: Key) {
        let buffer = &self.buffers[&key];
        let launch = Launch::new::<f32>(&["clear", "each"], buffer.size() as usize / 16);
        self.recorder.dispatch(launch.writes("words", "vec4<u32>", buffer));
    }

    /// Uploads `parts` end to end.
    pub(super) fn send<V: Pod>(&mut self, key: Key, parts: &[&[V]]) -> Result<()> {
        self.provide(key, parts.iter().map(|part| size_of_val(*part)).sum())?;
        parts.iter().fold(0, |offset, part| {
            self.recorder.upload(&self.buffers[&key], offset, part);
            offset + part.len()
        });
        Ok(())
    }

    fn send_rows(&mut self, rank: usize, names: [&'static str; 3], rows: &SparseRows<T>) -> Result<()> {
        self.send((rank, names[1]), &[&rows.columns])?;
        self.send((rank, names[2]), &[&rows.values])?;
        self.send((rank, names[0]), &[&rows.starts.iter().map(|&start| start as u32).collect::<Vec<_>>()])
    }

    pub(super) fn build(&mut self, system: &System, plan: &Plan) -> Result<()> {
        let (limits, layout) =
            (&self.gpu.context.limits, StorageLayout::new(system.mesh.points.shape, system.mesh.periodic));
        if limits.max_storage_buffers_per_shader_stage < STORAGE_BINDINGS
            || limits.max_compute_workgroup_size_x < GROUP as u32
        {
            return Err(Error::DeviceLimit { reason: "the device's limits are below WebGPU's defaults".into() });
        }
        self.recorder.outdate_parameters();
        self.retired.extend(self.buffers.extract_if(|(_, name), _| !["vector", "u", "f"].contains(name)));
        // A grid beyond the limits is refused here, before the host builds its levels.
        self.provide((0, "rhs"), layout.len() * size_of::<T>())?;

        let hierarchy = Hierarchy::new(system, plan, std::mem::take(&mut self.host.hierarchy.levels))?;
        let (options, coarsest) = (&plan.options, hierarchy.levels.len() - 1);
        let handoff =
            options.handoff.unwrap_or(if plan.algebraic && options.gpu.is_none() { ALGEBRAIC_HANDOFF } else { 0 });
        let small =
            (1..=coarsest).find(|&rank| hierarchy.levels[rank].operator.points() <= handoff).filter(|_| handoff > 0);
        self.last = small.unwrap_or(coarsest);
        self.shape = options.cycle;
        self.handed_over = (small.is_some() || hierarchy.direct.inverse.is_none())
            .then_some(if options.cycle == Cycle::Fmg { Cycle::F } else { options.cycle });
        (self.pool, self.has_bounds) = (system.pool.clone(), system.has_bounds());
        (self.has_wide_operator, self.has_values) = (false, false);

        let (source, literals) = match &system.g {
            Some(Reaction(ReactionSource::Expression(g))) => Some(g.to_wgsl()),
            _ => None,
        }
        .unzip();
        self.reaction = source.map(Into::into);
        let literals: Vec<T> = literals.into_iter().flatten().map(T::of).collect();
        for (rank, level) in hierarchy.levels.iter().enumerate().take(self.last + 1) {
            self.send_level(rank, level, &literals)?;
        }
        if let (None, Some(inverse)) = (self.handed_over, &hierarchy.direct.inverse) {
            self.send((0, "inverse"), &[&inverse.iter().map(|&entry| T::of(entry)).collect::<Vec<_>>()])?;
            self.send((0, "slots"), &[&hierarchy.direct.matrix.slots])?;
        }
        self.provide((0, "partials"), (lines(&layout) * layout.shape[2].div_ceil(2)).div_ceil(GROUP) * size_of::<T>())?;
        self.provide((0, "results"), MAX_RESULTS * size_of::<T>())?;
        let retired = std::mem::take(&mut self.retired);
        self.recorder.forget_bindings(|buffer| retired.values().any(|old| old == buffer));

        self.host.hierarchy = hierarchy;
        self.host.prepare(system, if self.handed_over.is_some() { self.last } else { coarsest + 1 })?;
        if plan.nonlinear {
            self.compute_diagonals();
        }
        self.corrects = !plan.nonlinear && self.can_correct(system);
        self.recorder.status()
    }

    fn send_level(&mut self, rank: usize, level: &Level<T>, literals: &[T]) -> Result<()> {
        match &level.operator {
            Operator::Uniform(..) => {}
            Operator::Varying(_, varying) => {
                for (axis, name) in FACES.into_iter().enumerate() {
                    let backward = varying.backward.as_ref().map_or(&[][..], |all| &all[axis]);
                    self.send((rank, name), &[&varying.forward[axis], backward])?;
                }
                self.send((rank, "row_sums"), &[&varying.row_sum])?;
            }
            Operator::Sparse(sparse) => {
                self.send_rows(rank, OPERATOR, &sparse.weights)?;
                self.send((rank, "row_sums"), &[&sparse.row_sum])?;
            }
        }
        match level.transfer.as_ref().filter(|_| rank < self.last) {
            Some(Transfer::Sparse { restriction, prolongation }) => {
                self.send_rows(rank, RESTRICTION, restriction)?;
                self.send_rows(rank, PROLONGATION, prolongation)?;
            }
            Some(Transfer::Tensor { restriction, prolongation }) => self.send_taps(rank, restriction, prolongation)?,
            None => {}
        }
        let bytes = level.operator.len() * size_of::<T>();
        let mut vectors = vec![("rhs", bytes), ("x", bytes), ("spare", bytes)];
        if let Some(sites) = &level.sites {
            let parts: Vec<&[T]> =
                [&sites.volumes].into_iter().chain(&sites.positions).map(|part| &part[..]).chain([literals]).collect();
            self.send((rank, "sites"), &parts)?;
            self.send((rank, "twins"), &[&sites.twins])?;
            let [reacting, bounded] =
                [self.reaction.is_some(), self.has_bounds].map(|needed| usize::from(needed) * bytes);
            vectors.extend([
                ("diagonals", bytes),
                ("base", bytes),
                ("at_base", 2 * reacting),
                (ROOM[0], bounded),
                (ROOM[1], bounded),
            ]);
        }
        vectors.into_iter().try_for_each(|(name, bytes)| self.provide_zeros((rank, name), bytes))
    }

    pub(super) fn with_rows(&self, launch: Launch, rank: usize, names: [&'static str; 3]) -> Launch {
        let parts = OPERATOR.into_iter().zip(["u32", "u32", "real"]).zip(names);
        parts.fold(launch, |launch, ((name, element), stored)| launch.reads(name, element, self.buffer(rank, stored)))
    }

    /// Adds a structured level's operator, with the factor that it is relaxed by.
    pub(super) fn with_stencil(&self, launch: Launch, rank: usize, factor: f64) -> Launch {
        let launch = launch.with("stencil").real("factor", [factor]);
        match &self.level(rank).operator {
            Operator::Uniform(layout, uniform) => {
                let names = [
                    ["unknowns0", "middle0", "ends0"],
                    ["unknowns1", "middle1", "ends1"],
                    ["unknowns2", "middle2", "ends2"],
                ];
                let mut launch = launch.on_grid(layout).with("uniform").real("reaction", [uniform.reaction]);
                for ((chain, k), [unknowns, middle, ends]) in uniform.axes.iter().zip(uniform.strengths).zip(names) {
                    launch = launch
                        .index(unknowns, [chain.unknowns.start, chain.unknowns.end])
                        .real(middle, [k * chain.coupling, k * chain.seam, chain.width, 0.0])
                        .real(
                            ends,
                            [
                                chain.extra_widths[0],
                                chain.extra_widths[1],
                                k * chain.row_sums[0],
                                k * chain.row_sums[1],
                            ],
                        );
                }
                launch
            }
            Operator::Varying(layout, varying) => {
                let backward = if varying.backward.is_some() { layout.len() / 4 } else { 0 };
                let launch = launch.on_grid(layout).with("varying").index("backward", [backward]);
                FACES
                    .into_iter()
                    .chain(["row_sums"])
                    .fold(launch, |launch, name| launch.reads(name, "quad", self.buffer(rank, name)))
            }
            Operator::Sparse(_) => unreachable!("the level is structured"),
        }
    }
}
