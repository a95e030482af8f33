//! The levels of a collocation problem, as the shared cycle sees them.

use super::basis::Axis;
use super::level::Operator;
use super::transfer::{distribution, linear, projection, spline, tensor};
use crate::multigrid::Factors;
use crate::multigrid::cycle::{Leg, Levels};
use crate::multigrid::separable::Separable;
use crate::problem::{Options, Result};
use crate::runtime::{ThreadPool, memory};

pub(super) struct Level {
    pub operator: Operator,
    pub x: Vec<f64>,
    pub rhs: Vec<f64>,
    /// Under FAS, the injected iterate. Otherwise empty, and x is a correction.
    base: Vec<f64>,
    sweeps: [usize; 2],
}

struct Transfer {
    restriction: Separable,
    prolongation: Separable,
    injection: Option<Separable>,
}

pub(super) struct Stack {
    pub pool: ThreadPool,
    pub levels: Vec<Level>,
    /// As long as a finest-level vector.
    pub spare: Vec<f64>,
    /// Sweeps so far, each weighted by its level's share of the finest cells.
    pub work: f64,
    /// The sweeps per visit of each level, for Gary's method.
    pub schedule: Option<Vec<usize>>,
    factor: f64,
    transfers: Vec<Transfer>,
    direct: Option<Factors>,
}

/// Halves the more strongly coupled axis, and coarsens the other as far as leaves it no weaker.
fn coarser_axes(operator: &Operator, finest: &[Axis; 2], is_plain: bool) -> [Axis; 2] {
    let strengths = [0, 1].map(|axis| {
        let step = (operator.len() / 997) | 1;
        let logs: Vec<f64> =
            operator.coefficients[axis].iter().step_by(step).filter(|&&c| c > 0.0).map(|c| c.ln()).collect();
        let mean = (logs.iter().sum::<f64>() / logs.len().max(1) as f64).exp();
        if operator.axes[axis].cells > 2 { mean.sqrt() / operator.axes[axis].width } else { 0.0 }
    });
    [0, 1].map(|axis| {
        let (cells, ratio) = (operator.axes[axis].cells, 2.0 * strengths[axis] / strengths[0].max(strengths[1]));
        let cells = match ratio {
            _ if cells <= 2 => cells,
            _ if is_plain || ratio > 1.8 => cells.div_ceil(2),
            1.2.. => (cells as f64 / ratio).ceil() as usize,
            _ => cells,
        };
        Axis::new(cells, finest[axis].cells)
    })
}

impl Stack {
    /// Takes a factored finest level, and leaves the others to [`Self::coarsen`].
    pub fn new(operator: Operator, pool: ThreadPool, options: &Options, schedule: Option<Vec<usize>>) -> Result<Self> {
        let sweeps = schedule.as_ref().map_or(options.sweeps.unwrap_or([2, 2]), |sweeps| [0, sweeps[0]]);
        let [x, rhs, spare] = [(); 3].map(|()| memory::zeroed(operator.len()));
        let levels = vec![Level { operator, x: x?, rhs: rhs?, base: Vec::new(), sweeps }];
        let factor = options.relaxation.unwrap_or(1.0);
        Ok(Self { pool, levels, spare: spare?, work: 0.0, schedule, factor, transfers: Vec::new(), direct: None })
    }

