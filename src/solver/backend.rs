//! The engine of a solver, the choices that it was built from, and what is changed when it is slow.

use crate::cpu::Cpu;
use crate::discrete::System;
use crate::multigrid::engine::{Engine, Term};
use crate::multigrid::hierarchy::{COARSEST_POINTS, Plan};
use crate::multigrid::survey::Survey;
use crate::problem::{Backend, Coarsening, Error, Krylov, Options, Precision, Problem, Report, Result};

/// A failing solve of an indefinite or nonlinear problem factors coarsest levels of up to these sizes.
const LARGER_COARSEST: [usize; 2] = [1_500, 20_000];
/// Beyond this contrast, f32 corrections are too coarse for the stiffest parts.
const MAX_F32_CONTRAST: f64 = 1e9;

const CG_REFUSAL: &str = "krylov = \"cg\" needs a symmetric problem, and convection is not; use \"gcr\" or \"auto\"";

#[derive(Clone, Debug)]
pub(crate) enum Place {
    Cpu,
    #[cfg(feature = "gpu")]
    Gpu(crate::interop::Gpu),
}

impl Place {
    #[cfg(feature = "gpu")]
    pub fn choose(system: &System, options: &Options, notes: &mut Vec<String>) -> Result<Self> {
        Ok(crate::gpu::choose(system, options, notes)?.map_or(Self::Cpu, Self::Gpu))
    }

    #[cfg(not(feature = "gpu"))]
    pub fn choose(_: &System, options: &Options, _: &mut Vec<String>) -> Result<Self> {
        match options.backend {
            Backend::Gpu => Err(Error::NoAdapter { reason: "vcycle was built without its `gpu` feature".into() }),
            _ => Ok(Self::Cpu),
        }
    }

    fn engine(&self, precision: Precision) -> Box<dyn Engine> {
        match (self, precision) {
            (Self::Cpu, Precision::Double) => Box::new(Cpu::<f64>::default()),
            (Self::Cpu, _) => Box::new(Cpu::<f32>::default()),
            #[cfg(feature = "gpu")]
            (Self::Gpu(gpu), precision) => crate::gpu::engine(gpu, precision),
        }
    }

    fn has_f64(&self) -> bool {
        match self {
            Self::Cpu => true,
            #[cfg(feature = "gpu")]
            Self::Gpu(gpu) => gpu.has_f64(),
        }
    }
}

/// A change of method that may cure slow convergence, from the cheapest on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Remedy {
    Accelerate(Krylov),
    Algebraic,
    LargerCoarsest(usize),
    Direct,
    Double,
}

impl Remedy {
    /// It is tried once this many iterations have had a mean reduction worse than this.
    pub fn trigger(self) -> (usize, f64) {
        match self {
            Self::Accelerate(Krylov::Cg) => (2, 0.2),
            Self::Accelerate(_) | Self::Algebraic => (4, 0.45),
            Self::LargerCoarsest(_) => (4, 0.6),
            Self::Direct | Self::Double => (6, 0.75),
        }
    }
}

pub(crate) struct Machine {
    pub engine: Box<dyn Engine>,
    pub plan: Plan,
    pub place: Place,
    pub krylov: Krylov,
    pub precision: Precision,
    pub notes: Vec<String>,
    /// False after a rebuild that failed half-way.
    is_whole: bool,
}

fn plan(system: &System, options: &Options, adjoint: bool) -> Result<(Plan, Krylov, Precision)> {
    let (survey, nonlinear) = (Survey::new(system), !system.is_linear());
    let algebraic = match options.coarsening {
        Coarsening::Auto => survey.needs_algebraic || (nonlinear && survey.has_jumps),
        chosen => chosen == Coarsening::Algebraic,
    };
    let krylov = match options.krylov {
        Krylov::Cg if !system.is_symmetric() => return Err(Error::unsupported(CG_REFUSAL)),
        _ if nonlinear => Krylov::None,
        Krylov::Auto if !system.is_symmetric() || system.has_negative_row_sum => Krylov::Gcr,
        Krylov::Auto if algebraic || survey.has_jumps => Krylov::Cg,
        Krylov::Auto => Krylov::None,
        chosen => chosen,
    };
    let needs_f64 = options.precision == Precision::Mixed && survey.contrast > MAX_F32_CONTRAST;
    let plan = Plan {
        options: options.clone(),
        survey,
        algebraic,
        adjoint,
        nonlinear,
        is_direct: false,
        coarsest_points: COARSEST_POINTS,
    };
    Ok((plan, krylov, if needs_f64 { Precision::Double } else { options.precision }))
}

impl Machine {
    pub fn new(system: &System, options: &Options, place: Place, adjoint: bool) -> Result<Self> {
        let engine = place.engine(options.precision);
        let (plan, krylov, _) = plan(system, options, adjoint)?;
        let mut machine =
            Self { engine, plan, place, krylov, precision: options.precision, notes: Vec::new(), is_whole: false };
        match machine.update(system) {
            Err(error @ (Error::DeviceLimit { .. } | Error::Device { .. })) if options.backend == Backend::Auto => {
                let mut machine = Self::new(system, options, Place::Cpu, adjoint)?;
                machine.notes.push(format!("ran on the CPU because {error}"));
                Ok(machine)
            }
            result => result.map(|()| machine),
        }
    }

