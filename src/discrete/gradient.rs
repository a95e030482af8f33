//! The gradient of a solution at the points.
//!
//! It is the flux, interpolated from the faces, over the point's own k. Unlike a difference of u, that stays right
//! beside a jump in k and takes the boundary conditions into account.

use ndarray::ArrayD;

use super::flows::Flows;
use crate::mesh::Index;
use crate::problem::{Field, Layout, Problem, Result};
use crate::runtime::{ThreadPool, memory};

/// A signed distance from a point along an axis, and the flux along that axis there.
type Sample = (f64, f64);

impl Flows<'_> {
    /// The flux that is known towards one end of an axis, if any is.
    fn sample(&self, index: Index, axis: usize, end: usize) -> Option<Sample> {
        let (mesh, sign) = (self.mesh, [-1.0, 1.0][end]);
        let wall = self.boundaries.bodies.wall_towards(mesh.points.offset(index), axis, end);
        let side = self.side(axis, end).filter(|side| side.side_index(index).is_some());
        let distance = match (wall.and_then(|wall| wall.link), side) {
            (Some(link), _) => 0.5 * link.fraction * link.length(mesh, index),
            // By symmetry, nothing flows across an axis on which vertices lie.
            (None, Some(_)) if mesh.layouts[axis] == Layout::Vertex && !mesh.has_area(axis, end) => 0.0,
            _ if self.open_area(index, axis, end) == 0.0 => return None,
            (None, Some(side)) if side.is_balanced(index) => return None,
            (None, Some(_)) => mesh.scale(axis, index) * mesh.half(axis, index[axis], end),
            (None, None) => 0.5 * mesh.distance(axis, index, end),
        };
        Some((sign * distance, sign * self.flux(index, axis, end).ok()?))
    }

    /// Extrapolates the flux to a point from two faces towards one end of an axis.
    fn one_sided(&self, index: Index, axis: usize, end: usize, near: Sample) -> f64 {
        let next = self.mesh.neighbour(index, axis, end);
        let next =
            next.filter(|_| self.boundaries.bodies.wall_towards(self.mesh.points.offset(index), axis, end).is_none());
        let far = next.and_then(|next| self.sample(next, axis, end));
        far.map_or(near.1, |far| at_zero(near, (2.0 * near.0 + far.0, far.1)))
    }

    fn derivative(&self, index: Index, axis: usize) -> f64 {
        let (k, is_in_body) =
            (self.k.within(axis, index), self.boundaries.holders.is_in_body(self.mesh.points.offset(index)));
        let flux = match [0, 1].map(|end| self.sample(index, axis, end)) {
            _ if k == 0.0 || is_in_body => return 0.0,
            [Some(below), Some(above)] => at_zero(below, above),
            [Some(below), None] => self.one_sided(index, axis, 0, below),
            [None, Some(above)] => self.one_sided(index, axis, 1, above),
            [None, None] => return 0.0,
        };
        -flux / k
    }
}

/// The value at the point of the straight line through two samples.
fn at_zero(a: Sample, b: Sample) -> f64 {
    a.1 + (b.1 - a.1) * (a.0 / (a.0 - b.0))
}

impl Problem<'_> {
    /// The gradient of the solution `u` at the points, with one array for each axis, in physical components. It is
    /// second order away from curved walls, and zero inside bodies and insulators.
    ///
    /// ```
    /// use vcycle::{Grid, Options, Problem};
    /// let problem = Problem::new(Grid::new([10]));
    /// let u = vcycle::solve(&problem, 2.0, &Options::new())?.u;
    /// assert!((problem.gradient(&u)?[0][[0]] - 1.0).abs() < 1e-6);
    /// # Ok::<(), vcycle::Error>(())
    /// ```
    pub fn gradient<'f>(&self, u: impl Into<Field<'f>>) -> Result<Vec<ArrayD<f64>>> {
        // Only the fluxes through Dirichlet sides of a vertex grid depend on the source, and those are not used.
        Flows::of(self, &0.0.into(), &u.into(), |flows| {
            let points = &flows.mesh.points;
            let component = |axis: usize| {
                let mut values = memory::zeroed(points.len())?;
                ThreadPool::default().update(&mut values, |offset, _| {
                    let plain = |axis| flows.derivative(points.index(offset), axis);
                    flows.resistivity.as_ref().map_or_else(|| plain(axis), |of_k| of_k.gradient(offset, axis, plain))
                });
                Ok(points.user_array(values))
            };
            points.in_user_order().into_iter().map(component).collect()
        })
    }
}
