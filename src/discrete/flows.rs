//! The diffusive flows of a solution through single faces, and their totals through each side and into each body.
//!
//! They are computed from the same face conductivities and boundary terms as the operator, so they satisfy the
//! discrete conservation law.

use std::collections::BTreeMap;

use super::bodies::{Geometry, Wall};
use super::boundaries::Boundaries;
use super::boundary_face::BoundaryFace;
use super::conductance::FaceConductance;
use super::fixed::Holder;
use super::jumps::Jumps;
use super::quasilinear::{Frozen, Quasilinear};
use super::tensor::{CrossFlows, InteractionRegions, Resistivity};
use crate::mesh::{Index, Mesh, Sampler};
use crate::problem::{Field, Problem, Result, Side};
use crate::runtime::ThreadPool;

/// A solution with all that is needed to evaluate its fluxes.
pub(super) struct Flows<'a> {
    pub problem: &'a Problem<'a>,
    /// These are present if k depends on u.
    pub quasilinear: Option<&'a Quasilinear>,
    pub frozen: Option<&'a Frozen>,
    pub mesh: &'a Mesh,
    pub k: &'a FaceConductance<'a>,
    pub boundaries: Boundaries,
    /// The inverse of k, if that is a tensor with entries off its diagonal, and what those add to the flows.
    pub resistivity: Option<Resistivity>,
    cross_flows: CrossFlows,
    pub jumps: Jumps,
    pub u: &'a [f64],
    f: Sampler<'a>,
    pub c: Sampler<'a>,
    pub b: Vec<Sampler<'a>>,
}

