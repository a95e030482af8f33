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
    let mut front: Vec<usize> = (0..points.len()).filter(|&offset| is_anchored[offset]).collect();
    while let Some(offset) = front.pop() {
        for (next, depends, _) in neighbours(offset) {
            if depends && !std::mem::replace(&mut is_anchored[next], true) {
                front.push(next);
            }
        }
    }
    let borders_anchored =
        |&offset: &usize| neighbours(offset).any(|(next, _, conducts)| conducts && is_anchored[next]);
    let cut_off = (0..points.len()).filter(|&offset| !is_anchored[offset]).find(borders_anchored);
    let Some(offset) = cut_off.or(were_anchored.iter().copied().find(|&offset| !is_anchored[offset])) else {
        return Ok(());
    };
    let reason = format!(
        "leaves u undetermined at {:?}: at a cell Péclet number above 2, values given downstream have no effect, \
         and none is given upstream; put a Dirichlet or Robin side or a fixed point where the flow starts",
        points.user_index(points.index(offset))
    );
    Err(Error::invalid("b", reason))
}
