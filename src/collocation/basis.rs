//! The cubic Hermite basis along one axis, and its collocation points.
//!
//! Vertex i has two spline coefficients: number 2i is the value there and 2i + 1 the slope. The collocation points
//! are the two Gauss points of each cell and the two ends of the axis, so there are as many points as coefficients,
//! and points 2i and 2i + 1 are the two nearest to vertex i. Lengths are measured in cells of the finest level, which
//! keeps all numbers near one whatever the user's units.

/// The first point of the two-point Gauss rule on the unit interval, (3 − √3)/6.
pub(super) const GAUSS: f64 = 0.211_324_865_405_187_1;

/// Evaluates the basis of a cell of width `h` at the local coordinate `t` in [0, 1]. Row d of the result holds the
/// d-th derivatives of the four functions that multiply the left value, left slope, right value and right slope.
pub(super) fn hermite(t: f64, h: f64) -> [[f64; 4]; 3] {
    let s = 1.0 - t;
    [
        [s * s * (1.0 + 2.0 * t), h * t * s * s, t * t * (1.0 + 2.0 * s), -h * t * t * s],
        [-6.0 * t * s / h, s * (1.0 - 3.0 * t), 6.0 * t * s / h, t * (1.0 - 3.0 * s)],
        [6.0 * (t - s) / (h * h), (6.0 * t - 4.0) / h, 6.0 * (s - t) / (h * h), (6.0 * t - 2.0) / h],
    ]
}

/// A uniform axis of one level. An axis with no cells stands for the missing axis of a 1D grid: it has one point and
/// one constant basis function, so the 2D code serves 1D as well.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Axis {
    pub cells: usize,
    pub width: f64,
    /// The result of [`hermite`] at each of [`POINTS_IN_CELL`]. All cells have the same width, so they share it.
    tables: [[[f64; 4]; 3]; 4],
}

/// The local coordinates at which a collocation point can lie. Only the first and last cell use 0 and 1.
const POINTS_IN_CELL: [f64; 4] = [0.0, GAUSS, 1.0 - GAUSS, 1.0];

impl Axis {
    /// Divides an axis that is `length` finest cells long into `cells` cells.
    pub fn new(cells: usize, length: usize) -> Self {
        let width = if cells == 0 { 1.0 } else { length as f64 / cells as f64 };
        let absent = [[1.0, 0.0, 0.0, 0.0], [0.0; 4], [0.0; 4]];
        Self { cells, width, tables: POINTS_IN_CELL.map(|t| if cells == 0 { absent } else { hermite(t, width) }) }
    }

    /// The number of coefficients at a vertex, which is also its number of collocation points.
    #[inline(always)]
    pub fn per_vertex(&self) -> usize {
        1 + usize::from(self.cells > 0)
    }

    /// The number of basis functions that can be nonzero at one point.
    #[inline(always)]
    pub fn span(&self) -> usize {
        if self.cells > 0 { 4 } else { 1 }
    }

    /// The number of coefficients along the axis, which is also its number of collocation points.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.per_vertex() * (self.cells + 1)
    }

    /// Returns 0 for the point on the lower boundary, 1 for that on the upper, and `None` for an interior point.
    pub fn end(&self, point: usize) -> Option<usize> {
        [0, self.len() - 1].iter().position(|&end| self.cells > 0 && point == end)
    }

    #[inline(always)]
    fn cell(&self, point: usize) -> usize {
        (point.saturating_sub(1) / 2).min(self.cells.saturating_sub(1))
    }

    /// Returns the index of the first coefficient of the cell that contains a point, and the basis at that point.
    #[inline(always)]
    pub fn basis(&self, point: usize) -> (usize, &[[f64; 4]; 3]) {
        let first = 2 * self.cell(point);
        (first, &self.tables[(point - first) % 4])
    }

    pub fn position(&self, point: usize) -> f64 {
        (self.cell(point) as f64 + POINTS_IN_CELL[point - 2 * self.cell(point)]) * self.width
    }

    /// Returns the cell that contains a position, and the local coordinate in that cell.
    pub fn locate(&self, position: f64) -> (usize, f64) {
        let cell = ((position / self.width) as usize).min(self.cells.saturating_sub(1));
        (cell, position / self.width - cell as f64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_basis_reproduces_a_cubic_and_its_derivatives() {
        // These are the values and slopes of x³ + x + 1 at 0 and 2. It is evaluated at x = 0.5.
        let coefficients = [1.0, 1.0, 11.0, 13.0];
        let found = hermite(0.25, 2.0).map(|basis| basis.iter().zip(coefficients).map(|(b, c)| b * c).sum::<f64>());
        assert_eq!(found, [1.625, 1.75, 3.0]);
    }

    #[test]
    fn the_collocation_points_are_the_gauss_points_and_the_two_ends() {
        let (axis, offset) = (Axis::new(2, 4), 1.0 / 3_f64.sqrt());
        let expected = [0.0, 1.0 - offset, 1.0 + offset, 3.0 - offset, 3.0 + offset, 4.0];
        assert_eq!(axis.len(), expected.len());
        for (point, expected) in expected.into_iter().enumerate() {
            assert!((axis.position(point) - expected).abs() < 1e-14, "point {point}");
        }
    }
}
