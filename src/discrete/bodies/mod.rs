//! Bodies with curved surfaces. Both kinds keep the symmetric M-matrix, and are second order.
//!
//! The points inside a Dirichlet body are fixed, and each link into it ends at its surface. A Neumann or Robin body takes
//! its share of each control volume and face, and its condition acts on the patch of surface in each cell that it cuts
//! (Papac, Gibou and Ratsch, 2010). Either way a point gets a boundary term, which is called a wall here.

mod cut_cell;
mod links;
mod openings;
mod simplex;

use self::cut_cell::Patch;
use self::links::CutLink;
pub(super) use self::openings::Openings;
use super::Faces;
use super::boundary_term::{BoundaryTerm, LEAST_RESISTANCE_SHARE};
use super::conductance::FaceConductance;
use super::fixed::Holders;
use super::jumps::Jumps;
use crate::mesh::{Index, Mesh, Points, Sampler};
use crate::problem::expression::Dual;
use crate::problem::{Body, Error, Event, Field, Problem, Reaction, Result};
use crate::runtime::ThreadPool;

/// A Robin wall keeps at least the resistance of this share of a cell, also where beta is zero.
const LEAST_DEPTH: f64 = 1e-3;

/// The condition of one body in the equation of one point.
#[derive(Clone, Copy, Debug)]
pub(super) struct Wall {
    pub offset: usize,
    pub body: usize,
    /// Where on the surface the condition is evaluated. It may lie beyond a periodic side.
    position: [f64; 3],
    /// This is present for a Dirichlet body.
    pub link: Option<CutLink>,
    pub term: BoundaryTerm,
}

impl Wall {
    /// Whether the wall takes the place of a neighbour.
    pub fn cuts_link(&self) -> bool {
        self.link.is_some_and(|link| !link.is_to_side)
    }

    /// Where the weights of the link that it cuts are stored: the axis, and the offset of the lower point.
    fn face(&self, mesh: &Mesh) -> Option<(CutLink, usize)> {
        let link = self.link.filter(|_| self.cuts_link())?;
        let below =
            || mesh.neighbour(mesh.points.index(self.offset), link.axis, 0).map(|index| mesh.points.offset(index));
        Some((link, if link.end == 0 { below()? } else { self.offset }))
    }
}

/// The condition of a body in its Robin form.
pub(super) struct BodyCondition {
    name: String,
    kind: &'static str,
    /// Alpha, beta and the value, which is zero if the flux is nonlinear.
    fields: [Field<'static>; 3],
    flux: Option<Reaction>,
}

impl BodyCondition {
    pub fn samplers(&self, points: &Points) -> Result<[Sampler<'_>; 3]> {
        let sampler = |what: &str, field| Sampler::new(format!("{what} of the body \"{}\"", self.name), field, points);
        let [alpha, beta, value] = &self.fields;
        Ok([sampler("alpha", alpha)?, sampler("beta", beta)?, sampler(&format!("the {} value", self.kind), value)?])
    }
}

#[derive(Clone, Debug)]
struct Found {
    name: String,
    kind: &'static str,
    flux: Option<Reaction>,
    is_seen: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Bodies {
    found: Vec<Found>,
    /// These are sorted by their offsets.
    pub walls: Vec<Wall>,
}

impl Bodies {
    pub fn conditions(problem: &Problem) -> Result<Vec<BodyCondition>> {
        let condition = |(body, name): (&Body, String)| {
            let refusal =
                || Error::invalid(format!("the body \"{name}\""), "needs a dirichlet, neumann or robin boundary");
            let (kind, mut fields) = body.condition.as_robin().ok_or_else(refusal)?;
            let flux = fields[2].nonlinear().filter(|_| body.condition.is_nonlinear()).cloned();
            if flux.is_some() {
                fields[2] = 0.0.into();
            }
            Ok(BodyCondition { name, kind, fields, flux })
        };
        problem.bodies.iter().zip(Body::names(&problem.bodies)?).map(condition).collect()
    }

