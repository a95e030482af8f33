//! The true distances, areas and volumes of the control volumes.
//!
//! In every coordinate system these are products of one factor for each axis. Areas and volumes are divided by the
//! mean volume of a cell, so that on a uniform grid an inner point has the volume 1 and its faces the area 1/h.

use std::f64::consts::{PI, TAU};

use super::{Index, Mesh};
use crate::problem::{ANGLE_TOLERANCE, AXIS_NAMES, Coordinates, Error, Layout, Result};

/// The part that one coordinate plays in the others' distances.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    Radius,
    AngleFromPole,
    Other,
}

impl Role {
    /// The lever w, which is r, sin θ or one. It is exactly zero at a pole.
    fn lever(self, coordinate: f64) -> f64 {
        match self {
            Self::Radius => coordinate,
            Self::AngleFromPole if coordinate > PI - ANGLE_TOLERANCE => 0.0,
            Self::AngleFromPole => coordinate.sin(),
            Self::Other => 1.0,
        }
    }

    /// The integrals of 1, w and w² from a to b, in forms that do not cancel. Only a radius needs the last.
    fn moments(self, a: f64, b: f64) -> [f64; 3] {
        let (width, middle) = (b - a, 0.5 * (a + b));
        match self {
            Self::Radius => [width, width * middle, width * (a * a + a * b + b * b) / 3.0],
            Self::AngleFromPole => [width, 2.0 * middle.sin() * (0.5 * width).sin(), f64::NAN],
            Self::Other => [width; 3],
        }
    }
}

/// The factors that one axis contributes.
#[derive(Debug, PartialEq)]
struct AxisMetric {
    role: Role,
    /// The power of this axis's lever in the volume element.
    volume_power: usize,
    /// Its power, 0 or 1, in the distance along each axis.
    distance_powers: [usize; 3],
    /// The lever at each point and at each face.
    at_points: Vec<f64>,
    at_faces: Vec<f64>,
    /// The integral of each power of the lever over each control volume, divided by `mean`.
    moments: [Vec<f64>; 3],
    /// The mean of the volume's factor over the cells.
    mean: f64,
}

#[derive(Debug, PartialEq)]
pub(super) struct Metric {
    axes: [AxisMetric; 3],
    /// What the angles that the grid lacks contribute to a total.
    missing_turns: f64,
}

impl Metric {
    pub fn new(mesh: &Mesh, coordinates: Coordinates) -> Self {
        // For x and y: the role, the power in the volume, and the powers in the distances along x, y and z.
        let flat = (Role::Other, 0, [0; 3]);
        let (of_x, of_y, turns_by_dimensions) = match coordinates {
            Coordinates::Cartesian => (flat, flat, [1.0; 3]),
            Coordinates::Axisymmetric => ((Role::Radius, 1, [0; 3]), flat, [TAU; 3]),
            Coordinates::Cylindrical => ((Role::Radius, 1, [0, 1, 0]), flat, [TAU, 1.0, 1.0]),
            Coordinates::Spherical => {
                ((Role::Radius, 2, [0, 1, 1]), (Role::AngleFromPole, 1, [0, 0, 1]), [2.0 * TAU, TAU, 1.0])
            }
        };
        let (points, users) = (&mesh.points, mesh.points.axes);
        let axes = [0, 1, 2].map(|axis| {
            let (role, volume_power, powers) = users[axis].map_or(flat, |user| [of_x, of_y, flat][user]);
            let faces: Vec<f64> = match users[axis] {
                Some(_) => (0..=points.shape[axis]).map(|i| mesh.face_coordinate(axis, i)).collect(),
                None => vec![0.0, 1.0],
            };
            let integrals = |power: usize| faces.windows(2).map(move |ends| role.moments(ends[0], ends[1])[power]);
            let cells: f64 = (0..points.shape[axis]).map(|i| mesh.width(axis, i)).sum();
            let mean = integrals(volume_power).sum::<f64>() / cells;
            AxisMetric {
                role,
                volume_power,
                distance_powers: users.map(|user| user.map_or(0, |user| powers[user])),
                at_points: (0..points.shape[axis]).map(|i| role.lever(points.coordinate(axis, i))).collect(),
                at_faces: faces.iter().map(|&face| role.lever(face)).collect(),
                moments: [0, 1, 2].map(|power| match power <= volume_power {
                    true => integrals(power).map(|integral| integral / mean).collect(),
                    false => Vec::new(),
                }),
                mean,
            }
        });
        Self { axes, missing_turns: turns_by_dimensions[mesh.axes().count() - 1] }
    }

