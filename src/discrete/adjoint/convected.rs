//! What convection adds to the derivatives. The hybrid scheme turns the diffusive weights d at both ends of an axis into the
//! weights W. A link then carries `W·Δu`, and a side or a wall brings `W/d` times its diffusive inflow.

use super::flows::{Owner, Term};
use super::{Adjoint, Partials};
use crate::discrete::convection::{End, Surroundings, hybrid, hybrid_slopes};
use crate::mesh::Index;

impl<'a> Adjoint<'a, '_> {
    /// The wall that gives a cut link its weight, which is the better conductor of those at its two ends.
    fn leading_wall(&self, [index, next]: [Index; 2], axis: usize, end: usize) -> Option<Term<'a>> {
        let (points, bodies) = (&self.flows.mesh.points, &self.flows.boundaries.bodies);
        let walls =
            [(index, end), (next, 1 - end)].map(|(index, end)| bodies.wall_towards(points.offset(index), axis, end));
        walls
            .into_iter()
            .flatten()
            .max_by(|a, b| a.term.conductance.total_cmp(&b.term.conductance))
            .map(|wall| self.wall_term(wall))
    }

    /// The neighbour of a point, and the weight d of the link to it.
    fn diffusive_weight(&self, index: Index, axis: usize, end: usize) -> Option<(Index, f64)> {
        let (next, factor) = self.link(index, axis, end)?;
        let of_link = || factor * self.flows.k.above(axis, [next, index][end]);
        Some((next, self.leading_wall([index, next], axis, end).map_or_else(of_link, |wall| wall.term.conductance)))
    }

    /// The ends of an axis as a point sees them, and its drift along that axis, unless that is zero.
    fn drift(&self, index: Index, axis: usize) -> Option<([End; 2], f64)> {
        let (mesh, boundaries) = (self.flows.mesh, &self.flows.boundaries);
        let drift =
            self.flows.b.get(mesh.points.axes[axis]?)?.at(index) * mesh.volume(index) / mesh.extent(axis, index);
        let around =
            Surroundings { mesh, openings: &boundaries.openings, k: &self.flows.problem.k, sides: &boundaries.sides };
        (drift != 0.0)
            .then(|| (around.ends(index, axis, |index, axis, end| self.diffusive_weight(index, axis, end)), drift))
    }

    /// The weight W of a point towards a neighbour, which is zero if a wall lies between.
    pub(super) fn convected_weight(&self, index: Index, axis: usize, end: usize) -> f64 {
        let Some((next, factor @ f64::MIN_POSITIVE..)) = self.link(index, axis, end) else { return 0.0 };
        self.drift(index, axis).map_or_else(
            || factor * self.flows.k.above(axis, [next, index][end]),
            |(ends, drift)| hybrid(ends, drift)[end],
        )
    }

    /// Adds to the derivative by the weight d towards one end of an axis.
    fn add_weight(&self, partials: &mut Partials, index: Index, axis: usize, end: usize, amount: f64) {
        let term = match self.link(index, axis, end) {
            Some((next, 0.0)) => self.leading_wall([index, next], axis, end),
            Some((next, factor)) => return self.add_face(partials, [index, next], axis, end, amount * factor),
            None => self.side_term(index, axis, end),
        };
        let Some(Term { index, term, owner }) = term.filter(|at| at.term.conductance > 0.0) else { return };
        let end = if let Owner::Wall(wall) = owner { wall.link.map_or(end, |link| link.end) } else { end };
        self.add_half(partials, index, axis, end, amount * term.conductance / self.flows.k.at_point(axis, index, end));
    }

    /// Adds the derivatives of `lambda` times the difference that convection makes to the residual.
    pub(super) fn add_convection(&self, partials: &mut Partials, lambda: &[f64]) {
        let (mesh, bodies) = (self.flows.mesh, &self.flows.boundaries.bodies);
        let moving = mesh
            .points
            .indices()
            .zip(lambda)
            .take_while(|_| !self.flows.b.is_empty())
            .filter(|(_, lambda)| **lambda != 0.0);
        for ((index, &lambda), (axis, _)) in moving.flat_map(|point| mesh.axes().map(move |axis| (point, axis))) {
            let Some((ends, drift)) = self.drift(index, axis) else { continue };
            let (weights, slopes, mut by_diffusive) = (hybrid(ends, drift), hybrid_slopes(ends, drift), [0.0; 2]);
            for end in 0..2 {
                let term = match mesh.neighbour(index, axis, end) {
                    Some(_) => {
                        bodies.wall_towards(mesh.points.offset(index), axis, end).map(|wall| self.wall_term(wall))
                    }
                    None => self.side_term(index, axis, end),
                };
                let (by_weight, ratio) = match term {
                    None => (lambda * (self.flows.u_towards(index, axis, end) - self.flows.u(index)), 1.0),
                    Some(_) if ends[end].weight == 0.0 => continue,
                    Some(term) => {
                        let ratio = weights[end] / ends[end].weight;
                        self.add_inflow(partials, term, lambda * (ratio - 1.0));
                        (lambda * self.inflow(term).value / ends[end].weight, ratio)
                    }
                };
                for other in 0..2 {
                    by_diffusive[other] += by_weight * (slopes[end][other] - if other == end { ratio } else { 0.0 });
                }
            }
            for end in (0..2).filter(|&end| by_diffusive[end] != 0.0) {
                self.add_weight(partials, index, axis, end, by_diffusive[end]);
            }
        }
    }
}
