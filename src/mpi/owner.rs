//! The work of a rank that owns some points: an ordinary solver on its window, and the way to and from its own box.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::time::Instant;

use ::mpi::Threading;
use ndarray::{ArrayD, ArrayViewD};

use super::fields::Part;
use super::split;
use crate::mesh::Mesh;
use crate::problem::{Error, Field, Options, Problem, Report, Result, Solution};
use crate::runtime::{Team, memory};
use crate::solver::Solver;

/// Any solve holds f and u in f64, and two vectors in f32.
const LEAST_BYTES_PER_POINT: f64 = 24.0;
const NO_THREADS: &str = "used one thread, because MPI was started with MPI_THREAD_SINGLE; for more, start it with \
                          MPI_Init_thread and MPI_THREAD_FUNNELED";

pub(super) struct Owner {
    pub solver: Solver,
    /// All the ranks that own points.
    team: Team,
    part: Part,
    /// The iterate of [`Self::solve_from`] on the window, which is kept between solves.
    iterate: Option<ArrayD<f64>>,
    /// Time spent on the fields' halos that no report has counted yet.
    unreported: f64,
    /// Whether the options ask for threads that MPI does not allow.
    lacks_threads: bool,
}

/// The last iterate of a solve that has not converged is an answer like any other, until all ranks have concluded.
fn or_last_iterate<R>(result: Result<R>, of_last: fn(Solution) -> R) -> Result<R> {
    match result {
        Err(Error::NotConverged(last)) => Ok(of_last(*last)),
        other => other,
    }
}

/// The threads of a rank: one, unless the options ask for more and MPI allows them.
pub(super) fn allowed_threads(options: &Options) -> usize {
    let threads = options.threads.unwrap_or(1);
    if ::mpi::environment::threading_support() == Threading::Single { threads.min(1) } else { threads }
}

impl Owner {
    /// `ranks` has the number by which the caller knows each member of the team.
    pub fn new(
        team: Team,
        ranks: &[usize],
        own: &[Range<usize>],
        problem: &Problem,
        options: &Options,
    ) -> Result<Self> {
        let started = Instant::now();
        split::require_same(&team, &split::outline(problem))?;
        let mesh = split::window(&team, ranks, own, problem, options)?;
        // Filling the fields' halos takes memory too, so a box that is far too large is refused before that.
        memory::check(LEAST_BYTES_PER_POINT * mesh.points.len() as f64)?;
        let part = Part { pool: mesh.pool(Some(1))?, mesh };
        let (local, unreported) = (part.problem(problem, false)?, started.elapsed().as_secs_f64());
        let threads = allowed_threads(options);
        let lacks_threads = options.threads.is_some_and(|wanted| wanted > threads);
        let solver = Solver::new(&local, &options.clone().threads(threads))?;
        Ok(Self { solver, team, part, iterate: None, unreported, lacks_threads })
    }

    /// The problem on this rank's window, after the checks that an update needs.
    pub fn localise<'a>(&mut self, problem: &Problem<'a>, values_only: bool) -> Result<Problem<'a>> {
        let started = Instant::now();
        split::require_same(&self.team, &split::outline(problem))?;
        if problem.shared_mesh()? != *self.part.mesh.whole() {
            return Err(Error::invalid(
                "grid",
                "an update must keep the grid and its periodic axes; build a new solver",
            ));
        }
        self.part.problem(problem, values_only).inspect(|_| self.unreported += started.elapsed().as_secs_f64())
    }

    fn complete(&mut self, mut report: Report) -> Report {
        report.setup_seconds += std::mem::take(&mut self.unreported);
        report.notes.extend(self.lacks_threads.then(|| NO_THREADS.into()));
        report
    }

    /// Solves with no first guess, and returns this rank's part of the last iterate.
    pub fn solve(&mut self, mut f: Field) -> Result<Solution> {
        let (started, Self { solver, part, .. }) = (Instant::now(), &mut *self);
        if part.mesh.window().is_none() {
            let Solution { u, report } = or_last_iterate(solver.solve(f), |last| last)?;
            return Ok(Solution { u, report: self.complete(report) });
        }
        let balance = solver.load(&part.without_halo("f", &f)?)?;
        if !solver.is_quasilinear() {
            // An array that was handed over is freed before the answer takes up memory.
            f = 0.0.into();
        }
        let source = (&part.without_halo("f", &f)?, balance);
        let result = solver.solve_loaded(source, None, &mut |_| ControlFlow::Continue(()), started);
        let Solution { u, report } = or_last_iterate(result, |last| last)?;
        Ok(Solution { u: part.own_values(u), report: self.complete(report) })
    }

    /// Solves from a first guess, and keeps the last iterate for [`Self::answer`].
    pub fn solve_from(&mut self, f: &Field, guess: ArrayViewD<f64>) -> Result<Report> {
        let Self { solver, part, iterate, .. } = self;
        let points = &part.mesh.points;
        Error::check_shape("the first guess", &part.own_points().user_shape(), guess.shape())?;
        let window = match iterate {
            Some(kept) => kept,
            None => iterate.insert(points.user_array(memory::zeroed(points.len())?)),
        };
        window.fill(0.0);
        window.slice_each_axis_mut(part.own_slice()).assign(&guess);
        let report = or_last_iterate(solver.solve_into(part.without_halo("f", f)?, window), |last| last.report)?;
        Ok(self.complete(report))
    }

    pub fn answer(&self) -> Option<ArrayViewD<'_, f64>> {
        self.iterate.as_ref().map(|window| window.slice_each_axis(self.part.own_slice()))
    }

    pub fn outflow(&mut self, problem: &Problem, [f, u]: [&Field; 2]) -> Result<BTreeMap<String, f64>> {
        let local = self.localise(problem, false)?;
        let share = if problem.k.is_nonlinear() { Mesh::share } else { Mesh::share_next_layer };
        local.outflow(self.part.without_halo("f", f)?, self.part.with_halo("u", u, share)?)
    }
}