    /// Builds levels down to this many vertices. On an error the levels are as they were.
    pub fn coarsen(&mut self, coarsest_vertices: usize, max_levels: usize) -> Result<()> {
        let (pool, finest, is_gary) = (&self.pool, &self.levels[0], self.schedule.is_some());
        let (mut levels, mut transfers) = (Vec::<Level>::new(), Vec::new());
        loop {
            let fine = &levels.last().unwrap_or(finest).operator;
            let axes = coarser_axes(fine, &finest.operator.axes, is_gary);
            let is_done = self
                .schedule
                .as_ref()
                .map_or(fine.vertices() <= coarsest_vertices, |all| levels.len() + 1 == all.len());
            if is_done || axes == fine.axes || levels.len() + 1 >= max_levels {
                self.direct = (!is_gary)
                    .then(|| Factors::new(&fine.matrix(pool), |_| 0.0, vec![false; fine.len()]))
                    .transpose()?;
                break;
            }
            let (mean, len) = (tensor(&fine.axes, &axes, distribution), axes[0].len() * axes[1].len());
            let mut operator = Operator::new(axes, Default::default());
            for (coarse, fine) in operator.coefficients.iter_mut().zip(&fine.coefficients) {
                *coarse = memory::zeroed(len)?;
                mean.apply(pool, fine, 1.0, false, coarse);
            }
            let is_singular = operator.factor(pool)?.is_some();
            transfers.push(Transfer {
                restriction: if is_gary { mean } else { tensor(&fine.axes, &axes, projection) },
                prolongation: tensor(&axes, &fine.axes, if is_gary { linear } else { spline }),
                injection: is_gary.then(|| tensor(&fine.axes, &axes, spline)),
            });
            let sweeps = self.schedule.as_ref().map_or(finest.sweeps, |all| [all[levels.len() + 1]; 2]);
            let [x, rhs, base] = [len, len, if is_gary { len } else { 0 }].map(memory::zeroed);
            levels.push(Level {
                operator,
                x: x?,
                rhs: rhs?,
                base: base?,
                sweeps: if is_singular { [0, 0] } else { sweeps },
            });
        }
        self.levels.splice(1.., levels);
        self.transfers = transfers;
        Ok(())
    }

    /// Leaves a level's residual at the start of the spare vector.
    pub fn residual(&mut self, rank: usize) {
        let Level { operator, x, rhs, .. } = &self.levels[rank];
        operator.evaluate(&self.pool, x, |term| -term, Some(rhs), &mut self.spare[..x.len()]);
    }
}

impl Levels for Stack {
    fn coarsest(&self) -> usize {
        self.levels.len() - 1
    }

    fn clear(&mut self, rank: usize) {
        let Level { x, base, .. } = &mut self.levels[rank];
        if base.is_empty() { x.fill(0.0) } else { x.copy_from_slice(base) }
    }

    fn smooth(&mut self, rank: usize, leg: Leg) {
        let cells = |level: &Level| level.operator.axes.iter().map(|axis| axis.cells.max(1) as f64).product::<f64>();
        let share = cells(&self.levels[rank]) / cells(&self.levels[0]);
        let Level { operator, x, rhs, sweeps, .. } = &mut self.levels[rank];
        for _ in 0..sweeps[leg as usize] {
            match self.schedule {
                Some(_) => operator.sweep_in_order(self.factor, rhs, x),
                None => operator.sweep_by_colours(&self.pool, self.factor, rhs, x, &mut self.spare),
            }
            self.work += share;
        }
    }

    fn restrict(&mut self, rank: usize) {
        self.residual(rank);
        let ([.., fine, coarse], transfer) = (&mut self.levels[..rank + 2], &self.transfers[rank]) else { return };
        transfer.restriction.apply(&self.pool, &self.spare, 1.0, false, &mut coarse.rhs);
        if let Some(injection) = &transfer.injection {
            injection.apply(&self.pool, &fine.x, 1.0, false, &mut coarse.base);
            coarse.operator.evaluate(&self.pool, &coarse.base, |term| term, None, &mut coarse.rhs);
        }
    }

    fn prolong(&mut self, rank: usize) {
        let [.., fine, coarse] = &mut self.levels[..rank + 2] else { return };
        coarse.x.iter_mut().zip(&coarse.base).for_each(|(x, base)| *x -= base);
        self.transfers[rank].prolongation.apply(&self.pool, &coarse.x, 1.0, true, &mut fine.x);
    }

    fn solve_coarsest(&mut self) {
        let rank = self.coarsest();
        if rank > 0 {
            self.clear(rank);
        }
        self.residual(rank);
        let Some(direct) = &self.direct else { return self.smooth(rank, Leg::Up) };
        let x = &mut self.levels[rank].x;
        direct.solve(&mut self.spare[..x.len()]);
        x.iter_mut().zip(&self.spare).for_each(|(x, change)| *x += change);
    }
}
