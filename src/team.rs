//! Threads. Work is cut by size and thread count alone, so results repeat bit for bit.

use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use crate::error::{Error, Result};

/// A thread is worth waking only for this many points.
const POINTS_PER_THREAD: usize = 1 << 14;

/// The threads of one solver: a pool of its own, or rayon's global one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Team {
    threads: Option<usize>,
    pool: Option<Arc<rayon::ThreadPool>>,
}

impl Team {
    pub fn new(threads: Option<usize>) -> Result<Self> {
        let pool = threads.filter(|&n| n > 1).map(|n| rayon::ThreadPoolBuilder::new().num_threads(n).build());
        let pool = pool.transpose().map_err(|error| Error::invalid("threads", error.to_string()))?;
        Ok(Self { threads, pool: pool.map(Arc::new) })
    }

    /// How many threads to use on this many points.
    pub fn share(&self, points: usize) -> usize {
        match points / POINTS_PER_THREAD {
            0 | 1 => 1,
            worthwhile => worthwhile.min(self.threads.unwrap_or_else(rayon::current_num_threads)),
        }
    }

    /// Runs `work` inside the pool, where the many short parallel passes that it makes start faster.
    pub fn enter<R: Send>(&self, points: usize, work: impl FnOnce() -> R + Send) -> R {
        match &self.pool {
            _ if self.share(points) == 1 => work(),
            Some(pool) => pool.install(work),
            None => rayon::scope(|_| work()),
        }
    }

    /// Runs one job per thread and returns the results in order.
    pub fn map<J: Send, R: Send>(&self, jobs: Vec<J>, work: impl Fn(J) -> R + Sync) -> Vec<R> {
        if jobs.len() <= 1 {
            return jobs.into_iter().map(work).collect();
        }
        let work = &work;
        self.enter(usize::MAX, || jobs.into_par_iter().map(work).collect())
    }

    /// Runs two different jobs, side by side if `points` is worth it.
    pub fn join<A: Send, B: Send>(
        &self,
        points: usize,
        a: impl FnOnce() -> A + Send,
        b: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        if self.share(points) == 1 { (a(), b()) } else { self.enter(points, || rayon::join(a, b)) }
    }

    /// Cuts `0..count` into one range per thread, where each item stands for `weight` points.
    pub fn cut(&self, count: usize, weight: usize) -> Vec<Range<usize>> {
        let parts = self.share(count * weight).min(count).max(1);
        (0..parts).map(|part| count * part / parts..count * (part + 1) / parts).collect()
    }

    /// Calls `work(rows, part)` on consecutive parts of `data`, cut between rows of `row_len` items.
    pub fn rows<T: Send, R: Send>(
        &self,
        data: &mut [T],
        row_len: usize,
        work: impl Fn(Range<usize>, &mut [T]) -> R + Sync,
    ) -> Vec<R> {
        let ranges = self.cut(data.len() / row_len, row_len);
        let mut rest = data;
        let jobs = ranges.into_iter().map(|rows| {
            let part;
            (part, rest) = std::mem::take(&mut rest).split_at_mut(rows.len() * row_len);
            (rows, part)
        });
        self.map(jobs.collect(), |(rows, part)| work(rows, part))
    }

    /// Sets `data[i] = value(i, data[i])`.
    pub fn update<T: Send + Copy>(&self, data: &mut [T], value: impl Fn(usize, T) -> T + Sync) {
        self.rows(data, 1, |range, part| range.zip(part).for_each(|(i, slot)| *slot = value(i, *slot)));
    }

    /// The largest `value(i)` and zero. NaN counts as infinite.
    pub fn max(&self, count: usize, value: impl Fn(usize) -> f64 + Sync) -> f64 {
        let larger = |a: f64, b: f64| {
            if b <= a {
                a
            } else if b.is_nan() {
                f64::INFINITY
            } else {
                b
            }
        };
        self.map(self.cut(count, 1), |range| range.map(&value).fold(0.0, larger)).into_iter().fold(0.0, larger)
    }
}
