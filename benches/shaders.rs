//! Compiles each WGSL file of a folder with the first Vulkan driver, runs none, and prints the worst figures of each
//! kernel. `scripts/check-shaders --registers` points this at AMD's compiler. wgpu cannot open a device that has no card
//! behind it, so Vulkan is called directly.

use std::collections::BTreeMap;
use std::error::Error;

use ash::khr::pipeline_executable_properties;
use ash::vk;
use naga::back::spv;
use naga::proc::{BoundsCheckPolicies, BoundsCheckPolicy};

type Outcome<T> = Result<T, Box<dyn Error>>;

/// A kernel binds its parameters and at most eight arrays.
const BINDINGS: u32 = 9;

/// Translates a shader as wgpu does for a driver that checks the bounds of buffers itself.
fn to_spirv(source: &str) -> Outcome<Vec<u32>> {
    let module = naga::front::wgsl::parse_str(source)?;
    let info = naga::valid::Validator::new(naga::valid::ValidationFlags::all(), naga::valid::Capabilities::all())
        .validate(&module)?;
    let options = spv::Options {
        lang_version: (1, 3),
        bounds_check_policies: BoundsCheckPolicies { index: BoundsCheckPolicy::Restrict, ..Default::default() },
        zero_initialize_workgroup_memory: spv::ZeroInitializeWorkgroupMemoryMode::None,
        force_loop_bounding: false,
        ..Default::default()
    };
    Ok(spv::write_vec(&module, &info, &options, None)?)
}

struct Compiler {
    device: ash::Device,
    inspector: pipeline_executable_properties::Device,
    layout: vk::PipelineLayout,
}

impl Compiler {
    fn new(entry: &ash::Entry) -> Outcome<Self> {
        let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_2);
        let mut inspection =
            vk::PhysicalDevicePipelineExecutablePropertiesFeaturesKHR::default().pipeline_executable_info(true);
        let mut robustness = vk::PhysicalDeviceRobustness2FeaturesEXT::default().robust_buffer_access2(true);
        let features = vk::PhysicalDeviceFeatures::default().robust_buffer_access(true).shader_float64(true);
        let extensions = [pipeline_executable_properties::NAME.as_ptr(), ash::ext::robustness2::NAME.as_ptr()];
        let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
        let request = vk::DeviceCreateInfo::default()
            .queue_create_infos(&queues)
            .enabled_extension_names(&extensions)
            .enabled_features(&features)
            .push_next(&mut inspection)
            .push_next(&mut robustness);
        let bindings = Vec::from_iter((0..BINDINGS).map(|binding| {
            let kind =
                if binding == 0 { vk::DescriptorType::UNIFORM_BUFFER } else { vk::DescriptorType::STORAGE_BUFFER };
            vk::DescriptorSetLayoutBinding::default()
                .binding(binding)
                .descriptor_type(kind)
                .descriptor_count(1)
                .stage_flags(vk::ShaderStageFlags::COMPUTE)
        }));
        // SAFETY: Every description outlives its call, and no handle is destroyed before the process ends.
        unsafe {
            let instance =
                entry.create_instance(&vk::InstanceCreateInfo::default().application_info(&application), None)?;
            let card = *instance.enumerate_physical_devices()?.first().ok_or("there is no Vulkan device")?;
            let device = instance.create_device(card, &request, None)?;
            let sets = [device.create_descriptor_set_layout(
                &vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings),
                None,
            )?];
            let layout =
                device.create_pipeline_layout(&vk::PipelineLayoutCreateInfo::default().set_layouts(&sets), None)?;
            Ok(Self { inspector: pipeline_executable_properties::Device::new(&instance, &device), device, layout })
        }
    }

    /// The driver's statistics of a shader, by their names.
    fn statistics(&self, code: &[u32]) -> Outcome<BTreeMap<String, u64>> {
        // SAFETY: The code has been validated, it fits the layout, and RADV gives every statistic as a u64.
        unsafe {
            let module = self.device.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(code), None)?;
            let stage = vk::PipelineShaderStageCreateInfo::default()
                .stage(vk::ShaderStageFlags::COMPUTE)
                .module(module)
                .name(c"main");
            let request = vk::ComputePipelineCreateInfo::default()
                .flags(vk::PipelineCreateFlags::CAPTURE_STATISTICS_KHR)
                .stage(stage)
                .layout(self.layout);
            let pipelines = self
                .device
                .create_compute_pipelines(vk::PipelineCache::null(), &[request], None)
                .map_err(|(_, error)| error)?;
            let statistics = self
                .inspector
                .get_pipeline_executable_statistics(&vk::PipelineExecutableInfoKHR::default().pipeline(pipelines[0]))?;
            statistics
                .iter()
                .map(|entry| Ok((entry.name_as_c_str()?.to_string_lossy().into(), entry.value.u64)))
                .collect()
        }
    }
}

fn main() -> Outcome<()> {
    let folder = std::env::args().nth(1).ok_or("name a folder of WGSL files")?;
    // SAFETY: The system's Vulkan loader is trusted, as it is by wgpu.
    let entry = unsafe { ash::Entry::load()? };
    let (compiler, mut kernels) = (Compiler::new(&entry)?, BTreeMap::<_, Vec<_>>::new());
    for file in std::fs::read_dir(folder)? {
        let source = std::fs::read_to_string(file?.path())?;
        let name = source.lines().next().unwrap_or_default().trim_start_matches("// ").to_string();
        let precision = if source.contains("alias real = f64") { "f64" } else { "f32" };
        kernels.entry((name, precision)).or_default().push(compiler.statistics(&to_spirv(&source)?)?);
    }
    println!(
        "| Kernel | Cycles in | Variants | Vector registers | Spilled | Waves per SIMD | Instructions |\n|---|---|--:|--:|--:|--:|--:|"
    );
    for ((name, precision), variants) in kernels {
        let all = |key: &'static str| variants.iter().map(move |statistics| statistics[key]);
        let [registers, spilled, instructions] =
            ["VGPRs", "Spilled VGPRs", "Instructions"].map(|key| all(key).fold(0, u64::max));
        let waves = all("Subgroups per SIMD").fold(u64::MAX, u64::min);
        println!("| {name} | {precision} | {} | {registers} | {spilled} | {waves} | {instructions} |", variants.len());
    }
    Ok(())
}
