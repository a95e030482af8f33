//! Interpolating moving least squares near a body (Lancaster and Salkauskas, 1981).
//!
//! A quadratic is fitted to the points that open links join to the position, and to the values on their walls. So nothing from
//! inside a body or from behind a foil enters it.

use super::{ABSENT, Probe, Site};
use crate::discrete::bodies::{Position, Union, between};
use crate::mesh::{Index, Sampler};

/// The monomials of a quadratic in three variables.
const TERMS: usize = 10;
/// Points are taken up to this many links from the first, and this many along any one axis.
const REACH: (i32, i32) = (3, 2);
/// A point whose k differs from its neighbour's by more than this factor lies in another material.
const SAME_MATERIAL: f64 = 1.5;
/// A position that lies this share of a link inside a surface still counts as on it.
const ON_THE_SURFACE: f64 = 1e-6;
/// The penalties on the linear and on the quadratic terms, which drop those that the samples leave undetermined.
const PENALTIES: [f64; 2] = [1e-12, 1e-6];

#[derive(Clone, Copy)]
enum Datum {
    /// The u of a point, which lies this many points from the first along each axis.
    Point(Index, [i32; 3]),
    /// A known value, to which the rise of a floating body is still to be added.
    Wall(usize, f64),
    /// The value of a body at a position.
    Surface(usize, Position),
}

#[derive(Clone, Copy)]
struct Sample {
    datum: Datum,
    /// The step in coordinates from the position, and what periodic jumps add to the datum.
    step: [f64; 3],
    lift: f64,
}

/// The samples around one position. Its memory serves for many.
#[derive(Default)]
pub(super) struct Fit {
    samples: Vec<Sample>,
    walls: Vec<Sample>,
    /// The size of a cell along each axis, which is the unit of the fit.
    widths: [f64; 3],
    /// The Cholesky factor of the normal equations.
    factor: [[f64; TERMS]; TERMS],
}

impl Sample {
    fn moved(self, axis: usize, by: f64, datum: Datum, lift: f64) -> Self {
        let mut step = self.step;
        step[axis] += by;
        Self { datum, step, lift: self.lift + lift }
    }

    /// The sample at the neighbour of its point.
    fn next(self, probe: &Probe, axis: usize, end: usize) -> Option<Self> {
        let (Datum::Point(index, mut away), mesh) = (self.datum, &probe.mesh) else { return None };
        away[axis] += [-1, 1][end];
        let (next, gap) = (mesh.neighbour(index, axis, end)?, [-1.0, 1.0][end] * mesh.gap(axis, index[axis], end));
        Some(self.moved(axis, gap, Datum::Point(next, away), probe.jumps.towards(mesh, axis, index, end)))
    }
}

impl Fit {
    /// Finds the samples for a site. Returns false if it has none, as inside a body.
    pub fn gather(&mut self, probe: &Probe, site: &Site) -> bool {
        let mesh = &probe.mesh;
        self.widths = [0, 1, 2].map(|axis| mesh.gap(axis, site.index[axis], usize::from(site.step[axis] > 0.0)));
        self.walls.clear();
        let first = self.first_point(probe, site);
        self.samples.clear();
        match first {
            Some(first) => self.flood(probe, first),
            None if probe.body_at(probe.position(site)).is_some() => return false,
            None => self.cast_rays(probe, site),
        }
        self.samples.append(&mut self.walls);
        self.factorise();
        !self.samples.is_empty()
    }

    /// The nearest of the points around a site that it can see, or else the one of its own cut cell.
    fn first_point(&mut self, probe: &Probe, site: &Site) -> Option<Sample> {
        let own = Sample { datum: Datum::Point(site.index, [0; 3]), step: site.step.map(|step| -step), lift: 0.0 };
        let (corners, widths, position) = (&mut self.samples, self.widths, probe.position(site));
        corners.clear();
        corners.push(own);
        for (axis, _) in probe.mesh.axes() {
            for corner in 0..corners.len() {
                corners.extend(corners[corner].next(probe, axis, usize::from(site.step[axis] > 0.0)));
            }
        }
        let is_present =
            |sample: &Sample| matches!(sample.datum, Datum::Point(index, _) if probe.flags_at(index) & ABSENT == 0);
        let distance = |sample: &Sample| (0..3).map(|axis| (sample.step[axis] / widths[axis]).powi(2)).sum::<f64>();
        corners.retain(is_present);
        corners.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
        let is_seen = |sample: &Sample| {
            let mut point = position;
            probe.mesh.axes().for_each(|(axis, user)| point[user] += sample.step[axis]);
            let start = between(position, point, ON_THE_SURFACE);
            (0..probe.bodies.shapes.len())
                .all(|body| Union { shapes: &probe.bodies.shapes, members: &[body] }.is_clear(start, point))
        };
        let is_cut = || {
            let outside = probe.bodies.shapes.iter().all(|shape| shape.level(position) >= 0.0);
            outside && probe.open_volumes.get(probe.mesh.points.offset(site.index)).is_some_and(|&share| share != 1.0)
        };
        corners.iter().copied().find(is_seen).or_else(|| Some(own).filter(|own| is_present(own) && is_cut()))
    }

