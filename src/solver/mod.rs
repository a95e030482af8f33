//! The library call: set up once, solve many times.

mod active_set;
mod barrier;
mod defect_correction;
#[cfg(feature = "gpu")]
mod device_newton;
#[cfg(feature = "gpu")]
mod device_solver;
mod enclosure;
mod extremes;
#[cfg(feature = "gpu")]
mod host_levels;
mod many;
mod monotone;
mod newton;
mod nonlinear;
#[cfg(feature = "gpu")]
mod on_device;
mod placement;
pub(crate) mod policy;
mod preconditioner;
mod quasilinear;
mod run;
mod sensitivities;
mod state;
mod unknown_values;
mod workspace;

use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;

#[cfg(feature = "gpu")]
pub use device_solver::DeviceSolver;
use ndarray::{ArrayD, ArrayRef, ArrayViewD, ArrayViewMutD, Dimension};
pub use preconditioner::Preconditioner;
pub use unknown_values::Capacitance;
use web_time::Instant;

use self::state::BackendChoice;
pub(crate) use self::state::SolverState;
use self::workspace::{ScratchArray, Workspace};
use crate::discrete::{Balance, Jacobian, Quasilinear, System};
use crate::mesh::Sampler;
use crate::multigrid::anderson::Anderson;
use crate::multigrid::iteration::{Iteration, Observer};
use crate::problem::{Backend, Error, Event, Field, Method, Options, Problem, Progress, Report, Result, Solution};
use crate::runtime::{memory, timed};

/// Solves one problem for the source `f`. To solve repeatedly, keep a [`Solver`].
///
/// ```
/// use vcycle::{Grid, Options, Problem};
/// let solution = vcycle::solve(&Problem::new(Grid::new([100])), 8.0, &Options::new())?;
/// assert!((solution.u[[50]] - 1.0).abs() < 1e-8);
/// # Ok::<(), vcycle::Error>(())
/// ```
pub fn solve<'f>(problem: &Problem, f: impl Into<Field<'f>>, options: &Options) -> Result<Solution> {
    Solver::new(problem, options)?.solve(f)
}

/// A problem with its levels built. It borrows nothing, and prints its levels with `{}`.
///
/// ```
/// use vcycle::{Grid, Options, Problem, Solver, ndarray::Array2};
/// let mut solver = Solver::new(&Problem::new(Grid::new([50, 37])), &Options::new())?;
/// let mut u = Array2::zeros((51, 38));
/// for step in 0..3 {
///     // Each solve starts from the last answer.
///     let report = solver.solve_into(1.0 + 0.01 * f64::from(step), &mut u)?;
///     assert!(report.residual <= 1e-8);
/// }
/// # Ok::<(), vcycle::Error>(())
/// ```
pub struct Solver {
    system: System,
    /// The problem, if its k depends on u. The system is then that problem with k frozen.
    quasilinear: Option<Arc<Quasilinear>>,
    options: Options,
    state: SolverState,
    /// The Jacobian that the levels were built for. Without one they are those of the system itself.
    jacobian: Option<Jacobian>,
    unknown_values: unknown_values::UnknownValues,
    rhs: Vec<f64>,
    workspace: Workspace,
    anderson: Anderson,
    barrier: Option<barrier::Barrier>,
    enclosure: Option<[ScratchArray; 2]>,
    /// Set if some of the loaded source had to be ignored.
    lost_source: Option<Event>,
    solves: usize,
    /// Whether `auto` has so far kept the solver on the CPU by choice.
    may_move_to_gpu: bool,
    /// Time not yet reported: set-up, and opening the adapter.
    unreported: [f64; 2],
}

/// The default iteration for a problem, which the monotone methods build on.
trait OrdinarySolve: Iteration {
    /// The present iterate, on the host.
    fn iterate(&mut self) -> Result<&[f64]>;
}

/// Lends `build` the operator that the first levels are for: the Jacobian at u = 0 if a solve will start
/// with Newton's method, or its linear part if a device adds the slopes, and otherwise the system itself.
fn with_first_operator<R>(
    (system, jacobian): (&mut System, &mut Option<Jacobian>),
    (options, starts_on_device): (&Options, bool),
    workspace: &Workspace,
    build: impl FnOnce(&System) -> Result<R>,
) -> Result<R> {
    if starts_on_device {
        *jacobian = Some(system.linear_part());
    } else if policy::wants_newton(system, options) {
        let (mut zeros, mut residual, mut slopes) =
            (workspace.lend(system.len())?, workspace.lend(system.len())?, workspace.lend(system.len())?);
        system.pool.update(&mut zeros, |_, _| 0.0);
        system.residual_and_slopes(&zeros, &zeros, &mut residual, &mut slopes);
        if !system.has_falling_reaction(&slopes) {
            system.linearise(&slopes, newton::FIRST_DAMPING, jacobian)?;
        }
    }
    match jacobian {
        Some(jacobian) => system.as_jacobian(jacobian, build),
        None => build(system),
    }
}

