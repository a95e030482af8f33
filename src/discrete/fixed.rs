//! The points whose values are given, and their elimination from the equations of their neighbours.

use super::bodies::{Place, given_u};
use super::boundary_face::BoundaryFace;
use super::jumps::Jumps;
use super::{Stencil, System};
use crate::mesh::{Index, Mesh, Sampler};
use crate::problem::{Error, Problem, Result};
use crate::runtime::ThreadPool;

/// What gives a point its value. Where several would, the first of these wins.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Holder {
    Mask,
    /// The electrode with this index.
    Body(u32),
    Sides,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct FixedPoint {
    pub offset: usize,
    pub holder: Holder,
    pub value: f64,
}

/// An eliminated coupling to a fixed point. The right-hand side at `offset` gains `weight` times the fixed value.
#[derive(Clone, Copy, Debug)]
pub(super) struct EliminatedLink {
    pub offset: u32,
    /// An index into [`System::fixed`].
    pub fixed: u32,
    /// The axis, and the end of it, towards which the fixed point lies.
    pub towards: [u8; 2],
    pub weight: f64,
}

/// What holds each point inside the box. It is empty if nothing does.
#[derive(Debug, Default)]
pub(super) struct Holders(Vec<Option<Holder>>);

impl Holders {
    /// Finds the points of the user's mask.
    pub fn of_mask(problem: &Problem, mesh: &Mesh, pool: &ThreadPool) -> Result<Self> {
        let Some((mask, _)) = &problem.fixed else { return Ok(Self::default()) };
        let sampler = Sampler::new("the mask of fixed points", mask, &mesh.points)?;
        let mask = sampler.values(pool)?;
        if sampler.range(pool, &mask, f64::MIN, "finite")? == [0.0; 2] {
            return Ok(Self::default());
        }
        Ok(Self(mask.iter().map(|&value| (value != 0.0).then_some(Holder::Mask)).collect()))
    }

    /// Gives a body those of the points `inside` it that are still free, and returns whether it has any points at all.
    pub fn add_body(&mut self, body: usize, mesh: &Mesh, inside: impl Iterator<Item = usize>) -> bool {
        self.0.resize(mesh.points.len(), None);
        inside.map(|offset| _ = self.0[offset].get_or_insert(Holder::Body(body as u32))).count() > 0
    }

    #[inline]
    pub fn at(&self, offset: usize) -> Option<Holder> {
        self.0.get(offset).copied().flatten()
    }

    #[inline]
    pub fn is_in_body(&self, offset: usize) -> bool {
        matches!(self.at(offset), Some(Holder::Body(_)))
    }

    /// Yields the offset and the holder of each point that has one.
    pub fn iter(&self) -> impl Iterator<Item = (usize, Holder)> {
        self.0.iter().enumerate().filter_map(|(offset, holder)| Some((offset, (*holder)?)))
    }

    /// Lists each fixed point once: first those inside the box, then the vertices on Dirichlet sides.
    pub fn fixed_points(&self, mesh: &Mesh, boundary_faces: &[BoundaryFace]) -> Vec<FixedPoint> {
        let mut fixed: Vec<_> = self.iter().map(|(offset, holder)| FixedPoint { offset, holder, value: 0.0 }).collect();
        let can_fix = |side: &BoundaryFace| side.distinct_terms().iter().any(|term| term.fixed_factor != 0.0);
        fixed.reserve(boundary_faces.iter().filter(|side| can_fix(side)).map(|side| side.points.len()).sum());
        for (position, side) in boundary_faces.iter().enumerate().filter(|(_, side)| can_fix(side)) {
            for (index, _) in side.touching().filter(|(_, term)| term.fixed_factor != 0.0) {
                let offset = mesh.points.offset(index);
                let is_inside = mesh
                    .axes()
                    .all(|(axis, _)| axis == side.axis || (1..mesh.points.shape[axis] - 1).contains(&index[axis]));
                let is_new =
                    is_inside || boundary_faces[..position].iter().all(|side| side.fixed_value(index).is_none());
                fixed.extend((is_new && self.at(offset).is_none()).then_some(FixedPoint {
                    offset,
                    holder: Holder::Sides,
                    value: 0.0,
                }));
            }
        }
        fixed
    }
}

