//! A problem whose k depends on u, and the linear problem that it becomes when k is frozen at an iterate.

mod law;
mod links;
mod newton;

use std::sync::Arc;

use self::law::{Law, PANELS};
use self::links::{Gap, Half, between_points};
use super::System;
use super::fixed::Holder;
use super::jumps::Jumps;
use crate::mesh::{Mesh, Points, Sampler};
use crate::problem::{Boundary, Conductivity, Error, Field, HalfLinks, Problem, Reaction, Result, Side, Sides, Source};
use crate::runtime::{ThreadPool, memory};

/// A link whose k is zero for the present values conducts with this share of the largest k, or its points would drop out of
/// the problem and never return.
const TRICKLE: f64 = 1e-14;
/// No k that conducts at all is taken to be less than this.
const LEAST_K: f64 = 1e-100;
/// In the derivatives of the flows, a point's k is at least this share of the largest mean on its links.
const LEAST_SHARE_OF_MEAN: f64 = 1e-10;

/// A copy of a problem that borrows nothing, because it is assembled again in every iteration.
#[derive(Debug)]
pub(crate) struct Quasilinear {
    problem: Problem<'static>,
    mesh: Mesh,
    pool: ThreadPool,
    gaps: Vec<Gap>,
    /// The points that are inside a body or otherwise out of the problem, in ascending order. Their k is never asked for.
    absent: Vec<usize>,
}

/// The problem with k frozen at an iterate, whose residual there is the true one.
pub(crate) struct Frozen {
    pub problem: Problem<'static>,
    /// k at the points, for each of its fields.
    k: Vec<Vec<f64>>,
    /// For each half of each link, the derivative of the flow by the value at its point, over the frozen weight.
    pub rates: HalfLinks,
    /// The field that has the largest k(u), which stands for them all in the shape of a step, and that largest value.
    leading: usize,
    largest: f64,
    /// See [`Law::panel`].
    panel: f64,
}

/// Copies a field that is borrowed.
fn owned(name: &str, field: &Field, points: &Points, pool: &ThreadPool) -> Result<Field<'static>> {
    Ok(match &field.0 {
        Source::Constant(value) => (*value).into(),
        Source::Nonlinear(function) => function.clone().into(),
        Source::Owned(array) => Field(Source::Owned(array.clone())),
        _ => points.user_array(Sampler::new(name, field, points)?.values(pool)?.into_owned()).into(),
    })
}

impl Quasilinear {
    /// Returns `None` if k does not depend on u.
    pub fn new(problem: &Problem, pool: &ThreadPool) -> Result<Option<Self>> {
        if !problem.k.is_nonlinear() {
            return Ok(None);
        }
        let mesh = problem.mesh()?;
        let at_points = |name: &str, field: &Field| owned(name, field, &mesh.points, pool);
        let mut sides = Sides::default();
        for [axis, user, end] in mesh.ends() {
            let (side, points) = (Side::at(user, end), mesh.side(axis, end));
            let on_side = |field: &Field| owned(&format!("the condition on {side}"), field, &points, pool);
            sides.set(side, Boundary(problem.sides.condition(user, end).map(on_side)?));
        }
        let bound = |end: usize| problem.bounds[end].as_ref().map(|bound| at_points("a bound", bound)).transpose();
        let fixed = |(mask, value): &(Field, Field)| -> Result<_> {
            Ok((at_points("the mask of fixed points", mask)?, at_points("the fixed value", value)?))
        };
        let problem = Problem {
            grid: problem.grid.clone(),
            k: problem.k.map(|k| at_points("k", k))?,
            has_frozen_k: true,
            half_links: None,
            b: problem.b.as_ref().map(|b| b.iter().map(|b| at_points("b", b)).collect()).transpose()?,
            c: at_points("c", &problem.c)?,
            g: problem.g.clone(),
            sides,
            bodies: problem.bodies.clone(),
            fixed: problem.fixed.as_ref().map(fixed).transpose()?,
            bounds: [bound(0)?, bound(1)?],
            part: problem.part.clone(),
        };
        let mut quasilinear = Self { problem, mesh, pool: pool.clone(), gaps: Vec::new(), absent: Vec::new() };
        quasilinear.find_boundaries(&System::new(&quasilinear.stand_in()?, pool, None)?);
        Ok(Some(quasilinear))
    }

