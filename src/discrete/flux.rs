//! The diffusive fluxes of a solution through the faces of the control volumes.
//!
//! They are computed from the same face conductivities and boundary terms as the operator, so they satisfy the
//! discrete conservation law.

use ndarray::{ArrayD, ArrayViewD};

use super::boundary_face::BoundaryFace;
use super::conductance::FaceConductance;
use super::quasilinear::frozen;
use crate::mesh::{Index, Points, Sampler};
use crate::problem::{Field, Problem, Result, Side};
use crate::runtime::{ThreadPool, memory};

/// The flux `-k grad u` of a solution. See [`Problem::fluxes`].
#[derive(Clone, Debug)]
pub struct Fluxes {
    faces: Vec<ArrayD<f64>>,
    outflows: Vec<[f64; 2]>,
}

impl Fluxes {
    /// The flux across each axis, positive along it.
    ///
    /// Along its own axis an array has one value more than there are points. Value i lies between
    /// points i − 1 and i, and the first and last lie on the sides, where they are equal if periodic.
    pub fn faces(&self) -> Vec<ArrayViewD<'_, f64>> {
        self.faces.iter().map(|faces| faces.view()).collect()
    }

    /// The total that leaves the box through one or more sides.
    pub fn outflow(&self, side: Side) -> f64 {
        let ends = self.outflows.iter().enumerate().flat_map(|(axis, ends)| [0, 1].map(|end| (axis, end, ends[end])));
        ends.filter(|&(axis, end, _)| side.covers(axis, end)).map(|(_, _, total)| total).sum()
    }
}

