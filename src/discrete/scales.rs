//! The sizes against which the stopping rule judges the error of an iterate.

use super::{Stencil, System};
use crate::mesh::Index;
use crate::runtime::memory::with_scratch;
use crate::runtime::simd::{LANES, Lanes, kernel, total};

/// Measurements of an iterate and of the last step towards it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Scales {
    /// A lower bound on max u − min u.
    pub range: f64,
    /// The largest |u|, or the least normal number. Below that, rounding errors no longer shrink with u.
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
        Self { range: high - low, size: high.max(-low).max(f64::MIN_POSITIVE), flow: f64::INFINITY, ..Self::default() }
    }
}

/// The window that starts at n has ones in its last n lanes.
const LAST_LANES: [[f64; LANES]; 2] = [[0.0; LANES], [1.0; LANES]];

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

/// The last step: a function that fills a row of it, and one that gives it at a point.
pub(crate) type LastStep<'a> = (&'a (dyn Fn(usize, &mut [f64]) + Sync), &'a (dyn Fn(Index) -> f64 + Sync));

impl Accumulator {
    /// Adds points without a row sum, of which there must be a vector at least. The last vector overlaps the one before.
    #[inline(always)]
    fn add_inner(mut self, u: &[f64], rhs: &[f64]) -> Self {
        let (vectors, rest) = (u.len() / LANES, u.len() % LANES);
        let (mut sizes, zero) = (Lanes::splat(0.0), Lanes::splat(0.0));
        for (u, rhs) in u.as_chunks().0.iter().zip(&rhs.as_chunks().0[..vectors]) {
            (self.low, self.high) = (self.low.min(Lanes(*u)), self.high.max(Lanes(*u)));
            (self.net, sizes) = (self.net + Lanes(*rhs), sizes + Lanes(*rhs).abs());
            std::hint::black_box(());
        }
        if let (Some(&u), Some(&rhs), Some(&is_new)) =
            (u.last_chunk(), rhs.last_chunk(), LAST_LANES.as_flattened()[rest..].first_chunk())
        {
            let rhs = Lanes(rhs).unless_zero(Lanes(is_new));
            (self.low, self.high) = (self.low.min(Lanes(u)), self.high.max(Lanes(u)));
            (self.net, sizes) = (self.net + rhs, sizes + rhs.abs());
        }
        let rounding = Lanes::splat(4.0 * f64::EPSILON) * sizes;
        Self { flow: self.flow + (sizes - rounding).max(zero), rounding: self.rounding + rounding, ..self }
    }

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
    /// Adds a long row of a linear, uniform problem, if it has row sums only at its ends. Those alone need the step.
    #[inline(always)]
    fn add_hollow_row(
        &self,
        sums: Accumulator,
        line: usize,
        [u, rhs]: [&[f64]; 2],
        step_at: &dyn Fn(Index) -> f64,
    ) -> Option<Accumulator> {
        let (rows, unknowns) = (self.mesh.points.shape[1], &self.uniform.axes[2].unknowns);
        let applies =
            self.is_uniform() && self.is_linear() && self.mesh.window().is_none() && unknowns.len() >= LANES + 2;
        let (plane, row) = (line / rows, line % rows);
        let [at_first, _, at_last] =
            self.uniform_row([plane, row]).filter(|[_, middle, _]| applies && middle.0 == 0.0)?;
        let (first, last) = (unknowns.start, unknowns.end - 1);
        // The first two lanes take the outermost unknowns, and the others the fixed points beyond them.
        let mut ends = [u[0], 0.0, 0.0, 0.0].map(Lanes::splat);
        ends[0].0[2] = u[u.len() - 1];
        for (lane, (column, row_sum)) in [(first, at_first.0), (last, at_last.0)].into_iter().enumerate() {
            let values = [u[column], rhs[column], row_sum, step_at([plane, row, column])];
            ends.iter_mut().zip(values).for_each(|(lanes, value)| lanes.0[lane] = value);
        }
        Some(sums.add_inner(&u[first + 1..last], &rhs[first + 1..last]).add(ends))
    }

    /// Measures `u`.
    pub fn scales(&self, u: &[f64], rhs: &[f64], (step_along, step_at): LastStep) -> Scales {
        let [planes, rows, columns] = self.mesh.points.shape;
        let parts = self.pool.map(self.pool.cut(planes * rows, columns), |lines| {
            with_scratch(3 * columns, |scratch: &mut [f64]| {
                let (step, scratch) = scratch.split_at_mut(columns);
                let (row_sums, sources) = scratch.split_at_mut(columns);
                let [low, high, flow] = [f64::INFINITY, f64::NEG_INFINITY, 0.0].map(Lanes::splat);
                let mut sums = Accumulator { low, high, flow, flow_change: flow, net: flow, rounding: flow };
                kernel!({
                    for line in lines {
                        let owned = self.mesh.owned_columns(line);
                        let (u, rhs) = (&u[line * columns..][..columns], &rhs[line * columns..][..columns]);
                        if let Some(more) = self.add_hollow_row(sums, line, [u, rhs], step_at) {
                            sums = more;
                        } else if !owned.is_empty() {
                            step_along(line, step);
                            let rhs = if self.is_linear() { rhs } else { self.net_sources(line, u, rhs, sources) };
                            sums = sums.add_row(
                                [u, rhs, self.row_sums_along(line, row_sums), step].map(|row| &row[owned.clone()]),
                            );
                        }
                    }
                    sums
                })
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
        let along = |line: usize, row: &mut [f64]| row.copy_from_slice(&step[line * row.len()..][..row.len()]);
        self.scales(u, rhs, (&along, &|index| step[self.mesh.points.offset(index)]))
    }

    /// See [`Scales::flow_imbalance`]. Convection and bounds add flows of their own, so with them it is unknown.
    pub fn flow_imbalance(&self, net: f64, rounding: f64) -> f64 {
        if self.is_symmetric() && !self.has_bounds() { (net.abs() - rounding).max(0.0) } else { 0.0 }
    }

    /// This rank's part of [`Scales::flow_rounding`].
    pub fn flow_rounding(&self) -> f64 {
        let across_seams = self.seam_links().map(|([offset, _], weight, jump)| (offset, weight * jump));
        let owned =
            self.inflow.iter().copied().chain(across_seams).filter(|(offset, _)| self.mesh.owns_offset(*offset));
        f64::EPSILON * owned.map(|(_, amount)| amount.abs()).sum::<f64>()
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
