//! Readers for problem files (TOML), scans and field files (.npy, .npz, PNG, TIFF or text tables). They accept the encodings, delimiters and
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
mod folder;
mod grid;
mod image;
#[doc(hidden)]
pub mod in_memory;
mod npy;
mod numbers;
mod points;
mod problem;
mod scan;
mod slices;
mod table;
mod text;
mod tiff;
mod voxel_size;

use std::io::Read;
use std::path::Path;

use ndarray::{ArrayD, Axis};
pub use problem::{Equation, ProblemFile};
pub use scan::Scan;

use self::slices::{Channel, Collector, Description, Part, Receiver, Source, hand_over};
use crate::effective::{Phases, Sample};
use crate::problem::{Error, Result};
use crate::runtime::memory;

/// A field file may have this many bytes for each expected value, which is generous for any format.
const MAX_BYTES_PER_VALUE: u64 = 128;
/// A field file may have this many further bytes, for headings and comments.
const MAX_HEADER_BYTES: u64 = 1 << 20;

/// The most values in a file whose shape is not known beforehand.
const MAX_SAMPLE_VALUES: u64 = 2_000_000_000;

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

/// The contents of a field file.
struct Numbers {
    values: ArrayD<f64>,
    /// Whether they were stored as integers or truth values.
    are_integers: bool,
    /// How the file was read, if it could have meant something else.
    note: Option<String>,
}

/// The shape that a file should have, if that is known. A file that unpacks to far more is refused unread.
#[derive(Clone, Copy)]
struct Limit<'a>(Option<&'a [usize]>);

impl Limit<'_> {
    fn values(self) -> u64 {
        self.0.map_or(MAX_SAMPLE_VALUES, |shape| {
            shape.iter().fold(1, |count: u64, &len| count.saturating_mul(len as u64))
        })
    }

    fn bytes(self) -> u64 {
        self.values().saturating_mul(MAX_BYTES_PER_VALUE).saturating_add(MAX_HEADER_BYTES)
    }

    /// Returns the number of values in an image of this shape, unless that is too many.
    fn check(self, shape: &[usize]) -> Result<f64, String> {
        let count: f64 = shape.iter().map(|&len| len as f64).product();
        if count > self.values() as f64 {
            let wanted = self.0.map_or(format!("the limit is {MAX_SAMPLE_VALUES} values"), |shape| {
                format!("the grid needs {shape:?}")
            });
            return Err(format!("has shape {shape:?}, but {wanted}"));
        }
        Ok(count)
    }

    /// Makes room for an image of this shape.
    fn reserve(self, shape: &[usize]) -> Result<Vec<f64>, String> {
        let count = self.check(shape)?;
        memory::check(8.0 * count).map_err(|error| error.to_string())?;
        let mut values = Vec::new();
        memory::expect_more(&mut values, count as usize);
        Ok(values)
    }
}

/// Reads a file of any format, which its first bytes tell. Only TIFF and .npy can be read in parts.
fn read_slices(
    path: &Path,
    source: &Source,
    (limit, channel): (Limit, Channel),
    receiver: &mut dyn Receiver,
) -> Result<Description> {
    let fault = |reason: String| refuse(path, None, reason);
    let whole = || {
        memory::check(2.0 * source.len() as f64)?;
        source.read(0, source.len()).ok_or_else(|| fault("cannot be read".into()))
    };
    let numbers = match source.start(8)[..] {
        [b'I', b'I', 42 | 43, 0, ..] | [b'M', b'M', 0, 42 | 43, ..] => {
            return tiff::read(source, channel, receiver).map_err(fault);
        }
        [0x89, b'P', b'N', b'G', ..] => image::png(&whole()?, limit, channel),
        _ if channel.among(1).is_err() => Err("has no channels, which only TIFF and PNG files can declare".into()),
        [0x93, b'N', b'U', b'M', b'P', b'Y', ..] => return npy::read(source, receiver).map_err(fault),
        [b'P', b'K', 3, 4, ..] => {
            let unpacked = npy::unpack_archive(&whole()?, limit).map_err(fault)?;
            return npy::read(&Source::Memory(unpacked), receiver).map_err(fault);
        }
        _ => Ok(whole().and_then(|bytes| read_table(path, &bytes, limit)).map_err(|error| match channel {
            Channel::Unchosen | Channel::Chosen(_) if looks_raw(path, source) => fault(
                "is no array, image or table; for raw voxels give their number and type, as in --shape 100,200,200 \
                 --dtype uint8 (shape and dtype in Python)"
                    .into(),
            ),
            _ => error,
        })?),
    };
    numbers.and_then(|numbers| hand_over(numbers, receiver)).map_err(fault)
}

