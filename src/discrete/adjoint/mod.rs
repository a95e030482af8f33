//! The derivatives of a goal by the coefficients, exact for the discrete equations, by the adjoint method (Giles and Pierce, 2000).
//!
//! Let F(u, p) be the residual. With λ from `(−∂F/∂u)ᵀ λ = ∂J/∂u`, the derivative of the goal J by p is that of `J + λ·F` with u
//! held still. F and any goal of flows are sums of the same few kinds of flow, so each kind is differentiated once, in `flows`.

mod convected;
mod diffusion;
mod flows;
mod outflow;
mod transpose;

use std::collections::BTreeMap;

use ndarray::ArrayD;

use super::System;
use super::fixed::Holder;
use super::flows::Flows;
use crate::mesh::Sampler;
use crate::problem::{Condition, Conductivity, Error, Field, Problem, Result};
use crate::runtime::{ThreadPool, memory};

/// The derivatives of a goal. Each has the shape of its input taken as an array, so the derivative by a number is the sum.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sensitivities {
    /// By the source.
    pub f: ArrayD<f64>,
    /// By each field of k, in the order in which they were given. It is empty if k depends on u, and zero in an insulator.
    pub k: Vec<ArrayD<f64>>,
    /// By the coefficient of u.
    pub c: ArrayD<f64>,
    /// By the value of each side and body, under its name, and by that of the `fixed` points.
    pub boundary: BTreeMap<String, ArrayD<f64>>,
}

/// The derivatives that have been summed so far, in storage order.
pub(crate) struct Partials {
    /// By u. At the unknowns this is the adjoint's right-hand side, and at fixed points it passes on to their values.
    pub u: Vec<f64>,
    f: Vec<f64>,
    c: Vec<f64>,
    k: Vec<Vec<f64>>,
    /// By the values of each of the flows' sides, and of each body.
    sides: Vec<Vec<f64>>,
    bodies: Vec<Vec<f64>>,
}

/// The equations of a problem, linearised at a solution.
pub(crate) struct Adjoint<'a, 'f> {
    flows: &'a Flows<'f>,
    pool: &'a ThreadPool,
    /// The samplers of each body's condition.
    conditions: Vec<[Sampler<'a>; 3]>,
}

/// Refuses what has no exact derivative here.
fn check(problem: &Problem) -> Result<()> {
    let is_oblique = |entry: &Field| entry.constant() != Some(0.0);
    let feature = match &problem.k {
        _ if problem.unknown_values().is_some() => problem.unknown_values().unwrap_or_default(),
        _ if problem.bodies.iter().any(|body| body.condition.is_nonlinear()) => {
            "a body whose Neumann value depends on u"
        }
        k if k.is_nonlinear() && problem.has_convection() => "convection together with a k that depends on u",
        Conductivity::Tensor { off_diagonal, .. } if off_diagonal.iter().any(is_oblique) => {
            "a tensor k with entries off the diagonal"
        }
        _ => return Ok(()),
    };
    Err(Error::unsupported(format!("sensitivities do not cover {feature}")))
}

impl Adjoint<'_, '_> {
    /// Lends `work` the equations of a problem at its solution `u`.
    pub fn of<R>(
        problem: &Problem,
        u: &Field,
        pool: &ThreadPool,
        work: impl FnOnce(&Adjoint) -> Result<R>,
    ) -> Result<R> {
        check(problem)?;
        Flows::in_pool(pool, problem, &0.0.into(), u, |flows| {
            let conditions = flows.boundaries.bodies.conditions.iter().map(|body| body.samplers(&flows.mesh.points));
            work(&Adjoint { flows, pool, conditions: conditions.collect::<Result<_>>()? })
        })
    }

    fn zeros(&self) -> Result<Partials> {
        let (Flows { mesh, k, boundaries, problem, .. }, at_points) =
            (self.flows, || memory::zeroed(self.flows.u.len()));
        let of_k = mesh.points.in_user_order().into_iter().take(problem.k.fields().len());
        Ok(Partials {
            u: at_points()?,
            f: at_points()?,
            c: at_points()?,
            k: of_k.map(|axis| memory::zeroed(k.samples(axis).0.len())).collect::<Result<_>>()?,
            sides: boundaries.sides.iter().map(|side| memory::zeroed(side.points.len())).collect::<Result<_>>()?,
            bodies: problem.bodies.iter().map(|_| at_points()).collect::<Result<_>>()?,
        })
    }

    /// The partial derivatives of the sum of `weights` times u.
    pub fn of_weights(&self, weights: &Field) -> Result<Partials> {
        let (mut partials, weights) = (self.zeros()?, Sampler::new("weights", weights, &self.flows.mesh.points)?);
        weights.fill(self.pool, &mut partials.u);
        weights.range(self.pool, &partials.u, f64::MIN, "finite").map(|_| partials)
    }

