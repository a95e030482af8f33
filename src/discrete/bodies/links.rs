//! Where the surfaces of Dirichlet bodies cut the links between points (Gibou, Fedkiw, Cheng and Kang, 2002).
//!
//! A link that meets a body ends there, from both of its ends. A part of it between two surfaces joins those directly.

use super::lattice::{Lattice, NearCell};
use super::segment::{Span, Union};
use super::shape::{Position, Shape, between};
use crate::discrete::fixed::{Holder, Holders};
use crate::mesh::{Index, Mesh};
use crate::runtime::ThreadPool;

/// A surface is kept this share of a link away from a point, which bounds the link's weight. Surfaces that are nearer to
/// each other touch.
const LEAST_FRACTION: f64 = 1e-6;

/// The link from a point to its neighbour, or to the side of a cell grid, which ends at a surface instead.
#[derive(Clone, Copy, Debug)]
pub(in crate::discrete) struct CutLink {
    pub axis: usize,
    pub end: usize,
    /// The share of the link that lies before the surface.
    pub fraction: f64,
    /// Whether the link would have ended at a side.
    pub is_to_side: bool,
}

impl CutLink {
    /// The true length of the whole link.
    pub fn length(&self, mesh: &Mesh, index: Index) -> f64 {
        mesh.scale(self.axis, index) * self.span(mesh, index).abs()
    }

    /// The change in the coordinate along the whole link.
    pub fn span(&self, mesh: &Mesh, index: Index) -> f64 {
        let (axis, end, i) = (self.axis, self.end, index[self.axis]);
        [-1.0, 1.0][end] * if self.is_to_side { mesh.half(axis, i, end) } else { mesh.gap(axis, i, end) }
    }

    /// The position at a share of the link, which may lie beyond a periodic side.
    pub fn position(&self, mesh: &Mesh, index: Index, share: f64) -> Position {
        let mut position = mesh.points.position(index);
        position[mesh.points.axes[self.axis].unwrap_or(0)] += share * self.span(mesh, index);
        position
    }
}

/// An open part of the link from a point. It has a surface at its far end, or else a side.
#[derive(Clone, Copy, Debug)]
pub(super) struct Cut {
    pub offset: usize,
    /// Its `fraction` is where the part ends.
    pub link: CutLink,
    /// The share of the link at which the part starts, and the body there, unless it starts at the point.
    pub start: Option<(f64, usize)>,
    pub body: Option<usize>,
    /// Whether a Neumann or Robin body keeps the flow from that surface.
    pub is_insulated: bool,
}

/// Finds the open parts of all links that meet a body. `near` holds the cells that each body may cut, in order of their nodes.
pub(super) fn find(
    lattice: &Lattice,
    shapes: &[Shape],
    near: &[(usize, NearCell)],
    holders: &Holders,
    pool: &ThreadPool,
) -> Vec<(usize, Cut)> {
    let groups: Vec<_> = near.chunk_by(|a, b| a.1.node == b.1.node).collect();
    let parts = pool.map(pool.cut(groups.len(), 64), |range| {
        let (mut cuts, mut members) = (Vec::new(), Vec::new());
        for group in &groups[range] {
            members.clear();
            members.extend(group.iter().map(|&(body, _)| body));
            let level = |corner: usize| group.iter().map(|(_, cell)| cell.levels[corner]).fold(f64::INFINITY, f64::min);
            for (axis, _) in lattice.mesh.axes() {
                let (bodies, node) = (Union { shapes, members: &members }, group[0].1.node);
                let edge = Edge { lattice, node: lattice.nodes.index(node), axis, levels: [0, 1 << axis].map(level) };
                edge.cut(bodies, holders, &mut |cut| cuts.push((node, cut)));
            }
        }
        cuts
    });
    parts.concat()
}

/// The edge from a node of the lattice to the next along an axis.
#[derive(Clone, Copy)]
struct Edge<'a> {
    lattice: &'a Lattice<'a>,
    node: Index,
    axis: usize,
    levels: [f64; 2],
}

impl Edge<'_> {
    fn cut(&self, bodies: Union, holders: &Holders, add: &mut dyn FnMut(Cut)) {
        let (Self { lattice, node, axis, levels }, mesh) = (*self, self.lattice.mesh);
        let next = lattice.corner(node, 1 << axis);
        let first = lattice.point(node);
        let points = [first, first.map_or_else(|| lattice.point(next), |first| mesh.neighbour(first, axis, 1))];
        let is_to_side = points.contains(&None);
        let side = usize::from(first.is_some());
        if points == [None; 2] || next == node || (is_to_side && (mesh.periodic[axis] || !mesh.has_area(axis, side))) {
            return;
        }
        let ends = [node, next].map(|node| lattice.nodes.position(node));
        let is_masked =
            |end: usize| points[end].is_some_and(|index| holders.at(mesh.points.offset(index)) == Some(Holder::Mask));
        let spans = bodies.open_spans(ends, levels);
        for span @ &Span { ends: shares, is_on_surface } in &spans {
            // A part is seen from the point at which it starts if there is one, and otherwise from any point of the link.
            let from = match is_on_surface {
                [false, false] => continue,
                [true, false] if points[1].is_some() => 1,
                _ => usize::from(points[0].is_none()),
            };
            let (to, Some(index)) = (1 - from, points[from]) else { continue };
            let along = |end: usize| (shares[end] - from as f64).abs();
            let body = |end: usize| is_on_surface[end].then(|| bodies.body_at(ends, shares[end], end));
            // The mask of fixed points wins over a body, so the link to a point that both hold stays whole.
            let ends_in_mask = spans.len() == 1 && is_masked(to) && !is_on_surface[from];
            if ends_in_mask || (is_on_surface[from] && span.length() < LEAST_FRACTION) {
                continue;
            }
            let link = CutLink { axis, end: to, fraction: along(to).max(LEAST_FRACTION), is_to_side };
            let start = body(from).map(|body| (along(from), body));
            add(Cut { offset: mesh.points.offset(index), link, start, body: body(to), is_insulated: false });
        }
    }
}

impl Cut {
    /// Whether `coatings` cover the surface at the end of the link all across the link's face, so that no flow reaches it.
    pub fn is_coated(&self, mesh: &Mesh, electrode: Union, coatings: Union) -> bool {
        let (index, link) = (mesh.points.index(self.offset), self.link);
        if coatings.level(link.position(mesh, index, link.fraction)) >= 0.0 {
            return false;
        }
        (0..8).filter(|corner| corner >> link.axis & 1 == 0).all(|corner: usize| {
            let mut ends = [0.0, 1.0].map(|share| link.position(mesh, index, share));
            for (axis, user) in mesh.axes().filter(|&(axis, _)| axis != link.axis) {
                ends.iter_mut()
                    .for_each(|end| end[user] = mesh.face_coordinate(axis, index[axis] + (corner >> axis & 1)));
            }
            let mut crossings = electrode.spans_between(ends).into_iter().flat_map(Span::crossings);
            crossings.all(|share| coatings.level(between(ends[0], ends[1], share)) < 0.0)
        })
    }
}
