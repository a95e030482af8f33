//! How much of each control volume and face lies outside the Neumann and Robin bodies (Ng, Min and Gibou, 2009).

use super::cut_cell::{Patch, Shares};
use crate::discrete::Faces;
use crate::mesh::Mesh;
use crate::problem::Result;
use crate::runtime::memory;

const WHOLE: Shares = Shares { volume: 1.0, faces: [1.0; 6] };
pub(super) const COVERED: Shares = Shares { volume: 0.0, faces: [0.0; 6] };
/// Where those two are among the shares. All cells that no surface cuts point to one of them.
const WHOLE_SLOT: u32 = 0;
const COVERED_SLOT: u32 = 1;

/// A patch of surface, with the offset of the point whose control volume it bounds and the number of its body.
pub(super) type PlacedPatch = (usize, usize, Patch);

/// The default leaves every cell whole. A share is above one where a cell has taken over a piece of its neighbour.
#[derive(Debug, Default)]
pub(in crate::discrete) struct Openings {
    /// For each point, an index into `shares`.
    slots: Vec<u32>,
    shares: Vec<Shares>,
}

impl Openings {
    /// Whole cells that can be changed.
    pub(super) fn new(mesh: &Mesh) -> Result<Self> {
        Ok(Self { slots: memory::zeroed(mesh.points.len())?, shares: vec![WHOLE, COVERED] })
    }

    pub fn are_whole(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn is_whole(&self, offset: usize) -> bool {
        self.slots.get(offset).is_none_or(|&slot| slot == WHOLE_SLOT)
    }

    pub(super) fn is_covered(&self, offset: usize) -> bool {
        self.slots.get(offset) == Some(&COVERED_SLOT)
    }

    #[inline]
    fn shares(&self, offset: usize) -> &Shares {
        self.slots.get(offset).map_or(&WHOLE, |&slot| &self.shares[slot as usize])
    }

    #[inline]
    pub fn volume(&self, offset: usize) -> f64 {
        self.shares(offset).volume
    }

    #[inline]
    pub fn face(&self, offset: usize, axis: usize, end: usize) -> f64 {
        self.shares(offset).faces[2 * axis + end]
    }

    /// The share of every volume, or nothing if all are whole.
    pub fn volumes(&self) -> Vec<f64> {
        (0..self.slots.len()).map(|offset| self.volume(offset)).collect()
    }

    /// Scales the weights and the row sums of whole cells to their open parts.
    pub fn narrow(&self, faces: &mut Faces) {
        for (offset, _) in self.slots.iter().enumerate().filter(|(_, slot)| **slot != WHOLE_SLOT) {
            faces.row_sum[offset] *= self.volume(offset);
            for (axis, weights) in faces.forward.iter_mut().enumerate().filter(|(_, weights)| !weights.is_empty()) {
                weights[offset] *= self.face(offset, axis, 1);
            }
        }
    }

    pub(super) fn cover(&mut self, offset: usize) {
        self.slots[offset] = COVERED_SLOT;
    }

    /// The shares of one cell, to be changed.
    pub(super) fn own(&mut self, offset: usize) -> &mut Shares {
        if self.slots[offset] <= COVERED_SLOT {
            self.shares.push(*self.shares(offset));
            self.slots[offset] = self.shares.len() as u32 - 1;
        }
        &mut self.shares[self.slots[offset] as usize]
    }

    /// Changes the share of a face for the cells on both sides of it, unless one of those is covered.
    pub(super) fn change_face(&mut self, mesh: &Mesh, offset: usize, face: usize, change: impl Fn(f64) -> f64) {
        let next = mesh.neighbour(mesh.points.index(offset), face / 2, face % 2).map(|next| mesh.points.offset(next));
        let is_closed = self.is_covered(offset) || next.is_some_and(|next| self.is_covered(next));
        let share = if is_closed { 0.0 } else { change(self.shares(offset).faces[face]) };
        for (offset, face) in [(offset, face)].into_iter().chain(next.map(|next| (next, face ^ 1))) {
            if !self.is_covered(offset) {
                self.own(offset).faces[face] = share;
            }
        }
    }

    /// Takes out the whole control volumes in which `voxels` is one, and adds the faces that this closes to `patches`.
    pub(super) fn remove_voxels(&mut self, mesh: &Mesh, body: usize, voxels: &[f64], patches: &mut Vec<PlacedPatch>) {
        (0..voxels.len()).filter(|&offset| voxels[offset] == 1.0).for_each(|offset| self.cover(offset));
        for (offset, index) in mesh.points.indices().enumerate().filter(|&(offset, _)| voxels[offset] == 0.0) {
            for [axis, user, end] in mesh.ends() {
                let is_wall =
                    mesh.neighbour(index, axis, end).is_some_and(|next| voxels[mesh.points.offset(next)] == 1.0);
                if is_wall && self.face(offset, axis, end) > 0.0 {
                    let area =
                        std::mem::take(&mut self.own(offset).faces[2 * axis + end]) * mesh.area(axis, index, end);
                    let (mut centroid, mut normal, half) =
                        (mesh.points.position(index), [0.0; 3], mesh.half(axis, index[axis], end));
                    normal[axis] = [-1.0, 1.0][end];
                    centroid[user] += normal[axis] * half;
                    patches.push((
                        offset,
                        body,
                        Patch { area, centroid, normal, distance: half * mesh.scale(axis, index) },
                    ));
                }
            }
        }
    }
}
