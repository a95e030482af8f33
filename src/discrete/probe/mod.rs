//! A solution and its gradient at any position, and the transpose of that, which spreads point sources over the grid.
//!
//! Away from bodies the points around a position are interpolated. Near one, a quadratic is fitted to the points and the
//! walls on that side of its surface.

mod fit;
mod interpolate;

use ndarray::{Array1, Array2, ArrayD, ArrayRef, Ix1, Ix2};

use self::fit::Fit;
use super::bodies::{Bodies, Geometry, Place, Position, given_u};
use super::boundaries::Boundaries;
use super::conductance::FaceConductance;
use super::jumps::Jumps;
use crate::mesh::{Index, Mesh, Sampler};
use crate::problem::{Error, Field, Problem, Result};
use crate::runtime::{ThreadPool, memory};

/// A position may lie outside the box by this share of its length.
const SLACK: f64 = 1e-9;
/// Each position costs about as much as this many points of a sweep.
const POINTS_PER_POSITION: usize = 64;

/// The flags of a point. The six bits below these mark its closed links, at `2·axis + end`.
const ABSENT: u8 = 1 << 6;
const NEAR_A_BODY: u8 = 1 << 7;

/// What [`Probe::sample`] returns.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Samples {
    /// u at each position.
    pub u: Array1<f64>,
    /// One row for each position, in physical components.
    pub gradient: Array2<f64>,
}

/// Reads solutions of one problem at any positions, right up to the surfaces of its bodies. It borrows nothing, and once it is
/// built, the cost of a call does not grow with the volume of the grid.
///
/// ```
/// use vcycle::{Grid, Options, Probe, Problem, ndarray::array};
/// let problem = Problem::new(Grid::new([50]));
/// let probe = Probe::new(&problem)?;
/// let f = probe.point_sources(&array![[0.33]], &array![2.0])?;
/// let u = vcycle::solve(&problem, &f, &Options::new())?.u;
/// let samples = probe.sample(&u, &array![[0.1], [0.9]])?;
/// assert!((samples.u[0] - 0.134).abs() < 1e-6 && (samples.gradient[[1, 0]] + 0.66).abs() < 1e-6);
/// # Ok::<(), vcycle::Error>(())
/// ```
pub struct Probe {
    mesh: Mesh,
    k: FaceConductance<'static>,
    bodies: Bodies,
    /// The share of each control volume that lies outside the bodies, or nothing if they cut none.
    open_volumes: Vec<f64>,
    /// This is empty if there are no bodies.
    flags: Vec<u8>,
    jumps: Jumps,
}

/// A position, as the point in whose control volume it lies and the step in coordinates from there.
#[derive(Clone, Copy)]
struct Site {
    index: Index,
    step: [f64; 3],
    /// What periodic jumps add to u, because the position lies some periods away.
    lift: f64,
}

impl std::fmt::Debug for Probe {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Probe").field("shape", &self.mesh.points.user_shape()).finish_non_exhaustive()
    }
}

fn flags(mesh: &Mesh, Boundaries { bodies, openings, holders, .. }: &Boundaries) -> Result<Vec<u8>> {
    let (points, mut flags) = (&mesh.points, memory::zeroed::<u8>(mesh.points.len())?);
    ThreadPool::default().update(&mut flags, |at, _| match holders.is_in_body(at) || openings.volume(at) == 0.0 {
        true => ABSENT | NEAR_A_BODY,
        false if openings.is_whole(at) => 0,
        false => (0..6)
            .fold(NEAR_A_BODY, |flags, face| flags | u8::from(openings.face(at, face / 2, face % 2) == 0.0) << face),
    });
    for wall in &bodies.walls {
        flags[wall.offset] |= NEAR_A_BODY | wall.link.map_or(0, |link| 1 << (2 * link.axis + link.end));
    }
    // The mark spreads to every point whose interpolation would read a marked one. At a side that reaches two points inwards.
    for (axis, _) in mesh.axes() {
        let before = flags.clone();
        ThreadPool::default().update(&mut flags, |at, own| {
            let next = [0, 1].map(|end| mesh.neighbour(points.index(at), axis, end));
            let beyond =
                (0..2).filter(|&end| next[1 - end].is_none()).filter_map(|end| mesh.neighbour(next[end]?, axis, end));
            next.into_iter()
                .flatten()
                .chain(beyond)
                .fold(own, |own, next| own | before[points.offset(next)] & NEAR_A_BODY)
        });
    }
    Ok(flags)
}

