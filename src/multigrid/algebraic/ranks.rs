//! Ruge-Stüben levels for a flow that several ranks share.
//!
//! Each rank picks coarse points among its own, and mends the choice along the cuts. With copies of its neighbours' rows it
//! then finds the same transfers as one process would. It restricts its own residuals to a landing, which has every coarse
//! point that it touches, and the owners of those add up what has landed. The Galerkin product is summed in the same way.
//! Ghosts are exchanged after each sweep, which makes the smoother hybrid Gauss-Seidel (Henson and Yang, 2002).

use super::numbering::{Numbering, resize};
use super::{JACOBI_FACTOR, Level, colour, flow, galerkin, goes_on, interpolate, split};
use crate::discrete::System;
use crate::multigrid::hierarchy::{Block, Transfer};
use crate::multigrid::matrix::{ABSENT, Matrix, SparseRows};
use crate::multigrid::operator::{Operator, Sparse};
use crate::multigrid::plan::Plan;
use crate::multigrid::sharing::{Sharing, gathered_onto};
use crate::multigrid::sliced::SlicedRows;
use crate::problem::Result;
use crate::runtime::simd::{LANES, Real};
use crate::runtime::{GlobalId, Route, Team, ThreadPool};

/// With fewer points than this on each rank, the messages of a sweep cost more than its arithmetic.
const LEAST_POINTS_PER_RANK: usize = 2048;
/// If a level keeps more than this share of its points, the cuts sever most strong couplings, and one rank takes over.
const SLOWEST_COARSENING: f64 = 0.9;
const NO_POINT: GlobalId = GlobalId(u64::MAX);

/// A rank's part of a level. The matrix has its own rows, and the slots of its ghosts too.
struct Part<'t> {
    level: Level,
    points: Numbering<'t>,
}

/// The transfers between a rank's part of a level and its landing, and its share of the coarse operator.
struct Landing<'t> {
    points: Numbering<'t>,
    restriction: SparseRows<f64>,
    prolongation: SparseRows<f64>,
    share: Matrix,
}

/// The ranks that hold the level built last, and the number of its points on each.
struct Holders {
    active: Vec<usize>,
    counts: Vec<usize>,
}

impl Holders {
    /// Moves on to the next level, of which this rank has picked `count` points. Returns the name of the first of those.
    fn descend(&mut self, team: &Team, count: usize, is_last: impl Fn(usize) -> bool) -> Result<GlobalId> {
        let picked = team.concatenate(vec![count])?;
        let [before, total] = [&self.counts, &picked].map(|counts| counts.iter().sum::<usize>());
        let is_for_one = is_last(total) || total as f64 > SLOWEST_COARSENING * before as f64;
        if let Some(leaders) = gathered_onto(&self.active, total, LEAST_POINTS_PER_RANK, is_for_one) {
            self.active = leaders;
        }
        // Each active rank takes the points of those from itself up to the next.
        let leader = |rank: usize| self.active[self.active.partition_point(|&leader| leader <= rank) - 1];
        self.counts.fill(0);
        picked.iter().enumerate().for_each(|(rank, count)| self.counts[leader(rank)] += count);
        Ok(GlobalId::new(leader(team.rank()), picked[leader(team.rank())..team.rank()].iter().sum()))
    }
}

impl<'t> Part<'t> {
    /// The rows that a rank owns in its window. The whole halo is ghosts, so that a prolongation fills it.
    fn of_window<T: Real>(team: &'t Team, pool: &ThreadPool, block: &Block<T>, halo: &Route) -> Result<Self> {
        let (window, layout, owned) = (block.operator.matrix(pool), block.finest_layout(), block.owned());
        let slot = |row: usize| window.slots[row] as usize;
        let is_owned = |&row: &usize| layout.index(slot(row)).iter().zip(&owned).all(|(i, range)| range.contains(i));
        let (rows, mut ids) = (Vec::from_iter((0..window.len()).filter(is_owned)), vec![NO_POINT; layout.len()]);
        rows.iter().enumerate().for_each(|(point, &row)| ids[slot(row)] = GlobalId::new(team.rank(), point));
        halo.refresh(team, &mut ids)?;

        let (mut points, mut numbers) = (Numbering::new(team, rows.len()), vec![ABSENT; window.len()]);
        let mut matrix = Matrix { slots: vec![0; window.len()], ..Matrix::default() };
        for row in (0..window.len()).filter(|&row| ids[slot(row)] != NO_POINT) {
            numbers[row] = points.local(ids[slot(row)]) as u32;
            matrix.slots[numbers[row] as usize] = window.slots[row];
        }
        matrix.slots.truncate(points.len());
        for &row in &rows {
            matrix.weights.push_row(window.weights.row(row).map(|(j, weight)| (numbers[j] as usize, weight)));
            matrix.row_sum.push(window.row_sum[row]);
        }
        Ok(Self { level: Level { matrix, volumes: vec![1.0; rows.len()] }, points })
    }

