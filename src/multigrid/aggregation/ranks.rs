//! Aggregation across ranks.
//!
//! An aggregate holds points of one rank only. A coarse level has a ghost for each aggregate of another rank that it needs,
//! and its links to those are listed. As levels shrink, groups of ranks hand their points to one of them. There all are
//! extra points, whose aggregates can cross the old cuts.

use std::collections::HashMap;

use super::cell::Cell;
use super::level::{Aggregated, Link, NO_PARENT};
use crate::mesh::Points;
use crate::multigrid::sharing::{Sharing, gathered_onto};
use crate::problem::Result;
use crate::runtime::simd::Real;
use crate::runtime::{GlobalId, Route, Team};

/// With fewer points than this on each rank, the messages of a sweep cost more than its arithmetic.
const LEAST_POINTS_PER_RANK: usize = 2048;

/// The ghosts of a level, each named by the rank that found it and its slot there.
#[derive(Default)]
pub(super) struct Ghosts {
    pub ids: Vec<GlobalId>,
    places: HashMap<GlobalId, usize>,
}

impl Ghosts {
    fn slot<T: Real>(&mut self, id: GlobalId, level: &Aggregated<T>) -> u32 {
        let place = *self.places.entry(id).or_insert_with(|| (self.ids.len(), self.ids.push(id)).0);
        (level.first_ghost() + place) as u32
    }

    /// Gives the points in the halo of a fine level their resistances, and ghosts on the coarse level for parents.
    pub fn of_halo<T: Real>(
        team: &Team,
        halo: &Route,
        (parents, resistances): (&mut [u32], &mut [T]),
        coarse: &Aggregated<T>,
    ) -> Result<Self> {
        halo.refresh(team, parents)?;
        halo.refresh(team, resistances)?;
        let mut ghosts = Self::default();
        for (rank, slot) in halo.received() {
            if parents[slot] != NO_PARENT {
                parents[slot] = ghosts.slot(GlobalId::new(rank, parents[slot] as usize), coarse);
            }
        }
        Ok(ghosts)
    }

    /// The routes to the ghosts. `holder` gives the rank that now has what another found, and `slot_of` its slot there.
    pub fn routes<T: Real>(
        &self,
        team: &Team,
        level: &Aggregated<T>,
        holder: impl Fn(usize) -> usize,
        slot_of: impl Fn(GlobalId) -> usize,
    ) -> Result<Sharing> {
        let mut is_linked = vec![false; level.len()];
        level.links.iter().for_each(|link| is_linked[link.from.max(link.to) as usize] = true);
        let route = |are_linked: bool| {
            let wanted = (level.first_ghost()..).zip(&self.ids).filter(|&(slot, _)| is_linked[slot] == are_linked);
            Route::requested(team, wanted.map(|(slot, &id)| (slot, holder(id.owner()), id)), &slot_of)
        };
        Ok(Sharing::Ghosts { halo: route(true)?, remote: route(false)? })
    }
}

/// The ranks that hold the level built last.
pub(super) struct Ranks<'a> {
    team: &'a Team,
    active: Vec<usize>,
    /// This rank's window, for as long as the cells are counted from its corner.
    window: Option<&'a Points>,
}

/// A point on its way to another rank.
#[derive(Clone, Copy, bytemuck::Zeroable, bytemuck::Pod)]
#[repr(C)]
struct Parcel {
    slot: u32,
    cell: Cell,
    row_sum: f64,
}

impl<'a> Ranks<'a> {
    pub fn new(team: &'a Team, window: &'a Points) -> Self {
        Self { team, active: (0..team.size()).collect(), window: Some(window) }
    }

    pub fn are_several(&self) -> bool {
        self.active.len() > 1
    }

    /// Whether another rank has all of the remaining levels. Until then an idle rank takes part with empty ones.
    pub fn has_finished(&self) -> bool {
        !self.are_several() && self.active[0] != self.team.rank()
    }

