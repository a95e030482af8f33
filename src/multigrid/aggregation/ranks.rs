//! Aggregation across ranks.
//!
//! An aggregate holds points of one rank only. A coarse level has a ghost for each aggregate of another rank that it
//! needs, and is coloured alike on all ranks, so a sweep is the same Gauss-Seidel as in one process. As levels shrink,
//! groups of ranks hand their rows to one of them, whose aggregates can then cross the old cuts.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use super::cell::Cell;
use super::galerkin::CoarseRows;
use crate::multigrid::matrix::{ABSENT, SparseRows};
use crate::multigrid::sharing::{Sharing, gathered_onto};
use crate::problem::Result;
use crate::runtime::simd::Real;
use crate::runtime::{GlobalId, Route, Team};

/// With fewer rows than this on each rank, the messages of a sweep cost more than its arithmetic.
const LEAST_ROWS_PER_RANK: usize = 2048;

/// Numbers ids in the order in which they are first met.
#[derive(Default)]
struct Numbering {
    ids: Vec<GlobalId>,
    places: HashMap<GlobalId, usize>,
}

impl Numbering {
    fn place(&mut self, id: GlobalId) -> usize {
        *self.places.entry(id).or_insert_with(|| {
            self.ids.push(id);
            self.ids.len() - 1
        })
    }
}

/// The ranks that hold the level built last.
pub(super) struct Ranks<'a> {
    team: &'a Team,
    active: Vec<usize>,
}

impl<'a> Ranks<'a> {
    pub fn new(team: &'a Team) -> Self {
        Self { team, active: (0..team.size()).collect() }
    }

    fn are_several(&self) -> bool {
        self.active.len() > 1
    }

    /// Whether another rank has all of the remaining levels. Until then an idle rank takes part with empty ones.
    pub fn has_finished(&self) -> bool {
        !self.are_several() && self.active[0] != self.team.rank()
    }

    pub fn halo<'b>(&'b self, route: &'b Route) -> Halo<'b> {
        Halo { team: self.team, route }
    }

    /// The number of points of a level, of which this rank has `own`.
    pub fn total(&self, own: usize) -> Result<usize> {
        let total = if self.are_several() { self.team.sum(own as f64) as usize } else { own };
        self.team.check().map(|()| total)
    }

    /// The owners of the ghosts of a level that stays where it was found.
    pub fn owners<'b>(&'b self, ghosts: &'b [GlobalId]) -> Option<Owners<'b>> {
        self.are_several().then_some(Owners { team: self.team, ghosts, merged: None })
    }

    /// Moves to fewer ranks if a level of this many points calls for that.
    pub fn gather(&mut self, points: usize, is_coarsest: bool) -> Option<Gathering<'a>> {
        let leaders =
            gathered_onto(&self.active, points, LEAST_ROWS_PER_RANK, is_coarsest).filter(|_| self.are_several())?;
        self.active.clone_from(&leaders);
        Some(Gathering { team: self.team, leaders })
    }
}

/// The route into the halo or the ghosts of a fine level.
#[derive(Clone, Copy)]
pub(super) struct Halo<'a> {
    team: &'a Team,
    pub route: &'a Route,
}

impl Halo<'_> {
    /// Gives the points in the halo their aggregates and resistances. Returns the ids of those aggregates, which are
    /// numbered from `count` on.
    pub fn fill<T: Real>(self, of_slot: &mut [u32], resistances: &mut [T], count: usize) -> Result<Vec<GlobalId>> {
        self.route.refresh(self.team, of_slot)?;
        self.route.refresh(self.team, resistances)?;
        let mut foreign = Numbering::default();
        for (rank, slot) in self.route.received() {
            if of_slot[slot] != ABSENT {
                of_slot[slot] = (count + foreign.place(GlobalId::new(rank, of_slot[slot] as usize))) as u32;
            }
        }
        Ok(foreign.ids)
    }
}

/// The move of a level to fewer ranks. Each leader takes the rows of the ranks from itself up to the next.
pub(super) struct Gathering<'a> {
    team: &'a Team,
    leaders: Vec<usize>,
}

impl<'a> Gathering<'a> {
    fn leader_of(&self, rank: usize) -> usize {
        self.leaders[self.leaders.partition_point(|&leader| leader <= rank) - 1]
    }

    /// Sends this rank's rows and cells to its leader, and replaces them with those that it receives.
    pub fn merge<T: Real>(
        self,
        rows: &mut CoarseRows<T>,
        cells: &mut Vec<Cell>,
        foreign: &[GlobalId],
    ) -> Result<Merged<'a>> {
        let (rank, count, mut entries) = (self.team.rank(), cells.len(), Vec::new());
        // Each row travels as its length and its sum, followed by the id and the weight of each neighbour.
        for (row, row_sum) in rows.row_sums().enumerate() {
            let (columns, weights) = rows.entries(row);
            let id_of =
                |column: usize| if column < count { GlobalId::new(rank, column) } else { foreign[column - count] };
            let links = columns.iter().zip(weights).map(|(&column, &weight)| (id_of(column as usize).0, weight));
            let pairs = [(columns.len() as u64, row_sum)].into_iter().chain(links);
            entries.extend(pairs.map(|(word, value)| [word, f64::to_bits(value.into())]));
        }
        let leader = (count > 0).then(|| self.leader_of(rank));
        let parcels = self.team.mail(leader.map(|leader| (leader, entries)))?;
        let mut first_rows = BTreeMap::new();
        for (sender, more) in self.team.mail(leader.map(|leader| (leader, std::mem::take(cells))))? {
            first_rows.insert(sender, cells.len());
            cells.extend(more);
        }
        let (mut weights, mut row_sums, mut ghosts) = (SparseRows::default(), Vec::new(), Numbering::default());
        let mut entries = parcels
            .into_iter()
            .flat_map(|(_, entries)| entries)
            .map(|[word, bits]| (word, T::of(f64::from_bits(bits))));
        while let Some((len, row_sum)) = entries.next() {
            row_sums.push(row_sum);
            weights.push_row(entries.by_ref().take(len as usize).map(|(word, weight)| {
                let id = GlobalId(word);
                match first_rows.get(&id.owner()) {
                    Some(first) => (first + id.number(), weight),
                    None => (cells.len() + ghosts.place(id), weight),
                }
            }));
        }
        *rows = CoarseRows::new(weights, row_sums);
        Ok(Merged { gathering: self, first_rows, ghosts: ghosts.ids })
    }
}

