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

mod encoding;
mod fields;
mod network;
mod owner;
mod roll;
mod scan;
mod split;

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

/// The `mpi` crate, in the version that this module takes communicators from.
pub use ::mpi as rsmpi;
use ::mpi::traits::Communicator;
use ndarray::{ArrayD, ArrayRef, Dimension};

use self::network::{MpiNetwork, Traffic};
use self::owner::Owner;
use self::roll::Call;
#[doc(hidden)]
pub use self::scan::conductivity;
use crate::mesh::{Mesh, Span};
use crate::problem::{Error, Field, Options, Problem, Report, Result, Solution};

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
        let (own, shape) = (split::own_box(&whole, own, "the rank's box")?, whole.points.shape);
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

/// Sends bytes to the next rank, and returns those of the one before. A test of very long messages uses this, and it is
/// not stable.
#[doc(hidden)]
pub fn pass_on(communicator: &impl Communicator, bytes: Vec<u8>) -> Result<Vec<u8>> {
    let network = Arc::new(MpiNetwork::new(communicator));
    let [next, previous] = [1, network.size - 1].map(|step| (network.rank + step) % network.size);
    together(&network, None, || Ok(network.everyone().exchange(&[(next, bytes)], &[previous])?.swap_remove(0)))
}

/// Notes that this rank has missed a collective call, because it named no solver. Its next call then fails on all ranks,
/// unless all have done the same. The C interface uses this, and it is not stable.
#[doc(hidden)]
pub fn count_skipped_call() {
    roll::count_skipped_call();
}

/// Does `work` on every rank if all make this call, and gives all of them the same error if any fails or panics.
fn together<R>(network: &MpiNetwork, call: Option<Call>, work: impl FnOnce() -> Result<R>) -> Result<R> {
    network.roll.call(call)?;
    let fail = |error: Error| {
        network.fail(error);
        network.conclude().expect_err("this rank has failed")
    };
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(result)) => network.conclude().map(|()| result),
        Ok(Err(error)) => Err(fail(error)),
        Err(panic) => {
            fail(Error::unsupported(format!("rank {} panicked", network.rank)));
            resume_unwind(panic)
        }
    }
}

/// A fault that only this rank knows of.
fn objection(network: &MpiNetwork, reason: &str) -> Error {
    Error::unsupported(if network.size > 1 { format!("on rank {}, {reason}", network.rank) } else { reason.into() })
}

