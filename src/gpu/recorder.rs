//! Queues dispatches, submits them in batches, and counts the work that is sent to the device.
//!
//! The first fault is remembered. All later work is dropped, and the next readback reports the fault.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use web_time::Instant;
use wgpu::BufferUsages;

use super::rendezvous::Rendezvous;
use crate::problem::{Counters, Error, Result};
use crate::webgpu::context::{Context, Pipeline, lock};
use crate::webgpu::launch::{Dispatch, Launch, Variant};
use crate::webgpu::shader::Shader;

/// Driver watchdogs kill submissions after some two seconds. An integrated GPU runs this many instructions in a tenth of one.
pub(super) const MAX_PENDING_INSTRUCTIONS: u64 = 1 << 35;
/// A byte of memory traffic takes it as long as this many.
const INSTRUCTIONS_PER_BYTE: u64 = 16;
const MAX_PENDING_DISPATCHES: usize = 512;
/// Parameters are padded to the alignment of their widest member.
const PARAMETER_ALIGNMENT: usize = 32;

/// A pipeline, its buffers, and whether the launch is volatile. Volatile launches have their own bindings, so that they
/// cannot overwrite parameters that are recorded in the caller's encoder.
type Key = (Variant, Vec<(wgpu::Buffer, u64)>, bool);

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
    is_holding: bool,
    /// A counter that the device increments at the end of each submission. A readback compares it with `submitted` to
    /// detect work that was dropped.
    pub ticks: Option<wgpu::Buffer>,
    pub submitted: u64,
    /// Whether the dispatch that was queued last increments it.
    pub has_ticked: bool,
    /// The mappable buffer through which readbacks pass.
    pub staging: Option<wgpu::Buffer>,
    /// Bytes sent since the last wait, which wgpu holds in staging memory.
    pub in_flight: usize,
    /// The solves that this one shares its waits with.
    pub rendezvous: Option<Rendezvous>,
    fault: Option<String>,
    bindings: HashMap<Key, (Pipeline, Vec<Binding>)>,
    /// Bindings last used before this submission may be given other parameters.
    outdated_before: u64,
    pending: Vec<Dispatch>,
    pending_instructions: u64,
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
            has_ticked: false,
            staging: None,
            in_flight: 0,
            rendezvous: None,
            fault: None,
            bindings: HashMap::new(),
            outdated_before: 0,
            pending: Vec::new(),
            pending_instructions: 0,
        }
    }

    /// Records a fault. Only the first reason is kept.
    pub fn fail(&mut self, reason: String) {
        self.context.has_failed.store(true, Ordering::Relaxed);
        self.fault.get_or_insert(reason);
    }

    pub fn status(&self) -> Result<()> {
        self.fault.clone().map_or(Ok(()), |reason| Err(Error::Device { reason }))
    }

    /// Calls wgpu unless the device has already failed, and records any fault.
    pub fn attempt<R>(&mut self, work: impl FnOnce(&Context) -> Result<R, String>) -> Option<R> {
        self.status().ok()?;
        let context = self.context.clone();
        context.guarded(|| work(&context)).map_err(|reason| self.fail(reason)).ok()
    }

    /// Allocates a storage buffer that is filled with zeros.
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

    /// Drops the bind groups that refer to discarded buffers, which they would otherwise keep alive.
    pub fn forget_bindings(&mut self, is_gone: impl Fn(&wgpu::Buffer) -> bool) {
        self.bindings.retain(|(_, buffers, _), _| !buffers.iter().any(|(buffer, _)| is_gone(buffer)));
    }

    /// Submits the queued work, and allows the parameter buffers used so far to be overwritten.
    pub fn outdate_parameters(&mut self) {
        self.submit(|_| ());
        self.outdated_before = self.submitted;
    }

    /// Returns the size of the buffers that the recorder itself holds.
    pub fn own_bytes(&self) -> u64 {
        let uniforms = self.bindings.values().flat_map(|(_, all)| all).map(|binding| &binding.uniform);
        uniforms.chain(&self.staging).chain(&self.ticks).map(wgpu::Buffer::size).sum()
    }

    /// Returns a variant's pipeline, and compiles it if it is not in the cache.
    fn pipeline(&mut self, variant: &Variant) -> Option<Pipeline> {
        if let Some(pipeline) = self.context.compiled(variant) {
            return Some(pipeline);
        }
        // A software adapter finishes its earlier work first, so that this is not timed as compilation.
        self.attempt(|context| if context.is_software() { context.wait() } else { Ok(()) })?;
        let started = Instant::now();
        let pipeline = self.context.compile(variant);
        self.compilations.push((started, started.elapsed()));
        pipeline.map_err(|reason| self.fail(reason)).ok()
    }

    /// Queues a launch, after submitting the queue if it would grow too long.
    pub fn dispatch(&mut self, launch: Launch) {
        let [threads, each, bytes] = [launch.threads, launch.work.instructions, launch.work.bytes].map(|n| n as u64);
        let instructions = threads * each + INSTRUCTIONS_PER_BYTE * bytes;
        let is_too_much = self.has_pending() && self.pending_instructions + instructions > MAX_PENDING_INSTRUCTIONS;
        if is_too_much || self.pending.len() >= MAX_PENDING_DISPATCHES {
            self.submit(|_| ());
        }
        self.enqueue(launch);
        self.pending_instructions += instructions;
    }

    /// Queues a launch with a binding that already has its parameters, or else with a free or a new one. Repeated
    /// cycles therefore upload only the parameters that change.
    fn enqueue(&mut self, launch: Launch) -> Option<()> {
        self.status().ok()?;
        let groups = launch.groups();
        let Launch { variant, buffers, mut parameters, is_volatile, work, .. } = launch;
        parameters.resize(parameters.len().next_multiple_of(PARAMETER_ALIGNMENT), 0);
        let key = (variant, buffers, is_volatile);
        let (pipeline, mut cached) =
            self.bindings.remove(&key).or_else(|| Some((self.pipeline(&key.0)?, Vec::new())))?;
        let index = cached.iter().position(|binding| binding.parameters == parameters).or_else(|| {
            let free_before = if is_volatile { self.submitted } else { self.outdated_before };
            let index = cached.iter().position(|binding| binding.used_in < free_before).unwrap_or(cached.len());
            self.counters.bytes_up += parameters.len() as u64;
            self.attempt(|context| {
                if index == cached.len() {
                    let uniform =
                        context.buffer(parameters.len() as u64, BufferUsages::UNIFORM | BufferUsages::COPY_DST);
                    let group = context.bind_group(&pipeline, &[&[(uniform.clone(), 0)], &key.1[..]].concat());
                    cached.push(Binding { parameters: Vec::new(), uniform, group, used_in: 0 });
                }
                context.queue.write_buffer(&cached[index].uniform, 0, &parameters);
                cached[index].parameters = parameters;
                Ok(index)
            })
        })?;
        cached[index].used_in = self.submitted;
        let (kernel, group) = (key.0.shaders[0], cached[index].group.clone());
        self.pending.push(Dispatch { kernel, work, pipeline: pipeline.compute.clone(), group, groups });
        self.bindings.insert(key, (pipeline, cached));
        Some(())
    }

    /// Submits what is queued, and keeps all further dispatches for the caller's encoder.
    pub fn hold(&mut self) {
        if self.has_pending() {
            self.submit(|_| ());
        }
        self.is_holding = true;
    }

    /// Moves the dispatches that were held into the caller's encoder.
    pub fn release(&mut self, encoder: &mut wgpu::CommandEncoder) -> Result<()> {
        self.encode(encoder);
        self.is_holding = false;
        self.status()
    }

    /// Moves the queued dispatches into one compute pass.
    fn encode(&mut self, encoder: &mut wgpu::CommandEncoder) {
        let pending = std::mem::take(&mut self.pending);
        self.pending_instructions = 0;
        self.counters.dispatches += pending.len() as u64;
        self.attempt(|context| {
            if let Some(profile) = lock(&context.profile).as_mut() {
                profile.encode(&context.device, encoder, &pending);
                return Ok(());
            }
            let mut pass = encoder
                .begin_compute_pass(&wgpu::ComputePassDescriptor { label: Some("vcycle"), timestamp_writes: None });
            pending.iter().for_each(|dispatch| dispatch.encode(&mut pass));
            Ok(())
        });
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Submits the queued dispatches, an increment of `ticks`, and whatever `finish` adds.
    pub fn submit(&mut self, finish: impl FnOnce(&mut wgpu::CommandEncoder)) -> Option<()> {
        if self.is_holding {
            return None;
        }
        let ticks = self.ticks()?;
        if !std::mem::take(&mut self.has_ticked) {
            self.enqueue(Launch::new(Shader::Tick, 1, false).with(Shader::Each).writes("ticks", "u32", &ticks));
        }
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

    /// Returns the device's counter of submissions, which is allocated on first use.
    pub fn ticks(&mut self) -> Option<wgpu::Buffer> {
        if self.ticks.is_none() {
            self.ticks = self.allocate(4).ok();
        }
        self.ticks.clone()
    }
}
