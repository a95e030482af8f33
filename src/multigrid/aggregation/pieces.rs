//! Which points of a block go together.
//!
//! A link is strong if its weight is at least [`STRONG_SHARE`] of the largest weight at either end. The strong faces inside a
//! block join its corners into pieces, which are looked up by the set of those faces. The largest piece is the block's main
//! aggregate, and takes its slot in the coarse grid. All other points are [strays](super::strays).

use super::STRONG_SHARE;
use super::cell::Cell;
use super::fine::{BlockGrid, Fine, lanes};
use super::level::NO_PARENT;
use super::per_thread::PerThread;
use super::strays::{LONE, POINTER, Stray};
use crate::runtime::ThreadPool;
use crate::runtime::simd::{LANES, Real, bits, keep_in_memory, kernel};

#[inline(always)]
pub(super) fn is_strong<T: Real>(weight: T, resistances: [T; 2]) -> bool {
    weight * resistances[0].smaller(resistances[1]) >= T::of(STRONG_SHARE)
}

/// The twelve links of a block, as (lower corner, axis). Bit 2 of a corner is its plane, and bit 0 its column.
const LINKS: [(usize, usize); 12] =
    [(0, 2), (4, 2), (0, 0), (1, 0), (2, 2), (6, 2), (2, 0), (3, 0), (0, 1), (1, 1), (4, 1), (5, 1)];
/// In a table of pieces, marks a corner with no strong link.
const LONE_CORNER: u8 = 8;

/// For each set of strong links, the first corner of each corner's piece.
static PIECES: [[u8; 8]; 1 << 12] = {
    let (mut table, mut set) = ([[0; 8]; 1 << 12], 0);
    while set < table.len() {
        let (mut leaders, mut linked, mut link) = ([0, 1, 2, 3, 4, 5, 6, 7], 0_u8, 0);
        while link < LINKS.len() {
            let (a, b) = (LINKS[link].0, LINKS[link].0 + (4 >> LINKS[link].1));
            if set >> link & 1 == 1 {
                let (kept, replaced) =
                    if leaders[a] < leaders[b] { (leaders[a], leaders[b]) } else { (leaders[b], leaders[a]) };
                let mut corner = 0;
                while corner < 8 {
                    leaders[corner] = if leaders[corner] == replaced { kept } else { leaders[corner] };
                    corner += 1;
                }
                linked |= 1 << a | 1 << b;
            }
            link += 1;
        }
        let mut corner = 0;
        while corner < 8 {
            table[set][corner] = if linked >> corner & 1 == 1 { leaders[corner] } else { LONE_CORNER };
            corner += 1;
        }
        set += 1;
    }
    table
};

/// For each set of strong links, one bit for each corner of the largest piece. A lone corner is no piece.
static MAIN_PIECE: [u8; 1 << 12] = {
    let (mut table, mut set) = ([0_u8; 1 << 12], 0);
    while set < table.len() {
        let (mut members, mut corner) = ([0_u8; 9], 0);
        while corner < 8 {
            let leader = PIECES[set][corner] as usize;
            members[leader] |= 1 << corner;
            if leader != LONE_CORNER as usize && members[leader].count_ones() > table[set].count_ones() {
                table[set] = members[leader];
            }
            corner += 1;
        }
        set += 1;
    }
    table
};

pub(super) struct Pieces<'a, T> {
    pub fine: &'a Fine<'a, T>,
    pub blocks: &'a BlockGrid,
    pub resistances: &'a [T],
    /// The level of the aggregates.
    pub level: u32,
}

/// What one thread writes, for some planes of blocks.
struct Output<'a> {
    parents: &'a mut [u32],
    first_slot: usize,
    cells: &'a mut [Cell],
    first_coarse_slot: usize,
    strays: &'a mut Vec<Stray>,
    mains: usize,
}

