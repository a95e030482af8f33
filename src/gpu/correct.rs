//! The f64 iterate on the device, so that no grid crosses the bus between iterations.

use std::ops::Range;

use web_time::Instant;

use super::reduction::Merge;
use super::stencil::{WEIGHTS, quad_threads};
use super::store::Array;
use super::{Device, Gpu, arithmetic};
use crate::discrete::{Scales, System};
use crate::mesh::{Mesh, StorageLayout};
use crate::multigrid::backend::{F64Kernels, HostArrays, Term, Vector};
use crate::multigrid::hierarchy::{Block, BlockId};
use crate::multigrid::stopping::Step;
use crate::problem::{Error, Reaction, Result};
use crate::runtime::simd::{Real, power_of_two_below};
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

/// Signatures that differ by this share differ only by rounding.
const SAME_SIGNATURE: f64 = 1e-13;
/// The residual's second sum of squares is of this many times its values, for where those of the first vanish in f32.
pub(super) const SMALL_NORM_FACTOR: f64 = (1_u64 << 63) as f64;

/// A block of the finest level, as the f64 arrays hold it: in the natural order of the points, and
/// with one ghost plane at each end if the level is split.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct F64Block {
    pub id: BlockId,
    pub layout: StorageLayout,
    pub first_plane: usize,
    /// The block's part of an array of all the points.
    pub points: Range<usize>,
    /// The number of ghosts at each end.
    pub halo: usize,
}

impl F64Block {
    pub fn len(&self) -> usize {
        self.points.len() + 2 * self.halo
    }

    /// The block's part of an array with its ghosts, which wrap round. Beyond a side they have no weight.
    pub fn window<'v, V>(&self, values: &'v [V]) -> [&'v [V]; 3] {
        let ghosts = |start: usize| &values[start % values.len()..][..self.halo];
        [ghosts(self.points.start + values.len() - self.halo), &values[self.points.clone()], ghosts(self.points.end)]
    }
}

/// The threads of an f64 kernel, each of which takes two neighbouring points.
pub(super) fn pairs_in(layout: &StorageLayout) -> usize {
    layout.shape[0] * layout.shape[1] * layout.shape[2].div_ceil(2)
}

/// The bytes per point of the largest array. With convection each axis has two weights per point, and FAS keeps the volumes
/// in one array with the coordinates and the fields that g uses.
fn largest_bytes(system: &System) -> usize {
    let g = system.g.as_ref().and_then(Reaction::as_expression).filter(|g| g.uses_position());
    let for_g = g.map_or(0, |g| system.mesh.axes().count() + g.named.len());
    8 * (1 + for_g.max(usize::from(!system.is_symmetric())))
}

impl Launch {
    /// Says along which axes the first and the last point of these planes have half a cell.
    fn with_halved_ends(self, mesh: &Mesh, planes: Range<usize>) -> Self {
        let ends =
            |axis: usize| if axis == 0 { [planes.start, planes.end - 1] } else { [0, mesh.points.shape[axis] - 1] };
        self.per_axis("halved_first", |axis| (mesh.width(axis, ends(axis)[0]) < 1.0).into())
            .per_axis("halved_last", |axis| (mesh.width(axis, ends(axis)[1]) < 1.0).into())
    }
}

impl Gpu {
    /// The number of blocks that a problem must be split into for each array to fit in one binding.
    pub(crate) fn blocks_for(&self, system: &System) -> usize {
        let (limit, bytes) = (self.context.max_binding() as usize - 32, largest_bytes(system) * system.len());
        // A quarter is left for halos and for cuts that cannot be even.
        if bytes <= limit { 1 } else { bytes.div_ceil(limit / 4 * 3) }
    }
}

