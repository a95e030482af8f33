//! The level set of a body as the solver reads it: negative inside, at any position, and continued across periodic sides.

use std::sync::Arc;

use super::segment::Union;
use crate::mesh::{Mesh, Sampler};
use crate::problem::expression::{Bounds, Expression};
use crate::problem::{Field, PositionFunction, Result, Source};
use crate::runtime::ThreadPool;

/// An x, y and z.
pub(in crate::discrete) type Position = [f64; 3];

/// Where a side holds against a body that only touches it, the shape is read this share of a cell inside the box.
const INSET: f64 = 1e-8;

enum Levels {
    /// An expression, whose values interval arithmetic can bound.
    Formula(Arc<Expression>),
    Closure(PositionFunction<'static>),
    /// The values at the points, in storage order.
    Array(Vec<f64>),
}

pub(in crate::discrete) struct Shape {
    /// What messages call it.
    pub name: String,
    levels: Levels,
    /// Whether the user's field is 1 inside and 0 outside.
    is_mask: bool,
    mesh: Mesh,
    /// The corners of the box in which the field is read.
    room: [Position; 2],
    /// The length of each of the user's axes that is periodic, and zero for the others.
    periods: [f64; 3],
    /// What is added to a position to reach each copy of the body that enters the box. The first is zero.
    shifts: Vec<Position>,
}

impl std::fmt::Debug for Shape {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

pub(in crate::discrete) fn between(from: Position, to: Position, share: f64) -> Position {
    [0, 1, 2].map(|user| from[user] + share * (to[user] - from[user]))
}

/// Estimates the range of a function over a box from its values at the corners and the centre. A fold between the corners
/// shows as a difference between their mean and the centre, and is no deeper than that times their number.
pub(super) fn estimated_range(corners: &[f64], centre: f64) -> [f64; 2] {
    let fold = corners.iter().map(|level| level - centre).sum::<f64>().abs();
    let [low, high] = corners.iter().fold([centre; 2], |[low, high], &level| [low.min(level), high.max(level)]);
    [low - fold, high + fold]
}

impl Shape {
    pub fn new(name: String, field: &Field<'static>, mesh: &Mesh, pool: &ThreadPool) -> Result<Self> {
        let (sampler, whole, team) = (Sampler::new(&name, field, &mesh.points)?, mesh.whole(), mesh.team());
        let levels = match &field.0 {
            Source::Function { formula: Some(formula), .. } if formula.can_be_bounded() => {
                Levels::Formula(formula.clone())
            }
            Source::Function { function, .. } => Levels::Closure(function.clone()),
            _ => {
                let values = sampler.values(pool)?.into_owned();
                sampler.range(pool, &values, f64::MIN, "finite")?;
                Levels::Array(values)
            }
        };
        let values = || mesh.points.indices().map(|index| sampler.at(index));
        let is_mask = team.all(values().all(|value| value == 0.0 || value == 1.0))
            && team.any(values().any(|value| value == 0.0));
        let mut periods = [0.0; 3];
        for (_, user) in whole.axes().filter(|&(axis, _)| whole.periodic[axis]) {
            periods[user] = whole.corners[1][user] - whole.corners[0][user];
        }
        let mut shape =
            Self { name, levels, is_mask, mesh: mesh.clone(), room: whole.corners, periods, shifts: vec![[0.0; 3]] };
        shape.shifts = shape.copies();
        Ok(shape)
    }

    /// Finds the copies of the body that periodic sides bring into the box. A body goes on beyond such a side if it reaches
    /// the side, does not already repeat, and ends within one more period, as a half space does not.
    fn copies(&mut self) -> Vec<Position> {
        let (whole, mut shifts) = (self.mesh.whole().clone(), vec![[0.0; 3]]);
        if self.is_array() {
            return shifts;
        }
        let (room, periods) = (self.room, std::mem::take(&mut self.periods));
        self.room = [[f64::MIN; 3], [f64::MAX; 3]];
        for (axis, user) in whole.axes().filter(|&(axis, _)| whole.periodic[axis]) {
            let at = |mut position: Position, coordinate: f64| {
                position[user] = coordinate;
                position
            };
            let side = whole.side(axis, 0);
            let places = || side.indices().map(|index| (index, side.position(index)));
            let repeats = places().all(|(_, position)| {
                let [lower, upper] = room.map(|corner| self.level(at(position, corner[user])));
                (lower - upper).abs() <= 1e-9 * (lower.abs() + upper.abs() + periods[user])
            });
            let meets = |coordinate: f64| {
                let body = Union { shapes: std::slice::from_ref(self), members: &[0] };
                places().any(|(index, position)| {
                    let across = whole.axes().filter(|&(other, _)| other != axis);
                    let ends = across.flat_map(|(other, user)| {
                        [0, 1].map(|end| {
                            let mut face = position;
                            face[user] = whole.face_coordinate(other, index[other] + end);
                            face
                        })
                    });
                    let is_clear = |end| body.is_clear(at(position, coordinate), at(end, coordinate));
                    !ends.chain([position]).all(is_clear)
                })
            };
            let mut steps = vec![0.0];
            for (end, step) in [-periods[user], periods[user]].into_iter().enumerate() {
                steps.extend((!repeats && meets(room[end][user]) && !meets(room[end][user] + step)).then_some(step));
            }
            shifts = steps.iter().flat_map(|&step| shifts.iter().map(move |&shift| at(shift, step))).collect();
        }
        (self.room, self.periods) = (room, periods);
        shifts
    }

