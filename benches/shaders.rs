//! Compiles each WGSL file of a folder on the first Vulkan adapter, and runs none. `scripts/check-shaders` points this
//! at AMD's compiler, which then prints its statistics after each name.

use vcycle::interop::wgpu;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = std::env::args().nth(1).ok_or("name a folder of WGSL files")?;
    let mut descriptor = wgpu::InstanceDescriptor::new_without_display_handle();
    descriptor.flags = wgpu::InstanceFlags::ALLOW_UNDERLYING_NONCOMPLIANT_ADAPTER;
    descriptor.backends = wgpu::Backends::VULKAN;
    let adapters = pollster::block_on(wgpu::Instance::new(descriptor).enumerate_adapters(wgpu::Backends::VULKAN));
    let adapter = adapters.first().ok_or("there is no Vulkan adapter")?;
    let request = wgpu::DeviceDescriptor {
        required_features: adapter.features() & wgpu::Features::SHADER_F64,
        required_limits: adapter.limits(),
        ..Default::default()
    };
    let (device, queue) = pollster::block_on(adapter.request_device(&request))?;
    for file in std::fs::read_dir(folder)? {
        let path = file?.path();
        eprintln!("File: {}", path.display());
        let source = wgpu::ShaderModuleDescriptor {
            label: None,
            source: wgpu::ShaderSource::Wgsl(std::fs::read_to_string(path)?.into()),
        };
        let checks = wgpu::ShaderRuntimeChecks { force_loop_bounding: false, ..wgpu::ShaderRuntimeChecks::checked() };
        // SAFETY: These are the checks that the library itself uses, and no shader is run.
        let module = unsafe { device.create_shader_module_trusted(source, checks) };
        device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: None,
            layout: None,
            module: &module,
            entry_point: Some("main"),
            compilation_options: wgpu::PipelineCompilationOptions {
                zero_initialize_workgroup_memory: false,
                ..Default::default()
            },
            cache: None,
        });
    }
    // Dropping them would wait for a queue that has no card behind it.
    std::mem::forget((device, queue));
    Ok(())
}
