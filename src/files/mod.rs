//! Readers for problem files (TOML) and field files (.npy or text tables). They accept the encodings, delimiters and
//! decimal marks that common editors and spreadsheets write, and refuse a file whose meaning is ambiguous.
//!
//! ```
//! use vcycle::files::{Equation, ProblemFile};
//! let file = ProblemFile::parse("[grid]\ncells = [40]\n[equation]\nf = 8", "inline.toml")?;
//! let Equation::Differences(problem) = &file.equation else { unreachable!() };
//! assert!((vcycle::solve(problem, &file.f, &file.options)?.u[[20]] - 1.0).abs() < 1e-8);
//! # Ok::<(), vcycle::Error>(())
//! ```

mod document;
mod fields;
mod grid;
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

/// A field file may have this many bytes for each expected value, which is generous for any format.
const MAX_BYTES_PER_VALUE: u64 = 128;
/// A field file may have this many further bytes, for headings and comments.
const MAX_HEADER_BYTES: u64 = 1 << 20;

/// Makes the error for a file that cannot be used.
fn refuse(path: &Path, line: Option<usize>, reason: impl Into<String>) -> Error {
    Error::File { path: path.into(), line, reason: reason.into() }
}

/// Reads a file of at most `limit` bytes. The limit also applies while reading, because a device or a pipe does not
/// report its size. `kind` says in the error message what the file was meant to be.
fn read_bytes(path: &Path, limit: u64, kind: &str) -> Result<Vec<u8>> {
    let unreadable = |error: std::io::Error| refuse(path, None, format!("cannot be read: {error}"));
    let file = std::fs::File::open(path).map_err(unreadable)?;
    let (size, mut bytes) = (file.metadata().map_err(unreadable)?.len(), Vec::new());
    if size <= limit {
        memory::check(2.0 * size as f64)?;
        bytes.reserve(size as usize);
        file.take(limit.saturating_add(1)).read_to_end(&mut bytes).map_err(unreadable)?;
    }
    if size.max(bytes.len() as u64) > limit {
        return Err(refuse(path, None, format!("is larger than the limit of {} KiB for {kind}", limit >> 10)));
    }
    Ok(bytes)
}

/// Reads a field of the given shape. The file is either .npy, of any real or boolean type and in C or Fortran order,
/// or a text table whose row i holds the values with the first index i.
pub fn read_field(path: impl AsRef<Path>, shape: &[usize]) -> Result<ArrayD<f64>> {
    let path = path.as_ref();
    let limit = shape.iter().fold(MAX_BYTES_PER_VALUE, |bytes, &len| bytes.saturating_mul(len as u64));
    let bytes = read_bytes(path, limit.saturating_add(MAX_HEADER_BYTES), &format!("a field of shape {shape:?}"))?;
    let mut array = if bytes.starts_with(b"\x93NUMPY") {
        npy::parse(&bytes).map_err(|reason| refuse(path, None, reason))?
    } else {
        let text =
            text::decode(&bytes).map_err(|reason| refuse(path, None, format!("is neither .npy nor text: {reason}")))?;
        // Splitting the text into cells takes several times the memory of the text itself.
        memory::check(12.0 * text.len() as f64)?;
        table::parse(&text, shape).map_err(|(line, reason)| refuse(path, line, reason))?
    };
    // Surplus axes of length one are dropped. A table has two axes even for a 1D field, and the values on a side may
    // have been saved as a slice that kept all the axes of the grid.
    while let Some(axis) = array.shape().iter().position(|&len| len == 1).filter(|_| array.ndim() > shape.len()) {
        array = array.remove_axis(Axis(axis));
    }
    Error::check_shape(&path.display().to_string(), shape, array.shape())?;
    Ok(array)
}