impl Solver {
    /// Checks the problem and builds its levels.
    pub fn new(problem: &Problem, options: &Options) -> Result<Self> {
        Self::build(problem, options, false)
    }

    fn build(problem: &Problem, options: &Options, is_symmetric_cycle: bool) -> Result<Self> {
        let started = Instant::now();
        options.validate()?;
        crate::multigrid::monotone::check_factor(options)?;
        policy::check_method(problem, options)?;
        unknown_values::check(problem, options, is_symmetric_cycle)?;
        let pool = problem.mesh()?.pool(options.threads)?;
        let quasilinear = Quasilinear::new(problem, &pool)?.map(Arc::new);
        let stand_in = quasilinear.as_deref().map(Quasilinear::stand_in).transpose()?;
        let mut system = timed("assembly", || System::new(stand_in.as_ref().unwrap_or(problem), &pool, None))?;
        let (opening, backend) = (Instant::now(), BackendChoice::open(&system, options, 0));
        // For a small problem on the CPU no adapter was looked for.
        let opening = if system.len() < 1 << 16 && backend.as_ref().is_ok_and(BackendChoice::is_cpu) {
            0.0
        } else {
            opening.elapsed().as_secs_f64()
        };
        let (workspace, mut jacobian) = (Workspace::default(), None);
        let starts_on_device = quasilinear.is_none()
            && backend.as_ref().is_ok_and(|backend| backend.wants_device_newton(&system, options));
        let state =
            with_first_operator((&mut system, &mut jacobian), (options, starts_on_device), &workspace, |operator| {
                SolverState::with_cpu_in_reserve(operator, options, backend, is_symmetric_cycle)
            })?;
        Ok(Self {
            rhs: memory::zeroed(system.len())?,
            solves: 0,
            may_move_to_gpu: options.backend == Backend::Auto && state.backend.is_cpu() && state.events.is_empty(),
            system,
            quasilinear,
            options: options.clone(),
            state,
            jacobian,
            workspace,
            unknown_values: Default::default(),
            anderson: Anderson::default(),
            barrier: None,
            enclosure: None,
            lost_source: None,
            unreported: [started.elapsed().as_secs_f64() - opening, opening],
        })
    }

    /// The shape of the source and of the solution.
    pub fn shape(&self) -> Vec<usize> {
        self.system.mesh.points.user_shape()
    }

    /// Replaces coefficients, masks, sides and all else but the grid and which axes are periodic,
    /// reusing the solver's buffers and pipelines. Bad input leaves the solver as it was.
    pub fn update(&mut self, problem: &Problem) -> Result<()> {
        let started = Instant::now();
        self.check_grid(problem)?;
        self.state.check(problem)?;
        policy::check_method(problem, &self.options)?;
        unknown_values::check(problem, &self.options, self.state.plan.is_symmetric_cycle)?;
        let quasilinear = Quasilinear::new(problem, &self.system.pool)?.map(Arc::new);
        let stand_in = quasilinear.as_deref().map(Quasilinear::stand_in).transpose()?;
        self.assemble(stand_in.as_ref().unwrap_or(problem))?;
        self.quasilinear = quasilinear;
        // A fallback has to be earned again, or one hard step would slow all the later ones.
        self.state.fallbacks.clear();
        self.with_cpu_in_reserve(Self::build_levels)?;
        self.unreported[0] += started.elapsed().as_secs_f64();
        Ok(())
    }

    /// Replaces the system, and leaves the levels as they were.
    fn assemble(&mut self, problem: &Problem) -> Result<()> {
        let pool = self.system.pool.clone();
        let was_uniform = self.system.is_uniform();
        // Running out of memory can happen after the old weights have been given up for the new ones.
        self.system = timed("assembly", || System::new(problem, &pool, Some(&mut self.system)))
            .inspect_err(|_| self.state.has_lost_system |= self.system.is_uniform() != was_uniform)?;
        (self.barrier, self.enclosure, self.jacobian) = (None, None, None);
        self.unknown_values.forget_coefficients();
        self.state.has_lost_system = false;
        Ok(())
    }