    /// Finds the walls, and adds the points inside Dirichlet bodies to `holders`.
    pub fn find(
        problem: &Problem,
        mesh: &Mesh,
        k: &FaceConductance,
        holders: &mut Holders,
        pool: &ThreadPool,
    ) -> Result<(Self, Openings)> {
        let (points, conditions) = (&mesh.points, Self::conditions(problem)?);
        let (mut bodies, mut openings) = (Self::default(), Openings::default());
        let (mut links, mut patches) = (Vec::new(), Vec::new());
        for (number, (body, BodyCondition { name, kind, fields, .. })) in
            problem.bodies.iter().zip(&conditions).enumerate()
        {
            let shape = Sampler::new(format!("the shape of the body \"{name}\""), &body.shape, points)?;
            let is_seen = if fields[1].constant() == Some(0.0) {
                let levels = shape.values(pool)?;
                let [least, _] = shape.range(pool, &levels, f64::MIN, "finite")?;
                let cut = links::find(mesh, &shape, &levels);
                holders.add_body(number, &levels);
                links.extend(cut.iter().map(|&(offset, link)| (offset, number, link)));
                least <= 0.0 || !cut.is_empty()
            } else {
                let cut = openings.subtract(mesh, &shape, pool)?;
                patches.extend(cut.iter().flatten().map(|&cell| (number, cell)));
                cut.is_some()
            };
            bodies.found.push(Found { name: name.clone(), kind, flux: None, is_seen: mesh.team().any(is_seen) });
        }
        let is_covered = |at: usize| holders.is_in_body(at) || openings.volume(at) == 0.0 || !mesh.owns_offset(at);
        if !problem.bodies.is_empty() && mesh.team().all((0..points.len()).all(is_covered)) {
            return Err(Error::invalid(
                "body",
                "covers everything in the box; a shape must be negative inside and positive outside",
            ));
        }

        let samplers = conditions.iter().map(|body| body.samplers(points)).collect::<Result<Vec<_>>>()?;
        // Where bodies overlap, a link ends at the nearest surface. The mask wins over all of them.
        links.sort_by(|a, b| {
            (a.0, a.2.axis, a.2.end).cmp(&(b.0, b.2.axis, b.2.end)).then(a.2.fraction.total_cmp(&b.2.fraction))
        });
        links.dedup_by_key(|(offset, _, link)| (*offset, link.axis, link.end));
        for (offset, body, link @ CutLink { axis, end, .. }) in links {
            let (index, open) = (points.index(offset), openings.face(offset, axis, end));
            let ends_in_body =
                mesh.neighbour(index, axis, end).is_none_or(|next| holders.is_in_body(points.offset(next)));
            if ends_in_body && !holders.is_in_body(offset) && open > 0.0 {
                let position = link.position(mesh, index, link.fraction);
                let alpha = samplers[body][0].finite_between(mesh, mesh.wrapped(position))?;
                let (area, k, length) =
                    (open * mesh.area(axis, index, end), k.at_point(axis, index, end), link.length(mesh, index));
                let (conductance, resistance) = (area * k / length, link.fraction * length / k);
                let gain = conductance / link.fraction / alpha;
                let term = BoundaryTerm { gain, alpha, area, conductance, resistance, ..BoundaryTerm::default() };
                bodies.walls.push(Wall { offset, body, position, link: Some(link), term });
            }
        }
        for (body, (offset, patch, own_share)) in patches {
            // Other bodies hide as much of the patch as they do of the cell.
            let area = patch.area * openings.volume(offset) / own_share;
            if area > 0.0 && !holders.is_in_body(offset) {
                let [alpha, beta] = [0, 1].map(|field| samplers[body][field].finite_between(mesh, patch.centroid));
                let term = patch_term(mesh, k, points.index(offset), &Patch { area, ..patch }, [alpha?, beta?]);
                bodies.walls.push(Wall { offset, body, position: patch.centroid, link: None, term });
            }
        }
        if let Some(wall) = bodies.walls.iter().find(|wall| !wall.term.gain.is_finite()) {
            return Err(samplers[wall.body][0]
                .refuse(points.index(wall.offset), "such that alpha and beta determine u or its flux"));
        }
        bodies.walls.sort_by_key(|wall| wall.offset);
        Ok((bodies, openings))
    }