impl Probe {
    /// Finds the surfaces and the materials of a problem. Build it again after a change to those or to a body's value.
    pub fn new(problem: &Problem) -> Result<Self> {
        let (mesh, pool) = (problem.mesh()?, &ThreadPool::default());
        let geometry = Geometry::find(problem, &mesh, pool)?;
        let cleared = geometry.cleared(problem, &mesh, pool)?;
        // A k that depends on u is taken to be smooth.
        let k = cleared.k.map(|k| Ok(if k.nonlinear().is_some() { 1.0.into() } else { k.clone() }))?;
        let k = FaceConductance::new(&k, &mesh, pool)?.into_owned();
        let mut boundaries = Boundaries::new(problem, &mesh, &k, geometry, pool)?;
        boundaries.bodies.read_values(problem, &mesh)?;
        let flags = if problem.bodies.is_empty() { Vec::new() } else { flags(&mesh, &boundaries)? };
        let (open_volumes, jumps) = (boundaries.openings.volumes(), Jumps::new(&problem.sides, &mesh));
        Ok(Self { mesh, k, bodies: boundaries.bodies, open_volumes, flags, jumps })
    }

    fn check(&self, positions: &ArrayRef<f64, Ix2>) -> Result<()> {
        Error::check_shape("points", &[positions.nrows(), self.mesh.axes().count()], positions.shape())
    }

    fn locate(&self, positions: &ArrayRef<f64, Ix2>, number: usize) -> Result<Site> {
        let (mesh, mut site) = (&self.mesh, Site { index: [0; 3], step: [0.0; 3], lift: 0.0 });
        for (axis, user) in mesh.axes() {
            let (value, lower, length) = (positions[[number, user]], mesh.face_coordinate(axis, 0), mesh.length(user));
            let periods = if mesh.periodic[axis] { ((value - lower) / length).floor() } else { 0.0 };
            let coordinate = value - periods * length;
            if !(-SLACK..=1.0 + SLACK).contains(&((coordinate - lower) / length)) {
                let requirement = "finite and inside the box";
                return Err(Error::Value { name: "points".into(), index: vec![number, user], value, requirement });
            }
            let (below, _) = mesh.points.locate(axis, [coordinate; 3]);
            let i = below
                + usize::from(
                    below + 1 < mesh.points.shape[axis] && coordinate >= mesh.face_coordinate(axis, below + 1),
                );
            (site.index[axis], site.step[axis]) = (i, coordinate - mesh.points.coordinate(axis, i));
            site.lift += periods * self.jumps.0[axis];
        }
        Ok(site)
    }

    fn position(&self, site: &Site) -> Position {
        let mut position = self.mesh.points.position(site.index);
        self.mesh.axes().for_each(|(axis, user)| position[user] += site.step[axis]);
        position
    }

    fn flags_at(&self, index: Index) -> u8 {
        self.flags.get(self.mesh.points.offset(index)).copied().unwrap_or(0)
    }

    /// The body in which a position lies. An electrode comes before any other.
    fn body_at(&self, position: Position) -> Option<usize> {
        let around = (0..self.bodies.shapes.len()).filter(|&body| self.bodies.shapes[body].level(position) <= 0.0);
        around.min_by_key(|&body| !self.bodies.conditions[body].gives_u())
    }