    /// Reads the shape a hair inside the box at the ends of the internal axes that are `chosen`, so that a layer of no
    /// thickness does not cover those sides.
    pub(super) fn inset(&mut self, chosen: impl Fn(usize, usize) -> bool) {
        let whole = self.mesh.whole();
        self.room = whole.corners;
        for [axis, user, end] in whole.ends().filter(|&[_, user, end]| chosen(user, end)) {
            let (side, cell) = (whole.corners[end][user], whole.gap(axis, end * (whole.points.shape[axis] - 1), end));
            self.room[end][user] += [1.0, -1.0][end] * (INSET * cell).max(8.0 * f64::EPSILON * side.abs());
        }
    }

    /// Whether the body goes on across a periodic side.
    pub fn has_copies(&self) -> bool {
        self.shifts.len() > 1
    }

    pub fn is_array(&self) -> bool {
        matches!(self.levels, Levels::Array(_))
    }

    pub fn is_formula(&self) -> bool {
        matches!(self.levels, Levels::Formula(_))
    }

    /// The levels at the points, if the shape was given as an array of them.
    pub fn array(&self) -> Option<&[f64]> {
        if let (Levels::Array(values), false) = (&self.levels, self.is_mask) { Some(values) } else { None }
    }

    /// The values at the points, if the shape was given as an array of zeros and ones.
    pub fn voxels(&self) -> Option<&[f64]> {
        if let (Levels::Array(values), true) = (&self.levels, self.is_mask) { Some(values) } else { None }
    }

    /// The whole periods by which a coordinate lies beyond the box.
    fn periods_beyond(&self, user: usize, coordinate: f64) -> f64 {
        let period = self.periods[user];
        if period > 0.0 { ((coordinate - self.mesh.whole().corners[0][user]) / period).floor() } else { 0.0 }
    }

    fn within_room(&self, user: usize, coordinate: f64, periods: f64) -> f64 {
        (coordinate - periods * self.periods[user]).clamp(self.room[0][user], self.room[1][user])
    }

    /// Yields the level of each copy at a position, with the place at which the user's field has that level.
    fn of_copies(&self, position: Position) -> impl Iterator<Item = (f64, Position)> {
        let position =
            [0, 1, 2].map(|user| self.within_room(user, position[user], self.periods_beyond(user, position[user])));
        self.shifts.iter().map(move |shift| {
            let place = [0, 1, 2].map(|user| position[user] + shift[user]);
            let value = match &self.levels {
                Levels::Formula(formula) => formula.value(place),
                Levels::Closure(function) => function(place),
                Levels::Array(values) => self.mesh.interpolate(place, |index| values[self.mesh.points.offset(index)]),
            };
            (if self.is_mask { 0.5 - value } else { value }, place)
        })
    }

    pub fn level(&self, position: Position) -> f64 {
        self.of_copies(position).map(|(level, _)| level).reduce(f64::min).unwrap_or(f64::NAN)
    }

    /// Moves a position by whole periods to the copy of the body that the user described.
    pub fn original(&self, position: Position) -> Position {
        if !self.has_copies() {
            return self.mesh.whole().wrapped(position);
        }
        self.of_copies(position).min_by(|a, b| a.0.total_cmp(&b.0)).map_or(position, |(_, place)| place)
    }

    /// Proved bounds on the level in the box that two positions span, if the shape is a formula.
    pub(super) fn bounds(&self, a: Position, b: Position) -> Option<Bounds> {
        let Levels::Formula(formula) = &self.levels else { return None };
        // A box that crosses a periodic side is taken in two pieces along that axis.
        let pieces = [0, 1, 2].map(|user| {
            let ends = [a[user].min(b[user]), a[user].max(b[user])];
            let periods = ends.map(|end| self.periods_beyond(user, end));
            if periods[1] - periods[0] > 1.0 {
                return ([self.room.map(|corner| corner[user]); 2], false);
            }
            (periods.map(|periods| ends.map(|end| self.within_room(user, end, periods))), periods[0] != periods[1])
        });
        let mut all = Bounds { range: [f64::INFINITY, f64::NEG_INFINITY], is_finite: true };
        for piece in (0..8).filter(|piece| (0..3).all(|user| piece >> user & 1 == 0 || pieces[user].1)) {
            let mut range = [f64::INFINITY; 2];
            for (copy, shift) in self.shifts.iter().enumerate() {
                let corner = |end: usize| [0, 1, 2].map(|user| pieces[user].0[piece >> user & 1][end] + shift[user]);
                let Bounds { range: [low, high], is_finite } = formula.bounds([0, 1].map(corner));
                let [low, high] = if self.is_mask { [0.5 - high, 0.5 - low] } else { [low, high] };
                (range, all.is_finite) =
                    ([range[0].min(low), range[1].min(high)], all.is_finite && (is_finite || copy > 0));
            }
            all.range = [all.range[0].min(range[0]), all.range[1].max(range[1])];
        }
        Some(all)
    }
}
