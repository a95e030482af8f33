//! Standard output and standard error. Neither panics when it cannot be written, as `println!` would.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;
use std::sync::OnceLock;

/// The first failure to write to standard output. The work goes on after it, since it may still have files to write.
static LOSS: OnceLock<io::Error> = OnceLock::new();

/// Remembers a failure to write to standard output.
pub fn watch(written: io::Result<()>) {
    if let Err(error) = written {
        LOSS.get_or_init(|| error);
    }
}

/// Prints a line.
pub fn say(text: impl Display) {
    watch(writeln!(io::stdout(), "{text}"));
}

/// Prints a line to standard error. If that fails, only the exit status is left to tell.
pub fn complain(text: impl Display) {
    drop(writeln!(io::stderr(), "{text}"));
}

/// The status to exit with, which is no success if some of the output was lost.
pub fn finish(status: u8) -> ExitCode {
    watch(io::stdout().flush());
    let Some(error) = LOSS.get() else { return status.into() };
    // A reader such as `head` closes its pipe on purpose, and wants no message.
    if error.kind() != ErrorKind::BrokenPipe {
        complain(format!("error: cannot write to standard output: {error}"));
    }
    status.max(1).into()
}
