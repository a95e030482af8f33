//! Finding and opening adapters.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::Ordering;

use super::Gpu;
use crate::problem::{Error, Reaction, Result};
use crate::webgpu::context::lock;
use crate::webgpu::waiting;

/// This tells identical cards apart, for example one for each rank.
const INDEX_VARIABLE: &str = "VCYCLE_ADAPTER_INDEX";

impl Gpu {
    /// The device that [`Backend::Gpu`](crate::Backend::Gpu) uses: the first of [`adapters`](crate::interop::adapters), or the one
    /// at the index in the environment variable `VCYCLE_ADAPTER_INDEX`.
    pub fn open() -> Result<Self> {
        open()
    }

    /// The device of the adapter at this index among the [`adapters`](crate::interop::adapters).
    pub fn open_at(index: usize) -> Result<Self> {
        open_at(index)
    }
}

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
pub(crate) fn adapters() -> Vec<wgpu::Adapter> {
    waiting::adapters_by(search).unwrap_or_default()
}

fn search() -> Result<Vec<wgpu::Adapter>, String> {
    let descriptor = wgpu::InstanceDescriptor::new_without_display_handle_from_env();
    if !descriptor.backends.intersects(wgpu::Instance::enabled_backend_features()) {
        return Ok(Vec::new());
    }
    #[cfg(target_os = "linux")]
    silence_wayland();
    let mut adapters = waiting::block_on(async {
        let (backends, instance) = (descriptor.backends, wgpu::Instance::new(descriptor));
        if cfg!(target_family = "wasm") {
            // A browser offers one adapter, which on a laptop is the weaker unless it is told otherwise.
            let power_preference = wgpu::PowerPreference::HighPerformance;
            let options = wgpu::RequestAdapterOptions { power_preference, ..Default::default() };
            return Vec::from_iter(instance.request_adapter(&options).await);
        }
        instance.enumerate_adapters(backends).await
    })?;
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
    Ok(adapters)
}

/// The place among the [`adapters`] of the one that the library opens by itself.
fn chosen_index() -> Result<usize> {
    let refuse = |text: String| Error::invalid(INDEX_VARIABLE, format!("must be a whole number, not \"{text}\""));
    std::env::var(INDEX_VARIABLE).map_or(Ok(0), |text| text.trim().parse().map_err(|_| refuse(text)))
}

pub(crate) fn open() -> Result<Gpu> {
    open_at(chosen_index()?)
}

/// One device for each adapter serves the whole process: opening is slow, and unsafe on several threads at once.
pub(super) fn open_at(index: usize) -> Result<Gpu> {
    static OPEN: Mutex<BTreeMap<usize, Gpu>> = Mutex::new(BTreeMap::new());
    let mut open = lock(&OPEN);
    if let Some(gpu) = open.get(&index).filter(|gpu| !gpu.context.has_failed.load(Ordering::Relaxed)) {
        return Ok(gpu.clone());
    }
    let adapters = waiting::adapters_by(search).map_err(|reason| Error::NoAdapter { reason })?;
    let adapter = adapters.get(index).cloned().ok_or_else(|| {
        let settings = ["WGPU_BACKEND", "WGPU_ADAPTER_NAME"].into_iter();
        let settings = settings.filter_map(|name| Some(format!(" with {name}={}", std::env::var(name).ok()?)));
        let reason = match adapters.len() {
            0 => "none was found".into(),
            count => format!("the index {index} is beyond the {count} that were found"),
        };
        Error::NoAdapter { reason: reason + &settings.collect::<String>() }
    })?;
    let useful = wgpu::Features::SHADER_F64 | wgpu::Features::PIPELINE_CACHE | wgpu::Features::TIMESTAMP_QUERY;
    let request = waiting::block_on(async move {
        let (required_features, required_limits) = (adapter.features() & useful, adapter.limits());
        let wanted =
            wgpu::DeviceDescriptor { label: Some("vcycle"), required_features, required_limits, ..Default::default() };
        adapter.request_device(&wanted).await.map_err(|error| error.to_string())
    });
    let (device, queue) = request.flatten().map_err(|reason| Error::NoAdapter { reason })?;
    open.insert(index, Gpu::new(device, queue));
    Ok(open[&index].clone())
}

pub(crate) fn check_reaction(g: Option<&Reaction>) -> Result<()> {
    if g.is_some_and(|g| g.as_expression().is_none()) {
        return Err(Error::unsupported(
            "a closure for g runs only on the CPU; give g as an expression, or use the CPU back end",
        ));
    }
    Ok(())
}

/// The type of the chosen adapter, if that is a real GPU.
pub(crate) fn hardware() -> Option<wgpu::DeviceType> {
    adapters()
        .get(chosen_index().ok()?)
        .map(|best| best.get_info().device_type)
        .filter(|&kind| kind != wgpu::DeviceType::Cpu)
}
