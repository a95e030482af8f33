//! Anderson acceleration (Anderson, 1965), which does for a nonlinear cycle what GMRES does for a linear one.
//!
//! Let the latest cycle have made `correction` and arrived at `next`, and earlier cycles have made c_j and arrived at
//! x_j. The method finds the weights γ that minimise `‖correction − Σ γ_j (correction − c_j)‖₂`, and moves on to
//! `next + Σ γ_j (x_j − next)`. Washio and Oosterlee (1997) accelerate nonlinear multigrid in a similar way.

use faer::linalg::solvers::Solve;

use crate::problem::Result;
use crate::runtime::{Team, ThreadPool, memory};

/// The number of iterates that are combined, including the latest. Each costs two vectors of the grid's size.
const DEPTH: usize = 4;

/// The last few corrections and the iterates that they led to.
#[derive(Debug, Default)]
pub(crate) struct Anderson {
    /// Pairs of a correction and its iterate, the oldest first. Those from `len` on are kept only for their memory.
    history: Vec<[Vec<f64>; 2]>,
    len: usize,
}

impl Anderson {
    /// Clears the history, as is needed when the iteration that it describes has changed.
    pub fn forget(&mut self) {
        self.len = 0;
    }

    /// Records that `correction` led to `next`, and replaces `next` with the accelerated iterate. Returns false, and
    /// leaves `next` unchanged, if there is no earlier iterate or the weights are not finite.
    pub fn mix(&mut self, (pool, team): (&ThreadPool, &Team), correction: &[f64], next: &mut [f64]) -> Result<bool> {
        if self.len == DEPTH {
            self.history.rotate_left(1);
            self.len -= 1;
        }
        if self.history.len() == self.len {
            self.history.push([memory::zeroed(next.len())?, memory::zeroed(next.len())?]);
        }
        let count = self.len;
        self.history[count][0].copy_from_slice(correction);
        self.history[count][1].copy_from_slice(next);
        self.len += 1;

        let history = &self.history[..count];
        // Each thread sums its part of the normal equations. Column `DEPTH` is their right-hand side.
        let parts = pool.map(pool.cut(next.len(), 1), |range| {
            let mut normal = [[0.0; DEPTH + 1]; DEPTH];
            for i in range {
                let mut row = [correction[i]; DEPTH + 1];
                history.iter().zip(&mut row).for_each(|([old, _], change)| *change -= old[i]);
                normal
                    .iter_mut()
                    .zip(row)
                    .for_each(|(sums, a)| sums.iter_mut().zip(row).for_each(|(sum, b)| *sum += a * b));
            }
            normal
        });
        let mut sums: [[f64; DEPTH + 1]; DEPTH] =
            std::array::from_fn(|a| std::array::from_fn(|b| parts.iter().map(|part| part[a][b]).sum()));
        // A point in a halo counts more than once, which only weights the least squares.
        team.reduce(sums.as_flattened_mut(), &mut []);
        let entry = |a: usize, b: usize| sums[a][b];
        // The diagonal is raised slightly, because successive corrections can be almost linearly dependent.
        let normal = faer::Mat::from_fn(count, count, |a, b| entry(a, b) * if a == b { 1.0 + 1e-10 } else { 1.0 });
        let gammas = normal.partial_piv_lu().solve(faer::Col::from_fn(count, |a| entry(a, DEPTH)));
        if count == 0 || !gammas.iter().all(|gamma| gamma.is_finite()) {
            return Ok(false);
        }
        pool.update(next, |i, value| {
            history.iter().zip(gammas.iter()).fold(value, |sum, ([_, old], gamma)| sum + gamma * (old[i] - value))
        });
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_iterates_give_the_fixed_point_of_a_linear_map_of_two_unknowns() {
        let (mut anderson, mut x) = (Anderson::default(), [0.0; 2]);
        for iteration in 0..3 {
            let mut next = [0.5 * x[0] + 1.0, -0.25 * x[1] + 5.0];
            let correction = [next[0] - x[0], next[1] - x[1]];
            assert_eq!(
                anderson.mix((&ThreadPool::default(), Team::ALONE), &correction, &mut next).unwrap(),
                iteration > 0
            );
            x = next;
        }
        assert!((x[0] - 2.0).abs() < 1e-6 && (x[1] - 4.0).abs() < 1e-6, "{x:?}");
    }
}
