//! Open sides, beyond which the medium goes on for ever (James, 1977).
//!
//! They are Dirichlet sides whose values are unknown. Take from u the harmonic function that has the same values on them.
//! What is left is zero there, and its flux through the sides is a layer of charge which, seen from outside, stands for all
//! that the box holds. The values are right when they are the potential of that layer in free space.

mod green;
mod layer;

use self::green::Green;
use self::layer::{Layer, Sheet};
use super::System;
use super::boundaries::Boundaries;
use super::boundary_face::BoundaryFace;
use super::conductance::FaceConductance;
use super::fixed::{Holder, value_of_sides};
use crate::mesh::{Index, Mesh, Sampler};
use crate::problem::{Coordinates, Error, Field, Grid, Problem, Result};

/// With fewer points along an axis, the flux through its sides cannot be recovered from a solution.
const FEWEST_POINTS: usize = 3;
/// A k that varies by less than this share along the sides is constant. The same share of their largest size is allowed of b and c.
const NEGLIGIBLE: f64 = 1e-9;

/// What lies along the open sides of a problem.
#[derive(Clone, Debug)]
pub(crate) struct OpenMedium {
    pub grid: Grid,
    k: f64,
    /// Whether the box holds nothing but that medium and sources, so that the layer does not depend on the values.
    pub is_empty: bool,
}

/// The point from which the flow through a side is taken, and the area over the length of the link from it to the side.
fn inner_point(mesh: &Mesh, &BoundaryFace { axis, end, .. }: &BoundaryFace, index: Index) -> (Index, f64) {
    match (mesh.half(axis, index[axis], end), mesh.neighbour(index, axis, 1 - end)) {
        (0.0, Some(inner)) => (inner, mesh.area(axis, index, 1 - end) / mesh.distance(axis, index, end)),
        (half, _) => (index, mesh.area(axis, index, end) / half),
    }
}

impl OpenMedium {
    /// Returns `None` if no side is open, and refuses what cannot go on for ever.
    pub(super) fn of(
        problem: &Problem,
        mesh: &Mesh,
        k: &FaceConductance,
        boundaries: &Boundaries,
    ) -> Result<Option<Self>> {
        let (Boundaries { sides, bodies, openings, holders }, grid) = (boundaries, &problem.grid);
        if !problem.sides.are_open(grid.cells.len()) {
            return Ok(None);
        }
        let refuse = |need: String| Err(Error::invalid("boundary", format!("open sides need {need}")));
        let is_open = |axis, end| sides.iter().any(|side| (side.axis, side.end) == (axis, end) && side.is_open());
        if grid.cells.len() == 1
            || !matches!(grid.coordinate_system(), Coordinates::Cartesian | Coordinates::Axisymmetric)
        {
            return refuse("a Cartesian grid in 2D or 3D, or an axisymmetric one".into());
        } else if !mesh.ends().all(|[axis, _, end]| is_open(axis, end) || !mesh.has_area(axis, end)) {
            return refuse("every side that has an area to be open; use all = \"open\"".into());
        } else if mesh.axes().any(|(axis, _)| mesh.points.shape[axis] < FEWEST_POINTS) {
            return refuse(format!("at least {FEWEST_POINTS} points along each axis"));
        }
        let terms = problem.b.iter().flatten().map(|b| ("b", b)).chain([("c", &problem.c)]);
        let terms = terms.filter(|(_, field)| field.constant() != Some(0.0)).map(|(name, field)| {
            let sampler = Sampler::new(name, field, &mesh.points)?;
            Ok((name, mesh.points.indices().map(|index| sampler.at(index).abs()).fold(0.0, f64::max), sampler))
        });
        let (terms, medium) = (terms.collect::<Result<Vec<_>>>()?, k.within(2, [0, 0, mesh.points.shape[2] - 1]));
        for side in sides.iter().filter(|side| side.is_open()) {
            for (index, _) in side.touching() {
                let (offset, inner) = (mesh.points.offset(index), inner_point(mesh, side, index).0);
                let differs =
                    |index| mesh.axes().any(|(axis, _)| (k.within(axis, index) - medium).abs() > NEGLIGIBLE * medium);
                let term = terms.iter().find(|(_, largest, field)| field.at(index).abs() > NEGLIGIBLE * largest);
                let acts = |u| problem.g.as_ref().is_some_and(|g| g.value(mesh.points.position(index), u).abs() > 0.0);
                let need = match term {
                    _ if holders.at(offset).is_some()
                        || !openings.is_whole(offset)
                        || !bodies.walls_at(offset).is_empty() =>
                    {
                        "a gap between them and every body or fixed point".into()
                    }
                    _ if medium == 0.0 || differs(index) || differs(inner) => {
                        "k to be one positive constant along them".into()
                    }
                    Some((name, ..)) => format!("{name} to be zero along them"),
                    None if [-1.0, 0.0, 1.0].into_iter().any(acts) => "g to be zero along them".into(),
                    None => continue,
                };
                return refuse(format!(
                    "{need}, which fails on {} at index {:?}",
                    side.side,
                    mesh.points.user_index(index)
                ));
            }
        }
        let is_empty = k.range[0] == k.range[1]
            && terms.iter().all(|(_, largest, _)| *largest == 0.0)
            && problem.g.is_none()
            && problem.bodies.is_empty()
            && problem.fixed.is_none();
        Ok(Some(Self { grid: grid.clone(), k: medium, is_empty }))
    }
}

