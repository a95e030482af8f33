//! Beyond a cell Péclet number of 2 a point no longer feels its neighbour downstream. A value that is
//! given only there fixes nothing, and the problem must be refused rather than solved without it.

use super::Faces;
use crate::mesh::Mesh;
use crate::problem::{Error, Result};

/// `diffusion` holds the faces as they were without convection. `is_tied` says which points are held
/// or leak, and `were_tied` lists those that leaked through a side without convection.
pub(super) fn check_reach(
    mesh: &Mesh,
    faces: &Faces,
    diffusion: &[Vec<f64>; 3],
    mut is_tied: Vec<bool>,
    were_tied: &[usize],
) -> Result<()> {
    let points = mesh.points;
    // Each neighbour of a point, whether it depends on that point, and whether the two conduct.
    let around = |offset: usize| {
        let index = points.index(offset);
        mesh.axes().flat_map(|(axis, _)| [(axis, 0), (axis, 1)]).filter_map(move |(axis, end)| {
            let next = points.offset(mesh.neighbour(index, axis, end)?);
            let (face, towards) = if end == 0 { (next, &faces.forward) } else { (offset, faces.backward()) };
            Some((next, towards[axis][face] > 0.0, diffusion[axis][face] > 0.0))
        })
    };
    let mut front: Vec<usize> = (0..points.len()).filter(|&offset| is_tied[offset]).collect();
    while let Some(offset) = front.pop() {
        for (next, depends, _) in around(offset) {
            if depends && !std::mem::replace(&mut is_tied[next], true) {
                front.push(next);
            }
        }
    }
    let touches_tied = |&offset: &usize| around(offset).any(|(next, _, conducts)| conducts && is_tied[next]);
    let loose = (0..points.len()).filter(|&offset| !is_tied[offset]).find(touches_tied);
    let Some(offset) = loose.or(were_tied.iter().copied().find(|&offset| !is_tied[offset])) else { return Ok(()) };
    let reason = format!(
        "leaves u undetermined at {:?}: at a cell Péclet number above 2, values given downstream have no effect, \
         and none is given upstream; put a Dirichlet or Robin side or a fixed point where the flow starts",
        points.user_index(points.index(offset))
    );
    Err(Error::invalid("b", reason))
}