impl Device {
    /// Decides whether the device can keep the iterate, given the layout and the first plane of each block.
    pub(super) fn plan_f64_blocks(&mut self, system: &System, blocks: Vec<(StorageLayout, usize)>) {
        let plane = system.mesh.points.strides()[0];
        let block = |(index, (layout, first_plane)): (usize, (StorageLayout, usize))| F64Block {
            id: BlockId { level: 0, index },
            layout,
            first_plane,
            points: first_plane * plane..(first_plane + layout.shape[0]) * plane,
            halo: if layout.is_split() { plane } else { 0 },
        };
        let before = std::mem::replace(&mut self.f64_blocks, blocks.into_iter().enumerate().map(block).collect());
        self.stored_signature.take_if(|_| before != self.f64_blocks);
        (self.has_f64_operator, self.has_boundary_terms) = (false, false);
        (self.f64_reaction, self.slopes, self.host_residual_cause) = Default::default();
        if system.mesh.window().is_some() {
            // The sums of several ranks are taken on their hosts.
            return self.f64_blocks.clear();
        }
        let tables = 8 * (0..3).map(|axis| system.mesh.volume_factors(axis).len()).sum::<usize>();
        let fits = |block: &F64Block| {
            (largest_bytes(system) * block.len() + tables + 32) as u64 <= self.gpu.context.max_binding()
        };
        // FAS, and a flow through a floating region, have their outer iterations on the host.
        if self.gpu.host_residuals || !system.is_linear() || system.drifts() {
            return self.f64_blocks.clear();
        } else if !self.f64_blocks.iter().all(fits) {
            self.host_residual_cause = Some("the f64 arrays pass the adapter's limit");
        } else if !self.has_exact_arithmetic() {
            self.host_residual_cause = Some("the device failed the check of its arithmetic");
        }
        self.f64_blocks.retain(|_| self.host_residual_cause.is_none());
    }

    /// A fault during the check says nothing of the arithmetic, and is reported as any other.
    fn has_exact_arithmetic(&mut self) -> bool {
        let (context, started) = (&self.gpu.context, Instant::now());
        if context.is_exact.get().is_none() {
            match arithmetic::check(context) {
                Ok(is_exact) => drop(context.is_exact.set(is_exact)),
                Err(Error::Device { reason }) => self.recorder.fail(reason),
                Err(other) => self.recorder.fail(other.to_string()),
            }
            self.recorder.compilations.push((started, started.elapsed()));
        }
        context.is_exact.get() == Some(&true)
    }

    /// Makes room for the iterate and the source, and sends the f64 operator if it is new.
    pub(super) fn prepare_f64(&mut self, system: &System) -> Result<()> {
        for block in self.f64_blocks.clone() {
            self.provide(block.id, Array::Iterate, 8 * block.len())?;
            self.provide(block.id, Array::Source, 8 * block.len())?;
            if self.has_f64_operator {
                continue;
            }
            let Some(faces) = system.varying_operator() else { continue };
            for axis in 0..3 {
                let forward = faces.all_forward(system, axis)?;
                let arrays = [Some(&forward[..]), faces.backward.as_ref().map(|all| &all[axis][..])];
                let parts = arrays.into_iter().flatten().filter(|values| !values.is_empty());
                self.send(
                    block.id,
                    Array::F64Weights(axis),
                    &parts.flat_map(|values| block.window(values)).collect::<Vec<_>>(),
                )?;
            }
            let volume_factors = [0, 1, 2].map(|axis| system.mesh.volume_factors(axis));
            self.send(block.id, Array::F64RowSums, &[block.window(&faces.row_sum), volume_factors].concat())?;
        }
        self.has_f64_operator = true;
        Ok(())
    }

    /// A reduction over the pairs of points of a block.
    fn over_pairs(&self, shader: Shader, block: &F64Block) -> Launch {
        Launch::new(shader, pairs_in(&block.layout), self.is_double)
            .on_grid(&block.layout)
            .with_f64(&self.gpu.context)
            .index("halo", [block.halo])
    }

