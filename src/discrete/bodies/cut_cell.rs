//! One control volume that the surface of a body passes through.
//!
//! The cell is split into Kuhn's six tetrahedra, and the level set is interpolated linearly on each. Neighbouring cells
//! split their common face alike, so the surface has no gaps. An axis that the grid lacks has the same levels at both ends.

use super::simplex::{Point, centroid_and_normal, clip_tetrahedron, clip_triangle};
use crate::mesh::{Index, Mesh};

/// Each order of the axes is a path from the lowest corner to the highest, and so a tetrahedron.
const ORDERS: [[usize; 2]; 6] = [[0, 1], [0, 2], [1, 0], [1, 2], [2, 0], [2, 1]];

/// The shares of a control volume, and of its faces at the index `2·axis + end`, that lie outside the bodies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Shares {
    pub volume: f64,
    pub faces: [f64; 6],
}

/// The piece of a body's surface in one control volume.
#[derive(Clone, Copy, Debug)]
pub(super) struct Patch {
    pub area: f64,
    pub centroid: [f64; 3],
    /// The mean unit normal, which points into the body, along the internal axes.
    pub normal: [f64; 3],
    /// How far the surface is from the point along that normal. It is negative if the point is inside the body.
    pub distance: f64,
}

fn length(vector: Point) -> f64 {
    vector[0].hypot(vector[1]).hypot(vector[2])
}

/// Cuts the control volume of a point, given the level set at its corners. Bit `axis` of a corner's number is its end.
pub(super) fn cut(mesh: &Mesh, index: Index, levels: [f64; 8]) -> (Shares, Patch) {
    let halves = [0, 1, 2].map(|axis| [0, 1].map(|end| mesh.half(axis, index[axis], end)));
    let widths = halves.map(|[below, above]| below + above);
    // The cell is the unit cube to the simplices. This is the step in coordinates from the point to a place in it.
    let step = |local: Point, axis: usize| local[axis] * widths[axis] - halves[axis][0];
    let position = |local: Point| {
        let mut position = mesh.points.position(index);
        mesh.axes().for_each(|(axis, user)| position[user] += step(local, axis));
        position
    };
    let true_area = |local: Point, area: Point| {
        let (volume, lengths) = mesh.element(position(local));
        let across = |axis: usize| volume * widths.iter().product::<f64>() / (lengths[axis] * widths[axis]);
        [0, 1, 2].map(|axis| if mesh.points.axes[axis].is_some() { area[axis] * across(axis) } else { 0.0 })
    };
    let corner = |number: usize| ([0, 1, 2].map(|axis| (number >> axis & 1) as f64), levels[number]);

    let (mut volume, mut area, mut moment, mut normal) = (0.0, 0.0, [0.0; 3], [0.0; 3]);
    for [first, second] in ORDERS {
        let path = [0, 1 << first, 1 << first | 1 << second, 7];
        volume += clip_tetrahedron(path.map(corner), |centroid, facet| {
            let facet = true_area(centroid, facet);
            area += length(facet);
            moment = [0, 1, 2].map(|axis| moment[axis] + length(facet) * centroid[axis]);
            normal = [0, 1, 2].map(|axis| normal[axis] + facet[axis]);
        }) / 6.0;
    }
    let faces = std::array::from_fn(|side| {
        let (axis, lowest) = (side / 2, (side % 2) << (side / 2));
        let size = |triangle: [Point; 3]| {
            let (centroid, normal) = centroid_and_normal(triangle);
            true_area(centroid, normal)[axis].abs()
        };
        let (mut open, mut whole) = (0.0, f64::MIN_POSITIVE);
        for first in (0..3).filter(|&first| first != axis) {
            let corners = [lowest, lowest | 1 << first, lowest | 7 & !(1 << axis)].map(corner);
            clip_triangle(corners, |part| open += size(part));
            whole += size(corners.map(|(point, _)| point));
        }
        (open / whole).min(1.0)
    });
    let centroid = moment.map(|moment| if area > 0.0 { moment / area } else { 0.5 });
    let normal = normal.map(|component| component / length(normal).max(f64::MIN_POSITIVE));
    let (_, lengths) = mesh.element(position(centroid));
    let distance = (0..3).map(|axis| normal[axis] * lengths[axis] * step(centroid, axis)).sum();
    (Shares { volume, faces }, Patch { area, centroid: mesh.wrapped(position(centroid)), normal, distance })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::{Grid, Layout};

    #[test]
    fn a_straight_wall_cuts_the_corner_off_a_square() {
        let mesh = Mesh::new(&Grid::new([1, 1]).layout(Layout::Cell), [false; 3]).unwrap();
        // The body is x + y > 1.5. The internal axes 0 and 2 are x and y.
        let (shares, patch) =
            cut(&mesh, [0; 3], std::array::from_fn(|corner| 1.5 - ((corner & 1) + (corner >> 2)) as f64));
        let found = [shares.volume, shares.faces[0], shares.faces[1], shares.faces[5], patch.area, patch.distance];
        let expected = [0.875, 1.0, 0.5, 0.5, 0.5_f64.sqrt(), 0.125_f64.sqrt()];
        assert!(found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-12), "{found:?}");
    }
}
