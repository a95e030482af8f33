//! The compatibility condition of singular problems.
//!
//! A floating region, such as a box with only Neumann or periodic sides, has a solution only if its sources sum to
//! zero. The net source is therefore removed before the solve, and a large one is reported as an error.

use super::System;
use crate::problem::{Error, Result};

/// A larger net source in a closed region is more likely a mistake than a discretisation error.
const MAX_IMBALANCE: f64 = 0.05;

/// A mean source below this share of the largest in the box is rounding error, as the divergence of a flow leaves it.
const ROUNDING_SHARE: f64 = 1e-12;

/// For each floating region, the source that was removed and the total absolute source.
#[derive(Clone, Debug, Default)]
pub(crate) struct Balance {
    nets: Vec<f64>,
    totals: Vec<f64>,
    /// A region whose mean source is no larger than this is in balance, whatever its total.
    negligible: f64,
    /// The largest share of its source that a region has lost, and the global offset of that region's first point.
    pub worst: (f64, usize),
}

impl System {
    /// The limit of [`Self::check_imbalance`], for a device that checks by itself.
    #[cfg(feature = "gpu")]
    pub const MAX_IMBALANCE: f64 = MAX_IMBALANCE;

    /// Compares the net source of each floating region with its total absolute source.
    pub fn weigh(&self, nets: Vec<f64>, totals: Vec<f64>, negligible: f64) -> Balance {
        let sums = nets.iter().zip(&totals).zip(&self.regions.floating);
        let shares =
            sums.map(
                |((net, total), region)| {
                    if *total > 0.0 && net.abs() > negligible * region.volume { net.abs() / total } else { 0.0 }
                },
            );
        let candidates = shares.zip(&self.regions.floating).map(|(share, region)| [-share, region.first_point as f64]);
        let worst =
            self.mesh.team().least(candidates.filter(|[share, _]| *share < 0.0).min_by(|a, b| a[0].total_cmp(&b[0])));
        Balance { nets, totals, negligible, worst: worst.map_or((0.0, 0), |[share, first]| (-share, first as usize)) }
    }

    /// Whether there is convection in a floating region. The left null vector is then not constant, so the incompatible
    /// part of the source is known only after the solve.
    pub fn drifts(&self) -> bool {
        !self.is_symmetric() && self.regions.any_float
    }

    /// Fails if a region lost more than [`MAX_IMBALANCE`] of its source, unless `remove_any` allows that.
    pub fn check_imbalance(&self, (share, first_point): (f64, usize), remove_any: bool) -> Result<()> {
        if share > MAX_IMBALANCE && !remove_any {
            return Err(Error::Imbalance { index: self.mesh.user_index_of(first_point), share });
        }
        Ok(())
    }

    /// Makes `rhs` compatible by removing each floating region's net source. One that is within `absolute_tolerance` does
    /// not count as an imbalance.
    pub fn balance(&self, rhs: &mut [f64], absolute_tolerance: f64) -> Balance {
        if !self.regions.any_float {
            return Balance::default();
        }
        let (nets, mut totals) = (self.region_sums(rhs, false, |value| value), self.region_sums(rhs, false, f64::abs));
        let is_suspect = nets.iter().zip(&totals).any(|(net, total)| net.abs() > MAX_IMBALANCE * total);
        let (is_suspect, mut negligible) = (self.mesh.team().any(is_suspect), absolute_tolerance * self.magnification);
        if is_suspect {
            // The terms at points with a row sum may stand for given values, which are no sources.
            let source =
                |at: usize| if self.row(self.mesh.points.index(at)).row_sum == 0.0 { rhs[at].abs() } else { 0.0 };
            negligible = negligible.max(ROUNDING_SHARE * self.max(source));
        }
        if self.has_periodic_jumps() {
            let mut by_jumps = vec![0.0; totals.len()];
            for ([at, _], weight, jump) in self.seam_links().filter(|([at, _], ..)| self.mesh.owns_offset(*at)) {
                by_jumps.get_mut(self.regions.label(at)).into_iter().for_each(|sum| *sum += (weight * jump).abs());
            }
            self.mesh.team().reduce(&mut by_jumps[..self.regions.shared], &mut []);
            totals.iter_mut().zip(by_jumps).for_each(|(total, more)| *total += more);
        }
        self.subtract_totals(rhs, &nets, true);
        if is_suspect {
            // What is left may be small beside the rounding error of what was removed.
            self.remove_net(rhs);
        }
        self.weigh(nets, totals, negligible)
    }

    /// Completes `balance` after the solve of a system that [drifts](Self::drifts), by adding the net residual of the
    /// solution `u` in each region. `scratch` is overwritten.
    pub fn settle_balance(&self, balance: &mut Balance, u: &[f64], rhs: &[f64], scratch: &mut [f64]) {
        self.unbalanced_residual(u, rhs, scratch);
        let residuals = self.region_sums(scratch, false, |value| value);
        let nets = balance.nets.iter().zip(residuals).map(|(net, residual)| net + residual).collect();
        *balance = self.weigh(nets, std::mem::take(&mut balance.totals), balance.negligible);
    }
}
