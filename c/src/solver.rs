//! A solver on one process or on the ranks of a communicator, with the report of its last solve.

use std::ffi::CString;
use std::ops::Range;

#[cfg(feature = "mpi")]
use vcycle::mpi::{self, rsmpi};
use vcycle::ndarray::{ArrayD, ArrayViewMutD};
use vcycle::{Error, Field, Options, Report, Solver};

use crate::problem::ProblemHandle;
use crate::status::{Failure, Outcome, bad_input, c_string};

enum Engine {
    Alone(Box<Solver>),
    #[cfg(feature = "mpi")]
    Shared(Box<mpi::Solver>),
}

/// Evaluates an expression with the solver of either kind, whose methods have the same names.
macro_rules! either {
    ($engine:expr, $solver:ident => $work:expr) => {
        match $engine {
            Engine::Alone($solver) => $work,
            #[cfg(feature = "mpi")]
            Engine::Shared($solver) => $work,
        }
    };
}

/// A problem with its levels built. It keeps nothing of the description that it was made from.
pub struct SolverHandle {
    engine: Engine,
    options: Options,
    /// The last solve's report as text, and in numbers if it was a single solve.
    report: Option<(Option<Report>, CString)>,
}

impl SolverHandle {
    pub fn new(problem: &ProblemHandle) -> Outcome<Self> {
        let options = problem.options();
        Ok(Self { engine: Engine::Alone(Solver::new(&problem.problem()?, &options)?.into()), options, report: None })
    }

    /// A rank whose arguments are bad still takes part, so that the others learn of it.
    #[cfg(feature = "mpi")]
    pub fn on_ranks(fortran_handle: i32, arguments: Outcome<(&ProblemHandle, Vec<Range<usize>>)>) -> Outcome<Self> {
        let communicator = duplicate(fortran_handle)?;
        let arguments = arguments.and_then(|(handle, own)| Ok((handle.problem()?, handle.options(), own)));
        let (problem, options, own) =
            arguments.map_err(|failure| mpi::Solver::refuse_new(&communicator, &failure.message))?;
        Ok(Self {
            engine: Engine::Shared(mpi::Solver::new(&communicator, &own, &problem, &options)?.into()),
            options,
            report: None,
        })
    }

    #[cfg(not(feature = "mpi"))]
    pub fn on_ranks(_: i32, _: Outcome<(&ProblemHandle, Vec<Range<usize>>)>) -> Outcome<Self> {
        Err(bad_input("this vcycle was built without MPI; install it with --features mpi"))
    }

    /// Passes on a fault in this rank's arguments to the other ranks, in place of the call that they are making.
    fn refuse(&mut self, failure: Failure) -> Failure {
        match &mut self.engine {
            Engine::Alone(_) => failure,
            #[cfg(feature = "mpi")]
            Engine::Shared(solver) => solver.refuse(&failure.message).into(),
        }
    }

    /// An option that the problem does not set keeps the value that the solver has.
    pub fn update(&mut self, handle: Outcome<&ProblemHandle>, values_only: bool) -> Outcome {
        let checked = handle.and_then(|handle| match handle.settings.first_change(&self.options) {
            Some(key) if values_only => Err(bad_input(format!(
                "{key} has changed since the solver was built, and update_values takes no option but the tolerances; \
                 call update instead"
            ))),
            change => {
                handle.settings.check_tolerances()?;
                Ok((handle.problem()?, &handle.settings, change.is_some()))
            }
        });
        let (problem, settings, is_rebuilt) = checked.map_err(|failure| self.refuse(failure))?;
        let (options, [relative, absolute]) = (settings.apply(self.options.clone()), settings.tolerances);
        match &mut self.engine {
            Engine::Alone(solver) if is_rebuilt => **solver = Solver::new(&problem, &options)?,
            Engine::Alone(solver) => {
                if values_only { solver.update_values(&problem) } else { solver.update(&problem) }?;
                relative.map(|tolerance| solver.set_tolerance(tolerance)).transpose()?;
                absolute.map(|tolerance| solver.set_absolute_tolerance(tolerance)).transpose()?;
            }
            #[cfg(feature = "mpi")]
            Engine::Shared(solver) => solver.update_with(&problem, &options, values_only)?,
        }
        self.options = options;
        Ok(())
    }

