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
}

impl Balance {
    /// Returns the region that lost the largest share of its source, and that share.
    pub fn worst(&self) -> (usize, f64) {
        let shares =
            self.nets.iter().zip(&self.totals).map(|(net, total)| if *total > 0.0 { net.abs() / total } else { 0.0 });
        shares.enumerate().fold((0, 0.0), |worst, next| if next.1 > worst.1 { next } else { worst })
    }
}

impl System {
    /// Whether there is convection in a floating region. The left null vector is then not constant, so the incompatible
    /// part of the source is known only after the solve.
    pub fn drifts(&self) -> bool {
        !self.is_symmetric() && !self.regions.floating.is_empty()
    }

    /// Fails if a region lost more than [`MAX_IMBALANCE`] of its source, unless `remove_any` allows that.
    pub fn check_imbalance(&self, (region, share): (usize, f64), remove_any: bool) -> Result<()> {
        if share > MAX_IMBALANCE && !remove_any {
            let points = &self.mesh.points;
            return Err(Error::Imbalance {
                index: points.user_index(points.index(self.regions.floating[region].first_point)),
                share,
            });
        }
        Ok(())
    }

    /// Makes `rhs` compatible by removing each floating region's net source.
    pub fn balance(&self, rhs: &mut [f64]) -> Balance {
        if self.regions.floating.is_empty() {
            return Balance::default();
        }
        let balance = Balance {
            nets: self.region_sums(rhs, false, |value| value),
            totals: self.region_sums(rhs, false, f64::abs),
        };
        self.subtract_totals(rhs, &balance.nets, true);
        if balance.worst().1 > MAX_IMBALANCE {
            // What is left may be small beside the rounding error of what was removed.
            self.remove_net(rhs);
        }
        balance
    }

    /// Completes `balance` after the solve of a system that [drifts](Self::drifts), by adding the net residual of the
    /// solution `u` in each region. `scratch` is overwritten.
    pub fn settle_balance(&self, balance: &mut Balance, u: &[f64], rhs: &[f64], scratch: &mut [f64]) {
        self.unbalanced_residual(u, rhs, scratch);
        balance
            .nets
            .iter_mut()
            .zip(self.region_sums(scratch, false, |value| value))
            .for_each(|(net, residual)| *net += residual);
    }
}
