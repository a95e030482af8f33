//! Solves one problem on the ranks of an MPI communicator. It needs the feature `mpi`.
//!
//! Every rank describes the **whole** grid and says which box of its points it owns. Arrays, the answer among them, cover
//! that box alone.
//!
//! ```no_run
//! use vcycle::{Grid, Options, Problem, mpi, ndarray::ArrayD};
//! let universe = mpi::rsmpi::initialize().unwrap();
//! let (world, grid) = (universe.world(), Grid::new([300, 200, 100]));
//! let own = mpi::split(&world, &Problem::new(grid.clone()))?;
//! let k = ArrayD::from_elem(Vec::from_iter(own.iter().map(|range| range.len())), 2.0);
//! let mut solver = mpi::Solver::new(&world, &own, &Problem::new(grid).k(&k), &Options::new())?;
//! let own_part_of_u = solver.solve(1.0)?.u;
//! # Ok::<(), vcycle::Error>(())
//! ```

mod errors;
mod fields;
mod network;
mod split;

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{ControlFlow, Range};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Instant;

/// The `mpi` crate, in the version that this module takes communicators from.
pub use ::mpi as rsmpi;
use ::mpi::traits::Communicator;
use ndarray::{ArrayD, ArrayRef, Dimension};

use self::fields::Part;
use self::network::{MpiNetwork, Traffic};
use crate::mesh::{Mesh, Span};
use crate::problem::{Error, Field, Options, Problem, Report, Result, Solution};
use crate::runtime::team::Network;
use crate::runtime::{Team, memory};
use crate::solver;

/// Divides the points of a problem evenly, and returns this rank's indices along each axis. It is for callers that have
/// no split of their own, and sends no message.
pub fn split(communicator: &impl Communicator, problem: &Problem) -> Result<Vec<Range<usize>>> {
    split::even(&problem.shared_mesh()?, communicator.rank() as usize, communicator.size() as usize)
}

impl Problem<'_> {
    /// The problem on the box `own` alone, to [`sample`](Self::sample) fields there. The command uses this, and it is
    /// not stable.
    #[doc(hidden)]
    pub fn on_box(&self, own: &[Range<usize>]) -> Result<Self> {
        self.on_points(own, 0)
    }

    /// The problem on a box, and on at least `halo` more points around it.
    pub(crate) fn on_points(&self, own: &[Range<usize>], halo: usize) -> Result<Self> {
        let whole = self.shared_mesh()?;
        let (own, shape) = (split::own_box(&whole, own)?, whole.points.shape);
        let part: Mesh = whole.part([0, 1, 2].map(|axis| match halo {
            0 => Span::of(&own[axis], shape[axis], whole.periodic[axis]),
            _ => Span::around(&own[axis], halo, shape[axis], whole.periodic[axis]),
        }));
        Ok(Self { part: Some(Arc::new(part.within_limit()?)), ..self.clone() })
    }

    /// See [`split`].
    #[cfg(feature = "files")]
    pub(crate) fn even_box(&self, rank: usize, size: usize) -> Result<Vec<Range<usize>>> {
        split::even(&self.shared_mesh()?, rank, size)
    }
}

/// Ends a collective call in which this rank has failed, and returns the error that all ranks get.
fn fail(network: &MpiNetwork, error: Error) -> Error {
    network.fail(error);
    network.conclude().expect_err("this rank has failed")
}

/// Does `work` on every rank, and gives all of them the same error if any fails or panics.
fn together<R>(network: &MpiNetwork, work: impl FnOnce() -> Result<R>) -> Result<R> {
    match catch_unwind(AssertUnwindSafe(work)) {
        // Ranks decide alike whether a solve has converged, and each keeps its own last iterate.
        Ok(result @ (Ok(_) | Err(Error::NotConverged(_)))) => network.conclude().and(result),
        Ok(Err(error)) => Err(fail(network, error)),
        Err(panic) => {
            fail(network, Error::unsupported(format!("rank {} panicked", network.rank())));
            resume_unwind(panic)
        }
    }
}

