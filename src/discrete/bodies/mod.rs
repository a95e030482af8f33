//! Bodies with curved surfaces, of any thickness. Both kinds keep the symmetric M-matrix, and are second order.
//!
//! An electrode is a Dirichlet or a floating body. The points inside it are fixed, and each link that meets it ends at its
//! surface. A Neumann or Robin body takes its share of each control volume and face, and its condition acts on the patch of
//! surface in each cell that it cuts (Papac, Gibou and Ratsch, 2010). Either way a point gets a boundary term, which is
//! called a wall here.

mod arrays;
mod bridge;
mod carve;
mod condition;
mod contact;
mod cut_cell;
mod electrodes;
mod geometry;
mod lattice;
mod links;
mod openings;
mod place;
mod segment;
mod shape;
mod simplex;
mod thin_cell;
mod ungrounded;
mod wall;

use std::sync::Arc;

use self::bridge::Bridge;
pub(super) use self::condition::{BodyCondition, given_u};
pub(super) use self::geometry::Geometry;
use self::links::{Cut, CutLink};
pub(super) use self::openings::Openings;
pub(super) use self::place::Place;
pub(super) use self::segment::Union;
pub(super) use self::shape::{Position, Shape, between};
pub(crate) use self::ungrounded::UngroundedGroup;
pub(super) use self::wall::Wall;
use super::Faces;
use super::conductance::FaceConductance;
use super::jumps::Jumps;
use crate::mesh::Mesh;
use crate::problem::expression::Dual;
use crate::problem::{Error, Event, Problem, Result};

#[derive(Clone, Debug, Default)]
pub(super) struct Bodies {
    pub conditions: Vec<BodyCondition>,
    pub shapes: Arc<[Shape]>,
    /// These are sorted by their offsets.
    pub walls: Vec<Wall>,
    pub bridges: Vec<Bridge>,
    /// What the grid could not show.
    pub events: Vec<Event>,
}

impl Bodies {
    /// Gives the cuts and the patches of a geometry their terms. The values are zero until they are read.
    pub fn new(problem: &Problem, mesh: &Mesh, k: &FaceConductance, geometry: &Geometry) -> Result<Self> {
        let (Geometry { shapes, holders, openings, cuts, patches, events }, points) = (geometry, &mesh.points);
        let (conditions, mut walls, mut bridges) = (BodyCondition::all(problem)?, Vec::new(), Vec::new());
        let samplers = conditions.iter().map(|body| body.samplers(points)).collect::<Result<Vec<_>>>()?;
        for cut @ &Cut { offset, link: link @ CutLink { axis, end, .. }, start, body, is_insulated } in cuts {
            let (index, open) = (points.index(offset), openings.face(offset, axis, end));
            match body.filter(|_| start.is_none()) {
                _ if open == 0.0 => {}
                Some(body) if !holders.is_in_body(offset) => {
                    let place = Place::new(&shapes[body], mesh, link.position(mesh, index, link.fraction));
                    let k = if is_insulated { 0.0 } else { k.at_point(axis, index, end) };
                    let alpha = place.sample(&samplers[body][0], mesh)?;
                    walls.push(Wall::on_link(mesh, (offset, body, place), link, [open, k, alpha]));
                }
                _ if is_insulated || !mesh.owns_offset(offset) => {}
                _ => bridges.extend(Bridge::new((problem, k), (mesh, shapes, holders), cut, open)),
            }
        }
        let is_exposed = |offset: usize| openings.volume(offset) > 0.0 && !holders.is_in_body(offset);
        for &(offset, body, ref patch) in
            patches.iter().filter(|(offset, _, patch)| patch.area > 0.0 && is_exposed(*offset))
        {
            let point = points.position(points.index(offset));
            let step = mesh.step(point, patch.centroid);
            let place = Place::new(&shapes[body], mesh, [0, 1, 2].map(|user| point[user] + step[user]));
            let law = [place.sample(&samplers[body][0], mesh)?, place.sample(&samplers[body][1], mesh)?];
            walls.push(Wall::on_patch(mesh, (offset, body, place), (patch, k), law));
        }
        if let Some(wall) = walls.iter().find(|wall| !wall.term.gain.is_finite()) {
            return Err(samplers[wall.body][0]
                .refuse(points.index(wall.offset), "such that alpha and beta determine u or its flux"));
        }
        drop(samplers);
        walls.sort_by_key(|wall| wall.offset);
        Ok(Self { conditions, shapes: shapes.clone(), walls, bridges, events: events.clone() })
    }

