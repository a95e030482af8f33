//! Coarse levels for real materials, by block aggregation.
//!
//! Each level is cut into blocks of two cells each way, and each strongly connected piece of a block
//! becomes one coarse point, so a wall inside a block is never averaged away. Restriction sums over an
//! aggregate, prolongation copies to it, and every level stays an M-matrix in difference form. Related
//! methods are those of Notay (2010) and of Dick, Rogowsky and Westermann (2016).
//!
//! This module has the method's constants and the host's kernels. A device's are in `shaders/aggregation`.

mod cell;
mod fine;
mod galerkin;
mod level;
mod per_thread;
mod pieces;
mod ranks;
mod strays;
mod strength;
mod transfer;

use web_time::Instant;

use self::fine::{BlockGrid, Fine};
use self::galerkin::{Galerkin, Mail};
pub(crate) use self::level::{Aggregated, Link};
use self::per_thread::PerThread;
use self::pieces::Pieces;
use self::ranks::{Ghosts, Ranks};
use self::strays::Strays;
pub(crate) use self::transfer::{Aggregates, Member};
use super::hierarchy::{Block, Transfer};
use super::operator::Operator;
use super::plan::{Plan, Smoothing};
use super::sharing::Sharing;
use crate::discrete::System;
use crate::problem::Result;
use crate::runtime::memory::{at_least, refit};
use crate::runtime::simd::Real;
use crate::runtime::{GlobalId, Route, log_time};

// These constants were tuned on drops, bubbles, pores, grains, foam and log-normal fields, in two and
// three dimensions.
/// A link is strong for a point if it has this share of the point's largest weight.
pub(crate) const STRONG_SHARE: f64 = 0.25;
/// Relaxation alone solves a point whose row sum is this many times all its weights. A Dirichlet side gives at most twice.
pub(crate) const DOMINANT_ROW_SUM: f64 = 2.5;
/// A lone point may join an aggregate through this many other lone points.
pub(crate) const LONGEST_CHAIN: usize = 2;
/// The γ of [`galerkin`]. Iterations fall steadily as it nears the limit of one.
pub(crate) const GAMMA: f64 = 0.95;
/// Where aggregates are irregular, and across a periodic axis of odd length, two neighbours may have the same colour. They see
/// each other's old values, and their weight counts this many times in their diagonals (Baker, Falgout, Kolev and Yang, 2011).
/// That keeps the sweep convergent.
pub(crate) const SAME_COLOUR_WEIGHT: f64 = 1.5;
/// A level of up to this many points is solved directly. Its factors then fit in the workgroup memory of any device.
pub(crate) const COARSEST_POINTS: usize = 60;
/// The relaxation factor, which saves about one iteration in ten, and the sweeps on the finest level and on the others.
const SMOOTHING: (f64, [usize; 2]) = (1.2, [2, 1]);
/// In long, thin cells the problem is nearly 1D. There plain sweeps, with the colours reversed on the way up, make a
/// cycle close to cyclic reduction, which halves the iterations. Materials lose by it.
const STRETCHED_SMOOTHING: (f64, [usize; 2]) = (1.0, [2, 2]);
const LEAST_STRETCH: f64 = 4.0;
/// Under anisotropy many neighbours on a coarse level share a colour, so it gets as many sweeps as the finest. On the SPE10
/// reservoir that saves four iterations in nineteen.
const LEAST_ANISOTROPY: f64 = 4.0;
/// A level is visited twice if all visits to level l then cost at most this to the power l of a visit to the
/// finest. So the work of a cycle stays bounded even where levels shrink slowly, as under anisotropy.
const WORK_RATIO: f64 = 0.8;

