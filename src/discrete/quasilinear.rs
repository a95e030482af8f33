//! A problem whose k depends on u, and the problems that it becomes when k is frozen or linearised at an iterate.

use super::{Stencil, System};
use crate::mesh::{Mesh, Points, Sampler};
use crate::problem::expression::Dual;
use crate::problem::{Boundary, Conductivity, Error, Field, Problem, Reaction, Result, Side, Sides, Source};
use crate::runtime::{ThreadPool, memory};

/// A step is shortened where it would change k by more than this factor.
const LARGEST_CHANGE: f64 = 10.0;
/// Kirchhoff's transform may ask for a k below zero, and is followed until k has fallen to this share.
const LEAST_SHARE_OF_K: f64 = 1.0 / 3.0;
/// Linearising may take at most this share from a weight, so that the Jacobian stays an M-matrix.
const LARGEST_CUT: f64 = 0.9;
const MAX_HALVINGS: usize = 200;
/// A k that is zero this far from u as well is taken to be zero for every u.
const PROBES: [f64; 4] = [1.0, -1.0, 1e6, -1e6];

/// A copy of a problem that borrows nothing, because it is assembled again in every iteration.
#[derive(Debug)]
pub(crate) struct Quasilinear {
    problem: Problem<'static>,
    mesh: Mesh,
    pool: ThreadPool,
}

/// Evaluates a k that depends on u. It must be positive, since a point with k = 0 would drop out of the
/// problem and never return, unless it is an insulator whatever its value.
fn admissible(k: &Reaction, position: [f64; 3], u: f64) -> Option<f64> {
    let value = k.value(position, u);
    let is_insulator = || value == 0.0 && !PROBES.iter().any(|probe| k.value(position, u + probe) > 0.0);
    (value.is_finite() && (value > 0.0 || is_insulator())).then_some(value)
}

