//! Keeps compiled pipelines in a file from one run to the next, where wgpu offers that.
//!
//! A cache only saves time, so a file that cannot be read or written is passed over.

use std::env::var_os;
use std::path::PathBuf;

#[derive(Debug)]
pub(super) struct PipelineCache {
    pub cache: wgpu::PipelineCache,
    file: PathBuf,
}

/// The folder that the user has named, or for a real GPU one in the user's cache. An empty name asks for none.
fn folder(info: &wgpu::AdapterInfo) -> Option<PathBuf> {
    if let Some(named) = var_os("VCYCLE_CACHE") {
        return (!named.is_empty()).then(|| named.into());
    }
    let of_system = ["XDG_CACHE_HOME", "LOCALAPPDATA"].into_iter().filter_map(var_os).map(PathBuf::from);
    let base = of_system.chain(std::env::home_dir().map(|home| home.join(".cache"))).find(|base| base.is_absolute())?;
    (info.device_type != wgpu::DeviceType::Cpu).then(|| base.join("vcycle"))
}

impl PipelineCache {
    pub fn open(device: &wgpu::Device) -> Option<Self> {
        let info = device.features().contains(wgpu::Features::PIPELINE_CACHE).then(|| device.adapter_info())?;
        let file = folder(&info)?.join(wgpu::util::pipeline_cache_key(&info)?);
        let data = std::fs::read(&file).ok();
        let descriptor = wgpu::PipelineCacheDescriptor { label: Some("vcycle"), data: data.as_deref(), fallback: true };
        // SAFETY: The data must come from `get_data`. Only `save` writes the file, and replaces it whole. wgpu discards
        // data that was cut short, or was saved for another driver.
        Some(Self { cache: unsafe { device.create_pipeline_cache(&descriptor) }, file })
    }

    pub fn save(&self) {
        let (Some(data), Some(folder)) = (self.cache.get_data(), self.file.parent()) else { return };
        let write = || {
            std::fs::create_dir_all(folder)?;
            let partial = tempfile::NamedTempFile::new_in(folder)?;
            std::fs::write(&partial, data)?;
            partial.persist(&self.file).map(drop).map_err(std::io::Error::from)
        };
        write().unwrap_or_else(|error| log::debug!("could not save {}: {error}", self.file.display()));
    }
}
