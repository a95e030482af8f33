//! The iteration count of each test problem, stored in `iterations.txt` with one line for each test.
//!
//! A limit lets a method get worse unnoticed until it is reached. A stored count does not. After a
//! change that is meant to alter counts, run the suite with `VCYCLE_RECORD=1` and review the difference.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::{LazyLock, Mutex};

use vcycle::Report;

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/suite/iterations.txt");

static COUNTS: LazyLock<Mutex<BTreeMap<String, Vec<usize>>>> = LazyLock::new(|| {
    let parse = |line: &str| {
        let mut words = line.split(' ');
        (words.next().unwrap().to_owned(), words.map(|word| word.parse().unwrap()).collect())
    };
    Mutex::new(std::fs::read_to_string(FILE).unwrap().lines().map(parse).collect())
});

thread_local! {
    /// How many counts the test on this thread has checked.
    static CHECKED: Cell<usize> = const { Cell::new(0) };
}

/// Returns a report's iteration count, after checking that it is within one of the stored count.
#[track_caller]
pub fn pinned(report: &Report) -> usize {
    let (test, position) = (std::thread::current().name().unwrap().to_owned(), CHECKED.replace(CHECKED.get() + 1));
    let mut all = COUNTS.lock().unwrap();
    if std::env::var_os("VCYCLE_RECORD").is_some() {
        all.entry(test.clone()).or_default().splice(position.., [report.iterations]);
        let line = |(test, counts): (&String, &Vec<usize>)| {
            counts.iter().fold(test.clone(), |line, count| format!("{line} {count}")) + "\n"
        };
        std::fs::write(FILE, all.iter().map(line).collect::<String>()).unwrap();
    }
    let stored = all.get(&test).and_then(|counts| counts.get(position)).copied();
    drop(all);
    assert!(
        stored.is_some_and(|stored| stored.abs_diff(report.iterations) <= 1),
        "solve {position} of this test is stored with {stored:?} iterations: {report}"
    );
    report.iterations
}