/// A level after its move.
pub(super) struct Merged<'a> {
    gathering: Gathering<'a>,
    /// Where the rows of each rank in this one's group start.
    first_rows: BTreeMap<usize, usize>,
    ghosts: Vec<GlobalId>,
}

impl Merged<'_> {
    fn row_of(&self, id: GlobalId) -> usize {
        self.first_rows[&id.owner()] + id.number()
    }

    pub fn owners(&self) -> Option<Owners<'_>> {
        let Gathering { team, leaders } = &self.gathering;
        (leaders.len() > 1).then_some(Owners { team, ghosts: &self.ghosts, merged: Some(self) })
    }

    /// The routes of a landing with `count` aggregates of its own and then the `foreign` ones. `slots` has the slot of
    /// each row that this rank now holds.
    pub fn landing(&self, count: usize, foreign: &[GlobalId], slots: &[u32]) -> Result<Sharing> {
        let team = self.gathering.team;
        let ids = (0..count).map(|number| GlobalId::new(team.rank(), number)).chain(foreign.iter().copied());
        let wanted = ids.enumerate().map(|(slot, id)| (slot, self.gathering.leader_of(id.owner()), id));
        let slot_of = |id| slots[self.row_of(id)] as usize;
        let down = Route::requested(team, wanted.clone().take(count), slot_of)?.reversed();
        Ok(Sharing::Landing { down, up: Route::requested(team, wanted, slot_of)? })
    }
}

/// Says which rank has the row of each ghost.
pub(super) struct Owners<'a> {
    team: &'a Team,
    ghosts: &'a [GlobalId],
    merged: Option<&'a Merged<'a>>,
}

impl Owners<'_> {
    pub fn ghosts(&self) -> usize {
        self.ghosts.len()
    }

    /// Mends a colouring that each rank has made of its own rows: where neighbours clash, the one on the higher rank
    /// takes a new colour (Gebremedhin and Manne, 2000). The ghosts are left with a colour after all the others.
    pub fn agree_on_colours<T: Real>(self, rows: &CoarseRows<T>, colours: &mut [u32]) -> Result<Colouring> {
        let (team, count) = (self.team, colours.len() - self.ghosts.len());
        let owner = |id: GlobalId| self.merged.map_or(id.owner(), |merged| merged.gathering.leader_of(id.owner()));
        let mut is_read = vec![false; colours.len()];
        (0..count).flat_map(|row| rows.entries(row).0).for_each(|&column| is_read[column as usize] = true);
        let route = |are_read: bool| {
            let wanted = (count..).zip(self.ghosts).filter(|&(row, _)| is_read[row] == are_read);
            let row_of = |id: GlobalId| self.merged.map_or(id.number(), |merged| merged.row_of(id));
            Route::requested(team, wanted.map(|(row, &id)| (row, owner(id), id)), row_of)
        };
        let (halo, remote) = (route(true)?, route(false)?);
        let mut has_clashes = true;
        while has_clashes {
            halo.refresh(team, colours)?;
            has_clashes = false;
            for own in halo.sent() {
                let neighbours = rows.entries(own).0.iter().map(|&other| other as usize);
                let prevails = |other: usize| other >= count && owner(self.ghosts[other - count]) < team.rank();
                if neighbours.clone().any(|other| colours[other] == colours[own] && prevails(other)) {
                    let is_free = |colour: &u32| neighbours.clone().all(|other| colours[other] != *colour);
                    (colours[own], has_clashes) = ((2..).find(is_free).unwrap_or(0), true);
                }
            }
            has_clashes = team.any(has_clashes);
        }
        let used = team.max(colours[..count].iter().max().map_or(0.0, |&last| f64::from(last + 1))) as u32;
        let by_colour =
            (0..used).map(|colour| halo.renumbered(|row| (colours[row] == colour).then_some(row))).collect();
        colours[count..].fill(used);
        team.check().map(|()| Colouring { halo, by_colour, remote })
    }
}

/// The routes to the ghosts of a level whose rows have no slots yet.
pub(super) struct Colouring {
    halo: Route,
    by_colour: Vec<Route>,
    remote: Route,
}

impl Colouring {
    /// Takes the slot of each row, and gives the level exactly the colours that the team uses.
    pub fn finish(self, colours: &mut Vec<Range<usize>>, slots: &[u32]) -> Sharing {
        let end = colours.last().map_or(0, |last| last.end);
        colours.resize(self.by_colour.len(), end..end);
        let in_slots = |route: &Route| route.renumbered(|row| Some(slots[row] as usize));
        let by_colour = self.by_colour.iter().map(in_slots).collect();
        Sharing::Ghosts { halo: in_slots(&self.halo), by_colour, remote: in_slots(&self.remote) }
    }
}
