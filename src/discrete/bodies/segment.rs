//! Where a straight segment enters and leaves some bodies, however thin they are.
//!
//! The segment is halved until bounds on the level show that a part keeps its sign, or a sample shows that it does not.

use super::shape::{Position, Shape, between, estimated_range};

/// A part of a segment that is shorter than this is not halved again.
const SHORTEST: f64 = 1e-9;
/// No second crossing is looked for this near to one that was found, as a share of the way to the end of the part.
const NEAR_A_CROSSING: f64 = 1e-3;
/// Bounds close in slowly on a segment that runs along a surface. So after the first of these many parts their range is
/// estimated from samples instead, and after the second the search ends.
const MOST_PARTS: [usize; 2] = [256, 2048];
const MAX_ROOT_STEPS: usize = 100;

/// Some of a problem's bodies as one shape, which is their minimum.
#[derive(Clone, Copy)]
pub(in crate::discrete) struct Union<'a> {
    pub shapes: &'a [Shape],
    pub members: &'a [usize],
}

/// A share of the way along a segment, and the level there.
type Sample = (f64, f64);

struct Search<'a> {
    bodies: Union<'a>,
    ends: [Position; 2],
    /// A level below this counts as zero at the bottom of a fold, as that of a foil with no thickness does.
    negligible: f64,
    parts: usize,
    crossings: Vec<f64>,
    /// Whether it is enough to know that there is a crossing.
    wants_any: bool,
}

impl Search<'_> {
    fn position(&self, share: f64) -> Position {
        between(self.ends[0], self.ends[1], share)
    }

    fn sample(&self, share: f64) -> Sample {
        (share, self.bodies.level(self.position(share)))
    }

    fn range(&self, from: Position, to: Position) -> [f64; 2] {
        let of_shape = |shape: &Shape| match (self.parts < MOST_PARTS[0]).then(|| shape.bounds(from, to)).flatten() {
            Some(bounds) => bounds.range,
            None => estimated_range(&[from, to].map(|end| shape.level(end)), shape.level(between(from, to, 0.5))),
        };
        let ranges = self.bodies.members.iter().map(|&body| of_shape(&self.bodies.shapes[body]));
        ranges.fold([f64::INFINITY; 2], |[low, high], range| [low.min(range[0]), high.min(range[1])])
    }

    /// Appends the crossings between two samples, in order.
    fn part(&mut self, from: Sample, to: Sample) {
        let (is_open, is_short) = (from.1 > 0.0, to.0 - from.0 < SHORTEST || self.parts > MOST_PARTS[1]);
        self.parts += 1;
        if self.wants_any && !self.crossings.is_empty() {
            return;
        } else if is_open != (to.1 > 0.0) {
            if is_short || self.wants_any {
                return self.crossings.push(0.5 * (from.0 + to.0));
            }
            let crossing = root([from, to], |share| self.sample(share).1);
            let beside = |end: Sample| match (end.0 - crossing).abs() {
                ..SHORTEST => end,
                _ => self.sample(crossing + NEAR_A_CROSSING * (end.0 - crossing)),
            };
            let [before, after] = [from, to].map(beside);
            self.part(from, before);
            self.crossings.extend(((before.1 > 0.0) != (after.1 > 0.0)).then_some(crossing));
            return self.part(after, to);
        } else if to.0 == from.0 {
            return;
        }
        let [low, high] = self.range(self.position(from.0), self.position(to.0));
        if low > 0.0 || high <= 0.0 {
        } else if !is_short {
            let middle = self.sample(0.5 * (from.0 + to.0));
            self.part(from, middle);
            self.part(middle, to);
        } else if is_open && from.1.max(to.1) <= self.negligible && from.0 > 0.0 && to.0 < 1.0 {
            self.crossings.extend([from.0, to.0]);
        }
    }
}

