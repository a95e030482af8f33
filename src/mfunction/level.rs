//! The full approximation scheme (FAS; Brandt, 1977) for a user's M-function F.
//!
//! Each level solves `F(u) = target`, where `target` is zero on the finest level. A coarse level starts from `base`,
//! the injected fine iterate, and has `target = F(base) + R(ratio · defect)`, where R is full weighting. The finer
//! level then gains the linear interpolant of `u − base`. The smoother is nonlinear weighted Jacobi.

use std::f64::consts::PI;

use super::{MFunction, Point};
use crate::mesh::Points;
use crate::multigrid::cycle::{Leg, Levels};
use crate::multigrid::monotone::{Equation, JACOBI_FACTOR, relax};
use crate::multigrid::separable::Separable;
use crate::problem::{Options, Result};
use crate::runtime::{ThreadPool, memory};

/// The number of sweeps that stand in for a solve on the coarsest level, since there is no matrix to factor.
const COARSEST_SWEEPS: usize = 60;

/// The equation `F(u) = target` on one level.
pub(super) struct LevelEquation<'a> {
    function: &'a dyn MFunction,
    pool: ThreadPool,
    pub points: Points,
    target: Vec<f64>,
}

impl LevelEquation<'_> {
    fn point<'p>(&'p self, u: &'p [f64], at: usize, own: f64) -> Point<'p> {
        Point { points: &self.points, u, index: self.points.index(at), own }
    }

    /// Estimates the size of the terms that cancel in a point's defect, which sets its rounding error. The terms of F
    /// cannot be seen, so they are taken to be the diagonal of the Jacobian times the largest value nearby.
    pub fn terms(&self, u: &[f64], at: usize) -> f64 {
        let point = self.point(u, at, u[at]);
        let around = (0..3).flat_map(|axis| [-1, 1].map(|steps| point.neighbour(axis, steps).abs()));
        2.0 * self.stiffness(u, at) * around.fold(u[at].abs(), f64::max) + self.defect(u, at, 0.0).abs().min(1e100)
    }

    /// Measures the scale of this level's equation, as `height` times the Rayleigh quotient of the Jacobian for the
    /// smoothest sine mode. The Jacobian is applied by a finite difference: `height` times the mode is added to `u`.
    fn response(&self, u: &[f64], height: f64, spare: &mut [f64]) -> f64 {
        let bump = |at: usize| -> f64 {
            let along = |(i, len): (usize, usize)| if len > 1 { (PI * i as f64 / (len - 1) as f64).sin() } else { 1.0 };
            self.points.index(at).into_iter().zip(self.points.shape).map(along).product()
        };
        self.pool.update(spare, |at, _| u[at] + height * bump(at));
        let projected: f64 =
            (0..u.len()).map(|at| bump(at) * (self.defect(u, at, u[at]) - self.defect(spare, at, spare[at]))).sum();
        projected / (0..u.len()).map(|at| bump(at).powi(2)).sum::<f64>()
    }
}

impl Equation for LevelEquation<'_> {
    fn pool(&self) -> &ThreadPool {
        &self.pool
    }

    fn defect(&self, u: &[f64], at: usize, own: f64) -> f64 {
        self.target[at] - self.function.evaluate(&self.point(u, at, own))
    }

    fn stiffness(&self, u: &[f64], at: usize) -> f64 {
        // The diagonal of the Jacobian is a forward difference, kept positive because relaxation divides by it.
        let step = 1e-6 * u[at].abs().max(1e-2);
        ((self.defect(u, at, u[at]) - self.defect(u, at, u[at] + step)) / step).max(1e-30)
    }

    fn noise(&self, u: &[f64], at: usize) -> f64 {
        f64::EPSILON * self.terms(u, at)
    }

    fn bounds(&self, _: usize) -> [f64; 2] {
        [f64::NEG_INFINITY, f64::INFINITY]
    }
}

pub(super) struct Level<'a> {
    pub equation: LevelEquation<'a>,
    pub u: Vec<f64>,
    /// The iterate that the level started from, so that its correction is `u − base`.
    pub base: Vec<f64>,
    pub spare: Vec<f64>,
}

/// The transfers between a level and the next coarser one.
struct Transfer {
    injection: Separable,
    restriction: Separable,
    prolongation: Separable,
    /// The scale of the coarse equation over that of the fine one, measured at the first restriction. It is about 1
    /// for an equation in differential form, and about 4 for one that has been multiplied by h².
    ratio: Option<f64>,
}

/// All the levels, the finest first.
pub(super) struct Stack<'a> {
    pub levels: Vec<Level<'a>>,
    /// The numbers of pre-smoothing and post-smoothing sweeps.
    pub sweeps: [usize; 2],
    /// The relaxation factor.
    pub factor: f64,
    transfers: Vec<Transfer>,
}

/// Linear interpolation between any two levels. From fine to coarse it is injection wherever points coincide.
fn interpolation(from: &Points, to: &Points) -> Separable {
    Separable::new([from.shape, to.shape], |axis, i| {
        let position = (i * (from.shape[axis] - 1)) as f64 / (to.shape[axis] - 1) as f64;
        let cell = (position as usize).min(from.shape[axis] - 2);
        vec![(cell, 1.0 - (position - cell as f64)), (cell + 1, position - cell as f64)]
    })
}

