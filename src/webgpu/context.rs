//! A wgpu device and what its solvers share: the cache of compiled pipelines, and the result of the f64 self-test.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use super::launch::Variant;
use super::pipeline_cache::PipelineCache;
use super::profile::Profile;
use super::waiting;

#[derive(Clone, Debug)]
pub(crate) struct Pipeline {
    pub compute: wgpu::ComputePipeline,
    pub layout: wgpu::BindGroupLayout,
}

#[derive(Debug)]
pub(crate) struct Context {
    pub device: wgpu::Device,
    pub queue: wgpu::Queue,
    pub info: wgpu::AdapterInfo,
    pub limits: wgpu::Limits,
    /// This is set after any fault, so that the library opens a new device for the next solver.
    pub has_failed: AtomicBool,
    /// Whether the f64 arithmetic of the shaders gave the host's answers.
    pub(crate) is_exact: OnceLock<bool>,
    pub(crate) profile: Mutex<Option<Profile>>,
    errors: waiting::Errors,
    pipelines: Mutex<HashMap<Variant, Pipeline>>,
    /// The driver's own cache, which outlasts the process.
    saved_pipelines: Option<PipelineCache>,
    #[cfg(test)]
    pub staged: super::faults::StagedFault,
}

/// Locks a mutex even if it is poisoned, since wgpu may panic while one is held.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Context {
    pub fn new(device: wgpu::Device, queue: wgpu::Queue) -> Self {
        Self {
            info: device.adapter_info(),
            limits: device.limits(),
            saved_pipelines: PipelineCache::open(&device),
            device,
            queue,
            has_failed: false.into(),
            is_exact: OnceLock::new(),
            profile: Mutex::default(),
            errors: Default::default(),
            pipelines: Mutex::default(),
            #[cfg(test)]
            staged: Default::default(),
        }
    }

    pub fn has_f64(&self) -> bool {
        self.device.features().contains(wgpu::Features::SHADER_F64)
    }

    pub fn is_software(&self) -> bool {
        self.info.device_type == wgpu::DeviceType::Cpu
    }

    /// Returns the size in bytes of the largest array that a kernel can bind.
    pub(crate) fn max_binding(&self) -> u64 {
        // Shaders count scalars in 32 bits, some of them signed.
        self.limits.max_storage_buffer_binding_size.min(self.limits.max_buffer_size).min(u32::MAX.into())
    }

    /// Runs calls to wgpu, and turns its errors, and its panics on a lost device, into an error message.
    pub(crate) fn guarded<R>(&self, work: impl FnOnce() -> Result<R, String>) -> Result<R, String> {
        // OpenGL has a single context, and wgpu panics if a thread waits long for it, so threads queue here instead.
        static GL: Mutex<()> = Mutex::new(());
        let _guard = (self.info.backend == wgpu::Backend::Gl).then(|| lock(&GL));
        let scoped = || {
            let filters = [wgpu::ErrorFilter::Validation, wgpu::ErrorFilter::Internal, wgpu::ErrorFilter::OutOfMemory];
            let scopes = filters.map(|filter| self.device.push_error_scope(filter));
            #[cfg(test)]
            let work = || self.staged.before_call(self).and_then(|()| work());
            let result = work();
            self.errors.first(self, scopes).map_or(result, Err)
        };
        catch_unwind(AssertUnwindSafe(scoped)).unwrap_or_else(|_| Err("the device was lost".into()))
    }

    /// Waits until the device has finished all submitted work.
    pub(crate) fn wait(&self) -> Result<(), String> {
        waiting::finish(&self.device)
    }

    pub(crate) fn buffer(&self, size: u64, usage: wgpu::BufferUsages) -> wgpu::Buffer {
        self.device.create_buffer(&wgpu::BufferDescriptor {
            label: Some("vcycle"),
            size,
            usage,
            mapped_at_creation: false,
        })
    }

    /// Binds `buffers` in order, each from some byte on and as far as a binding reaches. The first is the uniform buffer of
    /// parameters.
    pub(crate) fn bind_group(&self, pipeline: &Pipeline, buffers: &[(wgpu::Buffer, u64)]) -> wgpu::BindGroup {
        let entries = buffers.iter().zip(0..).map(|(&(ref buffer, offset), binding)| {
            let size = wgpu::BufferSize::new(((buffer.size() - offset) / 4 * 4).min(self.max_binding() / 16 * 16));
            wgpu::BindGroupEntry {
                binding,
                resource: wgpu::BindingResource::Buffer(wgpu::BufferBinding { buffer, offset, size }),
            }
        });
        let entries: Vec<_> = entries.collect();
        self.device.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout: &pipeline.layout,
            entries: &entries,
        })
    }

    /// Returns a variant's pipeline if it is in the cache.
    pub(crate) fn compiled(&self, variant: &Variant) -> Option<Pipeline> {
        lock(&self.pipelines).get(variant).cloned()
    }

    pub(crate) fn compile(&self, variant: &Variant) -> Result<Pipeline, String> {
        let pipeline = self.guarded(|| {
            let pipeline = self.create(variant);
            if self.is_software() { self.warm_up(variant, &pipeline) } else { Ok(()) }.map(|()| pipeline)
        });
        let pipeline = pipeline.map_err(|reason| format!("building a pipeline failed: {reason:.300}"))?;
        lock(&self.pipelines).insert(variant.clone(), pipeline.clone());
        Ok(pipeline)
    }

    pub(crate) fn save_pipelines(&self) {
        self.saved_pipelines.iter().for_each(PipelineCache::save);
    }

    /// Returns the WGSL source of every cached pipeline that needs no native f64.
    pub fn portable_sources(&self) -> Vec<String> {
        lock(&self.pipelines).keys().filter(|variant| !variant.needs_f64()).map(Variant::source).collect()
    }

    fn create(&self, variant: &Variant) -> Pipeline {
        let name = format!("{:?}", variant.shaders[0]);
        let label = Some(name.as_str());
        let text = variant.source();
        #[cfg(test)]
        let text = self.staged.shader(text);
        log::trace!(target: "vcycle::shader", "// {name}\n{text}");
        let source = wgpu::ShaderModuleDescriptor { label, source: wgpu::ShaderSource::Wgsl(text.into()) };
        let checks = wgpu::ShaderRuntimeChecks { force_loop_bounding: false, ..wgpu::ShaderRuntimeChecks::checked() };
        // SAFETY: bounds checks stay on. Only the counter that guards against endless loops is left
        // out, as it stops drivers unrolling, and every loop in shaders/ moves towards a fixed end.
        let module = unsafe { self.device.create_shader_module_trusted(source, checks) };
        let storage =
            variant.arrays.iter().map(|&(.., is_written)| wgpu::BufferBindingType::Storage { read_only: !is_written });
        let entries = [wgpu::BufferBindingType::Uniform].into_iter().chain(storage).zip(0..).map(|(ty, binding)| {
            let ty = wgpu::BindingType::Buffer { ty, has_dynamic_offset: false, min_binding_size: None };
            wgpu::BindGroupLayoutEntry { binding, visibility: wgpu::ShaderStages::COMPUTE, ty, count: None }
        });
        let entries: Vec<_> = entries.collect();
        let layout =
            self.device.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label, entries: &entries });
        let groups = wgpu::PipelineLayoutDescriptor { label, bind_group_layouts: &[Some(&layout)], immediate_size: 0 };
        let compute = self.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label,
            layout: Some(&self.device.create_pipeline_layout(&groups)),
            module: &module,
            entry_point: Some("main"),
            // Every kernel writes its workgroup memory before reading it.
            compilation_options: wgpu::PipelineCompilationOptions {
                zero_initialize_workgroup_memory: false,
                ..Default::default()
            },
            cache: self.saved_pipelines.as_ref().map(|saved| &saved.cache),
        });
        Pipeline { compute, layout }
    }

    /// Dispatches a pipeline once on dummy buffers. Software adapters compile at the first dispatch, and that time
    /// should count as compilation rather than as solving.
    fn warm_up(&self, variant: &Variant, pipeline: &Pipeline) -> Result<(), String> {
        let usages =
            [wgpu::BufferUsages::UNIFORM].into_iter().chain(variant.arrays.iter().map(|_| wgpu::BufferUsages::STORAGE));
        let dummies: Vec<_> = usages.map(|usage| (self.buffer(1024, usage), 0)).collect();
        let mut encoder = self.device.create_command_encoder(&Default::default());
        let mut pass = encoder.begin_compute_pass(&Default::default());
        pass.set_pipeline(&pipeline.compute);
        pass.set_bind_group(0, &self.bind_group(pipeline, &dummies), &[]);
        pass.dispatch_workgroups(1, 1, 1);
        drop(pass);
        self.queue.submit([encoder.finish()]);
        self.wait()
    }
}