/// Takes the place of whichever call the other ranks are making, and fails on all.
fn refuse(network: &MpiNetwork, reason: &str) -> Error {
    together::<()>(network, None, || Err(objection(network, reason))).expect_err("this rank has failed")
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
/// Every method that can fail is collective: all ranks call it, in the same order, and all get the same error. If they call
/// different ones, or one has dropped the solver or finalised MPI, then this call and all later ones fail.
///
/// MPI is called only from the calling thread. A rank uses one thread unless its options say otherwise, which needs MPI to
/// have been started with at least [`Threading::Funneled`](rsmpi::Threading::Funneled).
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
/// - A rank whose box is empty makes the same calls with the same options, and gets the same reports and errors. Its
///   problem and its arrays are not read.
pub struct Solver {
    /// This is absent if the rank's box is empty.
    owner: Option<Owner>,
    /// The ranks whose boxes are not.
    owners: Vec<usize>,
    own: Vec<Range<usize>>,
    options: Options,
    network: Arc<MpiNetwork>,
    repair: Repair,
    /// What the last solve sent.
    traffic: Traffic,
    /// MPI may allow calls only from the thread that started it.
    stays_on_thread: PhantomData<*const ()>,
}

impl Solver {
    /// Checks the problem and builds its levels. `own` has the indices of this rank's points along each axis. The boxes
    /// may have any sizes, and may be empty, but each point of the grid must be in exactly one.
    pub fn new(
        communicator: &impl Communicator,
        own: &[Range<usize>],
        problem: &Problem,
        options: &Options,
    ) -> Result<Self> {
        Self::build(Arc::new(MpiNetwork::new(communicator)), own, problem, options)
    }

    fn build(network: Arc<MpiNetwork>, own: &[Range<usize>], problem: &Problem, options: &Options) -> Result<Self> {
        let (owner, owners) = together(&network, Some(Call::Build), || {
            let everyone = network.everyone();
            split::require_same(&everyone, &[split::shared_options(options)])?;
            options.validate()?;
            let owners = split::owners(&everyone, own)?;
            let owner = network.team_of(owners.clone()).map(|team| Owner::new(team, &owners, own, problem, options));
            Ok((owner.transpose()?, owners))
        })?;
        let (options, repair, traffic) = (options.clone(), Repair::Nothing, Traffic::default());
        Ok(Self { owner, owners, own: own.into(), options, network, repair, traffic, stays_on_thread: PhantomData })
    }

    /// Takes the place of [`Self::new`] on a rank whose arguments are bad, and returns the error that all ranks get. The C
    /// interface uses this, and it is not stable.
    #[doc(hidden)]
    pub fn refuse_new(communicator: &impl Communicator, reason: &str) -> Error {
        refuse(&MpiNetwork::new(communicator), reason)
    }

    /// The same in place of a solve or an update.
    #[doc(hidden)]
    pub fn refuse(&mut self, reason: &str) -> Error {
        self.repair = self.repair.max(Repair::Levels);
        refuse(&self.network, reason)
    }

    /// Fails on all ranks if any has found a fault in its part of an answer. The C interface uses this, and it is not stable.
    #[doc(hidden)]
    pub fn accept(&mut self, fault: Option<&str>) -> Result<()> {
        let verdict = || fault.map_or(Ok(()), |reason| Err(objection(&self.network, reason)));
        together(&self.network, Some(Call::Accept), verdict)
    }

    /// The shape of this rank's part of the source and of the solution.
    pub fn shape(&self) -> Vec<usize> {
        self.own.iter().map(Range::len).collect()
    }

    /// Makes a collective call in which only the owners of points have work.
    fn on_owners(&mut self, call: Call, work: impl FnOnce(&mut Owner) -> Result<()>) -> Result<()> {
        together(&self.network, Some(call), || self.owner.as_mut().map_or(Ok(()), work))
    }

    /// See [`crate::Solver::update`]. Bad input on any rank leaves the solver as it was on all of them.
    pub fn update(&mut self, problem: &Problem) -> Result<()> {
        let needed = std::mem::replace(&mut self.repair, Repair::Update);
        let result = self.on_owners(Call::Update, |owner| {
            let local = owner.localise(problem, false)?;
            if needed != Repair::Nothing {
                owner.solver.forget_fallbacks();
            }
            owner.solver.update(&local)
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
        let result = self.on_owners(Call::UpdateValues, |owner| {
            let local = owner.localise(problem, true)?;
            owner.solver.update_values(&local)
        });
        result.inspect_err(|_| self.repair = self.repair.max(Repair::Levels))
    }

    /// See [`crate::Solver::set_tolerance`]. All ranks must give the same value.
    pub fn set_tolerance(&mut self, tolerance: f64) -> Result<f64> {
        let (before, options) = (self.options.tolerance, self.options.clone().tolerance(tolerance));
        self.agree_on(Call::SetTolerance, &options).and_then(|_| self.take_tolerances(&options)).map(|()| before)
    }

    /// See [`crate::Solver::set_absolute_tolerance`]. All ranks must give the same value.
    pub fn set_absolute_tolerance(&mut self, tolerance: f64) -> Result<f64> {
        let (before, options) = (self.options.absolute_tolerance, self.options.clone().absolute_tolerance(tolerance));
        self.agree_on(Call::SetTolerance, &options).and_then(|_| self.take_tolerances(&options)).map(|()| before)
    }

    /// An update that takes new options too. Unless only the tolerances have changed, it builds the solver again from all
    /// of the problem. The C interface uses this, and it is not stable.
    #[doc(hidden)]
    pub fn update_with(&mut self, problem: &Problem, options: &Options, values_only: bool) -> Result<()> {
        if self.agree_on(if values_only { Call::UpdateValues } else { Call::Update }, options)? {
            return Self::build(self.network.clone(), &self.own, problem, options).map(|solver| *self = solver);
        }
        if values_only { self.update_values(problem) } else { self.update(problem) }?;
        self.take_tolerances(options)
    }

    /// Checks new options on all ranks, and returns whether any rank's have changed in more than the tolerances.
    fn agree_on(&mut self, call: Call, options: &Options) -> Result<bool> {
        let rest = |options: &Options| format!("{:?}", options.clone().tolerance(0.0).absolute_tolerance(0.0));
        let (team, has_changed) = (self.network.everyone(), rest(options) != rest(&self.options));
        let agreed = together(&self.network, Some(call), || {
            split::require_same(&team, &[split::shared_options(options)])?;
            options.validate().map(|()| team.any(has_changed))
        });
        agreed.inspect_err(|_| self.repair = self.repair.max(Repair::Levels))
    }

    fn take_tolerances(&mut self, options: &Options) -> Result<()> {
        self.options = options.clone();
        let Some(Owner { solver, .. }) = &mut self.owner else { return Ok(()) };
        solver.set_tolerance(options.tolerance)?;
        solver.set_absolute_tolerance(options.absolute_tolerance).map(drop)
    }

    /// Passes the result of the first owner to the ranks that own nothing.
    fn relay<R>(&self, own: Option<R>, encode: fn(&R) -> Vec<u8>, decode: fn(&[u8]) -> Option<R>) -> Result<R> {
        let mut bytes = Vec::new();
        if self.owners.len() < self.network.size {
            let first = own.as_ref().filter(|_| self.network.rank == self.owners[0]);
            bytes = self.network.everyone().concatenate(first.map(encode).unwrap_or_default())?;
        }
        Ok(own.or_else(|| decode(&bytes)).expect("an owner has sent its result"))
    }

    /// Runs a solve on all ranks, after any repair that an earlier failure calls for. They decide alike whether it has
    /// converged, so the report says that, and not an error.
    fn run(&mut self, work: impl FnOnce(&mut Owner) -> Result<Report>) -> Result<Report> {
        let (network, needed) = (self.network.clone(), self.repair);
        (self.repair, *network.traffic()) = (needed.max(Repair::Levels), Traffic::default());
        let result = together(&network, Some(Call::Solve), || {
            let report = self.owner.as_mut().map(|owner| match needed {
                Repair::Nothing => work(owner),
                Repair::Levels => owner.solver.start_afresh().and_then(|()| work(owner)),
                Repair::Update => {
                    Err(Error::invalid("problem", "the last update failed halfway; update the solver again"))
                }
            });
            self.relay(report.transpose()?, encoding::encode_report, encoding::decode_report)
        });
        self.traffic = *network.traffic();
        result.map(|report| Report { ranks: network.size, ..report }).inspect(|_| self.repair = Repair::Nothing)
    }

    /// Solves for the source `f` with no first guess, and returns this rank's part of the answer.
    pub fn solve<'f>(&mut self, f: impl Into<Field<'f>>) -> Result<Solution> {
        let (f, mut u) = (f.into(), None);
        let report = self.run(|owner| {
            let solution = owner.solve(f)?;
            u = Some(solution.u);
            Ok(solution.report)
        })?;
        Solution { u: u.unwrap_or_else(|| ArrayD::zeros(self.shape())), report }.checked()
    }

    /// See [`crate::Solver::solve_into`]. `u` is this rank's part.
    pub fn solve_into<'f, D: Dimension>(
        &mut self,
        f: impl Into<Field<'f>>,
        u: &mut ArrayRef<f64, D>,
    ) -> Result<Report> {
        let (f, mut u) = (f.into(), u.view_mut().into_dyn());
        let report = self.run(|owner| owner.solve_from(&f, u.view()))?;
        self.owner.iter().filter_map(Owner::answer).for_each(|answer| u.assign(&answer));
        report.checked(u.view())
    }

    /// Solves for each of several sources in turn, on the same levels. Each has its own result, so one that fails does not
    /// lose the others. All ranks must give the same number of sources.
    pub fn solve_many<'f>(&mut self, sources: impl IntoIterator<Item = impl Into<Field<'f>>>) -> Vec<Result<Solution>> {
        let sources = Vec::from_iter(sources.into_iter().map(Into::<Field>::into));
        let count = [("the number of sources", sources.len().to_string())];
        let agreed =
            together(&self.network, Some(Call::SolveMany), || split::require_same(&self.network.everyone(), &count));
        match agreed.map_err(|error| encoding::encode_error(&error)) {
            Ok(()) => sources.into_iter().map(|f| self.solve(f)).collect(),
            Err(error) => sources.iter().map(|_| Err(encoding::decode_error(&error))).collect(),
        }
    }

    /// [`Problem::outflow`] for the whole grid, given this rank's parts of the problem, the source and the solution.
    pub fn outflow<'f>(
        &mut self,
        problem: &Problem,
        f: impl Into<Field<'f>>,
        u: impl Into<Field<'f>>,
    ) -> Result<BTreeMap<String, f64>> {
        let (f, u) = (f.into(), u.into());
        together(&self.network.clone(), Some(Call::Outflow), || {
            let flows = self.owner.as_mut().map(|owner| owner.outflow(problem, [&f, &u]));
            self.relay(flows.transpose()?, encoding::encode_flows, encoding::decode_flows)
        })
    }
}

/// Prints this rank's levels, and what it sent in the last solve.
impl fmt::Display for Solver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Traffic { messages, bytes } = self.traffic;
        self.owner.iter().try_for_each(|owner| writeln!(f, "{}", owner.solver))?;
        write!(f, "In the last solve, {:?} sent {messages} messages with {bytes} bytes", self.network)
    }
}

impl fmt::Debug for Solver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Solver").field("shape", &self.shape()).field("options", &self.options).finish_non_exhaustive()
    }
}
