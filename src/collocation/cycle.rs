//! The hierarchy of a collocation problem, and the operations that the shared multigrid cycle calls on it.
//!
//! There are two methods. The default is a correction scheme with four-colour block Gauss-Seidel, L² projection of
//! the residual, spline prolongation and a direct solve on the coarsest level. With a schedule of sweeps it is the
//! method of Gary (1979): the full approximation scheme (FAS) with lexicographic block Gauss-Seidel, his restriction,
//! linear prolongation and relaxation alone on the coarsest level. Both rediscretise the equation on each coarse
//! level, with averaged coefficients.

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
    /// The spline coefficients of the iterate, or on a coarse level of the correction scheme, of the correction.
    pub x: Vec<f64>,
    pub rhs: Vec<f64>,
    /// Under FAS, the iterate that was injected from the finer level, so that the correction is `x − base`. It is
    /// empty on the finest level and in the correction scheme.
    base: Vec<f64>,
    /// The numbers of pre-smoothing and post-smoothing sweeps.
    sweeps: [usize; 2],
}

/// The transfers between a level and the next coarser one. Only FAS needs the injection.
struct Transfer {
    restriction: Separable,
    prolongation: Separable,
    injection: Option<Separable>,
}

/// All the levels, the finest first.
pub(super) struct Stack {
    pub pool: ThreadPool,
    pub levels: Vec<Level>,
    /// Scratch space with the length of a vector on the finest level.
    pub spare: Vec<f64>,
    /// The work units spent so far: each sweep counts as its level's number of cells over the finest level's.
    pub work: f64,
    /// The sweeps per visit of each level. If this is present, the method is Gary's.
    pub schedule: Option<Vec<usize>>,
    relaxation: f64,
    transfers: Vec<Transfer>,
    /// The LU factors of the coarsest level, which Gary's method does without.
    direct: Option<Factors>,
}

/// Chooses the axes of the next coarser level.
///
/// The smoother damps errors only along strongly coupled axes, so an anisotropic problem needs semicoarsening. The
/// strength of an axis is `√a / width`, where a is the geometric mean of the coefficient of its second derivative.
/// The stronger axis is halved, and the other is coarsened by the `ratio` that makes the two equally strong. A ratio
/// near 2 is rounded to 2, and one near or below 1 to 1.
fn coarser_axes(operator: &Operator, finest: &[Axis; 2], always_halve: bool) -> [Axis; 2] {
    let strengths = [0, 1].map(|axis| {
        // About a thousand samples are enough for a mean. An odd step meets both Gauss points of the cells.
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
            _ if always_halve || ratio > 1.8 => cells.div_ceil(2),
            1.2.. => (cells as f64 / ratio).ceil() as usize,
            _ => cells,
        };
        Axis::new(cells, finest[axis].cells)
    })
}

impl Stack {
    /// Takes the finest operator, whose blocks must have been inverted. [`Self::coarsen`] adds the other levels.
    pub fn new(operator: Operator, pool: ThreadPool, options: &Options, schedule: Option<Vec<usize>>) -> Result<Self> {
        let sweeps = schedule.as_ref().map_or(options.sweeps.unwrap_or([2, 2]), |sweeps| [0, sweeps[0]]);
        let [x, rhs, spare] = [(); 3].map(|()| memory::zeroed(operator.len()));
        let levels = vec![Level { operator, x: x?, rhs: rhs?, base: Vec::new(), sweeps }];
        let relaxation = options.relaxation.unwrap_or(1.0);
        Ok(Self { pool, levels, spare: spare?, work: 0.0, schedule, relaxation, transfers: Vec::new(), direct: None })
    }

    /// Replaces the coarse levels, coarsening until a level has at most `coarsest_vertices` vertices, or until the
    /// schedule ends if there is one. After an error the levels are unchanged.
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
            // A coarse level with a singular block cannot be smoothed, but it still passes corrections on.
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

    /// Writes the residual `rhs − A x` of a level to the start of `spare`.
    pub fn residual(&mut self, level: usize) {
        let Level { operator, x, rhs, .. } = &self.levels[level];
        operator.evaluate(&self.pool, x, |term| -term, Some(rhs), &mut self.spare[..x.len()]);
    }
}

impl Levels for Stack {
    fn coarsest(&self) -> usize {
        self.levels.len() - 1
    }

    fn clear(&mut self, level: usize) {
        let Level { x, base, .. } = &mut self.levels[level];
        if base.is_empty() { x.fill(0.0) } else { x.copy_from_slice(base) }
    }

    fn smooth(&mut self, level: usize, leg: Leg) {
        let cells = |level: &Level| level.operator.axes.iter().map(|axis| axis.cells.max(1) as f64).product::<f64>();
        let share = cells(&self.levels[level]) / cells(&self.levels[0]);
        let Level { operator, x, rhs, sweeps, .. } = &mut self.levels[level];
        for _ in 0..sweeps[leg as usize] {
            match self.schedule {
                Some(_) => operator.sweep_in_order(self.relaxation, rhs, x),
                None => operator.sweep_by_colours(&self.pool, self.relaxation, rhs, x, &mut self.spare),
            }
            self.work += share;
        }
    }

    fn restrict(&mut self, level: usize) {
        self.residual(level);
        let ([.., fine, coarse], transfer) = (&mut self.levels[..level + 2], &self.transfers[level]) else { return };
        transfer.restriction.apply(&self.pool, &self.spare, 1.0, false, &mut coarse.rhs);
        if let Some(injection) = &transfer.injection {
            // The FAS right-hand side is the restricted residual plus the coarse operator applied to `base`.
            injection.apply(&self.pool, &fine.x, 1.0, false, &mut coarse.base);
            coarse.operator.evaluate(&self.pool, &coarse.base, |term| term, None, &mut coarse.rhs);
        }
    }

    fn prolong(&mut self, level: usize) {
        let [.., fine, coarse] = &mut self.levels[..level + 2] else { return };
        coarse.x.iter_mut().zip(&coarse.base).for_each(|(x, base)| *x -= base);
        self.transfers[level].prolongation.apply(&self.pool, &coarse.x, 1.0, true, &mut fine.x);
    }

    fn solve_coarsest(&mut self) {
        let level = self.coarsest();
        if level > 0 {
            self.clear(level);
        }
        self.residual(level);
        let Some(direct) = &self.direct else { return self.smooth(level, Leg::Up) };
        let x = &mut self.levels[level].x;
        direct.solve(&mut self.spare[..x.len()]);
        x.iter_mut().zip(&self.spare).for_each(|(x, change)| *x += change);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_anisotropic_operator_is_coarsened_along_its_strong_axis_only() {
        let axes = [Axis::new(8, 8); 2];
        let coarse_cells = |uxx: f64| {
            let operator = Operator::new(axes, [uxx, 1.0, 0.0, 0.0, 0.0].map(|value| vec![value; 18 * 18]));
            coarser_axes(&operator, &axes, false).map(|axis| axis.cells)
        };
        assert_eq!([100.0, 1.0, 0.01].map(coarse_cells), [[4, 8], [4, 4], [8, 4]]);
    }
}
