//! The host's resources: memory, vector instructions, threads and other processes.

mod floats;
pub(crate) mod memory;
mod route;
pub(crate) mod simd;
pub(crate) mod team;
mod threads;

pub use floats::with_default_floats;
pub(crate) use route::{GlobalId, Route, Runs};
pub(crate) use team::Team;
pub(crate) use threads::{ThreadPool, larger};
