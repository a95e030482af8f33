//! The internal view of a grid, which always has three axes, called plane, row and column.
//!
//! Columns are contiguous in memory. A 1D grid has only columns, and a 2D grid has planes and columns, so that work
//! can be divided by planes in both 2D and 3D. The user's axes x, y and z usually map to the internal ones in order,
//! but may be permuted to make the rows longer. Variables named `user` index the user's axes, and those named `axis`
//! the internal ones. An `end` is 0 for the lower end of an axis and 1 for the upper.

use std::sync::Arc;

use ndarray::{ArrayBase, ArrayD, ArrayViewD, Axis, Data, Ix3, IxDyn};

use super::Span;
use crate::problem::{Error, Result};

/// A point's plane, row and column.
pub(crate) type Index = [usize; 3];

/// A box of points in row-major order: the whole grid, one side, or the faces across one axis.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Points {
    pub shape: Index,
    /// Where the points lie among those of the whole grid.
    pub spans: [Span; 3],
    /// The user's axis that each internal axis stands for. An axis that the grid lacks is `None`, and has one point.
    pub axes: [Option<usize>; 3],
    /// The position of the first point, in the user's order.
    pub origin: [f64; 3],
    /// The mean width of a cell along each internal axis.
    pub spacing: [f64; 3],
    /// The coordinates of the points along each internal axis on which they are not evenly spaced.
    pub listed: [Option<Arc<[f64]>>; 3],
    /// Whether the user's x and y stand for r and z.
    pub is_axisymmetric: bool,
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

    /// Some of the points.
    #[cfg_attr(not(feature = "mpi"), expect(dead_code, reason = "there are no ranks"))]
    pub fn part(&self, spans: [Span; 3]) -> Self {
        let listed = [0, 1, 2].map(|axis| match spans[axis].len == self.shape[axis] {
            true => self.listed[axis].clone(),
            false => Some(spans[axis].pieces().into_iter().flatten().map(|i| self.coordinate(axis, i)).collect()),
        });
        Self { shape: spans.map(|span| span.len), spans, listed, ..self.clone() }
    }

    /// Every index, in storage order.
    pub fn indices(&self) -> impl Iterator<Item = Index> + use<> {
        let ([_, rows, columns], mut next) = (self.shape, [0; 3]);
        (0..self.len()).map(move |_| {
            let index @ [plane, row, column] = next;
            next = match (column + 1 < columns, row + 1 < rows) {
                (true, _) => [plane, row, column + 1],
                (false, true) => [plane, row + 1, 0],
                (false, false) => [plane + 1, 0, 0],
            };
            index
        })
    }

    /// The coordinate of point `i` along an axis.
    #[inline]
    pub fn coordinate(&self, axis: usize, i: usize) -> f64 {
        let even = |user: usize| self.origin[user] + i as f64 * self.spacing[axis];
        self.listed[axis].as_ref().map_or_else(|| self.axes[axis].map_or(0.0, even), |listed| listed[i])
    }

    /// The x, y and z of a point.
    #[inline]
    pub fn position(&self, index: Index) -> [f64; 3] {
        let mut position = self.origin;
        for (axis, i) in index.into_iter().enumerate() {
            if let Some(user) = self.axes[axis] {
                position[user] = self.coordinate(axis, i);
            }
        }
        position
    }

    /// The interval between two points along an axis that holds a position, or else the outermost one. Returns its
    /// first point, and how far along it the position lies.
    pub fn locate(&self, axis: usize, position: [f64; 3]) -> (usize, f64) {
        let Some(user) = self.axes[axis].filter(|_| self.shape[axis] > 1) else { return (0, 0.0) };
        let i = match &self.listed[axis] {
            Some(listed) => listed.partition_point(|&point| point <= position[user]).saturating_sub(1),
            None => ((position[user] - self.origin[user]) / self.spacing[axis]) as usize,
        };
        let i = i.min(self.shape[axis] - 2);
        let [below, above] = [i, i + 1].map(|i| self.coordinate(axis, i));
        (i, (position[user] - below) / (above - below))
    }

    /// The point that is nearest to a position.
    pub fn nearest(&self, position: [f64; 3]) -> Index {
        [0, 1, 2].map(|axis| self.locate(axis, position)).map(|(i, along)| i + usize::from(along >= 0.5))
    }

    /// Returns the internal axis of each of the user's axes that exists.
    pub fn in_user_order(&self) -> Vec<usize> {
        (0..3).filter_map(|user| self.axes.iter().position(|&axis| axis == Some(user))).collect()
    }

    /// Rearranges one value for each internal axis into one for each of the user's.
    pub fn for_user<T: Clone>(&self, values: [T; 3]) -> Vec<T> {
        self.in_user_order().into_iter().map(|axis| values[axis].clone()).collect()
    }

    /// The index of a point in the whole grid.
    #[inline]
    pub fn global(&self, index: Index) -> Index {
        [0, 1, 2].map(|axis| self.spans[axis].global(index[axis]))
    }

    /// The index by which the user knows a point.
    pub fn user_index(&self, index: Index) -> Vec<usize> {
        self.for_user(self.global(index))
    }

    pub fn user_shape(&self) -> Vec<usize> {
        self.for_user(self.shape)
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
    pub fn user_array<T: Clone>(&self, values: Vec<T>) -> ArrayD<T> {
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
