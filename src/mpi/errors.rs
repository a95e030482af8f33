//! Errors as bytes, so that every rank can return the one that stopped them all.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use crate::problem::Error;

/// This byte never occurs in UTF-8.
const SEPARATOR: u8 = 0xff;

fn list(values: &[usize]) -> String {
    values.iter().map(|value| format!("{value} ")).collect()
}

pub(super) fn encode(error: &Error) -> Vec<u8> {
    let words: &[&str] = match error {
        Error::Invalid { name, reason } => &["invalid", name, reason],
        Error::Shape { name, expected, found } => &["shape", name, &list(expected), &list(found)],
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
    words.iter().map(|word| word.as_bytes()).collect::<Vec<_>>().join(&SEPARATOR)
}

/// Keeps one copy of a text for the life of the program. The crate has only a few requirements on values.
fn interned(text: &str) -> &'static str {
    static KNOWN: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    let kept = known.get(text).copied().unwrap_or_else(|| text.to_owned().leak());
    known.insert(kept);
    kept
}

pub(super) fn decode(bytes: &[u8]) -> Error {
    let words: Vec<_> = bytes.split(|&byte| byte == SEPARATOR).map(|word| str::from_utf8(word).unwrap_or("")).collect();
    let list = |text: &str| text.split_whitespace().flat_map(str::parse).collect::<Vec<usize>>();
    let real = |text: &str| text.parse().unwrap_or(f64::NAN);
    match words[..] {
        ["invalid", name, reason] => Error::invalid(name, reason),
        ["shape", name, expected, found] => {
            Error::Shape { name: name.into(), expected: list(expected), found: list(found) }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errors_arrive_as_they_were_sent() {
        let errors = [
            Error::invalid("grid", "is empty"),
            Error::unsupported("device"),
            Error::Shape { name: "k".into(), expected: vec![3, 4], found: vec![] },
            Error::Value { name: "θ".into(), index: vec![7], value: f64::NEG_INFINITY, requirement: "finite" },
            Error::Imbalance { index: vec![0, 1], share: 0.1 + 0.2 },
            Error::File { path: "a/b.toml".into(), line: Some(4), reason: "is odd".into() },
            Error::TooLarge { bytes: u64::MAX, reason: "and more".into() },
            Error::Device { reason: "it was lost".into() },
        ];
        errors.iter().for_each(|error| assert_eq!(format!("{:?}", decode(&encode(error))), format!("{error:?}")));
    }
}