    /// The same, with `row.wgsl` and the operator.
    fn over_rows(&self, shader: Shader, system: &System, block: &F64Block) -> Launch {
        let (mesh, planes) = (&system.mesh, block.first_plane..block.first_plane + block.layout.shape[0]);
        let is_uniform = system.varying_operator().is_none();
        // An axis with one point has no faces, but a uniform operator finds its row sums axis by axis.
        let counts = |&axis: &usize| mesh.points.shape[axis] > 1 || (is_uniform && mesh.points.axes[axis].is_some());
        let axes: Vec<usize> = [2, 0, 1].into_iter().filter(counts).collect();
        let mut launch = self
            .over_pairs(shader, block)
            .with(Shader::F64Row)
            .serial_waits(2 * (2 + axes.len()))
            .index("axis_count", [axes.len()])
            .per_axis("axes", |turn| axes.get(turn).copied().unwrap_or(0))
            .with_halved_ends(mesh, planes.clone())
            .reads("u", "float64", self.buffers.get(block.id, Array::Iterate))
            .reads("f", "float64", self.buffers.get(block.id, Array::Source));
        if !is_uniform {
            let factors_before = |axis: usize| mesh.points.shape[..axis].iter().sum::<usize>();
            launch = launch
                .with(Shader::F64Varying)
                .index("ends", [2])
                .flag("UNEQUAL_CELLS", !mesh.is_uniform())
                .per_axis("volume_factors", |axis| block.len() + factors_before(axis) + [planes.start, 0, 0][axis]);
            if self.buffers.find(block.id, Array::Conductivity).is_some() {
                let instructions = 3 * launch.work.instructions;
                return self
                    .with_material(launch, system)
                    .instructions(instructions)
                    .serial_waits(2 * (10 + 2 * axes.len()));
            }
            launch =
                launch.with(Shader::F64Stored).index("backward", [if system.is_symmetric() { 0 } else { block.len() }]);
            for (axis, name) in WEIGHTS.into_iter().enumerate() {
                launch = launch.reads(name, "float64", self.buffers.get(block.id, Array::F64Weights(axis)));
            }
            return launch.reads("row_sums", "float64", self.buffers.get(block.id, Array::F64RowSums));
        }
        let uniform = system.uniform.part(planes);
        launch = launch
            .with(Shader::F64Uniform)
            .float64("reaction", uniform.reaction)
            .per_axis("first", |axis| uniform.axes[axis].unknowns.start)
            .per_axis("end", |axis| uniform.axes[axis].unknowns.end)
            .per_axis("open_below", |axis| (uniform.axes[axis].end_couplings[0] != 0.0).into())
            .per_axis("open_above", |axis| (uniform.axes[axis].end_couplings[1] != 0.0).into());
        let names =
            [["strength0", "lower0", "upper0"], ["strength1", "lower1", "upper1"], ["strength2", "lower2", "upper2"]];
        for ((axis, k), [strength, lower, upper]) in uniform.axes.iter().zip(uniform.strengths).zip(names) {
            launch =
                launch.float64(strength, k).float64(lower, k * axis.row_sums[0]).float64(upper, k * axis.row_sums[1]);
        }
        launch
    }

    /// The kernels that add a step to u, and find the largest entry of its vector.
    pub(super) fn updates(&self, (factor, vector): Term) -> Vec<Launch> {
        let update = |block: &F64Block| {
            self.over_pairs(Shader::F64Update, block)
                .float64("factor", factor)
                .reads("step", "real", self.buffers.get(block.id, vector))
                .updates("u", "float64", self.buffers.get(block.id, Array::Iterate))
        };
        self.f64_blocks.iter().map(update).collect()
    }