    /// Samples the values of the conditions, which may change between solves.
    pub fn read_values(&mut self, problem: &Problem, mesh: &Mesh) -> Result<()> {
        let (conditions, jumps) = (Self::conditions(problem)?, Jumps::new(&problem.sides, mesh));
        if !conditions.iter().map(|body| body.kind).eq(self.found.iter().map(|body| body.kind)) {
            return Err(Error::invalid("body", "adding or removing a body, or changing its kind, takes a full update"));
        }
        self.found.iter_mut().zip(&conditions).for_each(|(found, condition)| found.flux = condition.flux.clone());
        let samplers = conditions.iter().map(|body| body.samplers(&mesh.points)).collect::<Result<Vec<_>>>()?;
        for Wall { body, position, link, term, .. } in &mut self.walls {
            let in_box = mesh.wrapped(*position);
            let jump =
                link.filter(|_| in_box != *position).map_or(0.0, |link| [-1.0, 1.0][link.end] * jumps.0[link.axis]);
            term.value = samplers[*body][2].finite_between(mesh, in_box)? + term.alpha * jump;
        }
        Ok(())
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.found.iter().map(|body| body.name.as_str())
    }

    /// Yields an event for each body that has no effect.
    pub fn unseen(&self) -> impl Iterator<Item = Event> {
        self.found.iter().filter(|body| !body.is_seen).map(|body| Event::UnseenBody(body.name.clone()))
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
        wall.term.nonlinear_inflow(self.found[wall.body].flux.as_ref()?, wall.position, u)
    }

    /// Gives each link into a body the k of its outer point, since k inside means nothing.
    pub fn cut_links(&self, mesh: &Mesh, faces: &mut Faces) {
        for wall in &self.walls {
            wall.face(mesh).into_iter().for_each(|(link, face)| faces.forward[link.axis][face] = wall.term.conductance);
        }
    }

    /// Adds the walls to the row sums. A cut link hands over its weight, with any convection in it, divided by its
    /// fraction, which extrapolates u linearly through the value on the surface.
    pub fn add_walls(&mut self, mesh: &Mesh, faces: &mut Faces) {
        for wall in &mut self.walls {
            if let Some((link, face)) = wall.face(mesh) {
                wall.term.gain = faces.take_link(link.axis, face)[link.end] / link.fraction / wall.term.alpha;
            }
            faces.row_sum[wall.offset] += wall.term.row_sum();
        }
    }
}

/// The term of a Neumann or Robin patch. The gap between the point and the surface is in series with the Robin resistance.
fn patch_term(mesh: &Mesh, k: &FaceConductance, index: Index, patch: &Patch, [alpha, beta]: [f64; 2]) -> BoundaryTerm {
    let along_normal = |value: &dyn Fn(usize) -> f64| {
        mesh.axes().map(|(axis, _)| patch.normal[axis].powi(2) * value(axis)).sum::<f64>()
    };
    let (k, depth) = (along_normal(&|axis| k.within(axis, index)), along_normal(&|axis| mesh.extent(axis, index)));
    let (resistance, own) = (if k > 0.0 { patch.distance / k } else { 0.0 }, beta / alpha);
    let gain = match alpha {
        0.0 => patch.area / beta,
        _ if own < 0.0 => patch.area / alpha / (own + resistance).min(LEAST_RESISTANCE_SHARE * own),
        _ => patch.area / alpha / (own + resistance).max(LEAST_RESISTANCE_SHARE * own).max(LEAST_DEPTH * depth / k),
    };
    BoundaryTerm { gain, alpha, area: patch.area, resistance, ..BoundaryTerm::default() }
}
