//! What each kernel has cost: by the estimates of its launches, and by the device's timestamps where it has them.

use std::collections::BTreeMap;

use super::launch::Dispatch;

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
pub(crate) struct Profile {
    pub costs: BTreeMap<String, KernelCost>,
    /// Two timestamps for each of some dispatches, and the names of their kernels.
    pub timestamps: Vec<(wgpu::QuerySet, Vec<String>)>,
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