    /// Spreads from the first point along open links, and collects the walls on the way.
    fn flood(&mut self, probe: &Probe, first: Sample) {
        let Datum::Point(index, _) = first.datum else { return };
        let bit = |away: [i32; 3]| 1_u128 << away.iter().fold(0, |bit, away| bit * (2 * REACH.1 + 1) + away + REACH.1);
        let (mesh, mut seen, mut done) = (&probe.mesh, bit([0; 3]), 0);
        self.samples.push(Sample { datum: Datum::Point(index, [0; 3]), ..first });
        while let Some(&sample @ Sample { datum: Datum::Point(index, _), .. }) = self.samples.get(done) {
            let flags = probe.flags_at(index);
            done += 1;
            for [axis, _, end] in mesh.ends().filter(|&[axis, _, end]| flags >> (2 * axis + end) & 1 == 0) {
                let Some(next @ Sample { datum: Datum::Point(beyond, away), .. }) = sample.next(probe, axis, end)
                else {
                    continue;
                };
                let is_in_reach =
                    away[axis].abs() <= REACH.1 && away.iter().map(|away| away.abs()).sum::<i32>() <= REACH.0;
                let is_alike = || {
                    let [a, b] = [index, beyond].map(|index| probe.k.within(axis, index));
                    a.max(b) < SAME_MATERIAL * a.min(b)
                        && probe.k.above(axis, [beyond, index][end]) * SAME_MATERIAL > a.min(b)
                };
                if is_in_reach
                    && seen & bit(away) == 0
                    && probe.flags_at(beyond) & ABSENT == 0
                    && (probe.k.constant(axis).is_some() || is_alike())
                {
                    seen |= bit(away);
                    self.samples.push(next);
                }
            }
            let walls =
                if flags & (ABSENT - 1) == 0 { &[][..] } else { probe.bodies.walls_at(mesh.points.offset(index)) };
            for (wall, link) in
                walls.iter().filter(|wall| wall.term.conductance > 0.0).filter_map(|wall| Some((wall, wall.link?)))
            {
                let step = link.fraction * link.span(mesh, index);
                self.walls.push(sample.moved(link.axis, step, Datum::Wall(wall.body, wall.given_u()), 0.0));
            }
        }
    }

    /// In a gap that holds no point, looks along the axes for the electrodes and the side that bound it.
    fn cast_rays(&mut self, probe: &Probe, site: &Site) {
        let (mesh, position, bodies) = (&probe.mesh, probe.position(site), &probe.bodies);
        let members: Vec<usize> = (0..bodies.shapes.len()).collect();
        let (all, origin) = (
            Union { shapes: &bodies.shapes, members: &members },
            Sample { datum: Datum::Wall(0, 0.0), step: [0.0; 3], lift: 0.0 },
        );
        for [axis, user, end] in mesh.ends() {
            let (mut ray, length) = ([position; 2], [-1.0, 1.0][end] * self.widths[axis]);
            ray[1][user] += length;
            let share = all.spans_between(ray).first().filter(|span| span.is_on_surface[1]).map(|span| span.ends[1]);
            let hit = share.map(|share| (share, all.body_at(ray, share, 1)));
            let mut to_sides = bodies
                .bridges
                .iter()
                .filter(|bridge| bridge.far.is_none() && bridge.offset == mesh.points.offset(site.index));
            if let Some((share, body)) = hit.filter(|&(_, body)| bodies.conditions[body].gives_u()) {
                self.walls.push(origin.moved(
                    axis,
                    share * length,
                    Datum::Surface(body, between(ray[0], ray[1], share)),
                    0.0,
                ));
            } else if let Some(bridge) = to_sides.find(|bridge| {
                hit.is_none() && (bridge.link.axis, bridge.link.end) == (axis, end) && bridge.term.gain != 0.0
            }) {
                let on_side = bridge.u - bridge.flow() * bridge.term.resistance / bridge.term.area;
                let body = if bridge.term.alpha == 0.0 { bridge.near.0 } else { usize::MAX };
                self.walls.push(origin.moved(
                    axis,
                    mesh.corners[end][user] - position[user],
                    Datum::Wall(body, on_side),
                    0.0,
                ));
            }
        }
    }