impl Problem<'_> {
    /// The fluxes of the solution `u` for the source `f`.
    ///
    /// They balance in every control volume. The source is needed because the flux through a
    /// Dirichlet side of a vertex grid comes from the balance of the half cells on it.
    ///
    /// ```
    /// use vcycle::{Boundary, Grid, Options, Problem, Side};
    /// let problem = Problem::new(Grid::new([10])).k(3.0).boundary(Side::XLower, Boundary::dirichlet(1.0));
    /// let u = vcycle::solve(&problem, 0.0, &Options::new())?.u;
    /// assert!((problem.fluxes(0.0, &u)?.outflow(Side::XUpper) - 3.0).abs() < 1e-6);
    /// # Ok::<(), vcycle::Error>(())
    /// ```
    pub fn fluxes<'f>(&self, f: impl Into<Field<'f>>, u: impl Into<Field<'f>>) -> Result<Fluxes> {
        let (mesh, pool, f, u) = (self.mesh()?, ThreadPool::default(), f.into(), u.into());
        let points = mesh.points;
        let sampler = Sampler::new("u", &u, points)?;
        let values = sampler.values(&pool)?;
        sampler.range(&pool, &values, f64::MIN, "finite")?;
        let k = frozen(&self.k, &mesh, &pool, &values)?;
        let k = FaceConductance::new(&k, &mesh, &pool)?;
        let mut boundary_faces = BoundaryFace::all(&self.sides, &mesh, &k)?;
        boundary_faces.iter_mut().try_for_each(|side| side.read_values(&self.sides, &mesh))?;
        let u = |index: Index| values[points.offset(index)];

        // The interior faces come first. Each flux is stored for both of its points, which differ across a periodic
        // side.
        let face_points = [0, 1, 2].map(|axis| Points { shape: shifted(points.shape, axis, 1), ..points });
        let mut faces: [Vec<f64>; 3] = Default::default();
        let face = |axis: usize, index: Index, end: usize| face_points[axis].offset(shifted(index, axis, end));
        for (axis, _) in mesh.axes() {
            faces[axis] = memory::zeroed(face_points[axis].len())?;
            for index in points.indices() {
                let Some(next) = mesh.neighbour(index, axis, 1) else { continue };
                let flux = k.above(axis, index) * (u(index) - u(next)) / points.spacing[axis];
                faces[axis][face(axis, index, 1)] = flux;
                faces[axis][face(axis, next, 0)] = flux;
            }
        }
        // The boundary conditions give the fluxes on the sides. A fixed vertex starts with that of its inner face.
        let outward = |end: usize| if end == 0 { -1.0 } else { 1.0 };
        for side in &boundary_faces {
            let axis = side.axis;
            for (index, term) in side.touching() {
                let nonlinear = side.nonlinear_inflow(index, u(index)).map_or(0.0, |inflow| inflow.value);
                let inflow = (nonlinear + term.gain * term.value - term.row_sum() * u(index)) * points.spacing[axis]
                    / mesh.area(axis, index);
                let inner = faces[axis][face(axis, index, 1 - side.end)];
                faces[axis][face(axis, index, side.end)] =
                    if term.fixed_factor != 0.0 { inner } else { -outward(side.end) * inflow };
            }
        }

        // A fixed vertex has no equation, so the flux through its Dirichlet side is whatever balances its control
        // volume. Where Dirichlet sides meet they take equal parts, and a second visit finds no excess left.
        let (f, c) = (Sampler::new("f", &f, points)?, Sampler::new("c", &self.c, points)?);
        let b = self.b.iter().flatten().map(|b| Sampler::new("b", b, points)).collect::<Result<Vec<_>>>()?;
        let length = |axis: usize, index: Index| mesh.width(axis, index[axis]) * points.spacing[axis];
        let boundary_terms = boundary_faces.iter().flat_map(BoundaryFace::touching);
        for (index, _) in boundary_terms.filter(|(_, term)| term.fixed_factor != 0.0) {
            let g = self.g.as_ref().map_or(0.0, |g| g.value(points.position(index), u(index)));
            let mut excess = f.finite_at(index)? - c.finite_at(index)? * u(index) - g;
            for (axis, user) in mesh.axes() {
                excess -= (faces[axis][face(axis, index, 1)] - faces[axis][face(axis, index, 0)]) / length(axis, index);
                let [lower, upper] = [0, 1].map(|end| u(mesh.neighbour(index, axis, end).unwrap_or(index)));
                excess -= b.get(user).map_or(0.0, |b| b.at(index)) * (upper - lower) / (2.0 * length(axis, index));
            }
            let fixing: Vec<_> = boundary_faces.iter().filter(|side| side.fixed_value(index).is_some()).collect();
            for side in &fixing {
                faces[side.axis][face(side.axis, index, side.end)] +=
                    outward(side.end) * excess * length(side.axis, index) / fixing.len() as f64;
            }
        }

        let cell: f64 = points.spacing.iter().product();
        let outflow = |axis: usize, end: usize| -> f64 {
            let on_side =
                mesh.side(axis, end).indices().map(|index| shifted(index, axis, end * (points.shape[axis] - 1)));
            let total: f64 = on_side.map(|index| faces[axis][face(axis, index, end)] * mesh.area(axis, index)).sum();
            outward(end) * total * cell / points.spacing[axis]
        };
        let order = points.in_user_order();
        let outflows = order.iter().map(|&axis| [outflow(axis, 0), outflow(axis, 1)]).collect();
        let faces = order.iter().map(|&axis| face_points[axis].into_array(std::mem::take(&mut faces[axis]))).collect();
        Ok(Fluxes { faces, outflows })
    }
}

fn shifted(mut index: Index, axis: usize, steps: usize) -> Index {
    index[axis] += steps;
    index
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::Grid;

    #[test]
    fn the_fluxes_of_a_parabola_are_exact_on_dirichlet_sides_too() {
        let fluxes = Problem::new(Grid::new([4])).fluxes(2.0, Field::function(|[x, _, _]| x * (1.0 - x))).unwrap();
        assert_eq!(fluxes.faces()[0].as_slice().unwrap(), [-1.0, -0.75, -0.25, 0.25, 0.75, 1.0]);
        assert_eq!(fluxes.outflow(Side::All), 2.0);
    }
}