    /// The solution `u` and its gradient at positions that are given as rows, in the grid's own coordinates. Inside an
    /// electrode u is its value, inside any other body zero, and the gradient is zero in both.
    pub fn sample<'f>(&self, u: impl Into<Field<'f>>, points: &ArrayRef<f64, Ix2>) -> Result<Samples> {
        self.sample_field(&u.into(), points)
    }

    fn sample_field(&self, u: &Field, points: &ArrayRef<f64, Ix2>) -> Result<Samples> {
        let (mesh, pool, conditions) = (&self.mesh, ThreadPool::default(), &self.bodies.conditions);
        self.check(points)?;
        let field = Sampler::new("u", u, &mesh.points)?;
        let floats = self.bodies.floating().next().is_some();
        let rises = if floats {
            self.bodies.rises_for_charges(mesh, &field.values(&pool)?)
        } else {
            vec![0.0; conditions.len()]
        };
        let samplers = conditions.iter().map(|body| body.samplers(&mesh.points)).collect::<Result<Vec<_>>>()?;
        let on_body = |body: usize, position: Position| {
            let place = Place::new(&self.bodies.shapes[body], mesh, position);
            if conditions[body].gives_u() {
                given_u(&samplers[body], mesh, place, &self.jumps) + rises[body]
            } else {
                0.0
            }
        };
        let mut values = memory::zeroed::<[f64; 4]>(points.nrows())?;
        let mut rest = &mut values[..];
        let parts = pool.cut(points.nrows(), POINTS_PER_POSITION).into_iter();
        let parts = parts.filter_map(|numbers| Some((numbers.clone(), rest.split_off_mut(..numbers.len())?))).collect();
        let outcomes = pool.map(parts, |(numbers, part): (std::ops::Range<usize>, &mut [[f64; 4]])| {
            let mut fit = Fit::default();
            for (number, out) in numbers.zip(part) {
                let site = self.locate(points, number)?;
                let (value, gradient) = match self.flags_at(site.index) & NEAR_A_BODY {
                    0 => self.interpolate(&site, &field),
                    _ if fit.gather(self, &site) => fit.evaluate(self, &site, &field, (&rises, &on_body)),
                    _ => (
                        self.body_at(self.position(&site)).map_or(0.0, |body| on_body(body, self.position(&site))),
                        [0.0; 3],
                    ),
                };
                out[3] = value + site.lift;
                mesh.axes().for_each(|(axis, user)| out[user] = gradient[axis]);
                if !out.iter().all(|value| value.is_finite()) {
                    return Err(Error::invalid("u", format!("is not finite near point {number}")));
                }
            }
            Ok(())
        });
        outcomes.into_iter().collect::<Result<()>>()?;
        Ok(Samples {
            u: values.iter().map(|all| all[3]).collect(),
            gradient: Array2::from_shape_fn(points.raw_dim(), |(number, user)| values[number][user]),
        })
    }

    /// The field f that holds a source of each rate at each position. It is the transpose of [`Self::sample`], so beside an
    /// electrode a part of a source is left out, as it would go straight into that.
    pub fn point_sources(&self, points: &ArrayRef<f64, Ix2>, rates: &ArrayRef<f64, Ix1>) -> Result<ArrayD<f64>> {
        let (mesh, mut fit) = (&self.mesh, Fit::default());
        self.check(points)?;
        Error::check_shape("rates", &[points.nrows()], rates.shape())?;
        let mut f = memory::zeroed::<f64>(mesh.points.len())?;
        for (number, &rate) in rates.iter().enumerate() {
            let site = self.locate(points, number)?;
            let mut add = |index: Index, weight: f64| {
                let offset = mesh.points.offset(index);
                let volume = mesh.mean_volume() * mesh.volume(index) * self.open_volumes.get(offset).unwrap_or(&1.0);
                f[offset] += rate * weight / volume;
            };
            if !rate.is_finite() {
                return Err(Error::Value {
                    name: "rates".into(),
                    index: vec![number],
                    value: rate,
                    requirement: "finite",
                });
            } else if self.flags_at(site.index) & NEAR_A_BODY == 0 {
                self.weights(&self.taps(&site), None).for_each(|(index, weight, _)| add(index, weight));
            } else if fit.gather(self, &site) && fit.has_points() {
                fit.weights().for_each(|(index, weight)| add(index, weight));
            } else if rate != 0.0 {
                let body = self.body_at(self.position(&site)).map(|body| &self.bodies.conditions[body].name);
                let place = body.map_or("in a gap that holds no point of the grid".into(), |name| {
                    format!("inside the body \"{name}\"")
                });
                return Err(Error::invalid("points", format!("source {number} lies {place}")));
            }
        }
        Ok(mesh.points.user_array(f))
    }
}
