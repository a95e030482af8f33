//! The internal view of a grid, which always has three axes, called plane, row and column.
//!
//! Columns are contiguous in memory. A 1D grid has only columns, and a 2D grid has planes and columns, so that work
//! can be divided by planes in both 2D and 3D. The user's axes x, y and z usually map to the internal ones in order,
//! but may be permuted to make the rows longer. Variables named `user` index the user's axes, and those named `axis`
//! the internal ones. An `end` is 0 for the lower end of an axis and 1 for the upper.

use ndarray::{ArrayBase, ArrayD, ArrayViewD, Axis, Data, Ix3, IxDyn};

use crate::problem::{Error, Grid, Layout, Result};

/// A point's plane, row and column.
pub(crate) type Index = [usize; 3];

/// Storage is indexed with 32 bits, and this limit leaves room for halos and padding.
const MAX_POINTS: f64 = 2e9;

/// A row with fewer points wastes much of its SIMD vectors on padding. If the user's last axis is this short and
/// another is more than twice as long, the longest axis is stored contiguously instead.
const SHORT_ROW: usize = 32;

/// A box of points in row-major order: the whole grid, one side, or the faces across one axis.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Points {
    pub shape: Index,
    /// The user's axis that each internal axis stands for. An axis that the grid lacks is `None`, and has one point.
    pub axes: [Option<usize>; 3],
    /// The position of the first point, in the user's order.
    pub origin: [f64; 3],
    /// The distance between points along each internal axis.
    pub spacing: [f64; 3],
}

impl Points {
    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }

    pub fn strides(&self) -> Index {
        [self.shape[1] * self.shape[2], self.shape[2], 1]
    }

    #[inline]
    pub fn offset(&self, index: Index) -> usize {
        (index[0] * self.shape[1] + index[1]) * self.shape[2] + index[2]
    }

    #[inline]
    pub fn index(&self, offset: usize) -> Index {
        let line = offset / self.shape[2];
        [line / self.shape[1], line % self.shape[1], offset % self.shape[2]]
    }

    /// Every index, in storage order.
    pub fn indices(&self) -> impl Iterator<Item = Index> + use<> {
        ndarray::indices(self.shape).into_iter().map(Index::from)
    }

    /// The x, y and z of a point.
    #[inline]
    pub fn position(&self, index: Index) -> [f64; 3] {
        let mut position = self.origin;
        for (axis, i) in index.into_iter().enumerate() {
            if let Some(user) = self.axes[axis] {
                position[user] += i as f64 * self.spacing[axis];
            }
        }
        position
    }

    /// The point that is nearest to a position.
    pub fn nearest(&self, position: [f64; 3]) -> Index {
        [0, 1, 2].map(|axis| {
            let steps = self.axes[axis].map_or(0.0, |user| (position[user] - self.origin[user]) / self.spacing[axis]);
            ((steps + 0.5) as usize).min(self.shape[axis] - 1)
        })
    }

    /// Returns the internal axis of each of the user's axes that exists.
    pub fn in_user_order(&self) -> Vec<usize> {
        (0..3).filter_map(|user| self.axes.iter().position(|&axis| axis == Some(user))).collect()
    }

    pub fn user_index(&self, index: Index) -> Vec<usize> {
        self.in_user_order().into_iter().map(|axis| index[axis]).collect()
    }

    pub fn user_shape(&self) -> Vec<usize> {
        self.user_index(self.shape)
    }

    /// Checks the shape of a user's array, and rearranges its axes into the three internal ones without copying.
    pub fn internal<S: Data>(&self, name: &str, array: ArrayBase<S, IxDyn>) -> Result<ArrayBase<S, Ix3>> {
        Error::check_shape(name, &self.user_shape(), array.shape())?;
        let order = self.in_user_order();
        let permutation: Vec<_> = (0..3).filter_map(|axis| order.iter().position(|&a| a == axis)).collect();
        let mut array = array.permuted_axes(permutation);
        for absent in (0..3).filter(|&axis| self.axes[axis].is_none()) {
            array = array.insert_axis(Axis(absent));
        }
        Ok(array.into_dimensionality().expect("three axes"))
    }

    /// Views values that are in storage order as an array with the user's axes.
    pub fn view<'v, T>(&self, values: &'v [T]) -> ArrayViewD<'v, T> {
        self.along_user_axes(ArrayViewD::from_shape(self.stored_shape(), values).expect("one value per point"))
    }

    /// Turns values that are in storage order into an array with the user's axes and the standard layout.
    pub fn into_array<T: Clone>(self, values: Vec<T>) -> ArrayD<T> {
        let array =
            self.along_user_axes(ArrayD::from_shape_vec(self.stored_shape(), values).expect("one value per point"));
        if array.is_standard_layout() { array } else { array.as_standard_layout().into_owned() }
    }

    fn stored_shape(&self) -> Vec<usize> {
        (0..3).filter(|&axis| self.axes[axis].is_some()).map(|axis| self.shape[axis]).collect()
    }

    fn along_user_axes<S: Data>(&self, stored: ArrayBase<S, IxDyn>) -> ArrayBase<S, IxDyn> {
        let stored_axis = |axis: usize| self.axes[..axis].iter().flatten().count();
        stored.permuted_axes(self.in_user_order().into_iter().map(stored_axis).collect::<Vec<_>>())
    }
}