    /// The factors at some of the points.
    #[cfg(feature = "mpi")]
    pub fn part(&self, spans: &[super::Span; 3]) -> Self {
        let axes = [0, 1, 2].map(|axis| {
            let (whole, span) = (&self.axes[axis], spans[axis]);
            let select =
                |values: &[f64], len: usize| (0..len).filter_map(|i| values.get(span.global(i)).copied()).collect();
            AxisMetric {
                at_points: select(&whole.at_points, span.len),
                at_faces: select(&whole.at_faces, span.len + 1),
                moments: whole.moments.each_ref().map(|moments| select(moments, span.len)),
                ..*whole
            }
        });
        Self { axes, ..*self }
    }
}

impl Mesh {
    /// Whether the cells are equal and Cartesian.
    #[inline]
    pub fn is_uniform(&self) -> bool {
        self.metric.is_none()
    }

    /// Refuses periodic sides that differ in area, and vertices that would coincide.
    pub(super) fn check_singular_sides(&self, coordinates: Coordinates) -> Result<()> {
        let Some(metric) = &self.metric else { return Ok(()) };
        for (axis, user) in self.axes().filter(|&(axis, _)| metric.axes[axis].role != Role::Other) {
            let (name, turns_round) = (AXIS_NAMES[user], metric.axes[axis].distance_powers.contains(&1));
            if self.periodic[axis] {
                return Err(Error::invalid(
                    "boundary",
                    format!("{name} cannot be periodic in {coordinates} coordinates"),
                ));
            } else if self.layouts[axis] == Layout::Vertex
                && turns_round
                && !(self.has_area(axis, 0) && self.has_area(axis, 1))
            {
                let place = if user == 0 { "r = 0" } else { "a pole" };
                let reason = format!("several vertices would coincide at {place}; use layout = \"cell\"");
                return Err(Error::invalid("layout", reason));
            }
        }
        Ok(())
    }

    /// Whether a side has any area, which one at r = 0 or at a pole has not.
    pub fn has_area(&self, axis: usize, end: usize) -> bool {
        self.metric.as_ref().is_none_or(|metric| metric.axes[axis].at_faces[end * self.points.shape[axis]] != 0.0)
    }

    /// The mean volume of a cell, which turns a sum over control volumes into a true total.
    pub fn mean_volume(&self) -> f64 {
        match &self.metric {
            None => self.points.spacing.iter().product(),
            Some(metric) => metric.axes.iter().fold(metric.missing_turns, |volume, axis| volume * axis.mean),
        }
    }

    /// The factor that each point along an axis contributes to its volume. It is empty on a uniform grid.
    #[inline]
    pub fn volume_factors(&self, along: usize) -> &[f64] {
        self.metric.as_ref().map_or(&[], |metric| &metric.axes[along].moments[metric.axes[along].volume_power])
    }

    /// The factor that point `i` along an axis contributes to its volume.
    #[inline]
    pub fn volume_factor(&self, along: usize, i: usize) -> f64 {
        if self.is_uniform() { self.width(along, i) } else { self.volume_factors(along)[i] }
    }

    /// The control volume of a point.
    #[inline]
    pub fn volume(&self, index: Index) -> f64 {
        self.volume_factor(0, index[0]) * self.volume_factor(1, index[1]) * self.volume_factor(2, index[2])
    }

    #[inline]
    fn area_factor(&self, (axis, end): (usize, usize), along: usize, i: usize) -> f64 {
        match self.metric.as_ref().map(|metric| &metric.axes[along]) {
            None if along == axis => 1.0 / self.points.spacing[axis],
            None => self.width(along, i),
            Some(own) if along == axis => own.at_faces[i + end].powi(own.volume_power as i32) / own.mean,
            Some(other) => other.moments[other.volume_power - other.distance_powers[axis]][i],
        }
    }

    /// The area of the face of a control volume towards one end of an axis.
    #[inline]
    pub fn area(&self, axis: usize, index: Index, end: usize) -> f64 {
        (0..3).map(|along| self.area_factor((axis, end), along, index[along])).product()
    }

