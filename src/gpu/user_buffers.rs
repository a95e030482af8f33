//! Solves whose source and answer are in the caller's buffers.

use super::Device;
use super::correct::F64Block;
use super::launch::Launch;
use super::reduction::Merge;
use super::shader::Shader;
use super::store::Array;
use crate::discrete::System;
use crate::mesh::Points;
use crate::multigrid::backend::Term;
use crate::problem::{Error, Result};
use crate::runtime::memory;

/// Bind groups are kept for this many of the caller's buffers.
const MAX_BORROWED: usize = 8;

/// A `STORAGE` buffer with one value per point, in the order of a standard ndarray: the last index
/// runs fastest, with no padding.
#[derive(Clone, Copy, Debug)]
pub struct DeviceArray<'a> {
    buffer: &'a wgpu::Buffer,
    is_f64: bool,
}

impl<'a> DeviceArray<'a> {
    /// A buffer of f32 values.
    pub fn f32(buffer: &'a wgpu::Buffer) -> Self {
        Self { buffer, is_f64: false }
    }

    /// A buffer of f64 values. The adapter need not have f64.
    pub fn f64(buffer: &'a wgpu::Buffer) -> Self {
        Self { buffer, is_f64: true }
    }
}

impl Launch {
    /// Binds one of the caller's buffers, with its strides along the internal axes and the functions that access it.
    pub(super) fn with_user_buffer(self, points: &Points, array: DeviceArray) -> Self {
        let (element, access) = if array.is_f64 { ("float64", Shader::UserF64) } else { ("f32", Shader::UserF32) };
        let shape = points.user_shape();
        self.with(access)
            .per_axis("strides", |axis| points.axes[axis].map_or(0, |user| shape[user + 1..].iter().product()))
            .writes("user_buffer", element, array.buffer)
    }
}

/// What one of the caller's buffers is to a solve.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Source,
    Guess,
    Answer,
}

impl Device {
    /// Checks that the problem and the caller's buffers suit a solve on the device, and prepares for one.
    pub fn accept_buffers(&mut self, system: &System, f: DeviceArray, u: DeviceArray) -> Result<()> {
        self.stored_signature = None;
        self.borrow(system, "f", f)?;
        self.borrow(system, "u", u)?;
        self.send_boundary_terms(system)
    }

    /// Sends what the sides and the fixed points contribute, and the f64 operator, unless they are up to date.
    pub(super) fn send_boundary_terms(&mut self, system: &System) -> Result<()> {
        let obstacles = [
            (!system.is_linear(), "g or bounds"),
            (system.drifts(), "a closed region with convection"),
            (self.f64_blocks.is_empty(), "residuals on the host"),
        ];
        if let Some((_, obstacle)) = obstacles.into_iter().find(|(applies, _)| *applies) {
            return Err(Error::unsupported(format!(
                "a solve on device buffers cannot have {obstacle}; use Solver::solve"
            )));
        }
        self.prepare_f64(system)?;
        if self.has_boundary_terms {
            return Ok(());
        }
        let mut terms = memory::zeroed(system.len())?;
        system.load_source(&0.0.into(), &mut terms)?;
        system.add_jumps(&mut terms);
        system.admit(&mut terms);
        let volume = |index| if system.is_unknown(index) { system.volume(index) } else { 0.0 };
        let volumes: Vec<_> = system.mesh.points.indices().map(volume).collect();
        for block in self.f64_blocks.clone() {
            self.send(block.id, Array::BoundaryTerms, &[&terms[block.points.clone()]])?;
            self.send(block.id, Array::Volumes, &[&volumes[block.points]])?;
        }
        self.send_regions(system)?;
        self.has_boundary_terms = true;
        Ok(())
    }

    /// Says that the boundary or fixed values have changed.
    pub fn forget_boundary_terms(&mut self) {
        self.has_boundary_terms = false;
    }

