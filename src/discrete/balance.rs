//! The net source of floating regions, which no solution can carry.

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
    /// The region that lost the largest share of its source, and that share.
    pub fn worst(&self) -> (usize, f64) {
        let shares =
            self.nets.iter().zip(&self.totals).map(|(net, total)| if *total > 0.0 { net.abs() / total } else { 0.0 });
        shares.enumerate().fold((0, 0.0), |worst, next| if next.1 > worst.1 { next } else { worst })
    }
}

impl System {
    /// With convection, the source that a floating region can carry is known only once it is solved.
    pub fn drifts(&self) -> bool {
        !self.is_symmetric() && !self.regions.floating.is_empty()
    }

    pub fn check_imbalance(&self, (region, share): (usize, f64), remove_any: bool) -> Result<()> {
        if share > MAX_IMBALANCE && !remove_any {
            let points = self.mesh.points;
            return Err(Error::Imbalance {
                index: points.user_index(points.index(self.regions.floating[region].first_point)),
                share,
            });
        }
        Ok(())
    }

    /// Removes each floating region's net source.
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

    /// Adds what a drifting solution `u` leaves of `rhs`. `spare` is overwritten.
    pub fn settle_balance(&self, balance: &mut Balance, u: &[f64], rhs: &[f64], spare: &mut [f64]) {
        self.unbalanced_residual(u, rhs, spare);
        balance.nets.iter_mut().zip(self.region_sums(spare, false, |value| value)).for_each(|(net, left)| *net += left);
    }
}
