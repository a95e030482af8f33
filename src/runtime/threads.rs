//! Fork-join parallelism over rayon. Work is cut by its size and the thread count alone, so that
//! results repeat bit for bit.
//!
//! Closures reach rayon as trait objects. Instantiating its machinery for each of them would
//! double the time that the crate takes to compile.

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use crate::problem::{Error, Result};

/// A thread is worth waking only for this many points.
const POINTS_PER_THREAD: usize = 1 << 14;

/// The threads of one solver: a pool of its own, or rayon's global one.
#[derive(Clone, Debug, Default)]
pub(crate) struct ThreadPool {
    threads: Option<usize>,
    own: Option<Arc<rayon::ThreadPool>>,
    /// Whether [`Self::enter`] stays on the calling thread.
    is_anchored: bool,
}

/// Runs `job` for each index of a range that is not empty, in parallel.
fn fork(indices: Range<usize>, job: &(dyn Fn(usize) + Sync)) {
    if indices.len() == 1 {
        return job(indices.start);
    }
    let middle = indices.start + indices.len() / 2;
    rayon::join(|| fork(indices.start..middle, job), || fork(middle..indices.end, job));
}

/// The larger of two values, where a NaN in the second counts as infinite.
#[inline]
pub(crate) fn larger(largest: f64, next: f64) -> f64 {
    match next {
        _ if next <= largest => largest,
        _ if next.is_nan() => f64::INFINITY,
        _ => next,
    }
}

impl ThreadPool {
    pub fn new(threads: Option<usize>) -> Result<Self> {
        let own = threads.filter(|&n| n > 1).map(|n| rayon::ThreadPoolBuilder::new().num_threads(n).build());
        let own = own.transpose().map_err(|error| Error::invalid("threads", error.to_string()))?;
        Ok(Self { threads, own: own.map(Arc::new), is_anchored: false })
    }

    /// The threads of one rank among several, which is one by default because the other ranks need cores too. All but
    /// the parallel passes stay on the calling thread, as MPI may allow calls from no other.
    pub fn of_rank(threads: Option<usize>) -> Result<Self> {
        Ok(Self { is_anchored: true, ..Self::new(threads.or(Some(1)))? })
    }

    /// How many threads to use on this many points.
    pub fn threads_for(&self, points: usize) -> usize {
        match points / POINTS_PER_THREAD {
            0 | 1 => 1,
            worthwhile => worthwhile.min(self.threads()),
        }
    }

    pub fn threads(&self) -> usize {
        self.threads.unwrap_or_else(rayon::current_num_threads)
    }

    fn install(&self, points: usize, work: &mut (dyn FnMut() + Send)) {
        match &self.own {
            _ if self.threads_for(points) == 1 => work(),
            Some(own) => own.install(work),
            None => rayon::scope(|_| work()),
        }
    }

    /// Runs `work` on a thread of the pool, from where the many short parallel passes that it makes
    /// start faster.
    pub fn enter<R: Send>(&self, points: usize, work: impl FnOnce() -> R + Send) -> R {
        let (mut work, mut result) = (Some(work), None);
        self.install(if self.is_anchored { 0 } else { points }, &mut || result = work.take().map(|work| work()));
        result.expect("the work ran")
    }

    /// Runs one job per thread and returns the results in order.
    pub fn map<J: Send, R: Send>(&self, jobs: Vec<J>, work: impl Fn(J) -> R + Sync) -> Vec<R> {
        self.map_dynamically(jobs, &work)
    }

    fn map_dynamically<J: Send, R: Send>(&self, jobs: Vec<J>, work: &(dyn Fn(J) -> R + Sync)) -> Vec<R> {
        if jobs.len() <= 1 {
            return jobs.into_iter().map(work).collect();
        }
        // Each slot is used by one thread, so the locks only tell the compiler that sharing is safe.
        let slots: Vec<_> = jobs.into_iter().map(|job| Mutex::new((Some(job), None))).collect();
        let run = |index: usize| {
            let mut slot = slots[index].lock().unwrap_or_else(PoisonError::into_inner);
            slot.1 = slot.0.take().map(work);
        };
        self.install(usize::MAX, &mut || fork(0..slots.len(), &run));
        slots.into_iter().filter_map(|slot| slot.into_inner().ok()?.1).collect()
    }

    /// Runs two different jobs, side by side if `points` is worth it.
    pub fn join<A: Send, B: Send>(
        &self,
        points: usize,
        a: impl FnOnce() -> A + Send,
        b: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        if self.threads_for(points) == 1 {
            (a(), b())
        } else {
            Self { is_anchored: false, ..self.clone() }.enter(points, || rayon::join(a, b))
        }
    }

    /// Cuts `0..count` into one range per thread, where each item stands for `weight` points.
    pub fn cut(&self, count: usize, weight: usize) -> Vec<Range<usize>> {
        let parts = self.threads_for(count * weight).min(count).max(1);
        (0..parts).map(|part| count * part / parts..count * (part + 1) / parts).collect()
    }

    /// Calls `work(rows, part)` on consecutive parts of `data`, cut between rows of `row_len` items.
    pub fn rows<T: Send, R: Send>(
        &self,
        data: &mut [T],
        row_len: usize,
        work: impl Fn(Range<usize>, &mut [T]) -> R + Sync,
    ) -> Vec<R> {
        self.map(self.split_rows(data, row_len), |(rows, part)| work(rows, part))
    }

    fn split_rows<'d, T>(&self, mut data: &'d mut [T], row_len: usize) -> Vec<(Range<usize>, &'d mut [T])> {
        let ranges = self.cut(data.len() / row_len, row_len).into_iter();
        ranges.filter_map(|rows| Some((rows.clone(), data.split_off_mut(..rows.len() * row_len)?))).collect()
    }

    /// Sets `data[i] = value(i, data[i])`.
    pub fn update<T: Send + Copy>(&self, data: &mut [T], value: impl Fn(usize, T) -> T + Sync) {
        self.rows(data, 1, |range, part| range.zip(part).for_each(|(i, slot)| *slot = value(i, *slot)));
    }

    /// The largest of zero and `value(i)` for i below `count`. NaN counts as infinite.
    pub fn max(&self, count: usize, value: impl Fn(usize) -> f64 + Sync) -> f64 {
        self.map(self.cut(count, 1), |range| range.map(&value).fold(0.0, larger)).into_iter().fold(0.0, larger)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_come_back_in_the_order_of_the_jobs() {
        let pool = ThreadPool::new(Some(3)).unwrap();
        assert_eq!(pool.map((0..7).collect(), |job| job * job), [0, 1, 4, 9, 16, 25, 36]);
    }

    #[test]
    fn small_work_is_not_cut_and_large_work_is_cut_between_rows() {
        let pool = ThreadPool::new(Some(3)).unwrap();
        assert_eq!(pool.cut(100, 10).len(), 1);
        let parts = pool.rows(&mut vec![0_u8; 1000 * 100], 100, |rows, part| (rows, part.len()));
        assert_eq!(parts, [(0..333, 33_300), (333..666, 33_300), (666..1000, 33_400)]);
    }

    #[test]
    fn a_maximum_does_not_drop_nan() {
        assert_eq!(ThreadPool::default().max(3, |i| [1.0, f64::NAN, 2.0][i]), f64::INFINITY);
    }
}
