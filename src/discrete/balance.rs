//! The compatibility condition of singular problems.
//!
//! A floating region, such as a box with only Neumann or periodic sides, has a solution only if its sources sum to
//! zero. The net source is therefore removed before the solve, and a large one is reported as an error.

use super::System;
use crate::problem::{Error, Result};

/// A larger net source in a closed region is more likely a mistake than a discretisation error.
const MAX_IMBALANCE: f64 = 0.05;

/// For each floating region, the source that was removed and the total absolute source.
#[derive(Debug, Default)]
pub(crate) struct Balance {
    nets: Vec<f64>,
    totals: Vec<f64>,
    /// The largest share of its source that a region has lost, and the global offset of that region's first point.
    pub worst: (f64, usize),
}

impl System {
    /// Compares the net source of each floating region with its total absolute source.
    pub fn weigh(&self, nets: Vec<f64>, totals: Vec<f64>) -> Balance {
        let shares = nets.iter().zip(&totals).map(|(net, total)| if *total > 0.0 { net.abs() / total } else { 0.0 });
        let candidates = shares.zip(&self.regions.floating).map(|(share, region)| [-share, region.first_point as f64]);
        let worst =
            self.mesh.team().least(candidates.filter(|[share, _]| *share < 0.0).min_by(|a, b| a[0].total_cmp(&b[0])));
        Balance { nets, totals, worst: worst.map_or((0.0, 0), |[share, first]| (-share, first as usize)) }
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

    /// Makes `rhs` compatible by removing each floating region's net source.
    pub fn balance(&self, rhs: &mut [f64]) -> Balance {
        if !self.regions.any_float {
            return Balance::default();
        }
        let balance = self.weigh(self.region_sums(rhs, false, |value| value), self.region_sums(rhs, false, f64::abs));
        self.subtract_totals(rhs, &balance.nets, true);
        if balance.worst.0 > MAX_IMBALANCE {
            // What is left may be small beside the rounding error of what was removed.
            self.remove_net(rhs);
        }
        balance
    }

    /// Completes `balance` after the solve of a system that [drifts](Self::drifts), by adding the net residual of the
    /// solution `u` in each region. `scratch` is overwritten.
    pub fn settle_balance(&self, balance: &mut Balance, u: &[f64], rhs: &[f64], scratch: &mut [f64]) {
        self.unbalanced_residual(u, rhs, scratch);
        let residuals = self.region_sums(scratch, false, |value| value);
        let nets = balance.nets.iter().zip(residuals).map(|(net, residual)| net + residual).collect();
        *balance = self.weigh(nets, std::mem::take(&mut balance.totals));
    }
}
