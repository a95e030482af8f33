//! Solves for several sources with one operator.

use std::panic::resume_unwind;

use super::Solver;
use super::state::SolverState;
use super::workspace::Workspace;
use crate::discrete::System;
use crate::multigrid::anderson::Anderson;
use crate::problem::{Field, Method, Result, Solution};
use crate::runtime::{ThreadPool, memory};

/// A solve of more points than this for each thread keeps them all busy by itself.
const MAX_POINTS_PER_THREAD: usize = 1 << 18;
/// This many solves share each wait for a device, while they are small enough for waits to matter.
/// Each needs a thread, and a browser has only one.
const SOLVES_PER_DEVICE: usize = if cfg!(target_family = "wasm") { 1 } else { 8 };

impl Solver {
    /// Solves for each of several sources, such as colour channels or the members of an ensemble. Each has its own
    /// result, so one that fails does not lose the others.
    ///
    /// All share the levels. Small linear problems are solved side by side: on the CPU one on each thread, and on a
    /// GPU eight at a time, which share their waits.
    ///
    /// ```
    /// use vcycle::{Grid, Options, Problem, Solver};
    /// let mut solver = Solver::new(&Problem::new(Grid::new([100])), &Options::new())?;
    /// for (solution, height) in solver.solve_many([8.0, 16.0]).into_iter().zip([1.0, 2.0]) {
    ///     assert!((solution?.u[[50]] - height).abs() < 1e-7);
    /// }
    /// # Ok::<(), vcycle::Error>(())
    /// ```
    pub fn solve_many<'f>(&mut self, sources: impl IntoIterator<Item = impl Into<Field<'f>>>) -> Vec<Result<Solution>> {
        self.solve_each(&sources.into_iter().map(Into::into).collect::<Vec<_>>())
    }

    fn solve_each(&mut self, sources: &[Field]) -> Vec<Result<Solution>> {
        let pool = self.system.pool.clone();
        let is_on_cpu = self.state.backend.is_cpu();
        let count = if is_on_cpu { pool.threads() } else { SOLVES_PER_DEVICE }.min(sources.len());
        let is_plain = self.system.is_linear() && self.quasilinear.is_none() && self.options.method == Method::Auto;
        let is_small = self.system.len() <= MAX_POINTS_PER_THREAD * count;
        let workers =
            (count > 1 && is_plain && is_small && !self.has_unknown_values()).then(|| self.workers(count).ok());
        let Some(mut workers) = workers.flatten() else { return sources.iter().map(|f| self.solve(f)).collect() };
        workers[0].unreported = std::mem::take(&mut self.unreported);
        self.state.events.clear();
        let share = |worker: usize| &sources[sources.len() * worker / count..sources.len() * (worker + 1) / count];
        let jobs = workers.into_iter().enumerate();
        let work =
            |(number, mut worker): (usize, Self)| share(number).iter().map(|f| worker.solve(f)).collect::<Vec<_>>();
        let parts = match is_on_cpu {
            true => pool.map(jobs.collect(), work),
            // These wait for each other, so each needs a thread of its own, which a pool does not promise.
            false => std::thread::scope(|scope| {
                let threads: Vec<_> = jobs.map(|job| scope.spawn(move || work(job))).collect();
                threads.into_iter().map(|thread| thread.join().unwrap_or_else(|panic| resume_unwind(panic))).collect()
            }),
        };
        parts.into_iter().flatten().collect()
    }

    /// Solvers on the same levels, for one thread each. Without them, as when memory is short, the sources take turns.
    fn workers(&mut self, count: usize) -> Result<Vec<Self>> {
        self.state.mend(&self.system)?;
        let mut system = self.system.clone();
        system.pool = ThreadPool::new(Some(1))?;
        self.state.share(&system, count)?.into_iter().map(|state| self.worker(state, system.clone())).collect()
    }

    pub(super) fn worker(&self, state: SolverState, system: System) -> Result<Self> {
        Ok(Self {
            state,
            rhs: memory::zeroed(system.len())?,
            system,
            quasilinear: None,
            options: self.options.clone(),
            jacobian: None,
            workspace: Workspace::default(),
            unknown_values: Default::default(),
            anderson: Anderson::default(),
            barrier: None,
            enclosure: None,
            lost_source: None,
            solves: 0,
            may_move_to_gpu: false,
            unreported: [0.0; 2],
        })
    }
}
