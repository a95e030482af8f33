//! Sparse matrices whose rows are spread over ranks. Each rank numbers its own points first, and then its ghosts: the
//! points of other ranks that it has met.

use std::collections::{BTreeMap, HashMap};

use crate::multigrid::matrix::SparseRows;
use crate::problem::Result;
use crate::runtime::{GlobalId, Route, Team, ThreadPool};

/// An entry of a matrix on its way to another rank, with the number that its row has there.
#[derive(Clone, Copy, bytemuck::Zeroable, bytemuck::Pod)]
#[repr(C)]
pub(super) struct Entry {
    row: u64,
    column: GlobalId,
    value: f64,
}

type Parcels = Vec<(usize, Vec<Entry>)>;

pub(super) struct Numbering<'t> {
    pub team: &'t Team,
    pub own: usize,
    ghosts: Vec<GlobalId>,
    places: HashMap<GlobalId, usize>,
}

/// Cuts rows off, or adds empty ones.
pub(super) fn resize(rows: &mut SparseRows<f64>, len: usize) {
    rows.starts.resize(len + 1, rows.columns.len());
    rows.columns.truncate(rows.starts[len]);
    rows.values.truncate(rows.starts[len]);
}

impl<'t> Numbering<'t> {
    pub fn new(team: &'t Team, own: usize) -> Self {
        Self { team, own, ghosts: Vec::new(), places: HashMap::new() }
    }

    pub fn len(&self) -> usize {
        self.own + self.ghosts.len()
    }

    /// The number of a point, which becomes a ghost if it is new.
    pub fn local(&mut self, id: GlobalId) -> usize {
        if id.owner() == self.team.rank() && id.number() < self.own {
            return id.number();
        }
        self.own + *self.places.entry(id).or_insert_with(|| (self.ghosts.len(), self.ghosts.push(id)).0)
    }

    fn global(&self, point: usize) -> GlobalId {
        point.checked_sub(self.own).map_or(GlobalId::new(self.team.rank(), point), |ghost| self.ghosts[ghost])
    }

    /// The route from their owners to those ghosts that have a slot. `owners_slot` places a point on the rank that owns it.
    pub fn route(&self, slot: impl Fn(usize) -> Option<usize>, owners_slot: impl Fn(usize) -> usize) -> Result<Route> {
        let wanted = (self.own..).zip(&self.ghosts).filter_map(|(point, &id)| Some((slot(point)?, id.owner(), id)));
        Route::requested(self.team, wanted, |id| owners_slot(id.number()))
    }

    fn entries<'r>(&'r self, rows: &'r SparseRows<f64>, i: usize, row: usize) -> impl Iterator<Item = Entry> + 'r {
        rows.row(i).map(move |(j, value)| Entry { row: row as u64, column: self.global(j), value })
    }

    /// Sends each row to the rank that owns it. This numbers both the rows and the columns.
    pub fn send_home(&self, rows: &SparseRows<f64>) -> Result<Parcels> {
        let mut parcels = BTreeMap::<usize, Vec<Entry>>::new();
        for (i, id) in (0..rows.len()).map(|i| (i, self.global(i))) {
            parcels.entry(id.owner()).or_default().extend(self.entries(rows, i, id.number()));
        }
        self.team.mail(parcels.into_iter().filter(|(_, entries)| !entries.is_empty()))
    }

    /// Makes `len` rows of the entries that have arrived, and adds up those that meet. This numbers the columns.
    pub fn assemble(&mut self, pool: &ThreadPool, len: usize, parcels: Parcels) -> SparseRows<f64> {
        let entries = parcels.into_iter().flat_map(|(_, entries)| entries);
        let entries =
            Vec::from_iter(entries.map(|entry| (entry.row as u32, self.local(entry.column) as u32, entry.value)));
        let listed = SparseRows::from_entries(len, entries.iter().copied());
        SparseRows::build(pool, len, self.len(), |i, sum| listed.row(i).for_each(|(j, value)| sum.add(j, value)))
    }

    /// The names of the ghosts so far.
    pub fn ghosts(&self) -> Vec<GlobalId> {
        self.ghosts.clone()
    }

    /// Adds the rows of some ghosts after a rank's own. This numbers the columns.
    pub fn fetch(&mut self, pool: &ThreadPool, rows: &mut SparseRows<f64>, ghosts: &[GlobalId]) -> Result<()> {
        let mut requests = BTreeMap::<usize, Vec<[usize; 2]>>::new();
        for (place, id) in ghosts.iter().enumerate() {
            requests.entry(id.owner()).or_default().push([id.number(), place]);
        }
        let answer = |asked: Vec<[usize; 2]>| {
            Vec::from_iter(asked.into_iter().flat_map(|[point, place]| self.entries(rows, point, place)))
        };
        let parcels =
            self.team.mail(self.team.mail(requests)?.into_iter().map(|(rank, asked)| (rank, answer(asked))))?;
        let fetched = self.assemble(pool, ghosts.len(), parcels);
        (0..fetched.len()).for_each(|i| rows.push_row(fetched.row(i)));
        Ok(())
    }
}
