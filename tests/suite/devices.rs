//! The back ends under test. Devices get only WebGPU's default limits, and a missing one is a failure.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::Path;
use std::sync::{Mutex, OnceLock};

use vcycle::interop::{Gpu, adapters, wgpu};
use vcycle::{Backend, Options, Report};

pub fn open(with_f64: bool, limits: wgpu::Limits) -> Gpu {
    static OPENING: Mutex<()> = Mutex::new(());
    let _turn = OPENING.lock();
    let has_f64 = |adapter: &wgpu::Adapter| adapter.features().contains(wgpu::Features::SHADER_F64);
    let adapters = adapters();
    let adapter =
        adapters.iter().find(|adapter| has_f64(adapter) == with_f64).or(adapters.first().filter(|_| !with_f64));
    let adapter = adapter.expect("no GPU adapter, or none with f64: scripts/test installs the software ones");
    let required_features = if with_f64 { wgpu::Features::SHADER_F64 } else { wgpu::Features::empty() };
    let request = adapter.request_device(&wgpu::DeviceDescriptor {
        required_features,
        required_limits: limits,
        ..Default::default()
    });
    let (device, queue) = pollster::block_on(request).unwrap();
    Gpu::new(device, queue)
}

/// A device with f64, and one without.
pub fn gpus() -> &'static [Gpu; 2] {
    static GPUS: OnceLock<[Gpu; 2]> = OnceLock::new();
    GPUS.get_or_init(|| {
        log::set_logger(&Watcher).map(|()| log::set_max_level(log::LevelFilter::Trace)).unwrap();
        [true, false].map(|with_f64| open(with_f64, wgpu::Limits::default()))
    })
}

/// Saves each shader that is compiled, for `scripts/check-shaders`, and aborts on a complaint of the validation layers.
/// Those speak only through the log, from inside the driver, where a panic cannot unwind.
struct Watcher;

impl log::Log for Watcher {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.level() == log::Level::Error || metadata.target() == "vcycle::shader"
    }

    fn log(&self, record: &log::Record) {
        if record.target() == "vcycle::shader" {
            let (text, folder) = (record.args().to_string(), Path::new(env!("CARGO_TARGET_TMPDIR")).join("shaders"));
            let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(&text);
            let name = format!("{}-{hash:x}.wgsl", text.lines().next().unwrap().trim_start_matches("// "));
            std::fs::create_dir_all(&folder).and_then(|()| std::fs::write(folder.join(name), text)).unwrap();
        } else if record.level() == log::Level::Error && record.args().to_string().contains("VALIDATION") {
            drop(std::io::Write::write_fmt(&mut std::io::stderr(), format_args!("{}\n", record.args())));
            std::process::abort();
        }
    }

    fn flush(&self) {}
}

pub fn has_f64(gpu: &Gpu) -> bool {
    gpu.device().features().contains(wgpu::Features::SHADER_F64)
}

pub fn cpu() -> Options {
    Options::new().backend(Backend::Cpu)
}

/// The options on the CPU, and then on each device.
pub fn everywhere(options: &Options) -> [Options; 3] {
    [options.clone().backend(Backend::Cpu), options.clone().gpu(&gpus()[0]), options.clone().gpu(&gpus()[1])]
}

/// `backend` is an index into [`everywhere`].
#[track_caller]
pub fn assert_ran_on(backend: usize, report: &Report) {
    assert_eq!(report.backend, if backend == 0 { Backend::Cpu } else { Backend::Gpu });
    assert!(backend == 0 || report.counters.unwrap().dispatches > 0);
}
