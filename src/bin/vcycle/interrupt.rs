//! Removes unfinished files when a signal ends the command, since no destructor runs then.

use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

static UNFINISHED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// The files to remove. A signal waits while this is held, so a file can be made and listed in one step.
pub fn unfinished() -> MutexGuard<'static, Vec<PathBuf>> {
    #[cfg(unix)]
    {
        static WATCHING: std::sync::Once = std::sync::Once::new();
        WATCHING.call_once(watch);
    }
    UNFINISHED.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Whether a signal has its default action. One that is ignored, as under `nohup`, must stay so.
#[cfg(unix)]
fn is_fatal(signal: libc::c_int) -> bool {
    // SAFETY: The structure is plain data, and without a new action the call only reads the present one.
    unsafe {
        let mut present: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut present) == 0 && present.sa_sigaction == libc::SIG_DFL
    }
}

/// Starts a thread that waits for a signal, removes the files, and then lets the signal end the process.
#[cfg(unix)]
fn watch() {
    let (ready, wait) = std::sync::mpsc::channel::<()>();
    // The thread takes the signals over itself, so that they keep their effect if it cannot be started.
    let watcher = move || {
        let endings = [libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT, libc::SIGXCPU, libc::SIGXFSZ];
        let signals = signal_hook::iterator::Signals::new(endings.into_iter().filter(|&signal| is_fatal(signal)));
        drop(ready);
        if let Some(signal) = signals.ok().and_then(|mut signals| signals.forever().next()) {
            // The list stays locked to the end, so that no further file is begun.
            let files = UNFINISHED.lock().unwrap_or_else(PoisonError::into_inner);
            files.iter().for_each(|path| drop(std::fs::remove_file(path)));
            drop(signal_hook::low_level::emulate_default_handler(signal));
        }
    };
    drop(std::thread::Builder::new().spawn(watcher));
    wait.iter().for_each(drop);
}
