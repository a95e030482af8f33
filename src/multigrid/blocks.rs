//! Splits the large levels of a hierarchy into blocks of consecutive planes, each with a halo.
//!
//! A block looks to the kernels like a small level whose ghost planes have weights. Block i of one
//! level lies over block i of the next, until a level is small enough to be gathered into one.

use std::ops::Range;

use super::hierarchy::{Block, BlockId, Transfer};
use super::level_points::LevelPoints;
use super::matrix::{ABSENT, SparseRows};
use super::operator::{Operator, Varying};
use super::plan::Plan;
use super::sharing::Sharing;
use super::transfer::{Taps, TensorTransfer};
use crate::mesh::{BLOCK_HALO, StorageLayout};
use crate::problem::Result;
use crate::runtime::memory::Aligned;
use crate::runtime::simd::Real;

/// The planes of a level that one block holds.
#[derive(Clone)]
struct Slab {
    whole: StorageLayout,
    planes: Range<usize>,
}

impl Slab {
    fn layout(&self) -> StorageLayout {
        self.whole.of_block(self.planes.len())
    }

    /// The slots of the whole level that the block owns.
    fn slots(&self) -> Range<usize> {
        self.whole.plane_start(self.planes.start)..self.whole.plane_start(self.planes.end)
    }

    /// The block's slot for one of the whole level, if it owns that.
    fn local_slot(&self, slot: usize) -> Option<usize> {
        self.slots().contains(&slot).then(|| slot - self.slots().start + BLOCK_HALO * self.whole.plane_len)
    }

    /// The block's index for a plane that it owns or has in its halo, which may lie round a periodic axis.
    fn local_plane(&self, plane: usize) -> usize {
        let count = self.whole.shape[0];
        let nearest = match plane {
            _ if plane + BLOCK_HALO < self.planes.start => plane + count,
            _ if plane >= self.planes.end + BLOCK_HALO => plane.wrapping_sub(count),
            _ => plane,
        };
        nearest.wrapping_sub(self.planes.start)
    }

    /// Copies the block's part of an array, with `ghosts` planes more at each end.
    fn copy<T: Real>(&self, values: &[T], ghosts: usize) -> Result<Aligned<T>> {
        let mut part = Aligned::zeroed(if values.is_empty() { 0 } else { self.layout().len() })?;
        let extra = ghosts * self.whole.plane_len;
        if let Some(values) = values.get(self.slots().start - extra..self.slots().end + extra) {
            part[BLOCK_HALO * self.whole.plane_len - extra..][..values.len()].copy_from_slice(values);
        }
        Ok(part)
    }

    fn operator<T: Real>(&self, whole: &Operator<T>) -> Result<Operator<T>> {
        let per_axis = |[a, b, c]: &[Aligned<T>; 3]| Ok([self.copy(a, 1)?, self.copy(b, 1)?, self.copy(c, 1)?]);
        Ok(match whole {
            Operator::Uniform(_, uniform) => Operator::Uniform(self.layout(), uniform.part(self.planes.clone())),
            Operator::Varying(_, Varying { forward, backward, row_sum, damped, .. }) => {
                let (forward, backward) = (per_axis(forward)?, backward.as_ref().map(per_axis).transpose()?);
                let mut damped = *damped;
                damped[0] =
                    [damped[0][0] && self.planes.start == 0, damped[0][1] && self.planes.end == self.whole.shape[0]];
                let row_sum = self.copy(row_sum, 1)?;
                Operator::Varying(self.layout(), Varying { forward, backward, row_sum, damped, is_hollow: Vec::new() })
            }
            Operator::Aggregated(_) | Operator::Sparse(_) => unreachable!("only structured levels are split"),
        })
    }

    /// `coarse` is the slab below this one, if the next level is split too.
    fn tensor(&self, whole: &TensorTransfer, coarse: Option<&Slab>) -> Box<TensorTransfer> {
        let mut part = whole.clone();
        let halvings = usize::from(whole.axes[0].pattern.is_some());
        let owned_taps = |plane: usize| match self.planes.contains(&(plane << halvings)) {
            true => whole.by_coarse[0][plane].renumbered(|fine| self.local_plane(fine)),
            false => Taps::default(),
        };
        let coarse_planes = coarse.map_or(0..whole.axes[0].coarse_len, |coarse| coarse.planes.clone());
        part.by_coarse[0] = coarse_planes.map(owned_taps).collect();
        let coarse_plane = |plane| coarse.map_or(plane, |coarse| coarse.local_plane(plane));
        part.by_fine[0] = self.planes.clone().map(|plane| whole.by_fine[0][plane].renumbered(coarse_plane)).collect();
        // The tables now say everything about this axis, and no regular pattern does.
        part.axes[0].tail = None;
        part.into()
    }