    /// The matrix and its transpose with the rows of all neighbours, which is as far as interpolation looks, and the route to
    /// the points that those reach.
    fn overlap(&mut self, pool: &ThreadPool) -> Result<([Matrix; 2], Route)> {
        let Self { level: Level { matrix, .. }, points } = self;
        let parcels = points.send_home(&matrix.weights.transposed(points.len()))?;
        let mut both = [matrix.weights.clone(), points.assemble(pool, points.own, parcels)];
        let neighbours = points.ghosts();
        both.iter_mut().try_for_each(|rows| points.fetch(pool, rows, &neighbours))?;
        both.iter_mut().for_each(|rows| resize(rows, points.len()));
        let (halo, mut row_sum) = (points.route(Some, |point| point)?, matrix.row_sum.clone());
        row_sum.resize(points.len(), 0.0);
        halo.refresh(points.team, &mut row_sum)?;
        Ok((both.map(|weights| Matrix { weights, row_sum: row_sum.clone(), slots: Vec::new() }), halo))
    }

    /// This rank's coarse points.
    fn split(&self, pool: &ThreadPool, [strong, reversed]: [&SparseRows<f64>; 2], halo: &Route) -> Result<Vec<u32>> {
        let (team, own, mut is_coarse) = (self.points.team, self.points.own, vec![0_u8; strong.len()]);
        let inner = SparseRows::build(pool, own, own, |i, sum| {
            strong.row(i).filter(|&(j, _)| j < own).for_each(|(j, weight)| sum.add(j, weight));
        });
        split::coarse_points(&inner).into_iter().for_each(|point| is_coarse[point as usize] = 1);
        halo.refresh(team, &mut is_coarse)?;
        // A point that depends only on other ranks may have been left with nothing to interpolate from.
        for i in 0..own {
            if strong.row(i).map(|(j, _)| is_coarse[j]).max() == Some(0) {
                is_coarse[i] = 1;
            }
        }
        halo.refresh(team, &mut is_coarse)?;
        let mut points = Vec::from_iter((0..).zip(is_coarse).filter_map(|(point, mark)| (mark == 1).then_some(point)));
        let mut sizes = [self.level.matrix.weights.columns.len() as f64, own as f64];
        team.reduce(&mut sizes, &mut []);
        if sizes[0] < flow::DENSE_ROW as f64 * sizes[1] {
            [strong, reversed].into_iter().for_each(|strong| split::bridge_fine_pairs(strong, own, &mut points));
        }
        points.retain(|&point| (point as usize) < own);
        Ok(points)
    }

    /// `name` is given the number of this rank's coarse points, and returns the name of the first.
    fn coarsen(&mut self, pool: &ThreadPool, name: impl FnOnce(usize) -> Result<GlobalId>) -> Result<Landing<'t>> {
        let (team, own, stored_ghosts) = (self.points.team, self.points.own, self.points.ghosts());
        let ([matrix, reversed], halo) = self.overlap(pool)?;
        let strong = split::strong_couplings(pool, &matrix);
        let picked = self.split(pool, [&strong, &split::strong_couplings(pool, &reversed)], &halo)?;
        let (first, mut ids) = (name(picked.len())?, vec![NO_POINT; matrix.len()]);
        picked.iter().zip(first.0..).for_each(|(&point, id)| ids[point as usize] = GlobalId(id));
        halo.refresh(team, &mut ids)?;
        let (mut points, mut coarse_points) = (Numbering::new(team, 0), Vec::new());
        for (point, id) in (0..).zip(ids).filter(|&(_, id)| id != NO_POINT) {
            points.local(id);
            coarse_points.push(point);
        }

        // Only the rows of a rank's own points come out right, and it takes the others from their owners.
        let (mut prolongation, mut shortfall) = interpolate::extended(pool, &matrix, &strong, &coarse_points);
        resize(&mut prolongation, own);
        points.fetch(pool, &mut prolongation, &stored_ghosts)?;
        halo.refresh(team, &mut shortfall)?;
        let share = |values: &mut [f64]| drop(halo.refresh(team, values));
        let mut shares = flow::restriction_shares(pool, &matrix, reversed, &coarse_points, &share);
        resize(&mut shares, own);
        let restriction = shares.transposed(points.len());
        let share = galerkin(pool, &self.level.matrix, &restriction, &prolongation, &shortfall);
        Ok(Landing { points, restriction, prolongation, share })
    }

    /// Stores the rows. The ghosts get a colour of their own, which is never relaxed.
    fn store<T: Real>(&mut self, pool: &ThreadPool) -> Result<Sparse<T>> {
        let (matrix, own, len) = (&mut self.level.matrix, self.points.own, self.points.len());
        resize(&mut matrix.weights, len);
        matrix.row_sum.resize(len, 0.0);
        let mut slots = colour::colours(&matrix.weights, true);
        let unused = slots.iter().max().map_or(0, |last| last + 1);
        slots[own..].fill(unused);
        let mut stored = Sparse::new(pool, matrix, &mut slots)?;
        stored.colours.retain(|colour| colour.start < own);
        resize(&mut matrix.weights, own);
        matrix.row_sum.truncate(own);
        matrix.slots = slots;
        Ok(stored)
    }
}

