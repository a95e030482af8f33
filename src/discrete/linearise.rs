//! The Jacobian `A + V·g′(u)` with the points on a bound eliminated, as a linear system for an active-set step.

use super::bodies::Bodies;
use super::regions::Regions;
use super::{Faces, Stencil, Survey, System};
use crate::problem::Result;
use crate::runtime::memory;

/// This share of the diagonal is added to each row sum, so that a region with no active bound is not singular.
const LEAST_ROW_SUM: f64 = 1e-13;

impl System {
    /// Returns the equation for a correction to `u` that is zero at the points marked `is_active`. Those points are
    /// eliminated like fixed ones, so the weights towards them move into the row sums.
    pub fn linearised(&self, u: &[f64], is_active: &[bool], damping: f64) -> Result<Self> {
        let (mut faces, mut backward) = (Faces::default(), <[Vec<f64>; 3]>::default());
        let coupling =
            |at: usize, (next, weight): (usize, f64)| if is_active[at] || is_active[next] { 0.0 } else { weight };
        for (axis, _) in self.mesh.axes() {
            faces.forward[axis] = memory::zeroed(self.len())?;
            self.each_point(&mut faces.forward[axis], |index, at, _| {
                coupling(at, self.row(index).neighbours[2 * axis + 1])
            });
            if !self.is_symmetric() {
                backward[axis] = memory::zeroed(self.len())?;
                self.each_point(&mut backward[axis], |index, _, _| {
                    let above = self.mesh.neighbour(index, axis, 1);
                    above.map_or(0.0, |above| {
                        coupling(self.mesh.points.offset(above), self.row(above).neighbours[2 * axis])
                    })
                });
            }
        }
        faces.backward = (!self.is_symmetric()).then_some(backward);
        faces.row_sum = memory::zeroed(self.len())?;
        self.each_point(&mut faces.row_sum, |index, at, _| {
            let row = self.row(index);
            if is_active[at] || !row.is_unknown() {
                return 0.0;
            }
            let eliminated: f64 =
                row.neighbours.iter().filter(|(next, _)| is_active[*next]).map(|(_, weight)| weight).sum();
            let slope = Some(self.reaction_at(index, u[at])[1]).filter(|slope| slope.is_finite());
            let least = if self.has_reaction() { self.least_slope(damping) } else { 0.0 };
            row.row_sum + eliminated + slope.unwrap_or(0.0) + least + LEAST_ROW_SUM * row.diagonal()
        });
        Ok(Self {
            mesh: self.mesh.clone(),
            open_volumes: self.open_volumes.clone(),
            bodies: Bodies::default(),
            pool: self.pool.clone(),
            uniform: self.uniform.clone(),
            uniform_weights: self.uniform_weights.clone(),
            whole_axes: self.whole_axes.clone(),
            has_negative_row_sum: self.max(|at| f64::from(faces.row_sum[at] < 0.0)) > 0.0,
            stencil: Stencil::Varying(faces),
            regions: Regions::default(),
            events: Vec::new(),
            survey: Survey { has_jumps: true, has_insulators: true, ..self.survey },
            cross_terms: None,
            open: None,
            g: None,
            has_nonlinear_sides: false,
            has_constant_coefficients: false,
            bounds: [None, None],
            boundary_faces: Vec::new(),
            fixed: Vec::new(),
            links: Vec::new(),
            inflow: Vec::new(),
            ..*self
        })
    }
}