/// The relaxation on both legs of a level.
pub(super) fn smoothing(system: &System, plan: &Plan, level: usize) -> [Smoothing; 2] {
    let is_stretched = system.survey.stretch > LEAST_STRETCH;
    let (factor, sweeps) = if is_stretched { STRETCHED_SMOOTHING } else { SMOOTHING };
    let strengths = || system.survey.strengths.into_iter().filter(|&strength| strength > 0.0);
    let is_anisotropic = strengths().fold(0.0, f64::max) > LEAST_ANISOTROPY * strengths().fold(f64::MAX, f64::min);
    let sweeps = if is_anisotropic { [sweeps[0]; 2] } else { sweeps };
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

/// Builds the levels on the host, and keeps its arrays so that an update allocates nothing.
#[derive(Debug, Default)]
pub(super) struct Aggregator<T> {
    /// For each slot of the level built last, one over its largest weight.
    resistances: Vec<T>,
    has_dominated_points: bool,
    /// The coarse slot of each of those slots.
    parents: Vec<u32>,
    members: PerThread<Vec<Member>>,
    colours: Vec<u8>,
    strays: Strays<T>,
    mail: Mail<T>,
    /// The arrays of the previous hierarchy, the finest last.
    spare_aggregates: Vec<Aggregates>,
    spare_levels: Vec<Aggregated<T>>,
}

impl<T: Real> Aggregator<T> {
    /// Takes back the arrays that it gave to some levels.
    pub fn reclaim(&mut self, levels: &mut [Vec<Block<T>>]) {
        for block in levels.iter_mut().rev().filter_map(|blocks| blocks.first_mut()) {
            if let Some(Transfer::Aggregates(aggregates)) = block.transfer.take() {
                self.spare_aggregates.push(*aggregates);
            }
            if let Operator::Aggregated(level) = &mut block.operator {
                self.spare_levels.push(std::mem::take(level));
            }
        }
    }

    /// Adds the coarse levels and their landings.
    pub fn extend(
        &mut self,
        levels: &mut Vec<Block<T>>,
        landings: &mut Vec<Block<T>>,
        system: &System,
        plan: &Plan,
    ) -> Result<()> {
        let (pool, team, mut visits) = (&system.pool, system.mesh.team(), Visits::default());
        let (mut ranks, mut points) = (Ranks::new(team, &system.mesh.points), usize::MAX);
        let least_points = plan.coarsest_points.unwrap_or(COARSEST_POINTS);
        let goes_on = |levels: usize, points: usize| levels < plan.max_levels() && points > least_points;
        while goes_on(levels.len(), points) && !ranks.has_finished() {
            let (started, level, last) = (Instant::now(), levels.len(), &levels[levels.len() - 1]);
            let (aggregates, mut coarse, ghosts) = match (&last.operator, &last.sharing) {
                (Operator::Varying(layout, weights), _) => {
                    let fine = Fine::finest(layout, weights);
                    let resistances = at_least(&mut self.resistances, fine.len())?;
                    self.has_dominated_points = strength::of_finest(pool, &fine, resistances);
                    let halo =
                        system.mesh.window().map(|window| window.partition.halo_of_pairs(team.rank(), true, layout));
                    self.coarsen(system, &fine, halo.as_ref())?
                }
                (Operator::Aggregated(fine), sharing) => {
                    let halo = if let Sharing::Ghosts { halo, .. } = sharing { Some(halo) } else { None };
                    self.coarsen(system, &Fine::of((level as u32 - 1).min(cell::DEEPEST), fine), halo)?
                }
                _ => unreachable!("constant coefficients are not aggregated"),
            };
            points = ranks.total(coarse.points)?;
            coarse.divide(pool);
            let len = coarse.len();
            levels[level - 1].transfer = Some(if plan.needs_matrices {
                aggregates.as_matrices(&self.parents[..levels[level - 1].operator.len()], len)
            } else {
                Transfer::Aggregates(aggregates.into())
            });

            let block = |level_points: Aggregated<T>, sharing| Block {
                sharing,
                ..Block::new(level, Operator::Aggregated(level_points.into()), smoothing(system, plan, level), None)
            };
            let mut sharing = Sharing::None;
            if ranks.shrink(points, !goes_on(level + 1, points)) {
                let (gathered, landing);
                (gathered, [sharing, landing]) = ranks.gather(&coarse, &ghosts)?;
                landings.push(block(std::mem::replace(&mut coarse, gathered), landing));
                coarse.divide(pool);
            } else if ranks.are_several() {
                sharing = ghosts.routes(team, &coarse, |rank| rank, GlobalId::number)?;
            }
            self.prepare_relaxation(system, &mut coarse, &sharing)?;
            let is_revisited = visits.repeats(level, points as f64 / system.mesh.whole().points.len() as f64);
            levels.push(Block { is_revisited, ..block(coarse, sharing) });
            log_time(format_args!("  aggregating level {level}"), started.elapsed());
        }
        self.spare_aggregates.clear();
        self.spare_levels.clear();
        Ok(())
    }

    /// Finds the aggregates of this rank's points, whose resistances are known, and sums their weights. `halo` is the route to
    /// the points of other ranks.
    fn coarsen(
        &mut self,
        system: &System,
        fine: &Fine<T>,
        halo: Option<&Route>,
    ) -> Result<(Aggregates, Aggregated<T>, Ghosts)> {
        let Self { resistances, parents, strays, mail, members, .. } = self;
        let (pool, level) = (&system.pool, (fine.level + 1).min(cell::DEEPEST));
        let (mut aggregates, mut coarse) =
            (self.spare_aggregates.pop().unwrap_or_default(), self.spare_levels.pop().unwrap_or_default());
        coarse.fit_grid(Aggregated::<T>::layout_of(fine.layout.shape.map(|points| points.div_ceil(2))))?;
        aggregates.blocks = BlockGrid::new(*fine.layout, coarse.layout);
        let blocks = &aggregates.blocks;
        let (parents, resistances) = (at_least(parents, fine.len())?, &mut resistances[..fine.len()]);
        // Without a resistance, a point of another rank joins no aggregate here.
        halo.iter().flat_map(|halo| halo.received()).for_each(|(_, slot)| resistances[slot] = T::ZERO);

        coarse.points =
            Pieces { fine, blocks, resistances, level }.find(pool, parents, &mut coarse.cells, &mut strays.lists);
        strays.join_by_list(fine, resistances, parents)?;
        strays.adopt_lone_points(pool, fine, resistances, parents);
        strays.number((fine, level), resistances, parents, &mut coarse);

        let of_halo = |halo| Ghosts::of_halo(system.mesh.team(), halo, (parents, resistances), &coarse);
        let ghosts = halo.map(of_halo).transpose()?.unwrap_or_default();
        coarse.fit_list(ghosts.ids.len())?;
        aggregates.classify(pool, parents, members)?;
        fine.layout.wrap(pool, parents);
        fine.layout.wrap(pool, resistances);
        let has_dominated_points = self.has_dominated_points || halo.is_some();
        Galerkin { fine, aggregates: &aggregates, parents, resistances, has_dominated_points }.sum(
            pool,
            mail,
            &mut coarse,
        );
        Ok((aggregates, coarse, ghosts))
    }

    /// Colours a level's points as a chessboard, and finds its diagonal and the resistances for the next.
    fn prepare_relaxation(&mut self, system: &System, level: &mut Aggregated<T>, sharing: &Sharing) -> Result<()> {
        let (layout, len) = (level.layout, level.len());
        let (colours, resistances) = (at_least(&mut self.colours, len)?, at_least(&mut self.resistances, len)?);
        refit(&mut level.inverse, len)?;
        for (plane, row) in ndarray::indices([layout.shape[0], layout.shape[1]]) {
            let (even, odd) =
                colours[layout.row_start(plane, row)..][..layout.row_len].split_at_mut(layout.odd_start());
            even.fill(((plane + row) % 2) as u8);
            odd.fill(((plane + row + 1) % 2) as u8);
        }
        level.extras.clone().for_each(|slot| colours[slot] = level.cells[slot].colour());
        if let Sharing::Ghosts { halo, .. } = sharing {
            halo.refresh(system.mesh.team(), colours)?;
        }
        self.has_dominated_points = strength::of_coarse(&system.pool, level, colours, resistances);
        Ok(())
    }
}
