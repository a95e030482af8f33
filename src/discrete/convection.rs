//! The term b·grad u: central differences while they keep the M-matrix, which is up to a cell
//! Péclet number of 2, and beyond that the least added diffusion that does.

use std::borrow::Cow;

use super::Faces;
use super::boundary_face::BoundaryFace;
use super::conductance::check_one_per_axis;
use crate::mesh::{Index, Mesh, Sampler};
use crate::problem::{AXIS_NAMES, Conductivity, Layout, Problem, Result};
use crate::runtime::ThreadPool;

/// A point with nothing upstream keeps this share of its diffusion downstream, lest its row vanish.
const LEAST_DOWNSTREAM_SHARE: f64 = 0.1;

/// The velocity along one axis.
pub(super) struct Component<'f> {
    pub axis: usize,
    pub largest: f64,
    values: Cow<'f, [f64]>,
}

/// The components that are not zero everywhere, if there are any.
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

/// Adds convection to faces that hold diffusion, and to the walls' gains. Returns the faces as they were.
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
            // Each end's diffusive weight per unit of gradient times h, and its share of the drift.
            let mut weights = [0.0; 2];
            let mut shares = [0.0; 2];
            let mut anchors = [false; 2];
            let on_vertex_side = mesh.layout == Layout::Vertex && mesh.width(axis, index[axis]) < 1.0;
            for end in 0..2 {
                if let Some((next, face)) = face_towards(index, axis, end) {
                    weights[end] = diffusion[axis][face];
                    // A zero k along one axis alone is no wall.
                    anchors[end] = weights[end] > 0.0
                        || (matches!(k, Conductivity::PerAxis(_)) && conducts(index) && conducts(next));
                    shares[end] = if anchors[end] && !on_vertex_side { 0.5 } else { 0.0 };
                } else if let Some(side) = boundary_faces.iter().find(|side| (side.axis, side.end) == (axis, end)) {
                    let term = side.terms[side.slot(index).unwrap_or(0)];
                    weights[end] = term.conductance;
                    anchors[end] = term.row_sum() > 0.0;
                    shares[end] = if term.conductance == 0.0 {
                        0.0
                    } else if on_vertex_side {
                        1.0
                    } else {
                        0.5
                    };
                }
            }
            let drift = component.values[offset] * mesh.volume(index) / points.spacing[axis];
            let (upstream, downstream) = if drift > 0.0 { (0, 1) } else { (1, 0) };
            let least = if anchors[upstream] { 0.0 } else { LEAST_DOWNSTREAM_SHARE * weights[downstream] };
            let central = weights[downstream] - shares[downstream] * drift.abs();
            let mut result = weights;
            result[downstream] = central.max(least);
            if anchors[upstream] || shares[upstream] > 0.0 {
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
