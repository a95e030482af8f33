//! The cross terms as a symmetric stencil of 9 or 27 points, in difference form.

use super::region::{Regions, Response};
use crate::mesh::Index;
use crate::problem::Result;
use crate::runtime::memory;
use crate::runtime::simd::vectorized;

/// The steps in plane and row to the later rows that a stencil reaches. A 2D grid has only the first.
const LATER_ROWS: [[isize; 2]; 4] = [[1, 0], [1, -1], [1, 1], [0, 1]];
/// The slots of the row sum, of the weight towards the next column, and of the first of three for each later row.
const ROW_SUM: usize = 0;
const NEXT_COLUMN: usize = 1;
const FIRST_LATER: usize = 2;

/// Each point holds its weights towards the neighbours that are stored after it. Every axis wraps round, with weights of zero
/// unless it is periodic.
#[derive(Debug)]
pub(super) struct CrossStencil {
    shape: Index,
    slots: usize,
    /// The stored plane and row that stand for each of the grid's. With constant coefficients, all but the outermost two
    /// at each end are alike.
    places: [Vec<usize>; 2],
    /// For each stored row, the values of each slot along it.
    values: Vec<f64>,
}

/// The slot of the weight between two cells of a region, given the ends of the axes at which they lie.
fn slot(from: [usize; 3], to: [usize; 3]) -> usize {
    let [plane, row, column] = [0, 1, 2].map(|axis| to[axis] as isize - from[axis] as isize);
    let later = LATER_ROWS.iter().position(|&steps| steps == [plane, row]);
    later.map_or(NEXT_COLUMN, |later| FIRST_LATER + 3 * later + (column + 1) as usize)
}

/// The matrix that gives the flows out of the cells of a region from their values.
fn cell_matrix(faces: &[[usize; 3]], Response { gains, is_open, .. }: &Response) -> [[f64; 8]; 8] {
    let (mut matrix, open) = ([[0.0; 8]; 8], || faces.iter().enumerate().filter(|&(face, _)| is_open[face]));
    for (face, &[_, lower, upper]) in open() {
        let mut flows = [0.0; 8];
        for (other, &[_, lower, upper]) in open() {
            flows[lower] += gains[face][other];
            flows[upper] -= gains[face][other];
        }
        for (cell, flow) in flows.into_iter().enumerate() {
            matrix[lower][cell] += flow;
            matrix[upper][cell] -= flow;
        }
    }
    matrix
}

impl CrossStencil {
    /// A weight towards a side or a fixed point goes into the row sum.
    pub fn new(regions: &Regions, is_even: bool, is_fixed: &(dyn Fn(usize) -> bool + Sync)) -> Result<Self> {
        let (shape, cells) = (regions.mesh.points.shape, regions.cells());
        let slots = FIRST_LATER + 3 * if regions.is_3d() { LATER_ROWS.len() } else { 1 };
        let places = [shape[0], shape[1]].map(|len| {
            let skipped = if is_even { len.saturating_sub(5) } else { 0 };
            Vec::from_iter((0..len).map(|i| i.min(2).max(i.saturating_sub(skipped))))
        });
        let kept = places.each_ref().map(|places| {
            Vec::from_iter((0..places.len()).map(|i| (i == 0 || places[i - 1] != places[i]).then_some(places[i])))
        });
        let lines: usize = kept.iter().map(|kept| kept.iter().flatten().count()).product();
        let mut values = memory::zeroed(lines * slots * shape[2])?;
        let pairs = (0..cells).flat_map(|from| (from + 1..cells).map(move |to| (from, to)));
        let pairs: Vec<_> = pairs.map(|(from, to)| (from, to, slot(regions.ends(from), regions.ends(to)))).collect();
        regions.scatter(&mut values, (slots, &kept), &|region, add| {
            let matrix = cell_matrix(regions.faces(), &regions.response(region));
            let free = region.cells.map(|cell| cell.filter(|&(_, offset)| !is_fixed(offset)));
            for &(from, to, slot) in &pairs {
                match (free[from], free[to]) {
                    (Some((index, _)), Some(_)) => add(index, slot, -matrix[from][to]),
                    (Some((index, _)), None) | (None, Some((index, _))) => add(index, ROW_SUM, -matrix[from][to]),
                    (None, None) => {}
                }
            }
        });
        Ok(Self { shape, slots, places, values })
    }

