//! `vcycle devices`, which lists the CPU's threads and the GPU adapters with the limits that matter to a solve.

use crate::say;

pub fn run() {
    say(format!("cpu  {} threads", rayon::current_num_threads()));
    #[cfg(feature = "gpu")]
    {
        use vcycle::interop::{adapters, wgpu};
        for adapter in adapters() {
            let info = adapter.get_info();
            let kind = if info.device_type == wgpu::DeviceType::Cpu { "software" } else { "hardware" };
            let precision = if adapter.features().contains(wgpu::Features::SHADER_F64) { "native" } else { "emulated" };
            let largest = adapter.limits().max_storage_buffer_binding_size >> 20;
            say(format!("gpu  {} ({}, {kind}, {precision} f64, arrays up to {largest} MiB)", info.name, info.backend));
        }
        say(if adapters().is_empty() {
            "No GPU adapter was found."
        } else {
            "--backend gpu takes the first; choose with WGPU_BACKEND or WGPU_ADAPTER_NAME, or count from 0 with VCYCLE_ADAPTER_INDEX."
        });
    }
}
