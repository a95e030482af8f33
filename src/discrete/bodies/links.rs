//! Where the surface of a Dirichlet body cuts the links between points (Gibou, Fedkiw, Cheng and Kang, 2002).

use crate::mesh::{Index, Mesh, Sampler};
use crate::problem::Layout;

/// A surface is kept this share of a link away from a point, which bounds the link's weight.
const LEAST_FRACTION: f64 = 1e-6;
const MAX_ROOT_STEPS: usize = 100;

/// The link from a point to its neighbour, or to the side of a cell grid, which ends at a surface instead.
#[derive(Clone, Copy, Debug)]
pub(in crate::discrete) struct CutLink {
    pub axis: usize,
    pub end: usize,
    /// The share of the link that lies outside the body.
    pub fraction: f64,
    /// Whether the link would have ended at a side.
    pub is_to_side: bool,
}

impl CutLink {
    /// The true length of the whole link.
    pub fn length(&self, mesh: &Mesh, index: Index) -> f64 {
        mesh.scale(self.axis, index) * self.span(mesh, index).abs()
    }

    /// The change in the coordinate along the whole link.
    fn span(&self, mesh: &Mesh, index: Index) -> f64 {
        let (axis, end, i) = (self.axis, self.end, index[self.axis]);
        [-1.0, 1.0][end] * if self.is_to_side { mesh.half(axis, i, end) } else { mesh.gap(axis, i, end) }
    }

    /// The position at a share of the link, which may lie beyond a periodic side.
    pub fn position(&self, mesh: &Mesh, index: Index, share: f64) -> [f64; 3] {
        let mut position = mesh.points.position(index);
        position[mesh.points.axes[self.axis].unwrap_or(0)] += share * self.span(mesh, index);
        position
    }
}

/// Finds the links that lead from outside a body into it, given its level set and the values of that at the points.
pub(super) fn find(mesh: &Mesh, shape: &Sampler, levels: &[f64]) -> Vec<(usize, CutLink)> {
    let (points, mut links) = (&mesh.points, Vec::new());
    let mut add = |index: Index, link: CutLink, far: f64| {
        let level = |share: f64| shape.between(mesh, mesh.wrapped(link.position(mesh, index, share)));
        let offset = points.offset(index);
        links.push((offset, CutLink { fraction: root(levels[offset], far, level).max(LEAST_FRACTION), ..link }));
    };
    let directions = || mesh.ends().map(|[axis, _, end]| (axis, end));
    for (inside, &far) in points.indices().zip(levels).filter(|(_, level)| **level <= 0.0) {
        for (axis, end) in directions() {
            if let Some(index) =
                mesh.neighbour(inside, axis, 1 - end).filter(|&index| levels[points.offset(index)] > 0.0)
            {
                add(index, CutLink { axis, end, fraction: 1.0, is_to_side: false }, far);
            }
        }
    }
    let has_half_links =
        |&(axis, end): &(usize, usize)| mesh.layout == Layout::Cell && !mesh.periodic[axis] && mesh.has_area(axis, end);
    for (axis, end) in directions().filter(has_half_links) {
        let side = mesh.side(axis, end);
        for mut index in side.indices() {
            let far = shape.between(mesh, side.position(index));
            index[axis] = end * (points.shape[axis] - 1);
            if far <= 0.0 && levels[points.offset(index)] > 0.0 {
                add(index, CutLink { axis, end, fraction: 1.0, is_to_side: true }, far);
            }
        }
    }
    links
}

/// The root of a function that is positive at 0 and is not at 1, by regula falsi with the Illinois rule.
fn root(at_zero: f64, at_one: f64, function: impl Fn(f64) -> f64) -> f64 {
    let (mut ends, mut last_moved, mut root) = ([(0.0, at_zero), (1.0, at_one)], None, f64::NAN);
    for _ in 0..MAX_ROOT_STEPS {
        let ([(a, at_a), (b, at_b)], previous) = (ends, root);
        root = a + (b - a) * (at_a / (at_a - at_b));
        let value = function(root);
        if (root - previous).abs() < 1e-12 || value == 0.0 || !value.is_finite() {
            break;
        }
        let moved = usize::from(value < 0.0);
        ends[moved] = (root, value);
        if last_moved.replace(moved) == Some(moved) {
            ends[1 - moved].1 *= 0.5;
        }
    }
    root
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_root_of_a_curve_and_of_a_step_is_found() {
        assert!((root(0.09, -0.91, |x| 0.09 - x * x) - 0.3).abs() < 1e-10);
        assert!((root(1.0, -1.0, |x| if x < 0.77 { 1.0 } else { -1.0 }) - 0.77).abs() < 1e-6);
    }
}
