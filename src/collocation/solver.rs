//! The collocation solver and its outer iteration.

use std::ops::ControlFlow;

use web_time::Instant;

use super::assemble::{Equations, HermiteMesh, assemble};
use super::cycle::Stack;
use super::level::Operator;
use super::{Problem, Spline};
use crate::discrete::Scales;
use crate::multigrid::anderson::Anderson;
use crate::multigrid::cycle::{Leg, Levels, cycle, shape_after};
use crate::multigrid::iteration::{Iteration, iterate};
use crate::multigrid::stopping::{Monitor, Probe, Step};
use crate::problem::{Backend, Cycle, Error, Event, Fallback, Field, Method, Options, Progress, Report, Result, Stop};
use crate::runtime::simd::norm;
use crate::runtime::{ThreadPool, memory};
use crate::solver::policy::fallback::{COLLOCATION_COARSEST_VERTICES, Convergence, next_collocation_fallback};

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
/// `max_iterations`, `cycle`, `sweeps`, `relaxation`, `max_levels`, `threads`, `fallback` and `krylov = none`.
pub struct Solver {
    mesh: HermiteMesh,
    options: Options,
    stack: Stack,
    scale: f64,
    side_values: Vec<(usize, f64)>,
    /// Coarsening stops at this many vertices. Slow solves raise it, and updates keep it.
    coarsest_vertices: usize,
    setup_seconds: f64,
}

impl Solver {
    /// Checks the problem and builds its levels.
    pub fn new(problem: &Problem, options: &Options) -> Result<Self> {
        Self::build(problem, options, ThreadPool::new(options.threads)?, None, COLLOCATION_COARSEST_VERTICES[0])
    }

    /// Gary's method of 1979, for comparison: FAS with linear prolongation and sweeps in storage
    /// order. `sweeps` has the sweeps per visit of each level, the finest first. A solve starts
    /// with one visit of the finest level, and the coarsest is only relaxed.
    pub fn with_schedule(problem: &Problem, options: &Options, sweeps: &[usize]) -> Result<Self> {
        if sweeps.is_empty() || sweeps[0] == 0 || sweeps.iter().any(|&count| count > 100) {
            return Err(Error::invalid("schedule", "needs a sweep on the finest level, and at most 100 on each"));
        }
        Self::build(
            problem,
            options,
            ThreadPool::new(options.threads)?,
            Some(sweeps.to_vec()),
            COLLOCATION_COARSEST_VERTICES[0],
        )
    }

    fn build(
        problem: &Problem,
        options: &Options,
        pool: ThreadPool,
        schedule: Option<Vec<usize>>,
        coarsest_vertices: usize,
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
        stack.coarsen(coarsest_vertices, options.max_levels.unwrap_or(usize::MAX))?;
        let setup_seconds = started.elapsed().as_secs_f64();
        Ok(Self { mesh, options: options.clone(), stack, scale, side_values, coarsest_vertices, setup_seconds })
    }

    /// Takes new coefficients and sides, at the cost of evaluating them and of about one cycle.
    /// Bad input leaves the solver as it was.
    pub fn update(&mut self, problem: &Problem) -> Result<()> {
        *self = Self::build(
            problem,
            &self.options,
            self.stack.pool.clone(),
            self.stack.schedule.clone(),
            self.coarsest_vertices,
        )?;
        Ok(())
    }

    /// Sets the [tolerance](Options::tolerance) of the solves from now on, and returns the one before.
    pub fn set_tolerance(&mut self, tolerance: f64) -> Result<f64> {
        self.options.replace_tolerance(tolerance)
    }

    /// Sets the [absolute tolerance](Options::absolute_tolerance) of the solves from now on, and returns the one before.
    pub fn set_absolute_tolerance(&mut self, tolerance: f64) -> Result<f64> {
        self.options.replace_absolute_tolerance(tolerance)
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
        // The equations have been scaled, whereas the absolute tolerance is in the units of f.
        let scaled = self.options.clone().absolute_tolerance(self.options.absolute_tolerance * self.scale.abs());
        let mut monitor = Monitor::outermost(&scaled, norm(&level.rhs), self.mesh.len());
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
        let change = memory::zeroed(self.mesh.len())?;
        let mut run = Run { solver: self, change, has_guess: guess.is_some(), anderson: None, report: &mut report };
        monitor.record(run.measure());
        let stop = iterate(&mut run, &mut monitor, &mut observer)?;
        drop(run);

        monitor.conclude(stop, &mut report);
        if self.options.backend == Backend::Gpu {
            report.note(&Event::RanOnCpu { cause: "collocation has no GPU back end".into() });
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
    anderson: Option<Anderson>,
    report: &'a mut Report,
}

impl Run<'_> {
    fn measure(&mut self) -> f64 {
        self.solver.stack.residual(0);
        norm(&self.solver.stack.spare)
    }
}

impl Probe for Run<'_> {
    fn scales(&mut self) -> Result<Scales> {
        Ok(Scales::of_values(self.solver.iterate().u().into_iter()))
    }

    fn cancelling_terms(&mut self) -> Result<f64> {
        let Stack { pool, levels, spare, .. } = &mut self.solver.stack;
        pool.update(spare, |at, _| levels[0].rhs[at].abs());
        levels[0].operator.evaluate(pool, &levels[0].x, f64::abs, None, spare);
        Ok(norm(spare))
    }
}

impl Iteration for Run<'_> {
    fn step(&mut self, monitor: &mut Monitor) -> Result<Step> {
        let stack = &mut self.solver.stack;
        let shape = shape_after(self.solver.options.cycle, monitor.iterations() + usize::from(self.has_guess));
        let shape = if stack.schedule.is_some() { Cycle::V } else { shape };
        self.change.copy_from_slice(&stack.levels[0].x);
        stack.pool.clone().enter(self.change.len(), || cycle(stack, 0, shape, false));
        let (x, change) = (&mut stack.levels[0].x, &mut self.change);
        stack.pool.update(change, |at, old| x[at] - old);
        let mut largest_change = stack.pool.max(x.len(), |at| change[at].abs());
        if let Some(anderson) = &mut self.anderson {
            stack.spare.copy_from_slice(x);
            anderson.mix((&stack.pool, crate::runtime::Team::ALONE), change, x)?;
            largest_change += stack.pool.max(x.len(), |at| (x[at] - stack.spare[at]).abs());
        }
        Ok(Step { residual: self.measure(), largest_change })
    }

    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        let Solver { stack, options, coarsest_vertices, .. } = &mut *self.solver;
        let (is_accelerated, coarsest) =
            (self.anderson.is_some(), (stack.coarsest() > 0).then_some(*coarsest_vertices));
        let fallback = Convergence::of(monitor, verdict, |progress| {
            next_collocation_fallback(options, is_accelerated, coarsest, progress)
        });
        let Some(fallback) = fallback.filter(|_| stack.schedule.is_none()) else { return Ok(verdict) };
        if let Fallback::LargerCoarsestLevel(vertices) = fallback {
            stack.coarsen(vertices, usize::MAX)?;
            *coarsest_vertices = vertices;
            self.anderson.iter_mut().for_each(Anderson::forget);
        } else {
            self.anderson = Some(Anderson::default());
        }
        self.report.note(&Event::FellBack { fallback, iteration: monitor.iterations() });
        if monitor.residual() > 1.0 || monitor.residual().is_nan() {
            // Starting again from zero is quicker than undoing a divergence.
            stack.levels[0].x.fill(0.0);
            monitor.revise(self.measure());
        }
        monitor.start_phase();
        Ok(None)
    }
}
