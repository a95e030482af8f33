//! Takes the Neumann and Robin bodies out of the control volumes.
//!
//! A cell that one smooth surface passes through is cut by a plane. Any other is split into its connected pieces. Its point
//! keeps the piece in which it lies, and each other piece is merged into a neighbour on its own side of the wall. A face is
//! open only between pieces that see each other, so nothing leaks however thin the wall is.

use std::collections::BTreeMap;

use super::cut_cell::cut;
use super::lattice::{Lattice, NearCell, Trace};
use super::openings::{COVERED, Openings, PlacedPatch};
use super::segment::Union;
use super::shape::Shape;
use super::simplex::Point;
use super::thin_cell::{Cell, Piece, corner};
use crate::mesh::{Index, Mesh};
use crate::runtime::ThreadPool;

/// A piece that has no neighbour to join is dropped, and is reported if it has more than this share of its cell.
const NEGLIGIBLE_PIECE: f64 = 0.05;

/// The bodies that cut one cell, and the levels at its corners if that is a single smooth one.
#[derive(Default)]
struct Cutters {
    bodies: Vec<usize>,
    smooth: Option<[f64; 8]>,
}

/// A piece by the offset of its cell and its number there. Number 0 is the one that the point keeps.
type PieceId = (usize, usize);

/// Where two pieces meet: the face of the first, and the share of it. On a side there is no second piece.
struct Contact {
    pieces: (PieceId, Option<PieceId>),
    face: usize,
    share: f64,
}

pub(super) struct Carving<'a> {
    lattice: &'a Lattice<'a>,
    pub openings: Openings,
    cells: BTreeMap<usize, Cutters>,
}

impl<'a> Carving<'a> {
    pub fn new(lattice: &'a Lattice<'a>, openings: Openings) -> Self {
        Self { lattice, openings, cells: BTreeMap::new() }
    }

