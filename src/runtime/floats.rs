//! The floating-point environment, which a caller in another language may have changed.

#[cfg(any(unix, windows))]
use self::environment::Saved;

#[cfg(any(unix, windows))]
mod environment {
    use std::ffi::c_int;

    /// A thread's own environment, which it gets back when this is dropped. It has room for any platform's `fenv_t`.
    #[repr(C, align(16))]
    pub struct Saved([u8; 128]);

    unsafe extern "C" {
        fn feholdexcept(saved: *mut Saved) -> c_int;
        fn fesetenv(saved: *const Saved) -> c_int;
        safe fn fesetround(direction: c_int) -> c_int;
    }

    const TO_NEAREST: c_int = 0;

    impl Saved {
        /// Turns all traps off, and rounds to nearest.
        pub fn for_defaults() -> Self {
            let mut saved = Self([0; 128]);
            // SAFETY: There is room for an `fenv_t`, and the new environment is the one that Rust code assumes.
            unsafe { feholdexcept(&mut saved) };
            fesetround(TO_NEAREST);
            if cfg!(all(target_os = "linux", any(target_env = "gnu", target_env = "musl"))) {
                // A program that was linked with -ffast-math flushes subnormal numbers to zero, which this undoes.
                // SAFETY: Both C libraries define `FE_DFL_ENV` as this address, and do not read from it.
                unsafe { fesetenv(std::ptr::without_provenance(usize::MAX)) };
            }
            saved
        }
    }

    impl Drop for Saved {
        fn drop(&mut self) {
            // SAFETY: `feholdexcept` has filled it in.
            unsafe { fesetenv(self) };
        }
    }
}

/// Does `work` without floating-point traps, and then gives the thread its own traps, rounding and flags back. The C
/// interface and the Python package use this, and it is not stable.
///
/// A valid solve makes infinities and NaNs on purpose. A new thread inherits the environment of the one that starts it,
/// so the threads that the work starts have no traps either, whether they are a pool's or a GPU driver's.
pub fn with_default_floats<R>(work: impl FnOnce() -> R) -> R {
    /// The compiler takes arithmetic to have no side effects, so only a call keeps it between the two changes.
    #[inline(never)]
    fn call<R>(work: impl FnOnce() -> R) -> R {
        std::hint::black_box(std::hint::black_box(work)())
    }
    #[cfg(any(unix, windows))]
    let _saved = Saved::for_defaults();
    call(work)
}