    pub fn solve(&mut self, arrays: Outcome<(Field, ArrayViewMutD<f64>)>) -> Outcome {
        self.report = None;
        let (f, mut u) = arrays.map_err(|failure| self.refuse(failure))?;
        let result = either!(&mut self.engine, solver => solver.solve_into(f, &mut u));
        let report = match &result {
            Ok(report) => Some(report),
            Err(Error::NotConverged(last)) => Some(&last.report),
            Err(_) => None,
        };
        self.report = report.map(|report| (Some(report.clone()), c_string(&report.to_string())));
        Ok(result.map(drop)?)
    }

    /// Solves from a copy of the floats, and rounds the answer into them.
    pub fn solve_and_round(&mut self, arrays: Outcome<(Field, ArrayD<f64>, ArrayViewMutD<f32>)>) -> Outcome {
        let (f, mut u, mut floats) = match arrays {
            Ok(arrays) => arrays,
            Err(failure) => return self.solve(Err(failure)),
        };
        let outcome = self.solve(Ok((f, u.view_mut())));
        if outcome.is_ok() {
            let overflows = u.iter().any(|&value| value.is_finite() && (value as f32).is_infinite());
            let fault = overflows.then_some("the answer is too large for a float; rescale the units, or use doubles");
            let verdict = match &mut self.engine {
                Engine::Alone(_) => fault.map_or(Ok(()), |reason| Err(bad_input(reason))),
                #[cfg(feature = "mpi")]
                Engine::Shared(solver) => solver.accept(fault).map_err(Failure::from),
            };
            verdict.inspect_err(|_| self.report = None)?;
        }
        if self.report.is_some() {
            floats.zip_mut_with(&u, |float, &value| *float = value as f32);
        }
        outcome
    }

    pub fn capacitance(&mut self) -> Outcome<ArrayD<f64>> {
        self.report = None;
        let found = match &mut self.engine {
            Engine::Alone(solver) => solver.capacitance()?,
            #[cfg(feature = "mpi")]
            Engine::Shared(_) => return Err(bad_input("a capacitance matrix cannot be found on several ranks")),
        };
        self.report = Some((None, c_string(&found.notes.join("\n"))));
        Ok(found.matrix.into_dyn())
    }

    fn report(&self) -> Outcome<&(Option<Report>, CString)> {
        self.report.as_ref().ok_or_else(|| bad_input("there is no report, because the last solve did not start"))
    }

    pub fn report_text(&self) -> Outcome<&CString> {
        self.report().map(|(_, text)| text)
    }

    pub fn figure(&self, key: &str) -> Outcome<f64> {
        let report = self.report()?.0.as_ref().ok_or_else(|| bad_input("a capacitance matrix reports only text"))?;
        Ok(match key {
            "converged" => report.converged.into(),
            "iterations" => report.iterations as f64,
            "residual" => report.residual,
            "error_estimate" => report.error_estimate,
            "imbalance" => report.imbalance,
            "unknowns" => report.unknowns as f64,
            "ranks" => report.ranks as f64,
            "setup_seconds" => report.setup_seconds,
            "solve_seconds" => report.solve_seconds,
            "device_seconds" => report.device_seconds,
            _ => return Err(bad_input(format!("the report has no number called \"{key:.64}\""))),
        })
    }
}

/// Duplicates the communicator with this Fortran handle. The `mpi` crate frees what it is given, so it gets a copy.
#[cfg(feature = "mpi")]
fn duplicate(fortran_handle: i32) -> Outcome<rsmpi::topology::SimpleCommunicator> {
    use rsmpi::ffi;
    use rsmpi::raw::FromRaw;
    if !rsmpi::environment::is_initialized() || rsmpi::environment::is_finalized() {
        return Err(bad_input("MPI is not running; call MPI_Init first"));
    }
    // SAFETY: MPI is running, and a handle is plain data. One that names nothing converts to zero or to the null
    // communicator, which are refused, as is an inter-communicator. The duplicate has no other owner.
    unsafe {
        let (given, mut copy, mut is_inter) = (ffi::RSMPI_Comm_f2c(fortran_handle), ffi::RSMPI_COMM_NULL, 0);
        let is_valid = given != ffi::RSMPI_COMM_NULL && given != std::mem::zeroed();
        if is_valid
            && ffi::MPI_Comm_test_inter(given, &mut is_inter) == 0
            && is_inter == 0
            && ffi::MPI_Comm_dup(given, &mut copy) == 0
        {
            return Ok(rsmpi::topology::SimpleCommunicator::from_raw(copy));
        }
    }
    Err(bad_input("the communicator is not the Fortran handle of an intra-communicator; in C, pass MPI_Comm_c2f(comm)"))
}