    pub(super) fn borrow(&mut self, system: &System, name: &str, array: DeviceArray) -> Result<()> {
        let (needed, size, usage) =
            (system.len() as u64 * if array.is_f64 { 8 } else { 4 }, array.buffer.size(), array.buffer.usage());
        if size < needed || !usage.contains(wgpu::BufferUsages::STORAGE) {
            let reason = format!("must be a STORAGE buffer of at least {needed} bytes, and has {size} with {usage:?}");
            return Err(Error::invalid(name, reason));
        } else if needed > self.gpu.context.max_binding() {
            return Err(Error::DeviceLimit { reason: format!("the buffer {name} is larger than one binding") });
        }
        if !self.borrowed.contains(array.buffer) {
            self.borrowed.push(array.buffer.clone());
        }
        if self.borrowed.len() > MAX_BORROWED {
            let oldest = self.borrowed.remove(0);
            self.recorder.forget_bindings(|buffer| *buffer == oldest);
        }
        Ok(())
    }

    /// A kernel over the points of a block, which knows their volumes.
    pub(super) fn over_volumes(&self, shader: Shader, threads: usize, block: &F64Block) -> Launch {
        let launch = self.for_each(shader, threads).with_f64(&self.gpu.context).index("halo", [block.halo]);
        launch.reads("volumes", "float64", self.buffers.get(block.id, Array::Volumes))
    }

    fn convert(&mut self, system: &System, role: Role, array: DeviceArray) {
        let points = &system.mesh.points;
        let own = if role == Role::Source { Array::Source } else { Array::Iterate };
        for block in &self.f64_blocks {
            let launch = self
                .over_volumes(Shader::UserBuffer, block.points.len(), block)
                .flag("SOURCE", role == Role::Source)
                .flag("ANSWER", role == Role::Answer)
                .index("first_point", [block.points.start])
                .per_axis("shape", |axis| points.shape[axis])
                .reads("boundary_terms", "float64", self.buffers.get(block.id, Array::BoundaryTerms))
                .writes("values", "float64", self.buffers.get(block.id, own))
                .with_user_buffer(points, array);
            self.recorder.dispatch(launch);
        }
    }

    /// Takes the source from the caller's buffer, with an iterate of zero. Returns the worst imbalance of a floating region.
    pub fn import_source(&mut self, system: &System, f: DeviceArray) -> Result<(f64, usize)> {
        self.convert(system, Role::Source, f);
        self.f64_blocks.clone().iter().for_each(|block| self.erase(block.id, Array::Iterate));
        self.balance_and_weigh(system)
    }

    pub fn import_guess(&mut self, system: &System, u: DeviceArray) {
        self.convert(system, Role::Guess, u);
    }

    pub fn export_answer(&mut self, system: &System, u: DeviceArray) {
        self.balance(system, Array::Iterate);
        self.convert(system, Role::Answer, u);
    }

    /// Holds back all dispatches for the caller's encoder, beginning with those that read `f` and `u`.
    pub fn start_recording(&mut self, system: &System, f: DeviceArray, u: DeviceArray) {
        self.recorder.hold();
        self.convert(system, Role::Source, f);
        self.balance(system, Array::Source);
        self.import_guess(system, u);
    }

    /// Records the residual, scaled like the operator so that a cycle's correction is in the units of u.
    pub fn record_residual(&mut self, system: &System) {
        self.exchange_iterate();
        self.reduce_partly(0, self.residuals(system, 1.0 / system.scale, false), Merge::Sums);
    }

    pub fn record_update(&mut self, step: Term) {
        self.reduce_partly(0, self.updates(step), Merge::Sums);
    }

    /// Moves what was recorded into the caller's encoder, ending with the dispatches that write `u`.
    pub fn finish_recording(
        &mut self,
        system: &System,
        u: DeviceArray,
        encoder: &mut wgpu::CommandEncoder,
    ) -> Result<()> {
        self.export_answer(system, u);
        self.recorder.release(encoder)
    }
}
