//! How the ranks of a team share a level.
//!
//! A structured level is held in overlapping windows, so a whole leg of a cycle runs between two exchanges. A window
//! restricts to a landing: a block that only holds vectors. From there they travel to the windows of the coarse level,
//! which may be on fewer ranks. An algebraic level has ghosts of its neighbours' points instead of a window, and needs a
//! landing only where it is gathered.

use super::hierarchy::Block;
use super::level_points::LevelPoints;
use super::operator::{Operator, Varying};
use crate::mesh::{IndexBox, Partition, RANK_HALO, Span, Storage, StorageLayout};
use crate::problem::Result;
use crate::runtime::memory::Aligned;
use crate::runtime::simd::Real;
use crate::runtime::{Route, Team, ThreadPool};

/// The arrays of a level's operator and of its points, where it has them.
type LevelArrays<T> = (Option<Varying<T>>, Option<LevelPoints<T>>);

/// A structured level is gathered once it has fewer points than this for each rank, where the halos would outweigh it.
const LEAST_POINTS_PER_RANK: usize = 8192;
/// A level that is gathered gets this many times the least number of points on each rank, so that the next need not be.
const GATHERED_SIZE: usize = 4;

/// What a block exchanges with other ranks.
#[derive(Debug, Default)]
pub(crate) enum Sharing {
    /// This rank has the whole level.
    #[default]
    None,
    /// A window of a structured level, with the points that this rank owns.
    Window { halo: Route, owned: IndexBox },
    /// A part of an algebraic level, with the route to the ghosts that its rows read.
    /// `remote` leads to the other ghosts, which only a prolongation into a deep halo reads.
    Ghosts { halo: Route, remote: Route },
    /// A landing, with the routes to the level's own blocks and back.
    Landing { down: Route, up: Route },
}

/// The ranks that are to hold a level of this many points, if those are not the `active` ones.
pub(super) fn gathered_onto(active: &[usize], points: usize, least: usize, is_coarsest: bool) -> Option<Vec<usize>> {
    let count = if is_coarsest { 1 } else { (points / (GATHERED_SIZE * least)).max(1) };
    (is_coarsest || points < least * active.len())
        .then(|| (0..count).map(|i| active[i * active.len() / count]).collect())
}

impl Sharing {
    pub(super) fn of_window(partition: &Partition, rank: usize, layout: &StorageLayout) -> Self {
        match partition.window(rank).filter(|_| partition.active().len() > 1) {
            Some(spans) => Self::Window {
                halo: partition.halo(rank, RANK_HALO, Some(layout)),
                owned: partition.owned_in(rank, &spans),
            },
            None => Self::None,
        }
    }
}

/// The step from the windows of one geometric level to those of the next.
pub(super) struct Handover<'a> {
    team: &'a Team,
    fine: &'a Partition,
    coarsens: [bool; 3],
    /// Who owns the coarse points in the landings.
    landed: Partition,
    /// Who owns them in the coarse level.
    pub coarse: Partition,
}

impl<'a> Handover<'a> {
    pub fn new(team: &'a Team, fine: &'a Partition, coarsens: [bool; 3], shape: [usize; 3], is_coarsest: bool) -> Self {
        let landed = fine.halved(coarsens, shape);
        let coarse = match gathered_onto(&landed.active(), shape.iter().product(), LEAST_POINTS_PER_RANK, is_coarsest) {
            Some(ranks) => Partition::even(shape, fine.periodic, &ranks, team.size()),
            None => landed.clone(),
        };
        Self { team, fine, coarsens, landed, coarse }
    }

    /// The points in a rank's landing.
    fn landing(&self, rank: usize) -> Option<[Span; 3]> {
        let (window, shape) = (self.fine.window(rank)?, self.coarse.shape);
        Some([0, 1, 2].map(|axis| if self.coarsens[axis] { window[axis].halved(shape[axis]) } else { window[axis] }))
    }

    /// Makes a block a landing, and moves its arrays to the ranks of the coarse level. `layout` is that of this rank's
    /// window there, unless it is idle. Returns the arrays of that window, if its operator varies, and its points.
    pub fn land<T: Real>(
        &self,
        pool: &ThreadPool,
        landing: &mut Block<T>,
        layout: Option<&StorageLayout>,
    ) -> Result<LevelArrays<T>> {
        let rank = self.team.rank();
        let here = self.landing(rank).map(|spans| Storage { spans, layout: landing.operator.layout() });
        let there = self.coarse.window(rank).map(|spans| Storage { spans, layout });
        let down = self.landed.route(rank, |other| self.coarse.window(other), [here, there]);
        let up = self.coarse.route(rank, |other| self.landing(other), [there, here]);
        let carry = |values: &Aligned<T>, exists: bool| -> Result<Aligned<T>> {
            let mut moved = Aligned::zeroed(layout.filter(|_| exists).map_or(0, StorageLayout::len))?;
            if exists {
                down.carry(self.team, values, &mut moved)?;
                layout.inspect(|layout| layout.wrap(pool, &mut moved));
            }
            Ok(moved)
        };
        let per_axis = |all: &[Aligned<T>; 3]| -> Result<_> {
            let along = |axis: usize| carry(&all[axis], axis == 2 || self.coarse.shape[axis] > 1);
            Ok([along(0)?, along(1)?, along(2)?])
        };
        let varying = match &landing.operator {
            Operator::Varying(_, Varying { forward, backward, row_sum, .. }) => Some(Varying {
                forward: per_axis(forward)?,
                backward: backward.as_ref().map(per_axis).transpose()?,
                row_sum: carry(row_sum, true)?,
                ..Varying::default()
            }),
            _ => None,
        };
        let points = landing.points.as_ref().map(|points| -> Result<_> {
            let positions = points.positions.iter().map(|values| carry(values, true)).collect::<Result<_>>()?;
            Ok(LevelPoints { volumes: carry(&points.volumes, true)?, positions, coinciding: Vec::new() })
        });
        let points = points.transpose()?;
        landing.sharing = Sharing::Landing { down, up };
        Ok((varying, points))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_level_moves_to_fewer_ranks_once_it_is_small_and_the_coarsest_to_one() {
        let active = Vec::from_iter(0..64);
        assert_eq!(gathered_onto(&active, 6400, 100, false), None);
        assert_eq!(gathered_onto(&active, 1600, 100, false), Some(vec![0, 16, 32, 48]));
        assert_eq!(gathered_onto(&active, 6400, 100, true), Some(vec![0]));
    }
}