/// The value of a vertex on Dirichlet sides, which is their mean.
pub(super) fn value_of_sides(sides: &[BoundaryFace], index: Index) -> f64 {
    let values = sides.iter().filter_map(|side| side.fixed_value(index));
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

impl System {
    pub(super) fn is_in_electrode(&self, offset: usize) -> bool {
        let inside = &self.fixed[..self.fixed.partition_point(|point| point.holder != Holder::Sides)];
        inside.binary_search_by_key(&offset, |point| point.offset).is_ok_and(|at| inside[at].holder != Holder::Mask)
    }

    /// Samples the values of the fixed points.
    pub(super) fn read_fixed_values(&mut self, problem: &Problem) -> Result<()> {
        let points = &self.mesh.points;
        let of_mask =
            problem.fixed.as_ref().map(|(_, value)| Sampler::new("the fixed value", value, points)).transpose()?;
        let (shapes, jumps) = (&self.bodies.shapes, Jumps::new(&problem.sides, &self.mesh));
        let of_bodies = self.bodies.conditions.iter().map(|body| body.samplers(points)).collect::<Result<Vec<_>>>()?;
        let terms = self.boundary_faces.iter().flat_map(BoundaryFace::distinct_terms);
        let are_sides_zero = terms.filter(|term| term.fixed_factor != 0.0).all(|term| term.value == 0.0);
        for point in &mut self.fixed {
            if are_sides_zero && point.holder == Holder::Sides {
                point.value = 0.0;
                continue;
            }
            let index = points.index(point.offset);
            point.value = match point.holder {
                Holder::Mask => {
                    let refusal = || Error::invalid("fixed", "removing fixed points takes a full update");
                    of_mask.as_ref().ok_or_else(refusal)?.finite_at(index)?
                }
                Holder::Body(body) if shapes[body as usize].has_copies() => {
                    let place = Place::new(&shapes[body as usize], &self.mesh, points.position(index));
                    given_u(&of_bodies[body as usize], &self.mesh, place, &jumps)
                }
                // A formula for the value on a surface may be singular inside it, where nothing depends on it.
                Holder::Body(body) => {
                    let [alpha, _, value] = &of_bodies[body as usize];
                    Some(value.at(index) / alpha.at(index)).filter(|value| value.is_finite()).unwrap_or(0.0)
                }
                Holder::Sides => value_of_sides(&self.boundary_faces, index),
            };
        }
        Ok(())
    }

    /// Eliminates the fixed points. Each weight towards one moves into the row sum of its neighbour, and is recorded as
    /// a link so that the fixed value can be added to that neighbour's right-hand side.
    pub(super) fn eliminate_fixed(&mut self) {
        let (mesh, points) = (&self.mesh, &self.mesh.points);
        let (Stencil::Varying(faces), false) = (&mut self.stencil, self.fixed.is_empty()) else { return };
        self.links.reserve(self.fixed.len());
        let mut fixed_bits = vec![0_u64; points.len().div_ceil(64)];
        self.fixed.iter().for_each(|point| fixed_bits[point.offset / 64] |= 1 << (point.offset % 64));
        for (slot, point) in self.fixed.iter().enumerate() {
            let index = points.index(point.offset);
            for (axis, end) in [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1)] {
                let Some(next) = mesh.neighbour(index, axis, end) else { continue };
                let offset = points.offset(next);
                let is_free = fixed_bits[offset / 64] >> (offset % 64) & 1 == 0;
                let (lower, upper) = if end == 0 { (next, point.offset) } else { (index, offset) };
                let weight = faces.link(mesh, axis, lower, upper)[1 - end];
                if faces.k.is_empty() {
                    faces.take_link(axis, points.offset(lower));
                }
                if is_free && weight != 0.0 {
                    faces.row_sum[offset] += weight;
                    let towards = [axis as u8, 1 - end as u8];
                    self.links.push(EliminatedLink { offset: offset as u32, fixed: slot as u32, towards, weight });
                }
            }
            faces.row_sum[point.offset] = 0.0;
            faces.k.get_mut(point.offset).into_iter().for_each(|k| *k = 0.0);
        }
    }

    /// Yields what the fixed points add to the right-hand side of a uniform operator, whose row sums already count them.
    /// They all lie on Dirichlet sides, and those that lie on just one have a link, which points straight into the box.
    pub(super) fn inflow_from_dirichlet_sides(&self) -> impl Iterator<Item = (usize, f64)> {
        let (mesh, axes) = (&self.mesh, &self.uniform.axes);
        self.fixed.iter().filter(|point| point.value != 0.0 && self.is_uniform()).filter_map(|point| {
            let mut next = mesh.points.index(point.offset);
            let axis = (0..3).find(|&axis| !axes[axis].unknowns.contains(&next[axis]))?;
            next[axis] = if next[axis] == 0 { 1 } else { next[axis] - 1 };
            let weight = || self.uniform.strengths[axis] * mesh.volume(next) / mesh.width(axis, next[axis]);
            self.uniform.is_unknown(next).then(|| (mesh.points.offset(next), weight() * point.value))
        })
    }
}
