//! Where the bodies of a problem lie on its grid. None of this depends on the coefficients.

use std::borrow::Cow;
use std::sync::Arc;

use super::carve::Carving;
use super::lattice::{Lattice, Trace};
use super::links::{self, Cut};
use super::openings::{Openings, PlacedPatch};
use super::segment::Union;
use super::shape::Shape;
use super::{BodyCondition, arrays, contact};
use crate::discrete::fixed::Holders;
use crate::mesh::{Index, Mesh, Points, Sampler};
use crate::problem::{Error, Event, Field, Layout, Problem, Result};
use crate::runtime::ThreadPool;

pub(in crate::discrete) struct Geometry {
    pub(super) shapes: Arc<[Shape]>,
    pub holders: Holders,
    pub openings: Openings,
    pub(super) cuts: Vec<Cut>,
    pub(super) patches: Vec<PlacedPatch>,
    /// What the grid could not show.
    pub(super) events: Vec<Event>,
}

/// What the grid shows of one body.
#[derive(Clone, Copy, Default)]
struct Sighting {
    is_seen: bool,
    /// A point near which some of it was missed.
    missed: Option<Index>,
}

/// Traces a body. Where it only touches one of the sides that `hold`, it leaves that side alone, unless it does nothing else.
fn trace(
    lattice: &Lattice,
    shape: &mut Shape,
    hold: impl Fn(usize, usize) -> bool,
    pool: &ThreadPool,
) -> Result<Trace> {
    let is_inset = lattice.mesh.ends().any(|[_, user, end]| hold(user, end));
    shape.inset(hold);
    let trace = lattice.trace(shape, pool)?;
    if !is_inset || lattice.mesh.team().any(trace.holds_a_node()) {
        return Ok(trace);
    }
    shape.inset(|_, _| false);
    lattice.trace(shape, pool)
}

/// The points on both sides of one of [`Mesh::faces`], or the one point if that lies on a side.
fn beside_face(mesh: &Mesh, axis: usize, face: Index) -> impl Iterator<Item = Index> {
    // The first face lies below the first cell, but above the first vertex.
    let is_below = mesh.layouts[axis] == Layout::Cell;
    let mut point = face;
    point[axis] = face[axis].min(mesh.points.shape[axis] - 1);
    let other = mesh.neighbour(point, axis, usize::from(!is_below)).filter(|_| point == face);
    other.into_iter().chain([point])
}

impl Geometry {
    pub fn find(problem: &Problem, mesh: &Mesh, pool: &ThreadPool) -> Result<Self> {
        let (holders, conditions) = (Holders::of_mask(problem, mesh, pool)?, BodyCondition::all(problem)?);
        let (openings, shapes) = (Openings::default(), Arc::default());
        let mut found = Self { shapes, holders, openings, cuts: Vec::new(), patches: Vec::new(), events: Vec::new() };
        if conditions.is_empty() {
            return Ok(found);
        }
        let names = conditions.iter().map(|body| format!("the shape of the body \"{}\"", body.name));
        let shapes = names.zip(&problem.bodies).map(|(name, body)| Shape::new(name, &body.shape, mesh, pool));
        let mut shapes = shapes.collect::<Result<Vec<_>>>()?;
        let (electrodes, obstacles): (Vec<_>, Vec<_>) = (0..shapes.len()).partition(|&body| conditions[body].gives_u());
        let mut sightings = vec![Sighting::default(); shapes.len()];
        found.cut_links((problem, &conditions), (mesh, pool), &mut shapes, &electrodes, &mut sightings)?;
        found.cut_cells((mesh, pool), &mut shapes, &obstacles, &mut sightings)?;
        if !obstacles.is_empty() {
            let coatings = Union { shapes: &shapes, members: &obstacles };
            found.cuts.iter_mut().for_each(|cut| {
                let is_coated =
                    |&body: &usize| cut.is_coated(mesh, Union { shapes: &shapes, members: &[body] }, coatings);
                cut.is_insulated = cut.body.as_ref().is_some_and(is_coated);
            });
        }
        let is_covered =
            |at: usize| found.holders.is_in_body(at) || found.openings.volume(at) == 0.0 || !mesh.owns_offset(at);
        if mesh.team().all((0..mesh.points.len()).all(is_covered)) {
            let reason = "covers everything in the box; a shape must be negative inside and positive outside";
            return Err(Error::invalid("body", reason));
        }
        for ((shape, condition), Sighting { is_seen, missed }) in shapes.iter().zip(conditions).zip(sightings) {
            let doubt = || shape.array().and_then(|levels| arrays::doubtful_point(mesh, levels, !condition.gives_u()));
            let first = missed.or_else(doubt).map(|index| [mesh.global_offset(mesh.points.offset(index)) as f64]);
            let (index, name) = (mesh.team().least(first).map(|[at]| mesh.user_index_of(at as usize)), condition.name);
            let is_array = shape.is_array();
            found.events.extend(match mesh.team().any(is_seen) {
                false if !(is_array && index.is_some()) => Some(Event::UnseenBody(name)),
                _ => index.map(|index| Event::UnresolvedBody { name, index, is_array }),
            });
        }
        Ok(Self { shapes: shapes.into(), ..found })
    }

