//! The part of a triangle or a tetrahedron in which a linear function is positive, and the surface where it is zero.

pub(super) type Point = [f64; 3];
/// A corner of a simplex, and the value of the function there.
pub(super) type Corner = (Point, f64);

/// An open corner keeps at least this share of each edge, so that f32 can hold the weights of the smallest sliver.
const LEAST_SHARE: f64 = 1e-5;

/// The share of the edge from an open corner to a closed one that is open.
fn open_share(open: Corner, closed: Corner) -> f64 {
    (open.1 / (open.1 - closed.1)).max(LEAST_SHARE)
}

fn crossing(open: Corner, closed: Corner) -> Point {
    let share = open_share(open, closed);
    [0, 1, 2].map(|axis| open.0[axis] + share * (closed.0[axis] - open.0[axis]))
}

/// Puts the open corners first, and returns how many they are.
fn sorted<const N: usize>(mut corners: [Corner; N]) -> ([Corner; N], usize) {
    corners.sort_by_key(|corner| corner.1 <= 0.0);
    (corners, corners.iter().filter(|corner| corner.1 > 0.0).count())
}

/// The centroid of a triangle, and its normal with the length of its area.
pub(super) fn centroid_and_normal([a, b, c]: [Point; 3]) -> (Point, Point) {
    let edges = |i: usize, j: usize| (b[i] - a[i]) * (c[j] - a[j]) - (b[j] - a[j]) * (c[i] - a[i]);
    let normal = [edges(1, 2), edges(2, 0), edges(0, 1)].map(|twice| 0.5 * twice);
    ([0, 1, 2].map(|axis| (a[axis] + b[axis] + c[axis]) / 3.0), normal)
}

/// Calls `visit` for the triangles that make up the open part of a triangle.
pub(super) fn clip_triangle(corners: [Corner; 3], mut visit: impl FnMut([Point; 3])) {
    match sorted(corners) {
        (_, 0) => {}
        ([a, b, c], 1) => visit([a.0, crossing(a, b), crossing(a, c)]),
        ([a, b, c], 2) => {
            visit([a.0, b.0, crossing(b, c)]);
            visit([a.0, crossing(b, c), crossing(a, c)]);
        }
        ([a, b, c], _) => visit([a.0, b.0, c.0]),
    }
}

/// Returns the open share of a tetrahedron's volume, and calls `visit` with the centroid and the area of each triangle
/// of the surface in it. The area is a vector that points to the closed side.
pub(super) fn clip_tetrahedron(corners: [Corner; 4], mut visit: impl FnMut(Point, Point)) -> f64 {
    let ([a, b, c, d], open) = sorted(corners);
    let mut facet = |edges: [(Corner, Corner); 3]| {
        let (centroid, normal) = centroid_and_normal(edges.map(|(open, closed)| crossing(open, closed)));
        let inwards: f64 = (0..3).map(|axis| normal[axis] * (d.0[axis] - a.0[axis])).sum();
        visit(centroid, normal.map(|component| component * inwards.signum()));
    };
    match open {
        0 => 0.0,
        1 => {
            facet([(a, b), (a, c), (a, d)]);
            open_share(a, b) * open_share(a, c) * open_share(a, d)
        }
        2 => {
            facet([(a, c), (a, d), (b, d)]);
            facet([(b, c), (a, c), (b, d)]);
            let [ac, ad, bc, bd] = [(a, c), (a, d), (b, c), (b, d)].map(|(open, closed)| open_share(open, closed));
            ac * ad + ac * (1.0 - ad) * bd + (1.0 - ac) * bc * bd
        }
        3 => {
            facet([(a, d), (b, d), (c, d)]);
            1.0 - [a, b, c].map(|open| 1.0 - open_share(open, d)).iter().product::<f64>()
        }
        _ => 1.0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plane_through_the_middle_of_four_edges_halves_a_tetrahedron() {
        let points = [[0.0; 3], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]];
        let mut area = [0.0; 3];
        let add = |_, facet: Point| area = [0, 1, 2].map(|axis| area[axis] + facet[axis]);
        let share = clip_tetrahedron(points.map(|point| (point, 0.5 - point[1] - point[2])), add);
        assert_eq!((share, area), (0.5, [0.0, 0.25, 0.25]));
    }
}
