//! The wgpu back end. Blocks have the CPU's layout, and each kernel has a counterpart there.

mod adapter;
mod aggregation;
mod arithmetic;
mod bus;
mod coefficients;
mod correct;
mod device_array;
mod exceptions;
mod fused;
mod kernels;
mod level_points;
mod nonlinear;
mod profile;
mod reaction;
mod recorder;
mod reduction;
mod regions;
mod rendezvous;
mod siblings;
mod snapshot;
mod status;
mod stencil;
mod store;
#[cfg(test)]
pub(crate) mod tests;
mod transfer;
mod update;
mod user_buffers;
mod wavefront;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use adapter::{adapters, check_reaction, hardware, open};
pub(crate) use coefficients::RANGE_OF_K;
pub use device_array::DeviceArray;
pub use profile::{finish_profile, start_profile};
pub(crate) use snapshot::Snapshot;
pub use status::DeviceStatus;
pub(crate) use update::{DeviceK, out_of_range};

use web_time::Instant;

use self::aggregation::Aggregation;
use self::correct::F64Block;
use self::reaction::Coarsest;
use self::recorder::Recorder;
use self::regions::Rounds;
use self::store::Buffers;
use self::update::Updates;
use crate::mesh::StorageLayout;
use crate::problem::{Backend, Counters, Event, Report, Result};
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;
use crate::webgpu::{Gpu, Tuning};

/// One solver's buffers on a device, and the kernels that run on them.
pub(crate) struct Device {
    gpu: Gpu,
    recorder: Recorder,
    buffers: Buffers,
    /// Whether the working precision is f64.
    is_double: bool,
    /// g as WGSL.
    reaction: Option<Arc<str>>,
    /// How many named fields g uses.
    named_fields: usize,
    has_bounds: bool,
    /// The layout of the first block of each level, as far as those are structured.
    structured_levels: Vec<StorageLayout>,
    /// The coarse levels, if the device has built them itself.
    aggregation: Option<Aggregation>,
    /// The blocks of the f64 iterate, or none if the host has to keep it.
    f64_blocks: Vec<F64Block>,
    /// The signature of the answer that the host last fetched, for as long as that is still the iterate.
    stored_signature: Option<f64>,
    /// The dispatches that subtract g from the f64 source, once those have been prepared.
    f64_reaction: Vec<Launch>,
    /// Those that put its slopes in the right-hand side, and the level whose inverse has to follow them.
    slopes: Vec<Launch>,
    coarsest: Coarsest,
    /// The length of the last step of conjugate gradients that the device took by itself.
    conjugate_step_length: Option<f64>,
    /// The result that holds its scalars.
    conjugate_result: usize,
    /// The largest k over the least, if that came from the caller's buffer.
    pub contrast: Option<f64>,
    /// Why the host keeps the iterate, unless the problem or the caller asked for that.
    host_residual_cause: Option<&'static str>,
    /// Whether the f64 operator, which is sent on first use, is up to date.
    has_f64_operator: bool,
    /// Whether the boundary terms for the caller's buffers, which are sent on first use, are up to date.
    has_boundary_terms: bool,
    /// How the sums over floating regions are taken, which is planned with the boundary terms.
    rounds: Rounds,
    updates: Updates,
    /// The caller's buffers that bind groups are kept for.
    borrowed: Vec<wgpu::Buffer>,
    /// Vectors on their way across the bus. The element type only aligns them.
    staging: Vec<f64>,
}

impl Device {
    /// A back end with no levels until it is prepared.
    pub fn new(gpu: &Gpu, is_double: bool) -> Self {
        Self {
            gpu: gpu.clone(),
            recorder: Recorder::new(gpu.context.clone()),
            buffers: Buffers::default(),
            is_double,
            reaction: None,
            named_fields: 0,
            has_bounds: false,
            structured_levels: Vec::new(),
            aggregation: None,
            stored_signature: None,
            f64_reaction: Vec::new(),
            slopes: Vec::new(),
            coarsest: Coarsest::default(),
            conjugate_step_length: None,
            conjugate_result: 0,
            contrast: None,
            f64_blocks: Vec::new(),
            host_residual_cause: None,
            has_f64_operator: false,
            has_boundary_terms: false,
            rounds: Rounds::default(),
            updates: Updates::default(),
            borrowed: Vec::new(),
            staging: Vec::new(),
        }
    }

    /// A kernel in the working precision whose first shader defines `visit(thread)`.
    fn for_each(&self, shader: Shader, threads: usize) -> Launch {
        Launch::new(shader, threads, self.is_double).with(Shader::Each)
    }

    /// The size of a value in the working precision.
    fn real_bytes(&self) -> usize {
        if self.is_double { 8 } else { 4 }
    }

    /// Waits for all the work so far.
    pub fn finish(&mut self) -> Result<()> {
        self.recorder.finish()
    }

    /// Adds the counters to a report, and moves the time spent compiling out of its other times.
    pub fn account(&mut self, report: &mut Report) {
        let solve_started = Instant::now() - Duration::from_secs_f64(report.solve_seconds);
        if !self.recorder.compilations.is_empty() {
            self.gpu.context.save_pipelines();
        }
        for (started, duration) in self.recorder.compilations.drain(..) {
            let phase = if started < solve_started { &mut report.setup_seconds } else { &mut report.solve_seconds };
            *phase = (*phase - duration.as_secs_f64()).max(0.0);
            report.device_seconds += duration.as_secs_f64();
        }
        let device_bytes = self.recorder.own_bytes() + self.buffers.bytes();
        report.counters = Some(Counters { device_bytes, ..std::mem::take(&mut self.recorder.counters) });
        (report.backend, report.adapter) = (Backend::Gpu, Some(self.gpu.name()));
        self.host_residual_cause.inspect(|cause| report.note(&Event::ResidualsOnHost { cause }));
    }
}
