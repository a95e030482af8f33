//! How much of each control volume and face lies outside the Neumann and Robin bodies (Ng, Min and Gibou, 2009).

use super::cut_cell::{Patch, Shares, cut};
use crate::discrete::Faces;
use crate::mesh::{Index, Mesh, Sampler};
use crate::problem::Result;
use crate::runtime::{ThreadPool, memory};

const WHOLE: Shares = Shares { volume: 1.0, faces: [1.0; 6] };
const COVERED: Shares = Shares { volume: 0.0, faces: [0.0; 6] };
/// Where those two are among the shares. All cells that no surface cuts point to one of them.
const WHOLE_SLOT: u32 = 0;
const COVERED_SLOT: u32 = 1;

/// The default leaves every cell whole.
#[derive(Debug, Default)]
pub(in crate::discrete) struct Openings {
    /// For each point, an index into `shares`.
    slots: Vec<u32>,
    shares: Vec<Shares>,
}

/// Samples a level set at the corners of the control volumes, and returns the levels with their strides.
fn corner_levels(mesh: &Mesh, shape: &Sampler, pool: &ThreadPool) -> Result<(Vec<f64>, Index)> {
    let mut corners = mesh.points.clone();
    for (axis, _) in mesh.axes() {
        // Both ends of a periodic axis are the same corner, so that its seam is open alike from either side.
        let period = corners.shape[axis] + usize::from(!mesh.periodic[axis]);
        corners.shape[axis] += 1;
        corners.listed[axis] = Some((0..corners.shape[axis]).map(|i| mesh.face_coordinate(axis, i % period)).collect());
    }
    let position = |at: usize| mesh.wrapped(corners.position(corners.index(at)));
    let mut levels = memory::zeroed::<f64>(corners.len())?;
    pool.update(&mut levels, |at, _| shape.between(mesh, position(at)));
    levels
        .iter()
        .position(|level| !level.is_finite())
        .map(|at| shape.finite_between(mesh, position(at)))
        .transpose()?;
    let strides = corners.strides();
    Ok((levels, [0, 1, 2].map(|axis| corners.axes[axis].map_or(0, |_| strides[axis]))))
}

impl Openings {
    pub fn are_whole(&self) -> bool {
        self.slots.is_empty()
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

    /// Takes a body out. Where several cut one cell, their shares are multiplied.
    ///
    /// Returns each cell that it cuts, with the patch of its surface there and the share of the volume that it leaves,
    /// or `None` if the body reaches no corner of any cell.
    pub(super) fn subtract(
        &mut self,
        mesh: &Mesh,
        shape: &Sampler,
        pool: &ThreadPool,
    ) -> Result<Option<Vec<(usize, Patch, f64)>>> {
        let ((levels, strides), [_, rows, columns]) = (corner_levels(mesh, shape, pool)?, mesh.points.shape);
        if levels.iter().all(|&level| level > 0.0) {
            return Ok(None);
        } else if self.are_whole() {
            (self.slots, self.shares) = (memory::zeroed(mesh.points.len())?, vec![WHOLE, COVERED]);
        }
        let offset = |index: Index| index[0] * strides[0] + index[1] * strides[1] + index[2] * strides[2];
        let steps: [usize; 8] = std::array::from_fn(|corner| offset([0, 1, 2].map(|axis| corner >> axis & 1)));
        let parts = pool.rows(&mut self.slots, columns, |lines, part| {
            let mut cells = Vec::new();
            for (line, slots) in lines.zip(part.chunks_exact_mut(columns)) {
                for (column, slot) in slots.iter_mut().enumerate().filter(|(_, slot)| **slot != COVERED_SLOT) {
                    let index = [line / rows, line % rows, column];
                    let corners = steps.map(|step| levels[offset(index) + step]);
                    match corners.iter().filter(|&&level| level > 0.0).count() {
                        0 => *slot = COVERED_SLOT,
                        8 => {}
                        _ => cells.push((line * columns + column, cut(mesh, index, corners))),
                    }
                }
            }
            cells
        });
        let mut patches = Vec::new();
        for (offset, (own, patch)) in parts.into_iter().flatten() {
            let before = *self.shares(offset);
            self.slots[offset] = self.shares.len() as u32;
            let faces = std::array::from_fn(|side| before.faces[side] * own.faces[side]);
            // Two bodies that close all the faces between them leave nothing of the cell.
            self.shares.push(if faces == COVERED.faces {
                COVERED
            } else {
                Shares { volume: before.volume * own.volume, faces }
            });
            patches.push((offset, patch, own.volume));
        }
        Ok(Some(patches))
    }
}
