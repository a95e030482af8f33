//! The diffusive fluxes of a solution through the faces of the control volumes.

use ndarray::{ArrayD, ArrayViewD};

use super::flows::Flows;
use crate::problem::{Field, Problem, Result, Side};
use crate::runtime::memory;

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
    /// On a face that a body partly covers, it is the flux through the open part.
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
        Flows::of(self, &f.into(), &u.into(), |flows| {
            let (points, mut fluxes) = (&flows.mesh.points, Fluxes { faces: Vec::new(), outflows: Vec::new() });
            for axis in points.in_user_order() {
                let mut faces = points.clone();
                faces.shape[axis] += 1;
                let mut values = memory::zeroed(faces.len())?;
                for (mut index, value) in faces.indices().zip(&mut values) {
                    let end = usize::from(index[axis] > 0);
                    index[axis] -= end;
                    *value = [-1.0, 1.0][end] * flows.flux(index, axis, end)?;
                }
                fluxes.faces.push(faces.user_array(values));
                fluxes.outflows.push([flows.through_side(axis, 0)?, flows.through_side(axis, 1)?]);
            }
            Ok(fluxes)
        })
    }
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
