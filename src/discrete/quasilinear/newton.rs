//! A step of Newton's method for a k that depends on u, in the form of Jacobi-Newton (Brenner, 2023).
//!
//! The linear solve says by how much each point's own terms must change. Each point then takes the value at which they do.
//! Where diffusion rules, that is Newton's method for Kirchhoff's transform ∫k du, in which the equation is linear. Where
//! storage or a reaction rules, it is Newton's method for u.
//!
//! Only the product of a column of the Jacobian and its unknown matters for that, so the columns may be scaled at will. For
//! k = a(x)·b(u), dividing them by b gives a symmetric matrix that knows nothing of fronts.

use super::law::{COARSE, Law, root};
use super::links::Half;
use super::{Frozen, LEAST_K, Quasilinear};
use crate::discrete::conductance::FaceConductance;
use crate::discrete::{Faces, Stencil, Survey, System};
use crate::problem::{HalfLinks, Reaction, Result};
use crate::runtime::memory;

/// Weights that differ by no more than this share are taken to be equal.
const SYMMETRY: f64 = 1e-9;
/// A point's own terms are at most this many times its diffusion, which keeps them within f32.
const LARGEST_OWN_SHARE: f64 = 1e12;
/// Where g, a bound or a flow needs the unknown to be u itself, a column is scaled only if its k is below this share of its links'.
const LEAST_RATE: f64 = 0.1;
/// A step into falling k is lengthened by up to these factors, for as long as k keeps this share.
const LENGTHENINGS: [f64; 3] = [4.0, 2.0, 1.5];
const LEAST_SHARE_OF_K: f64 = 0.1;
/// A step is searched for a valley of k at this many places, and ends in one that falls to this share of k at both of its ends.
const VALLEY: (usize, f64) = (16, 0.5);
const MOST_SHORTENINGS: usize = 60;

/// The diagonal of the Jacobian at one point.
#[derive(Clone, Copy, Default, bytemuck::Zeroable, bytemuck::Pod)]
#[repr(C)]
pub(crate) struct Diagonal {
    /// The part that comes from k, and the rest, before the column is scaled.
    diffusion: f64,
    own: f64,
    /// The whole of it afterwards.
    scaled: f64,
}

impl Quasilinear {
    /// See [`Frozen::rates`].
    pub(super) fn rates(&self, halves: &[[Vec<Half>; 2]; 3], k: &[Vec<f64>]) -> Result<HalfLinks> {
        let (mesh, mut rates) = (&self.mesh, HalfLinks::default());
        // Each half is in series with what lies beyond it, which has the first resistance and to a change the second.
        let rate = |k: f64, Half { mean, at_face }: Half, width: f64, beyond: [f64; 2]| {
            let rate = k / at_face * (width / mean + beyond[0]) / (width / at_face + beyond[1]);
            if rate.is_finite() { rate } else { 1.0 }
        };
        for (axis, end) in (0..6).map(|side| (side / 2, side % 2)).filter(|&(axis, _)| !halves[axis][0].is_empty()) {
            let (k, own) = (&k[self.field_along(axis)], &halves[axis][end]);
            rates[axis][end] = memory::zeroed(k.len())?;
            self.pool.update(&mut rates[axis][end], |at, _| {
                let index = mesh.points.index(at);
                let Some(next) = mesh.neighbour(index, axis, end) else { return 1.0 };
                let (share, other) =
                    (mesh.share_before_face(axis, index[axis], end), halves[axis][1 - end][mesh.points.offset(next)]);
                rate(k[at], own[at], share, [other.mean, other.at_face].map(|k| (1.0 - share) / k))
            });
            for gap in self.gaps.iter().filter(|gap| (gap.axis, gap.end) == (axis, end) && gap.flux.is_none()) {
                let outer = gap.outer_resistance().max(0.0);
                rates[axis][end][gap.offset] = rate(k[gap.offset], own[gap.offset], gap.term.resistance, [outer; 2]);
            }
        }
        Ok(rates)
    }

    fn leading_law(&self, frozen: &Frozen) -> (usize, &Reaction) {
        (frozen.leading, self.problem.k.fields()[frozen.leading].nonlinear().expect("it depends on u"))
    }

