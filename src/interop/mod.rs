//! Using vcycle inside a wgpu application. This is the only module that shows wgpu types.
//!
//! Build a [`Solver`](crate::Solver) on your device with [`Options::gpu`](crate::Options::gpu), then call
//! [`solve_on_device`](crate::Solver::solve_on_device) or [`record_cycles`](crate::Solver::record_cycles).
//! If k or c is on the device too, use a [`DeviceSolver`]. [`unblock`] gives any call an `async` form.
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

mod check;

pub use wgpu;

pub use self::check::{Check, check};
pub use crate::gpu::{DeviceArray, DeviceStatus};
pub use crate::solver::DeviceSolver;
pub use crate::webgpu::waiting::unblock;
pub use crate::webgpu::{Gpu, Tuning};

/// The adapters that can run vcycle and that `WGPU_BACKEND` and `WGPU_ADAPTER_NAME` allow, the best
/// first. Natively the search is made once per process.
pub fn adapters() -> Vec<wgpu::Adapter> {
    crate::gpu::adapters()
}