impl<'t> Landing<'t> {
    /// Sums the shares of all ranks into the rows of the coarse level, of which this rank is to hold `own`.
    fn sum(&self, system: &System, own: usize, fine_volumes: &[f64]) -> Result<Part<'t>> {
        let (pool, team) = (&system.pool, self.points.team);
        let mut points = Numbering::new(team, own);
        let mut weights = points.assemble(pool, own, self.points.send_home(&self.share.weights)?);
        let down = self.down(|point| point)?;
        let total = |shares: &[f64]| {
            let mut totals = vec![0.0; own];
            down.deliver(team, down.pack(shares)).map(|messages| down.store(&messages, &mut totals)).map(|()| totals)
        };
        let volumes =
            total(&Vec::from_iter((0..self.points.len()).map(|row| self.restriction.times(row, fine_volumes))))?;
        resize(&mut weights, points.len());
        let mut matrix = Matrix { weights, row_sum: total(&self.share.row_sum)?, slots: Vec::new() };
        flow::mend(pool, &mut matrix, system.has_negative_row_sum);
        resize(&mut matrix.weights, own);
        Ok(Part { level: Level { matrix, volumes }, points })
    }

    /// The route that adds up what has been restricted. `owners_slot` places a point in the coarse level.
    fn down(&self, owners_slot: impl Fn(usize) -> usize) -> Result<Route> {
        let is_reached = |point: usize| self.restriction.row(point).next().map(|_| point);
        Ok(self.points.route(is_reached, owners_slot)?.reversed().summed())
    }
}

/// A level that only holds vectors, with at least this many slots.
fn without_rows<T: Real>(pool: &ThreadPool, slots: usize) -> Result<Operator<T>> {
    let len = (slots + 1).next_multiple_of(LANES);
    let weights = SlicedRows::new::<f64>(pool, len, &|_| (&[], &[]), &[])?;
    Ok(Operator::Sparse(Sparse { weights, row_sum: vec![T::ZERO; len], colours: Vec::new() }))
}

/// Adds the levels that several ranks share, with their landings, and the first that one rank holds. That rank gets it back,
/// to go on by itself.
pub(super) fn extend<T: Real>(
    levels: &mut Vec<Block<T>>,
    landings: &mut Vec<Block<T>>,
    system: &System,
    plan: &Plan,
) -> Result<Option<Level>> {
    let (pool, team, smoothing) = (&system.pool, system.mesh.team(), plan.smoothing(1.0, JACOBI_FACTOR));
    let Sharing::Window { halo, .. } = &levels[0].sharing else { unreachable!("the finest level is a window") };
    let mut fine = Part::of_window(team, pool, &levels[0], halo)?;
    let mut holders = Holders { active: (0..team.size()).collect(), counts: team.concatenate(vec![fine.points.own])? };
    // A rank that has become idle takes part with empty levels, which it does not keep.
    let mut level = 1;
    loop {
        let landing =
            fine.coarsen(pool, |count| holders.descend(team, count, |total| !goes_on(plan, level + 1, total)))?;
        let mut coarse = landing.sum(system, holders.counts[team.rank()], &fine.level.volumes)?;
        let operator = Operator::Sparse(coarse.store(pool)?);
        let slot = |point: usize| coarse.level.matrix.slots[point] as usize;
        let (down, up) = (landing.down(slot)?, landing.points.route(Some, slot)?);
        let halo = coarse.points.route(|ghost| Some(slot(ghost)), slot)?;

        if let Some(above) = levels.get_mut(level - 1) {
            let (landed, fine_slots) = (Vec::from_iter(0..landing.points.len() as u32), &fine.level.matrix.slots);
            let vectors = without_rows(pool, landed.len())?;
            above.transfer = Some(Transfer::Sparse {
                restriction: landing.restriction.stored(&landed, vectors.len(), fine_slots),
                prolongation: landing.prolongation.stored(fine_slots, above.operator.len(), &landed),
            });
            landings
                .push(Block { sharing: Sharing::Landing { down, up }, ..Block::new(level, vectors, smoothing, None) });
        }
        let (is_active, is_shared) = (holders.active.contains(&team.rank()), holders.active.len() > 1);
        if is_active {
            let sharing = if is_shared { Sharing::Ghosts { halo, remote: Route::default() } } else { Sharing::None };
            levels.push(Block { sharing, ..Block::new(level, operator, smoothing, None) });
        }
        if !is_shared {
            return Ok(is_active.then_some(coarse.level));
        }
        (fine, level) = (coarse, level + 1);
    }
}
