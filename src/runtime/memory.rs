//! Large allocations: refused early when they cannot fit, fallible, and cheap to fault in.

use std::ops::{Deref, DerefMut};
use std::sync::OnceLock;

use bytemuck::Pod;

use crate::problem::{Error, Result};

/// Below this size the checks cost more than the risk that they guard against.
const LARGE_BYTES: usize = 4 << 20;

/// Refuses a need that passes the machine's memory or a cap on this process, touching no pages.
pub(crate) fn check(bytes: f64) -> Result<()> {
    let refuse = |reason: String| Err(Error::TooLarge { bytes: bytes as u64, reason });
    if bytes < LARGE_BYTES as f64 {
        return Ok(());
    }
    static CAPACITY: OnceLock<Option<u64>> = OnceLock::new();
    if let Some(capacity) = CAPACITY.get_or_init(capacity).filter(|&capacity| bytes > capacity as f64) {
        return refuse(format!("and this machine allows {} MiB", capacity >> 20));
    }
    let mut probe = Vec::<u8>::new();
    if probe.try_reserve_exact(bytes as usize).is_err() {
        return refuse("which the system refuses to reserve".into());
    }
    std::hint::black_box(&probe);
    Ok(())
}

/// The least of the physical memory and a container's cap. Linux grants more and then kills.
fn capacity() -> Option<u64> {
    let number = |path: &str, word: usize| -> Option<u64> {
        std::fs::read_to_string(path).ok()?.split_whitespace().nth(word)?.parse().ok()
    };
    let physical = number("/proc/meminfo", 1).map(|kib| kib << 10);
    let caps = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"].map(|path| number(path, 0));
    caps.into_iter().chain([physical]).flatten().min()
}

/// A vector of zeros whose pages are first touched by whoever uses them.
pub(crate) fn zeroed<T: Pod>(len: usize) -> Result<Vec<T>> {
    let mut values = bytemuck::allocation::try_zeroed_vec::<T>(len).map_err(|()| Error::TooLarge {
        bytes: (len as u64).saturating_mul(size_of::<T>() as u64),
        reason: "more in one piece, which the system refuses".into(),
    })?;
    if size_of_val(values.as_slice()) >= LARGE_BYTES {
        prefer_huge_pages(&mut values);
    }
    Ok(values)
}

/// Makes room for a guess at how many values will follow. Growing step by step would copy them, and fault twice.
pub(crate) fn expect_more<T>(values: &mut Vec<T>, more: usize) {
    if values.try_reserve_exact(more).is_ok() && more * size_of::<T>() >= LARGE_BYTES {
        prefer_huge_pages(values.spare_capacity_mut());
    }
}

/// Faulting in 4 KiB pages takes as long as a whole solve.
#[cfg(target_os = "linux")]
fn prefer_huge_pages<T>(values: &mut [T]) {
    const ALIGNMENT: usize = 1 << 16;
    let start = values.as_mut_ptr().cast::<u8>();
    let skipped = start.align_offset(ALIGNMENT);
    let len = size_of_val(values).saturating_sub(skipped) / ALIGNMENT * ALIGNMENT;
    // SAFETY: the range lies inside an allocation that we borrow exclusively, and this advice
    // changes neither its contents nor its protection. A refusal is harmless.
    unsafe { libc::madvise(start.wrapping_add(skipped).cast(), len, libc::MADV_HUGEPAGE) };
}

#[cfg(not(target_os = "linux"))]
fn prefer_huge_pages<T>(_: &mut [T]) {}

/// Zeros that start on a cache line, so that vector loads do not straddle two.
#[derive(Debug, Default)]
pub(crate) struct Aligned<T> {
    values: Vec<T>,
    start: usize,
    len: usize,
}

impl<T: Pod> Aligned<T> {
    pub fn zeroed(len: usize) -> Result<Self> {
        const LINE: usize = 64;
        let values = zeroed::<T>(len + LINE)?;
        Ok(Self { start: values.as_ptr().align_offset(LINE).min(LINE), values, len })
    }

    /// Becomes `len` zeros, in the same allocation if the length is the same.
    pub fn reset(&mut self, len: usize) -> Result<()> {
        if self.len == len {
            self.fill(T::zeroed());
        } else {
            *self = Self::zeroed(len)?;
        }
        Ok(())
    }
}

impl<T> Deref for Aligned<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        &self.values[self.start..self.start + self.len]
    }
}

impl<T> DerefMut for Aligned<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.values[self.start..self.start + self.len]
    }
}

/// Lends this thread's row-sized scratch space, with stale contents. It outlives the call, so that
/// repeated solves allocate nothing even in 1D, where a row is the whole grid.
pub(crate) fn with_scratch<T: Pod, R>(len: usize, work: impl FnOnce(&mut [T]) -> R) -> R {
    thread_local!(static SCRATCH: std::cell::Cell<Vec<f64>> = const { std::cell::Cell::new(Vec::new()) });
    let mut words = SCRATCH.take();
    words.resize(words.len().max(len + 8), 0.0);
    let start = words.as_ptr().align_offset(64).min(8);
    let result = work(&mut bytemuck::cast_slice_mut(&mut words[start..])[..len]);
    SCRATCH.set(words);
    result
}
