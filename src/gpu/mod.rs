//! The wgpu back end. Levels have the CPU's layout, and each kernel has a twin there.

mod adapter;
mod arithmetic;
mod bus;
mod context;
mod correct;
mod engine;
mod exchange;
mod fas;
mod fused;
mod launch;
mod legs;
mod recorder;
mod store;
#[cfg(test)]
mod tests;
mod transfer;

use std::collections::HashMap;
use std::sync::Arc;

pub(crate) use adapter::{adapters, check_reaction, choose, open};
pub(crate) use context::Context;

use self::recorder::Recorder;
use crate::cpu::Cpu;
use crate::discrete::System;
use crate::interop::{DeviceArray, Gpu};
use crate::multigrid::engine::Engine;
use crate::problem::{Cycle, Precision, Report, Result};
use crate::runtime::ThreadPool;
use crate::runtime::simd::Real;

/// What only an engine on a device can do.
pub(crate) trait OnDevice {
    /// Adds the adapter and the counters, and moves compilation out of the other times.
    fn account(&mut self, report: &mut Report);
    /// Says that the boundary or fixed values have changed.
    fn forget_values(&mut self);
    /// Takes the source from the caller's buffer, with an iterate of zero. Returns the imbalance of a closed box.
    fn import_source(&mut self, system: &System, f: DeviceArray) -> Result<f64>;
    fn import_guess(&mut self, system: &System, u: DeviceArray) -> Result<()>;
    /// Leaves the iterate in the caller's buffer, and waits until it is there.
    fn export(&mut self, system: &System, u: DeviceArray) -> Result<()>;
    fn record(
        &mut self,
        system: &System,
        encoder: &mut wgpu::CommandEncoder,
        arrays: [DeviceArray; 2],
        cycles: usize,
    ) -> Result<()>;
    fn finish(&mut self) -> Result<()>;
}

/// A buffer's level, or for spare vectors its rank, and its name.
type Key = (usize, &'static str);

struct Device<T> {
    gpu: Gpu,
    recorder: Recorder,
    /// The hierarchy, and the levels that are handed over.
    host: Cpu<T>,
    pool: ThreadPool,
    buffers: HashMap<Key, wgpu::Buffer>,
    /// The buffers of the previous hierarchy, while a rebuild looks for some to keep.
    retired: HashMap<Key, wgpu::Buffer>,
    /// The coarsest level that has buffers.
    last: usize,
    /// The cycle that the CPU runs from `last` on, unless the device solves that level itself.
    handed_over: Option<Cycle>,
    shape: Cycle,
    /// g as WGSL.
    reaction: Option<Arc<str>>,
    has_bounds: bool,
    /// Whether the f64 iterate and source fit on the device, and its f64 arithmetic can be trusted.
    corrects: bool,
    /// Which of the arrays that are sent on first use are up to date.
    has_wide_operator: bool,
    has_values: bool,
    /// The caller's buffers that bind groups are kept for.
    borrowed: Vec<wgpu::Buffer>,
    /// A finest-level vector on its way across the bus.
    packed: Vec<T>,
}

/// An engine with no levels until its first rebuild.
pub(crate) fn engine(gpu: &Gpu, precision: Precision) -> Box<dyn Engine> {
    if precision == Precision::Double { Box::new(Device::<f64>::new(gpu)) } else { Box::new(Device::<f32>::new(gpu)) }
}

impl<T: Real> Device<T> {
    fn new(gpu: &Gpu) -> Self {
        Self {
            gpu: gpu.clone(),
            recorder: Recorder::new(gpu.context.clone()),
            host: Cpu::default(),
            pool: ThreadPool::default(),
            buffers: HashMap::new(),
            retired: HashMap::new(),
            last: 0,
            handed_over: None,
            shape: Cycle::V,
            reaction: None,
            has_bounds: false,
            corrects: false,
            has_wide_operator: false,
            has_values: false,
            borrowed: Vec::new(),
            packed: Vec::new(),
        }
    }
}