    /// Gives the Dirichlet bodies their points, and finds where they cut the links.
    fn cut_links(
        &mut self,
        (problem, conditions): (&Problem, &[BodyCondition]),
        (mesh, pool): (&Mesh, &ThreadPool),
        shapes: &mut [Shape],
        bodies: &[usize],
        sightings: &mut [Sighting],
    ) -> Result<()> {
        if bodies.is_empty() {
            return Ok(());
        }
        let (lattice, mut traces) = (Lattice::of_points(mesh), Vec::new());
        let mut is_buried = vec![false; lattice.nodes.len()];
        for &body in bodies {
            let trace = trace(&lattice, &mut shapes[body], |user, end| problem.sides.is_named(user, end), pool)?;
            trace.inside.iter().for_each(|run| is_buried[run.clone()].fill(true));
            let beside_surface = trace.near.iter().filter(|cell| cell.levels[0] <= 0.0).map(|cell| cell.node);
            let nodes = trace.inside.iter().cloned().flatten().chain(beside_surface);
            let points = nodes.filter_map(|node| lattice.point(lattice.nodes.index(node)));
            sightings[body].is_seen = self.holders.add_body(body, mesh, points.map(|index| mesh.points.offset(index)));
            traces.push(trace);
        }
        let cells =
            bodies.iter().zip(&traces).flat_map(|(&body, trace)| trace.near.iter().map(move |&cell| (body, cell)));
        let mut near: Vec<_> = cells.filter(|(_, cell)| !is_buried[cell.node]).collect();
        near.sort_by_key(|(_, cell)| cell.node);
        let mut is_cut = is_buried;
        near.iter().for_each(|(_, cell)| is_cut[cell.node] |= cell.levels.iter().any(|&level| level <= 0.0));
        for (node, cut) in links::find(&lattice, shapes, &near, &self.holders, pool) {
            is_cut[node] = true;
            cut.body.into_iter().chain(cut.start.map(|(_, body)| body)).for_each(|body| sightings[body].is_seen = true);
            self.cuts.push(cut);
        }
        for (&body, trace) in bodies.iter().zip(&traces) {
            sightings[body].missed = lattice.missed_part(&shapes[body], trace, |node| is_cut[node]);
            if conditions[body].charge.is_some() {
                contact::check(problem, (&lattice, trace), (shapes, conditions, body), &self.holders)?;
            }
        }
        Ok(())
    }

    /// Takes the other bodies out of the control volumes.
    fn cut_cells(
        &mut self,
        (mesh, pool): (&Mesh, &ThreadPool),
        shapes: &mut [Shape],
        bodies: &[usize],
        sightings: &mut [Sighting],
    ) -> Result<()> {
        if bodies.is_empty() {
            return Ok(());
        }
        let lattice = Lattice::of_corners(mesh);
        let mut carving = Carving::new(&lattice, Openings::new(mesh)?);
        for &body in bodies {
            if shapes[body].voxels().is_none() {
                let trace = trace(&lattice, &mut shapes[body], |_, _| true, pool)?;
                (sightings[body].is_seen, sightings[body].missed) = carving.add(shapes, body, &trace, pool);
            }
        }
        if let Some((body, index)) = carving.cut(shapes, &mut self.patches, pool) {
            sightings[body].missed = Some(index);
        }
        for (body, voxels) in bodies.iter().filter_map(|&body| Some((body, shapes[body].voxels()?))) {
            carving.openings.remove_voxels(mesh, body, voxels, &mut self.patches);
            sightings[body].is_seen = voxels.contains(&1.0);
        }
        if bodies.iter().any(|&body| sightings[body].is_seen) {
            self.openings = carving.openings;
        }
        Ok(())
    }

    /// Whether a point lies in a body or on its surface.
    pub fn is_in_a_body(&self, mesh: &Mesh, offset: usize) -> bool {
        self.shapes.iter().any(|shape| shape.level(mesh.points.position(mesh.points.index(offset))) <= 0.0)
    }

    /// The problem with its coefficients inside the Dirichlet bodies replaced by values from outside them. They enter no
    /// equation there, so they may be anything.
    pub fn cleared<'p, 'a>(
        &self,
        problem: &'p Problem<'a>,
        mesh: &Mesh,
        pool: &ThreadPool,
    ) -> Result<Cow<'p, Problem<'a>>> {
        if self.shapes.is_empty() {
            return Ok(Cow::Borrowed(problem));
        }
        let is_inside = |index: Index| self.holders.is_in_body(mesh.points.offset(index));
        let clear = |field: &Field<'a>, points: &Points, is_inside: &dyn Fn(Index) -> bool| -> Result<Field<'a>> {
            // The assembly names a field that cannot be read.
            let (Ok(sampler), None) = (Sampler::new("", field, points), field.constant()) else {
                return Ok(field.clone());
            };
            let mut values = sampler.values(pool)?.into_owned();
            let outside = points.indices().zip(&values).find(|&(index, value)| !is_inside(index) && value.is_finite());
            let stand_in = mesh.team().max(outside.map_or(f64::MIN, |(_, &value)| value));
            points
                .indices()
                .zip(&mut values)
                .filter(|&(index, _)| is_inside(index))
                .for_each(|(_, value)| *value = stand_in);
            Ok(points.user_array(values).into())
        };
        let at_points = |field: &Field<'a>| clear(field, &mesh.points, &is_inside);
        let mut axes = mesh.points.in_user_order().into_iter();
        let k = problem.k.map(|k| match axes.next().filter(|_| problem.k.is_on_faces()) {
            None => at_points(k),
            Some(axis) => clear(k, &mesh.faces(axis), &|face| beside_face(mesh, axis, face).all(is_inside)),
        })?;
        let b = problem.b.as_ref().map(|b| b.iter().map(at_points).collect()).transpose()?;
        Ok(Cow::Owned(Problem { k, b, c: at_points(&problem.c)?, ..problem.clone() }))
    }
}
