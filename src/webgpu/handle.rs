//! The public handle to a device.

use std::sync::Arc;

use super::context::Context;

/// A device and its queue. Clones share their compiled pipelines, so make one and keep it.
#[derive(Clone, Debug)]
pub struct Gpu {
    pub(crate) context: Arc<Context>,
    pub(crate) tuning: Tuning,
    pub(crate) host_residuals: bool,
}

/// Which kernels run. All give the same answers up to rounding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tuning {
    /// The default: whole legs in one dispatch where a level allows that.
    Hardware,
    /// Another name for [`Self::Plain`].
    Software,
    /// One dispatch for each colour, residual and transfer.
    Plain,
}

impl Gpu {
    /// Uses the caller's device, which needs no more than WebGPU's default limits. Its f64 is used
    /// if it was opened with [`wgpu::Features::SHADER_F64`], and its pipelines are kept between runs with
    /// [`wgpu::Features::PIPELINE_CACHE`].
    pub fn new(device: wgpu::Device, queue: wgpu::Queue) -> Self {
        Self { context: Context::new(device, queue).into(), tuning: Tuning::Hardware, host_residuals: false }
    }

    /// Chooses the kernels.
    pub fn tuning(mut self, tuning: Tuning) -> Self {
        self.tuning = tuning;
        self
    }

    /// Computes f64 residuals on the host, which saves 16 bytes of device memory per point and moves
    /// two grids across the bus in each iteration.
    pub fn host_residuals(mut self, on_host: bool) -> Self {
        self.host_residuals = on_host;
        self
    }

    /// The device.
    pub fn device(&self) -> &wgpu::Device {
        &self.context.device
    }

    /// The queue.
    pub fn queue(&self) -> &wgpu::Queue {
        &self.context.queue
    }

    pub(crate) fn name(&self) -> String {
        format!("{} ({})", self.context.info.name, self.context.info.backend)
    }

    pub(crate) fn has_f64(&self) -> bool {
        self.context.has_f64()
    }
}
