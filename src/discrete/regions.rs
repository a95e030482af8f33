//! Finds the null space of the operator from the connected regions of the grid.
//!
//! A region is pinned if it has a nonzero row sum, which c, a Dirichlet or Robin side or an eliminated fixed point
//! gives it. Otherwise it is floating, and u is determined there only up to a constant. A dead point is one that is
//! coupled to nothing and has no row sum, as inside an insulator. It is not an unknown.

use super::{Stencil, System};
use crate::problem::Result;
use crate::runtime::memory;
use crate::runtime::simd::{sum_by, vectorized};

/// The label of a point that is in no floating region.
const PINNED: u32 = u32::MAX;

/// A floating region, with the offset of its first point and its volume in cells.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Region {
    pub first_point: usize,
    pub volume: f64,
}

#[derive(Debug, Default)]
pub(crate) struct Regions {
    pub floating: Vec<Region>,
    /// The index of each point's floating region. This is empty if none floats or if every face conducts.
    labels: Vec<u32>,
    /// The offsets of the dead points, in ascending order.
    pub dead: Vec<u32>,
}

impl Regions {
    /// Finds the floating regions and dead points. If all faces conduct, the grid is one region and needs no search.
    pub(super) fn find(system: &System, all_faces_conduct: bool, is_pinned: bool) -> Result<Self> {
        let (mesh, len) = (&system.mesh, system.len());
        let may_float = system.is_linear();
        let faces = match &system.stencil {
            Stencil::Varying(faces) if !all_faces_conduct => faces,
            _ if is_pinned || !may_float => return Ok(Self::default()),
            _ => {
                let extent = |axis: usize| mesh.points.shape[axis] as f64 - 2.0 * (1.0 - mesh.width(axis, 0));
                let volume = (0..3).map(extent).product();
                return Ok(Self { floating: vec![Region { first_point: 0, volume }], ..Self::default() });
            }
        };

        // This is union-find with the lowest point of each set as its root, so a parent always precedes its child.
        let mut labels = memory::zeroed::<u32>(len)?;
        labels.iter_mut().zip(0..).for_each(|(label, own)| *label = own);
        let mut is_coupled = vec![false; len];
        for (offset, index) in mesh.points.indices().enumerate() {
            for (axis, _) in
                mesh.axes().filter(|&(axis, _)| faces.forward[axis][offset] + faces.backward()[axis][offset] != 0.0)
            {
                let Some(next) = mesh.neighbour(index, axis, 1).map(|next| mesh.points.offset(next)) else {
                    continue;
                };
                (is_coupled[offset], is_coupled[next]) = (true, true);
                let (a, b) = (root(&mut labels, offset), root(&mut labels, next));
                labels[a.max(b)] = a.min(b) as u32;
            }
        }
        let mut is_pinned = vec![false; len];
        for offset in (0..len).filter(|&offset| faces.row_sum[offset] != 0.0) {
            is_pinned[root(&mut labels, offset)] = true;
        }
        system.fixed.iter().for_each(|point| is_pinned[point.offset] = true);

        let mut regions = Self::default();
        for (offset, index) in mesh.points.indices().enumerate() {
            let parent = labels[offset] as usize;
            labels[offset] = if parent != offset {
                labels[parent]
            } else if is_pinned[offset] {
                PINNED
            } else if !is_coupled[offset] {
                regions.dead.push(offset as u32);
                PINNED
            } else if may_float {
                regions.floating.push(Region { first_point: offset, volume: 0.0 });
                regions.floating.len() as u32 - 1
            } else {
                PINNED
            };
            if let Some(region) = regions.floating.get_mut(labels[offset] as usize) {
                region.volume += mesh.volume(index);
            }
        }
        if !regions.floating.is_empty() {
            regions.labels = labels;
        }
        Ok(regions)
    }

    /// Whether one floating region holds every unknown.
    #[cfg(feature = "gpu")]
    pub fn is_one_closed_box(&self) -> bool {
        self.floating.len() == 1 && self.labels.iter().filter(|&&label| label == PINNED).count() <= self.dead.len()
    }
}

