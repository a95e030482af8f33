//! The box and its division into cells.

use std::f64::consts::{PI, TAU};

use crate::problem::{Error, Result};

/// An angle this close to a pole or a full turn is taken to be one, so that 3.14159 serves for π.
pub(crate) const ANGLE_TOLERANCE: f64 = 2e-5;
/// Beyond this range of cell widths, 1/h² times a coefficient can leave f64.
const WIDTHS: std::ops::RangeInclusive<f64> = 1e-60..=1e60;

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

/// What x, y and z mean. A grid with fewer axes takes the first ones, and its totals cover the full turn of any
/// angle that it lacks. Angles are in radians, and k, b and fluxes are in physical components.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Coordinates {
    /// (x, y, z).
    #[default]
    Cartesian,
    /// (r, z).
    Axisymmetric,
    /// (r, θ, z), which are polar coordinates in 2D.
    Cylindrical,
    /// (r, θ, φ), with θ measured from the pole.
    Spherical,
}

/// A box in one to three dimensions, divided into cells.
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
    pub(crate) layouts: Vec<Layout>,
    pub(crate) coordinates: Coordinates,
    /// Each axis whose cells are not equal, with their edges.
    pub(crate) listed_edges: Vec<(usize, Vec<f64>)>,
}

impl Grid {
    /// A vertex grid on the unit box with this many cells along x, y and z.
    pub fn new(cells: impl AsRef<[usize]>) -> Self {
        let cells = cells.as_ref().to_vec();
        let (lower, upper) = (vec![0.0; cells.len()], vec![1.0; cells.len()]);
        Self {
            layouts: vec![Layout::Vertex; cells.len()],
            cells,
            lower,
            upper,
            coordinates: Coordinates::Cartesian,
            listed_edges: Vec::new(),
        }
    }

    /// Sets the corner of the box with the smallest coordinates.
    pub fn lower(mut self, corner: impl AsRef<[f64]>) -> Self {
        self.lower = corner.as_ref().to_vec();
        self.fitted_to_edges()
    }

    /// Sets the corner of the box with the largest coordinates.
    pub fn upper(mut self, corner: impl AsRef<[f64]>) -> Self {
        self.upper = corner.as_ref().to_vec();
        self.fitted_to_edges()
    }

    /// Sets where the points lie.
    pub fn layout(mut self, layout: Layout) -> Self {
        self.layouts = vec![layout; self.cells.len()];
        self
    }

    /// Sets where the points lie along each axis, as a component of a staggered velocity needs.
    ///
    /// ```
    /// use vcycle::{Grid, Layout, Problem};
    /// let faces_across_x = Grid::new([8, 4]).layout_per_axis([Layout::Vertex, Layout::Cell]);
    /// assert_eq!(Problem::new(faces_across_x).shape()?, [9, 4]);
    /// # Ok::<(), vcycle::Error>(())
    /// ```
    pub fn layout_per_axis(mut self, layouts: impl AsRef<[Layout]>) -> Self {
        self.layouts = layouts.as_ref().to_vec();
        self
    }

    fn layout_along(&self, axis: usize) -> Layout {
        self.layouts.get(axis).copied().unwrap_or_default()
    }

    /// Sets what x, y and z mean.
    pub fn coordinates(mut self, coordinates: Coordinates) -> Self {
        self.coordinates = coordinates;
        self
    }

    /// Sets the n + 1 edges of the n cells along an axis, which is 0 for x. They must increase, and they take the
    /// place of `lower` and `upper` there. Vertices lie on them, and the points of a cell grid midway between.
    ///
    /// ```
    /// use vcycle::Grid;
    /// let grid = Grid::new([8, 4]).edges(1, [0.0, 0.1, 0.3, 0.7, 1.5]);
    /// assert_eq!(grid.positions(1)[3], 0.7);
    /// ```
    pub fn edges(mut self, axis: usize, edges: impl IntoIterator<Item = f64>) -> Self {
        self.listed_edges.retain(|(other, _)| *other != axis);
        self.listed_edges.push((axis, edges.into_iter().collect()));
        self.listed_edges.sort_by_key(|(axis, _)| *axis);
        self.fitted_to_edges()
    }

    fn fitted_to_edges(mut self) -> Self {
        for (axis, edges) in &self.listed_edges {
            for (corner, edge) in [(&mut self.lower, edges.first()), (&mut self.upper, edges.last())] {
                corner.get_mut(*axis).into_iter().zip(edge).for_each(|(corner, &edge)| *corner = edge);
            }
        }
        self
    }

    /// The number of cells along each axis.
    pub fn cells(&self) -> &[usize] {
        &self.cells
    }

    /// The size of a cell along each axis, in that axis's coordinate. Where edges are given, it is their mean distance.
    pub fn spacing(&self) -> Vec<f64> {
        let extents = self.upper.iter().zip(&self.lower).map(|(upper, lower)| upper - lower);
        extents.zip(&self.cells).map(|(extent, &n)| extent / n as f64).collect()
    }

    /// The position of the point with index zero.
    pub fn origin(&self) -> Vec<f64> {
        let first = |axis: usize, (lower, h): (&f64, f64)| match (self.layout_along(axis), self.listed(axis)) {
            (Layout::Vertex, _) => *lower,
            (Layout::Cell, Some([first, second, ..])) => 0.5 * (first + second),
            (Layout::Cell, _) => lower + 0.5 * h,
        };
        self.lower.iter().zip(self.spacing()).enumerate().map(|(axis, even)| first(axis, even)).collect()
    }

