//! The cells of a grid: which points are neighbours, and where the faces between them lie. Lengths here are
//! differences of coordinates, which [`metric`](super::metric) turns into true distances, areas and volumes.

use std::sync::Arc;

use super::metric::Metric;
use super::window::Window;
use super::{Index, Points, Span};
use crate::problem::{Error, Grid, Layout, Result};

/// Storage is indexed with 32 bits, and this limit leaves room for halos and padding.
const MAX_POINTS: f64 = 2e9;

/// A row with fewer points wastes much of its SIMD vectors on padding. If the user's last axis is this short and
/// another is more than twice as long, the longest axis is stored contiguously instead.
const SHORT_ROW: usize = 32;

/// The points of a grid, with their neighbours and control volumes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Mesh {
    pub points: Points,
    /// Whether each internal axis is periodic.
    pub periodic: [bool; 3],
    /// Where the points lie along each internal axis.
    pub layouts: [Layout; 3],
    /// The box's lower and upper corner, in the user's order.
    pub corners: [[f64; 3]; 2],
    /// The widths of the cells along each internal axis on which they differ.
    pub(super) widths: [Option<Arc<[f64]>>; 3],
    /// This is absent if the cells are equal and Cartesian.
    pub(super) metric: Option<Arc<Metric>>,
    /// This is present if other ranks hold the rest of the grid.
    pub(super) window: Option<Arc<Window>>,
}

fn check_size(lengths: &[usize], limit: f64) -> Result<()> {
    let total: f64 = lengths.iter().map(|&len| len as f64).product();
    let reason = || format!("and its {total:.3e} points pass the limit of {limit:e}");
    if total > limit { Err(Error::TooLarge { bytes: (total * 32.0) as u64, reason: reason() }) } else { Ok(()) }
}

impl Mesh {
    /// Chooses the internal axes for a grid. Here `periodic` is in the user's order.
    pub fn new(grid: &Grid, periodic: [bool; 3]) -> Result<Self> {
        Self::of_at_most(MAX_POINTS, grid, periodic)
    }

    /// The same for a grid of which each rank will store only a part.
    #[cfg(feature = "mpi")]
    pub fn shared(grid: &Grid, periodic: [bool; 3]) -> Result<Self> {
        // An f64 holds the offset of every point exactly.
        Self::of_at_most(1e15, grid, periodic)
    }

    fn of_at_most(limit: f64, grid: &Grid, periodic: [bool; 3]) -> Result<Self> {
        let count = |user: usize| {
            grid.cells[user].saturating_add(usize::from(grid.layouts[user] == Layout::Vertex && !periodic[user]))
        };
        let mut order: Vec<usize> = (0..grid.cells.len()).collect();
        let lengths: Vec<_> = order.iter().map(|&user| count(user)).collect();
        check_size(&lengths, limit)?;
        // The tables of an axis are built in full on every rank.
        lengths.chunks(1).try_for_each(|length| check_size(length, MAX_POINTS))?;
        let last = order.len() - 1;
        let longest = (0..=last).max_by_key(|&user| count(user)).unwrap_or(last);
        if count(last) < SHORT_ROW && count(longest) > 2 * count(last) {
            order.remove(longest);
            order.push(longest);
        }
        let axes = match order[..] {
            [column] => [None, None, Some(column)],
            [plane, column] => [Some(plane), None, Some(column)],
            _ => [0, 1, 2].map(|axis| Some(order[axis])),
        };
        let padded = |values: &[f64]| [0, 1, 2].map(|user| values.get(user).copied().unwrap_or(0.0));
        let spacing = grid.spacing();
        let mut mesh = Self {
            points: Points {
                shape: axes.map(|axis| axis.map_or(1, count)),
                spans: axes.map(|axis| axis.map_or(Span::all(1, false), |user| Span::all(count(user), periodic[user]))),
                axes,
                origin: padded(&grid.origin()),
                spacing: axes.map(|axis| axis.map_or(1.0, |user| spacing[user])),
                listed: axes.map(|user| grid.listed(user?).and(user).map(|user| grid.positions(user).into())),
                is_axisymmetric: grid.coordinate_system() == crate::problem::Coordinates::Axisymmetric,
            },
            periodic: axes.map(|axis| axis.is_some_and(|user| periodic[user])),
            layouts: axes.map(|user| grid.layouts[user.unwrap_or(0)]),
            corners: [padded(&grid.lower), padded(&grid.upper)],
            widths: axes.map(|user| Some(grid.listed(user?)?.windows(2).map(|cell| cell[1] - cell[0]).collect())),
            metric: None,
            window: None,
        };
        mesh.metric = (!grid.is_uniform()).then(|| Metric::new(&mesh, grid.coordinates).into());
        mesh.check_singular_sides(grid.coordinates).map(|()| mesh)
    }