    /// The monomials at a sample, and its weight. That is nearly infinite at the position itself, so the fit interpolates.
    fn basis(&self, sample: &Sample) -> ([f64; TERMS], f64) {
        let [x, y, z] = [0, 1, 2].map(|axis| sample.step[axis] / self.widths[axis]);
        let square = x * x + y * y + z * z;
        ([1.0, x, y, z, x * x, y * y, z * z, x * y, x * z, y * z], 1.0 / ((square + 1e-12) * (1.0 + square)))
    }

    fn factorise(&mut self) {
        let mut matrix = [[0.0; TERMS]; TERMS];
        (1..TERMS).for_each(|term| matrix[term][term] = PENALTIES[usize::from(term > 3)]);
        for (basis, weight) in self.samples.iter().map(|sample| self.basis(sample)) {
            for (row, own) in matrix.iter_mut().zip(basis) {
                row.iter_mut().zip(basis).for_each(|(entry, other)| *entry += weight * own * other);
            }
        }
        for (row, column) in (0..TERMS).flat_map(|row| (0..=row).map(move |column| (row, column))) {
            let rest =
                matrix[row][column] - (0..column).map(|inner| matrix[row][inner] * matrix[column][inner]).sum::<f64>();
            matrix[row][column] =
                if row == column { rest.max(0.5 * PENALTIES[0]).sqrt() } else { rest / matrix[column][column] };
        }
        self.factor = matrix;
    }

    fn solve(&self, mut values: [f64; TERMS]) -> [f64; TERMS] {
        let factor = &self.factor;
        for row in 0..TERMS {
            values[row] = (values[row] - (0..row).map(|inner| factor[row][inner] * values[inner]).sum::<f64>())
                / factor[row][row];
        }
        for row in (0..TERMS).rev() {
            let known: f64 = (row + 1..TERMS).map(|inner| factor[inner][row] * values[inner]).sum();
            values[row] = (values[row] - known) / factor[row][row];
        }
        values
    }

    /// u, and its gradient along the internal axes. The last argument has the rise of each body, and its value at a position.
    pub fn evaluate(
        &self,
        probe: &Probe,
        site: &Site,
        u: &Sampler,
        (rises, on_body): (&[f64], &dyn Fn(usize, Position) -> f64),
    ) -> (f64, [f64; 3]) {
        let value = |sample: &Sample| {
            sample.lift
                + match sample.datum {
                    Datum::Point(index, _) => u.at(index),
                    Datum::Wall(body, value) => value + rises.get(body).unwrap_or(&0.0),
                    Datum::Surface(body, position) => on_body(body, position),
                }
        };
        // Differences from the first sample keep a large constant from costing digits.
        let (level, mut moments) = (value(&self.samples[0]), [0.0; TERMS]);
        for sample in &self.samples {
            let ((basis, weight), rise) = (self.basis(sample), value(sample) - level);
            moments.iter_mut().zip(basis).for_each(|(moment, term)| *moment += weight * term * rise);
        }
        let (terms, (_, lengths)) = (self.solve(moments), probe.mesh.element(probe.position(site)));
        (level + terms[0], [0, 1, 2].map(|axis| terms[1 + axis] / (self.widths[axis] * lengths[axis].max(1e-150))))
    }

    pub fn has_points(&self) -> bool {
        matches!(self.samples[0].datum, Datum::Point(..))
    }

    /// The weight of each point in the value of the fit.
    pub fn weights(&self) -> impl Iterator<Item = (Index, f64)> {
        let dual = self.solve(std::array::from_fn(|term| f64::from(term == 0)));
        self.samples.iter().filter_map(move |sample| {
            let (Datum::Point(index, _), (basis, weight)) = (sample.datum, self.basis(sample)) else { return None };
            Some((index, weight * basis.iter().zip(dual).map(|(term, dual)| term * dual).sum::<f64>()))
        })
    }
}