    /// Lists the gaps and the absent points, given the system of the stand-in.
    fn find_boundaries(&mut self, system: &System) {
        for side in &system.boundary_faces {
            for (index, &term) in side.touching().filter(|(_, term)| term.resistance > 0.0 && term.gain != 0.0) {
                let flux = side.flux.clone().zip(side.side_index(index).map(|on_side| side.points.position(on_side)));
                let gap = Gap { offset: self.mesh.points.offset(index), axis: side.axis, end: side.end, term, flux };
                self.gaps.extend((term.alpha != 0.0 || gap.flux.is_some()).then_some(gap));
            }
        }
        for (wall, link) in system
            .bodies
            .walls
            .iter()
            .filter_map(|wall| Some((wall, wall.link.filter(|_| wall.term.conductance > 0.0)?)))
        {
            // Convection changes the gain of a wall, but not that its value is given.
            let mut term = wall.term;
            term.gain = term.area / term.resistance / term.alpha;
            self.gaps.push(Gap { offset: wall.offset, axis: link.axis, end: link.end, term, flux: None });
        }
        let in_bodies =
            system.fixed.iter().filter(|point| matches!(point.holder, Holder::Body(_))).map(|point| point.offset);
        self.absent = system.regions.dead.iter().map(|&offset| offset as usize).chain(in_bodies).collect();
        self.absent.sort_unstable();
    }

    /// The same with the boundary values, fixed values and bounds of another problem.
    pub fn with_values_of(&self, other: &Problem) -> Result<Option<Self>> {
        let fixed = self.problem.fixed.clone().zip(other.fixed.clone()).map(|((mask, _), (_, value))| (mask, value));
        let (sides, bounds) = (other.sides.clone(), other.bounds.clone());
        let mut bodies = self.problem.bodies.clone();
        bodies.iter_mut().zip(&other.bodies).for_each(|(own, other)| own.condition = other.condition.clone());
        Self::new(&Problem { sides, bodies, fixed, bounds, ..self.problem.clone() }, &self.pool)
    }

