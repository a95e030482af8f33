//! The convection term `b·grad u`, by the hybrid scheme (Spalding, 1972).
//!
//! With `drift = b·volume/h`, central differences add `|drift|/2` to the weight of the upstream neighbour and
//! subtract it from that of the downstream one. Above a cell Péclet number `|b|h/k` of 2 the downstream weight would
//! become negative. Just enough artificial diffusion is then added to keep it at zero, so the matrix remains an
//! M-matrix and the scheme becomes first-order upwinding.

use std::borrow::Cow;

use super::Faces;
use super::boundary_face::BoundaryFace;
use super::conductance::check_one_per_axis;
use crate::mesh::{Index, Mesh, Sampler};
use crate::problem::{AXIS_NAMES, Conductivity, Layout, Problem, Result};
use crate::runtime::ThreadPool;

/// A point that is coupled to nothing upstream keeps at least this share of its diffusive weight downstream.
/// Otherwise its row could vanish.
const LEAST_DOWNSTREAM_SHARE: f64 = 0.1;

/// The velocity along one axis.
pub(super) struct Component<'f> {
    pub axis: usize,
    /// The largest magnitude of the component.
    pub largest: f64,
    values: Cow<'f, [f64]>,
}

/// Samples b, and returns the components that are not zero everywhere, or `None` if there are none.
pub(super) fn velocity<'f>(problem: &'f Problem, mesh: &Mesh, pool: &ThreadPool) -> Result<Option<Vec<Component<'f>>>> {
    let Some(fields) = &problem.b else { return Ok(None) };
    check_one_per_axis("b", fields, mesh)?;
    let mut components = Vec::new();
    for (axis, user) in mesh.axes() {
        let sampler = Sampler::new(format!("b along {}", AXIS_NAMES[user]), &fields[user], mesh.points)?;
        let values = sampler.values(pool)?;
        let [low, high] = sampler.range(pool, &values, f64::MIN, "finite")?;
        components.push(Component { axis, largest: high.max(-low), values });
    }
    components.retain(|component| component.largest > 0.0);
    Ok((!components.is_empty()).then_some(components))
}

/// Adds convection to `faces`, which must hold the diffusive weights, and rescales the gains of the boundary faces to
/// match. Returns the diffusive weights as they were.
pub(super) fn add(
    faces: &mut Faces,
    boundary_faces: &mut [BoundaryFace],
    mesh: &Mesh,
    k: &Conductivity,
    velocity: &[Component],
) -> [Vec<f64>; 3] {
    let points = mesh.points;
    let diffusion = faces.forward.clone();
    let mut backward = diffusion.clone();
    // The neighbour towards one end of an axis, and the offset of the face between, which is that of its lower point.
    let face_towards = |index: Index, axis: usize, end: usize| {
        mesh.neighbour(index, axis, end).map(|next| (next, points.offset(if end == 0 { next } else { index })))
    };
    let conducts = |index: Index| {
        mesh.axes().any(|(axis, _)| {
            (0..2).any(|end| face_towards(index, axis, end).is_some_and(|(_, face)| diffusion[axis][face] > 0.0))
        })
    };
    for component in velocity {
        let axis = component.axis;
        for (offset, index) in points.indices().enumerate() {
            // For each end of the axis: the diffusive weight, the share of the drift that central differences give
            // that end, and whether a neighbour or a boundary condition there constrains u.
            let mut weights = [0.0; 2];
            let mut shares = [0.0; 2];
            let mut is_coupled = [false; 2];
            let on_vertex_side = mesh.layout == Layout::Vertex && mesh.width(axis, index[axis]) < 1.0;
            for end in 0..2 {
                if let Some((next, face)) = face_towards(index, axis, end) {
                    weights[end] = diffusion[axis][face];
                    // A face with k = 0 blocks the flow, unless k is given per axis and both points conduct along
                    // some other axis.
                    is_coupled[end] = weights[end] > 0.0
                        || (matches!(k, Conductivity::PerAxis(_)) && conducts(index) && conducts(next));
                    shares[end] = if is_coupled[end] && !on_vertex_side { 0.5 } else { 0.0 };
                } else if let Some(side) = boundary_faces.iter().find(|side| (side.axis, side.end) == (axis, end)) {
                    let term = side.terms[side.slot(index).unwrap_or(0)];
                    weights[end] = term.conductance;
                    is_coupled[end] = term.row_sum() > 0.0;
                    // At a boundary vertex the condition itself gives the derivative, so it takes the whole drift.
                    let share = if on_vertex_side { 1.0 } else { 0.5 };
                    shares[end] = if term.conductance == 0.0 { 0.0 } else { share };
                }
            }
            let drift = component.values[offset] * mesh.volume(index) / points.spacing[axis];
            let (upstream, downstream) = if drift > 0.0 { (0, 1) } else { (1, 0) };
            let least = if is_coupled[upstream] { 0.0 } else { LEAST_DOWNSTREAM_SHARE * weights[downstream] };
            let central = weights[downstream] - shares[downstream] * drift.abs();
            let mut result = weights;
            result[downstream] = central.max(least);
            if is_coupled[upstream] || shares[upstream] > 0.0 {
                // The artificial diffusion that raised the downstream weight is added upstream as well.
                result[upstream] += shares[upstream] * drift.abs() + (result[downstream] - central);
            }
            for end in 0..2 {
                match face_towards(index, axis, end) {
                    Some((_, face)) if end == 0 => backward[axis][face] = result[end],
                    Some((_, face)) => faces.forward[axis][face] = result[end],
                    None => {
                        for side in boundary_faces
                            .iter_mut()
                            .filter(|side| (side.axis, side.end) == (axis, end) && weights[end] > 0.0)
                        {
                            let slot = side.slot(index).unwrap_or(0);
                            side.terms[slot].gain *= result[end] / weights[end];
                        }
                    }
                }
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
            add(&mut faces, &mut [], &mesh, &problem.k, &components);
            assert_eq!([faces.backward()[2][1], faces.forward[2][2]], expected, "b = {b}");
        }
    }
}
