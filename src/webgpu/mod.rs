//! A wgpu device, and the description of a dispatch on it. Nothing here knows of problems, so options can name a device.

pub(crate) mod context;
#[cfg(test)]
pub(crate) mod faults;
mod handle;
pub(crate) mod launch;
mod pipeline_cache;
pub(crate) mod profile;
pub(crate) mod shader;

pub use handle::{Gpu, Tuning};
