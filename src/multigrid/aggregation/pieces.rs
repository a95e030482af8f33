//! Which points go together.
//!
//! A link is strong if its weight is at least a quarter of the largest weight at either end. The strong
//! links inside a block join its points into pieces. Each point is labelled with the slot of its piece's
//! leader, which is its first point, or with [`ABSENT`] if it needs no coarse point.

use super::graph::{Graph, SparseGraph, StructuredGraph};
use crate::multigrid::matrix::ABSENT;
use crate::runtime::ThreadPool;
use crate::runtime::simd::Real;

const STRONG_SHARE: f64 = 0.25;
/// Relaxation alone solves a point whose row sum is this many times all its weights. A Dirichlet side
/// gives at most twice.
const DOMINANT_ROW_SUM: f64 = 2.5;
/// Marks a leader whose piece has no other point. Slots are below it, as the limit on points ensures.
const ALONE: u32 = 1 << 31;
/// A lone point may join an aggregate through this many other lone points.
const LONGEST_CHAIN: usize = 2;

/// One over a point's largest weight, or zero if it needs no coarse point.
#[inline(always)]
pub(super) fn resistance<T: Real>(largest: T, total: T, row_sum: T) -> T {
    // The floor keeps the result finite in f32.
    if T::of(DOMINANT_ROW_SUM) * total > row_sum { T::of(1.0) / largest.larger(T::of(1e-36)) } else { T::ZERO }
}