/// All the space beyond the open sides of one grid. Values on the sides are listed side by side, in storage order.
pub(crate) struct Exterior {
    layer: Layer,
    /// For each point of the sides, the offset of its inner point, and the true area over the length of the link from that.
    taps: Vec<(usize, f64)>,
}

impl Exterior {
    pub fn new(system: &System) -> Self {
        let (mesh, unit, mut taps) = (&system.mesh, system.mesh.mean_volume(), Vec::new());
        let sheet = |side: &BoundaryFace| {
            let (user, mut corners) = (mesh.points.axes[side.axis].unwrap_or(0), mesh.corners);
            corners[1 - side.end][user] = corners[side.end][user];
            let lines = [[1, 2], [0, 2], [0, 1]][side.axis].map(|axis: usize| {
                (
                    mesh.points.axes[axis],
                    (0..mesh.points.shape[axis]).map(|i| mesh.points.coordinate(axis, i)).collect(),
                )
            });
            let areas: Vec<f64> =
                side.touching().map(|(index, _)| unit * mesh.area(side.axis, index, side.end)).collect();
            let inner = side.touching().map(|(index, _)| inner_point(mesh, side, index));
            taps.extend(inner.map(|(index, conductance)| (mesh.points.offset(index), unit * conductance)));
            Sheet { corners, lines, areas }
        };
        let sheets = system.open_sides().map(sheet).collect();
        let green = match mesh.axes().count() {
            3 => Green::Point,
            _ if mesh.points.is_axisymmetric => Green::Ring,
            _ => Green::Line,
        };
        Self { layer: Layer::new(green, sheets, &system.pool), taps }
    }

    pub fn len(&self) -> usize {
        self.layer.len()
    }

    /// The values that the sides should have, given u less the harmonic function of their present values, as `excess`.
    pub fn side_values(&self, system: &System, f: &Field, excess: &dyn Fn(usize) -> f64) -> Result<Vec<f64>> {
        let (mesh, f) = (&system.mesh, Sampler::new("f", f, &system.mesh.points)?);
        let per_source = mesh.mean_volume() / system.open.as_ref().map_or(1.0, |medium| medium.k);
        // A vertex on the sides has no equation, so the source in its control volume joins the layer.
        let own_source = |side: &BoundaryFace, index: Index| {
            let f = side.fixed_value(index).map(|_| f.at(index)).filter(|f| f.is_normal())?;
            let sides = system.open_sides().filter(|side| side.fixed_value(index).is_some()).count();
            Some(f * mesh.volume(index) * per_source / sides as f64)
        };
        let sources = system.open_sides().flat_map(|side| side.touching().map(move |(index, _)| (side, index)));
        let charges = self.taps.iter().zip(sources).map(|(&(inner, conductance), (side, index))| {
            conductance * excess(inner) + own_source(side, index).unwrap_or(0.0)
        });
        Ok(self.layer.potential(&charges.collect::<Vec<_>>(), &system.pool))
    }
}

impl System {
    fn open_sides(&self) -> impl Iterator<Item = &BoundaryFace> {
        self.boundary_faces.iter().filter(|side| side.is_open())
    }

    /// Gives the open sides their values, as an [`Exterior`] lists them.
    pub fn set_open_sides(&mut self, values: &[f64]) {
        let terms = self.boundary_faces.iter_mut().filter(|side| side.is_open()).flat_map(BoundaryFace::terms_mut);
        terms.zip(values).for_each(|(term, &value)| term.value = value);
        for point in self.fixed.iter_mut().filter(|point| point.holder == Holder::Sides) {
            point.value = value_of_sides(&self.boundary_faces, self.mesh.points.index(point.offset));
        }
        self.collect_inflow();
    }
}
