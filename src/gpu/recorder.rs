//! Queues dispatches, submits them in batches, and counts what it asks of the device.
//!
//! A fault is sticky: later work is dropped, and the next readback reports it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use wgpu::BufferUsages;

use super::context::{Context, Pipeline};
use super::launch::{Launch, Variant};
use super::shader::Shader;
use crate::problem::{Counters, Error, Result};

/// Watchdogs kill long submissions. These are milliseconds of work on the slowest GPU.
const MAX_PENDING_THREADS: usize = 1 << 24;
const MAX_PENDING_DISPATCHES: usize = 512;
/// Parameters are padded to the alignment of their widest member.
const PARAMETER_ALIGNMENT: usize = 32;

/// Volatile launches are kept apart, lest they overwrite parameters that the caller has recorded.
type Key = (Variant, Vec<wgpu::Buffer>, bool);

/// A pipeline's buffers with one set of parameters.
struct Binding {
    parameters: Vec<u8>,
    uniform: wgpu::Buffer,
    group: wgpu::BindGroup,
    /// The last submission that used it.
    used_in: u64,
}

pub(super) struct Recorder {
    pub context: Arc<Context>,
    pub counters: Counters,
    /// When each pipeline was compiled, and how long that took.
    pub compilations: Vec<(Instant, Duration)>,
    /// Whether the dispatches are meant for the caller's encoder, so that nothing may submit them.
    pub is_holding: bool,
    /// The device counts the submissions that it completes here.
    pub ticks: Option<wgpu::Buffer>,
    pub submitted: u64,
    pub staging: Option<wgpu::Buffer>,
    /// Bytes sent since the last wait, which wgpu holds in staging memory.
    pub in_flight: usize,
    fault: Option<String>,
    bindings: HashMap<Key, (Pipeline, Vec<Binding>)>,
    /// Bindings last used before this submission may be given other parameters.
    outdated_before: u64,
    pending: Vec<(wgpu::ComputePipeline, wgpu::BindGroup, [usize; 2])>,
    pending_threads: usize,
}

impl Recorder {
    pub fn new(context: Arc<Context>) -> Self {
        Self {
            context,
            counters: Counters::default(),
            compilations: Vec::new(),
            is_holding: false,
            ticks: None,
            submitted: 0,
            staging: None,
            in_flight: 0,
            fault: None,
            bindings: HashMap::new(),
            outdated_before: 0,
            pending: Vec::new(),
            pending_threads: 0,
        }
    }

    pub fn fail(&mut self, reason: String) {
        self.context.has_failed.store(true, Ordering::Relaxed);
        self.fault.get_or_insert(reason);
    }

    pub fn status(&self) -> Result<()> {
        self.fault.clone().map_or(Ok(()), |reason| Err(Error::Device { reason }))
    }

    /// Calls wgpu, unless the device has already failed.
    pub fn attempt<R>(&mut self, work: impl FnOnce(&Context) -> Result<R, String>) -> Option<R> {
        self.status().ok()?;
        let context = self.context.clone();
        context.guarded(|| work(&context)).map_err(|reason| self.fail(reason)).ok()
    }

    /// A buffer of zeros that kernels can use.
    pub fn allocate(&mut self, bytes: u64) -> Result<wgpu::Buffer> {
        let (bytes, limit) = (bytes.max(1).next_multiple_of(32), self.context.max_binding());
        if bytes > limit {
            let reason = format!(
                "one array needs {} KiB, and {} binds at most {} KiB",
                bytes >> 10,
                self.context.info.name,
                limit >> 10
            );
            return Err(Error::DeviceLimit { reason });
        }
        let usage = BufferUsages::STORAGE | BufferUsages::COPY_SRC | BufferUsages::COPY_DST;
        let buffer = self.attempt(|context| Ok(context.buffer(bytes, usage)));
        self.status().map(|()| buffer.expect("there was no fault"))
    }

    /// Lets go of bind groups, which keep their buffers alive.
    pub fn forget_bindings(&mut self, is_gone: impl Fn(&wgpu::Buffer) -> bool) {
        self.bindings.retain(|(_, buffers, _), _| !buffers.iter().any(&is_gone));
    }

    /// Says that the parameters used so far will not be needed again.
    pub fn outdate_parameters(&mut self) {
        self.submit(|_| ());
        self.outdated_before = self.submitted;
    }

