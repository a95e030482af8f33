//! One level's vectors, and its linear kernels whatever the form of its operator.

use super::leg::{self, Pass};
use super::residual::Output;
use super::sparse;
use super::stencil::{Arrays, Table};
use crate::multigrid::hierarchy::{Level, Smoothing, Transfer};
use crate::multigrid::operator::Operator;
use crate::problem::{Result, Smoother};
use crate::runtime::ThreadPool;
use crate::runtime::memory::Aligned;
use crate::runtime::simd::Real;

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
    ($operator:expr, $table:expr, $kernel:ident($pool:expr, $($argument:expr),+)) => {
        match ($operator, $table) {
            (Operator::Uniform(layout, _), Some(table)) if layout.shape[1] > 1 => leg::$kernel::<T, true>($pool, table, layout, $($argument),+),
            (Operator::Uniform(layout, _), Some(table)) => leg::$kernel::<T, false>($pool, table, layout, $($argument),+),
            (Operator::Varying(layout, arrays), _) if layout.shape[1] > 1 => leg::$kernel::<T, true>($pool, &Arrays::new(layout, arrays), layout, $($argument),+),
            (Operator::Varying(layout, arrays), _) => leg::$kernel::<T, false>($pool, &Arrays::new(layout, arrays), layout, $($argument),+),
            _ => unreachable!("the level is structured"),
        }
    };
}

pub(super) fn evaluate<T: Real>(
    pool: &ThreadPool,
    operator: &Operator<T>,
    table: &Option<Table<T>>,
    output: Output,
    inputs: [&[T]; 2],
    out: &mut [T],
) {
    match operator {
        Operator::Sparse(level) => sparse::evaluate(pool, level, 0..operator.points(), output, inputs, out),
        _ => structured!(operator, table, evaluate(pool, output, inputs, out)),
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

    pub fn pass(&mut self, pool: &ThreadPool, operator: &Operator<T>, pass: Pass<T>) {
        structured!(operator, &self.table, run(pool, pass, &self.rhs, &mut self.x))
    }

    /// Computes `output` into the spare vector.
    pub fn evaluate(&mut self, pool: &ThreadPool, operator: &Operator<T>, output: Output) {
        evaluate(pool, operator, &self.table, output, [&self.rhs, &self.x], &mut self.spare);
    }

    pub fn smooth(&mut self, pool: &ThreadPool, operator: &Operator<T>, smoothing: Smoothing) {
        let sweep = Output::Jacobi(smoothing.factor);
        match (smoothing.smoother, operator) {
            (Smoother::Jacobi, _) => {
                for _ in 0..smoothing.sweeps {
                    self.evaluate(pool, operator, sweep);
                    std::mem::swap(&mut self.x, &mut self.spare);
                }
            }
            (_, Operator::Sparse(level)) => {
                for colour in smoothing.colour_order(level.colours.len()).map(|colour| level.colours[colour].clone()) {
                    sparse::evaluate(pool, level, colour.clone(), sweep, [&self.rhs, &self.x], &mut self.spare);
                    self.x[colour.clone()].copy_from_slice(&self.spare[colour]);
                }
            }
            _ => self.pass(pool, operator, red_black(smoothing)),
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
