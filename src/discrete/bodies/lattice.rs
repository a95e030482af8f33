//! Finds the few cells of a lattice that the surface of a body may pass through.
//!
//! Dirichlet bodies are traced on the lattice of the points, whose edges are the links. The others are traced on that of
//! the corners of the control volumes.

use std::ops::Range;

use super::shape::{Position, Shape, between, estimated_range};
use crate::mesh::{Index, Mesh, Points};
use crate::problem::{Error, Result};
use crate::runtime::{ThreadPool, memory};

/// A surface may pass near a node whose level is within this many times its difference from a neighbour's.
const NEAR_IN_DIFFERENCES: f64 = 2.0;
/// A cell is searched for a part of a body that meets none of its edges in at most this many boxes.
const MOST_BOXES: usize = 64;

pub(super) struct Lattice<'a> {
    pub mesh: &'a Mesh,
    /// The last node of a periodic axis is the first again, one period on. Each node has the cell above it along every
    /// axis, which is flat where the node is the last.
    pub nodes: Points,
    /// The number of nodes on a side that come before the first point, along each axis.
    first: Index,
}

/// A cell that a surface may pass through, and the levels at its corners. Bit `axis` of a corner's number is its end.
#[derive(Clone, Copy)]
pub(super) struct NearCell {
    pub node: usize,
    pub levels: [f64; 8],
}

/// What a lattice shows of one body.
pub(super) struct Trace {
    /// The nodes that lie in the body, as runs of offsets.
    pub inside: Vec<Range<usize>>,
    /// These are in ascending order.
    pub near: Vec<NearCell>,
}

impl Trace {
    /// Whether some node lies in the body.
    pub fn holds_a_node(&self) -> bool {
        !self.inside.is_empty() || self.near.iter().any(|cell| cell.levels[0] <= 0.0)
    }
}

impl<'a> Lattice<'a> {
    fn new(mesh: &'a Mesh, first: Index, coordinates: impl Fn(usize) -> Vec<f64>) -> Self {
        let mut nodes = mesh.points.clone();
        for (axis, _) in mesh.axes() {
            let listed = coordinates(axis);
            (nodes.shape[axis], nodes.listed[axis]) = (listed.len(), Some(listed.into()));
        }
        Self { mesh, nodes, first }
    }

    pub fn of_corners(mesh: &'a Mesh) -> Self {
        Self::new(mesh, [0; 3], |axis| (0..=mesh.points.shape[axis]).map(|i| mesh.face_coordinate(axis, i)).collect())
    }

    /// The points, and on a cell grid the places on the sides to which they are linked.
    pub fn of_points(mesh: &'a Mesh) -> Self {
        let has_sides = |axis: usize| !mesh.periodic[axis] && mesh.half(axis, 0, 0) > 0.0;
        let first = [0, 1, 2].map(|axis| usize::from(has_sides(axis) && mesh.points.axes[axis].is_some()));
        Self::new(mesh, first, |axis| {
            let len = mesh.points.shape[axis];
            let mut listed: Vec<f64> = (0..len).map(|i| mesh.points.coordinate(axis, i)).collect();
            if mesh.periodic[axis] {
                listed.push(listed[len - 1] + mesh.gap(axis, len - 1, 1));
            } else if has_sides(axis) {
                listed.insert(0, mesh.face_coordinate(axis, 0));
                listed.push(mesh.face_coordinate(axis, len));
            }
            listed
        })
    }

    /// The point that goes with a node, unless the node lies on a side or repeats another.
    pub fn point(&self, node: Index) -> Option<Index> {
        let index = [0, 1, 2].map(|axis| node[axis].wrapping_sub(self.first[axis]));
        (0..3).all(|axis| index[axis] < self.mesh.points.shape[axis]).then_some(index)
    }

    /// A corner of the cell of a node.
    pub fn corner(&self, node: Index, corner: usize) -> Index {
        [0, 1, 2].map(|axis| (node[axis] + (corner >> axis & 1)).min(self.nodes.shape[axis] - 1))
    }

    /// Replaces the last node of a periodic axis with the first, so that a seam looks the same from either side.
    pub fn unrepeated(&self, node: Index) -> Index {
        [0, 1, 2]
            .map(|axis| if self.mesh.periodic[axis] { node[axis] % self.mesh.points.shape[axis] } else { node[axis] })
    }