impl Flows<'_> {
    /// Lends `work` the flows of the solution `u` for the source `f`.
    pub fn of<R>(problem: &Problem, f: &Field, u: &Field, work: impl FnOnce(&Flows) -> Result<R>) -> Result<R> {
        Self::in_pool(&problem.mesh()?.pool(None)?, problem, f, u, work)
    }

    pub fn in_pool<R>(
        pool: &ThreadPool,
        problem: &Problem,
        f: &Field,
        u: &Field,
        work: impl FnOnce(&Flows) -> Result<R>,
    ) -> Result<R> {
        let mesh = &problem.mesh()?;
        let sampler = Sampler::new("u", u, &mesh.points)?;
        let u = &sampler.values(pool)?;
        sampler.range(pool, u, f64::MIN, "finite")?;
        let quasilinear = Quasilinear::new(problem, pool)?;
        let frozen = quasilinear.as_ref().map(|problem| problem.frozen_at(u)).transpose()?;
        let (quasilinear, frozen) = (quasilinear.as_ref(), frozen.as_ref());
        let (resistivity, geometry) = (Resistivity::of(problem, mesh, pool)?, Geometry::find(problem, mesh, pool)?);
        let cleared = geometry.cleared(frozen.map_or(problem, |frozen| &frozen.problem), mesh, pool)?;
        let (k, jumps) = (&FaceConductance::of(&cleared, mesh, pool)?, Jumps::new(&problem.sides, mesh));
        let mut boundaries = Boundaries::new(problem, mesh, k, geometry, pool)?;
        boundaries.sides.iter_mut().try_for_each(|side| side.read_values(&problem.sides, mesh))?;
        boundaries.bodies.read_values(problem, mesh)?;
        boundaries.bodies.recover_floating_values(mesh, u, &jumps);
        let (f, c) = (Sampler::new("f", f, &mesh.points)?, Sampler::new("c", &cleared.c, &mesh.points)?);
        let b = cleared.b.iter().flatten().map(|b| Sampler::new("b", b, &mesh.points)).collect::<Result<_>>()?;
        let regions =
            resistivity.as_ref().map(|of_k| InteractionRegions::new(mesh, pool, of_k, &boundaries.sides, jumps));
        let cross_flows = regions.map(|regions| regions.flows(u)).transpose()?.unwrap_or_default();
        work(&Flows { problem, quasilinear, frozen, mesh, k, boundaries, resistivity, cross_flows, jumps, u, f, c, b })
    }

    pub fn u(&self, index: Index) -> f64 {
        self.u[self.mesh.points.offset(index)]
    }

    /// The neighbour of a point. The only point of a periodic axis is its own.
    pub fn neighbour(&self, index: Index, axis: usize, end: usize) -> Option<Index> {
        self.mesh.neighbour(index, axis, end).or(self.mesh.periodic[axis].then_some(index))
    }

    /// The value of the neighbour towards one end of an axis, or the point's own if it has none.
    pub fn u_towards(&self, index: Index, axis: usize, end: usize) -> f64 {
        self.u(self.neighbour(index, axis, end).unwrap_or(index)) + self.jumps.towards(self.mesh, axis, index, end)
    }

    pub fn side(&self, axis: usize, end: usize) -> Option<&BoundaryFace> {
        self.boundaries.sides.iter().find(|side| (side.axis, side.end) == (axis, end))
    }

    /// The area of a face that no body covers.
    pub fn open_area(&self, index: Index, axis: usize, end: usize) -> f64 {
        let share = |end| self.boundaries.openings.face(self.mesh.points.offset(index), axis, end);
        // Along a periodic axis with a single point, its two faces are one.
        let is_own_neighbour = self.mesh.periodic[axis] && self.mesh.points.shape[axis] == 1;
        self.mesh.area(axis, index, end) * if is_own_neighbour { share(0).min(share(1)) } else { share(end) }
    }

    /// Whether a point is dead: no face of it conducts and nothing gives it a row sum. It is then no unknown, and a flux
    /// that is prescribed on its sides has nowhere to go.
    pub fn is_dead(&self, index: Index) -> bool {
        let (Boundaries { sides, bodies, holders, .. }, offset) = (&self.boundaries, self.mesh.points.offset(index));
        let conducts = |[axis, user, end]: [usize; 3]| {
            let is_carried = |next| self.b.get(user).is_some_and(|b| b.at(index) != 0.0 || b.at(next) != 0.0);
            let is_linked = self.open_area(index, axis, end) > 0.0 && bodies.wall_towards(offset, axis, end).is_none();
            let next = self.mesh.neighbour(index, axis, end).filter(|_| is_linked);
            next.is_some_and(|next| self.k.above(axis, [next, index][end]) > 0.0 || is_carried(next))
        };
        let mut terms = sides
            .iter()
            .filter_map(|side| side.term(index))
            .chain(bodies.walls_at(offset).iter().map(|wall| &wall.term));
        !self.mesh.ends().any(conducts)
            && self.c.at(index) == 0.0
            && holders.at(offset).is_none()
            && terms.all(|term| term.row_sum() == 0.0 && term.fixed_factor == 0.0)
    }

    /// What leaves a point through a wall.
    fn through_wall(&self, wall: &Wall) -> f64 {
        if self.is_dead(self.mesh.points.index(wall.offset)) {
            return 0.0;
        }
        let u = self.u[wall.offset];
        -wall.term.inflow(u) - self.boundaries.bodies.nonlinear_inflow(wall, u).map_or(0.0, |inflow| inflow.value)
    }

    /// What leaves a point into the Neumann and Robin bodies.
    fn through_patches(&self, offset: usize) -> f64 {
        let walls = self.boundaries.bodies.walls_at(offset).iter();
        walls.filter(|wall| wall.link.is_none()).map(|wall| self.through_wall(wall)).sum()
    }

    /// The flux out of a point through one face. At a vertex on a Dirichlet side it is that of the opposite face.
    fn plain_flux(&self, index: Index, axis: usize, end: usize) -> f64 {
        match self.cross_flows.out_of(self.mesh.points.offset(index), axis, end) {
            0.0 => self.two_point_flux(index, axis, end),
            flow => self.two_point_flux(index, axis, end) + flow / self.mesh.area(axis, index, end),
        }
    }

    /// Whether nothing passes a face that has no wall: it is closed, or it joins a fixed point inside an electrode to that.
    pub(super) fn is_shut(&self, index: Index, axis: usize, end: usize) -> bool {
        let (Boundaries { openings, holders, .. }, points) = (&self.boundaries, &self.mesh.points);
        openings.face(points.offset(index), axis, end) == 0.0
            || self.neighbour(index, axis, end).is_some_and(|next| holders.is_in_body(points.offset(next)))
    }

    /// The [plain flux](Self::plain_flux) without the cross terms of that face.
    fn two_point_flux(&self, index: Index, axis: usize, end: usize) -> f64 {
        let (Boundaries { bodies, holders, .. }, points) = (&self.boundaries, &self.mesh.points);
        let (offset, next) = (points.offset(index), self.neighbour(index, axis, end));
        let into_wall =
            |offset, end| bodies.wall_towards(offset, axis, end).map(|wall| self.through_wall(wall) / wall.term.area);
        if holders.is_in_body(offset) {
            return -next.and_then(|next| into_wall(points.offset(next), 1 - end)).unwrap_or(0.0);
        } else if let Some(flux) = into_wall(offset, end) {
            return flux;
        } else if self.is_shut(index, axis, end) {
            return 0.0;
        } else if let Some(next) = next {
            let k = if next == index { self.k.within(axis, index) } else { self.k.above(axis, [next, index][end]) };
            return k * (self.u(index) - self.u_towards(index, axis, end)) / self.mesh.distance(axis, index, end);
        }
        let Some((side, term)) = self.side(axis, end).and_then(|side| Some((side, side.term(index)?))) else {
            return 0.0;
        };
        let u = self.u(index);
        match term.area {
            0.0 => 0.0,
            _ if self.is_dead(index) => 0.0,
            _ if term.fixed_factor != 0.0 && holders.at(offset).is_some() => 0.0,
            _ if side.is_balanced(index) => -self.plain_flux(index, axis, 1 - end),
            area => -(term.inflow(u) + side.nonlinear_inflow(index, u).map_or(0.0, |inflow| inflow.value)) / area,
        }
    }

    /// The sum of [`Self::plain_flux`] over the faces and patches of a point.
    fn net_outflow(&self, index: Index) -> f64 {
        let faces = self.mesh.ends().map(|[axis, _, end]| (axis, end));
        let flows = faces.map(|(axis, end)| self.open_area(index, axis, end) * self.plain_flux(index, axis, end));
        flows.sum::<f64>() + self.through_patches(self.mesh.points.offset(index))
    }

    /// The flux out of a point through one face, per unit of its open area.
    ///
    /// A vertex on a Dirichlet side has no equation, and a solution does not hold the values of an open side. So the flux
    /// through such a side is whatever balances the control volume. Where they meet they take equal parts.
    pub fn flux(&self, index: Index, axis: usize, end: usize) -> Result<f64> {
        let (mesh, offset, flux) = (self.mesh, self.mesh.points.offset(index), self.plain_flux(index, axis, end));
        let Some(sides) = self.balancing_sides(index, axis, end) else { return Ok(flux) };
        let g = self.problem.g.as_ref().map_or(0.0, |g| g.value(mesh.points.position(index), self.u(index)));
        // A formula may be singular on a Dirichlet side, where the solve did not need it.
        let f = self.f.finite_at(index).or_else(|error| if self.f.is_function() { Ok(0.0) } else { Err(error) })?;
        let mut source = f - self.c.finite_at(index)? * self.u(index) - if g.is_finite() { g } else { 0.0 };
        for ((axis, _), b) in mesh.axes().filter_map(|axes| Some((axes, self.b.get(axes.1)?))) {
            source -= b.at(index) * (self.u_towards(index, axis, 1) - self.u_towards(index, axis, 0))
                / (2.0 * mesh.extent(axis, index));
        }
        let excess = source * mesh.volume(index) * self.boundaries.openings.volume(offset) - self.net_outflow(index);
        Ok(flux + excess / sides / self.open_area(index, axis, end))
    }

    /// The number of sides that balance a point's control volume, if the one towards this end of an axis is among them.
    pub fn balancing_sides(&self, index: Index, axis: usize, end: usize) -> Option<f64> {
        let is_free = self.boundaries.holders.at(self.mesh.points.offset(index)).is_none();
        self.side(axis, end).filter(|side| is_free && side.is_balanced(index))?;
        Some(self.boundaries.sides.iter().filter(|side| side.is_balanced(index)).count() as f64)
    }

    /// Yields this rank's outermost points at one end of an axis, but for those from which a body keeps the flow.
    pub fn crossing(&self, axis: usize, end: usize) -> impl Iterator<Item = Index> {
        let (mesh, bodies) = (self.mesh, &self.boundaries.bodies);
        let outermost = mesh.side(axis, end).indices().map(move |mut index| {
            index[axis] = end * (mesh.points.shape[axis] - 1);
            index
        });
        outermost.filter(move |&index| {
            let wall = |index, end| bodies.wall_towards(mesh.points.offset(index), axis, end).is_some();
            mesh.owns(index)
                && !(wall(index, end) && mesh.neighbour(index, axis, end).is_none_or(|next| wall(next, 1 - end)))
        })
    }

    /// The total that leaves the box through one end of an axis.
    pub fn through_side(&self, axis: usize, end: usize) -> Result<f64> {
        let flows =
            self.crossing(axis, end).map(|index| Ok(self.open_area(index, axis, end) * self.flux(index, axis, end)?));
        let bridges = self.boundaries.bodies.bridges.iter().filter(|bridge| bridge.far.is_none());
        let bridges =
            bridges.filter(|bridge| (bridge.link.axis, bridge.link.end) == (axis, end)).map(|bridge| Ok(bridge.flow()));
        Ok(flows.chain(bridges).sum::<Result<f64>>()? * self.mesh.mean_volume())
    }

    fn totals(&self) -> Result<BTreeMap<String, f64>> {
        let (Boundaries { bodies, holders, .. }, unit) = (&self.boundaries, self.mesh.mean_volume());
        let mut into_bodies = vec![0.0; self.problem.bodies.len()];
        let walls = bodies.walls.iter().filter(|wall| self.mesh.owns_offset(wall.offset));
        walls.for_each(|wall| into_bodies[wall.body] += unit * self.through_wall(wall));
        for bridge in &bodies.bridges {
            into_bodies[bridge.near.0] -= unit * bridge.flow();
            bridge.far.into_iter().for_each(|(far, _)| into_bodies[far] += unit * bridge.flow());
        }
        let mut totals: BTreeMap<_, _> = bodies.names().map(String::from).zip(into_bodies).collect();
        for [axis, user, end] in self.mesh.ends() {
            totals.insert(Side::at(user, end).to_string(), self.through_side(axis, end)?);
        }
        let masked = holders.iter().filter(|&(offset, holder)| holder == Holder::Mask && self.mesh.owns_offset(offset));
        let into_mask = masked.fold(0.0, |total, (offset, _)| total - self.net_outflow(self.mesh.points.index(offset)));
        totals.extend(self.problem.fixed.as_ref().map(|_| ("fixed".into(), unit * into_mask)));
        let mut sums: Vec<f64> = totals.values().copied().collect();
        self.mesh.team().reduce(&mut sums, &mut []);
        Ok(totals.into_keys().zip(sums).collect())
    }
}

