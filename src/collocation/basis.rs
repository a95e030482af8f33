//! The cubic Hermite basis along one axis, and its collocation points.
//!
//! Vertex i owns coefficients 2i (the value) and 2i + 1 (the slope), and the points 2i and 2i + 1 on
//! either side of it. The outermost two points lie on the sides. Lengths are in cells of the finest
//! level, which keeps all numbers near one whatever the units.

/// The first Gauss point of the unit interval.
pub(super) const GAUSS: f64 = 0.211_324_865_405_187_1;

/// The four basis functions of a cell of width h at the share t of the way across, and their first two derivatives.
pub(super) fn hermite(t: f64, h: f64) -> [[f64; 4]; 3] {
    let s = 1.0 - t;
    [
        [s * s * (1.0 + 2.0 * t), h * t * s * s, t * t * (1.0 + 2.0 * s), -h * t * t * s],
        [-6.0 * t * s / h, s * (1.0 - 3.0 * t), 6.0 * t * s / h, t * (1.0 - 3.0 * s)],
        [6.0 * (t - s) / (h * h), (6.0 * t - 4.0) / h, 6.0 * (s - t) / (h * h), (6.0 * t - 2.0) / h],
    ]
}

/// With no cells, an axis that the grid lacks: it has one point and one coefficient.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Axis {
    pub cells: usize,
    pub width: f64,
    /// The basis on the lower side, at the two Gauss points and on the upper side.
    tables: [[[f64; 4]; 3]; 4],
}

const SHARES: [f64; 4] = [0.0, GAUSS, 1.0 - GAUSS, 1.0];

impl Axis {
    pub fn new(cells: usize, length: usize) -> Self {
        let width = if cells == 0 { 1.0 } else { length as f64 / cells as f64 };
        let absent = [[1.0, 0.0, 0.0, 0.0], [0.0; 4], [0.0; 4]];
        Self { cells, width, tables: SHARES.map(|t| if cells == 0 { absent } else { hermite(t, width) }) }
    }

    /// The coefficients, and the points, that a vertex owns.
    #[inline(always)]
    pub fn per_vertex(&self) -> usize {
        1 + usize::from(self.cells > 0)
    }

    /// The coefficients that reach one point.
    #[inline(always)]
    pub fn span(&self) -> usize {
        if self.cells > 0 { 4 } else { 1 }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.per_vertex() * (self.cells + 1)
    }

    /// The side that a point lies on, if any.
    pub fn end(&self, point: usize) -> Option<usize> {
        [0, self.len() - 1].iter().position(|&end| self.cells > 0 && point == end)
    }

    #[inline(always)]
    fn cell(&self, point: usize) -> usize {
        (point.saturating_sub(1) / 2).min(self.cells.saturating_sub(1))
    }

    /// The first coefficient that reaches a point, and the basis there.
    #[inline(always)]
    pub fn basis(&self, point: usize) -> (usize, &[[f64; 4]; 3]) {
        let first = 2 * self.cell(point);
        (first, &self.tables[(point - first) % 4])
    }

    pub fn position(&self, point: usize) -> f64 {
        (self.cell(point) as f64 + SHARES[point - 2 * self.cell(point)]) * self.width
    }

    /// The cell that holds a position, and the share of the way across it.
    pub fn locate(&self, position: f64) -> (usize, f64) {
        let cell = ((position / self.width) as usize).min(self.cells.saturating_sub(1));
        (cell, position / self.width - cell as f64)
    }
}
