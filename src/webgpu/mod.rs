//! A wgpu device, and the description of a dispatch on it. Nothing here knows of problems, so options can name a device.

pub(crate) mod context;
#[cfg(test)]
pub(crate) mod faults;
mod handle;
pub(crate) mod launch;
mod pipeline_cache;
pub(crate) mod profile;
pub(crate) mod shader;
#[cfg_attr(target_family = "wasm", path = "browser.rs")]
#[cfg_attr(not(target_family = "wasm"), path = "native.rs")]
pub(crate) mod waiting;

pub use handle::{Gpu, Tuning};

pub(crate) const LOST: &str = "the device was lost or destroyed";

/// An error of wgpu in one line.
fn describe(error: &wgpu::Error) -> String {
    match error {
        wgpu::Error::OutOfMemory { .. } => "it ran out of memory".into(),
        error => error.to_string().split_whitespace().collect::<Vec<_>>().join(" "),
    }
}