/// The points of a grid, with their neighbours and control volumes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Mesh {
    pub points: Points,
    /// Whether each internal axis is periodic.
    pub periodic: [bool; 3],
    pub layout: Layout,
    /// The box's lower and upper corner, in the user's order.
    corners: [[f64; 3]; 2],
}

impl Mesh {
    /// Chooses the internal axes for a grid. Here `periodic` is in the user's order.
    pub fn new(grid: &Grid, periodic: [bool; 3]) -> Result<Self> {
        let count = |user: usize| {
            grid.cells[user].saturating_add(usize::from(grid.layout == Layout::Vertex && !periodic[user]))
        };
        let mut order: Vec<usize> = (0..grid.cells.len()).collect();
        let total: f64 = order.iter().map(|&user| count(user) as f64).product();
        if total > MAX_POINTS {
            let reason = format!("and its {total:.3e} points pass the limit of {MAX_POINTS:e}");
            return Err(Error::TooLarge { bytes: (total * 32.0) as u64, reason });
        }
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
        Ok(Self {
            points: Points {
                shape: axes.map(|axis| axis.map_or(1, count)),
                axes,
                origin: padded(&grid.origin()),
                spacing: axes.map(|axis| axis.map_or(1.0, |user| spacing[user])),
            },
            periodic: axes.map(|axis| axis.is_some_and(|user| periodic[user])),
            layout: grid.layout,
            corners: [padded(&grid.lower), padded(&grid.upper)],
        })
    }

    /// Yields the internal index and the user's index of each axis that exists.
    pub fn axes(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        self.points.axes.into_iter().enumerate().filter_map(|(axis, user)| Some((axis, user?)))
    }

    /// Returns the points on one side of the box. On a cell grid these are the centres of the boundary faces.
    pub fn side(&self, axis: usize, end: usize) -> Points {
        let mut side = self.points;
        if let Some(user) = side.axes[axis].take() {
            side.origin[user] = self.corners[end][user];
        }
        side.shape[axis] = 1;
        side
    }

    /// The width in cells of the control volume of point `i` along an axis: a half at a boundary vertex, otherwise
    /// one.
    #[inline]
    pub fn width(&self, axis: usize, i: usize) -> f64 {
        let bounded = self.layout == Layout::Vertex && !self.periodic[axis] && self.points.axes[axis].is_some();
        if bounded && (i == 0 || i + 1 == self.points.shape[axis]) { 0.5 } else { 1.0 }
    }

    /// The control volume of a point, as a fraction of a cell.
    #[inline]
    pub fn volume(&self, index: Index) -> f64 {
        self.width(0, index[0]) * self.width(1, index[1]) * self.width(2, index[2])
    }

    /// The area of a control volume's face normal to an axis, as a fraction of a cell's face.
    #[inline]
    pub fn area(&self, axis: usize, index: Index) -> f64 {
        self.volume(index) / self.width(axis, index[axis])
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
    fn a_long_first_axis_is_stored_contiguously_and_returned_in_the_users_order() {
        let points = Mesh::new(&Grid::new([40, 2]).upper([40.0, 2.0]), [false; 3]).unwrap().points;
        assert_eq!(points.shape, [3, 1, 41]);
        let array = points.into_array(points.indices().map(|index| points.position(index)).collect());
        assert_eq!(array, ArrayD::from_shape_fn(vec![41, 3], |i| [i[0] as f64, i[1] as f64, 0.0]));
    }
}