impl Union<'_> {
    pub fn level(self, position: Position) -> f64 {
        self.members.iter().map(|&body| self.shapes[body].level(position)).fold(f64::INFINITY, f64::min)
    }

    /// The body whose surface ends an open span at a share of a segment. `end` says which end of the span that is.
    pub fn body_at(self, [from, to]: [Position; 2], share: f64, end: usize) -> usize {
        let inside = between(from, to, share + [-1e-7, 1e-7][end]);
        let level = |body: &usize| self.shapes[*body].level(inside);
        let nearest = || self.members.iter().copied().min_by(|a, b| level(a).total_cmp(&level(b)));
        if let &[only] = self.members { only } else { nearest().unwrap_or(0) }
    }

    fn crossings(self, ends: [Position; 2], levels: [f64; 2], wants_any: bool) -> Vec<f64> {
        let negligible = 10.0 * SHORTEST * (levels[0].abs() + levels[1].abs());
        let mut search = Search { bodies: self, ends, negligible, parts: 0, crossings: Vec::new(), wants_any };
        search.part((0.0, levels[0]), (1.0, levels[1]));
        search.crossings
    }

    /// The parts of a segment that lie outside the bodies, given the levels at its ends.
    pub fn open_spans(self, ends: [Position; 2], levels: [f64; 2]) -> Vec<Span> {
        let crossings = self.crossings(ends, levels, false).into_iter().map(|share| (share, true));
        let [first, last] = [0, 1].map(|end| (levels[end] > 0.0).then_some((end as f64, false)));
        let limits: Vec<_> = first.into_iter().chain(crossings).chain(last).collect();
        let span = |pair: &[(f64, bool)]| Span { ends: [pair[0].0, pair[1].0], is_on_surface: [pair[0].1, pair[1].1] };
        limits.chunks_exact(2).map(span).collect()
    }

    pub fn spans_between(self, ends: [Position; 2]) -> Vec<Span> {
        self.open_spans(ends, ends.map(|end| self.level(end)))
    }

    /// Whether a whole segment lies outside the bodies.
    pub fn is_clear(self, from: Position, to: Position) -> bool {
        let levels = [from, to].map(|end| self.level(end));
        levels.iter().all(|&level| level > 0.0) && self.crossings([from, to], levels, true).is_empty()
    }
}

/// A part of a segment that lies outside the bodies.
#[derive(Clone, Copy, Debug)]
pub(in crate::discrete) struct Span {
    /// The shares of the way at which it starts and ends.
    pub ends: [f64; 2],
    /// Whether each end is on a surface, rather than at an end of the segment.
    pub is_on_surface: [bool; 2],
}

impl Span {
    pub fn length(&self) -> f64 {
        self.ends[1] - self.ends[0]
    }

    pub fn crossings(self) -> impl Iterator<Item = f64> {
        (0..2).filter(move |&end| self.is_on_surface[end]).map(move |end| self.ends[end])
    }
}

/// Where a function passes between being positive and not, by regula falsi with the Illinois rule.
fn root(mut ends: [Sample; 2], function: impl Fn(f64) -> f64) -> f64 {
    let (open, mut last_moved, mut root) = (usize::from(ends[1].1 > 0.0), None, f64::NAN);
    for _ in 0..MAX_ROOT_STEPS {
        let ([(a, at_a), (b, at_b)], previous) = (ends, root);
        // A level that is zero all through a body shows no way to its surface, so then the bracket is halved.
        let is_flat = ends[1 - open].1 == 0.0 && last_moved.is_some();
        let share = Some(at_a / (at_a - at_b)).filter(|share| share.is_finite() && !is_flat).unwrap_or(0.5);
        root = a + (b - a) * share;
        let value = function(root);
        let is_exact = value == 0.0 && function(root + 1e-6 * (ends[open].0 - root)) > 0.0;
        if (root - previous).abs() < 1e-12 || is_exact || !value.is_finite() {
            break;
        }
        let moved = if value > 0.0 { open } else { 1 - open };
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
    use crate::problem::{Field, Grid, Problem};
    use crate::runtime::ThreadPool;

    #[test]
    fn every_crossing_is_found_for_folds_steps_and_foils_of_no_thickness() {
        let mesh = Problem::new(Grid::new([3])).mesh().unwrap();
        let formula = |text| Field::expression(text).unwrap();
        for (field, expected) in [
            (formula("0.09 - x * x"), &[0.3][..]),
            (formula("max(0.3 - x, 0)"), &[0.3]),
            (formula("where(x < 0.77, 1, -1)"), &[0.77]),
            (formula("abs(x - 0.41) < 0.001"), &[0.409, 0.411]),
            (formula("min(abs(x - 0.2), 0.7 - x)"), &[0.2, 0.2, 0.7]),
            (Field::function(|[x, _, _]| (x - 0.03).abs() - 1e-4), &[0.0299, 0.0301]),
        ] {
            let shapes = [Shape::new(String::new(), &field, &mesh, &ThreadPool::default()).unwrap()];
            let spans = Union { shapes: &shapes, members: &[0] }.spans_between([[0.0; 3], [1.0, 0.0, 0.0]]);
            let found: Vec<f64> = spans.into_iter().flat_map(Span::crossings).collect();
            let is_right = found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-6);
            assert!(is_right && found.len() == expected.len(), "{found:?} for {expected:?}");
        }
    }
}
