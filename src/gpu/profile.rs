//! Starts the profile of a device, and reads it back.

use std::collections::BTreeMap;

use wgpu::BufferUsages;

use super::Gpu;
use super::recorder::Recorder;
use crate::problem::Result;
use crate::webgpu::context::lock;
use crate::webgpu::profile::{KernelCost, Profile};

/// Starts to count the kernels that any solver runs on a device.
pub fn start_profile(gpu: &Gpu) {
    *lock(&gpu.context.profile) = Some(Profile::default());
}

/// Stops counting, and returns the cost of each kernel by its name. All recorded work must have been submitted.
pub fn finish_profile(gpu: &Gpu) -> Result<BTreeMap<String, KernelCost>> {
    let Profile { mut costs, timestamps } = lock(&gpu.context.profile).take().unwrap_or_default();
    let (mut recorder, period) = (Recorder::new(gpu.context.clone()), f64::from(gpu.queue().get_timestamp_period()));
    for (queries, names) in timestamps {
        let (mut ticks, usage) = (vec![[0_u64; 2]; names.len()], BufferUsages::QUERY_RESOLVE | BufferUsages::COPY_SRC);
        let buffer = gpu.context.buffer(size_of_val(&ticks[..]) as u64, usage);
        recorder.submit(|encoder| encoder.resolve_query_set(&queries, 0..2 * names.len() as u32, &buffer, 0));
        recorder.download(vec![(&buffer, 0, &mut ticks[..])])?;
        for (name, [start, end]) in names.into_iter().zip(ticks) {
            *costs.entry(name).or_default().seconds.get_or_insert(0.0) +=
                1e-9 * period * end.saturating_sub(start) as f64;
        }
    }
    Ok(costs)
}
