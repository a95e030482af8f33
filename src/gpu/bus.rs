//! Uploads and readbacks, in pieces small enough for any staging memory.

use bytemuck::Pod;
use wgpu::BufferUsages;

use super::recorder::Recorder;
use crate::problem::Result;
use crate::webgpu::context::Context;
use crate::webgpu::{Gpu, LOST, waiting};

const UPLOAD_PIECE: usize = 16 << 20;
/// An upload waits for the device once this many bytes are staged, as running out of staging memory loses the device.
const MAX_IN_FLIGHT: usize = 128 << 20;
/// The least and the greatest size in bytes of the staging buffer for readbacks.
const STAGING_RANGE: [usize; 2] = [1 << 18, 128 << 20];
/// The staging buffer starts with this many bytes for the device's count of completed submissions.
const HEADER: usize = 16;

impl Recorder {
    /// Writes `values` to a buffer. `offset` counts values, not bytes.
    pub fn upload<V: Pod>(&mut self, buffer: &wgpu::Buffer, offset: usize, values: &[V]) {
        // wgpu performs writes at the start of the next submission, so they would overtake the queued dispatches.
        if self.has_pending() {
            self.submit(|_| ());
        }
        let starts = (offset * size_of::<V>()..).step_by(UPLOAD_PIECE);
        for (piece, start) in bytemuck::cast_slice::<V, u8>(values).chunks(UPLOAD_PIECE).zip(starts) {
            if self.in_flight > MAX_IN_FLIGHT {
                // The recorder remembers a fault, and the next readback reports it.
                drop(self.finish());
            }
            self.attempt(|context| {
                context.queue.write_buffer(buffer, start as u64, piece);
                Ok(())
            });
            self.in_flight += piece.len();
            self.counters.bytes_up += piece.len() as u64;
        }
    }

    /// Waits for all the work so far, and checks that it was done.
    pub fn finish(&mut self) -> Result<()> {
        self.download::<u32>(Vec::new())
    }

    /// Fills each slice from its buffer, starting at an offset that counts values. Slices that fit in the staging
    /// buffer together need only one wait.
    pub fn download<V: Pod>(&mut self, targets: Vec<(&wgpu::Buffer, usize, &mut [V])>) -> Result<()> {
        let total: usize = targets.iter().map(|(.., values)| size_of_val(*values)).sum();
        let wanted = total.div_ceil(2).next_multiple_of(16).clamp(STAGING_RANGE[0], STAGING_RANGE[1]) + HEADER;
        let wanted = (wanted as u64).min(self.context.limits.max_buffer_size / 16 * 16);
        if self.staging.as_ref().is_none_or(|staging| staging.size() < wanted) {
            self.staging =
                self.attempt(|context| Ok(context.buffer(wanted, BufferUsages::MAP_READ | BufferUsages::COPY_DST)));
        }
        let room = self.staging.as_ref().map_or(usize::MAX, |staging| staging.size() as usize - HEADER);
        let (mut batch, mut used) = (Vec::new(), 0);
        for (buffer, first, values) in targets {
            for (count, piece) in bytemuck::cast_slice_mut::<V, u8>(values).chunks_mut(room).enumerate() {
                if used + piece.len() > room {
                    self.read_batch(std::mem::take(&mut batch));
                    used = 0;
                }
                used += piece.len();
                batch.push((buffer, first * size_of::<V>() + count * room, piece));
            }
        }
        self.read_batch(batch);
        self.status()
    }

    /// Waits for the device, or for a solve beside this one to do so.
    fn wait(&mut self) {
        let rendezvous = self.rendezvous.take();
        let mut wait = || {
            self.counters.waits += 1;
            self.attempt(Context::wait);
        };
        match &rendezvous {
            Some(rendezvous) => rendezvous.meet(wait),
            None => wait(),
        }
        self.rendezvous = rendezvous;
    }

    /// Reads pieces that fit in the staging buffer together, and checks that the device ran every submission.
    fn read_batch(&mut self, mut batch: Vec<(&wgpu::Buffer, usize, &mut [u8])>) -> Option<()> {
        let (staging, ticks, mut end) = (self.staging.clone()?, self.ticks()?, HEADER);
        self.submit(|encoder| {
            encoder.copy_buffer_to_buffer(&ticks, 0, &staging, 0, HEADER as u64);
            for (buffer, start, piece) in &batch {
                encoder.copy_buffer_to_buffer(buffer, *start as u64, &staging, end as u64, piece.len() as u64);
                end += piece.len();
            }
        })?;
        self.in_flight = 0;
        self.counters.bytes_down += end as u64;
        let expected = self.submitted as u32;
        let (on_mapped, mapped) = waiting::callback();
        self.attempt(|_| {
            staging.map_async(wgpu::MapMode::Read, ..end as u64, on_mapped);
            Ok(())
        })?;
        self.wait();
        self.status().ok()?;
        // In a browser this suspends, and no error scope may stay open while the application uses the device.
        let mapped = mapped();
        self.attempt(|_| {
            let view = mapped?.ok().and_then(|()| staging.get_mapped_range(..end as u64).ok()).ok_or(LOST)?;
            let (completed, mut rest) = (bytemuck::pod_read_unaligned::<u32>(&view[..4]), &view[HEADER..]);
            for (_, _, piece) in &mut batch {
                piece.copy_from_slice(&rest[..piece.len()]);
                rest = &rest[piece.len()..];
            }
            drop(view);
            staging.unmap();
            if completed == expected {
                Ok(())
            } else {
                Err(format!("it dropped work: {completed} of {expected} submissions ran"))
            }
        })
    }
}

/// What an application does with its own buffers, but with every fault turned into an error.
impl Gpu {
    pub(crate) fn buffer_of<V: Pod>(&self, values: &[V]) -> Result<wgpu::Buffer> {
        let mut recorder = Recorder::new(self.context.clone());
        let buffer = recorder.allocate(size_of_val(values) as u64)?;
        recorder.upload(&buffer, 0, values);
        recorder.status().map(|()| buffer)
    }

    pub(crate) fn submit(&self, record: impl FnOnce(&mut wgpu::CommandEncoder) -> Result<()>) -> Result<()> {
        let mut recorder = Recorder::new(self.context.clone());
        let encoder = recorder.attempt(|context| Ok(context.device.create_command_encoder(&Default::default())));
        if let Some(mut encoder) = encoder {
            record(&mut encoder)?;
            recorder.attempt(|context| Ok(context.queue.submit([encoder.finish()])));
        }
        recorder.status()
    }

    pub(crate) fn read<V: Pod>(&self, buffer: &wgpu::Buffer, values: &mut [V]) -> Result<()> {
        Recorder::new(self.context.clone()).download(vec![(buffer, 0, values)])
    }
}
