//! A solver's levels on their back end, the plan that they follow, and the changes made to it so far.

use super::policy::fallback::{Convergence, next_fallback};
use super::policy::{self, Facts};
use crate::cpu::{self, Cpu};
use crate::discrete::System;
#[cfg(feature = "gpu")]
use crate::gpu::{self, Device};
use crate::multigrid::driver::{Driver, Multigrid};
use crate::multigrid::plan::Plan;
use crate::multigrid::stopping::{Monitor, Trust};
use crate::problem::{Backend, Error, Event, Fallback, Options, Precision, Problem, Report, Result, Stop};
use crate::runtime::simd::Real;
use crate::runtime::{log_time, timed};
#[cfg(feature = "gpu")]
use crate::webgpu::Gpu;

/// Where the finest levels run.
#[derive(Clone, Debug)]
pub(crate) enum BackendChoice {
    Cpu,
    #[cfg(feature = "gpu")]
    Gpu(Gpu),
}

impl BackendChoice {
    /// Opens a device if the policy wants one after this many solves.
    pub fn open(system: &System, options: &Options, solves: usize) -> Result<Self> {
        #[cfg(feature = "gpu")]
        if policy::wants_gpu(&Facts::of(system), options, solves, || {
            let is_discrete = gpu::hardware()? == wgpu::DeviceType::DiscreteGpu;
            Some(if is_discrete { policy::Hardware::Discrete } else { policy::Hardware::Integrated })
        }) {
            gpu::check_reaction(system.g.as_ref())?;
            let gpu = options.gpu.clone().map_or_else(gpu::open, Ok)?;
            if options.precision == Precision::Double && !gpu.has_f64() {
                let name = gpu.name();
                let reason =
                    format!("precision = \"double\" needs f64, which {name} lacks (\"mixed\" gives f64 answers too)");
                return Err(Error::DeviceLimit { reason });
            }
            return Ok(Self::Gpu(gpu));
        }
        #[cfg(not(feature = "gpu"))]
        if policy::wants_gpu(&Facts::of(system), options, solves, || None) {
            return Err(Error::NoAdapter { reason: "vcycle was built without its `gpu` feature".into() });
        }
        Ok(Self::Cpu)
    }

    pub fn is_cpu(&self) -> bool {
        matches!(self, Self::Cpu)
    }

    /// Runs CPU work inside the thread pool. A device's error scopes belong to the calling thread, so
    /// its work stays there.
    pub fn enter<R: Send>(&self, system: &System, work: impl FnOnce() -> R + Send) -> R {
        system.pool.enter(if self.is_cpu() { system.len() } else { 0 }, work)
    }

    fn facts(&self, system: &System) -> Facts {
        match self {
            Self::Cpu => Facts::of(system),
            #[cfg(feature = "gpu")]
            Self::Gpu(gpu) => {
                // A rank's window is never split further, so one that passes the binding limit is refused.
                let blocks = if system.mesh.window().is_some() { 1 } else { gpu.blocks_for(system) };
                let has_f64 = system.mesh.team().all(gpu.has_f64());
                let can_aggregate =
                    [false, true].map(|is_double| gpu.can_aggregate(system.mesh.points.shape, is_double));
                Facts { is_on_gpu: true, has_f64, blocks, can_aggregate, ..Facts::of(system) }
            }
        }
    }

    /// See [`policy::wants_device_newton`].
    pub fn wants_device_newton(&self, system: &System, options: &Options) -> bool {
        !self.is_cpu() && policy::wants_device_newton(&self.facts(system), options)
    }

    fn multigrid(&self, precision: Precision) -> Box<dyn PlacedMultigrid> {
        if precision == Precision::Double { self.driver::<f64>() } else { self.driver::<f32>() }
    }

