//! Solves whose source and answer are in the caller's buffers.

use super::correct::F64Block;
use super::exceptions::Exceptions;
use super::reduction::Merge;
use super::store::Array;
use super::{Device, DeviceArray};
use crate::discrete::System;
use crate::mesh::Index;
use crate::multigrid::backend::Term;
use crate::problem::{Error, Result};
use crate::runtime::memory;
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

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
        self.check_solve_in_buffers(system)?;
        self.borrow("f", f, &system.mesh.points)?;
        self.borrow("u", u, &system.mesh.points)?;
        u.check_writable("u", &system.mesh.points)?;
        self.prepare_f64(system)?;
        if self.has_boundary_terms { Ok(()) } else { self.send_boundary_terms(system, None).map(drop) }
    }

    pub fn check_solve_in_buffers(&self, system: &System) -> Result<()> {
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
        Ok(())
    }

    /// Sends what the sides and the fixed points contribute, and returns the points of the last block that have entries for
    /// that. Where the device is to compute those terms itself, `is_special` names the points that may get one, and each also
    /// gets room for a leak.
    pub(super) fn send_boundary_terms(
        &mut self,
        system: &System,
        is_special: Option<&dyn Fn(Index) -> bool>,
    ) -> Result<Exceptions> {
        let mut terms = memory::zeroed(system.len())?;
        system.load_source(&0.0.into(), &mut terms)?;
        system.add_jumps(&mut terms);
        system.admit(&mut terms);
        let (points, mut last) = (&system.mesh.points, Exceptions::among(0, |_| false));
        for block in self.f64_blocks.clone() {
            let (index, terms) =
                (|point: usize| points.index(block.points.start + point), &terms[block.points.clone()]);
            let volume =
                |point| Some(index(point)).filter(|&at| system.is_unknown(at)).map_or(0.0, |at| system.volume(at));
            last = Exceptions::among(terms.len(), |point| {
                terms[point] != 0.0
                    || volume(point) != 1.0
                    || is_special.is_some_and(|is_special| is_special(index(point)))
            });
            let leaks = vec![0.0; is_special.map_or(0, |_| last.entries())];
            self.send(block.id, Array::TermPlaces, &[&last.places()])?;
            self.send(block.id, Array::BoundaryTerms, &[&last.array(0.0, |point| terms[point]), &leaks])?;
            self.send(block.id, Array::Volumes, &[&last.array(1.0, volume)])?;
        }
        self.send_regions(system)?;
        self.has_boundary_terms = true;
        Ok(last)
    }

    /// Says that the boundary or fixed values have changed.
    pub fn forget_boundary_terms(&mut self) {
        self.has_boundary_terms = false;
    }

    /// A kernel over the points of a block, which knows their volumes.
    pub(super) fn over_volumes(&self, shader: Shader, threads: usize, block: &F64Block) -> Launch {
        let launch = self.for_each(shader, threads).with_f64(&self.gpu.context).index("halo", [block.halo]);
        let open = self.buffers.find(block.id, Array::OpenVolumes);
        self.with_exceptions(launch, block.id, Array::TermPlaces, open.is_some())
            .reads("volumes", "float64", open.unwrap_or(self.buffers.get(block.id, Array::Volumes)))
            .serial_waits(12)
    }

    fn convert(&mut self, system: &System, role: Role, array: DeviceArray) {
        let points = &system.mesh.points;
        let own = if role == Role::Source { Array::Source } else { Array::Iterate };
        for block in &self.f64_blocks {
            let launch = self
                .over_volumes(Shader::UserBuffer, block.points.len(), block)
                .flag("SOURCE", role == Role::Source)
                .flag("ANSWER", role == Role::Answer)
                .on_grid(&block.layout)
                .reads("boundary_terms", "float64", self.buffers.get(block.id, Array::BoundaryTerms))
                .writes("values", "float64", self.buffers.get(block.id, own));
            let planes = block.first_plane..block.first_plane + block.layout.shape[0];
            self.recorder.dispatch(self.with_user_buffer(launch, array, points, planes));
        }
    }

    /// Takes the source from the caller's buffer, with an iterate of zero. Returns the worst imbalance of a floating region
    /// whose mean source is above `negligible`.
    pub fn import_source(&mut self, system: &System, f: DeviceArray, negligible: f64) -> Result<(f64, usize)> {
        self.convert(system, Role::Source, f);
        self.f64_blocks.clone().iter().for_each(|block| self.erase(block.id, Array::Iterate));
        self.balance_and_weigh(system, negligible)
    }

    pub fn import_guess(&mut self, system: &System, u: DeviceArray) {
        self.convert(system, Role::Guess, u);
    }

    pub fn export_answer(&mut self, system: &System, u: DeviceArray) {
        self.balance(system, Array::Iterate);
        self.convert(system, Role::Answer, u);
    }

    /// Holds back all dispatches for the caller's encoder, beginning with those that read `f` and `u`. If there is
    /// to be a status, the source is measured too.
    pub fn start_recording(&mut self, system: &System, f: DeviceArray, u: DeviceArray, has_status: bool) {
        self.start_cycles(false);
        self.recorder.hold();
        self.convert(system, Role::Source, f);
        if has_status {
            self.weigh(system);
            self.record_reference(system);
        } else {
            self.balance(system, Array::Source);
        }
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
