//! Periodic axes across which u jumps. A jump enters the right-hand side of the points on both sides of the seam.

use super::System;
use crate::mesh::{Index, Mesh};
use crate::problem::Sides;

/// A rounding error of a seam's terms may cross a link that has this share of the seam's weight, and still change nothing.
const LEAST_LINK_SHARE: f64 = 1e-6;

/// By how much u grows over one period of each internal axis.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Jumps(pub [f64; 3]);

impl Jumps {
    pub fn new(sides: &Sides, mesh: &Mesh) -> Self {
        Self(mesh.points.axes.map(|user| user.and_then(|user| sides.jump(user, 0)).unwrap_or(0.0)))
    }

    /// What must be added to the stored value of a point's neighbour, because that lies across a periodic side.
    #[inline]
    pub fn towards(&self, mesh: &Mesh, axis: usize, index: Index, end: usize) -> f64 {
        let is_outermost = index[axis] == end * (mesh.points.shape[axis] - 1);
        if is_outermost { [-self.0[axis], self.0[axis]][end] } else { 0.0 }
    }
}

impl System {
    /// Yields each link across a seam with a jump, once from either end: the offsets of the point and of its neighbour,
    /// the weight, and the jump.
    pub(super) fn seam_links(&self) -> impl Iterator<Item = ([usize; 2], f64, f64)> {
        let sides = (0..6).map(|side| (side / 2, side % 2)).filter(|&(axis, _)| self.jumps.0[axis] != 0.0);
        let links = sides.flat_map(move |(axis, end)| {
            self.mesh.side(axis, end).indices().map(move |mut index| {
                index[axis] = end * (self.mesh.points.shape[axis] - 1);
                let (next, weight) = self.row(index).neighbours[2 * axis + end];
                ([self.mesh.points.offset(index), next], weight, self.jumps.towards(&self.mesh, axis, index, end))
            })
        });
        links.filter(|(_, weight, _)| *weight != 0.0)
    }

    /// Adds the terms of the jumps to a right-hand side, and the cross terms of a tensor. They come after any net source has
    /// been removed, since they have none and their rounding errors would pass for one.
    pub fn add_jumps(&self, rhs: &mut [f64]) {
        self.add_cross_inflow(rhs);
        let is_on_seam = |at: usize| {
            (0..6).any(|side| self.jumps.towards(&self.mesh, side / 2, self.mesh.points.index(at), side % 2) != 0.0)
        };
        for (ends @ [offset, _], weight, jump) in self.seam_links() {
            let (source, term) = (rhs[offset], weight * jump);
            rhs[offset] += term;
            // What rounding takes from a small source would be missed by the poor conductors around. It goes to a point nearby.
            let lost = source - (rhs[offset] - term);
            if lost != 0.0 && source.abs() < term.abs() {
                let links = ends.into_iter().flat_map(|at| self.row(self.mesh.points.index(at)).neighbours);
                let heir = links
                    .filter(|&(at, link)| link >= LEAST_LINK_SHARE * weight && !is_on_seam(at))
                    .max_by(|a, b| a.1.total_cmp(&b.1));
                heir.into_iter().for_each(|(at, _)| rhs[at] += lost);
            }
        }
        if self.has_periodic_jumps() && !self.is_linear() {
            self.mesh.share(rhs);
        }
    }

    #[inline]
    pub fn has_periodic_jumps(&self) -> bool {
        self.jumps != Jumps::default()
    }

    /// An upper bound on the error in the flow across a seam, as a share of the total flow. `scratch` is overwritten.
    ///
    /// No part of a residual can drive more than its own size across the seam. The total flow is not the one that
    /// [`System::scales`] measures, which takes the terms of the jump for sources.
    pub fn seam_flow_error(&self, u: &[f64], rhs: &[f64], scratch: &mut [f64]) -> f64 {
        let apparent = self.scales(u, rhs, (&|_, step| step.fill(0.0), &|_| 0.0)).flow;
        let links = self.seam_links().filter(|([own, _], ..)| self.mesh.owns_offset(*own));
        let mut totals = links.fold([0.0; 2], |[terms, flows], ([own, next], weight, jump)| {
            [terms + (weight * jump).abs(), flows + (weight * (u[own] - u[next] - jump)).abs()]
        });
        self.mesh.team().reduce(&mut totals, &mut []);
        let [terms, flows] = totals;
        self.residual(u, rhs, scratch);
        let size = |at: usize| {
            if self.has_bounds() {
                self.complementarity(self.mesh.points.index(at), u[at], scratch[at])
            } else {
                scratch[at]
            }
        };
        self.sum(|at| size(at).abs()) / (flows + (apparent - terms).max(0.0)).max(f64::MIN_POSITIVE)
    }
}