    fn driver<T: Real>(&self) -> Box<dyn PlacedMultigrid> {
        let cpu = Cpu::<T>::default();
        match self {
            Self::Cpu => Box::new(Driver::new(cpu, None::<Cpu<T>>, cpu::restrict_field)),
            #[cfg(feature = "gpu")]
            Self::Gpu(gpu) => {
                Box::new(Driver::new(Device::new(gpu, size_of::<T>() == 8), Some(cpu), cpu::restrict_field))
            }
        }
    }
}

/// A driver, with what only those may ask of it who know the back ends by name.
pub(crate) trait PlacedMultigrid: Multigrid {
    /// See [`Driver::siblings`].
    fn share(&mut self, system: &System, count: usize) -> Result<Vec<Box<dyn PlacedMultigrid>>>;

    #[cfg(feature = "gpu")]
    fn device(&mut self) -> Option<&mut Device> {
        None
    }
}

impl<T: Real> PlacedMultigrid for Driver<T, Cpu<T>, Cpu<T>> {
    fn share(&mut self, system: &System, count: usize) -> Result<Vec<Box<dyn PlacedMultigrid>>> {
        Ok(self.siblings(system, count)?.into_iter().map(|driver| Box::new(driver) as _).collect())
    }
}

#[cfg(feature = "gpu")]
impl<T: Real> PlacedMultigrid for Driver<T, Device, Cpu<T>> {
    fn share(&mut self, system: &System, count: usize) -> Result<Vec<Box<dyn PlacedMultigrid>>> {
        Ok(self.siblings(system, count)?.into_iter().map(|driver| Box::new(driver) as _).collect())
    }

    fn device(&mut self) -> Option<&mut Device> {
        Some(&mut self.kernels)
    }
}

pub(crate) struct SolverState {
    pub multigrid: Box<dyn PlacedMultigrid>,
    pub plan: Plan,
    pub backend: BackendChoice,
    /// What the next report should mention.
    pub events: Vec<Event>,
    facts: Facts,
    /// The changes of method that solves have needed since the user's last update.
    pub fallbacks: Vec<Fallback>,
    /// False after a rebuild that failed half-way.
    is_whole: bool,
    /// Whether an update failed halfway, so that only another update can make the solver usable.
    pub has_lost_system: bool,
}

impl SolverState {
    pub fn new(system: &System, options: &Options, backend: BackendChoice, is_symmetric_cycle: bool) -> Result<Self> {
        if !system.is_symmetric() {
            policy::check_convection(options)?;
        }
        let facts = backend.facts(system);
        let plan = policy::plan(&facts, options, is_symmetric_cycle, &[]);
        let (multigrid, events, fallbacks) = (backend.multigrid(plan.precision), Vec::new(), Vec::new());
        let mut state =
            Self { multigrid, plan, backend, events, facts, fallbacks, is_whole: false, has_lost_system: false };
        state.rebuild(system).map(|()| state)
    }

    /// Builds the levels on `backend`, or for `auto` on the CPU if that cannot be opened or cannot hold them.
    pub fn with_cpu_in_reserve(
        system: &System,
        options: &Options,
        backend: Result<BackendChoice>,
        is_symmetric_cycle: bool,
    ) -> Result<Self> {
        match backend.and_then(|backend| Self::new(system, options, backend, is_symmetric_cycle)) {
            Err(error) if !error.is_bad_input() && options.backend == Backend::Auto => {
                let state = Self::new(system, options, BackendChoice::Cpu, is_symmetric_cycle)?;
                Ok(Self { events: vec![Event::RanOnCpu { cause: error.to_string() }], ..state })
            }
            result => result,
        }
    }

    /// States on the same levels for this many other threads.
    pub fn share(&mut self, system: &System, count: usize) -> Result<Vec<Self>> {
        let shared = self.multigrid.share(system, count)?.into_iter().map(|multigrid| Self {
            multigrid,
            plan: self.plan.clone(),
            backend: self.backend.clone(),
            events: self.events.clone(),
            fallbacks: self.fallbacks.clone(),
            ..*self
        });
        Ok(shared.collect())
    }