/// Replaces each k that depends on u with its values for this u.
pub(super) fn frozen<'a>(k: &Conductivity<'a>, mesh: &Mesh, pool: &ThreadPool, u: &[f64]) -> Result<Conductivity<'a>> {
    let points = &mesh.points;
    k.map(|field| {
        let Some(k) = field.nonlinear().filter(|_| k.is_nonlinear()) else { return Ok(field.clone()) };
        let (mut values, position) = (memory::zeroed(u.len())?, |at: usize| points.position(points.index(at)));
        pool.update(&mut values, |at, _| admissible(k, position(at), u[at]).unwrap_or(f64::NAN));
        match values.iter().position(|value| value.is_nan()) {
            None => Ok(points.user_array(values).into()),
            Some(at) => Err(Error::Value {
                name: format!("k for u = {:e}", u[at]),
                index: points.user_index(points.index(at)),
                value: k.value(position(at), u[at]),
                requirement: "positive and finite where it depends on u; check the given values and the first guess",
            }),
        }
    })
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
            b: problem.b.as_ref().map(|b| b.iter().map(|b| at_points("b", b)).collect()).transpose()?,
            c: at_points("c", &problem.c)?,
            g: problem.g.clone(),
            sides,
            bodies: problem.bodies.clone(),
            fixed: problem.fixed.as_ref().map(fixed).transpose()?,
            bounds: [bound(0)?, bound(1)?],
            part: problem.part.clone(),
        };
        Ok(Some(Self { problem, mesh, pool: pool.clone() }))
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

    pub fn frozen_at(&self, u: &[f64]) -> Result<Problem<'static>> {
        Ok(Problem { k: frozen(&self.problem.k, &self.mesh, &self.pool, u)?, ..self.problem.clone() })
    }

    /// Fills `u` with a level at which k is admissible, if there is one near the mean of the given values.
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
            if mesh.team().all(self.frozen_at(u).is_ok()) {
                return;
            }
        }
    }

    /// Turns the frozen system and its right-hand side into those of a Newton step from `u`.
    ///
    /// A face carries `w·(uᵢ − uⱼ)`. Its harmonic mean w changes with uᵢ by `w·θᵢ·kᵢ′/kᵢ`, where `θᵢ = kⱼ/(kᵢ + kⱼ)`.
    pub fn linearise(&self, system: &mut System, rhs: &mut [f64], u: &[f64]) -> Result<()> {
        let (mesh, points, drifts) = (&self.mesh, &self.mesh.points, system.drifts());
        let linked_values: Vec<f64> = system.links.iter().map(|link| system.linked_value(link)).collect();
        let Stencil::Varying(faces) = &mut system.stencil else { return Ok(()) };
        let (fields, mut samples) = (self.problem.k.fields(), memory::zeroed::<[f64; 2]>(u.len())?);
        for (axis, user) in mesh.axes().filter(|_| !drifts) {
            let Some(k) = fields[user.min(fields.len() - 1)].nonlinear() else { continue };
            self.pool.update(&mut samples, |at, _| {
                let k = k.evaluate(points.position(points.index(at)), u[at]);
                [k.value, Some(k.slope / k.value).filter(|rate| rate.is_finite()).unwrap_or(0.0)]
            });
            let added = |weight: f64, [own, other]: [usize; 2], drop: f64| {
                let ([k, rate], [other_k, _]) = (samples[own], samples[other]);
                weight * (other_k / (k + other_k) * rate * drop).max(-LARGEST_CUT)
            };
            let backward = &mut faces.backward.get_or_insert_with(|| faces.forward.clone())[axis];
            for (i, index) in points.indices().enumerate() {
                let weight = faces.forward[axis][i].min(backward[i]);
                let Some(j) = mesh.neighbour(index, axis, 1).filter(|_| weight > 0.0).map(|next| points.offset(next))
                else {
                    continue;
                };
                let drop = u[i] - u[j] - system.jumps.towards(mesh, axis, index, 1);
                let (by_lower, by_upper) = (added(weight, [i, j], drop), added(weight, [j, i], -drop));
                (faces.forward[axis][i], backward[i]) = (faces.forward[axis][i] + by_upper, backward[i] + by_lower);
                for (at, sign) in [(i, 1.0), (j, -1.0)] {
                    faces.row_sum[at] += sign * (by_lower - by_upper);
                    rhs[at] += sign * (by_lower * u[i] - by_upper * u[j]);
                }
            }
            let links =
                system.links.iter().zip(&linked_values).filter(|(link, _)| usize::from(link.towards[0]) == axis);
            let to_fixed_points = links.map(|(link, value)| {
                let (own, other) = (link.offset as usize, system.fixed[link.fixed as usize].offset);
                (own, added(link.weight, [own, other], u[own] - value))
            });
            // The gap between a point and a side or a wall has the k of that point.
            let sides = system.boundary_faces.iter().filter(|side| side.axis == axis).flat_map(|side| side.touching());
            let walls = system.bodies.walls.iter().filter(|wall| wall.link.is_some_and(|link| link.axis == axis));
            let terms = sides
                .map(|(index, term)| (points.offset(index), term))
                .chain(walls.map(|wall| (wall.offset, &wall.term)));
            let to_boundaries =
                terms.filter(|(_, term)| term.row_sum() > 0.0 && term.resistance > 0.0).map(|(at, term)| {
                    let amount = term.sensitivity() * samples[at][1] * (u[at] - term.value / term.alpha);
                    (at, amount.max(-LARGEST_CUT * term.row_sum()))
                });
            for (at, amount) in to_fixed_points.chain(to_boundaries) {
                if faces.row_sum[at] != 0.0 {
                    (faces.row_sum[at], rhs[at]) = (faces.row_sum[at] + amount, rhs[at] + amount * u[at]);
                }
            }
        }
        // The Jacobian's null vector is not constant, so a floating region is held at one point instead.
        let floating = if drifts { Vec::new() } else { system.regions.take_floating() };
        for at in floating.iter().filter_map(|region| mesh.local_offset(region.first_point)) {
            let weight = faces.forward.iter().filter_map(|weights| weights.get(at)).sum::<f64>();
            (faces.row_sum[at], rhs[at]) = (faces.row_sum[at] + weight, rhs[at] + weight * u[at]);
        }
        Ok(())
    }

    /// Bends the step δ from `u` to `next` so that ∫k du changes by k·δ, taking k for an exponential. It is then
    /// shortened wherever k would still change greatly, or not be admissible.
    pub fn bend_step(&self, system: &System, u: &[f64], next: &mut [f64]) {
        let (points, is_on_bound) = (&self.mesh.points, |at: usize, value: f64| system.bounds_at(at).contains(&value));
        for (count, k) in self.problem.k.fields().iter().filter_map(Field::nonlinear).enumerate() {
            self.pool.update(next, |at, mut value| {
                let position = points.position(points.index(at));
                let (Dual { value: before, slope }, mut too_far) = (k.evaluate(position, u[at]), None);
                let growth = slope / before * (value - u[at]);
                if count == 0 && growth.is_normal() && !is_on_bound(at, value) {
                    value = u[at] + (value - u[at]) * growth.max(LEAST_SHARE_OF_K - 1.0).ln_1p() / growth;
                }
                for _ in 0..MAX_HALVINGS {
                    let after = admissible(k, position, value);
                    if after.is_some_and(|after| after.max(before) <= LARGEST_CHANGE * after.min(before)) {
                        // Stopping just beyond the limit lets a point cross a jump in k.
                        return too_far.unwrap_or(value);
                    }
                    (too_far, value) = (after.map(|_| value), 0.5 * (value + u[at]));
                }
                u[at]
            });
        }
    }
}
