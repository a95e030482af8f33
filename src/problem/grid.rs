//! The box and its division into cells.

use crate::problem::{Error, Result};

/// Where the points of a grid lie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// At the cell corners, boundary included: n + 1 points along n cells, or n if periodic.
    #[default]
    Vertex,
    /// At the cell centres: n points along n cells.
    Cell,
}

/// A box in one to three dimensions, divided into equal cells.
///
/// ```
/// use vcycle::{Grid, Layout};
/// let grid = Grid::new([97, 40]).upper([2.0, 1.0]).layout(Layout::Cell);
/// assert_eq!(grid.cells(), [97, 40]);
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Grid {
    pub(crate) cells: Vec<usize>,
    pub(crate) lower: Vec<f64>,
    pub(crate) upper: Vec<f64>,
    pub(crate) layout: Layout,
}

impl Grid {
    /// A vertex grid on the unit box with this many cells along x, y and z.
    pub fn new(cells: impl AsRef<[usize]>) -> Self {
        let cells = cells.as_ref().to_vec();
        Self { lower: vec![0.0; cells.len()], upper: vec![1.0; cells.len()], cells, layout: Layout::Vertex }
    }

    /// Sets the corner of the box with the smallest coordinates.
    pub fn lower(mut self, corner: impl AsRef<[f64]>) -> Self {
        self.lower = corner.as_ref().to_vec();
        self
    }

    /// Sets the corner of the box with the largest coordinates.
    pub fn upper(mut self, corner: impl AsRef<[f64]>) -> Self {
        self.upper = corner.as_ref().to_vec();
        self
    }

    /// Sets where the points lie.
    pub fn layout(mut self, layout: Layout) -> Self {
        self.layout = layout;
        self
    }

    /// The number of cells along each axis.
    pub fn cells(&self) -> &[usize] {
        &self.cells
    }

    /// The size of a cell along each axis.
    pub fn spacing(&self) -> Vec<f64> {
        let extents = self.upper.iter().zip(&self.lower).map(|(upper, lower)| upper - lower);
        extents.zip(&self.cells).map(|(extent, &n)| extent / n as f64).collect()
    }

    /// The position of the point with index zero.
    pub fn origin(&self) -> Vec<f64> {
        let shift = if self.layout == Layout::Cell { 0.5 } else { 0.0 };
        self.lower.iter().zip(self.spacing()).map(|(lower, h)| lower + shift * h).collect()
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let dimensions = self.cells.len();
        if !(1..=3).contains(&dimensions) {
            return Err(Error::invalid("cells", format!("needs one to three numbers, not {dimensions}")));
        }
        if self.cells.contains(&0) {
            return Err(Error::invalid("cells", "every axis needs at least one cell"));
        }
        for (name, corner) in [("grid lower", &self.lower), ("grid upper", &self.upper)] {
            if corner.len() != dimensions {
                let reason = format!("needs one number per axis ({dimensions}), not {}", corner.len());
                return Err(Error::invalid(name, reason));
            }
        }
        // Beyond this range 1/h² times a coefficient can leave f64.
        match self.spacing().iter().position(|h| !(1e-60..=1e60).contains(h)) {
            Some(axis) => Err(Error::invalid(
                "grid",
                format!(
                    "along {} the box runs from {} to {}; upper must exceed lower, with cells between 1e-60 and 1e60 wide",
                    AXIS_NAMES[axis], self.lower[axis], self.upper[axis]
                ),
            )),
            None => Ok(()),
        }
    }
}

pub(crate) const AXIS_NAMES: [&str; 3] = ["x", "y", "z"];
