//! The derivatives of single diffusive flows: along a link, and in through a side or a wall.

use super::{Adjoint, Partials};
use crate::discrete::bodies::Wall;
use crate::discrete::boundary_face::BoundaryFace;
use crate::discrete::boundary_term::BoundaryTerm;
use crate::mesh::Index;
use crate::problem::Reaction;
use crate::problem::expression::Dual;

#[derive(Clone, Copy)]
pub(super) enum Owner<'a> {
    /// A side, and its place among those of the flows.
    Side(&'a BoundaryFace, usize),
    Wall(&'a Wall),
}

/// The condition of a side or a wall at one point.
#[derive(Clone, Copy)]
pub(super) struct Term<'a> {
    pub index: Index,
    pub term: &'a BoundaryTerm,
    pub owner: Owner<'a>,
}

/// A term's inflow and its derivatives.
pub(super) struct Inflow {
    pub value: f64,
    pub by_u: f64,
    /// What that would be if k did not depend on u.
    pub by_u_with_k_frozen: f64,
    by_value: f64,
    by_log_k: f64,
}

impl Term<'_> {
    /// The axis and the end towards which the boundary lies, unless it is a patch.
    fn towards(&self) -> Option<(usize, usize)> {
        match self.owner {
            Owner::Side(side, _) => Some((side.axis, side.end)),
            Owner::Wall(wall) => wall.link.map(|link| (link.axis, link.end)),
        }
    }
}