/// Full weighting, generalised to grids that are not nested by taking the weights from the coarse hat functions.
/// Boundary points have equations of their own, so their defects are never averaged with interior ones.
fn full_weighting(fine: &Points, coarse: &Points) -> Separable {
    Separable::new([fine.shape, coarse.shape], |axis, j| {
        let (fine, coarse) = (fine.shape[axis] - 1, coarse.shape[axis] - 1);
        if j % coarse == 0 {
            return vec![(j / coarse * fine, 1.0)];
        }
        let near = ((j - 1) * fine / coarse).max(1)..((j + 1) * fine / coarse + 1).min(fine);
        let weights: Vec<_> =
            near.map(|i| (i, (1.0 - ((i * coarse) as f64 / fine as f64 - j as f64).abs()).max(0.0))).collect();
        let total: f64 = weights.iter().map(|entry| entry.1).sum();
        weights.into_iter().map(|(i, weight)| (i, weight / total)).collect()
    })
}

impl<'a> Stack<'a> {
    pub fn new(function: &'a dyn MFunction, mut points: Points, options: &Options) -> Result<Self> {
        let (sweeps, factor) = (options.sweeps.unwrap_or([2, 2]), options.relaxation.unwrap_or(JACOBI_FACTOR));
        let (pool, mut stack) =
            (ThreadPool::new(options.threads)?, Self { levels: Vec::new(), sweeps, factor, transfers: Vec::new() });
        loop {
            let [target, u, base, spare] = [(); 4].map(|()| memory::zeroed(points.len()));
            let equation = LevelEquation { function, pool: pool.clone(), points: points.clone(), target: target? };
            stack.levels.push(Level { equation, u: u?, base: base?, spare: spare? });
            let fine = points.clone();
            // Only the axes with about the smallest spacing are halved, so that the cells tend towards cubes.
            let coarsenable = (0..3).filter(|&axis| fine.shape[axis] > 3);
            let finest = coarsenable.clone().map(|axis| fine.spacing[axis]).fold(f64::INFINITY, f64::min);
            for axis in coarsenable.filter(|&axis| fine.spacing[axis] < 1.5 * finest) {
                points.shape[axis] = fine.shape[axis] / 2 + 1;
                points.spacing[axis] *= (fine.shape[axis] - 1) as f64 / (points.shape[axis] - 1) as f64;
            }
            if points == fine || Some(stack.levels.len()) == options.max_levels {
                return Ok(stack);
            }
            let (injection, prolongation) = (interpolation(&fine, &points), interpolation(&points, &fine));
            stack.transfers.push(Transfer {
                injection,
                restriction: full_weighting(&fine, &points),
                prolongation,
                ratio: None,
            });
        }
    }

    /// Does Jacobi sweeps on a level. Values may only rise if `direction` is 1 and only fall if it is −1, and are
    /// free if it is 0.
    pub fn relax(&mut self, level: usize, direction: f64, sweeps: usize) {
        let Level { equation, u, spare, .. } = &mut self.levels[level];
        relax(equation, u, spare, direction, sweeps, (false, self.factor));
    }
}

impl Levels for Stack<'_> {
    fn coarsest(&self) -> usize {
        self.levels.len() - 1
    }

    fn clear(&mut self, level: usize) {
        let Level { u, base, .. } = &mut self.levels[level];
        u.copy_from_slice(base);
    }

    fn smooth(&mut self, level: usize, leg: Leg) {
        self.relax(level, 0.0, self.sweeps[leg as usize]);
    }

    fn restrict(&mut self, level: usize) {
        let ([.., fine, coarse], transfer) = (&mut self.levels[..level + 2], &mut self.transfers[level]) else {
            return;
        };
        let pool = &fine.equation.pool;
        transfer.injection.apply(pool, &fine.u, 1.0, false, &mut coarse.base);
        coarse.equation.target.fill(0.0);
        let ratio = *transfer.ratio.get_or_insert_with(|| {
            let height = 1e-4 * pool.max(fine.u.len(), |at| fine.u[at].abs()).max(1e-2);
            let ratio = coarse.equation.response(&coarse.base, height, &mut coarse.spare)
                / fine.equation.response(&fine.u, height, &mut fine.spare);
            // A ratio outside this range is taken to be a failed measurement.
            if (0.01..100.0).contains(&ratio) { ratio } else { 1.0 }
        });
        // The ratio describes the interior equation, so it does not apply on the boundary.
        pool.update(&mut fine.spare, |at, _| {
            fine.equation.defect(&fine.u, at, fine.u[at])
                * if fine.equation.point(&[], at, 0.0).is_on_side() { 1.0 } else { ratio }
        });
        pool.update(&mut coarse.spare, |at, _| -coarse.equation.defect(&coarse.base, at, coarse.base[at]));
        transfer.restriction.apply(pool, &fine.spare, 1.0, true, &mut coarse.spare);
        std::mem::swap(&mut coarse.equation.target, &mut coarse.spare);
    }

    fn prolong(&mut self, level: usize) {
        let [.., fine, coarse] = &mut self.levels[..level + 2] else { return };
        coarse.equation.pool.update(&mut coarse.spare, |at, _| coarse.u[at] - coarse.base[at]);
        self.transfers[level].prolongation.apply(&fine.equation.pool, &coarse.spare, 1.0, true, &mut fine.u);
    }

    fn solve_coarsest(&mut self) {
        self.clear(self.coarsest());
        self.relax(self.coarsest(), 0.0, COARSEST_SWEEPS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mesh::Mesh;
    use crate::problem::Grid;

    #[test]
    fn restriction_is_full_weighting_inside_and_injection_on_the_boundary() {
        let [fine, coarse] = [4, 2].map(|cells| Mesh::new(&Grid::new([cells]), [false; 3]).unwrap().points);
        let mut out = [0.0; 3];
        full_weighting(&fine, &coarse).apply(&ThreadPool::default(), &[1.0, 2.0, 4.0, 8.0, 16.0], 1.0, false, &mut out);
        assert_eq!(out, [1.0, 4.5, 16.0]);
    }
}
