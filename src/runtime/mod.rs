//! The host's resources: memory, vector instructions and threads.

pub(crate) mod memory;
pub(crate) mod simd;
mod threads;

pub(crate) use threads::ThreadPool;
