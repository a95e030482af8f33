//! The convection term `b·grad u`, by the hybrid scheme (Spalding, 1972).
//!
//! With `drift = b·volume/extent`, central differences add `|drift|/2` to the weight of the upstream neighbour and
//! subtract it from that of the downstream one. Above a cell Péclet number `|b|h/k` of 2 the downstream weight would
//! become negative. Just enough artificial diffusion is then added to keep it at zero, so the matrix remains an
//! M-matrix and the scheme becomes first-order upwinding.

use std::borrow::Cow;

use super::Faces;
use super::bodies::Openings;
use super::boundary_face::BoundaryFace;
use super::conductance::check_one_per_axis;
use crate::mesh::{Index, Mesh, Sampler};
use crate::problem::{AXIS_NAMES, Conductivity, Problem, Result};
use crate::runtime::ThreadPool;

/// A point that is coupled to nothing upstream keeps at least this share of its diffusive weight downstream.
/// Otherwise its row could vanish.
const LEAST_DOWNSTREAM_SHARE: f64 = 0.1;

/// The velocity along one axis.
pub(super) struct Component<'f> {
    pub axis: usize,
    /// The largest magnitude of the component, on any rank.
    pub largest: f64,
    values: Cow<'f, [f64]>,
}

/// Samples b, and returns the components that are not zero everywhere, or `None` if there are none.
pub(super) fn velocity<'f>(problem: &'f Problem, mesh: &Mesh, pool: &ThreadPool) -> Result<Option<Vec<Component<'f>>>> {
    let Some(fields) = &problem.b else { return Ok(None) };
    check_one_per_axis("b", fields, mesh)?;
    let mut components = Vec::new();
    for (axis, user) in mesh.axes() {
        let sampler = Sampler::new(format!("b along {}", AXIS_NAMES[user]), &fields[user], &mesh.points)?;
        let values = sampler.values(pool)?;
        let [low, high] = mesh.team().range(sampler.range(pool, &values, f64::MIN, "finite")?);
        components.push(Component { axis, largest: high.max(-low), values });
    }
    components.retain(|component| component.largest > 0.0);
    Ok((!components.is_empty()).then_some(components))
}

/// One end of an axis, as a point sees it.
#[derive(Clone, Copy, Default)]
pub(super) struct End {
    /// The diffusive weight.
    pub weight: f64,
    /// The share of the drift that central differences give this end.
    share: f64,
    /// Whether a neighbour or a boundary condition here constrains u.
    is_coupled: bool,
}

/// Returns the weights towards both ends of an axis once a drift has been added.
pub(super) fn hybrid(ends: [End; 2], drift: f64) -> [f64; 2] {
    let [upstream, downstream] = if drift > 0.0 { ends } else { [ends[1], ends[0]] };
    let least = if upstream.is_coupled { 0.0 } else { LEAST_DOWNSTREAM_SHARE * downstream.weight };
    let central = downstream.weight - downstream.share * drift.abs();
    let mut weights = [upstream.weight, central.max(least)];
    if upstream.is_coupled || upstream.share > 0.0 {
        // The artificial diffusion that raised the downstream weight is added upstream as well.
        weights[0] += upstream.share * drift.abs() + (weights[1] - central);
    }
    if drift > 0.0 { weights } else { [weights[1], weights[0]] }
}

/// The derivative of each of those weights by each of the diffusive ones.
pub(super) fn hybrid_slopes(ends: [End; 2], drift: f64) -> [[f64; 2]; 2] {
    let (down, mut slopes) = (usize::from(drift > 0.0), [[1.0, 0.0], [0.0, 1.0]]);
    let (upstream, downstream) = (ends[1 - down], ends[down]);
    let least = if upstream.is_coupled { 0.0 } else { LEAST_DOWNSTREAM_SHARE };
    if downstream.weight - downstream.share * drift.abs() < least * downstream.weight {
        slopes[down][down] = least;
        slopes[1 - down][down] = if upstream.is_coupled || upstream.share > 0.0 { least - 1.0 } else { 0.0 };
    }
    slopes
}

/// What decides how a point sees the ends of an axis, beside the diffusive weights.
#[derive(Clone, Copy)]
pub(super) struct Surroundings<'a> {
    pub mesh: &'a Mesh,
    pub openings: &'a Openings,
    pub k: &'a Conductivity<'a>,
    pub sides: &'a [BoundaryFace],
}

