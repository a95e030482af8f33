//! Solves for several sources with one operator.

use super::Solver;
use super::workspace::Workspace;
use crate::multigrid::anderson::Anderson;
use crate::problem::{Field, Method, Result, Solution};
use crate::runtime::{ThreadPool, memory};

/// A solve of more points than this for each thread keeps them all busy by itself.
const MAX_POINTS_PER_THREAD: usize = 1 << 18;

impl Solver {
    /// Solves for each of several sources, such as colour channels or the members of an ensemble. Each has its own
    /// result, so one that fails does not lose the others.
    ///
    /// All share the levels. On the CPU, small linear problems are solved side by side, one on each thread.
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
        let count = pool.threads().min(sources.len());
        let is_plain = self.system.is_linear() && self.quasilinear.is_none() && self.options.method == Method::Auto;
        let is_small = self.system.len() <= MAX_POINTS_PER_THREAD * count;
        let workers =
            (count > 1 && is_plain && is_small).then(|| (0..count).map(|_| self.worker()).collect::<Option<Vec<_>>>());
        let Some(mut workers) = workers.flatten() else { return sources.iter().map(|f| self.solve(f)).collect() };
        workers[0].unreported = std::mem::take(&mut self.unreported);
        self.state.events.clear();
        let share = |worker: usize| &sources[sources.len() * worker / count..sources.len() * (worker + 1) / count];
        let jobs = workers.into_iter().enumerate().collect();
        let parts =
            pool.map(jobs, |(number, mut worker)| share(number).iter().map(|f| worker.solve(f)).collect::<Vec<_>>());
        parts.into_iter().flatten().collect()
    }

    /// A solver on the same levels for one thread. Without one, as when memory is short, the sources take turns.
    fn worker(&mut self) -> Option<Self> {
        self.state.mend(&self.system).ok()?;
        let mut system = self.system.clone();
        system.pool = ThreadPool::new(Some(1)).ok()?;
        Some(Self {
            state: self.state.share(&system).ok()??,
            rhs: memory::zeroed(system.len()).ok()?,
            system,
            quasilinear: None,
            options: self.options.clone(),
            jacobian: None,
            workspace: Workspace::default(),
            anderson: Anderson::default(),
            barrier: None,
            enclosure: None,
            lost_source: None,
            needs_line_search: false,
            solves: 0,
            may_move_to_gpu: false,
            unreported: [0.0; 2],
        })
    }
}