impl<'a> Adjoint<'a, '_> {
    pub(super) fn wall_term(&self, wall: &'a Wall) -> Term<'a> {
        Term { index: self.flows.mesh.points.index(wall.offset), term: &wall.term, owner: Owner::Wall(wall) }
    }

    /// The term of the side towards one end of an axis, if the point lies on it.
    pub(super) fn side_term(&self, index: Index, axis: usize, end: usize) -> Option<Term<'a>> {
        let mut sides = self.flows.boundaries.sides.iter().enumerate();
        let (number, side) = sides.find(|(_, side)| (side.axis, side.end) == (axis, end))?;
        Some(Term { index, term: side.term(index)?, owner: Owner::Side(side, number) })
    }

    /// Yields the terms of all sides and walls.
    pub(super) fn terms(&self) -> impl Iterator<Item = Term<'a>> {
        let sides = self.flows.boundaries.sides.iter().enumerate().flat_map(|(number, side)| {
            side.touching().map(move |(index, term)| Term { index, term, owner: Owner::Side(side, number) })
        });
        sides.chain(self.flows.boundaries.bodies.walls.iter().map(|wall| self.wall_term(wall)))
    }

    /// k along an axis, if that depends on u.
    fn law(&self, axis: usize) -> Option<&Reaction> {
        let fields = self.flows.problem.k.fields();
        fields[self.flows.mesh.points.axes[axis]?.min(fields.len() - 1)].nonlinear()
    }

    /// The derivative of the flow along a link by the u at one of its points, over the link's weight.
    pub(super) fn rate(&self, offset: usize, axis: usize, end: usize) -> f64 {
        self.flows.frozen.and_then(|frozen| frozen.rates[axis][end].get(offset).copied()).unwrap_or(1.0)
    }

    pub(super) fn inflow(&self, at @ Term { index, term, owner }: Term) -> Inflow {
        let (k, u, position) = (self.flows.k, self.flows.u(index), self.flows.mesh.points.position(index));
        let BoundaryTerm { gain, alpha, area, resistance, .. } = *term;
        let flux = if let Owner::Side(side, _) = owner {
            side.flux.as_ref().zip(side.nonlinear_inflow(index, u))
        } else {
            None
        };
        let Dual { value, slope } =
            flux.map_or(Dual { value: term.inflow(u), slope: -term.row_sum() }, |(_, inflow)| inflow);
        let by_log_k = match owner {
            _ if gain == 0.0 || slope == 0.0 => 0.0,
            Owner::Wall(Wall { link: None, reliance: (_, share), .. }) => share * value,
            _ => -slope * resistance * value / area,
        };
        let mut inflow = Inflow { value, by_u: slope, by_u_with_k_frozen: slope, by_value: gain, by_log_k };
        match (at.towards(), owner) {
            (Some((axis, end)), _) if gain != 0.0 && resistance > 0.0 && (alpha != 0.0 || flux.is_some()) => {
                let Some(law) = self.law(axis) else { return inflow };
                // The flow across the gap is the integral of k between u at the point and on the boundary, over the width.
                let (on_boundary, width) = (u + resistance * value / area, resistance * k.at_point(axis, index, end));
                let (own, beyond) = (k.within(axis, index), law.value(position, on_boundary).max(0.0));
                let outer = match (flux, owner) {
                    (Some((flux, _)), Owner::Side(side, _)) => {
                        -1.0 / flux
                            .evaluate(side.points.position(side.side_index(index).unwrap_or(index)), on_boundary)
                            .slope
                    }
                    _ => area / term.row_sum() - resistance,
                };
                let per_k = Some(area / (outer * beyond + width)).filter(|per_k| per_k.is_finite()).unwrap_or(0.0);
                (inflow.by_u, inflow.by_value) =
                    (-own * per_k, if flux.is_some() { 0.0 } else { beyond * per_k / alpha });
            }
            (None, Owner::Wall(wall)) if by_log_k != 0.0 => {
                let slopes = self
                    .flows
                    .mesh
                    .axes()
                    .filter_map(|(axis, _)| Some((axis, self.law(axis)?.evaluate(position, u).slope)));
                let slope: f64 = slopes.map(|(axis, slope)| wall.reliance.0[axis] * slope).sum();
                inflow.by_u += by_log_k * slope / self.k_of_patch(wall, index);
            }
            _ => {}
        }
        inflow
    }

    fn k_of_patch(&self, wall: &Wall, index: Index) -> f64 {
        self.flows.mesh.axes().map(|(axis, _)| wall.reliance.0[axis] * self.flows.k.within(axis, index)).sum()
    }

    /// Adds the derivatives of a multiple of a term's inflow.
    pub(super) fn add_inflow(&self, partials: &mut Partials, at: Term, factor: f64) {
        let (mesh, index, inflow) = (self.flows.mesh, at.index, self.inflow(at));
        partials.u[mesh.points.offset(index)] += factor * inflow.by_u;
        match at.owner {
            Owner::Side(side, number) => {
                partials.sides[number][side.points.offset(side.side_index(index).unwrap_or(index))] +=
                    factor * inflow.by_value;
            }
            Owner::Wall(wall) => {
                for (index, weight) in mesh.interpolation_weights(mesh.wrapped(wall.place.position)) {
                    partials.bodies[wall.body][mesh.points.offset(index)] += factor * inflow.by_value * weight;
                }
            }
        }
        match (at.towards(), at.owner) {
            _ if inflow.by_log_k == 0.0 => {}
            (Some((axis, end)), _) => {
                self.add_half(
                    partials,
                    index,
                    axis,
                    end,
                    factor * inflow.by_log_k / self.flows.k.at_point(axis, index, end),
                );
            }
            (None, Owner::Wall(wall)) => {
                let by_k = factor * inflow.by_log_k / self.k_of_patch(wall, index);
                mesh.ends().for_each(|[axis, _, end]| {
                    self.add_half(partials, index, axis, end, 0.5 * by_k * wall.reliance.0[axis])
                });
            }
            (None, Owner::Side(..)) => {}
        }
    }

    /// Adds to the derivative by the k between a point and one of its faces.
    pub(super) fn add_half(&self, partials: &mut Partials, index: Index, axis: usize, end: usize, amount: f64) {
        let (field, offset) = self.flows.k.place(axis, index, end);
        partials.k[field][offset] += amount;
    }

    /// Adds to the derivative by the k on the face between a point and its neighbour `next`.
    pub(super) fn add_face(
        &self,
        partials: &mut Partials,
        [index, next]: [Index; 2],
        axis: usize,
        end: usize,
        amount: f64,
    ) {
        let (k, share) = (self.flows.k, self.flows.mesh.share_before_face(axis, index[axis], end));
        if self.flows.problem.k.is_on_faces() {
            return self.add_half(partials, index, axis, end, amount);
        }
        let [own, other] = [k.at_point(axis, index, end), k.at_point(axis, next, 1 - end)];
        self.add_half(partials, index, axis, end, amount * harmonic_slope(own, other, share));
        self.add_half(partials, next, axis, 1 - end, amount * harmonic_slope(other, own, 1.0 - share));
    }

    /// The neighbour of a point, and the open area over the length of the link to it. That is zero if a wall cuts it.
    pub(super) fn link(&self, index: Index, axis: usize, end: usize) -> Option<(Index, f64)> {
        let (mesh, boundaries) = (self.flows.mesh, &self.flows.boundaries);
        let (next, offset) = (mesh.neighbour(index, axis, end)?, mesh.points.offset(index));
        let is_cut =
            boundaries.holders.is_in_body(offset) || boundaries.bodies.wall_towards(offset, axis, end).is_some();
        Some((
            next,
            if is_cut { 0.0 } else { self.flows.open_area(index, axis, end) / mesh.distance(axis, index, end) },
        ))
    }
}

/// The derivative of a face's harmonic mean by the k of one point, whose half has this share of the link.
#[inline(always)]
pub(super) fn harmonic_slope(own: f64, other: f64, share: f64) -> f64 {
    let ratio = other / (share * other + (1.0 - share) * own).max(f64::MIN_POSITIVE);
    if own > 0.0 { share * ratio * ratio } else { 0.0 }
}
