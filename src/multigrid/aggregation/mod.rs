//! Coarse levels for real materials, by block aggregation.
//!
//! Each level is cut into blocks of two cells each way, and each strongly connected piece of a block
//! becomes one coarse point, so a wall inside a block is never averaged away. Restriction sums over an
//! aggregate, prolongation copies to it, and every level stays an M-matrix in difference form. Related
//! methods are those of Notay (2010) and of Dick, Rogowsky and Westermann (2016).

mod cell;
mod galerkin;
mod graph;
mod pieces;
mod ranks;

use self::cell::Cell;
use self::galerkin::CoarseRows;
use self::graph::{Graph, SparseGraph, StructuredGraph};
use self::ranks::{Halo, Owners, Ranks};
use super::hierarchy::{Block, Transfer};
use super::matrix::ABSENT;
use super::operator::{Operator, Sparse};
use super::plan::{Plan, Smoothing};
use super::sharing::Sharing;
use crate::discrete::{Survey, System};
use crate::problem::Result;
use crate::runtime::memory::refit;
use crate::runtime::simd::{LANES, Real};
use crate::runtime::{GlobalId, ThreadPool};

// These constants were tuned on drops, bubbles, pores, grains, foam and log-normal fields, in two and
// three dimensions.
/// This saves about one iteration in ten.
pub(crate) const RELAXATION_FACTOR: f64 = 1.2;
/// The factor, and the sweeps: on the finest level, where they are fused into one pass, and on the others.
const SMOOTHING: (f64, [usize; 2]) = (RELAXATION_FACTOR, [2, 1]);
/// In long, thin cells the problem is nearly 1D. There plain sweeps, with the colours reversed on the way up, make a
/// cycle close to cyclic reduction, which halves the iterations. Materials lose by it.
const STRETCHED_SMOOTHING: (f64, [usize; 2]) = (1.0, [2, 2]);
const LEAST_STRETCH: f64 = 4.0;
/// A level is visited twice if all visits to level l then cost at most this to the power l of a visit to the
/// finest. So the work of a cycle stays bounded even where levels shrink slowly, as under anisotropy.
const WORK_RATIO: f64 = 0.8;

pub(crate) fn is_stretched(survey: &Survey) -> bool {
    survey.stretch > LEAST_STRETCH
}

/// The relaxation on both legs of a level.
fn smoothing(system: &System, plan: &Plan, level: usize) -> [Smoothing; 2] {
    let is_stretched = is_stretched(&system.survey);
    let (factor, sweeps) = if is_stretched { STRETCHED_SMOOTHING } else { SMOOTHING };
    let factor = if level == 0 { super::algebraic::finest_factor(system, factor) } else { factor };
    let mut legs = plan.smoothing(factor, super::algebraic::JACOBI_FACTOR);
    legs[1].reversed |= is_stretched;
    legs.map(|leg| Smoothing {
        sweeps: if plan.options.sweeps.is_none() { sweeps[level.min(1)] } else { leg.sweeps },
        ..leg
    })
}

/// Counts the visits that the levels get in one cycle, from the finest downwards.
#[derive(Default)]
pub(crate) struct Visits {
    doublings: i32,
}

impl Visits {
    /// Decides whether the next level, which has this share of the finest level's points, is visited twice.
    pub fn repeats(&mut self, level: usize, share: f64) -> bool {
        let repeats = 2_f64.powi(self.doublings + 1) * share <= WORK_RATIO.powi(level as i32);
        self.doublings += i32::from(repeats);
        repeats
    }
}

/// Adds the empty level that stands for those which a device will build, and returns its volumes.
pub(super) fn leave_to_device<T: Real>(levels: &mut Vec<Block<T>>, system: &System, plan: &Plan) -> Vec<f64> {
    (levels[0].smoothing, levels[0].transfer) = (smoothing(system, plan, 0), Some(Transfer::OnDevice));
    levels.push(Block::new(1, Operator::Sparse(Sparse::default()), [Smoothing::NONE; 2], None));
    Vec::new()
}

/// Which fine points make up each coarse one.
#[derive(Debug, Default)]
pub(crate) struct Aggregates {
    /// The coarse slot of each fine slot. Those in no aggregate name a slot of padding, which stays zero.
    pub of_slot: Vec<u32>,
    /// The fine slots, aggregate by aggregate.
    pub members: Vec<u32>,
    /// For each coarse slot, where its members start and end.
    pub ranges: Vec<[u32; 2]>,
}

impl Aggregates {
    #[inline(always)]
    pub fn members_of(&self, coarse: usize) -> &[u32] {
        let [start, end] = self.ranges[coarse];
        &self.members[start as usize..end as usize]
    }
}