    /// The kernels that sum the squares of `scale` times the residual and store it, or else of its cancelling terms.
    pub(super) fn residuals(&self, system: &System, scale: f64, of_terms: bool) -> Vec<Launch> {
        let residual = |block: &F64Block| {
            self.over_rows(Shader::F64Residual, system, block)
                .flag("TERMS", of_terms)
                .flag("SEAMS_APART", !of_terms && system.has_periodic_jumps())
                .float64("scale", scale)
                .real("magnification", [SMALL_NORM_FACTOR])
                .writes("output", "real", self.buffers.get(block.id, Vector::Rhs))
        };
        self.f64_blocks.iter().map(residual).collect()
    }

    /// See [`Kernels::correct_by_recurrence`](crate::multigrid::backend::Kernels). The cells must be equal.
    pub(super) fn step_by_recurrence<T: Real>(
        &mut self,
        block: &Block<T>,
        system: &System,
        step @ (factor, vector): Term,
        scale: f64,
    ) -> Result<Step> {
        let layout = block.finest_layout();
        let launch = Launch::new(Shader::Recurrence, quad_threads(layout), self.is_double);
        let launch = self
            .with_stencil(launch, block, factor * scale * system.scale)
            .with_halved_ends(&system.mesh, 0..layout.shape[0])
            .reads("x", "quad", self.buffers.shared(vector.into()))
            .updates("rhs", "quad", self.buffers.shared(Vector::Rhs.into()));
        self.finish_step([self.updates(step), vec![launch]].concat(), 0, [factor, scale])
    }

    /// Waits for a step whose residual these kernels compute, after its updates have left this many partial results.
    fn finish_step(&mut self, residuals: Vec<Launch>, updated: usize, [factor, scale]: [f64; 2]) -> Result<Step> {
        self.stored_signature = None;
        self.reduce_last(updated, volatile(residuals), Merge::SumsAndMaxima);
        let results = self.results(self.conjugate_step_length.map_or(1, |_| self.conjugate_result + 1))?;
        let [squares, _, largest, _] = results[0];
        self.conjugate_step_length = self.conjugate_step_length.map(|_| results[self.conjugate_result][1]);
        if factor != 0.0 {
            self.judge_cycle(squares.sqrt() / scale);
        }
        Ok(Step { residual: squares.sqrt() / scale, largest_change: factor.abs() * largest })
    }

    /// Fills the ghost planes of the iterate from the neighbouring blocks.
    pub(super) fn exchange_iterate(&mut self) {
        let blocks = self.f64_blocks.clone();
        for (lower, upper) in blocks.iter().zip(blocks.iter().cycle().skip(1)).filter(|(lower, _)| lower.halo > 0) {
            let (words, end) = (2 * lower.halo, 2 * (lower.halo + lower.points.len()));
            self.copy_words(Array::Iterate, (lower.id, end - words), (upper.id, 0), words);
            self.copy_words(Array::Iterate, (upper.id, words), (lower.id, end), words);
        }
    }
}

fn volatile(launches: Vec<Launch>) -> Vec<Launch> {
    launches.into_iter().map(Launch::volatile).collect()
}

/// A sum of u with irregular weights, by which the last answer is recognised when it comes back as a first guess. It
/// ignores the constant that a floating region loses in between, and the given values, which the device need not hold.
fn signature(HostArrays { system, u, .. }: &HostArrays) -> f64 {
    let origin = if system.regions.any_float { u[0] } else { 0.0 };
    let weight = |at: usize| f64::from((at as u32).wrapping_mul(0x9e37_79b9).rotate_left(13).wrapping_mul(0x85eb_ca6b));
    let term = |at: usize| weight(at) * (u[at] - origin);
    system.sum(term) - system.given().map(|(at, _)| term(at)).sum::<f64>()
}

