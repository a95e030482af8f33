//! The sizes against which the stopping rule judges the error of an iterate.

use super::{Stencil, System};
use crate::runtime::memory::with_scratch;
use crate::runtime::simd::{LANES, Lanes, total, vectorized};

/// Measurements of an iterate and of the last step towards it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Scales {
    /// A lower bound on max u − min u.
    pub range: f64,
    /// The largest |u|.
    pub size: f64,
    /// A lower bound on the total flow: the absolute flows through sides and fixed points, plus the
    /// absolute net source.
    pub flow: f64,
    /// An upper bound on how much the last step changed those flows, `Σ |row sum × step|`.
    pub flow_change: f64,
    /// By how much the flows fail to balance, beyond rounding. The exact ones balance, so this is a lower
    /// bound on their error.
    pub flow_imbalance: f64,
    /// The error in the flows through the sides that rounding u to f64 causes.
    pub flow_rounding: f64,
    /// An error in u that the method knows of although its steps do not show it.
    pub known_error: f64,
}

impl Scales {
    /// The scales of values that obey no conservation law, and so have no flows to judge.
    pub fn of_values(values: impl Iterator<Item = f64>) -> Self {
        let [low, high] = values.fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], u| [low.min(u), high.max(u)]);
        Self { range: high - low, size: high.max(-low), flow: f64::INFINITY, ..Self::default() }
    }
}

/// Running extremes of u and sums of flows, one for each lane of a vector.
#[derive(Clone, Copy)]
struct Accumulator {
    low: Lanes<f64>,
    high: Lanes<f64>,
    flow: Lanes<f64>,
    flow_change: Lanes<f64>,
    net: Lanes<f64>,
    rounding: Lanes<f64>,
}

impl Accumulator {
    /// Adds a row. The last vector is padded with a value of u from the row, and with zeros for the rest.
    #[inline(always)]
    fn add_row(mut self, rows: [&[f64]; 4]) -> Self {
        let [(u, last_u), (rhs, last_rhs), (row_sum, last_row_sum), (step, last_step)] =
            [rows[0].as_chunks(), rows[1].as_chunks(), rows[2].as_chunks(), rows[3].as_chunks()];
        for i in 0..u.len() {
            self = self.add([Lanes(u[i]), Lanes(rhs[i]), Lanes(row_sum[i]), Lanes(step[i])]);
            std::hint::black_box(());
        }
        let padded = |values: &[f64], padding: f64| {
            let mut lanes = [padding; LANES];
            lanes[..values.len()].copy_from_slice(values);
            Lanes(lanes)
        };
        self.add([padded(last_u, rows[0][0]), padded(last_rhs, 0.0), padded(last_row_sum, 0.0), padded(last_step, 0.0)])
    }

    #[inline(always)]
    fn add(self, [u, rhs, row_sum, step]: [Lanes<f64>; 4]) -> Self {
        // Where a large c or alpha dictates u, the two terms cancel. Their rounding error must not count as a flow.
        let (net, rounding) = (rhs - row_sum * u, Lanes::splat(4.0 * f64::EPSILON) * rhs.abs());
        Self {
            low: self.low.min(u),
            high: self.high.max(u),
            flow: self.flow + (net.abs() - rounding).max(Lanes::splat(0.0)),
            flow_change: self.flow_change + (row_sum * step).abs(),
            net: self.net + net,
            rounding: self.rounding + rounding,
        }
    }
}

impl System {
    /// Measures `u`. `step_along` fills a row of the last step.
    pub fn scales(&self, u: &[f64], rhs: &[f64], step_along: &(dyn Fn(usize, &mut [f64]) + Sync)) -> Scales {
        let [planes, rows, columns] = self.mesh.points.shape;
        let parts = self.pool.map(self.pool.cut(planes * rows, columns), |lines| {
            with_scratch(3 * columns, |scratch: &mut [f64]| {
                let (step, scratch) = scratch.split_at_mut(columns);
                let (row_sums, sources) = scratch.split_at_mut(columns);
                let [low, high, flow] = [f64::INFINITY, f64::NEG_INFINITY, 0.0].map(Lanes::splat);
                lines.fold(
                    Accumulator { low, high, flow, flow_change: flow, net: flow, rounding: flow },
                    |sums, line| {
                        let owned = self.mesh.owned_columns(line);
                        if owned.is_empty() {
                            return sums;
                        }
                        step_along(line, step);
                        let (u, rhs) = (&u[line * columns..][..columns], &rhs[line * columns..][..columns]);
                        let rhs = if self.is_linear() { rhs } else { self.net_sources(line, u, rhs, sources) };
                        vectorized(
                            #[inline(always)]
                            || {
                                sums.add_row(
                                    [u, rhs, self.row_sums_along(line, row_sums), step].map(|row| &row[owned.clone()]),
                                )
                            },
                        )
                    },
                )
            })
        });
        let sum = |pick: fn(&Accumulator) -> Lanes<f64>| parts.iter().map(|sums| total(pick(sums))).sum::<f64>();
        let mut totals = [
            sum(|sums| sums.flow),
            sum(|sums| sums.flow_change),
            sum(|sums| sums.net),
            sum(|sums| sums.rounding),
            self.flow_rounding(),
        ];
        let highest = |values: &mut dyn Iterator<Item = f64>| values.fold(f64::NEG_INFINITY, f64::max);
        let mut extremes = [
            highest(&mut parts.iter().flat_map(|sums| sums.low.0).map(|low| -low)),
            highest(&mut parts.iter().flat_map(|sums| sums.high.0)),
        ];
        self.mesh.team().reduce(&mut totals, &mut extremes);
        let [flow, flow_change, net, rounding, flow_rounding] = totals;
        Scales {
            flow,
            flow_change,
            flow_imbalance: self.flow_imbalance(net, rounding + 1e-12 * flow),
            flow_rounding,
            ..Scales::of_values([-extremes[0], extremes[1]].into_iter())
        }
    }

