//! One level's vectors, and its linear kernels whatever the form of its operator.

use super::leg::{self, Pass};
use super::residual::Output;
use super::sparse;
use super::stencil::{Arrays, Table};
use crate::error::Result;
use crate::memory::Aligned;
use crate::multigrid::hierarchy::{Level, Smoothing, Transfer};
use crate::multigrid::operator::Operator;
use crate::options::Smoother;
use crate::simd::Real;
use crate::team::Team;

#[derive(Debug, Default)]
pub(super) struct Store<T> {
    pub rhs: Aligned<T>,
    pub x: Aligned<T>,
    /// Empty on levels whose passes all work in place.
    pub spare: Aligned<T>,
    pub table: Option<Table<T>>,
}

/// Calls a kernel of `leg` with the level's stencil.
macro_rules! structured {
    ($operator:expr, $table:expr, $kernel:ident($team:expr, $($argument:expr),+)) => {
        match ($operator, $table) {
            (Operator::Uniform(packing, _), Some(table)) if packing.shape[1] > 1 => leg::$kernel::<T, true>($team, table, packing, $($argument),+),
            (Operator::Uniform(packing, _), Some(table)) => leg::$kernel::<T, false>($team, table, packing, $($argument),+),
            (Operator::Varying(packing, arrays), _) if packing.shape[1] > 1 => leg::$kernel::<T, true>($team, &Arrays::new(packing, arrays), packing, $($argument),+),
            (Operator::Varying(packing, arrays), _) => leg::$kernel::<T, false>($team, &Arrays::new(packing, arrays), packing, $($argument),+),
            _ => unreachable!("the level is structured"),
        }
    };
}

pub(super) fn evaluate<T: Real>(
    team: &Team,
    operator: &Operator<T>,
    table: &Option<Table<T>>,
    output: Output,
    inputs: [&[T]; 2],
    out: &mut [T],
) {
    match operator {
        Operator::Sparse(level) => sparse::evaluate(team, level, 0..operator.points(), output, inputs, out),
        _ => structured!(operator, table, evaluate(team, output, inputs, out)),
    }
}

impl<T: Real> Store<T> {
    /// Fits the vectors to a level. Kernels skip held rows and padding, so nothing stale may stay.
    pub fn fit(&mut self, level: &Level<T>) -> Result<()> {
        let in_place = matches!(level.transfer, Some(Transfer::Tensor { .. }))
            && level.sites.is_none()
            && level.smoothing.iter().all(|leg| leg.smoother == Smoother::RedBlack);
        let len = level.operator.len();
        self.rhs.reset(len)?;
        self.x.reset(len)?;
        self.spare.reset(if in_place { 0 } else { len })?;
        self.table = if let Operator::Uniform(_, uniform) = &level.operator { Some(Table::new(uniform)) } else { None };
        Ok(())
    }

    pub fn pass(&mut self, team: &Team, operator: &Operator<T>, pass: Pass<T>) {
        structured!(operator, &self.table, run(team, pass, &self.rhs, &mut self.x))
    }

    /// Computes `output` into the spare vector.
    pub fn evaluate(&mut self, team: &Team, operator: &Operator<T>, output: Output) {
        evaluate(team, operator, &self.table, output, [&self.rhs, &self.x], &mut self.spare);
    }

    pub fn smooth(&mut self, team: &Team, operator: &Operator<T>, smoothing: Smoothing) {
        let sweep = Output::Jacobi(smoothing.factor);
        match (smoothing.smoother, operator) {
            (Smoother::Jacobi, _) => {
                for _ in 0..smoothing.sweeps {
                    self.evaluate(team, operator, sweep);
                    std::mem::swap(&mut self.x, &mut self.spare);
                }
            }
            (_, Operator::Sparse(level)) => {
                for colour in smoothing.colour_order(level.colours.len()).map(|colour| level.colours[colour].clone()) {
                    sparse::evaluate(team, level, colour.clone(), sweep, [&self.rhs, &self.x], &mut self.spare);
                    self.x[colour.clone()].copy_from_slice(&self.spare[colour]);
                }
            }
            _ => self.pass(team, operator, red_black(smoothing)),
        }
    }
}

pub(super) fn red_black<'a, T>(smoothing: Smoothing) -> Pass<'a, T> {
    Pass {
        colours: [usize::from(smoothing.reversed), 2 * smoothing.sweeps],
        factor: smoothing.factor,
        ..Pass::default()
    }
}
