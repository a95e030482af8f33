//! The control volumes V of a system, less what bodies cover, a point or a row at a time.

use super::System;
use crate::mesh::Index;

/// The volumes along one row.
#[derive(Clone, Copy)]
pub(super) struct RowVolumes<'a> {
    /// V inside a row of equal cells. Otherwise it is the factor of the plane and the row.
    pub inner: f64,
    /// V at the two ends of a row of equal cells.
    pub outer: f64,
    last: usize,
    /// The factor of each column, or nothing if the cells are equal.
    columns: &'a [f64],
    /// The share of each volume that lies outside the bodies, or nothing if they cut none.
    open: &'a [f64],
}

impl RowVolumes<'_> {
    /// Volumes of one, for sums that are not weighted.
    pub const ONES: Self = Self { inner: 1.0, outer: 1.0, last: 0, columns: &[], open: &[] };

    /// Whether `inner` and `outer` are all there is to know.
    #[inline(always)]
    pub fn are_equal(&self) -> bool {
        self.columns.is_empty() && self.open.is_empty()
    }

    #[inline(always)]
    pub fn at(&self, column: usize) -> f64 {
        let even = if column == 0 || column == self.last { self.outer } else { self.inner };
        self.columns.get(column).map_or(even, |factor| self.inner * factor) * self.open.get(column).unwrap_or(&1.0)
    }

    /// The volumes as they would be without bodies.
    #[inline(always)]
    pub fn uncut(self) -> Self {
        Self { open: &[], ..self }
    }
}

impl System {
    #[inline]
    pub fn volume(&self, index: Index) -> f64 {
        self.mesh.volume(index) * self.open_volumes.get(self.mesh.points.offset(index)).unwrap_or(&1.0)
    }

    /// `line` numbers the rows consecutively through all the planes.
    #[inline]
    pub(super) fn row_volumes(&self, line: usize) -> RowVolumes<'_> {
        let rows = self.mesh.points.shape[1];
        self.volumes_of_row([line / rows, line % rows])
    }

    #[inline(always)]
    pub(super) fn volumes_of_row(&self, [plane, row]: [usize; 2]) -> RowVolumes<'_> {
        let (mesh, [_, rows, columns]) = (&self.mesh, self.mesh.points.shape);
        let (inner, line) = (mesh.volume_factor(0, plane) * mesh.volume_factor(1, row), plane * rows + row);
        let open = self.open_volumes.get(line * columns..(line + 1) * columns).unwrap_or(&[]);
        RowVolumes { inner, outer: inner * mesh.width(2, 0), last: columns - 1, columns: mesh.volume_factors(2), open }
    }
}
