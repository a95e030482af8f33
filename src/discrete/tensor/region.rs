//! The interaction regions of the multipoint flux approximation.
//!
//! A region surrounds a corner of the control volumes, and holds a part of each of the 4 or 8 that meet there. u is linear
//! in each part, and u and the flow are continuous at the centres of the 4 or 12 faces between them. So the drops in u across
//! those faces are M times the flows, where M is a symmetric sum of resistances. In this form no digits cancel at any
//! contrast. The usual operator keeps only the resistances along each face's own axis, and the cross terms are the difference.

use super::super::boundary_face::BoundaryFace;
use super::super::jumps::Jumps;
use super::resistivity::{Resistivity, place};
use crate::mesh::{Index, Mesh};
use crate::problem::{Layout, Result};
use crate::runtime::simd::vectorized;
use crate::runtime::{ThreadPool, memory};

/// The cells of a region are numbered by one bit for each axis, of which the column's is the lowest. Each face has its axis,
/// and the cells below and above it.
const FACES_IN_2D: [[usize; 3]; 4] = [[2, 0, 1], [2, 2, 3], [0, 0, 2], [0, 1, 3]];
#[rustfmt::skip]
const FACES_IN_3D: [[usize; 3]; 12] = [
    [2, 0, 1], [2, 2, 3], [2, 4, 5], [2, 6, 7],
    [1, 0, 2], [1, 1, 3], [1, 4, 6], [1, 5, 7],
    [0, 0, 4], [0, 1, 5], [0, 2, 6], [0, 3, 7],
];
const MOST_FACES: usize = FACES_IN_3D.len();

/// One position of the corners along an axis.
#[derive(Clone, Copy)]
struct Corner {
    /// The points below and above. One that would lie outside the box is missing.
    points: [Option<usize>; 2],
    /// How far each is from the corner, in mean widths of a cell.
    halves: [f64; 2],
    /// By how much the point above exceeds its stored value, if a periodic side lies between the two.
    jump: f64,
}

pub(super) struct Region<'a> {
    corner: [&'a Corner; 3],
    /// The index and the offset of each cell that lies in the box.
    pub cells: [Option<(Index, usize)>; 8],
}

/// The cross terms of one region.
pub(super) struct Response {
    /// The flow along its axis through each face, for a unit drive at each face. The drive of an open face is the drop across
    /// it, and that of any other is its flow.
    pub gains: [[f64; MOST_FACES]; MOST_FACES],
    pub is_open: [bool; MOST_FACES],
    /// The part of each drive that the sides and the jumps give.
    drives: [f64; MOST_FACES],
}

/// Adds an amount to one of the values of a point.
pub(super) type Add<'a> = &'a mut dyn FnMut(Index, usize, f64);