    /// Refuses a mesh that has more points than one process can store.
    #[cfg(feature = "mpi")]
    pub fn within_limit(self) -> Result<Self> {
        check_size(&self.points.shape, MAX_POINTS).map(|()| self)
    }

    /// Whether the cells along an axis differ in width.
    #[inline]
    pub fn is_stretched(&self, axis: usize) -> bool {
        self.widths[axis].is_some()
    }

    /// Yields the internal index and the user's index of each axis that exists.
    pub fn axes(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        self.points.axes.into_iter().enumerate().filter_map(|(axis, user)| Some((axis, user?)))
    }

    /// Both ends of each of those axes, as the internal axis, the user's and the end.
    pub fn ends(&self) -> impl Iterator<Item = [usize; 3]> + use<> {
        self.axes().flat_map(|(axis, user)| [[axis, user, 0], [axis, user, 1]])
    }

    /// Returns the points on one side of the box. On a cell grid these are the centres of the boundary faces.
    pub fn side(&self, axis: usize, end: usize) -> Points {
        let mut side = self.points.clone();
        if let Some(user) = side.axes[axis].take() {
            side.origin[user] = self.corners[end][user];
        }
        (side.shape[axis], side.listed[axis], side.spans[axis]) = (1, None, Span::all(1, false));
        side
    }

    /// The width of the control volume of point `i` along an axis, counted in cells: a half at a boundary vertex,
    /// otherwise one.
    #[inline]
    pub fn width(&self, axis: usize, i: usize) -> f64 {
        let bounded = self.layouts[axis] == Layout::Vertex && !self.periodic[axis] && self.points.axes[axis].is_some();
        if bounded && (i == 0 || i + 1 == self.points.shape[axis]) { 0.5 } else { 1.0 }
    }

    /// The width of a cell along an axis.
    #[inline]
    fn cell_width(&self, axis: usize, cell: usize) -> f64 {
        self.widths[axis].as_ref().map_or(self.points.spacing[axis], |widths| widths[cell])
    }

    /// How far point `i` is from the face of its control volume towards one end of an axis.
    #[inline]
    pub fn half(&self, axis: usize, i: usize, end: usize) -> f64 {
        let last = self.points.shape[axis] - 1;
        let cell = match end {
            _ if self.layouts[axis] == Layout::Cell || self.points.axes[axis].is_none() => i,
            _ if i == end * last && !self.periodic[axis] => return 0.0,
            0 => i.checked_sub(1).unwrap_or(last),
            _ => i,
        };
        0.5 * self.cell_width(axis, cell)
    }

    /// How far point `i` is from its neighbour towards one end of an axis. At a side it is the width of the cell there.
    #[inline]
    pub fn gap(&self, axis: usize, i: usize, end: usize) -> f64 {
        let (len, half) = (self.points.shape[axis], self.half(axis, i, end));
        let next = match end {
            _ if i == end * (len - 1) && !self.periodic[axis] => return 2.0 * self.half(axis, i, 1 - end),
            0 => i.checked_sub(1).unwrap_or(len - 1),
            _ if i + 1 == len => 0,
            _ => i + 1,
        };
        half + self.half(axis, next, 1 - end)
    }

    /// The share of a [gap](Self::gap) between two points that lies on the near side of the face.
    #[inline]
    pub fn share_before_face(&self, axis: usize, i: usize, end: usize) -> f64 {
        if self.is_stretched(axis) { self.half(axis, i, end) / self.gap(axis, i, end) } else { 0.5 }
    }

    /// The coordinate of the face below point `i`, or with `i` one past the last point, of the face above that.
    pub fn face_coordinate(&self, axis: usize, i: usize) -> f64 {
        let (user, len) = (self.points.axes[axis].unwrap_or(0), self.points.shape[axis]);
        match i {
            0 if !self.periodic[axis] => self.corners[0][user],
            _ if i == len && !self.periodic[axis] => self.corners[1][user],
            _ if i == len => self.points.coordinate(axis, i - 1) + self.half(axis, i - 1, 1),
            _ => self.points.coordinate(axis, i) - self.half(axis, i, 0),
        }
    }

    /// Returns the centres of the faces across an axis. Along that axis a cell grid has one face more than it has
    /// points and a vertex grid one fewer, unless the axis is periodic.
    pub fn faces(&self, axis: usize) -> Points {
        let mut faces = self.points.clone();
        let (first, len) = (usize::from(self.layouts[axis] == Layout::Vertex), faces.shape[axis]);
        faces.shape[axis] = if self.periodic[axis] { len } else { self.faces_along(axis, len) };
        faces.listed[axis] = Some((0..faces.shape[axis]).map(|i| self.face_coordinate(axis, first + i)).collect());
        faces
    }