    /// The factors of the columns that leave the Jacobian most nearly symmetric. With `keeps_u` the unknown must stay near u itself.
    pub fn column_scales(&self, system: &System, frozen: &Frozen, u: &[f64], keeps_u: bool) -> Result<Vec<f64>> {
        let ((number, law), mesh) = (self.leading_law(frozen), &self.mesh);
        let (k, largest) = (&frozen.k[number], frozen.largest.max(LEAST_K));
        let scales_of = |scale: &(dyn Fn(usize) -> f64 + Sync)| {
            let mut scales = memory::zeroed(u.len())?;
            self.pool.update(&mut scales, |at, _| if k[at] > 0.0 { scale(at) } else { 1.0 });
            Ok(scales)
        };
        let rates = || frozen.rates.as_flattened().iter().filter(|all| !all.is_empty());
        let least = |at: usize| LEAST_RATE / rates().fold(LEAST_RATE, |rate, all| all[at].min(rate)).max(1e-12);
        if keeps_u {
            return scales_of(&least);
        } else if !law.uses_position() && frozen.k.len() == 1 {
            return scales_of(&|at| largest / k[at]);
        }
        // The factor a(x) is k itself at any one value of u, such as that of the best conductor.
        let best = (0..u.len())
            .filter(|&at| k[at] >= frozen.largest && mesh.owns_offset(at) && !self.is_absent(at))
            .map(|at| [u[at]])
            .next();
        let [typical] = mesh.team().least(best).unwrap_or([0.0]);
        let material = scales_of(&|at| self.law(law, at).at(typical))?;
        let greatest =
            system.max(|at| if self.is_absent(at) || k[at] == 0.0 { 0.0 } else { material[at] }).max(LEAST_K);
        let by_material = |at: usize| (material[at] / greatest).clamp(1e-12, 1.0) * largest / k[at];
        let asymmetry = |scales: &Vec<f64>| {
            let of_link = |at: usize, axis: usize| {
                let next = mesh.neighbour(mesh.points.index(at), axis, 1).map_or(at, |next| mesh.points.offset(next));
                let rate = |at: usize, end: usize| scales[at] * frozen.rates[axis][end].get(at).unwrap_or(&1.0);
                let counts = next != at && [at, next].iter().all(|&end| k[end] > 0.0 && !self.is_absent(end));
                if counts { (rate(at, 1) / rate(next, 0)).ln().powi(2) } else { 0.0 }
            };
            system.sum(|at| mesh.axes().map(|(axis, _)| of_link(at, axis)).sum())
        };
        let candidates = [scales_of(&by_material)?, scales_of(&|at| largest / k[at])?, scales_of(&least)?]
            .map(|scales| (asymmetry(&scales), scales));
        Ok(candidates.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, scales)| scales).unwrap_or_default())
    }

    /// Turns the frozen system into the Jacobian at `u` with its columns scaled, and returns the diagonal.
    ///
    /// Convection in a floating region has no Jacobian here, and keeps the frozen matrix.
    pub fn linearise(&self, system: &mut System, frozen: &Frozen, u: &[f64]) -> Result<Vec<Diagonal>> {
        let (mesh, points, mut diagonals) = (&self.mesh, &self.mesh.points, memory::zeroed::<Diagonal>(u.len())?);
        if system.drifts() {
            diagonals.fill(Diagonal { diffusion: 0.0, own: 1.0, scaled: 1.0 });
            return Ok(diagonals);
        }
        let was_symmetric = system.is_symmetric();
        let scales = self.column_scales(system, frozen, u, !system.is_linear() || !was_symmetric)?;
        let Stencil::Varying(Faces { forward, backward, row_sum, .. }) = &mut system.stencil else {
            unreachable!("k is frozen")
        };
        let rate = |axis: usize, end: usize, at: usize| frozen.rates[axis][end].get(at).copied();

        // First the row sums are split into the part that passes through k and the rest.
        diagonals.iter_mut().zip(&*row_sum).for_each(|(diagonal, &row_sum)| diagonal.own = row_sum);
        let sides = system
            .boundary_faces
            .iter()
            .flat_map(|side| side.touching().map(|(index, term)| (points.offset(index), [side.axis, side.end], term)));
        let walls = system
            .bodies
            .walls
            .iter()
            .filter_map(|wall| wall.link.map(|link| (wall.offset, [link.axis, link.end], &wall.term)));
        let terms = sides.chain(walls).filter(|(.., term)| term.row_sum() > 0.0 && term.resistance > 0.0);
        let terms = terms
            .map(|(at, towards, term)| (at, towards, term.row_sum(), (term.sensitivity() / term.row_sum()).min(1.0)));
        let links =
            system.links.iter().map(|link| (link.offset as usize, link.towards.map(usize::from), link.weight, 1.0));
        for (at, [axis, end], weight, share) in terms.chain(links).filter(|&(at, ..)| row_sum[at] != 0.0) {
            let Some(rate) = rate(axis, end, at) else { continue };
            let rest = Some(diagonals[at].own - weight).filter(|rest| rest.abs() > 1e-12 * weight).unwrap_or(0.0);
            diagonals[at].own = rest + (1.0 - share) * rate * weight;
            diagonals[at].diffusion += share * rate * weight;
        }
        let at_boundaries: Vec<f64> = diagonals.iter().map(|diagonal| diagonal.diffusion).collect();
        let own_row_sums: Vec<f64> = diagonals.iter().map(|diagonal| diagonal.own).collect();
        row_sum.fill(0.0);

        let (mut back, mut is_symmetric) = (backward.take().unwrap_or_else(|| forward.clone()), was_symmetric);
        for (axis, _) in mesh.axes() {
            for (i, index) in points.indices().enumerate() {
                let Some(j) = mesh.neighbour(index, axis, 1).map(|next| points.offset(next)) else { continue };
                let (frozen, weight) = ([forward[axis][i], back[axis][i]], forward[axis][i].min(back[axis][i]));
                // For each end, what the link adds to its own diagonal and to the other's row.
                let mut entries = [(i, 1), (j, 0)].map(|(at, end)| {
                    let (rate, [own, other]) = (rate(axis, end, at), [frozen[1 - end] - weight, frozen[end] - weight]);
                    *if rate.is_some() { &mut diagonals[at].diffusion } else { &mut diagonals[at].own } +=
                        rate.unwrap_or(1.0) * weight;
                    diagonals[at].own += own;
                    [own, other].map(|carried| (carried + rate.unwrap_or(1.0) * weight) * scales[at])
                });
                if frozen[0] == frozen[1] && (entries[0][0] - entries[1][0]).abs() <= SYMMETRY * entries[0][0] {
                    entries[1] = entries[0];
                } else {
                    is_symmetric = false;
                }
                (forward[axis][i], back[axis][i]) = (entries[1][1], entries[0][1]);
                row_sum[i] += entries[0][0] - entries[1][1];
                row_sum[j] += entries[1][0] - entries[0][1];
            }
        }
        let mut storage = [f64::INFINITY, 0.0_f64];
        for (at, diagonal) in diagonals.iter_mut().enumerate() {
            let (of_links, own) =
                (scales[at] * (diagonal.diffusion + diagonal.own - own_row_sums[at]), scales[at] * own_row_sums[at]);
            let limit = if of_links > 0.0 && scales[at] > 1.0 {
                (LARGEST_OWN_SHARE * of_links).max(own_row_sums[at].abs())
            } else {
                f64::MAX
            };
            let own = own.clamp(-limit, limit);
            (diagonal.scaled, row_sum[at]) = (of_links + own, row_sum[at] + own + scales[at] * at_boundaries[at]);
            storage = if diagonal.scaled == 0.0 { storage } else { [storage[0].min(own), storage[1].max(own)] };
        }
        let is_symmetric = mesh.team().all(is_symmetric);
        *backward = (!is_symmetric).then_some(back);
        // The null vector of a matrix that is not symmetric is not constant, so a floating region is held at one point instead.
        let floating = if is_symmetric { Vec::new() } else { system.regions.take_floating() };
        for at in floating.iter().filter_map(|region| mesh.local_offset(region.first_point)) {
            row_sum[at] += diagonals[at].scaled;
        }
        self.survey_again(system, frozen, &scales, mesh.team().range(storage)).map(|()| diagonals)
    }

    /// Tells the policy what the scaled matrix is like. `storage` is the range of what the points' own terms add to it.
    fn survey_again(&self, system: &mut System, frozen: &Frozen, scales: &[f64], storage: [f64; 2]) -> Result<()> {
        // Rounding to f32 makes a k that is constant but for its last digits exactly so.
        let scaled = |k: &Vec<f64>| {
            k.iter()
                .zip(scales)
                .map(|(k, scale)| f64::from_bits((k * scale).to_bits().saturating_add(1 << 28) >> 29 << 29))
                .collect()
        };
        let k = self.as_conductivity(frozen.k.iter().map(scaled).collect());
        let (old, mut survey) = (
            system.survey,
            Survey::of_conductance(&self.mesh, &FaceConductance::new(&k, &self.mesh, &self.pool)?, &self.pool),
        );
        let weakest = survey.strengths.into_iter().fold(0.0, f64::max) / survey.contrast.sqrt();
        survey.has_jumps |= self.problem.fixed.is_some() || !self.problem.bodies.is_empty();
        survey.has_insulators |= old.has_insulators;
        survey.penalty = ((storage[1] - storage[0]) / weakest).max(0.0);
        system.survey = Survey { peclet: old.peclet, ..survey };
        Ok(())
    }

    /// Replaces `step`, which is the solution of the linear problem, with the change in `u` that it calls for. If it `is_careful`,
    /// it samples k densely along the way, which finds narrow bands and costs far more.
    pub fn shape_step(
        &self,
        system: &System,
        frozen: &Frozen,
        diagonals: &[Diagonal],
        u: &[f64],
        step: &mut [f64],
        is_careful: bool,
    ) {
        let ((number, k), panel) = (self.leading_law(frozen), if is_careful { frozen.panel } else { f64::INFINITY });
        self.pool.update(step, |at, change| {
            let Diagonal { diffusion, own, scaled } = diagonals[at];
            let is_on_bound = system.bounds_at(at).into_iter().any(|bound| bound - u[at] == change);
            if change == 0.0 || diffusion == 0.0 || is_on_bound {
                return if diffusion == 0.0 && own != 0.0 && !is_on_bound { change * scaled / own } else { change };
            }
            let slope_at = |value: f64| {
                if system.has_reaction() { system.reaction_at(self.mesh.points.index(at), value)[1] } else { 0.0 }
            };
            let slope = slope_at(u[at]).max(slope_at(u[at] + change)).clamp(0.0, 1e300);
            let point = PointEquation {
                law: Law { panel, ..self.law(k, at) },
                u: u[at],
                k: frozen.k[number][at],
                diffusion,
                own: own.abs() + slope,
            };
            // A negative c counts by its size, which keeps the equation monotone.
            point.solve(
                change
                    * if own < 0.0 {
                        1.0 + (scaled / (diffusion + own) - 1.0).max(0.0)
                    } else {
                        (scaled + slope) / (diffusion + own + slope)
                    },
            )
        });
    }

    /// Adds a step to `u`, with three safeguards at each point. `last` holds the change before, and is given this one.
    pub fn take_step(&self, frozen: &Frozen, u: &mut [f64], step: &[f64], last: &mut [f64]) {
        let (laws, (number, leading)) =
            (|| self.problem.k.fields().iter().filter_map(|field| field.nonlinear()), self.leading_law(frozen));
        self.pool.update(last, |at, last| {
            // A point that turns back goes at most half way, so that it cannot swing to and fro for ever.
            let mut change =
                if step[at] * last < 0.0 { step[at].abs().min(0.5 * last.abs()).copysign(step[at]) } else { step[at] };
            // The linear model knows nothing of what lies beyond a valley of k, such as that of u² at zero.
            if change.abs() > 4.0 * frozen.panel {
                let k_after = |change: f64| self.law(leading, at).at(u[at] + change);
                let places = (1..VALLEY.0).map(|place| change * place as f64 / VALLEY.0 as f64);
                let bottom = places.map(|change| (k_after(change), change)).min_by(|a, b| a.0.total_cmp(&b.0));
                change = bottom
                    .filter(|(k, _)| *k < VALLEY.1 * k_after(change).min(frozen.k[number][at]))
                    .map_or(change, |(_, change)| change);
            }
            let is_admissible = |change: &f64| {
                change.is_finite() && laws().all(|k| self.law(k, at).admissible(u[at] + change).is_some())
            };
            (0..MOST_SHORTENINGS)
                .map(|halvings| change * 0.5_f64.powi(halvings as i32))
                .find(is_admissible)
                .unwrap_or(0.0)
        });
        self.pool.update(u, |at, value| value + last[at]);
    }
}