    /// The problem with one in place of k(u), which serves until there is an iterate.
    pub fn stand_in(&self) -> Result<Problem<'static>> {
        let k = self.problem.k.map(|k| Ok(if k.nonlinear().is_some() { 1.0.into() } else { k.clone() }))?;
        Ok(Problem { k, has_frozen_k: false, ..self.problem.clone() })
    }

    fn law<'k>(&self, k: &'k Reaction, at: usize) -> Law<'k> {
        let position = if k.uses_position() { self.mesh.points.position(self.mesh.points.index(at)) } else { [0.0; 3] };
        Law { k, position, shift: 0.0, panel: f64::INFINITY }
    }

    fn is_absent(&self, at: usize) -> bool {
        self.absent.binary_search(&at).is_ok()
    }

    /// The number of the field of k that an axis uses.
    fn field_along(&self, axis: usize) -> usize {
        self.mesh.points.axes[axis].unwrap_or(0).min(self.problem.k.fields().len() - 1)
    }

    /// One field of k at the points. It is NaN where it is not admissible.
    fn sample(&self, field: &Field, u: &[f64]) -> Result<Vec<f64>> {
        let Some(k) = field.nonlinear() else {
            return Ok(Sampler::new("k", field, &self.mesh.points)?.values(&self.pool)?.into_owned());
        };
        let mut values = memory::zeroed(u.len())?;
        self.pool.update(&mut values, |at, _| {
            if self.is_absent(at) { 0.0 } else { self.law(k, at).admissible(u[at]).unwrap_or(f64::NAN) }
        });
        Ok(values)
    }

    /// The halves of the links along an axis, towards each end of it, given k at the points.
    fn halves_along(&self, axis: usize, k: &Reaction, u: &[f64], own: &[f64], panel: f64) -> Result<[Vec<Half>; 2]> {
        let law = |at: usize| Law { panel, ..self.law(k, at) };
        let (mesh, points, jumps) = (&self.mesh, &self.mesh.points, Jumps::new(&self.problem.sides, &self.mesh));
        let mut links = memory::zeroed::<[Half; 2]>(u.len())?;
        self.pool.update(&mut links, |at, _| {
            let index = points.index(at);
            let next = mesh.neighbour(index, axis, 1).map_or(at, |next| points.offset(next));
            if next == at || self.is_absent(at) || self.is_absent(next) {
                return [own[at], own[next]].map(Half::uniform);
            }
            let shift = jumps.towards(mesh, axis, index, 1);
            let laws = [law(at), Law { shift, ..law(next) }];
            between_points(
                laws,
                [u[at], u[next] + shift],
                [own[at], own[next]],
                mesh.share_before_face(axis, index[axis], 1),
            )
        });
        let mut halves = [memory::zeroed(u.len())?, memory::zeroed(u.len())?];
        self.pool.update(&mut halves[0], |at, _| {
            mesh.neighbour(points.index(at), axis, 0)
                .map_or(Half::uniform(own[at]), |below| links[points.offset(below)][1])
        });
        self.pool.update(&mut halves[1], |at, _| links[at][0]);
        for gap in self.gaps.iter().filter(|gap| gap.axis == axis && !self.is_absent(gap.offset)) {
            halves[gap.end][gap.offset] = gap.half(law(gap.offset), u[gap.offset], own[gap.offset]);
        }
        Ok(halves)
    }

    /// The range of u and of the values that the sides and walls give it. It is infinite if they are all the same.
    fn range(&self, u: &[f64]) -> f64 {
        let given = self.gaps.iter().filter(|gap| gap.flux.is_none()).map(|gap| gap.term.value / gap.term.alpha);
        let values = (0..u.len()).filter(|&at| !self.is_absent(at)).map(|at| u[at]).chain(given);
        let [low, high] = self
            .mesh
            .team()
            .range(values.fold([f64::MAX, f64::MIN], |[low, high], value| [low.min(value), high.max(value)]));
        if high > low { high - low } else { f64::INFINITY }
    }

    pub fn frozen_at(&self, u: &[f64]) -> Result<Frozen> {
        let (mesh, fields) = (&self.mesh, self.problem.k.fields());
        let mut k = fields.iter().map(|field| self.sample(field, u)).collect::<Result<Vec<_>>>()?;
        let nonlinear =
            || mesh.axes().filter_map(|(axis, _)| Some((axis, fields[self.field_along(axis)].nonlinear()?)));
        let greatest = |number: usize| mesh.team().max(self.pool.max(u.len(), |at| k[number][at].max(0.0)));
        let of_laws = (0..fields.len())
            .filter(|&number| fields[number].nonlinear().is_some())
            .map(|number| (number, greatest(number)));
        let (leading, largest) = of_laws.max_by(|a, b| a.1.total_cmp(&b.1)).expect("k depends on u");
        let panel = self.range(u) / PANELS;
        for (law, values) in fields.iter().zip(&k).filter_map(|(field, values)| Some((field.nonlinear()?, values))) {
            if let Some(at) = values.iter().position(|value| value.is_nan()) {
                return Err(Error::Value {
                    name: format!("k for u = {:e}", u[at]),
                    index: mesh.points.user_index(mesh.points.index(at)),
                    value: law.value(self.law(law, at).position, u[at]),
                    requirement: "finite and not negative where it depends on u; check the given values and the first guess",
                });
            }
        }
        let mut halves: [[Vec<Half>; 2]; 3] = Default::default();
        for (axis, law) in nonlinear() {
            halves[axis] = self.halves_along(axis, law, u, &k[self.field_along(axis)], panel)?;
        }
        let trickle = (TRICKLE * largest).max(LEAST_K);
        for (number, law) in fields.iter().enumerate().filter_map(|(number, field)| Some((number, field.nonlinear()?)))
        {
            let axes =
                nonlinear().map(|(axis, _)| axis).filter(|&axis| self.field_along(axis) == number).collect::<Vec<_>>();
            self.pool.update(&mut k[number], |at, k| {
                let mean = axes.iter().flat_map(|&axis| &halves[axis]).fold(0.0, |mean, all| all[at].mean.max(mean));
                match k.max(LEAST_SHARE_OF_MEAN * mean) {
                    // The k of an absent point enters no equation, and a typical one leaves the choice of method alone.
                    _ if self.is_absent(at) => largest.max(trickle),
                    0.0 if self.law(law, at).always_insulates(u[at]) => 0.0,
                    0.0 => trickle,
                    k => k.max(LEAST_K),
                }
            });
            for all in axes.iter().flat_map(|&axis| [(axis, 0), (axis, 1)]) {
                self.pool.update(&mut halves[all.0][all.1], |at, Half { mean, at_face }| {
                    let mean = if mean == 0.0 { k[number][at].min(trickle) } else { mean.max(LEAST_K) };
                    Half { mean, at_face: at_face.max(LEAST_SHARE_OF_MEAN * mean) }
                });
            }
        }
        let rates = self.rates(&halves, &k)?;
        let means = halves.map(|ends| ends.map(|all| all.iter().map(|half| half.mean).collect()));
        let problem =
            Problem { k: self.as_conductivity(k.clone()), half_links: Some(Arc::new(means)), ..self.problem.clone() };
        Ok(Frozen { problem, k, rates, leading, largest, panel })
    }

    fn as_conductivity(&self, values: Vec<Vec<f64>>) -> Conductivity<'static> {
        let mut fields: Vec<_> = values.into_iter().map(|values| self.mesh.points.user_array(values).into()).collect();
        match self.problem.k {
            Conductivity::Isotropic(_) => Conductivity::Isotropic(fields.remove(0)),
            _ => Conductivity::PerAxis(fields),
        }
    }

    /// Fills `u` with a level at which k is admissible and conducts, if there is one near the mean of the given values.
    pub fn start_level(&self, system: &System, u: &mut [f64]) {
        let (mesh, walls) = (&self.mesh, system.bodies.walls.iter().map(|wall| (wall.offset, &wall.term)));
        let sides = system.boundary_faces.iter().flat_map(|side| side.touching());
        let terms = sides.map(|(index, term)| (mesh.points.offset(index), term)).chain(walls);
        let given = terms.filter(|(_, term)| term.alpha != 0.0).map(|(at, term)| (at, term.value / term.alpha));
        let given = given.chain(system.fixed.iter().map(|point| (point.offset, point.value)));
        let owned = given.filter(|&(at, _)| mesh.owns_offset(at));
        let mut totals = owned.fold([0.0; 2], |[sum, count], (_, value)| [sum + value, count + 1.0]);
        mesh.team().reduce(&mut totals, &mut []);
        let mean = totals[0] / totals[1].max(1.0);
        // The mean comes again last, so that it is what an error names.
        for level in [mean, mean + 1.0, mean - 1.0, mean + 300.0, mean] {
            u.fill(level);
            system.admit(u);
            if mesh.team().all(self.frozen_at(u).is_ok_and(|frozen| frozen.largest > 0.0)) {
                return self.start_wet(system, u);
            }
        }
    }

    /// Raises `u` to where k saturates, if that differs from place to place and the problem is steady. From a dry start a soil
    /// would be flooded by the first step, and then drain by one cell in each.
    fn start_wet(&self, system: &System, u: &mut [f64]) {
        let [field] = self.problem.k.fields() else { return };
        let is_steady = system.is_linear() && self.problem.c.constant() == Some(0.0);
        let Some(k) = field.nonlinear().filter(|k| is_steady && k.uses_position()) else { return };
        let mut edges = u.to_vec();
        self.pool.update(&mut edges, |at, u| self.law(k, at).start_of_plateau(u).unwrap_or(u));
        let rise =
            |at: usize| if system.is_unknown(self.mesh.points.index(at)) { Some(edges[at] - u[at]) } else { None };
        let highest = system.max(|at| rise(at).unwrap_or(0.0));
        if system.max(|at| rise(at).map_or(0.0, |rise| highest - rise)) > 0.01 * highest {
            u.copy_from_slice(&edges);
            system.admit(u);
        }
    }
}
