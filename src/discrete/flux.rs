//! Diffusive fluxes through the faces of the control volumes.

use ndarray::{ArrayD, ArrayViewD};

use super::conductor::Conductor;
use super::wall::Wall;
use super::{Index, Points, Sampler};
use crate::boundary::Side;
use crate::error::Result;
use crate::field::Field;
use crate::memory;
use crate::problem::Problem;
use crate::team::Team;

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
        let (frame, team, f, u) = (self.frame()?, Team::default(), f.into(), u.into());
        let points = frame.points;
        let k = Conductor::new(&self.k, &frame, &team)?;
        let mut walls = Wall::all(&self.sides, &frame, &k)?;
        walls.iter_mut().try_for_each(|wall| wall.read_values(&self.sides, &frame))?;
        let sampler = Sampler::new("u", &u, points)?;
        let values = sampler.values(&team)?;
        sampler.range(&team, &values, f64::MIN, "finite")?;
        let u = |index: Index| values[points.offset(index)];

        let face_points = [0, 1, 2].map(|axis| Points { shape: above(points.shape, axis, 1), ..points });
        let mut faces: [Vec<f64>; 3] = Default::default();
        let face = |axis: usize, index: Index, end: usize| face_points[axis].offset(above(index, axis, end));
        for (axis, _) in frame.axes() {
            faces[axis] = memory::zeroed(face_points[axis].len())?;
            for index in points.indices() {
                let Some(next) = frame.neighbour(index, axis, 1) else { continue };
                let flux = k.above(axis, index) * (u(index) - u(next)) / points.spacing[axis];
                faces[axis][face(axis, index, 1)] = flux;
                faces[axis][face(axis, next, 0)] = flux;
            }
        }
        let outward = |end: usize| if end == 0 { -1.0 } else { 1.0 };
        for wall in &walls {
            let axis = wall.axis;
            for (index, contact) in wall.touching() {
                let inflow = (contact.gain * contact.value - contact.leak() * u(index)) * points.spacing[axis]
                    / frame.area(axis, index);
                let inner = faces[axis][face(axis, index, 1 - wall.end)];
                faces[axis][face(axis, index, wall.end)] =
                    if contact.hold != 0.0 { inner } else { -outward(wall.end) * inflow };
            }
        }

        // A held vertex has no equation, so its Dirichlet sides share whatever its cell fails to balance.
        let (f, c) = (Sampler::new("f", &f, points)?, Sampler::new("c", &self.c, points)?);
        let b = self.b.iter().flatten().map(|b| Sampler::new("b", b, points)).collect::<Result<Vec<_>>>()?;
        let length = |axis: usize, index: Index| frame.width(axis, index[axis]) * points.spacing[axis];
        for index in
            walls.iter().flat_map(Wall::touching).filter(|(_, contact)| contact.hold != 0.0).map(|(index, _)| index)
        {
            let g = self.g.as_ref().map_or(0.0, |g| g.value(points.position(index), u(index)));
            let mut excess = f.finite_at(index)? - c.finite_at(index)? * u(index) - g;
            for (axis, user) in frame.axes() {
                excess -= (faces[axis][face(axis, index, 1)] - faces[axis][face(axis, index, 0)]) / length(axis, index);
                let [below, beyond] = [0, 1].map(|end| u(frame.neighbour(index, axis, end).unwrap_or(index)));
                excess -= b.get(user).map_or(0.0, |b| b.at(index)) * (beyond - below) / (2.0 * length(axis, index));
            }
            let holding: Vec<_> = walls.iter().filter(|wall| wall.held_value(index).is_some()).collect();
            for wall in &holding {
                faces[wall.axis][face(wall.axis, index, wall.end)] +=
                    outward(wall.end) * excess * length(wall.axis, index) / holding.len() as f64;
            }
        }

        let cell: f64 = points.spacing.iter().product();
        let outflow = |axis: usize, end: usize| -> f64 {
            let on_side =
                frame.side(axis, end).indices().map(|index| above(index, axis, end * (points.shape[axis] - 1)));
            let total: f64 = on_side.map(|index| faces[axis][face(axis, index, end)] * frame.area(axis, index)).sum();
            outward(end) * total * cell / points.spacing[axis]
        };
        let order = points.in_user_order();
        let outflows = order.iter().map(|&axis| [outflow(axis, 0), outflow(axis, 1)]).collect();
        let faces = order.iter().map(|&axis| face_points[axis].into_array(std::mem::take(&mut faces[axis]))).collect();
        Ok(Fluxes { faces, outflows })
    }
}

fn above(mut index: Index, axis: usize, steps: usize) -> Index {
    index[axis] += steps;
    index
}
