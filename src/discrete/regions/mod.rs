//! Finds the null space of the operator from the connected regions of the grid.
//!
//! A region is pinned if it has a nonzero row sum, which c, a Dirichlet or Robin side or an eliminated fixed point
//! gives it. Otherwise it is floating, and u is determined there only up to a constant. A dead point is one that is
//! coupled to nothing and has no row sum, as inside an insulator. It is not an unknown.

mod links;
mod spanning;

use std::ops::Range;

use self::links::{conducts, pinned_points};
use super::volumes::RowVolumes;
use super::{Faces, Stencil, System};
use crate::mesh::Index;
use crate::problem::Result;
use crate::runtime::memory;
use crate::runtime::simd::{kernel, sum_by};

/// The label of a point that is in no floating region.
const PINNED: u32 = u32::MAX;
/// During the search, this bit marks a root whose set is pinned. Offsets are below it, as the limit on points ensures.
const PINNED_ROOT: u32 = 1 << 31;

/// A floating region, with the global offset of its first point and its volume in cells.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Region {
    pub first_point: usize,
    pub volume: f64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Regions {
    /// The floating regions that this rank must know of. Those that several ranks store come first, and are on all ranks.
    pub floating: Vec<Region>,
    pub(super) shared: usize,
    /// Whether the whole grid has a floating region.
    pub any_float: bool,
    /// The index of each point's floating region. This is empty if none floats or if every face conducts.
    labels: Vec<u32>,
    /// The offsets of the dead points, in ascending order.
    pub dead: Vec<u32>,
    /// The array of the last search, kept for the next if `labels` does not hold it.
    spare_labels: Vec<u32>,
    /// The [`links`] of the last search, kept for the next.
    links: Vec<u8>,
}

impl Regions {
    /// Finds the floating regions and dead points. If all faces conduct, the grid is one region and needs no search.
    /// The arrays of `spare` are reused.
    pub(super) fn find(system: &System, all_faces_conduct: bool, is_pinned: bool, spare: Self) -> Result<Self> {
        let (mesh, may_float) = (&system.mesh, system.is_linear());
        match &system.stencil {
            Stencil::Varying(faces) if !all_faces_conduct => Self::search(system, faces, (0.0, may_float), spare),
            _ if is_pinned || !may_float => Ok(Self::default()),
            _ => {
                let extent =
                    |axis: usize| mesh.whole().points.shape[axis] as f64 - 2.0 * (1.0 - mesh.whole().width(axis, 0));
                let floating = vec![Region { first_point: 0, volume: (0..3).map(extent).product() }];
                Ok(Self { floating, shared: 1, any_float: true, ..Self::default() })
            }
        }
    }

    /// Searches the grid as if the weights and row sums that are no larger than `weak` were zero.
    pub(super) fn search(system: &System, faces: &Faces, (weak, may_float): (f64, bool), spare: Self) -> Result<Self> {
        let (mesh, len) = (&system.mesh, system.len());
        let Self { mut floating, mut dead, labels, spare_labels, mut links, .. } = spare;
        links::mark(system, faces, weak, &mut links)?;
        let mut labels = if labels.is_empty() { spare_labels } else { labels };
        memory::refit(&mut labels, len)?;
        join_neighbours(system, &links, &mut labels);
        for offset in pinned_points(&links).filter(|&offset| !mesh.is_on_rim(offset)) {
            let root = root(&mut labels, offset, 0);
            labels[root] |= PINNED_ROOT;
        }
        system.fixed.iter().for_each(|point| labels[point.offset] |= PINNED_ROOT);

        // A parent precedes its child, so one pass in order gives every point the label of its root.
        floating.clear();
        dead.clear();
        if dead.capacity() == 0 {
            memory::expect_more(&mut dead, kernel!(links.iter().filter(|&&bits| bits == 0).count()));
        }
        let is_plain = mesh.window().is_none() && mesh.periodic == [false; 3];
        let ([_, rows, columns], strides) = (mesh.points.shape, mesh.points.strides());
        // A root is the first point of its set, so its links lead forwards, or back across a periodic side.
        let is_coupled = |index: Index, offset: usize| {
            (0..3).any(|axis| {
                let wraps = mesh.periodic[axis] && index[axis] == 0;
                let last = offset + (mesh.points.shape[axis] - 1) * strides[axis];
                mesh.points.shape[axis] > 1
                    && (conducts(&links, axis, offset) || (wraps && conducts(&links, axis, last)))
            })
        };
        for line in 0..len / columns {
            for (column, offset) in (line * columns..(line + 1) * columns).enumerate() {
                let (parent, index) = ((labels[offset] & !PINNED_ROOT) as usize, [line / rows, line % rows, column]);
                if is_plain && labels[offset] == offset as u32 && links[offset] == 0 {
                    // Most of a rock is solid, so its points take this short cut.
                    dead.push(offset as u32);
                    labels[offset] = PINNED;
                    continue;
                }
                labels[offset] = if parent != offset {
                    labels[parent]
                } else if labels[offset] & PINNED_ROOT != 0 {
                    PINNED
                } else if !is_coupled(index, offset) {
                    dead.extend((!mesh.is_on_rim(offset)).then_some(offset as u32));
                    PINNED
                } else if may_float {
                    floating.push(Region { first_point: mesh.global_offset(offset), volume: 0.0 });
                    floating.len() as u32 - 1
                } else {
                    PINNED
                };
                if let Some(region) = floating.get_mut(labels[offset] as usize).filter(|_| mesh.owns(index)) {
                    region.volume += system.volume(index);
                }
            }
        }
        let shared = if may_float { spanning::join(mesh, &mut floating, &mut labels)? } else { 0 };
        let any_float = mesh.team().any(!floating.is_empty());
        let (labels, spare_labels) = if any_float { (labels, Vec::new()) } else { (Vec::new(), labels) };
        Ok(Self { floating, shared, any_float, labels, dead, spare_labels, links })
    }