/// Builds the levels, and keeps its arrays so that an update allocates nothing.
#[derive(Debug, Default)]
pub(super) struct Aggregator<T> {
    /// For each fine slot, one over its largest weight.
    resistances: Vec<T>,
    /// The cell of each slot of the fine level, unless that is structured.
    fine_cells: Vec<Cell>,
    /// For each aggregate, in the order in which they are found: its cell, where its members start, and its slot.
    cells: Vec<Cell>,
    starts: Vec<u32>,
    slots: Vec<u32>,
    /// The inverse of `slots`.
    aggregate_at: Vec<u32>,
    /// For each thread, the lone points that it has found a new leader for.
    adoptions: Vec<Vec<[u32; 2]>>,
    rows: CoarseRows<T>,
    /// The arrays of the previous hierarchy, the finest last.
    spare_aggregates: Vec<Aggregates>,
    spare_operators: Vec<Sparse<T>>,
}

impl<T: Real> Aggregator<T> {
    /// Takes back the arrays that it gave to some levels.
    pub fn reclaim(&mut self, levels: &mut [Vec<Block<T>>]) {
        for block in levels.iter_mut().rev().filter_map(|blocks| blocks.first_mut()) {
            if let Some(Transfer::Aggregates(aggregates)) = block.transfer.take() {
                self.spare_aggregates.push(aggregates);
            }
            if let Operator::Sparse(operator) = &mut block.operator {
                self.spare_operators.push(std::mem::take(operator));
            }
        }
    }

    /// Adds the coarse levels and their landings, and returns the volume at each slot of the coarsest.
    pub fn extend(
        &mut self,
        levels: &mut Vec<Block<T>>,
        landings: &mut Vec<Block<T>>,
        system: &System,
        plan: &Plan,
    ) -> Result<Vec<f64>> {
        levels[0].smoothing = smoothing(system, plan, 0);
        let mut visits = Visits::default();
        let (pool, mut ranks) = (&system.pool, Ranks::new(system.mesh.team()));
        let goes_on = |levels: usize, points: usize| levels < plan.max_levels() && points > plan.coarsest_points;
        let mut points = usize::MAX;
        while goes_on(levels.len(), points) {
            let (level, fine) = (levels.len(), &levels[levels.len() - 1]);
            let (mut aggregates, foreign) = match &fine.operator {
                Operator::Varying(layout, weights) => {
                    let graph = StructuredGraph { layout, weights, points: &system.mesh.points };
                    let halo =
                        system.mesh.window().map(|window| window.partition.halo_of_pairs(window.team.rank(), layout));
                    self.aggregate(pool, &graph, halo.as_ref().map(|route| ranks.halo(route)))?
                }
                Operator::Sparse(operator) => {
                    let cells = std::mem::take(&mut self.fine_cells);
                    let halo =
                        if let Sharing::Ghosts { halo, .. } = &fine.sharing { Some(ranks.halo(halo)) } else { None };
                    let found = self.aggregate(pool, &SparseGraph { operator, cells: &cells }, halo);
                    self.fine_cells = cells;
                    found?
                }
                Operator::Uniform(..) => unreachable!("constant coefficients are not aggregated"),
            };
            points = ranks.total(self.cells.len())?;
            let block = |(operator, sharing)| Block {
                sharing,
                ..Block::new(level, Operator::Sparse(operator), smoothing(system, plan, level), None)
            };
            let mut coarse = match ranks.gather(points, !goes_on(level + 1, points)) {
                None => {
                    let coarse = block(self.store(system, ranks.owners(&foreign))?);
                    self.address(pool, &mut aggregates, (Some(&self.slots), coarse.operator.len()), self.cells.len())?;
                    coarse
                }
                Some(gathering) => {
                    let (count, len) =
                        (self.cells.len(), (self.cells.len() + foreign.len() + 1).next_multiple_of(LANES));
                    self.address(pool, &mut aggregates, (None, len), count)?;
                    let merged = gathering.merge(&mut self.rows, &mut self.cells, &foreign)?;
                    let coarse = block(self.store(system, merged.owners())?);
                    let landing = Sparse { row_sum: vec![T::ZERO; len], ..Sparse::default() };
                    landings.push(block((landing, merged.landing(count, &foreign, &self.slots)?)));
                    coarse
                }
            };
            levels[level - 1].transfer = Some(Transfer::Aggregates(aggregates));
            coarse.is_revisited = visits.repeats(level, points as f64 / system.unknowns.max(1) as f64);
            levels.push(coarse);
            if ranks.has_finished() {
                break;
            }
        }
        self.spare_aggregates.clear();
        self.spare_operators.clear();
        // The volumes only spread a floating region's rounding error, so any positive ones will do.
        Ok(vec![1.0; levels[levels.len() - 1].operator.len()])
    }

