//! The transposed Jacobian as a linear system of its own, for a problem whose operator is not that already.

use super::Adjoint;
use crate::discrete::bodies::Bodies;
use crate::discrete::flows::Flows;
use crate::discrete::jumps::Jumps;
use crate::discrete::regions::Regions;
use crate::discrete::{Faces, Stencil, System};
use crate::mesh::Index;
use crate::problem::Result;
use crate::runtime::memory;

/// Weights that differ by no more than this share are taken to be equal.
const SYMMETRY: f64 = 1e-10;

pub(crate) struct Transposed {
    /// The factor of each row, by which a k that depends on u leaves the matrix nearly symmetric. It is empty for any other k.
    scales: Vec<f64>,
    /// The problem's own system, if it has floating regions. Each is held at its first point, by the weight that is listed.
    floating: Option<(System, Vec<f64>)>,
}

impl Adjoint<'_, '_> {
    /// Returns `None` if the system of the problem is its own transposed Jacobian.
    pub fn transposed(&self, system: &System) -> Result<Option<(System, Transposed)>> {
        let (Flows { mesh, u, frozen, quasilinear, .. }, points) = (self.flows, &self.flows.mesh.points);
        if system.is_linear() && system.is_symmetric() && frozen.is_none() {
            return Ok(None);
        }
        let of_frozen = frozen.map(|frozen| System::new(&frozen.problem, self.pool, None)).transpose()?;
        let system = of_frozen.as_ref().unwrap_or(system);
        let scales = quasilinear.zip(*frozen).map(|(problem, frozen)| problem.column_scales(system, frozen, u, false));
        let scales = scales.transpose()?.unwrap_or_default();
        let is_active = |at: usize| {
            let [lower, upper] = system.bounds_at(at);
            u[at] <= lower || u[at] >= upper
        };
        // What a change of u at a point takes from its own equation along a link, and gives to that of the neighbour.
        let entries = |index: Index, side: usize| {
            let (at, (next, weight)) = (points.offset(index), system.row(index).neighbours[side]);
            let back =
                if next == at || is_active(next) { 0.0 } else { system.row(points.index(next)).neighbours[side ^ 1].1 };
            let factor =
                if is_active(at) { 0.0 } else { self.rate(at, side / 2, side % 2) * scales.get(at).unwrap_or(&1.0) };
            [weight * factor, back * factor]
        };
        let mut faces = Faces { row_sum: self.own_slopes(system)?, ..Faces::default() };
        system.each_point(&mut faces.row_sum, |index, at, own| {
            let of_links = (0..6).map(|side| entries(index, side)).map(|[own, other]| own - other);
            if is_active(at) { 0.0 } else { own * scales.get(at).unwrap_or(&1.0) + of_links.sum::<f64>() }
        });
        let (mut backward, mut asymmetry) = (<[Vec<f64>; 3]>::default(), 0.0_f64);
        for (axis, _) in mesh.axes() {
            let (forward, backward) = (&mut faces.forward[axis], &mut backward[axis]);
            (*forward, *backward) = (memory::zeroed(u.len())?, memory::zeroed(u.len())?);
            system.each_point(forward, |index, _, _| entries(index, 2 * axis + 1)[1]);
            system.each_point(backward, |index, _, _| {
                mesh.neighbour(index, axis, 1).map_or(0.0, |next| entries(next, 2 * axis)[1])
            });
            asymmetry = asymmetry.max(system.max(|at| (forward[at] - backward[at]).abs() - SYMMETRY * forward[at]));
        }
        faces.backward = (asymmetry > 0.0).then_some(backward);
        let holds = system.regions.floating.iter().map(|region| {
            let hold = system.row(points.index(region.first_point)).diagonal()
                * scales.get(region.first_point).unwrap_or(&1.0);
            faces.row_sum[region.first_point] += hold;
            hold
        });
        let holds: Vec<f64> = holds.collect();

        let mut transposed =
            System { stencil: Stencil::Varying(faces), g: None, bounds: [None, None], ..system.clone() };
        transposed.has_negative_row_sum |=
            system.max(|at| -system.reaction_at(points.index(at), u[at])[1].min(0.0)) > 0.0;
        (transposed.has_nonlinear_sides, transposed.has_constant_coefficients, transposed.is_pinned_throughout) =
            Default::default();
        (transposed.boundary_faces, transposed.fixed, transposed.links, transposed.inflow) = Default::default();
        (transposed.bodies, transposed.jumps, transposed.events) = (Bodies::default(), Jumps::default(), Vec::new());
        (transposed.survey.has_jumps, transposed.survey.has_insulators) = (true, true);
        transposed.regions = Regions::find(&transposed, false, false, Regions::default())?;
        Ok(Some((transposed, Transposed { scales, floating: (!holds.is_empty()).then(|| (system.clone(), holds)) })))
    }

