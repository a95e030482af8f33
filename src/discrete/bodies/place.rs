//! A place in or on a body, as the body's own formulas see it.

use super::shape::{Position, Shape};
use crate::discrete::jumps::Jumps;
use crate::mesh::{Mesh, Sampler};
use crate::problem::Result;

#[derive(Clone, Copy, Debug)]
pub(in crate::discrete) struct Place {
    /// Where it is on the copy of the body that the user described, which may reach beyond a periodic side.
    pub position: Position,
    /// How many periods of each internal axis lead from there to the copy that the grid meets.
    periods: [f64; 3],
}

impl Place {
    pub fn new(shape: &Shape, mesh: &Mesh, position: Position) -> Self {
        let (whole, original, mut periods) = (mesh.whole(), shape.original(position), [0.0; 3]);
        for (axis, user) in whole.axes().filter(|&(axis, _)| whole.periodic[axis]) {
            periods[axis] = ((position[user] - original[user]) / whole.length(user)).round();
        }
        Self { position: original, periods }
    }

    /// What the periodic jumps add to u between those two copies.
    pub fn lift(&self, jumps: &Jumps) -> f64 {
        (0..3).map(|axis| self.periods[axis] * jumps.0[axis]).sum()
    }

    /// Where a field is read for this place. An array has no values beyond the box.
    pub fn read_at(&self, field: &Sampler, mesh: &Mesh) -> Position {
        if field.is_function() { self.position } else { mesh.wrapped(self.position) }
    }

    pub fn sample(&self, field: &Sampler, mesh: &Mesh) -> Result<f64> {
        field.finite_between(mesh, self.read_at(field, mesh))
    }
}
