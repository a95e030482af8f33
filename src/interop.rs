//! Using vcycle inside a wgpu application. This is the only module that shows wgpu types.
//!
//! Build a [`Solver`](crate::Solver) on your device with [`Options::gpu`](crate::Options::gpu), then call
//! [`solve_on_device`](crate::Solver::solve_on_device) or [`record_cycles`](crate::Solver::record_cycles).
//!
//! ```
//! use vcycle::interop::{DeviceArray, Gpu, wgpu};
//! use vcycle::{Grid, Options, Problem, Solver};
//! let gpu = Gpu::open()?; // or Gpu::new(device, queue)
//! let mut solver = Solver::new(&Problem::new(Grid::new([63, 63])), &Options::new().gpu(&gpu))?;
//! let [f, u] = [(); 2].map(|()| {
//!     let usage = wgpu::BufferUsages::STORAGE;
//!     gpu.device().create_buffer(&wgpu::BufferDescriptor { label: None, size: 4 * 64 * 64, usage, mapped_at_creation: false })
//! });
//! let mut encoder = gpu.device().create_command_encoder(&Default::default());
//! solver.record_cycles(&mut encoder, DeviceArray::f32(&f), DeviceArray::f32(&u), 2)?;
//! gpu.queue().submit([encoder.finish()]);
//! # gpu.device().poll(wgpu::PollType::wait_indefinitely()).unwrap();
//! # Ok::<(), vcycle::Error>(())
//! ```

use std::sync::Arc;

pub use wgpu;

use crate::gpu::{self, Context};
use crate::problem::Result;

/// A device and its queue. Clones share their compiled pipelines, so make one and keep it.
#[derive(Clone, Debug)]
pub struct Gpu {
    pub(crate) context: Arc<Context>,
    pub(crate) tuning: Option<Tuning>,
    pub(crate) host_residuals: bool,
}

/// Which kernels run. All give the same answers up to rounding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Tuning {
    /// Fused kernels with few registers and neighbouring addresses. The default on a real GPU.
    Hardware,
    /// Fused kernels with long runs per thread. The default for large grids on a software adapter.
    Software,
    /// One dispatch for each colour, residual and transfer. The default for small grids on a software adapter.
    Plain,
}

impl Gpu {
    /// Uses the caller's device, which needs no more than WebGPU's default limits. Its f64 is used
    /// if it was opened with [`wgpu::Features::SHADER_F64`].
    pub fn new(device: wgpu::Device, queue: wgpu::Queue) -> Self {
        Self { context: Context::new(device, queue).into(), tuning: None, host_residuals: false }
    }

    /// The device that [`Backend::Gpu`](crate::Backend::Gpu) uses: the first of [`adapters`].
    pub fn open() -> Result<Self> {
        gpu::open()
    }

    /// Chooses the kernels, rather than leaving that to the kind of adapter.
    pub fn tuning(mut self, tuning: Tuning) -> Self {
        self.tuning = Some(tuning);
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

/// The adapters that can run vcycle and that `WGPU_BACKEND` and `WGPU_ADAPTER_NAME` allow, the best
/// first. The search is made once per process.
pub fn adapters() -> Vec<wgpu::Adapter> {
    gpu::adapters().to_vec()
}

/// A `STORAGE` buffer with one value per point, in the order of a standard ndarray: the last index
/// runs fastest, with no padding.
#[derive(Clone, Copy, Debug)]
pub struct DeviceArray<'a> {
    pub(crate) buffer: &'a wgpu::Buffer,
    pub(crate) is_f64: bool,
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
