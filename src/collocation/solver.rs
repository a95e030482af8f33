//! The collocation solver and its outer iteration.

use std::ops::ControlFlow;
use std::time::Instant;

use super::assemble::{Equations, HermiteMesh, assemble};
use super::cycle::Stack;
use super::level::Operator;
use super::{Problem, Spline};
use crate::discrete::Magnitudes;
use crate::multigrid::anderson::Anderson;
use crate::multigrid::cycle::{Leg, Levels, cycle, shape_after};
use crate::multigrid::iteration::{Iteration, iterate};
use crate::multigrid::stopping::{Monitor, Probe};
use crate::problem::{Backend, Cycle, Error, Field, Krylov, Method, Options, Progress, Report, Result, Stop};
use crate::runtime::simd::norm;
use crate::runtime::{ThreadPool, memory};

/// The vertices of the coarsest level: at first, and after each time that progress is slow.
const COARSEST_VERTICES: [usize; 4] = [40, 1_200, 20_000, 70_000];

/// A collocation answer and how it was reached.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Solution {
    /// u and its derivatives, at the vertices and everywhere else.
    pub spline: Spline,
    /// How it was reached.
    pub report: Report,
}

/// A collocation problem with its levels built. Of the [`Options`] it follows the tolerance,
/// `max_iterations`, `cycle`, `sweeps`, `relaxation`, `max_levels`, `threads` and `krylov = none`.
pub struct Solver {
    mesh: HermiteMesh,
    options: Options,
    stack: Stack,
    scale: f64,
    side_values: Vec<(usize, f64)>,
    /// The rank of the size in use among [`COARSEST_VERTICES`].
    coarsest: usize,
    setup_seconds: f64,
}

impl Solver {
    /// Checks the problem and builds its levels.
    pub fn new(problem: &Problem, options: &Options) -> Result<Self> {
        Self::build(problem, options, ThreadPool::new(options.threads)?, None, 0)
    }

    /// Gary's method of 1979, for comparison: FAS with linear prolongation and sweeps in storage
    /// order. `sweeps` has the sweeps per visit of each level, the finest first. A solve starts
    /// with one visit of the finest level, and the coarsest is only relaxed.
    pub fn with_schedule(problem: &Problem, options: &Options, sweeps: &[usize]) -> Result<Self> {
        if sweeps.is_empty() || sweeps[0] == 0 || sweeps.iter().any(|&count| count > 100) {
            return Err(Error::invalid("schedule", "needs a sweep on the finest level, and at most 100 on each"));
        }
        Self::build(problem, options, ThreadPool::new(options.threads)?, Some(sweeps.to_vec()), 0)
    }

    fn build(
        problem: &Problem,
        options: &Options,
        pool: ThreadPool,
        schedule: Option<Vec<usize>>,
        coarsest: usize,
    ) -> Result<Self> {
        let started = Instant::now();
        options.validate()?;
        if options.method != Method::Auto {
            return Err(Error::unsupported(format!(
                "method = \"{}\" needs an M-matrix, which collocation does not give",
                options.method
            )));
        }
        let mesh = HermiteMesh::new(problem)?;
        let Equations { coefficients, scale, side_values } = assemble(problem, &mesh, &pool)?;
        let mut operator = Operator::new(mesh.axes, coefficients);
        if let Some(at) = operator.factor(&pool)? {
            let reason = format!(
                "the block of equations around the vertex near {} is singular; change the number of cells or the side there",
                mesh.describe(at)
            );
            return Err(Error::invalid("collocation", reason));
        }
        let mut stack = Stack::new(operator, pool, options, schedule)?;
        stack.coarsen(COARSEST_VERTICES[coarsest], options.max_levels.unwrap_or(usize::MAX))?;
        let setup_seconds = started.elapsed().as_secs_f64();
        Ok(Self { mesh, options: options.clone(), stack, scale, side_values, coarsest, setup_seconds })
    }

    /// Takes new coefficients and sides, at the cost of evaluating them and of about one cycle.
    /// Bad input leaves the solver as it was.
    pub fn update(&mut self, problem: &Problem) -> Result<()> {
        *self =
            Self::build(problem, &self.options, self.stack.pool.clone(), self.stack.schedule.clone(), self.coarsest)?;
        Ok(())
    }