    #[inline]
    fn scale_factor(&self, axis: usize, along: usize, i: usize) -> f64 {
        let other = self.metric.as_ref().map(|metric| &metric.axes[along]);
        other.filter(|other| other.distance_powers[axis] == 1).map_or(1.0, |other| other.at_points[i])
    }

    /// The true length of a unit step along an axis at a point: 1, r or r·sin θ.
    #[inline]
    pub fn scale(&self, axis: usize, index: Index) -> f64 {
        (0..3).map(|along| self.scale_factor(axis, along, index[along])).product()
    }

    /// The true length of a [gap](Self::gap).
    #[inline]
    pub fn distance(&self, axis: usize, index: Index, end: usize) -> f64 {
        if self.is_uniform() {
            self.points.spacing[axis]
        } else {
            self.scale(axis, index) * self.gap(axis, index[axis], end)
        }
    }

    /// The true length of a control volume along an axis.
    #[inline]
    pub fn extent(&self, axis: usize, index: Index) -> f64 {
        self.scale(axis, index) * (self.half(axis, index[axis], 0) + self.half(axis, index[axis], 1))
    }

    /// The least and the greatest distance between neighbours along an axis of the whole grid.
    pub fn distances(&self, axis: usize) -> [f64; 2] {
        if self.is_uniform() {
            return [self.points.spacing[axis]; 2];
        } else if let Some(window) = self.window() {
            return window.whole.distances(axis);
        }
        (0..3).fold([1.0; 2], |[least, greatest], along| {
            let factor = |i| if along == axis { self.gap(axis, i, 1) } else { self.scale_factor(axis, along, i) };
            let factors = (0..self.points.shape[along]).map(factor);
            [least * factors.clone().fold(f64::INFINITY, f64::min), greatest * factors.fold(0.0, f64::max)]
        })
    }

    /// The factor that point `i` along one axis contributes to the area over the distance of its upper face across `axis`.
    #[inline]
    pub fn conductance_factor(&self, axis: usize, along: usize, i: usize) -> f64 {
        match along == axis {
            true if self.is_uniform() => 1.0 / self.points.spacing[axis].powi(2),
            true => self.area_factor((axis, 1), along, i) / self.gap(axis, i, 1),
            false => self.area_factor((axis, 1), along, i) / self.scale_factor(axis, along, i),
        }
    }

    /// At any position: the volume of a unit cube of coordinates, and the true length of each of its edges.
    pub fn element(&self, position: [f64; 3]) -> (f64, [f64; 3]) {
        let Some(metric) = &self.metric else { return (1.0 / self.mean_volume(), [1.0; 3]) };
        self.axes().fold((1.0, [1.0; 3]), |(volume, lengths), (along, user)| {
            let AxisMetric { role, volume_power, distance_powers, mean, .. } = metric.axes[along];
            let lever = role.lever(position[user]).max(f64::MIN_POSITIVE);
            let lengths = [0, 1, 2].map(|axis| lengths[axis] * lever.powi(distance_powers[axis] as i32));
            (volume * lever.powi(volume_power as i32) / mean, lengths)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::Grid;

    #[test]
    fn a_ball_has_its_volume_and_its_surface_whatever_axes_the_grid_has() {
        for dimensions in 1..=3 {
            let grid = Grid::new(&[3, 5, 4][..dimensions]).upper(&[2.0, PI, TAU][..dimensions]).layout(Layout::Cell);
            let grid = grid.edges(0, [0.0, 0.3, 1.0, 2.0]).coordinates(Coordinates::Spherical);
            let mesh = Mesh::new(&grid, [false; 3]).unwrap();
            let (radial, unit) = (mesh.points.in_user_order()[0], mesh.mean_volume());
            let volume: f64 = mesh.points.indices().map(|index| unit * mesh.volume(index)).sum();
            let outermost = mesh.points.indices().filter(|index| index[radial] == 2);
            let surface: f64 = outermost.map(|index| unit * mesh.area(radial, index, 1)).sum();
            assert!((volume - 32.0 * PI / 3.0).abs() < 1e-12 && (surface - 16.0 * PI).abs() < 1e-12);
            assert!(!mesh.has_area(radial, 0));
        }
    }
}