impl Surroundings<'_> {
    /// `towards` gives the neighbour of a point towards one end of an axis, and the diffusive weight between them.
    #[inline]
    pub fn ends(
        &self,
        index: Index,
        axis: usize,
        towards: impl Fn(Index, usize, usize) -> Option<(Index, f64)>,
    ) -> [End; 2] {
        let (Self { mesh, openings, k, sides }, i, offset) = (*self, index[axis], self.mesh.points.offset(index));
        let conducts =
            |index| mesh.ends().any(|[axis, _, end]| towards(index, axis, end).is_some_and(|(_, weight)| weight > 0.0));
        let on_vertex_side = mesh.width(axis, i) < 1.0;
        [0, 1].map(|end| match (towards(index, axis, end), openings.face(offset, axis, end)) {
            (Some((next, weight)), open) => {
                // A face with k = 0 blocks the flow, unless k is given per axis and both points conduct along some other axis.
                let is_coupled = weight > 0.0
                    || (matches!(k, Conductivity::PerAxis(_)) && open > 0.0 && conducts(index) && conducts(next));
                let share =
                    if is_coupled && !on_vertex_side { open * mesh.share_before_face(axis, i, end) } else { 0.0 };
                End { weight, share, is_coupled }
            }
            (None, open) => {
                let side = sides.iter().find(|side| (side.axis, side.end) == (axis, end));
                let term = side.and_then(|side| side.term(index)).copied().unwrap_or_default();
                // A boundary vertex has half the extent, so there the condition itself gives the whole derivative.
                let share = if term.conductance == 0.0 { 0.0 } else { 0.5 * open };
                End { weight: term.conductance, share, is_coupled: term.row_sum() > 0.0 }
            }
        })
    }
}

/// Adds convection to `faces`, which must hold the diffusive weights, and rescales the gains of the boundary faces to
/// match. Returns the diffusive weights as they were.
pub(super) fn add(
    faces: &mut Faces,
    boundary_faces: &mut [BoundaryFace],
    (mesh, openings): (&Mesh, &Openings),
    k: &Conductivity,
    velocity: &[Component],
    pool: &ThreadPool,
) -> [Vec<f64>; 3] {
    let (points, [_, rows, columns]) = (&mesh.points, mesh.points.shape);
    let diffusion = faces.forward.clone();
    let mut backward = diffusion.clone();
    // The neighbour towards one end of an axis, and the diffusive weight between, which its lower point stores.
    let towards = |index: Index, axis: usize, end: usize| {
        let next = mesh.neighbour(index, axis, end)?;
        Some((next, diffusion[axis][points.offset(if end == 0 { next } else { index })]))
    };
    let mut weights = vec![[0.0; 2]; points.len()];
    for &Component { axis, ref values, .. } in velocity {
        let around = Surroundings { mesh, openings, k, sides: boundary_faces };
        let weights_at = |index: Index, offset: usize| {
            hybrid(around.ends(index, axis, towards), values[offset] * mesh.volume(index) / mesh.extent(axis, index))
        };
        pool.rows(&mut weights, columns, |lines, part| {
            for (line, row) in lines.zip(part.chunks_exact_mut(columns)) {
                for (column, weights) in row.iter_mut().enumerate() {
                    *weights = weights_at([line / rows, line % rows, column], line * columns + column);
                }
            }
        });
        for (end, stored) in [&mut backward[axis], &mut faces.forward[axis]].into_iter().enumerate() {
            pool.rows(stored, columns, |lines, part| {
                for (line, row) in lines.zip(part.chunks_exact_mut(columns)) {
                    for (column, weight) in row.iter_mut().enumerate() {
                        let lower = [line / rows, line % rows, column];
                        let ends = mesh.neighbour(lower, axis, 1).map(|upper| [upper, lower]);
                        *weight = ends.map_or(0.0, |ends| weights[points.offset(ends[end])][end]);
                    }
                }
            });
        }
        for side in boundary_faces.iter_mut().filter(|side| side.axis == axis) {
            let convected: Vec<f64> =
                side.touching().map(|(index, _)| weights[points.offset(index)][side.end]).collect();
            for (term, weight) in side.terms_mut().iter_mut().zip(convected).filter(|(term, _)| term.conductance > 0.0)
            {
                term.gain *= weight / term.conductance;
            }
        }
    }
    faces.backward = Some(backward);
    diffusion
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::Grid;

    #[test]
    fn differences_are_central_up_to_a_peclet_number_of_two_and_upwind_beyond() {
        // With k = 1 and h = 1, b is the cell Péclet number. The weights are those of the middle point.
        for (b, expected) in [(1.0, [1.5, 0.5]), (2.0, [2.0, 0.0]), (8.0, [8.0, 0.0]), (-8.0, [0.0, 8.0])] {
            let problem = Problem::new(Grid::new([4]).upper([4.0])).b([b]);
            let mesh = problem.mesh().unwrap();
            let components = velocity(&problem, &mesh, &ThreadPool::default()).unwrap().unwrap();
            let mut faces = Faces { forward: [vec![], vec![], vec![1.0, 1.0, 1.0, 1.0, 0.0]], ..Faces::default() };
            add(&mut faces, &mut [], (&mesh, &Openings::default()), &problem.k, &components, &ThreadPool::default());
            assert_eq!([faces.backward()[2][1], faces.forward[2][2]], expected, "b = {b}");
        }
    }
}