impl Problem<'_> {
    /// The power that the solution `u` of a problem on equal cells dissipates in the faces that join two points. It leaves out
    /// differences that may be the rounding errors of a solve, which in a good conductor would outweigh all the rest.
    pub(crate) fn dissipation<'f>(&self, u: impl Into<Field<'f>>) -> Result<f64> {
        Flows::of(self, &0.0.into(), &u.into(), |flows| {
            let (mesh, size) = (flows.mesh, flows.u.iter().fold(0.0, |size: f64, u| size.max(u.abs())));
            let noise = 1e-12 * mesh.team().max(size);
            let power = |index: Index, axis: usize| {
                let drop = flows.u(index) - flows.u_towards(index, axis, 1);
                if drop.abs() > noise {
                    drop * flows.plain_flux(index, axis, 1) * mesh.area(axis, index, 1)
                } else {
                    0.0
                }
            };
            let owned = mesh.points.indices().filter(|&index| mesh.owns(index));
            let faces = owned.flat_map(|index| mesh.axes().map(move |(axis, _)| (index, axis)));
            Ok(mesh.team().sum(faces.map(|(index, axis)| power(index, axis)).sum()) * mesh.mean_volume())
        })
    }

    /// The total diffusive flow of the solution `u` for the source `f` that leaves through each side (`x_lower` and so
    /// on), into the `fixed` points, and into each [`Body`](crate::Body) by its name. Without convection they add up to the
    /// net source. In electrostatics, the charge of an electrode is minus the flow into it.
    pub fn outflow<'f>(&self, f: impl Into<Field<'f>>, u: impl Into<Field<'f>>) -> Result<BTreeMap<String, f64>> {
        Flows::of(self, &f.into(), &u.into(), |flows| flows.totals())
    }
}