    fn build_levels(&mut self) -> Result<()> {
        let starts_on_device =
            self.quasilinear.is_none() && self.state.backend.wants_device_newton(&self.system, &self.options);
        let Self { system, jacobian, options, workspace, state, .. } = self;
        state.has_lost_system = true;
        with_first_operator((system, jacobian), (options, starts_on_device), workspace, |operator| {
            state.has_lost_system = false;
            state.update(operator)
        })
    }

    #[cfg(feature = "mpi")]
    pub(crate) fn is_quasilinear(&self) -> bool {
        self.quasilinear.is_some()
    }

    /// Returns to the state after the last update. Ranks that a failure stopped at different places then agree again.
    #[cfg(feature = "mpi")]
    pub(crate) fn start_afresh(&mut self) -> Result<()> {
        if let Some(problem) = self.quasilinear.clone() {
            self.assemble(&problem.stand_in()?)?;
        }
        self.jacobian = None;
        self.forget_fallbacks();
        self.build_levels()
    }

    #[cfg(feature = "mpi")]
    pub(crate) fn forget_fallbacks(&mut self) {
        self.state.forget_fallbacks();
    }

    /// Takes only the problem's boundary values, fixed values and bounds. It leaves the levels as
    /// they are, and so ignores k, b, c, g, the mask, and Robin's alpha and beta.
    pub fn update_values(&mut self, problem: &Problem) -> Result<()> {
        let started = Instant::now();
        self.check_grid(problem)?;
        let quasilinear = self.quasilinear.as_ref().map(|old| old.with_values_of(problem)).transpose()?;
        self.system.update_values(problem)?;
        self.quasilinear = quasilinear.flatten().map(Arc::new);
        #[cfg(feature = "gpu")]
        if let Some(device) = self.state.device() {
            device.forget_boundary_terms();
        }
        self.unreported[0] += started.elapsed().as_secs_f64();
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

    fn check_grid(&self, problem: &Problem) -> Result<()> {
        if problem.mesh()? != self.system.mesh {
            return Err(Error::invalid(
                "grid",
                "an update must keep the grid and its periodic axes; build a new solver",
            ));
        }
        Ok(())
    }

    /// Solves for the source `f`, with no first guess.
    pub fn solve<'f>(&mut self, f: impl Into<Field<'f>>) -> Result<Solution> {
        self.solve_observed(f, None::<Field>, |_| ControlFlow::Continue(()))
    }

    /// Solves from `guess`, if there is one, calling `observer` at the start and after each
    /// iteration. If it breaks, the solve ends as [`Error::NotConverged`] with [`Stop::Cancelled`](crate::Stop::Cancelled).
    pub fn solve_observed<'f, 'g>(
        &mut self,
        f: impl Into<Field<'f>>,
        guess: Option<Field<'g>>,
        mut observer: impl FnMut(&Progress) -> ControlFlow<()>,
    ) -> Result<Solution> {
        let f = f.into();
        self.count_solve()?;
        self.with_cpu_in_reserve(|solver| solver.solve_to_new_array(&f, guess.as_ref(), &mut observer))
    }

    fn solve_to_new_array(&mut self, f: &Field, guess: Option<&Field>, observer: Observer) -> Result<Solution> {
        let started = Instant::now();
        let source = (f, self.load(f)?);
        self.solve_loaded(source, guess, observer, started)
    }

    /// Solves into a new array, for a source that has been loaded. Only a k that depends on u makes it read the field again.
    pub(crate) fn solve_loaded(
        &mut self,
        source: (&Field, Balance),
        guess: Option<&Field>,
        observer: Observer,
        started: Instant,
    ) -> Result<Solution> {
        let points = self.system.mesh.points.clone();
        let mut u = memory::zeroed(points.len())?;
        // Left to the boundary values, every page would be faulted in on one thread.
        self.system.pool.rows(&mut u, 1, |_, part| {
            part.iter_mut().step_by(512).for_each(|value| *value = std::hint::black_box(0.0))
        });
        if let Some(guess) = guess {
            self.read_guess(guess, &mut u)?;
        }
        let mut report = self.run_whole(source, &mut u, guess.is_none(), observer)?;
        let u = points.user_array(u);
        self.complete(&mut report, started);
        Solution { u, report }.checked()
    }