/// What a solver needs before its next solve.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Repair {
    Nothing,
    /// A call was stopped, perhaps at different places on different ranks.
    Levels,
    /// The ranks may hold different problems.
    Update,
}

/// A [`Solver`](crate::Solver) for a problem that several ranks share.
///
/// Every method that can fail is collective: all ranks call it, in the same order, and all get the same error. MPI is
/// called only from the calling thread. A rank uses one thread unless its options say otherwise.
///
/// The grid, the kinds of the sides, which terms there are, and the options other than `threads` must be the same on all
/// ranks. Fields may differ in kind and value, with these rules:
///
/// - An array has the shape of the rank's box, or of its part of a side. A rank that does not touch a side gives the same
///   kind of condition, but its numbers and arrays there are ignored.
/// - Of k [on faces](Problem::k_on_faces), a rank gives those whose indices are in its box. If that reaches the upper
///   side, it runs to the last face.
/// - A function for f or a body, and any function of u, is also called at the points of other ranks. It must be the same
///   function on all of them.
pub struct Solver {
    inner: solver::Solver,
    part: Part,
    own: Vec<Range<usize>>,
    options: Options,
    network: Arc<MpiNetwork>,
    /// The iterate of [`Self::solve_into`] on the window, which is kept between solves.
    iterate: Option<ArrayD<f64>>,
    repair: Repair,
    /// Time spent on the fields' halos that no report has counted yet.
    unreported: f64,
    /// What the last solve sent.
    traffic: Traffic,
    /// MPI may allow calls only from the thread that started it.
    stays_on_thread: PhantomData<*const ()>,
}

impl Solver {
    /// Checks the problem and builds its levels. `own` has the indices of this rank's points along each axis. The boxes
    /// may have any sizes, but each point of the grid must be in exactly one.
    pub fn new(
        communicator: &impl Communicator,
        own: &[Range<usize>],
        problem: &Problem,
        options: &Options,
    ) -> Result<Self> {
        Self::build(Arc::new(MpiNetwork::new(communicator)), own, problem, options)
    }

    fn build(network: Arc<MpiNetwork>, own: &[Range<usize>], problem: &Problem, options: &Options) -> Result<Self> {
        let started = Instant::now();
        let (inner, part, unreported) = together(&network, || {
            let team = Team(Some(network.clone()));
            split::require_same(&team, &[split::outline(problem), vec![split::shared_options(options)]].concat())?;
            options.validate()?;
            let whole = problem.shared_mesh()?;
            let partition = split::partition(&team, &whole, own)?;
            let mesh = match team.size() {
                1 => whole,
                _ => split::check_coverage(problem, options).and_then(|()| whole.window_of(team, partition))?,
            };
            let part = Part { pool: mesh.pool(Some(1))?, mesh };
            let (local, unreported) = (part.problem(problem, false)?, started.elapsed().as_secs_f64());
            Ok((solver::Solver::new(&local, &options.clone().threads(options.threads.unwrap_or(1)))?, part, unreported))
        })?;
        let (options, repair, traffic) = (options.clone(), Repair::Nothing, Traffic::default());
        Ok(Self {
            inner,
            part,
            own: own.into(),
            options,
            network,
            iterate: None,
            repair,
            unreported,
            traffic,
            stays_on_thread: PhantomData,
        })
    }

    /// Takes the place of [`Self::new`] on a rank whose arguments are bad, and returns the error that all ranks get. The C
    /// interface uses this, and it is not stable.
    #[doc(hidden)]
    pub fn refuse_new(communicator: &impl Communicator, reason: &str) -> Error {
        fail(&MpiNetwork::new(communicator), Error::unsupported(reason))
    }

    /// The same in place of a solve or an update.
    #[doc(hidden)]
    pub fn refuse(&mut self, reason: &str) -> Error {
        self.repair = self.repair.max(Repair::Levels);
        fail(&self.network, Error::unsupported(reason))
    }

    /// The shape of this rank's part of the source and of the solution.
    pub fn shape(&self) -> Vec<usize> {
        self.part.own_points().user_shape()
    }

