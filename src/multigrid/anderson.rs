//! Anderson acceleration: what Krylov methods are to linear cycles, for nonlinear ones.

use faer::linalg::solvers::Solve;

use crate::problem::Result;
use crate::runtime::{ThreadPool, memory};

const DEPTH: usize = 4;

/// The last few corrections and the iterates that they led to.
#[derive(Debug, Default)]
pub(crate) struct Anderson {
    /// The oldest first. Those from `len` on are only storage.
    past: Vec<[Vec<f64>; 2]>,
    len: usize,
}

impl Anderson {
    pub fn forget(&mut self) {
        self.len = 0;
    }

    /// Remembers that `correction` led to `next`, and replaces `next` with the mixture of the
    /// remembered iterates whose correction is least. Returns false if there was nothing to mix.
    pub fn mix(&mut self, pool: &ThreadPool, correction: &[f64], next: &mut [f64]) -> Result<bool> {
        if self.len == DEPTH {
            self.past.rotate_left(1);
            self.len -= 1;
        }
        if self.past.len() == self.len {
            self.past.push([memory::zeroed(next.len())?, memory::zeroed(next.len())?]);
        }
        let count = self.len;
        self.past[count][0].copy_from_slice(correction);
        self.past[count][1].copy_from_slice(next);
        self.len += 1;

        let past = &self.past[..count];
        let parts = pool.map(pool.cut(next.len(), 1), |range| {
            let mut normal = [[0.0; DEPTH + 1]; DEPTH];
            for i in range {
                let mut row = [correction[i]; DEPTH + 1];
                past.iter().zip(&mut row).for_each(|([old, _], change)| *change -= old[i]);
                normal
                    .iter_mut()
                    .zip(row)
                    .for_each(|(sums, a)| sums.iter_mut().zip(row).for_each(|(sum, b)| *sum += a * b));
            }
            normal
        });
        let entry = |a: usize, b: usize| parts.iter().map(|part| part[a][b]).sum::<f64>();
        let normal = faer::Mat::from_fn(count, count, |a, b| entry(a, b) * if a == b { 1.0 + 1e-10 } else { 1.0 });
        let shares = normal.partial_piv_lu().solve(faer::Col::from_fn(count, |a| entry(a, DEPTH)));
        if count == 0 || !shares.iter().all(|share| share.is_finite()) {
            return Ok(false);
        }
        pool.update(next, |i, value| {
            past.iter().zip(shares.iter()).fold(value, |sum, ([_, old], share)| sum + share * (old[i] - value))
        });
        Ok(true)
    }
}
