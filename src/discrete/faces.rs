//! The weights of a variable-coefficient operator: stored face by face, or computed from k when they are needed.

use super::conductance::harmonic_mean;
use crate::mesh::{Index, Mesh};

/// The weights of a variable-coefficient operator. They are all zero at a point that is not an unknown.
#[derive(Clone, Debug, Default)]
pub(crate) struct Faces {
    /// k at the points, and zero at the fixed ones, if every weight is a plain harmonic mean of it on equal cells. That
    /// takes a third of the memory and of its traffic. `forward` is then empty.
    pub k: Vec<f64>,
    /// Each point's weight towards its upper neighbour along each axis.
    pub forward: [Vec<f64>; 3],
    /// That neighbour's weight towards the point, if convection makes it differ from `forward`.
    pub backward: Option<[Vec<f64>; 3]>,
    /// The sum of each row of the matrix, which is its diagonal minus its weights.
    pub row_sum: Vec<f64>,
}

/// The area over the distance of the faces across an axis, in a row of equal cells but for its two ends.
#[inline(always)]
pub(super) fn factor_of_row(mesh: &Mesh, axis: usize, [plane, row]: [usize; 2]) -> f64 {
    let width = |along: usize, i: usize| if along == axis { 1.0 } else { mesh.width(along, i) };
    width(0, plane) * width(1, row) / mesh.points.spacing[axis].powi(2)
}

impl Faces {
    /// The backward and the forward weight between a point and its upper neighbour, which is at the offset `next`.
    #[inline(always)]
    pub(super) fn link(&self, mesh: &Mesh, axis: usize, index: Index, next: usize) -> [f64; 2] {
        let face = mesh.points.offset(index);
        if self.k.is_empty() {
            return [self.backward()[axis][face], self.forward[axis][face]];
        }
        let width = if axis == 2 { 1.0 } else { mesh.width(2, index[2]) };
        [harmonic_mean(self.k[face], self.k[next]) * factor_of_row(mesh, axis, [index[0], index[1]]) * width; 2]
    }

    /// The forward weights along one row, which are computed in `scratch` unless they are stored. `line` numbers the rows
    /// consecutively through all the planes.
    #[inline(always)]
    pub fn forward_along<'a>(&'a self, mesh: &Mesh, axis: usize, line: usize, scratch: &'a mut [f64]) -> &'a [f64] {
        let [_, rows, columns] = mesh.points.shape;
        if self.k.is_empty() {
            return &self.forward[axis][line * columns..][..columns];
        }
        let (row, out) = ([line / rows, line % rows], &mut scratch[..columns]);
        let Some(next) = mesh.neighbour([row[0], row[1], 0], axis, 1) else {
            out.fill(0.0);
            return out;
        };
        let (own, factor) = (&self.k[line * columns..][..columns], factor_of_row(mesh, axis, row));
        for ((weight, &lower), &upper) in out.iter_mut().zip(own).zip(&self.k[mesh.points.offset(next)..]) {
            *weight = harmonic_mean(lower, upper) * factor;
        }
        if axis == 2 {
            out[columns - 1] = if mesh.periodic[2] { harmonic_mean(own[columns - 1], own[0]) * factor } else { 0.0 };
        } else if mesh.width(2, 0) != 1.0 || mesh.width(2, columns - 1) != 1.0 {
            out[0] *= mesh.width(2, 0);
            out[columns - 1] *= mesh.width(2, columns - 1);
        }
        out
    }

    /// All the forward weights along an axis, or none if it has no faces.
    #[cfg(feature = "gpu")]
    pub fn all_forward(
        &self,
        system: &super::System,
        axis: usize,
    ) -> crate::problem::Result<std::borrow::Cow<'_, [f64]>> {
        let shape = system.mesh.points.shape;
        if self.k.is_empty() || (axis < 2 && shape[axis] == 1) {
            return Ok(self.forward[axis][..].into());
        }
        let mut weights = crate::runtime::memory::zeroed(system.len())?;
        system.pool.rows(&mut weights, shape[2], |lines, part| {
            lines
                .zip(part.chunks_exact_mut(shape[2]))
                .for_each(|(line, row)| _ = self.forward_along(&system.mesh, axis, line, row));
        });
        Ok(weights.into())
    }

    /// Removes a stored link, and returns its backward and its forward weight.
    pub(super) fn take_link(&mut self, axis: usize, face: usize) -> [f64; 2] {
        let forward = std::mem::take(&mut self.forward[axis][face]);
        [self.backward.as_mut().map_or(forward, |all| std::mem::take(&mut all[axis][face])), forward]
    }

    #[inline(always)]
    pub fn backward(&self) -> &[Vec<f64>; 3] {
        self.backward.as_ref().unwrap_or(&self.forward)
    }
}