    /// The n + 1 edges of the cells along an axis, or none if the grid lacks that axis.
    pub fn cell_edges(&self, axis: usize) -> Vec<f64> {
        let even = |&h: &f64| (0..=self.cells[axis]).map(|i| self.lower[axis] + i as f64 * h).collect();
        self.listed(axis).map(<[f64]>::to_vec).or_else(|| self.spacing().get(axis).map(even)).unwrap_or_default()
    }

    /// The positions of the points along an axis. On a periodic axis the last vertex is the first one again, and a
    /// solution leaves it out.
    pub fn positions(&self, axis: usize) -> Vec<f64> {
        let edges = self.cell_edges(axis);
        match self.layout_along(axis) {
            Layout::Vertex => edges,
            Layout::Cell => edges.windows(2).map(|cell| 0.5 * (cell[0] + cell[1])).collect(),
        }
    }

    /// What x, y and z mean.
    pub fn coordinate_system(&self) -> Coordinates {
        self.coordinates
    }

    /// The edges that were given for an axis.
    pub(crate) fn listed(&self, axis: usize) -> Option<&[f64]> {
        self.listed_edges.iter().find(|(listed, _)| *listed == axis).map(|(_, edges)| &edges[..])
    }

    /// Whether the grid is Cartesian with equal cells.
    pub(crate) fn is_uniform(&self) -> bool {
        self.coordinates == Coordinates::Cartesian && self.listed_edges.is_empty()
    }

    /// Refuses a grid that is not uniform on behalf of a method that needs one.
    pub(crate) fn require_uniform(&self, method: &str) -> Result<()> {
        let feature = match self.listed_edges.first() {
            _ if self.is_uniform() => return Ok(()),
            Some((axis, _)) => format!("{}_edges", AXIS_NAMES[*axis]),
            None => format!("coordinates = \"{}\"", self.coordinates),
        };
        Err(Error::unsupported(format!("{method} needs equal Cartesian cells, and does not cover {feature}")))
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
        if self.layouts.len() != dimensions {
            let reason =
                format!("needs one word, or a list with one for each axis ({dimensions}), not {}", self.layouts.len());
            return Err(Error::invalid("layout", reason));
        }
        self.listed_edges.iter().try_for_each(|(axis, edges)| self.check_edges(*axis, edges))?;
        if let Some(axis) = self.spacing().iter().position(|h| !WIDTHS.contains(h)) {
            let (name, lower, upper) = (AXIS_NAMES[axis], self.lower[axis], self.upper[axis]);
            let rule = "upper must exceed lower, with cells between 1e-60 and 1e60 wide";
            return Err(Error::invalid("grid", format!("along {name} the box runs from {lower} to {upper}; {rule}")));
        }
        self.check_coordinates().map_err(|reason| Error::invalid("coordinates", reason))
    }

    fn check_edges(&self, axis: usize, edges: &[f64]) -> Result<()> {
        let name = AXIS_NAMES.get(axis).map_or("edges".into(), |name| format!("{name}_edges"));
        let Some(&cells) = self.cells.get(axis) else {
            return Err(Error::invalid(name, format!("a {}D grid has no such axis", self.cells.len())));
        };
        let reason = match edges.windows(2).position(|cell| !WIDTHS.contains(&(cell[1] - cell[0]))) {
            _ if edges.len().checked_sub(1) != Some(cells) => {
                format!("{cells} cells need {} edges, not {}", cells.saturating_add(1), edges.len())
            }
            Some(i) => {
                format!(
                    "must be finite and increase, but edge {i} is {} and edge {} is {}",
                    edges[i],
                    i + 1,
                    edges[i + 1]
                )
            }
            None => return Ok(()),
        };
        Err(Error::invalid(name, reason))
    }

    fn check_coordinates(&self) -> Result<(), String> {
        let turning_axis = match self.coordinates {
            Coordinates::Cartesian => return Ok(()),
            Coordinates::Axisymmetric if self.cells.len() == 3 => {
                return Err("\"axisymmetric\" has only the axes r and z; use \"cylindrical\" in 3D".into());
            }
            Coordinates::Axisymmetric => 2,
            Coordinates::Cylindrical => 1,
            Coordinates::Spherical => 2,
        };
        let ends = |axis: usize| self.lower.get(axis).copied().zip(self.upper.get(axis).copied());
        if self.lower[0] < 0.0 {
            return Err(format!("x is the radius, which cannot be negative, but it starts at {}", self.lower[0]));
        }
        if let Some((lower, upper)) = ends(1).filter(|_| self.coordinates == Coordinates::Spherical)
            && (lower < 0.0 || upper > PI + ANGLE_TOLERANCE)
        {
            return Err(format!(
                "y is the angle from the pole, in radians from 0 to pi, but runs from {lower} to {upper}"
            ));
        }
        match ends(turning_axis) {
            Some((lower, upper)) if upper - lower > TAU + ANGLE_TOLERANCE => Err(format!(
                "{} is an angle in radians, which spans at most 2*pi, but runs from {lower} to {upper}",
                AXIS_NAMES[turning_axis]
            )),
            _ => Ok(()),
        }
    }
}

pub(crate) const AXIS_NAMES: [&str; 3] = ["x", "y", "z"];