    /// The problem on this rank's window, after the checks that an update needs.
    fn localise<'a>(&mut self, problem: &Problem<'a>, values_only: bool) -> Result<Problem<'a>> {
        let started = Instant::now();
        split::require_same(self.part.mesh.team(), &split::outline(problem))?;
        if problem.shared_mesh()? != *self.part.mesh.whole() {
            return Err(Error::invalid(
                "grid",
                "an update must keep the grid and its periodic axes; build a new solver",
            ));
        } else if self.network.size() > 1 {
            split::check_coverage(problem, &self.options)?;
        }
        self.part.problem(problem, values_only).inspect(|_| self.unreported += started.elapsed().as_secs_f64())
    }

    /// See [`crate::Solver::update`]. Bad input on any rank leaves the solver as it was on all of them.
    pub fn update(&mut self, problem: &Problem) -> Result<()> {
        let needed = std::mem::replace(&mut self.repair, Repair::Update);
        let result = together(&self.network.clone(), || {
            let local = self.localise(problem, false)?;
            if needed != Repair::Nothing {
                self.inner.forget_fallbacks();
            }
            self.inner.update(&local)
        });
        self.repair = match &result {
            Ok(()) => Repair::Nothing,
            Err(error) if error.is_bad_input() && !matches!(error, Error::TooLarge { .. }) => {
                needed.max(Repair::Levels)
            }
            Err(_) => Repair::Update,
        };
        result
    }

    /// See [`crate::Solver::update_values`].
    pub fn update_values(&mut self, problem: &Problem) -> Result<()> {
        let network = self.network.clone();
        let update = || self.localise(problem, true).and_then(|local| self.inner.update_values(&local));
        together(&network, update).inspect_err(|_| self.repair = self.repair.max(Repair::Levels))
    }

    /// See [`crate::Solver::set_tolerance`]. All ranks must give the same value.
    pub fn set_tolerance(&mut self, tolerance: f64) -> Result<f64> {
        let (before, options) = (self.options.tolerance, self.options.clone().tolerance(tolerance));
        self.agree_on(&options).and_then(|_| self.take_tolerances(&options)).map(|()| before)
    }

    /// See [`crate::Solver::set_absolute_tolerance`]. All ranks must give the same value.
    pub fn set_absolute_tolerance(&mut self, tolerance: f64) -> Result<f64> {
        let (before, options) = (self.options.absolute_tolerance, self.options.clone().absolute_tolerance(tolerance));
        self.agree_on(&options).and_then(|_| self.take_tolerances(&options)).map(|()| before)
    }

    /// An update that takes new options too. Unless only the tolerances have changed, it builds the solver again from all
    /// of the problem. The C interface uses this, and it is not stable.
    #[doc(hidden)]
    pub fn update_with(&mut self, problem: &Problem, options: &Options, values_only: bool) -> Result<()> {
        if self.agree_on(options)? {
            return Self::build(self.network.clone(), &self.own, problem, options).map(|solver| *self = solver);
        }
        if values_only { self.update_values(problem) } else { self.update(problem) }?;
        self.take_tolerances(options)
    }

    /// Checks new options on all ranks, and returns whether any rank's have changed in more than the tolerances.
    fn agree_on(&mut self, options: &Options) -> Result<bool> {
        let rest = |options: &Options| format!("{:?}", options.clone().tolerance(0.0).absolute_tolerance(0.0));
        let (team, has_changed) = (self.part.mesh.team(), rest(options) != rest(&self.options));
        let agreed = together(&self.network, || {
            split::require_same(team, &[split::shared_options(options)])?;
            options.validate().map(|()| team.any(has_changed))
        });
        agreed.inspect_err(|_| self.repair = self.repair.max(Repair::Levels))
    }

    fn take_tolerances(&mut self, options: &Options) -> Result<()> {
        self.options = options.clone();
        self.inner.set_tolerance(options.tolerance)?;
        self.inner.set_absolute_tolerance(options.absolute_tolerance).map(drop)
    }

    /// Runs a solve on all ranks, after any repair that an earlier failure calls for.
    fn run<R>(&mut self, work: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        let (network, needed) = (self.network.clone(), self.repair);
        (self.repair, *network.traffic()) = (needed.max(Repair::Levels), Traffic::default());
        let result = together(&network, || {
            match needed {
                Repair::Nothing => {}
                Repair::Levels => self.inner.start_afresh()?,
                Repair::Update => {
                    return Err(Error::invalid("problem", "the last update failed halfway; update the solver again"));
                }
            }
            work(self)
        });
        self.traffic = *network.traffic();
        if matches!(result, Ok(_) | Err(Error::NotConverged(_))) {
            self.repair = Repair::Nothing;
        }
        result
    }

    /// Cuts a solution on the window down to this rank's part.
    fn own_solution(&mut self, Solution { u, mut report }: Solution) -> Solution {
        report.setup_seconds += std::mem::take(&mut self.unreported);
        Solution { u: if self.network.size() == 1 { u } else { self.part.own_values(u) }, report }
    }

    /// Solves for the source `f` with no first guess, and returns this rank's part of the answer.
    pub fn solve<'f>(&mut self, f: impl Into<Field<'f>>) -> Result<Solution> {
        let (started, mut f) = (Instant::now(), f.into());
        let result = self.run(|Self { inner, part, .. }| {
            if part.mesh.window().is_none() {
                return inner.solve(f);
            }
            let balance = inner.load(&part.without_halo("f", &f)?)?;
            if !inner.is_quasilinear() {
                // An array that was handed over is freed before the answer takes up memory.
                f = 0.0.into();
            }
            inner.solve_loaded(
                (&part.without_halo("f", &f)?, balance),
                None,
                &mut |_| ControlFlow::Continue(()),
                started,
            )
        });
        match result {
            Ok(solution) => Ok(self.own_solution(solution)),
            Err(Error::NotConverged(last)) => self.own_solution(*last).checked(),
            Err(error) => Err(error),
        }
    }

    /// See [`crate::Solver::solve_into`]. `u` is this rank's part.
    pub fn solve_into<'f, D: Dimension>(
        &mut self,
        f: impl Into<Field<'f>>,
        u: &mut ArrayRef<f64, D>,
    ) -> Result<Report> {
        let (f, mut u) = (f.into(), u.view_mut().into_dyn());
        let result = self.run(|Self { inner, part, iterate, .. }| {
            let (points, own) = (&part.mesh.points, part.own_points());
            Error::check_shape("the first guess", &own.user_shape(), u.shape())?;
            let window = match iterate {
                Some(kept) => kept,
                None => iterate.insert(points.user_array(memory::zeroed(points.len())?)),
            };
            window.fill(0.0);
            window.slice_each_axis_mut(part.own_slice()).assign(&u);
            inner.solve_into(part.without_halo("f", &f)?, window)
        });
        let mut report = match result {
            Err(Error::NotConverged(last)) => last.report,
            other => other?,
        };
        report.setup_seconds += std::mem::take(&mut self.unreported);
        self.iterate.iter().for_each(|window| u.assign(&window.slice_each_axis(self.part.own_slice())));
        report.checked(u.view())
    }

    /// [`Problem::outflow`] for the whole grid, given this rank's parts of the problem, the source and the solution.
    pub fn outflow<'f>(
        &mut self,
        problem: &Problem,
        f: impl Into<Field<'f>>,
        u: impl Into<Field<'f>>,
    ) -> Result<BTreeMap<String, f64>> {
        let (f, u) = (f.into(), u.into());
        together(&self.network.clone(), || {
            let local = self.localise(problem, false)?;
            let share = if problem.k.is_nonlinear() { Mesh::share } else { Mesh::share_next_layer };
            local.outflow(self.part.without_halo("f", &f)?, self.part.with_halo("u", &u, share)?)
        })
    }
}

/// Prints this rank's levels, and what it sent in the last solve.
impl fmt::Display for Solver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Traffic { messages, bytes } = self.traffic;
        write!(f, "{}\nIn the last solve, {:?} sent {messages} messages with {bytes} bytes", self.inner, self.network)
    }
}

impl fmt::Debug for Solver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Solver").field("shape", &self.shape()).field("options", &self.options).finish_non_exhaustive()
    }
}
