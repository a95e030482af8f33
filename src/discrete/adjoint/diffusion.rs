//! The derivative of `λ·F` by k through all the links at once, a row at a time. By the k on a face it is `−Δλ·Δu·area/distance`.

use super::flows::harmonic_slope;
use super::{Adjoint, Partials};
use crate::discrete::flows::Flows;
use crate::mesh::Mesh;
use crate::problem::Result;
use crate::runtime::memory;
use crate::runtime::simd::vectorized;

/// The values at the neighbours of a row towards one end of an axis, and zero where there is none. A single value is a constant.
fn beside<'a>(
    mesh: &Mesh,
    values: &'a [f64],
    line: usize,
    towards: Option<[usize; 2]>,
    scratch: &'a mut [f64],
) -> &'a [f64] {
    let ([_, rows, columns], first) = (mesh.points.shape, line * mesh.points.shape[2]);
    match towards {
        _ if values.len() < mesh.points.len() => scratch.fill(values[0]),
        None => return &values[first..][..columns],
        Some([2, end]) => {
            scratch.copy_from_slice(&values[first..][..columns]);
            if end == 0 {
                scratch.rotate_right(1)
            } else {
                scratch.rotate_left(1)
            }
            scratch[end * (columns - 1)] *= f64::from(mesh.periodic[2] && columns > 1);
        }
        Some([axis, end]) => match mesh.neighbour([line / rows, line % rows, 0], axis, end) {
            Some(next) => return &values[mesh.points.offset(next)..][..columns],
            None => scratch.fill(0.0),
        },
    }
    scratch
}

impl Adjoint<'_, '_> {
    /// `dead` lists the points of insulators, whose u means nothing.
    pub(super) fn add_diffusion(&self, partials: &mut Partials, lambda: &[f64], dead: &[u32]) -> Result<()> {
        let (Flows { mesh, k, problem, .. }, mut faces) = (self.flows, memory::zeroed(lambda.len())?);
        for (axis, _) in mesh.axes() {
            self.fill_faces(&mut faces, axis, lambda);
            self.correct_faces(&mut faces, axis, lambda, dead);
            if problem.k.is_on_faces() {
                mesh.points
                    .indices()
                    .zip(&faces)
                    .for_each(|(index, &amount)| self.add_half(partials, index, axis, 1, amount));
            } else {
                self.gather_faces(&faces, axis, &mut partials.k[k.place(axis, [0; 3], 0).0]);
            }
        }
        Ok(())
    }

    /// Sets the derivative by the k on the face above each point, as if there were no bodies or jumps.
    fn fill_faces(&self, faces: &mut [f64], axis: usize, lambda: &[f64]) {
        let (Flows { mesh, u, .. }, [_, rows, columns]) = (self.flows, self.flows.mesh.points.shape);
        let factor = |along: usize, i: usize| {
            let mut index = [0; 3];
            index[along] = i;
            if along == axis && mesh.neighbour(index, axis, 1).is_none() {
                0.0
            } else {
                mesh.conductance_factor(axis, along, i)
            }
        };
        let of_columns: Vec<f64> = (0..columns).map(|column| factor(2, column)).collect();
        self.pool.rows(faces, columns, |lines, part| {
            let [mut first, mut second] = [vec![0.0; columns], vec![0.0; columns]];
            for (line, out) in lines.zip(part.chunks_exact_mut(columns)) {
                let (of_row, above) = (factor(0, line / rows) * factor(1, line % rows), Some([axis, 1]));
                let next = [beside(mesh, lambda, line, above, &mut first), beside(mesh, u, line, above, &mut second)];
                let own = [lambda, u].map(|values| &values[line * columns..][..columns]);
                let rises = [0, 1].map(|field| next[field].iter().zip(own[field]).map(|(next, own)| next - own));
                let [of_lambda, of_u] = rises;
                for ((out, factor), (of_lambda, of_u)) in out.iter_mut().zip(&of_columns).zip(of_lambda.zip(of_u)) {
                    *out = -of_lambda * of_u * of_row * factor;
                }
            }
        });
    }

    /// Works out again the faces on a seam with a jump and beside a body, and clears those of the dead points.
    fn correct_faces(&self, faces: &mut [f64], axis: usize, lambda: &[f64], dead: &[u32]) {
        let (Flows { mesh, boundaries, jumps, .. }, points) = (self.flows, &self.flows.mesh.points);
        let on_seam =
            (jumps.0[axis] != 0.0).then(|| mesh.side(axis, 1).indices()).into_iter().flatten().map(|mut index| {
                index[axis] = points.shape[axis] - 1;
                points.offset(index)
            });
        let with_openings = if boundaries.openings.are_whole() { 0 } else { faces.len() };
        let in_cut_cells = (0..with_openings).filter(|&at| !boundaries.openings.is_whole(at));
        for at in on_seam.chain(in_cut_cells) {
            let index = points.index(at);
            let Some((next, factor)) = self.link(index, axis, 1) else { continue };
            faces[at] = -(lambda[points.offset(next)] - lambda[at])
                * (self.flows.u_towards(index, axis, 1) - self.flows.u(index))
                * factor;
        }
        let cut =
            boundaries.bodies.walls.iter().filter_map(|wall| wall.face(mesh)).filter(|(link, _)| link.axis == axis);
        cut.for_each(|(_, face)| faces[face] = 0.0);
        for at in dead.iter().map(|&at| at as usize) {
            faces[at] = 0.0;
            mesh.neighbour(points.index(at), axis, 0).into_iter().for_each(|below| faces[points.offset(below)] = 0.0);
        }
    }

    /// Passes the derivatives by the k on the faces to the points on both sides of them.
    fn gather_faces(&self, faces: &[f64], axis: usize, out: &mut [f64]) {
        let (mesh, (_, k), [_, rows, columns]) =
            (self.flows.mesh, self.flows.k.samples(axis), self.flows.mesh.points.shape);
        self.pool.rows(out, columns, |lines, part| {
            let [mut shares, mut first, mut second, mut third] = std::array::from_fn(|_| vec![0.5; columns]);
            for (line, out) in lines.zip(part.chunks_exact_mut(columns)) {
                for end in 0..2 {
                    if mesh.is_stretched(axis) {
                        let share =
                            |column: usize| mesh.share_before_face(axis, [line / rows, line % rows, column][axis], end);
                        shares.iter_mut().enumerate().for_each(|(column, slot)| *slot = share(column));
                    }
                    let faces = beside(mesh, faces, line, (end == 0).then_some([axis, 0]), &mut first);
                    let (own, other) = (
                        beside(mesh, k, line, None, &mut second),
                        beside(mesh, k, line, Some([axis, end]), &mut third),
                    );
                    vectorized(
                        #[inline(always)]
                        || {
                            for ((((out, face), &own), &other), &share) in
                                out.iter_mut().zip(faces).zip(own).zip(other).zip(&shares)
                            {
                                *out += face * harmonic_slope(own, other, share);
                            }
                        },
                    );
                }
            }
        });
    }
}