    /// Samples the values of the conditions, which may change between solves.
    pub fn read_values(&mut self, problem: &Problem, mesh: &Mesh) -> Result<()> {
        let (conditions, jumps) = (BodyCondition::all(problem)?, Jumps::new(&problem.sides, mesh));
        if !conditions.iter().map(|body| body.kind).eq(self.conditions.iter().map(|body| body.kind)) {
            return Err(Error::invalid("body", "adding or removing a body, or changing its kind, takes a full update"));
        }
        let samplers = conditions.iter().map(|body| body.samplers(&mesh.points)).collect::<Result<Vec<_>>>()?;
        for Wall { body, place, term, .. } in &mut self.walls {
            term.value = place.sample(&samplers[*body][2], mesh)? + term.alpha * place.lift(&jumps);
        }
        self.bridges.iter_mut().try_for_each(|bridge| bridge.read_values(problem, mesh, &samplers, &jumps))?;
        drop(samplers);
        self.conditions = conditions;
        Ok(())
    }

    /// Multiplies all the given values by a factor.
    pub fn magnify(&mut self, factor: f64) {
        self.walls.iter_mut().for_each(|wall| wall.term.value *= factor);
        self.bridges
            .iter_mut()
            .flat_map(|bridge| [&mut bridge.u, &mut bridge.term.value])
            .for_each(|value| *value *= factor);
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.conditions.iter().map(|body| body.name.as_str())
    }

    pub fn walls_at(&self, offset: usize) -> &[Wall] {
        let rest = &self.walls[self.walls.partition_point(|wall| wall.offset < offset)..];
        &rest[..rest.iter().take_while(|wall| wall.offset == offset).count()]
    }

    /// The wall that cuts a point's link towards one end of an axis.
    pub fn wall_towards(&self, offset: usize, axis: usize, end: usize) -> Option<&Wall> {
        self.walls_at(offset).iter().find(|wall| wall.link.is_some_and(|link| (link.axis, link.end) == (axis, end)))
    }

    /// What a nonlinear flux through a wall brings to a point with the value `u`, and its derivative.
    pub fn nonlinear_inflow(&self, wall: &Wall, u: f64) -> Option<Dual> {
        wall.term.nonlinear_inflow(self.conditions[wall.body].flux.as_ref()?, wall.place.position, u)
    }

    /// Gives each cut link the k of its outer point, since k inside means nothing. A link that a thin body cuts from both
    /// of its ends takes the larger. Returns the weight of each wall's link.
    pub fn cut_links(&self, mesh: &Mesh, faces: &mut Faces) -> Vec<f64> {
        let cut = || self.walls.iter().filter_map(|wall| Some((wall, wall.face(mesh)?)));
        cut().for_each(|(_, (link, face))| faces.forward[link.axis][face] = 0.0);
        for (wall, (link, face)) in cut() {
            faces.forward[link.axis][face] = faces.forward[link.axis][face].max(wall.term.conductance);
        }
        self.walls
            .iter()
            .map(|wall| wall.face(mesh).map_or(0.0, |(link, face)| faces.forward[link.axis][face]))
            .collect()
    }

    /// Adds the walls to the row sums, and removes the links that they cut. A wall extrapolates u linearly through the value
    /// on the surface, so convection changes its gain by the factor by which it has changed the link's `diffusive` weight.
    pub fn add_walls(&mut self, mesh: &Mesh, faces: &mut Faces, diffusive: &[f64]) {
        for (wall, &diffusive) in self.walls.iter_mut().zip(diffusive) {
            if let Some((link, face)) = wall.face(mesh).filter(|_| diffusive > 0.0) {
                wall.term.gain *= [faces.backward(), &faces.forward][link.end][link.axis][face] / diffusive;
            }
            faces.row_sum[wall.offset] += wall.term.row_sum();
        }
        self.walls
            .iter()
            .filter_map(|wall| wall.face(mesh))
            .for_each(|(link, face)| _ = faces.take_link(link.axis, face));
    }
}