/// The terms of one point's equation that change with its own value: `own·Δ + diffusion·∫k du / k`.
struct PointEquation<'a> {
    law: Law<'a>,
    u: f64,
    k: f64,
    diffusion: f64,
    own: f64,
}

impl PointEquation<'_> {
    /// The Δ that changes those terms as much as `linear` would if k stayed as it is.
    fn solve(&self, linear: f64) -> f64 {
        let Self { law, u, k, diffusion, own } = *self;
        if k == 0.0 {
            return linear;
        }
        let (stiffness, at_start) = (|other: f64| (own + diffusion * (other / k)) / (own + diffusion), law.at(u));
        let excess = |change: f64| {
            let at_end = law.at(u + change);
            [change * stiffness(law.mean([u, u + change], [at_start, at_end], COARSE)) - linear, stiffness(at_end)]
        };
        let at_end = law.at(u + linear);
        if linear.abs() <= law.panel
            && (at_end / k - 1.0).abs() < 0.01
            && (linear.abs() < 0.01 * u.abs() || (law.at(u + 0.5 * linear) / k - 1.0).abs() < 0.01)
        {
            return linear / stiffness(0.5 * (k + at_end));
        }
        let is_too_far = |change: f64| excess(change)[0] / linear >= 0.0;
        if !is_too_far(linear) {
            let keeps_k = |change: &f64| law.at(u + change) >= LEAST_SHARE_OF_K * k;
            let Some(far) = LENGTHENINGS.map(|factor| factor * linear).into_iter().find(keeps_k) else { return linear };
            return if is_too_far(far) { root([linear, far], linear, COARSE, excess) } else { far };
        }
        // From a dry point the linear step may be too long by many orders.
        let shorter = std::iter::successors(Some(linear), |change| Some(change / 8.0)).skip(1).take(MOST_SHORTENINGS);
        let far = shorter.take_while(|&change| is_too_far(change)).last().unwrap_or(linear);
        root([0.0, far], far, COARSE, excess)
    }
}