    /// The values of one slot along a row.
    #[inline(always)]
    fn along(&self, [plane, row]: [usize; 2], slot: usize) -> &[f64] {
        let [planes, rows] = &self.places;
        let line = planes[plane] * (rows[rows.len() - 1] + 1) + rows[row];
        &self.values[(line * self.slots + slot) * self.shape[2]..][..self.shape[2]]
    }

    pub fn row_sums(&self, line: usize) -> &[f64] {
        self.along([line / self.shape[1], line % self.shape[1]], ROW_SUM)
    }

    /// Subtracts the stencil's product with `u` from one row.
    pub fn subtract_product(&self, u: &[f64], line: usize, out: &mut [f64]) {
        let [_, rows, columns] = self.shape;
        let (here, values) =
            ([line / rows, line % rows], |[plane, row]: [usize; 2]| &u[(plane * rows + row) * columns..][..columns]);
        let (own, out) = (values(here), &mut out[..columns]);
        vectorized(
            #[inline(always)]
            || {
                for ((out, row_sum), own) in out.iter_mut().zip(self.along(here, ROW_SUM)).zip(own) {
                    *out -= row_sum * own;
                }
                let weights = self.along(here, NEXT_COLUMN);
                add_links(
                    out,
                    own,
                    [Link { weights: (weights, 1), u: (own, 2) }, Link { weights: (weights, 0), u: (own, 0) }],
                );
                for (first, steps) in (FIRST_LATER..self.slots).step_by(3).zip(LATER_ROWS) {
                    let [later, earlier] = [1, -1].map(|sign| {
                        [0, 1].map(|axis| wrapped(here[axis], (1 + sign * steps[axis]) as usize, self.shape[axis]))
                    });
                    let forward =
                        |shift| Link { weights: (self.along(here, first + shift), 1), u: (values(later), shift) };
                    let backward = |shift: usize| Link {
                        weights: (self.along(earlier, first + 2 - shift), shift),
                        u: (values(earlier), shift),
                    };
                    add_links(out, own, [forward(0), forward(1), forward(2)]);
                    add_links(out, own, [backward(0), backward(1), backward(2)]);
                }
            },
        );
    }
}

/// The index before `i`, `i` itself or the one after it, for a shift of 0, 1 or 2.
#[inline(always)]
fn wrapped(i: usize, shift: usize, len: usize) -> usize {
    match i + shift {
        0 => len - 1,
        next if next > len => 0,
        next => next - 1,
    }
}

/// The links from each point of a row to one of its neighbours. Each of the two rows is read with a [shift](wrapped).
struct Link<'a> {
    weights: (&'a [f64], usize),
    u: (&'a [f64], usize),
}

/// Adds what flows into each point of a row along some links.
#[inline(always)]
fn add_links<const N: usize>(out: &mut [f64], own: &[f64], links: [Link; N]) {
    let len = out.len();
    for i in [0, len - 1].into_iter().take(len) {
        for Link { weights, u } in &links {
            out[i] += weights.0[wrapped(i, weights.1, len)] * (u.0[wrapped(i, u.1, len)] - own[i]);
        }
    }
    let Some(inner) = len.checked_sub(2) else { return };
    let mut rows = [(own, own); N];
    for (row, Link { weights, u }) in rows.iter_mut().zip(links) {
        *row = (&weights.0[weights.1..][..inner], &u.0[u.1..][..inner]);
    }
    let (out, own) = (&mut out[1..][..inner], &own[1..][..inner]);
    for i in 0..inner {
        let mut sum = out[i];
        for (weights, u) in rows {
            sum += weights[i] * (u[i] - own[i]);
        }
        out[i] = sum;
    }
}