    /// The lowest and the highest corner of the cell of a node.
    pub fn cell(&self, node: Index) -> [Position; 2] {
        [node, self.corner(node, 7)].map(|corner| self.nodes.position(corner))
    }

    fn level(&self, shape: &Shape, node: Index) -> f64 {
        shape.level(self.nodes.position(self.unrepeated(node)))
    }

    fn check(&self, shape: &Shape, node: Index, level: f64) -> Result<f64> {
        let points = &self.mesh.points;
        let index = || points.user_index(points.nearest(self.nodes.position(node)));
        let refusal = || Error::Value { name: shape.name.clone(), index: index(), value: level, requirement: "finite" };
        level.is_finite().then_some(level).ok_or_else(refusal)
    }

    /// Traces a body. `inside` then leaves out the nodes of the cells that are `near`.
    pub fn trace(&self, shape: &Shape, pool: &ThreadPool) -> Result<Trace> {
        let parts = if shape.is_formula() { self.by_bounds(shape, pool) } else { self.by_samples(shape, pool)? };
        let mut whole = Trace { inside: Vec::new(), near: Vec::new() };
        for part in parts {
            whole.inside.extend(part.inside);
            whole.near.extend(part.near);
        }
        whole.near.sort_unstable_by_key(|cell| cell.node);
        let mut own_levels = whole.near.iter().map(|cell| (self.nodes.index(cell.node), cell.levels[0]));
        own_levels.try_for_each(|(node, level)| self.check(shape, node, level).map(drop)).map(|()| whole)
    }

    /// Halves boxes of cells until bounds on the level show that they lie on one side of the surface.
    fn by_bounds(&self, shape: &Shape, pool: &ThreadPool) -> Vec<Trace> {
        let (nodes, all) = (&self.nodes, self.nodes.shape.map(|len| 0..len));
        let longest = (0..3).max_by_key(|&axis| nodes.shape[axis]).unwrap_or(0);
        pool.map(pool.cut(nodes.shape[longest], nodes.len() / nodes.shape[longest]), |slab| {
            let (mut trace, mut pending) = (Trace { inside: Vec::new(), near: Vec::new() }, vec![all.clone()]);
            pending[0][longest] = slab;
            while let Some(cells) = pending.pop() {
                let (lowest, highest) =
                    (cells.clone().map(|range| range.start), cells.clone().map(|range| range.end - 1));
                let [from, to] = [lowest, self.corner(highest, 7)].map(|node| nodes.position(node));
                // The margin covers the rounding of a position that is brought back across a periodic side.
                let bounds = shape.bounds(between(from, to, -1e-9), between(from, to, 1.0 + 1e-9));
                let widest = (0..3).max_by_key(|&axis| cells[axis].len()).unwrap_or(0);
                match bounds.filter(|bounds| bounds.is_finite).map(|bounds| bounds.range) {
                    Some([low, _]) if low > 0.0 => {}
                    Some([_, high]) if high <= 0.0 => {
                        let rows = cells[0].clone().flat_map(|plane| cells[1].clone().map(move |row| [plane, row]));
                        let starts = rows.map(|[plane, row]| nodes.offset([plane, row, lowest[2]]));
                        trace.inside.extend(starts.map(|start| start..start + cells[2].len()));
                    }
                    _ if lowest == highest => {
                        let levels = self.at_corners(lowest, |corner| self.level(shape, corner));
                        trace.near.push(NearCell { node: nodes.offset(lowest), levels });
                    }
                    _ => {
                        let (mut halves, middle) = ([cells.clone(), cells], (lowest[widest] + highest[widest]) / 2 + 1);
                        (halves[0][widest].end, halves[1][widest].start) = (middle, middle);
                        pending.extend(halves);
                    }
                }
            }
            trace
        })
    }

    /// Takes a value at each corner of a cell, and only once where an axis is missing.
    fn at_corners(&self, node: Index, value: impl Fn(Index) -> f64) -> [f64; 8] {
        let (mut values, axes) = ([0.0; 8], self.mesh.axes().fold(0, |bits, (axis, _)| bits | 1 << axis));
        for corner in 0..8 {
            values[corner] = if corner & !axes == 0 { value(self.corner(node, corner)) } else { values[corner & axes] };
        }
        values
    }