    /// The number of faces across an axis of this many points that is not periodic.
    pub fn faces_along(&self, axis: usize, points: usize) -> usize {
        if self.layouts[axis] == Layout::Cell { points + 1 } else { points - 1 }
    }

    /// Brings a position that has left the box along a periodic axis back into it.
    pub fn wrapped(&self, mut position: [f64; 3]) -> [f64; 3] {
        for (_, user) in self.axes().filter(|&(axis, _)| self.periodic[axis]) {
            let [lower, upper] = self.corners.map(|corner| corner[user]);
            position[user] -= (upper - lower) * ((position[user] - lower) / (upper - lower)).floor();
        }
        position
    }

    /// Interpolates values at the points multilinearly, and extrapolates them up to the sides.
    pub fn interpolate(&self, position: [f64; 3], value: impl Fn(Index) -> f64) -> f64 {
        self.interpolation_weights(position).map(|(index, weight)| weight * value(index)).sum()
    }

    /// The points from which [`Self::interpolate`] takes the value at a position, with their weights.
    pub fn interpolation_weights(&self, position: [f64; 3]) -> impl Iterator<Item = (Index, f64)> + use<> {
        let taps = [0, 1, 2].map(|axis| {
            let ((i, along), last) = (self.points.locate(axis, position), self.points.shape[axis] - 1);
            // Beyond the outermost point of a periodic axis, the point at the other end is the next.
            let (near, far, along) = match along {
                ..0.0 if self.periodic[axis] && i == 0 => {
                    (0, last, -along * self.gap(axis, 0, 1) / self.gap(axis, 0, 0))
                }
                1.0.. if self.periodic[axis] && i + 1 == last => {
                    (last, 0, (along - 1.0) * self.gap(axis, last, 0) / self.gap(axis, last, 1))
                }
                _ => (i, (i + 1).min(last), along),
            };
            [(near, 1.0 - along), (far, along)]
        });
        let corners = (0..8).map(move |corner: usize| [0, 1, 2].map(|axis| taps[axis][corner >> axis & 1]));
        corners.map(|[a, b, c]| ([a.0, b.0, c.0], a.1 * b.1 * c.1)).filter(|(_, weight)| *weight != 0.0)
    }

    /// Returns the next point towards one end of an axis. A periodic axis wraps round, and any other ends in `None`.
    #[inline]
    pub fn neighbour(&self, mut index: Index, axis: usize, end: usize) -> Option<Index> {
        let (i, last) = (index[axis], self.points.shape[axis] - 1);
        let wraps = self.periodic[axis] && last > 0;
        index[axis] = match end {
            0 => i.checked_sub(1).or(wraps.then_some(last))?,
            _ if i < last => i + 1,
            _ => wraps.then_some(0)?,
        };
        Some(index)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_control_volumes_fill_the_box() {
        for (layout, periodic) in [(Layout::Vertex, false), (Layout::Vertex, true), (Layout::Cell, false)] {
            let mesh = Mesh::new(&Grid::new([3, 4, 5]).layout(layout), [false, periodic, false]).unwrap();
            assert_eq!(mesh.points.indices().map(|index| mesh.volume(index)).sum::<f64>(), 60.0);
        }
    }

    #[test]
    fn interpolation_is_exact_for_a_plane_and_joins_the_ends_of_a_periodic_axis() {
        let grid = Grid::new([3, 4]).edges(0, [0.0, 1.0, 3.0, 7.0]).upper([7.0, 4.0]).layout(Layout::Cell);
        let mesh = Mesh::new(&grid, [false, true, false]).unwrap();
        let sum = |index| mesh.points.position(index).iter().sum();
        let found = [[6.5, 1.0, 0.0], [0.0, 3.0, 0.0], [2.0, 0.0, 0.0]].map(|position| mesh.interpolate(position, sum));
        assert_eq!(found, [7.5, 3.0, 4.0]);
    }

    #[test]
    fn a_position_on_a_point_of_a_periodic_axis_gets_that_points_value() {
        let mesh = Mesh::new(&Grid::new([96]).upper([2.0]).layout(Layout::Cell), [true, false, false]).unwrap();
        for index in mesh.points.indices() {
            assert!((mesh.interpolate(mesh.points.position(index), |at| at[2] as f64) - index[2] as f64).abs() < 1e-9);
        }
    }

    #[test]
    fn a_long_first_axis_is_stored_contiguously_and_returned_in_the_users_order() {
        let points = Mesh::new(&Grid::new([40, 2]).upper([40.0, 2.0]), [false; 3]).unwrap().points;
        assert_eq!(points.shape, [3, 1, 41]);
        let array = points.user_array(points.indices().map(|index| points.position(index)).collect());
        assert_eq!(array, ndarray::ArrayD::from_shape_fn(vec![41, 3], |i| [i[0] as f64, i[1] as f64, 0.0]));
    }
}
