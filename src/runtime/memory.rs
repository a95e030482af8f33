//! Allocation of large arrays. A need that cannot be met becomes an error instead of an abort, and huge pages are
//! requested to make the first use of an array cheaper.

use std::ops::{Deref, DerefMut};
use std::sync::OnceLock;

use bytemuck::Pod;

use crate::problem::{Error, Result};

/// Smaller allocations are neither checked in advance nor given huge pages, as the system calls would not pay.
const LARGE_BYTES: usize = 4 << 20;

/// Fails if `bytes` exceeds the machine's memory or a limit on this process. It touches no pages, so it is cheap.
pub(crate) fn check(bytes: f64) -> Result<()> {
    let refuse = |reason: String| Err(Error::TooLarge { bytes: bytes as u64, reason });
    if bytes < LARGE_BYTES as f64 {
        return Ok(());
    }
    static CAPACITY: OnceLock<Option<u64>> = OnceLock::new();
    if let Some(capacity) = CAPACITY.get_or_init(capacity).filter(|&capacity| bytes > capacity as f64) {
        return refuse(format!("and this machine allows {} MiB", capacity >> 20));
    }
    // Reserving the space reveals limits on the address space. `black_box` stops the compiler from removing that.
    let mut probe = Vec::<u8>::new();
    if probe.try_reserve_exact(bytes as usize).is_err() {
        return refuse("which the system refuses to reserve".into());
    }
    std::hint::black_box(&probe);
    Ok(())
}

/// The lesser of the physical memory and the container's limit, on Linux. A successful allocation proves nothing
/// there, because the kernel overcommits and kills the process when the pages are used.
fn capacity() -> Option<u64> {
    if cfg!(target_pointer_width = "32") {
        return Some(isize::MAX as u64);
    }
    let number = |path: &str, word: usize| -> Option<u64> {
        std::fs::read_to_string(path).ok()?.split_whitespace().nth(word)?.parse().ok()
    };
    let physical = number("/proc/meminfo", 1).map(|kib| kib << 10);
    let caps = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"].map(|path| number(path, 0));
    caps.into_iter().chain([physical]).flatten().min()
}

/// Allocates a vector of zeros without writing to it, so its page faults fall to the threads that first use it.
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

/// Gives a vector the length `len`, with stale contents. It keeps its allocation if that is large enough,
/// and otherwise gets some room to grow, as the next call will want about as much again.
pub(crate) fn refit<T: Pod>(values: &mut Vec<T>, len: usize) -> Result<()> {
    if values.capacity() < len {
        *values = Vec::new();
        *values = zeroed(len + len / 32)?;
    }
    values.resize(len, T::zeroed());
    Ok(())
}

/// Lends the first `len` values of a vector, with stale contents. It never shrinks, so that it need not be filled to grow back.
pub(crate) fn at_least<T: Pod>(values: &mut Vec<T>, len: usize) -> Result<&mut [T]> {
    refit(values, len.max(values.len())).map(|()| &mut values[..len])
}

/// Reserves room for an estimated number of further values, if it can. Growing step by step would copy the values and
/// fault in new pages each time.
pub(crate) fn expect_more<T>(values: &mut Vec<T>, more: usize) {
    if values.try_reserve_exact(more).is_ok() && more * size_of::<T>() >= LARGE_BYTES {
        prefer_huge_pages(values.spare_capacity_mut());
    }
}

/// Asks for transparent huge pages, because faulting an array in by 4 KiB pages can take as long as a whole solve.
#[cfg(target_os = "linux")]
fn prefer_huge_pages<T>(values: &mut [T]) {
    // `madvise` needs a range that starts on a page, and this is a multiple of the usual page sizes.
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

/// An array that starts on a cache line, so that aligned vector loads never straddle two lines.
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

    /// Becomes `len` zeros, in the same allocation if that is about the right size.
    pub fn reset(&mut self, len: usize) -> Result<()> {
        let capacity = self.values.len() - self.start;
        if (len..=2 * len + 1024).contains(&capacity) {
            self.len = len;
            self.fill(T::zeroed());
        } else {
            // An array that has changed size once, as those of algebraic levels do, gets room to grow.
            *self = Self { len, ..Self::zeroed(if self.len == 0 { len } else { len + len / 8 })? };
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

/// Lends `len` values of this thread's scratch space, aligned to a cache line and with arbitrary contents. `T` must
/// be no larger than f64. The space is kept between calls, so that repeated solves allocate nothing even in 1D, where
/// a scratch row is as long as the whole grid.
pub(crate) fn with_scratch<T: Pod, R>(len: usize, work: impl FnOnce(&mut [T]) -> R) -> R {
    thread_local!(static SCRATCH: std::cell::Cell<Vec<f64>> = const { std::cell::Cell::new(Vec::new()) });
    let mut words = SCRATCH.take();
    words.resize(words.len().max((len * size_of::<T>()).div_ceil(8) + 8), 0.0);
    let start = words.as_ptr().align_offset(64).min(8);
    let result = work(&mut bytemuck::cast_slice_mut(&mut words[start..])[..len]);
    SCRATCH.set(words);
    result
}
