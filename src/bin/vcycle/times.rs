//! Adds up the times that the library logs for the phases of a solve, for `--verbose`.

use std::sync::{Mutex, PoisonError};

use log::{LevelFilter, Log, Metadata, Record};

/// The seconds of each phase, in the order in which they first ended.
struct Times(Mutex<Vec<(String, f64)>>);

static TIMES: Times = Times(Mutex::new(Vec::new()));

impl Log for Times {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target() == "vcycle::time"
    }

    fn log(&self, record: &Record) {
        let Some(text) = self.enabled(record.metadata()).then(|| record.args().to_string()) else { return };
        let Some((phase, Ok(seconds))) = text.rsplit_once(": ").map(|(phase, seconds)| (phase, seconds.parse())) else {
            return;
        };
        let mut times = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        match times.iter_mut().find(|(name, _)| name == phase) {
            Some((_, total)) => *total += seconds,
            None => times.push((phase.into(), seconds)),
        }
    }

    fn flush(&self) {}
}

pub fn start() {
    if log::set_logger(&TIMES).is_ok() {
        log::set_max_level(LevelFilter::Debug);
    }
}

/// One line for each phase. An indented one is a part of another.
pub fn table() -> String {
    let times = TIMES.0.lock().unwrap_or_else(PoisonError::into_inner);
    times.iter().fold(format!("{:<32}{:>10}", "phase", "ms"), |table, (phase, seconds)| {
        format!("{table}\n{phase:<32}{:>10.2}", 1e3 * seconds)
    })
}