    fn transfer<T: Real>(&self, whole: &Transfer<T>, coarse: Option<&Slab>) -> Transfer<T> {
        match whole {
            Transfer::Tensor { restriction, prolongation } => Transfer::Tensor {
                restriction: self.tensor(restriction, coarse),
                prolongation: self.tensor(prolongation, coarse),
            },
            Transfer::OnDevice(_) | Transfer::Aggregates(_) => unreachable!("the plan asks for matrices"),
            Transfer::Sparse { restriction, prolongation } => {
                let (mut down, mut up) = (SparseRows::default(), SparseRows::default());
                for row in 0..restriction.len() {
                    down.push_row(
                        restriction.row(row).filter_map(|(slot, weight)| Some((self.local_slot(slot)?, weight))),
                    );
                }
                let halo = || std::iter::repeat_n(None, BLOCK_HALO * self.whole.plane_len);
                for slot in halo().chain(self.slots().map(Some)).chain(halo()) {
                    up.push_row(slot.into_iter().flat_map(|slot| prolongation.row(slot)));
                }
                Transfer::Sparse { restriction: down, prolongation: up }
            }
        }
    }

    fn points<T: Real>(&self, whole: &LevelPoints<T>, coarse: Option<&Slab>) -> Result<LevelPoints<T>> {
        let mut coinciding = vec![ABSENT; coarse.map_or(whole.coinciding.len(), |coarse| coarse.layout().len())];
        for (slot, &fine) in whole.coinciding.iter().enumerate() {
            let slot = coarse.map_or(Some(slot), |coarse| coarse.local_slot(slot));
            if let Some((slot, fine)) = slot.zip(self.local_slot(fine as usize)) {
                coinciding[slot] = fine as u32;
            }
        }
        let positions = whole.positions.iter().map(|values| self.copy(values, 0)).collect::<Result<_>>()?;
        Ok(LevelPoints { volumes: self.copy(&whole.volumes, 0)?, positions, coinciding })
    }
}

/// The slabs of each level that is to be split, the finest first.
fn slabs<T: Real>(levels: &[Block<T>], plan: &Plan) -> Vec<Vec<Slab>> {
    // A level is gathered once it is smaller than half a block of the finest, or is handed to the CPU.
    let least_points = (levels[0].operator.points() / (2 * plan.blocks)).max(plan.options.handoff.unwrap_or(0));
    let planes = levels[0].finest_layout().shape[0];
    let (mut layouts, mut halvings) = (Vec::<(StorageLayout, usize)>::new(), 0);
    for layout in levels[..levels.len() - 1].iter().map_while(|level| level.operator.layout()) {
        halvings += usize::from(layouts.last().is_some_and(|(finer, _)| layout.shape[0] < finer.shape[0]));
        if !layouts.is_empty() && (layout.points() <= least_points || planes >> halvings < 4 * plan.blocks) {
            break;
        }
        layouts.push((*layout, halvings));
    }
    // On every split level, each block starts at an even plane and has at least two pairs of them.
    let unit = 2 << layouts.last().map_or(0, |&(_, halvings)| halvings);
    let blocks = plan.blocks.min(planes / (2 * unit));
    let slabs_of = |(whole, halvings): (StorageLayout, usize)| {
        let cut =
            |block| if block == blocks { whole.shape[0] } else { (planes / unit * block / blocks * unit) >> halvings };
        (0..blocks).map(|block| Slab { whole, planes: cut(block)..cut(block + 1) }).collect()
    };
    layouts.into_iter().filter(|_| blocks > 1).map(slabs_of).collect()
}

/// Turns whole levels into lists of blocks.
pub(super) fn split<T: Real>(levels: Vec<Block<T>>, plan: &Plan) -> Result<Vec<Vec<Block<T>>>> {
    let slabs = slabs(&levels, plan);
    let split_level = |whole: Block<T>| {
        let level = whole.id.level;
        let Some(own) = slabs.get(level) else { return Ok(vec![whole]) };
        let block = |(index, slab): (usize, &Slab)| {
            let coarse = slabs.get(level + 1).map(|coarse| &coarse[index]);
            Ok(Block {
                id: BlockId { level, index },
                first_plane: slab.planes.start,
                operator: slab.operator(&whole.operator)?,
                transfer: whole.transfer.as_ref().map(|transfer| slab.transfer(transfer, coarse)),
                smoothing: whole.smoothing,
                is_revisited: whole.is_revisited,
                sharing: Sharing::None,
                points: whole.points.as_ref().map(|points| slab.points(points, coarse)).transpose()?,
            })
        };
        own.iter().enumerate().map(block).collect()
    };
    levels.into_iter().map(split_level).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_finds_its_halo_round_a_periodic_axis() {
        let whole = StorageLayout::new([21, 1, 8], [true, false, false]);
        let [first, last] = [0..8, 16..21].map(|planes| Slab { whole, planes });
        assert_eq!([19, 20, 0, 9].map(|plane| first.local_plane(plane) as isize), [-2, -1, 0, 9]);
        assert_eq!([14, 20, 0, 1].map(|plane| last.local_plane(plane) as isize), [-2, 4, 5, 6]);
    }
}
