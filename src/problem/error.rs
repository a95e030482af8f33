//! The one error type of the crate.

use crate::problem::Solution;

/// The result of any fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a problem was refused or a solve failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A grid, side or option that makes no sense.
    #[error("{name}: {reason}")]
    #[non_exhaustive]
    Invalid {
        /// The setting at fault.
        name: String,
        /// What is wrong with it.
        reason: String,
    },
    /// An array does not have the shape of the points that it describes.
    #[error("{name} has shape {found:?}{}", needed_shape(expected, found, *rank))]
    #[non_exhaustive]
    Shape {
        /// The field at fault.
        name: String,
        /// The shape that the grid needs.
        expected: Vec<usize>,
        /// The shape that was given.
        found: Vec<usize>,
        /// The rank that gave it, if several share the grid. `expected` is then the shape of that rank's part.
        rank: Option<usize>,
    },
    /// A field holds a value that it may not: NaN, infinity, a negative k, a crossed bound.
    #[error("{name} is {value} at index {index:?}, but must be {requirement}")]
    #[non_exhaustive]
    Value {
        /// The field at fault.
        name: String,
        /// The index of the first bad value, in the field's own shape.
        index: Vec<usize>,
        /// The bad value.
        value: f64,
        /// What the value has to be.
        requirement: &'static str,
    },
    /// An expression does not parse.
    #[error("{reason} at character {position} of the expression")]
    #[non_exhaustive]
    Expression {
        /// Where the fault is, counting from 1.
        position: usize,
        /// What is wrong there.
        reason: String,
    },
    /// A region that nothing pins has a net source, so no steady solution exists.
    #[error(
        "the closed region containing index {index:?} cannot balance its sources: the net source \
         is {:.1}% of the total; correct f or the Neumann data, pin the region, or set \
         remove_imbalance to subtract the net source",
        share * 100.0
    )]
    #[non_exhaustive]
    Imbalance {
        /// A point of the region.
        index: Vec<usize>,
        /// The net source as a share of the total absolute source.
        share: f64,
    },
    /// The chosen method does not apply to this problem.
    #[error("{reason}")]
    #[non_exhaustive]
    Unsupported {
        /// Which assumption fails, and what to use instead.
        reason: String,
    },
    /// A file cannot be read or understood.
    #[error("{}{}: {reason}", path.display(), line.map(|n| format!(", line {n}")).unwrap_or_default())]
    #[non_exhaustive]
    File {
        /// The file at fault.
        path: std::path::PathBuf,
        /// The line at fault, counting from 1.
        line: Option<usize>,
        /// What is wrong.
        reason: String,
    },
    /// The grid needs more host memory than there is.
    #[error("the grid needs about {} MiB of memory, {reason}; use fewer cells", bytes >> 20)]
    #[non_exhaustive]
    TooLarge {
        /// The estimated need.
        bytes: u64,
        /// Which limit it passes.
        reason: String,
    },
    /// A GPU was asked for and none could be opened.
    #[error("no GPU adapter is available: {reason}; install a driver or use the CPU back end")]
    #[non_exhaustive]
    NoAdapter {
        /// What the search reported.
        reason: String,
    },
    /// The problem passes a limit of the adapter.
    #[error("the adapter cannot run this problem: {reason}; the CPU back end has no such limit")]
    #[non_exhaustive]
    DeviceLimit {
        /// The limit and the need.
        reason: String,
    },
    /// The device was lost, ran out of memory or dropped work.
    #[error("the GPU failed: {reason}; the CPU back end is still usable")]
    #[non_exhaustive]
    Device {
        /// What the device reported.
        reason: String,
    },
    /// The solve ended above its tolerance. Holds the last iterate and the report.
    #[error(
        "the solve did not converge: it {} after {} iterations at a relative residual of {:.3e}{}",
        .0.report.stop.describe(), .0.report.iterations, .0.report.residual,
        .0.report.notes.iter().flat_map(|note| ["; ", note]).collect::<String>()
    )]
    NotConverged(Box<Solution>),
}

impl Error {
    /// Whether the input is at fault, rather than the solve or the device.
    pub fn is_bad_input(&self) -> bool {
        !matches!(self, Self::NoAdapter { .. } | Self::DeviceLimit { .. } | Self::Device { .. } | Self::NotConverged(_))
    }

    pub(crate) fn invalid(name: impl Into<String>, reason: impl Into<String>) -> Self {
        Self::Invalid { name: name.into(), reason: reason.into() }
    }

    pub(crate) fn unsupported(reason: impl Into<String>) -> Self {
        Self::Unsupported { reason: reason.into() }
    }

    pub(crate) fn check_shape(name: &str, expected: &[usize], found: &[usize]) -> Result<()> {
        if expected == found {
            return Ok(());
        }
        Err(Self::Shape { name: name.into(), expected: expected.to_vec(), found: found.to_vec(), rank: None })
    }
}

fn needed_shape(expected: &[usize], found: &[usize], rank: Option<usize>) -> String {
    let is_close = expected.len() == found.len() && expected.iter().zip(found).all(|(a, b)| a.abs_diff(*b) <= 1);
    let hint = match rank {
        _ if expected.iter().rev().eq(found) => ": it is transposed (the first index is x)",
        Some(_) if is_close => {
            ": a rank gives the points of its own box, and one face for each; only a box that ends at the upper wall \
             has one face more along a cell axis, or one fewer along a vertex axis"
        }
        Some(_) => ": an array covers the rank's own box, without ghost cells",
        None if is_close => {
            ": along n cells a vertex grid has n + 1 points (n if periodic) and a cell grid has n; of faces a \
             cell grid has n + 1 (n if periodic) and a vertex grid n"
        }
        None => "",
    };
    match rank {
        Some(rank) => format!(" on rank {rank}, which must give {expected:?}{hint}"),
        None => format!(", but the grid needs {expected:?}{hint}"),
    }
}
