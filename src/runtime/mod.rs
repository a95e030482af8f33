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

/// Logs the time of one phase of a solve. The command adds these up for `--verbose`.
pub(crate) fn log_time(phase: impl std::fmt::Display, time: std::time::Duration) {
    log::debug!(target: "vcycle::time", "{phase}: {}", time.as_secs_f64());
}

/// Does one phase of a solve, and logs its time.
pub(crate) fn timed<R>(phase: impl std::fmt::Display, work: impl FnOnce() -> R) -> R {
    let (started, result) = (web_time::Instant::now(), work());
    log_time(phase, started.elapsed());
    result
}
