//! The Hermite spline that a collocation solve returns, and its evaluation.

use ndarray::{ArrayD, ArrayViewD};

use super::Problem;
use super::assemble::HermiteMesh;
use super::basis::hermite;
use crate::problem::{Error, Grid, Result};

/// A piecewise cubic (1D) or bicubic (2D) function with continuous first derivatives.
#[derive(Clone)]
pub struct Spline {
    pub(super) mesh: HermiteMesh,
    /// Each vertex has a 2 × 2 block in this row-major array, with u and u_y above u_x and u_xy. In 1D it has the
    /// pair u and u_x. The derivatives are with respect to lengths in cells.
    pub(super) coefficients: Vec<f64>,
}

impl Spline {
    /// Builds the spline with these values at the vertices: u and u_x in 1D, and u, u_y, u_x and u_xy in 2D. It can
    /// serve as a first guess, or restore a solution that was saved.
    pub fn new(grid: &Grid, derivatives: &[ArrayViewD<f64>]) -> Result<Self> {
        let mesh = HermiteMesh::new(&Problem::new(grid.clone()))?;
        if derivatives.len() != 2 * grid.cells.len() {
            return Err(Error::invalid("derivatives", "needs two arrays in 1D and four in 2D"));
        }
        let columns = mesh.axes[1].len();
        let mut spline = Self { coefficients: crate::runtime::memory::zeroed(mesh.len())?, mesh };
        for (index, values) in derivatives.iter().enumerate() {
            Error::check_shape("a derivative", &grid.cells.iter().map(|n| n + 1).collect::<Vec<_>>(), values.shape())?;
            let cell_scale = spline.cell_scale([index / 2, index % 2]);
            let rows = spline.coefficients.chunks_exact_mut(columns).skip(index / 2).step_by(2);
            rows.flat_map(|row| row.iter_mut().skip(index % 2).step_by(2))
                .zip(values)
                .for_each(|(slot, value)| *slot = value * cell_scale);
        }
        if spline.coefficients.iter().all(|value| value.is_finite()) {
            Ok(spline)
        } else {
            Err(Error::invalid("derivatives", "must be finite"))
        }
    }

    /// Checks that there is one value for each of the user's axes, and pads a 1D grid's with a leading default.
    fn per_axis<T: Copy + Default>(&self, name: &str, values: &[T]) -> Result<[T; 2]> {
        match (values, self.mesh.grid.cells.len()) {
            (&[x], 1) => Ok([T::default(), x]),
            (&[x, y], 2) => Ok([x, y]),
            (_, axes) => Err(Error::invalid(name, format!("needs one number per axis ({axes}), not {}", values.len()))),
        }
    }

    fn orders(&self, orders: &[usize], highest: usize) -> Result<[usize; 2]> {
        if orders.iter().any(|&order| order > highest) {
            return Err(Error::invalid("orders", format!("must be at most {highest} along each axis")));
        }
        self.per_axis("orders", orders)
    }

    /// The factor that converts a derivative of these orders from the user's units of length to cells.
    fn cell_scale(&self, orders: [usize; 2]) -> f64 {
        self.mesh.spacing[0].powi(orders[0] as i32) * self.mesh.spacing[1].powi(orders[1] as i32)
    }

    /// Returns u at the vertices.
    pub fn u(&self) -> ArrayD<f64> {
        self.at_vertices([0, 0])
    }

    /// A derivative at the vertices, of order 0 or 1 along each axis: `&[1, 0]` is u_x and `&[1, 1]` is u_xy.
    pub fn derivative(&self, orders: &[usize]) -> Result<ArrayD<f64>> {
        Ok(self.at_vertices(self.orders(orders, 1)?))
    }

    fn at_vertices(&self, orders: [usize; 2]) -> ArrayD<f64> {
        let shape: Vec<_> = self.mesh.grid.cells.iter().map(|n| n + 1).collect();
        let cell_scale = self.cell_scale(orders);
        let rows = self.coefficients.chunks_exact(self.mesh.axes[1].len()).skip(orders[0]).step_by(2);
        let values = rows.flat_map(|row| row.iter().skip(orders[1]).step_by(2).map(|value| value / cell_scale));
        ArrayD::from_shape_vec(shape, values.collect()).expect("one value per vertex")
    }

    /// The value or a derivative at any point of the box, of order up to 2 along each axis.
    pub fn at(&self, point: &[f64], orders: &[usize]) -> Result<f64> {
        let (grid, orders) = (&self.mesh.grid, self.orders(orders, 2)?);
        let (in_cells, lower) = (self.per_axis("point", point)?, self.per_axis("point", &grid.lower)?);
        let in_cells = [0, 1].map(|axis| (in_cells[axis] - lower[axis]) / self.mesh.spacing[axis]);
        // The margin admits a point on the boundary that rounding has moved just outside.
        if !(0..2).all(|axis| (-1e-6..=self.mesh.axes[axis].cells as f64 + 1e-6).contains(&in_cells[axis])) {
            return Err(Error::invalid(
                "point",
                format!("{point:?} lies outside the box from {:?} to {:?}", grid.lower, grid.upper),
            ));
        }
        let [(row, a), (column, b)] = [0, 1].map(|axis| {
            let (cell, t) = self.mesh.axes[axis].locate(in_cells[axis]);
            (2 * cell, hermite(t, 1.0)[orders[axis]])
        });
        let term = |n: usize| {
            a[n / 4] * b[n % 4] * self.coefficients[(row + n / 4) * self.mesh.axes[1].len() + column + n % 4]
        };
        Ok((0..4 * self.mesh.axes[0].span()).map(term).sum::<f64>() / self.cell_scale(orders))
    }
}

impl std::fmt::Debug for Spline {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Spline").field("grid", &self.mesh.grid).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spline_reproduces_a_bicubic_between_the_vertices() {
        // The function is x³y², and the cells measure 0.5 by 2.
        let derivatives: [fn(f64, f64) -> f64; 4] =
            [|x, y| x * x * x * y * y, |x, y| 2.0 * x * x * x * y, |x, y| 3.0 * x * x * y * y, |x, y| 6.0 * x * x * y];
        let arrays =
            derivatives.map(|f| ArrayD::from_shape_fn(vec![4, 3], |i| f(0.5 * i[0] as f64, 2.0 * i[1] as f64)));
        let grid = Grid::new([3, 2]).upper([1.5, 4.0]);
        let spline = Spline::new(&grid, &arrays.each_ref().map(|array| array.view())).unwrap();
        for (orders, exact) in [[0, 0], [0, 1], [1, 0], [1, 1]].into_iter().zip(derivatives) {
            assert!((spline.at(&[0.7, 2.3], &orders).unwrap() - exact(0.7, 2.3)).abs() < 1e-12, "{orders:?}");
        }
    }
}
