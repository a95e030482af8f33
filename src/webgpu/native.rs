//! Waiting for a device where a thread may block. `browser.rs` has the same functions for WebAssembly.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::OnceLock;
use std::time::Duration;

use super::context::Context;

/// Runs any calls of vcycle without blocking the caller, as their `async` form. It needs no particular executor.
///
/// Natively the work gets a thread. In a browser it gets a stack of its own on the page's thread, which is suspended
/// whenever the device has to be waited for. There, all calls that wait must be made inside it.
///
/// ```
/// use vcycle::interop::{Gpu, unblock};
/// use vcycle::{Grid, Options, Problem, Solver};
/// # pollster::block_on(async {
/// let gpu = unblock(Gpu::open).await?;
/// let mut solver = unblock(move || Solver::new(&Problem::new(Grid::new([200])), &Options::new().gpu(&gpu))).await?;
/// let (solution, solver) = unblock(move || (solver.solve(8.0), solver)).await;
/// assert!((solution?.u[[100]] - 1.0).abs() < 1e-7);
/// # Ok::<(), vcycle::Error>(())
/// # }).unwrap();
/// ```
pub async fn unblock<R: Send + 'static>(work: impl FnOnce() -> R + Send + 'static) -> R {
    let (sender, receiver) = futures_channel::oneshot::channel();
    std::thread::spawn(move || sender.send(catch_unwind(AssertUnwindSafe(work))).is_ok());
    receiver.await.expect("the thread always answers").unwrap_or_else(|panic| resume_unwind(panic))
}

pub(crate) fn block_on<F: Future + 'static>(future: F) -> Result<F::Output, String> {
    Ok(pollster::block_on(future))
}

/// The search for adapters is slow, so it is made once.
pub(crate) fn adapters_by(search: fn() -> Result<Vec<wgpu::Adapter>, String>) -> Result<Vec<wgpu::Adapter>, String> {
    static FOUND: OnceLock<Result<Vec<wgpu::Adapter>, String>> = OnceLock::new();
    FOUND.get_or_init(search).clone()
}

/// Blocks until the device has finished all submitted work.
pub(super) fn finish(device: &wgpu::Device) -> Result<(), String> {
    device.poll(wgpu::PollType::wait_indefinitely()).map(drop).map_err(|error| error.to_string())
}

/// A callback for wgpu, and the call that takes its value once the device has finished.
pub(crate) fn callback<T: Send + 'static>() -> (impl FnOnce(T) + Send + 'static, impl FnOnce() -> Result<T, String>) {
    let (sender, receiver) = std::sync::mpsc::channel();
    // Another thread's poll may be the one that calls back, a moment later.
    let take = move || receiver.recv_timeout(Duration::from_secs(10)).map_err(|_| super::LOST.into());
    (move |value| drop(sender.send(value)), take)
}

/// Reads error scopes, which answer at once here.
#[derive(Debug, Default)]
pub(super) struct Errors {}

impl Errors {
    /// Closes the scopes, the last first, and describes the first error that they have caught.
    pub fn first(&self, context: &Context, scopes: [wgpu::ErrorScopeGuard; 3]) -> Option<String> {
        let errors: Vec<_> = scopes.into_iter().rev().filter_map(|scope| pollster::block_on(scope.pop())).collect();
        errors.first().map(|error| match error {
            wgpu::Error::Validation { .. } | wgpu::Error::Internal { .. } if is_lost(context) => {
                "the device was lost, or its driver could not build a pipeline".into()
            }
            error => super::describe(error),
        })
    }
}

/// Whether even a new buffer is invalid. A lost device bypasses the error scopes, which see only its consequences.
fn is_lost(context: &Context) -> bool {
    let scope = context.device.push_error_scope(wgpu::ErrorFilter::Validation);
    context.queue.write_buffer(&context.buffer(4, wgpu::BufferUsages::COPY_DST), 0, &[0; 4]);
    pollster::block_on(scope.pop()).is_some()
}
