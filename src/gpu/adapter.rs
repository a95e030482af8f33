//! Finding and opening adapters.

use std::sync::atomic::Ordering;
use std::sync::{Mutex, OnceLock};

use super::Gpu;
use super::context::lock;
use crate::problem::{Error, Reaction, Result};

/// Mesa looks for a Wayland display whenever adapters are listed, and libwayland then prints an error if there is no
/// `XDG_RUNTIME_DIR`. Setting that variable would race with the caller's threads, so the library's log is turned off
/// instead. That is done only where the process has no way to reach a display, and so loses no message of its own.
#[cfg(target_os = "linux")]
fn silence_wayland() {
    use std::ffi::{c_char, c_void};
    type Handler = extern "C" fn(*const c_char, *mut c_void);
    extern "C" fn discard(_format: *const c_char, _arguments: *mut c_void) {}

    let is_path = |name| std::env::var_os(name).is_some_and(|value| std::path::Path::new(&value).is_absolute());
    if is_path("XDG_RUNTIME_DIR") || is_path("WAYLAND_DISPLAY") || std::env::var_os("WAYLAND_SOCKET").is_some() {
        return;
    }
    // SAFETY: The function has this signature in libwayland's stable interface, and the library is never unloaded.
    unsafe {
        let library = libc::dlopen(c"libwayland-client.so.0".as_ptr(), libc::RTLD_LAZY);
        if !library.is_null() {
            let symbol = libc::dlsym(library, c"wl_log_set_handler_client".as_ptr());
            if let Some(set_handler) = std::mem::transmute::<*mut c_void, Option<extern "C" fn(Handler)>>(symbol) {
                set_handler(discard);
            }
        }
    }
}

/// The adapters that `WGPU_BACKEND` and `WGPU_ADAPTER_NAME` allow, the best first.
pub(crate) fn adapters() -> &'static [wgpu::Adapter] {
    static FOUND: OnceLock<Vec<wgpu::Adapter>> = OnceLock::new();
    FOUND.get_or_init(|| {
        let descriptor = wgpu::InstanceDescriptor::new_without_display_handle_from_env();
        if !descriptor.backends.intersects(wgpu::Instance::enabled_backend_features()) {
            return Vec::new();
        }
        #[cfg(target_os = "linux")]
        silence_wayland();
        let backends = descriptor.backends;
        let mut adapters = pollster::block_on(wgpu::Instance::new(descriptor).enumerate_adapters(backends));
        let wanted = std::env::var("WGPU_ADAPTER_NAME").unwrap_or_default().to_lowercase();
        adapters.retain(|adapter| {
            adapter.get_info().name.to_lowercase().contains(&wanted)
                && adapter.get_downlevel_capabilities().flags.contains(wgpu::DownlevelFlags::COMPUTE_SHADERS)
        });
        adapters.sort_by_key(|adapter| {
            use wgpu::DeviceType::{Cpu, DiscreteGpu, IntegratedGpu};
            let info = adapter.get_info();
            let kind = info.device_type;
            (kind == Cpu, kind != DiscreteGpu, kind != IntegratedGpu, info.backend == wgpu::Backend::Gl)
        });
        adapters
    })
}

/// One device serves the whole process: opening is slow, and unsafe on several threads at once.
pub(crate) fn open() -> Result<Gpu> {
    static OPEN: Mutex<Option<Gpu>> = Mutex::new(None);
    let mut open = lock(&OPEN);
    if let Some(gpu) = open.as_ref().filter(|gpu| !gpu.context.has_failed.load(Ordering::Relaxed)) {
        return Ok(gpu.clone());
    }
    let adapter = adapters().first().ok_or_else(|| {
        let settings = ["WGPU_BACKEND", "WGPU_ADAPTER_NAME"].into_iter();
        let settings = settings.filter_map(|name| Some(format!(" with {name}={}", std::env::var(name).ok()?)));
        Error::NoAdapter { reason: format!("none was found{}", settings.collect::<String>()) }
    })?;
    let request = adapter.request_device(&wgpu::DeviceDescriptor {
        label: Some("vcycle"),
        required_features: adapter.features() & (wgpu::Features::SHADER_F64 | wgpu::Features::PIPELINE_CACHE),
        required_limits: adapter.limits(),
        ..Default::default()
    });
    let (device, queue) =
        pollster::block_on(request).map_err(|error| Error::NoAdapter { reason: error.to_string() })?;
    Ok(open.insert(Gpu::new(device, queue)).clone())
}

pub(crate) fn check_reaction(g: Option<&Reaction>) -> Result<()> {
    if g.is_some_and(|g| g.as_expression().is_none()) {
        return Err(Error::unsupported(
            "a closure for g runs only on the CPU; give g as an expression, or use the CPU back end",
        ));
    }
    Ok(())
}

/// The type of the best adapter, if that is a real GPU.
pub(crate) fn hardware() -> Option<wgpu::DeviceType> {
    adapters().first().map(|best| best.get_info().device_type).filter(|&kind| kind != wgpu::DeviceType::Cpu)
}
