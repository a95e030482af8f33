//! Signs that a shape which is known only at the points has a wall or a gap between them.

use crate::mesh::{Index, Mesh};

/// A level is folded where its slope turns by this share of the steepest slope nearby. A smooth surface does that only if
/// its radius is below three cells.
const FOLD: f64 = 0.75;

/// The first point beside which the levels suggest something that they cannot show. If the body `insulates`, that includes
/// a wall whose points touch only at their corners.
pub(super) fn doubtful_point(mesh: &Mesh, levels: &[f64], insulates: bool) -> Option<Index> {
    let level = |index: Index| levels[mesh.points.offset(index)];
    let slope = |index: Index, axis: usize, end: usize| {
        mesh.neighbour(index, axis, end).map(|next| (level(next) - level(index)) / mesh.distance(axis, index, end))
    };
    let is_folded = |index: Index, next: Index, axis: usize| {
        let (sign, sizes) = (if level(index) > 0.0 { 1.0 } else { -1.0 }, [index, next].map(|end| level(end).abs()));
        // These are the rates at which the level leaves zero behind, going away from the link at either end.
        let rises = [slope(index, axis, 0), slope(next, axis, 1)].map(|slope| sign * slope.unwrap_or(0.0));
        let reaches_zero = sizes[0] / rises[0] + sizes[1] / rises[1] <= 1.05 * mesh.distance(axis, index, 1);
        let slopes = || mesh.ends().flat_map(|[axis, _, end]| [index, next].map(|at| slope(at, axis, end)));
        let is_sharp =
            || rises[0] + rises[1] > FOLD * slopes().flatten().fold(0.0, |most: f64, slope| most.max(slope.abs()));
        rises[0] > 0.0 && rises[1] > 0.0 && reaches_zero && is_sharp()
    };
    let is_chequered = |index: Index, next: Index, axis: usize| {
        mesh.axes().filter(|&(other, _)| other > axis).any(|(other, _)| {
            let beyond = [next, index].map(|end| mesh.neighbour(end, other, 1).map(|beyond| level(beyond) > 0.0));
            beyond == [index, next].map(|end| Some(level(end) > 0.0))
        })
    };
    let is_doubtful = |index: Index, axis: usize| match mesh.neighbour(index, axis, 1) {
        Some(next) if (level(index) > 0.0) == (level(next) > 0.0) => is_folded(index, next, axis),
        Some(next) => insulates && is_chequered(index, next, axis),
        None => false,
    };
    mesh.points.indices().find(|&index| mesh.owns(index) && mesh.axes().any(|(axis, _)| is_doubtful(index, axis)))
}