/// All the regions of a grid with two or three axes.
pub(in super::super) struct Regions<'a> {
    pub mesh: &'a Mesh,
    pool: &'a ThreadPool,
    resistivity: &'a Resistivity,
    sides: [[Option<&'a BoundaryFace>; 2]; 3],
    corners: [Vec<Corner>; 3],
}

/// The flow that the cross terms add out of each point through each of its faces. It is empty if there are no such terms.
#[derive(Default)]
pub(in super::super) struct CrossFlows {
    columns: usize,
    flows: Vec<f64>,
}

impl CrossFlows {
    #[inline]
    pub fn out_of(&self, offset: usize, axis: usize, end: usize) -> f64 {
        let Some(line) = offset.checked_div(self.columns) else { return 0.0 };
        self.flows[offset + (5 * line + 2 * axis + end) * self.columns]
    }
}

/// Exchanges the drop and the flow of each open face, by Gauss-Jordan elimination.
#[inline(always)]
fn exchange<const N: usize>(matrix: &mut [[f64; MOST_FACES]; MOST_FACES], is_open: &[bool; MOST_FACES]) {
    for pivot in (0..N).filter(|&face| is_open[face]) {
        let inverse = 1.0 / matrix[pivot][pivot];
        let mut solved: [f64; N] = std::array::from_fn(|face| -inverse * matrix[pivot][face]);
        solved[pivot] = inverse;
        for row in &mut matrix[..N] {
            let factor = std::mem::take(&mut row[pivot]);
            row.iter_mut().zip(&solved).for_each(|(entry, solved)| *entry += factor * solved);
        }
        matrix[pivot][..N].copy_from_slice(&solved);
    }
}

impl<'a> Regions<'a> {
    pub fn new(
        mesh: &'a Mesh,
        pool: &'a ThreadPool,
        resistivity: &'a Resistivity,
        sides: &'a [BoundaryFace],
        jumps: Jumps,
    ) -> Self {
        let corners = [0, 1, 2].map(|axis| {
            let (len, is_periodic) = (mesh.points.shape[axis], mesh.periodic[axis]);
            let corner = |i: usize| {
                let points = [i.checked_sub(1).or(is_periodic.then_some(len - 1)), Some(i).filter(|&i| i < len)];
                let half = |end: usize| points[end].map_or(0.0, |point| mesh.half(axis, point, 1 - end));
                let jump = if is_periodic && i == 0 { jumps.0[axis] } else { 0.0 };
                Corner { points, halves: [0, 1].map(|end| half(end) / mesh.points.spacing[axis]), jump }
            };
            match mesh.layouts[axis] {
                _ if mesh.points.axes[axis].is_none() => {
                    vec![Corner { points: [Some(0); 2], halves: [1.0; 2], jump: 0.0 }]
                }
                _ if is_periodic => (0..len).map(corner).collect(),
                Layout::Cell => (0..=len).map(corner).collect(),
                Layout::Vertex => (1..len).map(corner).collect(),
            }
        });
        let side = |axis, end| sides.iter().find(|side| (side.axis, side.end) == (axis, end));
        Self { mesh, pool, resistivity, sides: [0, 1, 2].map(|axis| [0, 1].map(|end| side(axis, end))), corners }
    }

    #[inline(always)]
    pub fn is_3d(&self) -> bool {
        self.mesh.points.axes[1].is_some()
    }

    #[inline(always)]
    pub fn cells(&self) -> usize {
        if self.is_3d() { 8 } else { 4 }
    }

    #[inline(always)]
    pub fn faces(&self) -> &'static [[usize; 3]] {
        if self.is_3d() { &FACES_IN_3D } else { &FACES_IN_2D }
    }

    /// At which end of each axis a cell of a region lies.
    #[inline(always)]
    pub fn ends(&self, cell: usize) -> [usize; 3] {
        if self.is_3d() { [cell >> 2, cell >> 1 & 1, cell & 1] } else { [cell >> 1, 0, cell & 1] }
    }

    /// Lets `visit` add to the values of the points of each region that has cross terms. `out` holds `slots` rows of values
    /// for each row of the grid that is kept, and `kept` has the place of each plane and row among those.
    pub(super) fn scatter(
        &self,
        out: &mut [f64],
        (slots, kept): (usize, &[Vec<Option<usize>>; 2]),
        visit: &(dyn Fn(&Region, Add) + Sync),
    ) {
        let (points, columns, rows) = (&self.mesh.points, self.mesh.points.shape[2], kept[1].iter().flatten().count());
        self.pool.rows(out, rows * slots * columns, |planes, part| {
            let plane = |i: usize| kept[0][i].filter(|plane| planes.contains(plane));
            let mut add = |index: Index, slot: usize, amount: f64| {
                if let Some((plane, row)) = plane(index[0]).zip(kept[1][index[1]]) {
                    part[(((plane - planes.start) * rows + row) * slots + slot) * columns + index[2]] += amount;
                }
            };
            let [first, second, third] = &self.corners;
            for a in first.iter().filter(|corner| corner.points.iter().flatten().any(|&i| plane(i).is_some())) {
                for b in second.iter().filter(|corner| corner.points.iter().flatten().any(|&i| kept[1][i].is_some())) {
                    for c in third {
                        let (mut region, mut is_oblique) = (Region { corner: [a, b, c], cells: [None; 8] }, false);
                        for cell in 0..self.cells() {
                            let [i, j, k] = self.ends(cell);
                            let (Some(i), Some(j), Some(k)) = (a.points[i], b.points[j], c.points[k]) else { continue };
                            let offset = points.offset([i, j, k]);
                            region.cells[cell] = Some(([i, j, k], offset));
                            is_oblique = is_oblique || self.resistivity.at(offset)[3..] != [0.0; 3];
                        }
                        if is_oblique {
                            visit(&region, &mut add);
                        }
                    }
                }
            }
        });
    }

    fn all_rows(&self) -> [Vec<Option<usize>>; 2] {
        [0, 1].map(|axis| (0..self.mesh.points.shape[axis]).map(Some).collect())
    }

    pub(super) fn response(&self, region: &Region) -> Response {
        let (faces, spacing) = (self.faces(), self.mesh.points.spacing);
        let mut response = Response { gains: Default::default(), is_open: [false; _], drives: [0.0; _] };
        let Response { gains: matrix, is_open, drives } = &mut response;
        let (mut conducts, mut areas, mut faces_of) = ([false; 8], [0.0; MOST_FACES], [[None; 3]; 8]);
        for (face, &[axis, lower, upper]) in faces.iter().enumerate() {
            (faces_of[lower][axis], faces_of[upper][axis]) = (Some(face), Some(face));
        }
        for (cell, (_, offset)) in (0..8).filter_map(|cell| Some((cell, region.cells[cell]?))) {
            let (resistivity, ends) = (self.resistivity.at(offset), self.ends(cell));
            let halves = [0, 1, 2].map(|axis| region.corner[axis].halves[ends[axis]]);
            let (volume, lengths) = (halves[0] * halves[1] * halves[2], [0, 1, 2].map(|i| halves[i] * spacing[i]));
            conducts[cell] = resistivity[2] > 0.0;
            let own_faces = || (0..3).filter_map(|axis| Some((axis, faces_of[cell][axis]?)));
            for (axis, face) in own_faces() {
                areas[face] = volume / lengths[axis];
                let per_area = lengths[axis] / volume;
                for (other_axis, other) in own_faces() {
                    matrix[other][face] += lengths[other_axis] * resistivity[place(axis, other_axis)] * per_area;
                }
            }
        }
        let mut plain_gains = [0.0; MOST_FACES];
        for (face, &[axis, lower, upper]) in faces.iter().enumerate() {
            let (index, end, inward) = match [region.cells[lower], region.cells[upper]] {
                [Some((_, below)), Some((_, above))] if conducts[lower] && conducts[upper] => {
                    let (Corner { halves, jump, .. }, mut plain) =
                        (region.corner[axis], self.plain_resistance(region, face));
                    if let Some(k) = self.resistivity.on_faces[axis].get(below).filter(|_| below != above) {
                        let of_cells = std::mem::replace(&mut plain, (halves[0] + halves[1]) * spacing[axis] / k);
                        matrix[face][face] += (plain - of_cells) / areas[face];
                    }
                    (is_open[face], drives[face], plain_gains[face]) = (true, -jump, areas[face] / plain);
                    continue;
                }
                [None, Some((index, _))] if conducts[upper] => (index, 0, 1.0),
                [Some((index, _)), None] if conducts[lower] => (index, 1, -1.0),
                _ => continue,
            };
            let Some(term) = self.sides[axis][end].and_then(|side| side.term(index)) else { continue };
            if term.row_sum() == 0.0 {
                drives[face] = inward * term.gain * term.value * (areas[face] / term.area);
                continue;
            }
            // The side acts as a cell at value/alpha behind the resistance beta/alpha.
            let of_side = term.area / term.row_sum() - term.resistance;
            matrix[face][face] += of_side / areas[face];
            (is_open[face], drives[face]) = (true, inward * term.value / term.alpha);
            plain_gains[face] = areas[face] / (self.plain_resistance(region, face) + of_side);
        }
        vectorized(
            #[inline(always)]
            || if self.is_3d() { exchange::<12>(matrix, is_open) } else { exchange::<4>(matrix, is_open) },
        );
        for (face, gains) in matrix.iter_mut().enumerate().take(faces.len()) {
            if is_open[face] { gains[face] -= plain_gains[face] } else { gains.fill(0.0) }
        }
        response
    }

    /// The resistance of the cells on either side of a face, for a unit area, in the usual operator, which sees only the diagonal of k.
    #[inline(always)]
    fn plain_resistance(&self, region: &Region, face: usize) -> f64 {
        let [axis, cells @ ..] = self.faces()[face];
        let resistance = |end: usize| {
            let length = region.corner[axis].halves[end] * self.mesh.points.spacing[axis];
            region.cells[cells[end]].map_or(0.0, |(_, offset)| length / self.resistivity.conductivity(offset, axis))
        };
        resistance(0) + resistance(1)
    }

    /// Calls `visit(cell, axis, end, flow)` with what the cross terms add to the flow out of each cell through each face.
    fn each_flow(&self, region: &Region, u: impl Fn(usize) -> f64, mut visit: impl FnMut(usize, usize, usize, f64)) {
        let Response { gains, is_open, mut drives } = self.response(region);
        let u = region.cells.map(|cell| cell.map_or(0.0, |(_, offset)| u(offset)));
        for (face, &[_, lower, upper]) in self.faces().iter().enumerate().filter(|&(face, _)| is_open[face]) {
            drives[face] += u[lower] - u[upper];
        }
        for (&[axis, lower, upper], gains) in self.faces().iter().zip(&gains) {
            let flow: f64 = gains.iter().zip(&drives).map(|(gain, drive)| gain * drive).sum();
            visit(lower, axis, 1, flow);
            visit(upper, axis, 0, -flow);
        }
    }

    pub fn flows(&self, u: &[f64]) -> Result<CrossFlows> {
        let mut flows = memory::zeroed(6 * u.len())?;
        self.scatter(&mut flows, (6, &self.all_rows()), &|region, add| {
            let add_flow = |cell: usize, axis, end, flow| {
                region.cells[cell].into_iter().for_each(|(index, _)| add(index, 2 * axis + end, flow));
            };
            self.each_flow(region, |offset| u[offset], add_flow);
        });
        Ok(CrossFlows { columns: self.mesh.points.shape[2], flows })
    }

    /// Adds what flows into each point if u is zero wherever it is not `given`.
    pub(super) fn add_inflow(&self, rhs: &mut [f64], given: &(dyn Fn(usize) -> Option<f64> + Sync)) {
        self.scatter(rhs, (1, &self.all_rows()), &|region, add| {
            let (cells, u) = (&region.cells[..self.cells()], |offset| given(offset).unwrap_or(0.0));
            let is_driven = region.corner.iter().any(|corner| corner.jump != 0.0)
                || cells.iter().any(|cell| cell.is_none_or(|(_, offset)| u(offset) != 0.0));
            let add_flow = |cell: usize, _, _, flow: f64| {
                let free = cells[cell].filter(|&(_, offset)| given(offset).is_none());
                free.into_iter().for_each(|(index, _)| add(index, 0, -flow));
            };
            if is_driven {
                self.each_flow(region, u, add_flow);
            }
        });
    }
}