    /// Solves for the source `f`, with no first guess. [`Error::NotConverged`] holds u at the vertices.
    pub fn solve<'f>(&mut self, f: impl Into<Field<'f>>) -> Result<Solution> {
        self.solve_observed(f, None, |_| ControlFlow::Continue(()))
    }

    /// Solves from `guess`, if there is one, calling `observer` at the start and after each cycle.
    pub fn solve_observed<'f>(
        &mut self,
        f: impl Into<Field<'f>>,
        guess: Option<&Spline>,
        mut observer: impl FnMut(&Progress) -> ControlFlow<()>,
    ) -> Result<Solution> {
        let (started, level) = (Instant::now(), &mut self.stack.levels[0]);
        if guess.is_some_and(|guess| guess.mesh != self.mesh) {
            return Err(Error::invalid("the first guess", "is on another grid"));
        }
        self.side_values.iter().for_each(|&(at, value)| level.rhs[at] = value);
        self.mesh.sample(&self.stack.pool, "f", &f.into(), self.scale, &mut level.rhs)?;
        let mut monitor = Monitor::new(&self.options, norm(&level.rhs));
        let guess = guess.filter(|_| monitor.reference > 0.0);
        match guess {
            Some(guess) => level.x.copy_from_slice(&guess.coefficients),
            None => level.x.fill(0.0),
        }
        self.stack.work = 0.0;
        if self.stack.schedule.is_some() {
            self.stack.smooth(0, Leg::Up);
        }
        let mut report = Report::new(self.mesh.len());
        let (change, notes) = (memory::zeroed(self.mesh.len())?, &mut report.notes);
        let mut run =
            Run { solver: self, change, has_guess: guess.is_some(), has_stepped: false, anderson: None, notes };
        monitor.record(run.measure());
        let stop = iterate(&mut run, &mut monitor, &mut observer)?;
        drop(run);

        report.conclude(stop, monitor.history);
        if self.options.backend == Backend::Gpu {
            report.notes.push("ran on the CPU, as collocation has no GPU back end".into());
        }
        let spline = self.iterate();
        report.work_units = Some(self.stack.work);
        (report.setup_seconds, report.solve_seconds) =
            (std::mem::take(&mut self.setup_seconds), started.elapsed().as_secs_f64());
        if report.converged {
            Ok(Solution { spline, report })
        } else {
            Err(Error::NotConverged(crate::problem::Solution { u: spline.u(), report }.into()))
        }
    }

    /// Where the last solve ended, whether or not it converged.
    pub fn iterate(&self) -> Spline {
        Spline { mesh: self.mesh.clone(), coefficients: self.stack.levels[0].x.clone() }
    }
}

impl std::fmt::Debug for Solver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Solver")
            .field("grid", &self.mesh.grid)
            .field("levels", &self.stack.levels.len())
            .finish_non_exhaustive()
    }
}

struct Run<'a> {
    solver: &'a mut Solver,
    change: Vec<f64>,
    has_guess: bool,
    has_stepped: bool,
    anderson: Option<Anderson>,
    notes: &'a mut Vec<String>,
}

impl Run<'_> {
    fn measure(&mut self) -> f64 {
        self.solver.stack.residual(0);
        norm(&self.solver.stack.spare)
    }
}

impl Probe for Run<'_> {
    fn magnitudes(&mut self) -> Result<Magnitudes> {
        let Stack { pool, levels, spare, .. } = &mut self.solver.stack;
        pool.update(spare, |at, _| levels[0].rhs[at].abs());
        levels[0].operator.evaluate(pool, &levels[0].x, f64::abs, None, spare);
        Ok(Magnitudes { terms: norm(spare), size: norm(&levels[0].x) })
    }

    fn step_norm(&mut self) -> Result<f64> {
        Ok(if self.has_stepped { norm(&self.change) } else { f64::INFINITY })
    }
}

impl Iteration for Run<'_> {
    fn step(&mut self, monitor: &mut Monitor) -> Result<f64> {
        let stack = &mut self.solver.stack;
        let shape = shape_after(self.solver.options.cycle, monitor.iterations() + usize::from(self.has_guess));
        let shape = if stack.schedule.is_some() { Cycle::V } else { shape };
        self.change.copy_from_slice(&stack.levels[0].x);
        stack.pool.clone().enter(self.change.len(), || cycle(stack, 0, shape, false));
        let x = &mut stack.levels[0].x;
        stack.pool.update(&mut self.change, |at, old| x[at] - old);
        if let Some(anderson) = &mut self.anderson {
            anderson.mix(&stack.pool, &self.change, x)?;
        }
        self.has_stepped = true;
        Ok(self.measure())
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        let Solver { stack, options, coarsest, .. } = &mut *self.solver;
        let is_slow = match verdict {
            None => monitor.rate(4).is_some_and(|rate| rate > if self.anderson.is_some() { 0.6 } else { 0.35 }),
            Some(stop) => matches!(stop, Stop::Stalled | Stop::Diverged),
        };
        if !is_slow || stack.schedule.is_some() || monitor.is_out_of_iterations() {
            return Ok(verdict);
        }
        let change = if self.anderson.is_none() && options.krylov != Krylov::None {
            self.anderson = Some(Anderson::default());
            "Anderson acceleration".into()
        } else if let (Some(&size), None, 1..) =
            (COARSEST_VERTICES.get(*coarsest + 1), options.max_levels, stack.coarsest())
        {
            stack.coarsen(size, usize::MAX)?;
            *coarsest += 1;
            self.anderson.iter_mut().for_each(Anderson::forget);
            format!("a coarsest level of up to {size} vertices")
        } else {
            return Ok(verdict);
        };
        self.notes.push(format!("changed to {change} after iteration {}, as progress was slow", monitor.iterations()));
        if monitor.residual() > 1.0 || monitor.residual().is_nan() {
            stack.levels[0].x.fill(0.0);
            monitor.revise(self.measure());
        }
        monitor.start_phase();
        Ok(None)
    }
}
