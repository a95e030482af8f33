//! A control volume that one plane cannot describe: it holds a thin wall, a narrow gap, a sharp corner or several bodies.
//!
//! It is measured along straight lines instead, whose open parts are called strands. The lines lie between the places at
//! which the surfaces cut the edges, so the shares of the faces are exact for flat walls. Strands that can see each other form a
//! piece, so no piece reaches through a wall.

use super::cut_cell::Patch;
use super::segment::{Span, Union};
use super::shape::{Position, between};
use super::simplex::Point;
use crate::mesh::{Index, Mesh};

/// The level along an edge may depart from a straight line as far as that of a smooth surface does whose radius is this
/// many cells.
const LEAST_RADIUS: f64 = 3.0;
/// A place is tried against this many of the nearest places of each piece.
const NEIGHBOURS_TRIED: usize = 2;
/// Two pieces are one if any of about this many places of the first sees the second.
const PLACES_TRIED: usize = 6;
/// In a cell of a 3D grid, the lines that measure the volume lie at least this share of it apart, which keeps them few.
const LEAST_SPACING: f64 = 0.15;
/// The volume of a piece that none of those lines has met.
const SLIVER: f64 = 1e-6;
/// The middle of a strand that is shorter than this may lie in a body, as its ends are known no better.
const SHORT_STRAND: f64 = 1e-6;

/// The box of a control volume, whose places are given as shares of its edges along the internal axes.
#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    pub mesh: &'a Mesh,
    pub corners: [Position; 2],
    pub bodies: Union<'a>,
}

pub(super) fn corner(number: usize) -> Point {
    [0, 1, 2].map(|axis| (number >> axis & 1) as f64)
}

fn with(mut place: Point, axis: usize, share: f64) -> Point {
    place[axis] = share;
    place
}

/// The open part of one line.
struct Strand {
    /// A place on the line, the axis along which that runs, and the share of the cross-section that it stands for.
    line: (Point, usize, f64),
    span: Span,
}

impl Strand {
    /// A place on the strand that certainly lies outside the bodies.
    fn place(&self) -> Point {
        let Span { ends, is_on_surface } = self.span;
        let end = is_on_surface.iter().position(|is_on| !is_on).filter(|_| self.span.length() < SHORT_STRAND);
        with(self.line.0, self.line.1, end.map_or(0.5 * (ends[0] + ends[1]), |end| ends[end]))
    }
}

/// What one piece has of one body's surface: its areas as seen along each axis, without and with their signs, and the
/// sum of its places weighted by the first.
#[derive(Clone, Copy, Default)]
struct Surface {
    seen: [f64; 3],
    signed: [f64; 3],
    moment: Point,
}

/// A connected open part of a cell.
#[derive(Default)]
pub(super) struct Piece {
    places: Vec<Point>,
    pub volume: f64,
    /// Where it meets the faces: the index `2·axis + end` of the face, a place on it, and the share of it.
    pub windows: Vec<(usize, Point, f64)>,
    surfaces: Vec<(usize, Surface)>,
}

impl Piece {
    /// The places that are nearest to another, with the squares of their distances. Those that it lacks are infinitely far.
    fn nearest(&self, place: Point) -> [(f64, Point); NEIGHBOURS_TRIED] {
        let mut nearest = [(f64::INFINITY, place); NEIGHBOURS_TRIED];
        for &other in &self.places {
            let mut entry = ((0..3).map(|axis| (other[axis] - place[axis]).powi(2)).sum(), other);
            for slot in &mut nearest {
                entry = if entry.0 < slot.0 { std::mem::replace(slot, entry) } else { entry };
            }
        }
        nearest
    }
}