    fn mesh(&self) -> &'a Mesh {
        self.lattice.mesh
    }

    fn cell<'c>(&'c self, offset: usize, shapes: &'c [Shape], members: &'c [usize]) -> Cell<'c> {
        let (mesh, bodies) = (self.mesh(), Union { shapes, members });
        Cell { mesh, corners: self.lattice.cell(mesh.points.index(offset)), bodies }
    }

    /// Records the cells that a body covers or cuts. Returns whether there are any, and a point near which it was missed.
    pub fn add(&mut self, shapes: &[Shape], body: usize, trace: &Trace, pool: &ThreadPool) -> (bool, Option<Index>) {
        let (lattice, points) = (self.lattice, &self.mesh().points);
        let offset_of = |node: usize| lattice.point(lattice.nodes.index(node)).map(|index| points.offset(index));
        let near: Vec<_> = trace.near.iter().filter_map(|cell| Some((offset_of(cell.node)?, cell))).collect();
        let are_smooth = pool.map(pool.cut(near.len(), 256), |range| {
            let is_smooth =
                |&(offset, cell): &(usize, &NearCell)| self.cell(offset, shapes, &[body]).is_smooth(cell.levels);
            near[range].iter().map(is_smooth).collect::<Vec<_>>()
        });
        let mut is_seen = false;
        for offset in trace.inside.iter().cloned().flatten().filter_map(offset_of) {
            self.openings.cover(offset);
            is_seen = true;
        }
        let mut touched = Vec::new();
        for ((offset, &NearCell { node, levels }), is_smooth) in near.into_iter().zip(are_smooth.concat()) {
            match levels.iter().filter(|&&level| level > 0.0).count() {
                8 if is_smooth => continue,
                0 if is_smooth => self.openings.cover(offset),
                _ => {
                    let cutters = self.cells.entry(offset).or_default();
                    cutters.smooth = (is_smooth && cutters.bodies.is_empty()).then_some(levels);
                    cutters.bodies.push(body);
                }
            }
            touched.push(node);
        }
        let missed = lattice.missed_part(&shapes[body], trace, |node| touched.binary_search(&node).is_ok());
        (is_seen || !touched.is_empty(), missed)
    }

    /// Gives the cut cells their shares, and adds their patches. Returns a body and a point near which a piece was lost.
    pub fn cut(
        &mut self,
        shapes: &[Shape],
        patches: &mut Vec<PlacedPatch>,
        pool: &ThreadPool,
    ) -> Option<(usize, Index)> {
        let mesh = self.mesh();
        self.cells.retain(|&offset, _| !self.openings.is_covered(offset));
        let smooth: Vec<_> =
            self.cells.iter().filter_map(|(&at, cell)| Some((at, cell.bodies[0], cell.smooth?))).collect();
        let cuts = pool.map(pool.cut(smooth.len(), 64), |range| {
            smooth[range]
                .iter()
                .map(|&(offset, _, levels)| cut(mesh, mesh.points.index(offset), levels))
                .collect::<Vec<_>>()
        });
        for (&(offset, body, _), (shares, patch)) in smooth.iter().zip(cuts.concat()) {
            *self.openings.own(offset) = shares;
            patches.push((offset, body, patch));
        }

        let thin: Vec<usize> = self.cells.iter().filter(|(_, cell)| cell.smooth.is_none()).map(|(&at, _)| at).collect();
        let parts = pool.map(pool.cut(thin.len(), 4096), |range| {
            thin[range].iter().map(|&offset| (offset, self.pieces(shapes, offset))).collect::<Vec<_>>()
        });
        let pieces: BTreeMap<usize, Vec<Piece>> = parts.into_iter().flatten().collect();
        let parts = pool.map(pool.cut(thin.len(), 4096), |range| {
            thin[range].iter().flat_map(|&offset| self.contacts(shapes, &pieces, offset)).collect::<Vec<_>>()
        });
        let contacts: Vec<Contact> = parts.into_iter().flatten().collect();
        let heirs = heirs(&contacts);
        let heir = |id @ (offset, number): PieceId| if number == 0 { Some(offset) } else { heirs.get(&id).copied() };

        for &offset in &thin {
            *self.openings.own(offset) = COVERED;
            mesh.ends().for_each(|[axis, _, end]| self.openings.change_face(mesh, offset, 2 * axis + end, |_| 0.0));
        }
        for &Contact { pieces: (own, other), face, share } in &contacts {
            let Some(offset) = heir(own) else { continue };
            let next =
                mesh.neighbour(mesh.points.index(offset), face / 2, face % 2).map(|next| mesh.points.offset(next));
            // What would join two heirs diagonally has no link to go to.
            if other.map(heir) == next.map(Some) {
                self.openings.change_face(mesh, offset, face, |before| before + share);
            }
        }
        let mut lost = None;
        for (&offset, pieces) in &pieces {
            let bodies = &self.cells[&offset].bodies;
            for (number, piece) in pieces.iter().enumerate() {
                if let Some(heir) = heir((offset, number)) {
                    let [from, to] = [offset, heir].map(|offset| mesh.points.index(offset));
                    let of_bodies = self.cell(offset, shapes, bodies).patches(piece, to);
                    patches.extend(of_bodies.into_iter().map(|(body, patch)| (heir, body, patch)));
                    self.openings.own(heir).volume += piece.volume * mesh.volume(from) / mesh.volume(to);
                } else if piece.volume > NEGLIGIBLE_PIECE && mesh.owns_offset(offset) {
                    lost = lost.or(Some((bodies[0], mesh.points.index(offset))));
                }
            }
        }
        for &offset in self.cells.keys() {
            if mesh.ends().all(|[axis, _, end]| self.openings.face(offset, axis, end) == 0.0) {
                self.openings.cover(offset);
            }
        }
        lost
    }

    /// The pieces of a cell. The first is the one in which its point lies, or if that is in a body, the largest.
    fn pieces(&self, shapes: &[Shape], offset: usize) -> Vec<Piece> {
        let (cell, mesh) = (self.cell(offset, shapes, &self.cells[&offset].bodies), self.mesh());
        let index = mesh.points.index(offset);
        let point = [0, 1, 2].map(|axis| [0, 1].map(|end| mesh.half(axis, index[axis], end)));
        let mut pieces = cell.pieces();
        pieces.sort_by(|a, b| b.volume.total_cmp(&a.volume));
        let own =
            pieces.iter().position(|piece| cell.reaches(piece, point.map(|[below, above]| below / (below + above))));
        own.into_iter().for_each(|own| pieces.swap(0, own));
        pieces
    }

    /// The number of the piece of a cell that a place on one of its faces belongs to.
    fn piece_at(
        &self,
        shapes: &[Shape],
        pieces: &BTreeMap<usize, Vec<Piece>>,
        offset: usize,
        place: Point,
    ) -> Option<usize> {
        let Some(Cutters { bodies, smooth }) = self.cells.get(&offset) else {
            return (!self.openings.is_covered(offset)).then_some(0);
        };
        let cell = self.cell(offset, shapes, bodies);
        match smooth {
            Some(levels) => (0..8).any(|number| levels[number] > 0.0 && cell.sees(place, corner(number))).then_some(0),
            None => pieces[&offset].iter().position(|piece| cell.reaches(piece, place)),
        }
    }

    /// Where the pieces of a cell meet those of its neighbours. Two cells with pieces leave that to the lower one.
    fn contacts(&self, shapes: &[Shape], pieces: &BTreeMap<usize, Vec<Piece>>, offset: usize) -> Vec<Contact> {
        let (mesh, mut contacts) = (self.mesh(), Vec::new());
        for (number, piece) in pieces[&offset].iter().enumerate() {
            for &(face, mut place, share) in &piece.windows {
                let next =
                    mesh.neighbour(mesh.points.index(offset), face / 2, face % 2).map(|next| mesh.points.offset(next));
                place[face / 2] = 1.0 - place[face / 2];
                let other = match next {
                    Some(next) if face % 2 == 0 && pieces.contains_key(&next) => continue,
                    Some(next) => self.piece_at(shapes, pieces, next, place).map(|number| Some((next, number))),
                    None => Some(None),
                };
                contacts.extend(other.map(|other| Contact { pieces: ((offset, number), other), face, share }));
            }
        }
        contacts
    }
}

/// Chooses the point that takes over each piece which its own point does not keep: the neighbour with which it shares the
/// most of a face, or failing that, the heir of a piece beside it.
fn heirs(contacts: &[Contact]) -> BTreeMap<PieceId, usize> {
    let mut heirs = BTreeMap::new();
    for _ in 0..2 {
        let mut shared: BTreeMap<(PieceId, usize), f64> = BTreeMap::new();
        for &Contact { pieces: (own, other), share, .. } in contacts {
            let both_ways = other.into_iter().flat_map(|other| [(own, other), (other, own)]);
            for (orphan, (offset, number)) in both_ways.filter(|(piece, _)| piece.1 > 0 && !heirs.contains_key(piece)) {
                let heir = if number == 0 { Some(offset) } else { heirs.get(&(offset, number)).copied() };
                heir.into_iter().for_each(|heir| *shared.entry((orphan, heir)).or_default() += share);
            }
        }
        let mut candidates: Vec<_> = shared.into_iter().collect();
        candidates.sort_by(|a, b| a.1.total_cmp(&b.1));
        heirs.extend(candidates.into_iter().map(|(orphan_and_heir, _)| orphan_and_heir));
    }
    heirs
}