/// Finds the root of a point's set, with path halving.
fn root(parents: &mut [u32], mut point: usize) -> usize {
    while parents[point] as usize != point {
        parents[point] = parents[parents[point] as usize];
        point = parents[point] as usize;
    }
    point
}

impl System {
    /// Sums `term(value)` over each floating region. With `by_volume` each term is weighted by V.
    pub(super) fn region_sums(
        &self,
        values: &[f64],
        by_volume: bool,
        term: impl Fn(f64) -> f64 + Sync + Copy,
    ) -> Vec<f64> {
        let [planes, rows, columns] = self.mesh.points.shape;
        let count = self.regions.floating.len();
        let parts = self.pool.map(self.pool.cut(planes * rows, columns), |lines| {
            let mut sums = vec![0.0; count];
            for line in lines {
                let (inner, outer) = self.row_volumes(line, by_volume);
                let row = &values[line * columns..][..columns];
                if self.regions.labels.is_empty() {
                    let ends = term(row[0]) + term(row[columns - 1]);
                    sums[0] += inner
                        * vectorized(
                            #[inline(always)]
                            || sum_by(row, term),
                        )
                        + (outer - inner) * ends;
                    continue;
                }
                for (column, (&label, &value)) in self.regions.labels[line * columns..].iter().zip(row).enumerate() {
                    if let Some(sum) = sums.get_mut(label as usize) {
                        *sum += term(value) * if column == 0 || column + 1 == columns { outer } else { inner };
                    }
                }
            }
            sums
        });
        (0..count).map(|region| parts.iter().map(|sums| sums[region]).sum()).collect()
    }

    /// Returns V in the interior of a row and at its two ends, or ones if `by_volume` is false.
    #[inline]
    pub(super) fn row_volumes(&self, line: usize, by_volume: bool) -> (f64, f64) {
        let rows = self.mesh.points.shape[1];
        let inner = self.mesh.width(0, line / rows) * self.mesh.width(1, line % rows);
        if by_volume { (inner, inner * self.mesh.width(2, 0)) } else { (1.0, 1.0) }
    }

    /// Subtracts `total / volume` from the values in each floating region. With `by_volume` that is multiplied by V, as
    /// it must be for a right-hand side or a residual.
    pub(super) fn subtract_totals(&self, values: &mut [f64], totals: &[f64], by_volume: bool) {
        let means: Vec<f64> =
            totals.iter().zip(&self.regions.floating).map(|(total, region)| total / region.volume).collect();
        let (columns, labels) = (self.mesh.points.shape[2], &self.regions.labels);
        self.pool.rows(values, columns, |lines, part| {
            for (line, row) in lines.zip(part.chunks_exact_mut(columns)) {
                let (inner, outer) = self.row_volumes(line, by_volume);
                let mean = |column: usize| {
                    means
                        .get(labels.get(line * columns + column).map_or(0, |&label| label as usize))
                        .map_or(0.0, |&mean| mean)
                };
                let ends = [0, columns - 1].map(|column| (column, row[column] - outer * mean(column)));
                if labels.is_empty() {
                    let amount = inner * means[0];
                    row.iter_mut().for_each(|value| *value -= amount);
                } else {
                    row.iter_mut().enumerate().for_each(|(column, value)| *value -= inner * mean(column));
                }
                ends.into_iter().for_each(|(column, value)| row[column] = value);
            }
        });
    }

    /// Gives each floating region a volume-weighted mean of zero.
    pub fn remove_means(&self, u: &mut [f64]) {
        for _ in 0..if self.regions.floating.is_empty() { 0 } else { 2 } {
            let totals = self.region_sums(u, true, |value| value);
            self.subtract_totals(u, &totals, false);
            // Subtracting a mean far larger than the remainder leaves a rounding error, which a second pass removes.
            if self
                .regions
                .floating
                .iter()
                .zip(totals)
                .all(|(region, total)| total.abs() <= 100.0 * region.volume * u[region.first_point].abs())
            {
                break;
            }
        }
    }

    /// Gives a right-hand side or residual a sum of zero over each floating region.
    pub fn remove_net(&self, amounts: &mut [f64]) {
        if !self.regions.floating.is_empty() {
            self.subtract_totals(amounts, &self.region_sums(amounts, false, |value| value), true);
        }
    }
}