    /// The index of a point's floating region, which is out of range if it has none.
    #[inline(always)]
    pub fn label(&self, offset: usize) -> usize {
        self.labels.get(offset).map_or(0, |&label| label as usize)
    }

    /// Whether some points are all known to be in no floating region, as most rows of a pore space are.
    fn are_pinned(&self, offsets: Range<usize>) -> bool {
        self.labels.get(offsets).is_some_and(|labels| labels.iter().fold(PINNED, |all, label| all & label) == PINNED)
    }

    /// Returns the floating regions, and from now on treats them as pinned.
    pub(super) fn take_floating(&mut self) -> Vec<Region> {
        (self.shared, self.any_float) = (0, false);
        std::mem::take(&mut self.floating)
    }
}

/// Finds the root of a point's set, with path halving. `parents` starts at the point `first`.
#[inline(always)]
fn root(parents: &mut [u32], mut point: usize, first: usize) -> usize {
    let parent = |parents: &[u32], point: usize| (parents[point - first] & !PINNED_ROOT) as usize;
    while parent(parents, point) != point {
        let above = parent(parents, parent(parents, point));
        (parents[point - first], point) = (above as u32, above);
    }
    point
}

/// Merges the sets of two points under the lower of their roots.
#[inline(always)]
fn join(parents: &mut [u32], points: [usize; 2], first: usize) {
    let [a, b] = points.map(|point| root(parents, point, first));
    parents[a.max(b) - first] = a.min(b) as u32;
}