/// Whether a file that is no table has the name of raw voxels, or has no heading that could name another format.
fn looks_raw(path: &Path, source: &Source) -> bool {
    let is_named_so = ["raw", "bin", "vol", "img"]
        .iter()
        .any(|known| path.extension().is_some_and(|own| own.eq_ignore_ascii_case(known)));
    is_named_so
        || (source.start(4).iter().all(|&byte| !byte.is_ascii_graphic())
            && source.start(256).iter().any(|&byte| byte < 9))
}

fn read_table(path: &Path, bytes: &[u8], limit: Limit) -> Result<Numbers> {
    let text =
        text::decode(bytes).map_err(|reason| refuse(path, None, format!("is no array, image or text: {reason}")))?;
    // Splitting the text into cells takes several times the memory of the text itself.
    memory::check(12.0 * text.len() as f64)?;
    table::parse(&text, limit.0.unwrap_or(&[])).map_err(|(line, reason)| refuse(path, line, reason))
}

/// Reads a sample of a material from a file of any format that [`read_field`] takes. With `phases`, or if it holds
/// integers, it is [labels](Sample::from_labels), and otherwise it is k itself. [`Scan`] has more choices.
pub fn read_sample(path: impl AsRef<Path>, phases: &[(f64, f64)]) -> Result<Sample> {
    Scan::new(path).read(&Phases::of_labels(phases))
}

/// Reads a field of the given shape. The file is .npy of any real or boolean type, .npz with one array, a grey PNG or
/// TIFF image with the indices (page, row, column), or a text table whose row i holds the values with the first index i.
pub fn read_field(path: impl AsRef<Path>, shape: &[usize]) -> Result<ArrayD<f64>> {
    let (array, note) = read_field_with_note(path.as_ref(), shape)?;
    note.into_iter().for_each(|note| log::warn!("{note}"));
    Ok(array)
}

fn read_field_with_note(path: &Path, shape: &[usize]) -> Result<(ArrayD<f64>, Option<String>)> {
    let limit = Limit(Some(shape));
    let source = Source::Memory(read_bytes(path, limit.bytes(), &format!("a field of shape {shape:?}"))?);
    // An image may unpack to far more than its file, so it is held to the limit. Any other array may have the wrong shape, which
    // gets a better message below.
    let is_tiff = matches!(source.start(2)[..], [b'I', b'I'] | [b'M', b'M']);
    let mut collector = Collector::new(if is_tiff { limit } else { Limit(None) }, Part::WHOLE);
    let note = read_slices(path, &source, (limit, Channel::Only), &mut collector)?.note;
    let mut array = collector.finish();
    for axis in check_field_shape(path, shape, array.shape())? {
        array = array.remove_axis(Axis(axis));
    }
    Ok((array, note.map(|note| format!("{}: {note}", path.display()))))
}

/// Checks the shape of a field file, and returns the axes to remove from it, one after another.
///
/// Those are surplus axes of length one. A table has two axes even for a 1D field, and the values on a side may have been
/// saved as a slice that kept all the axes of the grid.
fn check_field_shape(path: &Path, expected: &[usize], found: &[usize]) -> Result<Vec<usize>> {
    let (mut found, mut surplus) = (found.to_vec(), Vec::new());
    while let Some(axis) = found.iter().position(|&len| len == 1).filter(|_| found.len() > expected.len()) {
        found.remove(axis);
        surplus.push(axis);
    }
    Error::check_shape(&path.display().to_string(), expected, &found).map(|()| surplus)
}