#[inline(always)]
fn is_strong<T: Real>(weight: T, resistances: [T; 2]) -> bool {
    (weight * resistances[0] >= T::of(STRONG_SHARE)) & (weight * resistances[1] >= T::of(STRONG_SHARE))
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

/// On the finest level a block's pieces are looked up by the set of its strong links.
pub(super) fn of_structured<T: Real>(
    pool: &ThreadPool,
    graph: &StructuredGraph<T>,
    resistances: &[T],
    leaders: &mut [u32],
) {
    let (layout, [planes, rows, columns]) = (graph.layout, graph.layout.shape);
    let offsets: [usize; 8] = std::array::from_fn(|corner| {
        corner / 4 * layout.steps[0] + corner / 2 % 2 * layout.steps[1] + corner % 2 * layout.odd_start()
    });
    let (before, rest) = leaders.split_at_mut(layout.plane_start(0));
    let (owned, after) = rest.split_at_mut(planes * layout.plane_len);
    before.fill(ABSENT);
    after.fill(ABSENT);
    let pairs_per_thread = planes.div_ceil(2).div_ceil(pool.threads_for(layout.points()));
    pool.map(owned.chunks_mut(2 * pairs_per_thread * layout.plane_len).enumerate().collect(), |(part, leaders)| {
        let (first_plane, mut strong) = (2 * pairs_per_thread * part, vec![0_u16; columns.div_ceil(2)]);
        leaders.fill(ABSENT);
        for plane in (first_plane..first_plane + leaders.len() / layout.plane_len).step_by(2) {
            for row in (0..rows).step_by(2) {
                // How many blocks along the row have a corner, which is none past the last plane or row.
                let blocks_with = |corner: usize| match plane + corner / 4 < planes && row + corner / 2 % 2 < rows {
                    true => (columns + 1 - corner % 2) / 2,
                    false => 0,
                };
                let start = layout.row_start(plane, row);
                strong.fill(0);
                for (bit, (corner, axis)) in
                    LINKS.into_iter().enumerate().filter(|(_, link)| blocks_with(link.0 + (4 >> link.1)) > 0)
                {
                    let (other, here) = (corner + (4 >> axis), start + offsets[corner]);
                    let ends = resistances[here..].iter().zip(&resistances[start + offsets[other]..]);
                    let links = graph.weights.forward[axis][here..].iter().zip(ends);
                    for (set, (&weight, (&a, &b))) in strong[..blocks_with(other)].iter_mut().zip(links) {
                        *set |= u16::from(is_strong(weight, [a, b])) << bit;
                    }
                }
                for corner in (0..8).filter(|&corner| blocks_with(corner) > 0) {
                    let here = start + offsets[corner];
                    let points = leaders[here - layout.plane_start(first_plane)..].iter_mut().zip(&resistances[here..]);
                    for (block, (&set, (leader, &resistance))) in
                        strong[..blocks_with(corner)].iter().zip(points).enumerate()
                    {
                        *leader = match offsets.get(PIECES[usize::from(set) % PIECES.len()][corner] as usize) {
                            Some(offset) => (start + offset + block) as u32,
                            None if resistance == T::ZERO => ABSENT,
                            None => (here + block) as u32 | ALONE,
                        };
                    }
                }
            }
        }
    });
}

/// On a coarse level the pieces are found by union-find, whose roots are the first points.
pub(super) fn of_sparse<T: Real>(graph: &SparseGraph<T>, resistances: &[T], leaders: &mut [u32]) {
    let root = |leaders: &[u32], mut slot: usize| {
        while (leaders[slot] & !ALONE) as usize != slot {
            slot = leaders[slot] as usize;
        }
        slot
    };
    for slot in 0..graph.len() {
        let (own, cell) = (resistances[slot], graph.cell(slot));
        leaders[slot] = if own == T::ZERO { ABSENT } else { slot as u32 | ALONE };
        graph.links(slot, |next, weight| {
            if next < slot && cell.shares_block(graph.cell(next)) && is_strong(weight, [own, resistances[next]]) {
                let (a, b) = (root(leaders, slot), root(leaders, next));
                (leaders[a], leaders[b]) = (a.min(b) as u32, a.min(b) as u32);
            }
        });
    }
    // A parent precedes its child, so one pass in order leads every point to its root.
    for slot in 0..graph.len() {
        if leaders[slot] < ALONE {
            leaders[slot] = leaders[leaders[slot] as usize];
        }
    }
}

/// Lets each lone point join the aggregate of its strongest neighbour, in whichever block that is. Two
/// lone points that choose each other form a new aggregate. `changes` is workspace.
pub(super) fn adopt_lone_points<T: Real>(
    pool: &ThreadPool,
    graph: &impl Graph<T>,
    resistances: &[T],
    leaders: &mut [u32],
    changes: &mut Vec<Vec<[u32; 2]>>,
) {
    let is_alone = |leader: u32| (ALONE..ABSENT).contains(&leader);
    let strongest = |slot: usize| {
        // Every resistance but zero is positive, so this is the least weight that is strong for the point.
        let mut best = (T::of(STRONG_SHARE) / resistances[slot], None);
        graph.links(slot, |next, weight| {
            if weight >= best.0 && resistances[next] != T::ZERO {
                let next = graph.original(next);
                // Ties go to the first slot, so that choices cannot run in a circle.
                if weight > best.0 || best.1.is_none_or(|chosen| next < chosen) {
                    best = (weight, Some(next));
                }
            }
        });
        best.1
    };
    let new_leader = |slot: usize| {
        let (mut previous, mut point) = (slot, slot);
        for _ in 0..=LONGEST_CHAIN + 1 {
            match strongest(point) {
                None => return point as u32,
                Some(next) if !is_alone(leaders[next]) => return leaders[next],
                Some(next) if next == previous => return next.min(point) as u32,
                Some(next) => (previous, point) = (point, next),
            }
        }
        slot as u32
    };
    let parts = pool.cut(leaders.len(), 1);
    changes.iter_mut().for_each(Vec::clear);
    changes.resize_with(changes.len().max(parts.len()), Vec::new);
    pool.map(parts.into_iter().zip(changes.iter_mut()).collect(), |(slots, changes)| {
        changes.extend(slots.filter(|&slot| is_alone(leaders[slot])).map(|slot| [slot as u32, new_leader(slot)]));
    });
    changes.iter().flatten().for_each(|&[slot, leader]| leaders[slot as usize] = leader);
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
    }

    #[test]
    fn a_point_with_a_dominant_row_sum_or_no_links_needs_no_coarse_point() {
        assert_eq!([resistance(2.0, 4.0, 8.0), resistance(2.0, 4.0, 1e20), resistance(0.0, 0.0, 0.0)], [0.5, 0.0, 0.0]);
    }
}
