//! What each kernel has cost: by the estimates of its launches, and by the device's timestamps where it has them.

use std::collections::BTreeMap;

use wgpu::BufferUsages;

use super::Gpu;
use super::context::lock;
use super::recorder::{Dispatch, Recorder};
use crate::problem::Result;

/// The sums over all dispatches of one kernel.
#[derive(Clone, Copy, Debug, Default)]
pub struct KernelCost {
    /// Their number.
    pub dispatches: usize,
    /// An estimate of the bytes that they move.
    pub bytes: usize,
    /// An estimate of how often in a row a thread waits for storage memory.
    pub serial_waits: usize,
    /// The most such waits in one dispatch.
    pub most_serial_waits: usize,
    /// The measured time, if the device has timestamps.
    pub seconds: Option<f64>,
}

#[derive(Debug, Default)]
pub(super) struct Profile {
    costs: BTreeMap<String, KernelCost>,
    /// Two timestamps for each of some dispatches, and the names of their kernels.
    timestamps: Vec<(wgpu::QuerySet, Vec<String>)>,
}

impl Profile {
    /// Counts some dispatches, and encodes each in a pass of its own, since only a pass can be timed.
    pub fn encode(&mut self, device: &wgpu::Device, encoder: &mut wgpu::CommandEncoder, dispatches: &[Dispatch]) {
        for batch in dispatches.chunks(wgpu::QUERY_SET_MAX_QUERIES as usize / 2) {
            let (ty, count) = (wgpu::QueryType::Timestamp, 2 * batch.len() as u32);
            let queries = (device.features().contains(wgpu::Features::TIMESTAMP_QUERY))
                .then(|| device.create_query_set(&wgpu::QuerySetDescriptor { label: None, ty, count }));
            let names: Vec<_> = batch.iter().map(|dispatch| format!("{:?}", dispatch.kernel)).collect();
            for ((dispatch, name), index) in batch.iter().zip(&names).zip(0..) {
                let cost = self.costs.entry(name.clone()).or_default();
                cost.dispatches += 1;
                cost.bytes += dispatch.work.bytes;
                cost.serial_waits += dispatch.work.serial_waits;
                cost.most_serial_waits = cost.most_serial_waits.max(dispatch.work.serial_waits);
                let timestamp_writes = queries.as_ref().map(|query_set| wgpu::ComputePassTimestampWrites {
                    query_set,
                    beginning_of_pass_write_index: Some(2 * index),
                    end_of_pass_write_index: Some(2 * index + 1),
                });
                dispatch.encode(
                    &mut encoder.begin_compute_pass(&wgpu::ComputePassDescriptor { label: None, timestamp_writes }),
                );
            }
            self.timestamps.extend(queries.map(|queries| (queries, names)));
        }
    }
}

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