    /// Solves in place, with `u` as the first guess, and allocates nothing of the grid's size once
    /// the solver has run before. After [`Error::NotConverged`] `u` holds the last iterate; any
    /// other error leaves it as it was.
    pub fn solve_into<'f, D: Dimension>(
        &mut self,
        f: impl Into<Field<'f>>,
        u: &mut ArrayRef<f64, D>,
    ) -> Result<Report> {
        let (f, mut u) = (f.into(), u.view_mut().into_dyn());
        self.count_solve()?;
        self.with_cpu_in_reserve(|solver| solver.solve_in_place(&f, &mut u))
    }

    fn solve_in_place(&mut self, f: &Field, u: &mut ArrayViewMutD<f64>) -> Result<Report> {
        let (started, points) = (Instant::now(), self.system.mesh.points.clone());
        let observer: Observer = &mut |_| ControlFlow::Continue(());
        let mut stored = points.internal("the first guess", u.view_mut())?;
        let source = (f, self.load(f)?);
        // Other methods, devices and drifting regions can fail late, so they work on a copy.
        let in_place = self.state.backend.is_cpu()
            && self.system.is_linear()
            && self.quasilinear.is_none()
            && !self.system.drifts()
            && !self.has_unknown_values()
            && self.options.method == Method::Auto;
        let mut report = match stored.as_slice_mut().filter(|_| in_place) {
            Some(values) => {
                let is_zero = self.check_guess(&points.view(values).into(), values)?;
                self.run_whole(source, values, is_zero, observer)?
            }
            None => {
                let mut values = self.workspace.lend(points.len())?;
                let is_zero = self.read_guess(&u.view().into(), &mut values)?;
                let report =
                    self.run_whole(source, &mut values, is_zero && self.options.method == Method::Auto, observer)?;
                u.assign(&points.view(&values));
                report
            }
        };
        self.complete(&mut report, started);
        report.checked(u.view())
    }

    /// Returns whether the guess is all zeros.
    fn read_guess(&self, guess: &Field, values: &mut [f64]) -> Result<bool> {
        Sampler::new("the first guess", guess, &self.system.mesh.points)?.fill(&self.system.pool, values);
        self.check_guess(guess, values)
    }

    fn check_guess(&self, guess: &Field, values: &[f64]) -> Result<bool> {
        let sampler = Sampler::new("the first guess", guess, &self.system.mesh.points)?;
        Ok(self.system.mesh.team().all(sampler.range(&self.system.pool, values, f64::MIN, "finite")? == [0.0; 2]))
    }

    fn complete(&mut self, report: &mut Report, started: Instant) {
        [report.setup_seconds, report.device_seconds] = std::mem::take(&mut self.unreported);
        report.solve_seconds = started.elapsed().as_secs_f64();
        report.ranks = self.system.mesh.team().size();
        self.state.account(report);
        self.system.events.iter().for_each(|event| report.note(event));
    }

    pub(crate) fn into_parts(self) -> (System, SolverState) {
        (self.system, self.state)
    }

    /// After a solve with [`Method::Enclosure`]: fields below and above the discrete solution.
    pub fn enclosure(&self) -> Option<(ArrayViewD<'_, f64>, ArrayViewD<'_, f64>)> {
        self.enclosure.as_ref().map(|fields| fields.each_ref().map(|field| self.system.mesh.points.view(field)).into())
    }

    /// Gives a field a mean of zero over each region that nothing pins, as a solution has. An exact solution can then
    /// be compared with one.
    pub fn without_means<'f>(&self, field: impl Into<Field<'f>>) -> Result<ArrayD<f64>> {
        let (system, field) = (&self.system, field.into());
        let mut values = Sampler::new("the field", &field, &system.mesh.points)?.values(&system.pool)?.into_owned();
        system.remove_means(&mut values);
        Ok(system.mesh.points.user_array(values))
    }

    /// The contact set of a solution: −1 at unknowns on the lower bound, 1 on the upper, else 0.
    pub fn contact<D: Dimension>(&self, u: &ArrayRef<f64, D>) -> Result<ArrayD<i8>> {
        let (system, points) = (&self.system, &self.system.mesh.points);
        let u = points.internal("u", u.view().into_dyn())?;
        let side = |index| match system.bounds_at(points.offset(index)) {
            _ if !system.is_unknown(index) => 0,
            [lower, _] if u[index] <= lower => -1,
            [_, upper] => i8::from(u[index] >= upper),
        };
        Ok(points.user_array(points.indices().map(side).collect()))
    }
}

impl fmt::Display for Solver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.state.describe(&self.system).trim_end())
    }
}

impl fmt::Debug for Solver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Solver").field("shape", &self.shape()).field("options", &self.options).finish_non_exhaustive()
    }
}
