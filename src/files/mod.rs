//! Problem files and field files, as people really save them.
//!
//! ```
//! use vcycle::files::{Equation, ProblemFile};
//! let file = ProblemFile::parse("[grid]\ncells = [40]\n[equation]\nf = 8", "inline.toml")?;
//! let Equation::Differences(problem) = &file.equation else { unreachable!() };
//! assert!((vcycle::solve(problem, &file.f, &file.options)?.u[[20]] - 1.0).abs() < 1e-8);
//! # Ok::<(), vcycle::Error>(())
//! ```

mod document;
mod npy;
mod problem;
mod table;
mod text;

use std::io::Read;
use std::path::Path;

use ndarray::{ArrayD, Axis};
pub use problem::{Equation, ProblemFile};

use crate::problem::{Error, Result};
use crate::runtime::memory;

/// No value takes more room in any format than this.
const MAX_BYTES_PER_VALUE: u64 = 128;
const MAX_HEADER_BYTES: u64 = 1 << 20;

fn refuse(path: &Path, line: Option<usize>, reason: impl Into<String>) -> Error {
    Error::File { path: path.into(), line, reason: reason.into() }
}

/// Reads at most `limit` bytes, so that a device or a stray huge file is refused quickly.
fn read_bytes(path: &Path, limit: u64, kind: &str) -> Result<Vec<u8>> {
    let fault = |error: std::io::Error| refuse(path, None, format!("cannot be read: {error}"));
    let file = std::fs::File::open(path).map_err(fault)?;
    let (size, mut bytes) = (file.metadata().map_err(fault)?.len(), Vec::new());
    if size <= limit {
        memory::check(2.0 * size as f64)?;
        bytes.reserve(size as usize);
        file.take(limit.saturating_add(1)).read_to_end(&mut bytes).map_err(fault)?;
    }
    if size.max(bytes.len() as u64) > limit {
        return Err(refuse(path, None, format!("is larger than the limit of {} KiB for {kind}", limit >> 10)));
    }
    Ok(bytes)
}

/// Reads a field of the given shape: a .npy file of any real or boolean type and either order, or a
/// text table in which a row is a first index.
pub fn read_field(path: impl AsRef<Path>, shape: &[usize]) -> Result<ArrayD<f64>> {
    let path = path.as_ref();
    let limit = shape.iter().fold(MAX_BYTES_PER_VALUE, |bytes, &len| bytes.saturating_mul(len as u64));
    let bytes = read_bytes(path, limit.saturating_add(MAX_HEADER_BYTES), &format!("a field of shape {shape:?}"))?;
    let mut array = if bytes.starts_with(b"\x93NUMPY") {
        npy::parse(&bytes).map_err(|reason| refuse(path, None, reason))?
    } else {
        let text =
            text::decode(&bytes).map_err(|reason| refuse(path, None, format!("is neither .npy nor text: {reason}")))?;
        memory::check(12.0 * text.len() as f64)?;
        table::parse(&text, shape).map_err(|(line, reason)| refuse(path, line, reason))?
    };
    // A table always has two axes, and a side may have been saved as a slice with all of the grid's.
    while let Some(axis) = array.shape().iter().position(|&len| len == 1).filter(|_| array.ndim() > shape.len()) {
        array = array.remove_axis(Axis(axis));
    }
    Error::check_shape(&path.display().to_string(), shape, array.shape())?;
    Ok(array)
}