    /// Refuses, before anything is changed, a problem that the options or the device cannot take.
    pub fn check(&self, problem: &Problem) -> Result<()> {
        if problem.has_convection() {
            policy::check_convection(&self.plan.options)?;
        }
        #[cfg(feature = "gpu")]
        if !self.backend.is_cpu() {
            gpu::check_reaction(problem.g.as_ref())?;
        }
        Ok(())
    }

    /// Follows new coefficients.
    pub fn update(&mut self, system: &System) -> Result<()> {
        self.facts = self.backend.facts(system);
        self.replan();
        self.rebuild(system)
    }

    /// Forgets the changes of method so far, and what was to be reported.
    #[cfg(feature = "mpi")]
    pub fn forget_fallbacks(&mut self) {
        (self.fallbacks, self.events) = Default::default();
    }

    fn replan(&mut self) {
        let plan = policy::plan(&self.facts, &self.plan.options, self.plan.is_symmetric_cycle, &self.fallbacks);
        if plan.precision != self.plan.precision {
            self.multigrid = self.backend.multigrid(plan.precision);
        }
        self.plan = plan;
    }

    fn rebuild(&mut self, system: &System) -> Result<()> {
        self.is_whole = false;
        timed("building all levels", || self.backend.enter(system, || self.multigrid.rebuild(system, &self.plan)))?;
        self.is_whole = true;
        Ok(())
    }

    /// Finishes a rebuild that ran out of memory, or fails again.
    pub fn mend(&mut self, system: &System) -> Result<()> {
        if self.has_lost_system {
            return Err(Error::invalid(
                "problem",
                "the last update ran out of memory halfway; update the solver again",
            ));
        }
        if self.is_whole { Ok(()) } else { self.rebuild(system) }
    }

    pub fn trust(&self) -> Trust {
        policy::trust(&self.facts, &self.plan)
    }

    /// The change of method that the policy wants now, other than those `excluded`.
    pub fn next_fallback(&self, monitor: &Monitor, verdict: Option<Stop>, excluded: &[Fallback]) -> Option<Fallback> {
        Convergence::of(monitor, verdict, |progress| next_fallback(&self.facts, &self.plan, excluded, progress))
    }

    /// Changes the method in the middle of a solve.
    pub fn fall_back(&mut self, fallback: Fallback, system: &System, monitor: &mut Monitor) -> Result<()> {
        self.events.push(Event::FellBack { fallback, iteration: monitor.iterations() });
        monitor.start_phase();
        if matches!(fallback, Fallback::ActiveSet | Fallback::CompanionSolve) {
            return Ok(());
        }
        self.fallbacks.push(fallback);
        self.replan();
        monitor.trust = self.trust();
        if matches!(fallback, Fallback::Krylov(_)) { Ok(()) } else { self.rebuild(system) }
    }

    /// The device that runs the finest level, if one does.
    #[cfg(feature = "gpu")]
    pub fn device(&mut self) -> Option<&mut Device> {
        self.multigrid.device()
    }

    /// Says in a report how and where the solve ran.
    pub fn account(&mut self, report: &mut Report) {
        for (level, time) in self.multigrid.take_level_times().into_iter().enumerate().filter(|_| self.backend.is_cpu())
        {
            log_time(format_args!("  of the cycles, level {level}"), time);
        }
        (report.krylov, report.precision) = (self.plan.krylov, self.plan.precision);
        self.events.drain(..).for_each(|event| report.note(&event));
        #[cfg(feature = "gpu")]
        if let Some(device) = self.device() {
            device.account(report);
        }
        if self.multigrid.handoff_level() == Some(0) {
            (report.backend, report.adapter) = (Backend::Cpu, None);
            report.note(&Event::RanOnCpu { cause: "the only level is solved directly".into() });
        }
    }

    pub fn describe(&self, system: &System) -> String {
        if self.is_whole { self.multigrid.describe(system) } else { "no levels: the last update failed\n".into() }
    }
}