    /// Adds the derivatives of `lambda·F` to those of a goal, and returns the totals. `system` is that of the problem.
    pub fn finish(&self, system: &System, mut partials: Partials, lambda: &[f64]) -> Result<Sensitivities> {
        let (Flows { mesh, k, boundaries, problem, u, .. }, points) = (self.flows, &self.flows.mesh.points);
        system.add_volume_multiples(&mut partials.f, |at| lambda[at]);
        system.add_volume_multiples(&mut partials.c, |at| -lambda[at] * u[at]);
        if !problem.k.is_nonlinear() {
            self.add_diffusion(&mut partials, lambda, &system.regions.dead)?;
        }
        for term in self.terms().filter(|term| lambda[points.offset(term.index)] != 0.0) {
            self.add_inflow(&mut partials, term, lambda[points.offset(term.index)]);
        }
        self.add_convection(&mut partials, lambda);
        let of_mask = self.pass_to_fixed_values(system, &mut partials, lambda)?;

        let Partials { f, c, k: of_k, sides, bodies, .. } = partials;
        let of_k = points.in_user_order().into_iter().zip(of_k).filter(|_| !problem.k.is_nonlinear());
        let has_value = |axis: usize, end| {
            let condition = problem.sides.condition(mesh.points.axes[axis].unwrap_or(0), end);
            !condition.is_nonlinear() && !matches!(condition, Condition::Periodic { .. })
        };
        let sides = boundaries.sides.iter().zip(sides).filter(|(side, _)| has_value(side.axis, side.end));
        let sides = sides.map(|(side, values)| (side.side.to_string(), side.points.user_array(values)));
        let named = boundaries.bodies.names().zip(bodies).chain(of_mask.map(|values| ("fixed", values)));
        Ok(Sensitivities {
            f: points.user_array(f),
            k: of_k.map(|(axis, values)| k.samples(axis).0.user_array(values)).collect(),
            c: points.user_array(c),
            boundary: sides.chain(named.map(|(name, values)| (name.into(), points.user_array(values)))).collect(),
        })
    }

    /// Gives the derivative by u at each fixed point to what holds it. Returns the part of the user's mask, if there is one.
    fn pass_to_fixed_values(
        &self,
        system: &System,
        partials: &mut Partials,
        lambda: &[f64],
    ) -> Result<Option<Vec<f64>>> {
        let (Flows { mesh, boundaries, problem, .. }, points) = (self.flows, &self.flows.mesh.points);
        let mut of_mask = problem.fixed.as_ref().map(|_| memory::zeroed(points.len())).transpose()?;
        for point in &system.fixed {
            let (at, index) = (point.offset, points.index(point.offset));
            let through_links = mesh.ends().filter_map(|[axis, _, end]| {
                let next = mesh.neighbour(index, axis, end).filter(|&next| lambda[points.offset(next)] != 0.0)?;
                Some(
                    lambda[points.offset(next)] * self.convected_weight(next, axis, 1 - end) * self.rate(at, axis, end),
                )
            });
            let amount = partials.u[at] + through_links.sum::<f64>();
            match point.holder {
                Holder::Mask => of_mask.iter_mut().for_each(|all| all[at] = amount),
                Holder::Body(body) => {
                    let share = amount / self.conditions[body as usize][0].at(index);
                    partials.bodies[body as usize][at] += if share.is_finite() { share } else { 0.0 };
                }
                Holder::Sides => {
                    let holding =
                        || boundaries.sides.iter().enumerate().filter(|(_, side)| side.fixed_value(index).is_some());
                    let share = amount / holding().count() as f64;
                    for (number, side) in holding() {
                        let (on_side, factor) =
                            (side.side_index(index), side.term(index).map(|term| term.fixed_factor));
                        let Some((on_side, factor)) = on_side.zip(factor) else { continue };
                        partials.sides[number][side.points.offset(on_side)] += share * factor;
                    }
                }
            }
        }
        Ok(of_mask)
    }
}

impl System {
    /// Adds `V·value(offset)` at every point.
    fn add_volume_multiples(&self, out: &mut [f64], value: impl Fn(usize) -> f64 + Sync) {
        let columns = self.mesh.points.shape[2];
        self.pool.rows(out, columns, |lines, part| {
            for (line, row) in lines.zip(part.chunks_exact_mut(columns)) {
                let volumes = self.row_volumes(line);
                row.iter_mut()
                    .enumerate()
                    .for_each(|(column, sum)| *sum += volumes.at(column) * value(line * columns + column));
            }
        });
    }

    /// Sets `f` to the source whose right-hand side is `amounts`.
    pub fn source_of(&self, amounts: &[f64], f: &mut [f64]) {
        let columns = self.mesh.points.shape[2];
        self.pool.rows(f, columns, |lines, part| {
            for (line, row) in lines.zip(part.chunks_exact_mut(columns)) {
                let (volumes, amounts) = (self.row_volumes(line), &amounts[line * columns..]);
                for (column, (f, amount)) in row.iter_mut().zip(amounts).enumerate() {
                    *f = if volumes.at(column) > 0.0 { amount / volumes.at(column) } else { 0.0 };
                }
            }
        });
    }
}
