//! A check on answers at an extreme contrast in k, where neither the residual nor the steps need show the error.
//!
//! An island is a set of points that strong links join to each other and only weak ones to the rest. If its level is wrong,
//! the residual that results is smaller than the rounding error in its rows. The net flow into the island shows it, when that
//! is summed from the sources and the weak links alone. Over the conductance of those links, it is an error in u.

use super::regions::Regions;
use super::tensor::CrossFlows;
use super::{Stencil, System};
use crate::problem::Result;

/// Up to this contrast the steps show every error. On random masks the first wrong answers come at 1e17.
/// A periodic jump brings rounding errors of the size of the strong links into the sources, and has the second limit.
const SAFE_CONTRAST: [f64; 2] = [1e12, 1e9];
/// Islands are looked for among the links that are within this factor of the strongest, and then among ever weaker ones.
const THRESHOLD_RATIO: f64 = 30.0;

/// Sums over one island.
#[derive(Clone, Copy, Default, bytemuck::Zeroable, bytemuck::Pod)]
#[repr(C)]
struct Budget {
    net_inflow: f64,
    conductance: f64,
    /// The absolute sources, whose rounding errors hide a part of the net inflow.
    sources: f64,
}

impl System {
    pub fn has_extreme_contrast(&self) -> bool {
        self.survey.contrast > SAFE_CONTRAST[usize::from(self.has_periodic_jumps())]
    }

    /// An estimate of the largest error in the level of an island. `sources` is the right-hand side without the terms of
    /// periodic jumps.
    pub fn island_error(&self, u: &[f64], sources: &[f64]) -> Result<f64> {
        let Stencil::Varying(faces) = &self.stencil else { return Ok(0.0) };
        let strongest_within = |limit: f64| {
            let weights = |at: usize| self.row(self.mesh.points.index(at)).neighbours.map(|(_, weight)| weight);
            self.max(|at| weights(at).into_iter().filter(|&weight| weight <= limit).fold(0.0, f64::max))
        };
        let (mut weak, mut islands, mut error) =
            (strongest_within(f64::MAX) / THRESHOLD_RATIO, Regions::default(), 0.0);
        let cross_flows = self.cross_flows(u)?;
        // The threshold falls by a fixed factor at least, until no weight lies below it.
        while let next @ f64::MIN_POSITIVE.. = strongest_within(weak) {
            islands = Regions::search(self, faces, (weak, true), islands)?;
            error = self.largest_error(&islands, (u, &cross_flows), sources).max(error);
            weak = next / THRESHOLD_RATIO;
        }
        Ok(self.mesh.team().max(error))
    }

    fn largest_error(&self, islands: &Regions, (u, cross_flows): (&[f64], &CrossFlows), sources: &[f64]) -> f64 {
        let (mesh, mut budgets) = (&self.mesh, vec![Budget::default(); islands.floating.len()]);
        let mut regions = vec![usize::MAX; budgets.len()];
        for (at, index) in mesh.points.indices().enumerate().filter(|&(_, index)| islands.any_float && mesh.owns(index))
        {
            let Some(budget) = budgets.get_mut(islands.label(at)) else { continue };
            regions[islands.label(at)] = self.regions.label(at);
            let (row, [g, slope]) = (self.row(index), self.reaction_at(index, u[at]));
            budget.net_inflow += sources[at] - g - row.row_sum * u[at];
            budget.sources += sources[at].abs() + g.abs();
            // A bound that is touched holds the level of the island.
            let is_held = self.bounds_at(at).contains(&u[at]);
            budget.conductance += if is_held { f64::INFINITY } else { row.row_sum.abs() + slope.abs() };
            for (side, (next, mut weight)) in row.neighbours.into_iter().enumerate() {
                if next == at || islands.label(next) != islands.label(at) {
                    budget.net_inflow -= cross_flows.out_of(at, side / 2, side % 2);
                } else {
                    // The two ends of a link inside the island cancel, but for what convection adds to one of them.
                    let back = || self.row(mesh.points.index(next)).neighbours[side ^ 1].1;
                    weight = if self.is_symmetric() { 0.0 } else { (weight - back()).max(0.0) };
                }
                budget.net_inflow += weight * (u[next] - u[at] + self.jumps.towards(mesh, side / 2, index, side % 2));
                budget.conductance += weight;
            }
        }
        mesh.team().reduce(bytemuck::cast_slice_mut(&mut budgets[..islands.shared]), &mut []);

        // The flows in a floating region add up to zero, so one of its islands balances if all the others do. It is the one
        // with the largest sources that goes unchecked. Its first point breaks a tie.
        let claim =
            |island: usize| budgets[island].sources * (1.0 + 1e-14 * islands.floating[island].first_point as f64);
        let mut best_claims = vec![0.0_f64; self.regions.floating.len()];
        for (island, &region) in regions.iter().enumerate() {
            best_claims.get_mut(region).into_iter().for_each(|best| *best = best.max(claim(island)));
        }
        mesh.team().reduce(&mut [], &mut best_claims[..self.regions.shared]);
        let is_checked = |&island: &usize| {
            let is_exempt = best_claims.get(regions[island]).is_some_and(|&best| best > 0.0 && best == claim(island));
            let is_own = regions[island] != usize::MAX;
            is_own && !is_exempt && budgets[island].conductance > 0.0
        };

        // The weak links are only the first of a series, which may be as long as the box.
        let longest_side = mesh.whole().points.shape.into_iter().max().unwrap_or(1) as f64;
        let size = self.max(|at| u[at].abs());
        let error = |island: usize| {
            let Budget { net_inflow, conductance, sources } = budgets[island];
            let beyond_rounding = (net_inflow.abs() / conductance - 16.0 * f64::EPSILON * size).max(0.0);
            longest_side * beyond_rounding + f64::EPSILON * sources / conductance
        };
        (0..budgets.len()).filter(is_checked).map(error).fold(0.0, f64::max)
    }
}