/// Union-find over the faces that conduct. Each thread labels a slab, and the faces between slabs
/// and across periodic sides are joined afterwards.
fn join_neighbours(system: &System, links: &[u8], parents: &mut [u32]) {
    let (mesh, [planes, rows, columns]) = (&system.mesh, system.mesh.points.shape);
    let (strides, conducts) = (mesh.points.strides(), |axis: usize, offset: usize| conducts(links, axis, offset));
    let slabs = system.pool.rows(parents, rows * columns, |slab, parents| {
        let first = slab.start * rows * columns;
        for line in slab.start * rows..slab.end * rows {
            // Each run of linked points in a row starts as one set.
            let (start, mut leader) = (line * columns, 0);
            for offset in start..start + columns {
                let has_left = offset > start && conducts(2, offset - 1);
                leader = if has_left { leader } else { offset as u32 };
                parents[offset - first] = leader;
            }
            let earlier_rows = [(0, line / rows > slab.start), (1, line % rows > 0)];
            for (axis, _) in earlier_rows.into_iter().filter(|&(_, exists)| exists) {
                // Two runs that lie side by side are joined once, where they first touch.
                let mut is_joined = false;
                for offset in start..start + columns {
                    let (below, touches) = (offset - strides[axis], conducts(axis, offset - strides[axis]));
                    if touches & !is_joined {
                        join(parents, [below, offset], first);
                    }
                    is_joined = (is_joined | touches) & conducts(2, offset) & conducts(2, below);
                }
            }
        }
        slab.end
    });
    let between_slabs = slabs.into_iter().filter(|&end| end < planes).map(|end| (0, end - 1));
    let periodic = (0..3).filter(|&axis| mesh.periodic[axis]).map(|axis| (axis, mesh.points.shape[axis] - 1));
    for (axis, position) in between_slabs.chain(periodic) {
        let mut shape = mesh.points.shape;
        shape[axis] = 1;
        for mut index in ndarray::indices(shape).into_iter().map(Index::from) {
            index[axis] = position;
            let offset = mesh.points.offset(index);
            if let Some(next) = mesh.neighbour(index, axis, 1).filter(|_| conducts(axis, offset)) {
                join(parents, [offset, mesh.points.offset(next)], 0);
            }
        }
    }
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
                let volumes @ RowVolumes { inner, outer, .. } = self.weights_along(line, by_volume);
                let (row, owned) = (&values[line * columns..][..columns], self.mesh.owned_columns(line));
                if self.regions.labels.is_empty() && volumes.are_equal() {
                    let ends: f64 =
                        [0, columns - 1].iter().filter(|end| owned.contains(end)).map(|&end| term(row[end])).sum();
                    sums[0] += inner * kernel!(sum_by(&row[owned], term)) + (outer - inner) * ends;
                    continue;
                }
                if self.regions.are_pinned(line * columns..(line + 1) * columns) {
                    continue;
                }
                for (column, &value) in owned.clone().zip(&row[owned]) {
                    if let Some(sum) = sums.get_mut(self.regions.label(line * columns + column)) {
                        *sum += term(value) * volumes.at(column);
                    }
                }
            }
            sums
        });
        let mut sums: Vec<f64> = (0..count).map(|region| parts.iter().map(|sums| sums[region]).sum()).collect();
        self.mesh.team().reduce(&mut sums[..self.regions.shared], &mut []);
        sums
    }

    fn weights_along(&self, line: usize, by_volume: bool) -> RowVolumes<'_> {
        if by_volume { self.row_volumes(line) } else { RowVolumes::ONES }
    }

    /// Subtracts `total / volume` from the values in each floating region. With `by_volume` that is multiplied by V, as
    /// it must be for a right-hand side or a residual.
    pub(super) fn subtract_totals(&self, values: &mut [f64], totals: &[f64], by_volume: bool) {
        let means: Vec<f64> =
            totals.iter().zip(&self.regions.floating).map(|(total, region)| total / region.volume).collect();
        let (columns, labels) = (self.mesh.points.shape[2], &self.regions.labels);
        self.pool.rows(values, columns, |lines, part| {
            for (line, row) in lines.zip(part.chunks_exact_mut(columns)) {
                let volumes @ RowVolumes { inner, outer, .. } = self.weights_along(line, by_volume);
                if labels.is_empty() && volumes.are_equal() {
                    let ends = [0, columns - 1].map(|column| (column, row[column] - outer * means[0]));
                    let amount = inner * means[0];
                    row.iter_mut().for_each(|value| *value -= amount);
                    ends.into_iter().for_each(|(column, value)| row[column] = value);
                    continue;
                }
                if self.regions.are_pinned(line * columns..(line + 1) * columns) {
                    continue;
                }
                for (column, value) in row.iter_mut().enumerate() {
                    let mean = means.get(self.regions.label(line * columns + column));
                    *value -= volumes.at(column) * mean.unwrap_or(&0.0);
                }
            }
        });
    }

    /// Gives each floating region a volume-weighted mean of zero.
    pub fn remove_means(&self, u: &mut [f64]) {
        for _ in 0..if self.regions.any_float { 2 } else { 0 } {
            let totals = self.region_sums(u, true, |value| value);
            self.subtract_totals(u, &totals, false);
            // Subtracting a mean far larger than the remainder leaves a rounding error, which a second pass removes.
            let is_small = |(region, total): (&Region, f64)| {
                let first = self.mesh.local_offset(region.first_point);
                first.is_none_or(|first| total.abs() <= 100.0 * region.volume * u[first].abs())
            };
            if self.mesh.team().all(self.regions.floating.iter().zip(totals).all(is_small)) {
                break;
            }
        }
    }

    /// Gives a right-hand side or residual a sum of zero over each floating region.
    pub fn remove_net(&self, amounts: &mut [f64]) {
        if self.regions.any_float {
            self.subtract_totals(amounts, &self.region_sums(amounts, false, |value| value), true);
        }
    }
}
