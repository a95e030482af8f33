//! Errors, reports and flows as bytes, so that every rank can return what only some have.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, PoisonError};

use crate::problem::{Error, Report, Stop};

/// This byte never occurs in UTF-8.
const SEPARATOR: u8 = 0xff;

fn list<T: std::fmt::Debug>(values: &[T]) -> String {
    values.iter().map(|value| format!("{value:?} ")).collect()
}

fn parsed<T: std::str::FromStr>(list: &str) -> Vec<T> {
    list.split_whitespace().flat_map(str::parse).collect()
}

fn joined(words: &[impl AsRef<str>]) -> Vec<u8> {
    words.iter().map(|word| word.as_ref().as_bytes()).collect::<Vec<_>>().join(&SEPARATOR)
}

fn words(bytes: &[u8]) -> Vec<&str> {
    bytes.split(|&byte| byte == SEPARATOR).map(|word| str::from_utf8(word).unwrap_or("")).collect()
}

pub(super) fn encode_error(error: &Error) -> Vec<u8> {
    let words: &[&str] = match error {
        Error::Invalid { name, reason } => &["invalid", name, reason],
        Error::Shape { name, expected, found, rank } => {
            &["shape", name, &list(expected), &list(found), &list(rank.as_slice())]
        }
        Error::Value { name, index, value, requirement } => {
            &["value", name, &list(index), &value.to_string(), requirement]
        }
        Error::Expression { position, reason } => &["expression", &position.to_string(), reason],
        Error::Imbalance { index, share } => &["imbalance", &list(index), &share.to_string()],
        Error::File { path, line, reason } => &["file", &path.to_string_lossy(), &list(line.as_slice()), reason],
        Error::TooLarge { bytes, reason } => &["too large", &bytes.to_string(), reason],
        Error::NoAdapter { reason } => &["no adapter", reason],
        Error::DeviceLimit { reason } => &["device limit", reason],
        Error::Device { reason } => &["device", reason],
        Error::Unsupported { .. } | Error::NotConverged(_) => &[&error.to_string()],
    };
    joined(words)
}

/// Keeps one copy of a text for the life of the program. The crate has only a few requirements on values.
fn interned(text: &str) -> &'static str {
    static KNOWN: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    let kept = known.get(text).copied().unwrap_or_else(|| text.to_owned().leak());
    known.insert(kept);
    kept
}

pub(super) fn decode_error(bytes: &[u8]) -> Error {
    let (words, list) = (words(bytes), parsed::<usize>);
    let real = |text: &str| text.parse().unwrap_or(f64::NAN);
    match words[..] {
        ["invalid", name, reason] => Error::invalid(name, reason),
        ["shape", name, expected, found, rank] => {
            Error::Shape { name: name.into(), expected: list(expected), found: list(found), rank: list(rank).pop() }
        }
        ["value", name, index, value, requirement] => Error::Value {
            name: name.into(),
            index: list(index),
            value: real(value),
            requirement: interned(requirement),
        },
        ["expression", position, reason] => {
            Error::Expression { position: real(position) as usize, reason: reason.into() }
        }
        ["imbalance", index, share] => Error::Imbalance { index: list(index), share: real(share) },
        ["file", path, line, reason] => {
            Error::File { path: path.into(), line: list(line).pop(), reason: reason.into() }
        }
        ["too large", bytes, reason] => Error::TooLarge { bytes: bytes.parse().unwrap_or(0), reason: reason.into() },
        ["no adapter", reason] => Error::NoAdapter { reason: reason.into() },
        ["device limit", reason] => Error::DeviceLimit { reason: reason.into() },
        ["device", reason] => Error::Device { reason: reason.into() },
        _ => Error::unsupported(words.concat()),
    }
}

/// It leaves out what concerns only the sender's device, and the figures of methods that ranks do not have.
pub(super) fn encode_report(report: &Report) -> Vec<u8> {
    let Report { residual, error_estimate, imbalance, setup_seconds, solve_seconds, .. } = *report;
    let words = [
        list(&[report.converged.into(), report.iterations, report.unknowns]),
        list(&[residual, error_estimate, imbalance, setup_seconds, solve_seconds]),
        list(&report.history),
        report.stop.to_string(),
        report.backend.to_string(),
        report.krylov.to_string(),
        report.precision.to_string(),
    ];
    joined(&[&words[..], &report.notes].concat())
}

pub(super) fn decode_report(bytes: &[u8]) -> Option<Report> {
    use Stop::*;
    let words = words(bytes);
    let ([counts, figures, history, stop, backend, krylov, precision], notes) = words.split_first_chunk()?;
    let [converged, iterations, unknowns] = parsed::<usize>(counts).try_into().ok()?;
    let [residual, error_estimate, imbalance, setup_seconds, solve_seconds] = parsed::<f64>(figures).try_into().ok()?;
    let stops = [Tolerance, Rounding, MaxIterations, Stalled, Diverged, Cancelled, AbsoluteTolerance];
    Some(Report {
        converged: converged == 1,
        stop: stops.into_iter().find(|known| known.to_string() == *stop)?,
        iterations,
        residual,
        error_estimate,
        history: parsed(history),
        backend: backend.parse().ok()?,
        krylov: krylov.parse().ok()?,
        precision: precision.parse().ok()?,
        setup_seconds,
        solve_seconds,
        imbalance,
        notes: notes.iter().map(|note| note.to_string()).collect(),
        ..Report::new(unknowns)
    })
}

pub(super) fn encode_flows(flows: &BTreeMap<String, f64>) -> Vec<u8> {
    joined(&Vec::from_iter(flows.iter().flat_map(|(name, flow)| [name.clone(), format!("{flow:?}")])))
}

pub(super) fn decode_flows(bytes: &[u8]) -> Option<BTreeMap<String, f64>> {
    words(bytes).chunks_exact(2).map(|pair| Some((pair[0].into(), pair[1].parse().ok()?))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_arrive_as_they_were_sent() {
        let errors = [
            Error::invalid("grid", "is empty"),
            Error::unsupported("device"),
            Error::Shape { name: "k".into(), expected: vec![3, 4], found: vec![], rank: Some(2) },
            Error::Value { name: "θ".into(), index: vec![7], value: f64::NEG_INFINITY, requirement: "finite" },
            Error::Imbalance { index: vec![0, 1], share: 0.1 + 0.2 },
            Error::File { path: "a/b.toml".into(), line: Some(4), reason: "is odd".into() },
            Error::TooLarge { bytes: u64::MAX, reason: "and more".into() },
            Error::Device { reason: "it was lost".into() },
        ];
        errors
            .iter()
            .for_each(|error| assert_eq!(format!("{:?}", decode_error(&encode_error(error))), format!("{error:?}")));
    }
}