    /// The bytes of the buffers that the recorder itself holds.
    pub fn own_bytes(&self) -> u64 {
        let uniforms = self.bindings.values().flat_map(|(_, all)| all).map(|binding| &binding.uniform);
        uniforms.chain(&self.staging).chain(&self.ticks).map(wgpu::Buffer::size).sum()
    }

    fn pipeline(&mut self, variant: &Variant) -> Option<Pipeline> {
        if let Some(pipeline) = self.context.compiled(variant) {
            return Some(pipeline);
        }
        // Work already under way is not to be timed as compilation.
        self.attempt(|context| if context.is_software() { context.wait() } else { Ok(()) })?;
        let started = Instant::now();
        let pipeline = self.context.compile(variant);
        self.compilations.push((started, started.elapsed()));
        pipeline.map_err(|reason| self.fail(reason)).ok()
    }

    pub fn dispatch(&mut self, launch: Launch) {
        self.enqueue(launch);
        if self.pending_threads >= MAX_PENDING_THREADS || self.pending.len() >= MAX_PENDING_DISPATCHES {
            self.submit(|_| ());
        }
    }

    fn enqueue(&mut self, launch: Launch) -> Option<()> {
        self.status().ok()?;
        let groups = launch.groups();
        let Launch { variant, buffers, mut parameters, is_volatile, threads } = launch;
        parameters.resize(parameters.len().next_multiple_of(PARAMETER_ALIGNMENT), 0);
        let key = (variant, buffers, is_volatile);
        let (pipeline, mut known) =
            self.bindings.remove(&key).or_else(|| Some((self.pipeline(&key.0)?, Vec::new())))?;
        let index = known.iter().position(|binding| binding.parameters == parameters).or_else(|| {
            let free_before = if is_volatile { self.submitted } else { self.outdated_before };
            let index = known.iter().position(|binding| binding.used_in < free_before).unwrap_or(known.len());
            self.counters.bytes_up += parameters.len() as u64;
            self.attempt(|context| {
                if index == known.len() {
                    let uniform =
                        context.buffer(parameters.len() as u64, BufferUsages::UNIFORM | BufferUsages::COPY_DST);
                    let group = context.bind_group(&pipeline, &[std::slice::from_ref(&uniform), &key.1].concat());
                    known.push(Binding { parameters: Vec::new(), uniform, group, used_in: 0 });
                }
                context.queue.write_buffer(&known[index].uniform, 0, &parameters);
                known[index].parameters = parameters;
                Ok(index)
            })
        })?;
        known[index].used_in = self.submitted;
        self.pending.push((pipeline.compute.clone(), known[index].group.clone(), groups));
        self.pending_threads += threads;
        self.bindings.insert(key, (pipeline, known));
        Some(())
    }

    /// Moves the queued dispatches into one compute pass.
    pub fn encode(&mut self, encoder: &mut wgpu::CommandEncoder) {
        let pending = std::mem::take(&mut self.pending);
        self.pending_threads = 0;
        self.counters.dispatches += pending.len() as u64;
        self.attempt(|_| {
            let mut pass = encoder
                .begin_compute_pass(&wgpu::ComputePassDescriptor { label: Some("vcycle"), timestamp_writes: None });
            for (pipeline, group, [across, down]) in &pending {
                pass.set_pipeline(pipeline);
                pass.set_bind_group(0, group, &[]);
                pass.dispatch_workgroups(*across as u32, *down as u32, 1);
            }
            Ok(())
        });
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Submits the queued dispatches, a tick, and whatever `finish` adds.
    pub fn submit(&mut self, finish: impl FnOnce(&mut wgpu::CommandEncoder)) -> Option<()> {
        if self.is_holding {
            return None;
        }
        let ticks = self.ticks()?;
        self.enqueue(Launch::new(Shader::Tick, 1, false).with(Shader::Each).writes("ticks", "u32", &ticks));
        let mut encoder = self.attempt(|context| Ok(context.device.create_command_encoder(&Default::default())))?;
        self.encode(&mut encoder);
        self.submitted += 1;
        self.counters.submissions += 1;
        self.attempt(|context| {
            finish(&mut encoder);
            context.queue.submit([encoder.finish()]);
            Ok(())
        })
    }

    pub fn ticks(&mut self) -> Option<wgpu::Buffer> {
        if self.ticks.is_none() {
            self.ticks = self.allocate(4).ok();
        }
        self.ticks.clone()
    }
}