impl<T: Real> Pieces<'_, T> {
    /// Gives the points of the fine grid their parents or their labels as strays, and the main aggregates their cells.
    /// Each thread lists its strays. Returns the number of main aggregates.
    pub fn find(
        &self,
        pool: &ThreadPool,
        parents: &mut [u32],
        cells: &mut [Cell],
        strays: &mut PerThread<Vec<Stray>>,
    ) -> usize {
        let BlockGrid { fine, coarse, .. } = self.blocks;
        let (mut parents, mut cells) = (parents, &mut cells[coarse.plane_start(0)..]);
        parents.split_off_mut(..fine.plane_start(0)).unwrap_or_default().fill(NO_PARENT);
        let cuts = pool.cut(coarse.shape[0], 2 * fine.shape[1] * fine.shape[2]);
        strays.fit(cuts.len());
        let jobs = cuts.into_iter().zip(strays.iter_mut()).filter_map(|(planes, strays)| {
            let (first_slot, first_coarse_slot) =
                (fine.plane_start(2 * planes.start), coarse.plane_start(planes.start));
            let parents = parents.split_off_mut(..fine.plane_start(fine.shape[0].min(2 * planes.end)) - first_slot)?;
            let cells = cells.split_off_mut(..planes.len() * coarse.plane_len)?;
            Some((planes, Output { parents, first_slot, cells, first_coarse_slot, strays, mains: 0 }))
        });
        let counts = pool.map(jobs.collect(), |(planes, mut out)| {
            out.strays.clear();
            for plane in planes {
                let own = &mut out.parents[fine.plane_start(2 * plane) - out.first_slot..];
                own.chunks_mut(2 * fine.plane_len).next().unwrap_or_default().fill(NO_PARENT);
                kernel!({
                    for row in 0..coarse.shape[1] {
                        self.of_row(plane, row, &mut out);
                    }
                });
            }
            out.mains
        });
        parents.fill(NO_PARENT);
        counts.into_iter().sum()
    }

    #[inline(always)]
    fn of_row(&self, plane: usize, row: usize, out: &mut Output) {
        let Self { fine, blocks, resistances, level } = *self;
        let (corners, row_start) = (blocks.corners(plane, row), blocks.coarse.row_start(plane, row));
        let half_a_block = 1 << fine.layout.shape.iter().filter(|&&points| points > 1).count() >> 1;
        for first in (0..blocks.coarse.shape[2]).step_by(LANES) {
            let mut sets = [0_u32; LANES];
            fine.weights.forward.iter().for_each(|weights| blocks.prefetch(weights, &corners, first));
            blocks.prefetch(resistances, &corners, first);
            for (bit, &(corner, axis)) in LINKS.iter().enumerate() {
                let (Some(lower), Some(upper)) = (corners[corner], corners[corner + (4 >> axis)]) else { continue };
                let weights = lanes(&fine.weights.forward[axis], lower + first);
                let [lower, upper] = [lanes(resistances, lower + first), lanes(resistances, upper + first)];
                for lane in 0..LANES {
                    sets[lane] |= if is_strong(weights[lane], [lower[lane], upper[lane]]) { 1 << bit } else { 0 };
                }
                keep_in_memory(&mut sets);
            }
            let count = LANES.min(blocks.coarse.shape[2] - first);
            let slot_of = |lane: usize, corner: usize| corners[corner].unwrap_or(0) + first + lane;
            let cell_of = |lane: usize, corner: usize| match fine.cells {
                [] => Cell::of_grid(
                    [2 * plane + corner / 4, 2 * row + corner / 2 % 2, 2 * (first + lane) + corner % 2],
                    0,
                ),
                cells => cells[slot_of(lane, corner)],
            };
            let mut mains = [0_u32; LANES];
            for lane in 0..count {
                if fine.level > 0 {
                    sets[lane] = self.within_blocks(sets[lane], |corner| cell_of(lane, corner));
                }
                mains[lane] = MAIN_PIECE[sets[lane] as usize % MAIN_PIECE.len()].into();
            }

            keep_in_memory(&mut mains);
            let (slots, mut others) = (blocks.coarse_slots(row_start, first), [0_u32; LANES]);
            for (corner, start) in
                corners.iter().enumerate().filter_map(|(corner, start)| Some((corner, (*start)? + first)))
            {
                let (resistances, mut parents) = (lanes(resistances, start), slots);
                for lane in 0..LANES {
                    let is_main = mains[lane] >> corner & 1 == 1;
                    parents[lane] = if is_main { slots[lane] } else { NO_PARENT };
                    others[lane] |= u32::from(!is_main & (resistances[lane] != T::ZERO)) << corner;
                }
                out.parents[start - out.first_slot..][..LANES].copy_from_slice(&parents);
                keep_in_memory(&mut others);
            }

            for lane in 0..count {
                // A piece that fills over half of its block spans it.
                out.cells[slots[lane] as usize - out.first_coarse_slot] = match mains[lane].count_ones() > half_a_block
                {
                    true => Cell::of_grid([plane, row, first + lane], level),
                    false => {
                        let members = bits(mains[lane]).map(|corner| cell_of(lane, corner));
                        members.reduce(|cell, member| cell.joined(member, level)).unwrap_or_default()
                    }
                };
                out.mains += usize::from(mains[lane] != 0);
                for corner in bits(others[lane]) {
                    let (slot, leader) = (slot_of(lane, corner), PIECES[sets[lane] as usize][corner]);
                    out.parents[slot - out.first_slot] =
                        if leader == LONE_CORNER { LONE } else { POINTER | slot_of(lane, leader.into()) as u32 };
                    out.strays.push(Stray {
                        slot: slot as u32,
                        cell: cell_of(lane, corner),
                        is_lone: leader == LONE_CORNER,
                    });
                }
            }
        }
    }

    /// Removes the links between boxes that are too small to share a block, although their cells do.
    #[inline(always)]
    fn within_blocks(&self, set: u32, cell_of: impl Fn(usize) -> Cell) -> u32 {
        let small = (0..8)
            .fold(0, |small, corner| small | u32::from(!cell_of(corner).fills_its_cell(self.fine.level)) << corner);
        bits(if small.count_ones() > 1 { set } else { 0 }).fold(set, |set, bit| {
            let (corner, axis) = LINKS[bit];
            set ^ u32::from(!cell_of(corner).shares_block(cell_of(corner + (4 >> axis)))) << bit
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wall_across_a_block_splits_it_in_two() {
        let all_but = |weak: fn(&(usize, usize)) -> bool| {
            (0..12).filter(|&link| !weak(&LINKS[link])).map(|link| 1 << link).sum::<usize>()
        };
        assert_eq!(PIECES[all_but(|_| false)], [0; 8]);
        assert_eq!(PIECES[all_but(|link| link.1 == 0)], [0, 0, 0, 0, 4, 4, 4, 4]);
        assert_eq!(PIECES[all_but(|link| link.0 == 0)], [LONE_CORNER, 1, 1, 1, 1, 1, 1, 1]);
        assert_eq!([0, all_but(|link| link.0 == 0)].map(|set| MAIN_PIECE[set]), [0, 0b1111_1110]);
    }
}
