//! The choice of coarse points.

use crate::multigrid::matrix::{Matrix, SparseRows};
use crate::runtime::ThreadPool;

/// A coupling is strong if it is at least this share of the largest in its row.
pub(super) const STRONG_SHARE: f64 = 0.25;
/// The second pass looks at couplings of at least this share. A lower one costs more and gains nothing.
const LEADING_SHARE: f64 = 0.75;
/// Relaxation alone solves a row whose leak is this many times all its couplings.
const DOMINANT_ROW_SUM: f64 = 9.0;

/// The couplings of row i that are at least `share` of its largest.
pub(super) fn leading(weights: &SparseRows<f64>, i: usize, share: f64) -> impl Iterator<Item = (usize, f64)> {
    let least = share * weights.row(i).fold(0.0_f64, |largest, (_, weight)| largest.max(weight));
    weights.row(i).filter(move |&(_, weight)| weight >= least)
}

/// The couplings that each point depends on.
pub(super) fn strong_couplings(pool: &ThreadPool, matrix: &Matrix) -> SparseRows<f64> {
    SparseRows::build(pool, matrix.len(), matrix.len(), |i, sum| {
        let total: f64 = matrix.weights.row(i).map(|(_, weight)| weight.abs()).sum();
        if matrix.row_sum[i] < DOMINANT_ROW_SUM * total {
            leading(&matrix.weights, i, STRONG_SHARE).for_each(|(j, weight)| sum.add(j, weight));
        }
    })
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Undecided,
    Coarse,
    Fine,
}

/// Ruge and Stüben's first pass: the point that most others need becomes coarse, and they fine.
pub(super) fn coarse_points(strong: &SparseRows<f64>) -> Vec<u32> {
    let len = strong.len();
    let dependants = strong.transposed(len);
    let mut roles: Vec<_> =
        (0..len).map(|i| if strong.row(i).next().is_some() { Role::Undecided } else { Role::Fine }).collect();
    let mut queue =
        Queue { need: (0..len).map(|i| dependants.row(i).count() as u32).collect(), buckets: Vec::new(), top: 0 };
    (0..len).for_each(|i| queue.push(i));
    while let Some(i) = queue.pop() {
        if roles[i] != Role::Undecided {
            continue;
        }
        roles[i] = Role::Coarse;
        for (j, _) in dependants.row(i) {
            if roles[j] == Role::Undecided {
                roles[j] = Role::Fine;
                strong.row(j).filter(|&(k, _)| roles[k] == Role::Undecided).for_each(|(k, _)| queue.change(k, 1));
            }
        }
        strong.row(i).filter(|&(k, _)| roles[k] == Role::Undecided).for_each(|(k, _)| queue.change(k, -1));
    }
    (0..len as u32).filter(|&i| roles[i as usize] == Role::Coarse).collect()
}

/// Their second pass: adds coarse points until a fine point shares one with each fine point that it mostly depends on.
pub(super) fn bridge_fine_pairs(strong: &SparseRows<f64>, coarse_points: &mut Vec<u32>) {
    let len = strong.len();
    let mut is_coarse = vec![false; len];
    coarse_points.iter().for_each(|&point| is_coarse[point as usize] = true);
    // For each coarse point, the last fine one that was seen to depend on it.
    let mut serves = vec![usize::MAX; len];
    for i in 0..len {
        if is_coarse[i] {
            continue;
        }
        strong.row(i).filter(|&(j, _)| is_coarse[j]).for_each(|(j, _)| serves[j] = i);
        let mut bridge = None;
        for (j, _) in leading(strong, i, LEADING_SHARE).filter(|&(j, _)| !is_coarse[j]) {
            if !strong.row(j).any(|(k, _)| serves[k] == i) {
                // One new point is cheaper than two.
                if bridge.is_some() {
                    bridge = Some(i);
                    break;
                }
                (bridge, serves[j]) = (Some(j), i);
            }
        }
        bridge.inspect(|&point| is_coarse[point] = true);
    }
    *coarse_points = (0..len as u32).filter(|&i| is_coarse[i as usize]).collect();
}

/// Points by need, first in first out, which grows regular patterns. Outdated entries are skipped.
struct Queue {
    need: Vec<u32>,
    buckets: Vec<std::collections::VecDeque<u32>>,
    top: usize,
}

impl Queue {
    fn push(&mut self, point: usize) {
        let need = self.need[point] as usize;
        if need >= self.buckets.len() {
            self.buckets.resize_with(need + 1, Default::default);
        }
        self.buckets[need].push_back(point as u32);
        self.top = self.top.max(need);
    }

    fn change(&mut self, point: usize, by: i32) {
        self.need[point] = self.need[point].saturating_add_signed(by);
        self.push(point);
    }

    fn pop(&mut self) -> Option<usize> {
        loop {
            match self.buckets.get_mut(self.top)?.pop_front() {
                Some(point) if self.need[point as usize] as usize == self.top => return Some(point as usize),
                Some(_) => {}
                None => self.top = self.top.checked_sub(1)?,
            }
        }
    }
}