    /// The number of points of a level, of which this rank has `own`.
    pub fn total(&self, own: usize) -> Result<usize> {
        let total = if self.are_several() { self.team.sum(own as f64) as usize } else { own };
        self.team.check().map(|()| total)
    }

    /// Moves on to fewer ranks if a level of this many points calls for that, and returns whether it did.
    pub fn shrink(&mut self, points: usize, is_coarsest: bool) -> bool {
        let leaders = gathered_onto(&self.active, points, LEAST_POINTS_PER_RANK, is_coarsest);
        leaders.filter(|_| self.are_several()).map(|leaders| self.active = leaders).is_some()
    }

    /// Each active rank takes the points of those from itself up to the next.
    fn leader_of(&self, rank: usize) -> usize {
        self.active[self.active.partition_point(|&leader| leader <= rank) - 1]
    }

    /// Sends the level that this rank has `found` to its leader. Returns the level that it holds from now on, how that is
    /// shared, and the routes that make the found one its landing.
    pub fn gather<T: Real>(&mut self, found: &Aggregated<T>, ghosts: &Ghosts) -> Result<(Aggregated<T>, [Sharing; 2])> {
        let (team, window) = (self.team, self.window.take());
        let id_of = |slot: usize| {
            slot.checked_sub(found.first_ghost()).map_or(GlobalId::new(team.rank(), slot), |ghost| ghosts.ids[ghost])
        };
        let parcel = |slot: usize| {
            let cell = found.cells[slot];
            let cell = window.map_or(cell, |window| cell.moved_to(window.global(cell.index(0))));
            Parcel { slot: slot as u32, cell, row_sum: found.weights.row_sum[slot].into() }
        };
        let describe =
            |link: Link<T>| [id_of(link.from as usize).0, id_of(link.to as usize).0, f64::to_bits(link.weight.into())];
        let leader = (found.points > 0).then(|| self.leader_of(team.rank()));
        let points = team.mail(leader.map(|leader| (leader, found.slots().map(parcel).collect())))?;
        let links = team.mail(leader.map(|leader| (leader, found.all_links().map(describe).collect())))?;

        let (mut level, mut slots, mut its_ghosts) = (Aggregated::default(), HashMap::new(), Ghosts::default());
        level.fit_grid(Aggregated::<T>::layout_of([1; 3]))?;
        for (sender, parcels) in &points {
            slots.extend(
                parcels.iter().map(|point| (GlobalId::new(*sender, point.slot as usize), level.add_extra(point.cell))),
            );
        }
        for [from, to, weight] in links.into_iter().flat_map(|(_, links)| links) {
            let [from, to] = [from, to].map(GlobalId);
            // A link between two ranks of one group comes from both.
            if from.owner() <= to.owner() || !slots.contains_key(&to) {
                let to = slots.get(&to).copied().unwrap_or_else(|| its_ghosts.slot(to, &level));
                level.links.push(Link { from: slots[&from], to, weight: T::of(f64::from_bits(weight)) });
            }
        }
        level.points = slots.len();
        level.fit_list(its_ghosts.ids.len())?;
        let row_sums = points.iter().flat_map(|(_, parcels)| parcels).map(|point| T::of(point.row_sum));
        level.weights.row_sum[level.extras.clone()]
            .iter_mut()
            .zip(row_sums)
            .for_each(|(slot, row_sum)| *slot = row_sum);

        let slot_of = |id: GlobalId| slots[&id] as usize;
        let sharing = match self.are_several() {
            true => its_ghosts.routes(team, &level, |rank| self.leader_of(rank), slot_of)?,
            false => Sharing::None,
        };
        let route = |slots: &mut dyn Iterator<Item = usize>| {
            Route::requested(team, slots.map(|slot| (slot, self.leader_of(id_of(slot).owner()), id_of(slot))), slot_of)
        };
        let down = route(&mut found.slots())?.reversed();
        let up = route(&mut found.slots().chain((found.first_ghost()..).take(ghosts.ids.len())))?;
        Ok((level, [sharing, Sharing::Landing { down, up }]))
    }
}