impl Cell<'_> {
    pub fn position(&self, place: Point) -> Position {
        let ([from, to], mut position) = (self.corners, self.corners[0]);
        self.mesh.axes().for_each(|(axis, user)| position[user] = between(from, to, place[axis])[user]);
        position
    }

    pub fn sees(&self, from: Point, to: Point) -> bool {
        self.bodies.is_clear(self.position(from), self.position(to))
    }

    fn line(&self, place: Point, axis: usize) -> [Position; 2] {
        [0.0, 1.0].map(|share| self.position(with(place, axis, share)))
    }

    /// Whether the levels at the corners, interpolated linearly, show all that the edges meet.
    pub fn is_smooth(&self, levels: [f64; 8]) -> bool {
        let axes = self.mesh.axes().fold(0, |bits, (axis, _)| bits | 1 << axis);
        let variation = levels.into_iter().fold(f64::MIN, f64::max) - levels.into_iter().fold(f64::MAX, f64::min);
        // For each corner, the corners that whole open edges join it to.
        let mut joined: [u8; 8] = std::array::from_fn(|corner| 1 << corner);
        for (first, axis) in
            (0..8).filter(|first| first & !axes == 0).flat_map(|first| [0, 1, 2].map(|axis| (first, axis)))
        {
            let second = first | 1 << axis;
            if second == first || second & !axes != 0 {
                continue;
            }
            let (line, ends) = (self.line(corner(first), axis), [levels[first], levels[second]]);
            let departs = |share: f64, level: f64| {
                let allowed = (share * (1.0 - share) / (2.0 * LEAST_RADIUS) + 1e-7) * variation;
                (level - ends[0] - share * (ends[1] - ends[0])).abs() > allowed
            };
            for span in self.bodies.open_spans(line, ends) {
                let middle = 0.5 * (span.ends[0] + span.ends[1]);
                let is_gap = span.is_on_surface == [true; 2];
                if span.crossings().any(|share| departs(share, 0.0))
                    || (is_gap && departs(middle, self.bodies.level(between(line[0], line[1], middle))))
                {
                    return false;
                } else if span.is_on_surface == [false; 2] {
                    let both = joined[first] | joined[second];
                    (0..8).filter(|corner| both >> corner & 1 == 1).for_each(|corner| joined[corner] = both);
                }
            }
        }
        let open = (0..8).filter(|&corner| corner & !axes == 0 && levels[corner] > 0.0);
        let open = open.fold(0_u8, |bits, corner| bits | 1 << corner);
        open == 0 || joined[open.trailing_zeros() as usize] == open
    }

    /// Covers the face or the volume through `place` that has these axes with strands along the first of them.
    fn cover(&self, place: Point, axes: &[usize], [weight, spacing]: [f64; 2], strands: &mut Vec<Strand>) {
        let Some((&outer, inner)) = axes.split_last() else {
            // The face of a 1D cell is a point.
            let span = Span { ends: [0.0, 1.0], is_on_surface: [false; 2] };
            let is_open = self.bodies.level(self.position(place)) > 0.0;
            return strands.extend(is_open.then_some(Strand { line: (place, 0, weight), span }));
        };
        if inner.is_empty() {
            let spans = self.bodies.spans_between(self.line(place, outer)).into_iter();
            let spans = spans.filter(|span| span.length() >= SHORT_STRAND || span.is_on_surface != [true; 2]);
            return strands.extend(spans.map(|span| Strand { line: (place, outer, weight), span }));
        }
        let mut breaks = if self.mesh.axes().count() == 3 { Vec::new() } else { vec![0.5] };
        for edge in 0..1 << inner.len() {
            let start = (0..inner.len()).fold(place, |place, bit| with(place, inner[bit], f64::from(edge >> bit & 1)));
            breaks.extend(self.bodies.spans_between(self.line(start, outer)).into_iter().flat_map(Span::crossings));
        }
        breaks.retain(|share| (spacing..1.0 - spacing).contains(share));
        breaks.extend([0.0, 1.0]);
        breaks.sort_by(f64::total_cmp);
        breaks.dedup_by(|next, last| *next < 1.0 && *next - *last < spacing);
        for part in breaks.windows(2) {
            let (middle, width) = (0.5 * (part[0] + part[1]), part[1] - part[0]);
            self.cover(with(place, outer, middle), inner, [weight * width, spacing], strands);
        }
    }

    /// The true area across an axis, or with none the true volume, that the whole cell would have if it were everywhere
    /// as it is at one place.
    fn measure(&self, place: Point, across: Option<usize>) -> f64 {
        let (volume, lengths) = self.mesh.element(self.position(place));
        let width = |user: usize| self.corners[1][user] - self.corners[0][user];
        let factor = |(axis, user)| if Some(axis) == across { 1.0 / lengths[axis] } else { width(user) };
        volume * self.mesh.axes().map(factor).product::<f64>()
    }

    /// Splits the open part of the cell into its pieces.
    pub fn pieces(&self) -> Vec<Piece> {
        let (axes, mut pieces): (Vec<usize>, _) = (self.mesh.axes().map(|(axis, _)| axis).collect(), Vec::new());
        for &axis in &axes {
            let others: Vec<usize> = axes.iter().copied().filter(|&other| other != axis).collect();
            let strands_of = |place: Point, axes: &[usize]| {
                let mut strands = Vec::new();
                self.cover(
                    place,
                    axes,
                    [1.0, if axes.len() == 3 { LEAST_SPACING } else { SHORT_STRAND }],
                    &mut strands,
                );
                strands
            };
            let share = |strand: &Strand, centre: Point, across: Option<usize>| {
                let density = self.measure(strand.place(), across) / self.measure(centre, across);
                strand.line.2 * strand.span.length().max(SHORT_STRAND) * if density.is_finite() { density } else { 1.0 }
            };
            for strand in strands_of([0.5; 3], &[&[axis], &others[..]].concat()) {
                let piece = self.join(&mut pieces, strand.place());
                piece.volume += share(&strand, [0.5; 3], None) / axes.len() as f64;
                for end in (0..2).filter(|&end| strand.span.is_on_surface[end]) {
                    let (along, (place, _, weight)) = (strand.span.ends[end], strand.line);
                    let (body, place) =
                        (self.bodies.body_at(self.line(place, axis), along, end), with(place, axis, along));
                    let area = weight * self.measure(place, Some(axis));
                    let [seen, signed] = [1.0, [-1.0, 1.0][end]].map(|sign| with([0.0; 3], axis, sign * area));
                    piece.surfaces.push((body, Surface { seen, signed, moment: place.map(|share| share * area) }));
                }
            }
            for end in 0..2 {
                let centre = with([0.5; 3], axis, end as f64);
                for strand in strands_of(centre, &others) {
                    let window = (2 * axis + end, strand.place(), share(&strand, centre, Some(axis)));
                    self.join(&mut pieces, strand.place()).windows.push(window);
                }
            }
        }
        self.merged(pieces)
    }

    /// Whether a place can see one of the strands of a piece that are nearest to it.
    pub fn reaches(&self, piece: &Piece, place: Point) -> bool {
        piece.nearest(place).into_iter().any(|(distance, other)| distance.is_finite() && self.sees(place, other))
    }

    /// Adds a place to the nearest piece that it reaches, or to a new one.
    fn join<'p>(&self, pieces: &'p mut Vec<Piece>, place: Point) -> &'p mut Piece {
        pieces.sort_by_cached_key(|piece| piece.nearest(place)[0].0.to_bits());
        let number = pieces.iter().position(|piece| self.reaches(piece, place)).unwrap_or(pieces.len());
        pieces.resize_with(pieces.len().max(number + 1), Piece::default);
        pieces[number].places.push(place);
        &mut pieces[number]
    }

    /// Merges the pieces that were begun apart and have grown within sight of each other.
    fn merged(&self, pieces: Vec<Piece>) -> Vec<Piece> {
        let mut merged: Vec<Piece> = Vec::new();
        for mut piece in pieces {
            let tried = Vec::from_iter(piece.places.iter().copied().step_by(piece.places.len().div_ceil(PLACES_TRIED)));
            for other in merged.extract_if(.., |other| tried.iter().any(|&place| self.reaches(other, place))) {
                piece.places.extend(other.places);
                piece.windows.extend(other.windows);
                piece.surfaces.extend(other.surfaces);
                piece.volume += other.volume;
            }
            merged.push(Piece { volume: piece.volume.max(SLIVER), ..piece });
        }
        merged
    }

    /// The patch of each body that bounds a piece, as the point `heir` sees it. That may lie in a cell nearby.
    pub fn patches(&self, piece: &Piece, heir: Index) -> Vec<(usize, Patch)> {
        let of_body = |&body: &usize| {
            let mut all = Surface::default();
            for (_, part) in piece.surfaces.iter().filter(|(owner, _)| *owner == body) {
                let add = |sums: [f64; 3], terms: [f64; 3]| [0, 1, 2].map(|axis| sums[axis] + terms[axis]);
                all = Surface {
                    seen: add(all.seen, part.seen),
                    signed: add(all.signed, part.signed),
                    moment: add(all.moment, part.moment),
                };
            }
            let area = all.seen[0].hypot(all.seen[1]).hypot(all.seen[2]);
            let centroid = self.position(all.moment.map(|moment| moment / all.seen.iter().sum::<f64>()));
            let (step, (_, lengths)) =
                (self.mesh.step(self.mesh.points.position(heir), centroid), self.mesh.element(centroid));
            let distance =
                self.mesh.axes().map(|(axis, user)| all.signed[axis] / area * lengths[axis] * step[user]).sum();
            (area > 0.0).then(|| (body, Patch { area, centroid, normal: all.seen.map(|seen| seen / area), distance }))
        };
        self.bodies.members.iter().filter_map(of_body).collect()
    }
}