    /// Finds the aggregates of this rank's points and sums their rows. Returns them with the ids of the other ranks'
    /// aggregates that reach into the halo, which are numbered after its own.
    fn aggregate(
        &mut self,
        pool: &ThreadPool,
        graph: &impl Graph<T>,
        halo: Option<Halo>,
    ) -> Result<(Aggregates, Vec<GlobalId>)> {
        let mut aggregates = self.spare_aggregates.pop().unwrap_or_default();
        refit(&mut self.resistances, graph.len())?;
        refit(&mut aggregates.of_slot, graph.len())?;
        graph.find_resistances(pool, &mut self.resistances);
        if let Some(halo) = halo {
            // Without a resistance, a point of another rank joins no aggregate here.
            halo.route.received().for_each(|(_, slot)| self.resistances[slot] = T::ZERO);
            graph.wrap(pool, &mut self.resistances);
        }
        graph.find_pieces(pool, &self.resistances, &mut aggregates.of_slot);
        pieces::adopt_lone_points(pool, graph, &self.resistances, &mut aggregates.of_slot, &mut self.adoptions);
        self.list_members(graph, &mut aggregates)?;
        let foreign = halo.map(|halo| halo.fill(&mut aggregates.of_slot, &mut self.resistances, self.cells.len()));
        let foreign = foreign.transpose()?.unwrap_or_default();
        graph.wrap(pool, &mut aggregates.of_slot);
        graph.wrap(pool, &mut self.resistances);

        let members = |aggregate: usize| {
            &aggregates.members[self.starts[aggregate] as usize..self.starts[aggregate + 1] as usize]
        };
        pool.update(&mut self.cells, |aggregate, leader| graph.joined_cell(leader, members(aggregate)));
        self.rows.sum(pool, graph, &self.resistances, &aggregates.of_slot, self.cells.len(), &members);
        Ok((aggregates, foreign))
    }

    /// Colours the rows and stores them as a level. `owners` says where its ghosts come from, if ranks share it.
    fn store(&mut self, system: &System, owners: Option<Owners>) -> Result<(Sparse<T>, Sharing)> {
        let (pool, team) = (&system.pool, system.mesh.team());
        let (mut operator, count) = (self.spare_operators.pop().unwrap_or_default(), self.cells.len());
        refit(&mut self.slots, count + owners.as_ref().map_or(0, Owners::ghosts))?;
        self.rows.colour(&self.cells, &mut self.slots);
        let colouring = owners.map(|owners| owners.agree_on_colours(&self.rows, &mut self.slots)).transpose()?;
        let row = |row: usize| if row < count { self.rows.entries(row) } else { Default::default() };
        let row_sums = self.rows.row_sums().chain(std::iter::repeat(T::ZERO));
        operator.refill(pool, &row, row_sums, &mut self.slots, &mut self.aggregate_at)?;
        refit(&mut self.fine_cells, operator.row_sum.len())?;
        self.slots.iter().zip(&self.cells).for_each(|(&slot, &cell)| self.fine_cells[slot as usize] = cell);
        let sharing = colouring.map_or(Sharing::None, |colouring| colouring.finish(&mut operator.colours, &self.slots));
        match &sharing {
            Sharing::Ghosts { halo, .. } => halo.refresh(team, &mut self.fine_cells)?,
            _ => operator.colours.retain(|colour| !colour.is_empty()),
        }
        Ok((operator, sharing))
    }

    /// Gives the first `count` aggregates, and the foreign ones, their slots in a coarse block with `len` of them.
    /// Without `slots`, those are their numbers.
    fn address(
        &self,
        pool: &ThreadPool,
        aggregates: &mut Aggregates,
        (slots, len): (Option<&[u32]>, usize),
        count: usize,
    ) -> Result<()> {
        let slot = |aggregate: u32| slots.map_or(aggregate, |slots| slots[aggregate as usize]);
        pool.update(
            &mut aggregates.of_slot,
            |_, aggregate| if aggregate == ABSENT { len as u32 - 1 } else { slot(aggregate) },
        );
        refit(&mut aggregates.ranges, len)?;
        aggregates.ranges[count..].fill([0; 2]);
        for (aggregate, range) in (0..count as u32).zip(self.starts.windows(2)) {
            aggregates.ranges[slot(aggregate) as usize] = [range[0], range[1]];
        }
        Ok(())
    }

    /// Numbers the aggregates, replaces each point's leader with that number, and sorts the points by it.
    fn list_members(&mut self, graph: &impl Graph<T>, aggregates: &mut Aggregates) -> Result<()> {
        let Aggregates { of_slot, members, .. } = aggregates;
        // Until the last step, `members` holds the number of each leader.
        refit(members, graph.len())?;
        self.cells.clear();
        for (slot, _) in of_slot.iter().enumerate().filter(|&(slot, &leader)| leader as usize == slot) {
            members[slot] = self.cells.len() as u32;
            self.cells.push(graph.cell(slot));
        }
        refit(&mut self.starts, self.cells.len() + 2)?;
        self.starts.fill(0);
        for leader in of_slot.iter_mut().filter(|leader| **leader != ABSENT) {
            *leader = members[*leader as usize];
            self.starts[*leader as usize + 2] += 1;
        }
        (2..self.starts.len()).for_each(|i| self.starts[i] += self.starts[i - 1]);
        for (slot, &aggregate) in of_slot.iter().enumerate().filter(|&(_, &aggregate)| aggregate != ABSENT) {
            let next = &mut self.starts[aggregate as usize + 1];
            members[*next as usize] = slot as u32;
            *next += 1;
        }
        // An aggregate of one point has no resistance inside it.
        for range in self.starts.windows(2).filter(|range| range[1] == range[0] + 1) {
            self.resistances[members[range[0] as usize] as usize] = T::ZERO;
        }
        Ok(())
    }
}
