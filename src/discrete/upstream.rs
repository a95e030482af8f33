//! A check that convection has not left the solution undetermined.
//!
//! Above a cell Péclet number of 2, the hybrid scheme gives a point no weight towards its downstream neighbour. If u
//! is given only downstream, the points upstream never see that value and the matrix is singular. Such a problem is
//! refused, since solving it would silently ignore a boundary condition.

use super::Faces;
use crate::mesh::Mesh;
use crate::problem::{Error, Result};

/// Fails if convection has cut a point off from the values that would determine it under diffusion alone.
///
/// A point is anchored if it is fixed, has a nonzero row sum, or depends on an anchored point. `is_anchored` marks
/// the first two kinds. `diffusion` holds the weights before convection was added, and `were_anchored` lists the
/// points to which a boundary condition then gave a nonzero row sum.
pub(super) fn check_reach(
    mesh: &Mesh,
    faces: &Faces,
    diffusion: &[Vec<f64>; 3],
    mut is_anchored: Vec<bool>,
    were_anchored: &[usize],
) -> Result<()> {
    let points = &mesh.points;
    // Yields each neighbour of a point, whether that neighbour depends on the point, and whether diffusion joins
    // them.
    let neighbours = |offset: usize| {
        let index = points.index(offset);
        mesh.ends().filter_map(move |[axis, _, end]| {
            let next = points.offset(mesh.neighbour(index, axis, end)?);
            let (face, towards) = if end == 0 { (next, &faces.forward) } else { (offset, faces.backward()) };
            Some((next, towards[axis][face] > 0.0, diffusion[axis][face] > 0.0))
        })
    };
    // The search stays within the points that a rank owns, and goes on from whatever the others have reached in its halo.
    is_anchored.iter_mut().enumerate().for_each(|(offset, flag)| *flag &= mesh.owns_offset(offset));
    let mut front: Vec<usize> = (0..points.len()).filter(|&offset| is_anchored[offset]).collect();
    while mesh.team().any(!front.is_empty()) {
        while let Some(offset) = front.pop() {
            for (next, depends, _) in neighbours(offset) {
                if depends && mesh.owns_offset(next) && !std::mem::replace(&mut is_anchored[next], true) {
                    front.push(next);
                }
            }
        }
        if let Some(window) = mesh.window() {
            let mut marks = Vec::from_iter(is_anchored.iter().map(|&flag| u8::from(flag)));
            window.next_layer.refresh(&window.team, &mut marks)?;
            let reached = window.next_layer.received().map(|(_, offset)| offset).filter(|&offset| marks[offset] == 1);
            front.extend(reached.filter(|&offset| !std::mem::replace(&mut is_anchored[offset], true)));
        }
    }
    let is_loose = |&offset: &usize| mesh.owns_offset(offset) && !is_anchored[offset];
    let borders_anchored =
        |&offset: &usize| neighbours(offset).any(|(next, _, conducts)| conducts && is_anchored[next]);
    let first = |offset: Option<usize>| mesh.team().least(offset.map(|offset| [mesh.global_offset(offset) as f64]));
    let cut_off = first((0..points.len()).filter(is_loose).find(borders_anchored));
    let Some([global]) = cut_off.or_else(|| first(were_anchored.iter().copied().find(is_loose))) else {
        return Ok(());
    };
    let reason = format!(
        "leaves u undetermined at {:?}: at a cell Péclet number above 2, values given downstream have no effect, \
         and none is given upstream; put a Dirichlet or Robin side or a fixed point where the flow starts",
        mesh.user_index_of(global as usize)
    );
    Err(Error::invalid("b", reason))
}
