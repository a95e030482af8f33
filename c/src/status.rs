//! Status codes and their messages, and the guard that keeps panics and floating-point exceptions from the caller.

use std::cell::RefCell;
use std::ffi::{CString, c_char};
use std::panic::{AssertUnwindSafe, catch_unwind};

use vcycle::{Error, with_default_floats};

/// The outcome of a call. After any but the first, `vcycle_message` names the cause.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub enum Status {
    VcycleOk = 0,
    /// Nothing has been changed.
    VcycleBadInput = 1,
    /// u holds the last iterate, and the report says why the solve ended.
    VcycleNotConverged = 2,
    VcycleTooLarge = 3,
    /// There is no GPU, or it has failed.
    VcycleDeviceFailed = 4,
    /// This is a fault in vcycle. The handle should only be freed, and under MPI the program should abort.
    VcycleInternalError = 5,
}

pub struct Failure {
    status: Status,
    pub message: String,
}

pub type Outcome<T = ()> = Result<T, Failure>;

pub fn bad_input(message: impl Into<String>) -> Failure {
    Failure { status: Status::VcycleBadInput, message: message.into() }
}

pub fn too_large(name: &str) -> Failure {
    Failure { status: Status::VcycleTooLarge, message: format!("there is no memory for a copy of {name}") }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::NotConverged(_) => Status::VcycleNotConverged,
            Error::TooLarge { .. } => Status::VcycleTooLarge,
            _ if error.is_bad_input() => Status::VcycleBadInput,
            _ => Status::VcycleDeviceFailed,
        };
        Self { status, message: error.to_string() }
    }
}

thread_local!(static MESSAGE: RefCell<CString> = RefCell::default());

pub fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

pub fn last_message() -> *const c_char {
    MESSAGE.try_with(|message| message.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

/// Does the work of a call, and turns any failure or panic into a status and a message.
pub fn guarded(work: impl FnOnce() -> Outcome) -> Status {
    let outcome = with_default_floats(|| catch_unwind(AssertUnwindSafe(work))).unwrap_or_else(|panic| {
        let cause = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        let message = format!("vcycle has a fault: {}", cause.unwrap_or("it panicked"));
        Err(Failure { status: Status::VcycleInternalError, message })
    });
    let Err(Failure { status, message }) = outcome else { return Status::VcycleOk };
    // The thread's storage is gone only while the thread ends, and then nobody is left to read the message.
    MESSAGE.try_with(|last| last.replace(c_string(&message))).map_or(status, |_| status)
}