    /// Samples every node. A surface is near where the level is small beside its differences, and may change its sign.
    fn by_samples(&self, shape: &Shape, pool: &ThreadPool) -> Result<Vec<Trace>> {
        let (nodes, [_, rows, columns]) = (&self.nodes, self.nodes.shape);
        let each_node = |lines: Range<usize>| {
            lines.flat_map(move |line| (0..columns).map(move |column| [line / rows, line % rows, column]))
        };
        let mut levels = memory::zeroed::<f64>(nodes.len())?;
        let checks = pool.rows(&mut levels, columns, |lines, part| {
            each_node(lines).zip(part).try_for_each(|(node, level)| {
                self.check(shape, node, self.level(shape, node)).map(|checked| *level = checked)
            })
        });
        checks.into_iter().collect::<Result<()>>()?;
        let (strides, mut is_close) = (nodes.strides(), memory::zeroed::<u8>(nodes.len())?);
        pool.update(&mut is_close, |at, _| {
            // A neighbour from the far end of the row before only makes a few more nodes count as close.
            let neighbours = strides.into_iter().flat_map(|stride| [at.wrapping_sub(stride), at + stride]);
            let mut differences = neighbours.filter_map(|next| levels.get(next)).map(|next| (next - levels[at]).abs());
            differences.any(|difference| levels[at].abs() <= NEAR_IN_DIFFERENCES * difference).into()
        });
        Ok(pool.map(pool.cut(nodes.len() / columns, columns), |lines| {
            let mut trace = Trace { inside: Vec::new(), near: Vec::new() };
            for (node, at) in each_node(lines.clone()).zip(lines.start * columns..) {
                let steps = [0, 1, 2].map(|axis| if node[axis] + 1 < nodes.shape[axis] { strides[axis] } else { 0 });
                let corners: [usize; 8] = std::array::from_fn(|corner| {
                    at + (0..3).map(|axis| (corner >> axis & 1) * steps[axis]).sum::<usize>()
                });
                if corners.iter().any(|&corner| is_close[corner] != 0) {
                    let ([from, to], levels) = (self.cell(node), corners.map(|corner| levels[corner]));
                    let [low, high] = estimated_range(&levels, shape.level(between(from, to, 0.5)));
                    if low <= 0.0 && high > 0.0 {
                        trace.near.push(NearCell { node: at, levels });
                        continue;
                    }
                }
                match trace.inside.last_mut() {
                    _ if levels[at] > 0.0 => {}
                    Some(run) if run.end == at => run.end += 1,
                    _ => trace.inside.push(at..at + 1),
                }
            }
            trace
        }))
    }

    /// Looks for a part of a body that slips between the edges of the lattice, as a thin wire does, and returns the point
    /// nearest to it. `is_cut` says whether the body was found on the edges of a node's cell.
    pub fn missed_part(&self, shape: &Shape, trace: &Trace, is_cut: impl Fn(usize) -> bool) -> Option<Index> {
        let is_beside_a_cut = |node: Index| {
            let around = |axis: usize| node[axis].saturating_sub(1)..(node[axis] + 2).min(self.nodes.shape[axis]);
            around(0).any(|plane| {
                around(1).any(|row| around(2).any(|column| is_cut(self.nodes.offset([plane, row, column]))))
            })
        };
        let holds_a_part = |node: &Index| {
            let mut pending = std::collections::VecDeque::from([(self.cell(*node), 0)]);
            for _ in 0..MOST_BOXES {
                let Some((ends @ [from, to], depth)) = pending.pop_front() else { break };
                let (centre, user) = (between(from, to, 0.5), depth % self.mesh.axes().count());
                if shape.level(centre) <= 0.0 {
                    return true;
                } else if shape.bounds(from, to).is_some_and(|bounds| bounds.range[0] <= 0.0) {
                    let mut halves = [ends; 2];
                    (halves[0][1][user], halves[1][0][user]) = (centre[user], centre[user]);
                    pending.extend(halves.map(|half| (half, depth + 1)));
                }
            }
            false
        };
        let uncut = trace.near.iter().filter(|cell| !is_cut(cell.node)).map(|cell| self.nodes.index(cell.node));
        // At a side the neighbours that would show a cut may lie beyond it.
        let inner =
            |node: &Index| self.mesh.axes().all(|(axis, _)| node[axis] > 0 && node[axis] + 2 < self.nodes.shape[axis]);
        let nearest = |node: Index| self.mesh.points.nearest(self.nodes.position(node));
        let owned = uncut.filter(inner).filter(|&node| self.mesh.owns(nearest(node)));
        owned.filter(|&node| !is_beside_a_cut(node)).find(holds_a_part).map(nearest)
    }
}
