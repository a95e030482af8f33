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

/// Does one phase of a solve, and logs its time.
pub(crate) fn timed<R>(phase: &str, work: impl FnOnce() -> R) -> R {
    let (started, result) = (std::time::Instant::now(), work());
    log::debug!("{phase}: {:.2?}", started.elapsed());
    result
}

pub(crate) fn tune(name: &str, default: f64) -> f64 {
    std::env::var(name).map_or(default, |v| v.parse().unwrap())
} //TUNE