    /// The diagonal of the Jacobian, less what the links between unknowns add to it.
    fn own_slopes(&self, system: &System) -> Result<Vec<f64>> {
        let (points, u, mut slopes) = (&self.flows.mesh.points, self.flows.u, memory::zeroed(system.len())?);
        system.each_point(&mut slopes, |index, at, _| {
            if system.is_unknown(index) { system.row(index).row_sum + system.reaction_at(index, u[at])[1] } else { 0.0 }
        });
        if self.flows.frozen.is_some() {
            for term in self.terms().filter(|term| system.is_unknown(term.index)) {
                let inflow = self.inflow(term);
                slopes[points.offset(term.index)] += inflow.by_u_with_k_frozen - inflow.by_u;
            }
            for link in &system.links {
                let (at, [axis, end]) = (link.offset as usize, link.towards.map(usize::from));
                slopes[at] += link.weight * (self.rate(at, axis, end) - 1.0);
            }
        }
        Ok(slopes)
    }
}

impl Transposed {
    /// Returns λ for a right-hand side, given a function that solves the transposed system.
    ///
    /// In a floating region the matrix is singular, and its null vectors are not both constant. λ is then the combination of
    /// three solves that has a mean of zero, and in which the hold on the first point carries nothing.
    pub fn solve(&self, rhs: &[f64], solve: &mut dyn FnMut(&[f64]) -> Result<Vec<f64>>) -> Result<Vec<f64>> {
        let scaled = |amounts: &[f64]| {
            Vec::from_iter(amounts.iter().enumerate().map(|(at, amount)| amount * self.scales.get(at).unwrap_or(&1.0)))
        };
        let mut lambda = solve(&scaled(rhs))?;
        let Some((system, holds)) = &self.floating else { return Ok(lambda) };
        let (regions, mut amounts) = (&system.regions, memory::zeroed(rhs.len())?);
        regions.floating.iter().zip(holds).for_each(|(region, &hold)| amounts[region.first_point] = hold);
        let of_holds = solve(&amounts)?;
        system.each_point(
            &mut amounts,
            |index, at, _| if regions.label(at) < holds.len() { system.volume(index) } else { 0.0 },
        );
        let of_volumes = solve(&scaled(&amounts))?;
        let sums = [&lambda, &of_volumes, &of_holds].map(|values| system.region_sums(values, true, |value| value));
        let factors = regions.floating.iter().enumerate().map(|(number, region)| {
            let ([a, b, c], at) = (sums.each_ref().map(|sums| sums[number]), region.first_point);
            let [d, e, f] = [lambda[at], of_volumes[at], of_holds[at] - 1.0];
            [(c * d - a * f) / (b * f - c * e), (a * e - b * d) / (b * f - c * e)]
        });
        let factors: Vec<_> = factors.collect();
        system.pool.update(&mut lambda, |at, value| {
            factors
                .get(regions.label(at))
                .map_or(value, |[first, second]| value + first * of_volumes[at] + second * of_holds[at])
        });
        Ok(lambda)
    }
}