    /// Measures `u`, given the last step as an array of the same layout.
    pub fn scales_after(&self, u: &[f64], rhs: &[f64], step: &[f64]) -> Scales {
        self.scales(u, rhs, &|line, row| row.copy_from_slice(&step[line * row.len()..][..row.len()]))
    }

    /// See [`Scales::flow_imbalance`]. Convection and bounds add flows of their own, so with them it is unknown.
    pub fn flow_imbalance(&self, net: f64, rounding: f64) -> f64 {
        if self.is_symmetric() && !self.has_bounds() { (net.abs() - rounding).max(0.0) } else { 0.0 }
    }

    /// This rank's part of [`Scales::flow_rounding`].
    pub fn flow_rounding(&self) -> f64 {
        f64::EPSILON
            * self
                .inflow
                .iter()
                .filter(|(offset, _)| self.mesh.owns_offset(*offset))
                .map(|(_, amount)| amount.abs())
                .sum::<f64>()
    }

    /// Returns the matrix row sums along one grid row. A uniform operator computes them in `scratch`.
    #[inline(always)]
    fn row_sums_along<'a>(&'a self, line: usize, scratch: &'a mut [f64]) -> &'a [f64] {
        let [_, rows, columns] = self.mesh.points.shape;
        if let Stencil::Varying(faces) = &self.stencil {
            return &faces.row_sum[line * columns..][..columns];
        }
        // Only the outermost unknowns of a row differ from its middle.
        let unknowns = &self.uniform.axes[2].unknowns;
        let row_sum = |column: usize| {
            let index = [line / rows, line % rows, column];
            if self.uniform.is_unknown(index) { self.uniform.weights(index).1 } else { 0.0 }
        };
        scratch.fill(row_sum(columns / 2));
        for column in [0, unknowns.start, unknowns.end.max(1) - 1, columns - 1] {
            scratch[column] = row_sum(column);
        }
        scratch
    }

    /// Computes one row of `rhs − V·g(u)`. An active bound absorbs the source, so a point on one gets `row_sum·u`,
    /// which makes its net flow zero.
    fn net_sources<'a>(&self, line: usize, u: &[f64], rhs: &[f64], out: &'a mut [f64]) -> &'a [f64] {
        let [_, rows, columns] = self.mesh.points.shape;
        out.copy_from_slice(rhs);
        self.each_reaction(line, u, |column, volume, g| out[column] -= volume * g.value);
        for (column, net) in out.iter_mut().enumerate().filter(|_| self.has_bounds()) {
            if self.bounds_at(line * columns + column).contains(&u[column]) {
                *net = self.row([line / rows, line % rows, column]).row_sum * u[column];
            }
        }
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::{Boundary, Grid, Problem, Side};
    use crate::runtime::ThreadPool;

    #[test]
    fn the_flow_of_a_linear_profile_counts_what_enters_and_what_leaves() {
        let problem = Problem::new(Grid::new([40])).boundary(Side::XLower, Boundary::dirichlet(2.0));
        let (system, mut rhs) = (System::new(&problem, &ThreadPool::default(), None).unwrap(), vec![0.0; 41]);
        system.load_source(&0.0.into(), &mut rhs).unwrap();
        let u: Vec<f64> = (0..41).map(|i| 2.0 - f64::from(i) / 20.0).collect();
        let scales = system.scales_after(&u, &rhs, &[0.5; 41]);
        // Amounts are per cell volume, so a flux of 2 counts as 2/h, and each end has a row sum of 1/h².
        assert!((scales.flow - 160.0).abs() < 1e-9 && (scales.flow_change - 1600.0).abs() < 1e-9);
        assert_eq!((scales.range, scales.size), (2.0, 2.0));
    }
}