impl F64Kernels for Device {
    fn load(&mut self, host: &HostArrays, from_zero: bool) -> Result<()> {
        self.prepare_f64(host.system)?;
        // A mistake here would only change the first guess.
        let is_last_answer = |stored: f64| (signature(host) - stored).abs() < SAME_SIGNATURE * stored.abs();
        let has_guess = self.stored_signature.take().is_some_and(|stored| !from_zero && is_last_answer(stored));
        for block in self.f64_blocks.clone() {
            let source = if self.f64_reaction.is_empty() { Array::Source } else { Array::GivenSource };
            self.send(block.id, source, &block.window(host.rhs))?;
            if from_zero {
                self.erase(block.id, Array::Iterate);
            } else if !has_guess {
                self.send(block.id, Array::Iterate, &block.window(host.u))?;
            }
        }
        Ok(())
    }

    fn correct(&mut self, host: &mut HostArrays, step: Option<Term>, scale: f64) -> Result<Step> {
        self.prepare_f64(host.system)?;
        let updated = step.map_or(0, |step| self.reduce_partly(0, volatile(self.updates(step)), Merge::SumsAndMaxima));
        self.exchange_iterate();
        self.f64_reaction.clone().into_iter().for_each(|launch| self.recorder.dispatch(launch));
        let factor = step.map_or(0.0, |(factor, _)| factor);
        self.finish_step(self.residuals(host.system, scale, false), updated, [factor, scale])
    }

    fn scales(&mut self, host: &HostArrays, (factor, vector): Term, unit: f64) -> Result<Scales> {
        // The results are in f32, so values of u count in `unit`, and flows in `unit` times a typical weight.
        let (system, unit) = (host.system, power_of_two_below(unit));
        let flow_unit = unit * system.scale;
        let measure = |block: &F64Block, is_balance: bool| {
            let is_unknown = |&offset: &usize| system.is_unknown(system.mesh.points.index(offset));
            let origin = block.points.clone().find(is_unknown).map_or(0, |offset| offset - block.points.start);
            self.over_rows(Shader::F64Scales, system, block)
                .flag("TERMS", false)
                .flag("SEAMS_APART", false)
                .flag("BALANCE", is_balance)
                .index("origin", [block.halo + origin])
                .float64("value_scale", 1.0 / unit)
                .float64("flow_scale", 1.0 / flow_unit)
                .float64("step_scale", factor / flow_unit)
                .reads("step", "real", self.buffers.get(block.id, vector))
        };
        let passes =
            [false, true].map(|is_balance| self.f64_blocks.iter().map(|block| measure(block, is_balance)).collect());
        for (slot, launches) in passes.into_iter().enumerate() {
            self.reduce(volatile(launches), Merge::SumsAndMaxima, slot);
        }
        let results = self.results(2)?;
        // Capping keeps an overflow from passing for a huge allowance.
        let [flow, flow_change, range, size] = results[0].map(|figure| figure.min(f32::MAX.into()));
        let given = Scales::of_values(system.given().map(|(_, value)| value));
        Ok(Scales {
            range: (range * unit).max(given.range),
            size: (size * unit).max(given.size),
            flow: flow * flow_unit,
            flow_change: flow_change * flow_unit,
            // The sum is in f32, which adds a rounding error of its own.
            flow_imbalance: system.flow_imbalance(results[1][0], results[1][1] + 1e-6 * flow) * flow_unit,
            flow_rounding: system.flow_rounding(),
            known_error: 0.0,
        })
    }

    fn cancelling_terms(&mut self, host: &HostArrays, unit: f64) -> Result<f64> {
        let unit = power_of_two_below(unit);
        self.reduce(volatile(self.residuals(host.system, 1.0 / unit, true)), Merge::Sums, 0);
        Ok(self.results(1)?[0][0].sqrt() * unit)
    }

    fn store(&mut self, host: &mut HostArrays) -> Result<bool> {
        let mut rest = &mut *host.u;
        let targets = self.f64_blocks.iter().filter_map(|block| {
            Some((self.buffers.get(block.id, Array::Iterate), block.halo, rest.split_off_mut(..block.points.len())?))
        });
        self.recorder.download(targets.collect())?;
        host.system.admit(host.u);
        self.stored_signature = Some(signature(host));
        Ok(true)
    }
}