    /// Refuses, before anything is changed, a problem that the options or the device cannot take.
    pub fn check(&self, problem: &Problem) -> Result<()> {
        let moves = problem.b.iter().flatten().any(|component| component.constant() != Some(0.0));
        if moves && self.plan.options.krylov == Krylov::Cg {
            return Err(Error::unsupported(CG_REFUSAL));
        }
        #[cfg(feature = "gpu")]
        if matches!(self.place, Place::Gpu(_)) {
            crate::gpu::check_reaction(problem.g.as_ref())?;
        }
        Ok(())
    }

    /// Follows new coefficients. Remedies that earlier solves needed are kept.
    pub fn update(&mut self, system: &System) -> Result<()> {
        let (mut plan, krylov, precision) = plan(system, &self.plan.options, self.plan.adjoint)?;
        plan.algebraic |= self.plan.algebraic && !plan.nonlinear && plan.survey.has_jumps;
        if krylov != Krylov::None || plan.nonlinear {
            self.krylov = krylov;
        }
        self.plan = plan;
        if precision == Precision::Double && self.precision != precision && self.place.has_f64() {
            self.raise_precision();
        }
        self.rebuild(system)
    }

    fn raise_precision(&mut self) {
        self.precision = Precision::Double;
        self.engine = self.place.engine(Precision::Double);
    }

    fn rebuild(&mut self, system: &System) -> Result<()> {
        self.is_whole = false;
        let Self { engine, plan, .. } = self;
        enter(&self.place, system, || engine.rebuild(system, plan))?;
        self.is_whole = true;
        Ok(())
    }

    /// Finishes a rebuild that ran out of memory, or fails again.
    pub fn mend(&mut self, system: &System) -> Result<()> {
        if self.is_whole { Ok(()) } else { self.rebuild(system) }
    }

    /// The norm of a step that the engine holds, or infinity if there is none.
    pub(super) fn length_of(&mut self, step: Option<Term>) -> Result<f64> {
        let Some((factor, vector)) = step else { return Ok(f64::INFINITY) };
        Ok(factor.abs() * self.engine.dots(&[[vector; 2]])?[0].sqrt())
    }

    /// Says in a report how and where the solve ran.
    pub fn account(&mut self, report: &mut Report) {
        (report.krylov, report.precision) = (self.krylov, self.precision);
        report.notes.append(&mut self.notes);
        #[cfg(feature = "gpu")]
        if let Some(device) = self.engine.device() {
            device.account(report);
        }
    }

    pub fn describe(&self, system: &System) -> String {
        if self.is_whole { self.engine.describe(system) } else { "no levels: the last update failed\n".into() }
    }

    pub(super) fn next_remedy(&self, system: &System) -> Option<Remedy> {
        let (plan, options) = (&self.plan, &self.plan.options);
        let accelerates = options.krylov == Krylov::Auto && !plan.nonlinear;
        let is_definite = !system.has_negative_row_sum && system.g.is_none();
        let is_small = system.unknowns <= LARGER_COARSEST[1] && options.coarsening == Coarsening::Auto;
        let larger = LARGER_COARSEST
            .into_iter()
            .find(|&size| size > plan.coarsest_points && plan.coarsest_points < system.unknowns / 2);
        [
            (accelerates && self.krylov == Krylov::None).then_some(Remedy::Accelerate(Krylov::Cg)),
            (options.coarsening == Coarsening::Auto
                && !plan.algebraic
                && (!system.is_uniform() || (is_definite && !plan.nonlinear)))
                .then_some(Remedy::Algebraic),
            larger.filter(|_| !is_definite && options.max_levels.is_none()).map(Remedy::LargerCoarsest),
            (is_small && !plan.is_direct && (!is_definite || plan.nonlinear) && options.max_levels.is_none())
                .then_some(Remedy::Direct),
            (self.precision == Precision::Mixed && self.place.has_f64()).then_some(Remedy::Double),
            (accelerates && self.krylov == Krylov::Cg).then_some(Remedy::Accelerate(Krylov::Gcr)),
        ]
        .into_iter()
        .flatten()
        .next()
    }

    pub(super) fn apply(&mut self, remedy: Remedy, system: &System, iteration: usize) -> Result<()> {
        let change = match remedy {
            Remedy::Accelerate(method) => {
                self.krylov = method;
                format!("{method} acceleration")
            }
            Remedy::Algebraic => {
                self.plan.algebraic = true;
                "algebraic coarse levels".into()
            }
            Remedy::LargerCoarsest(size) => {
                self.plan.coarsest_points = size;
                format!("a coarsest level of up to {size} unknowns")
            }
            Remedy::Direct => {
                self.plan.is_direct = true;
                "a direct solve".into()
            }
            Remedy::Double => {
                self.raise_precision();
                "f64 cycles".into()
            }
        };
        self.notes.push(format!("changed to {change} after iteration {iteration}, as progress was slow"));
        if matches!(remedy, Remedy::Accelerate(_)) { Ok(()) } else { self.rebuild(system) }
    }
}

/// Runs CPU work inside the thread pool. A device's error scopes belong to the calling thread, so its work stays there.
pub(crate) fn enter<R: Send>(place: &Place, system: &System, work: impl FnOnce() -> R + Send) -> R {
    system.pool.enter(if matches!(place, Place::Cpu) { system.len() } else { 0 }, work)
}
