//! How a problem is solved. Every default is meant to be left alone.

use crate::problem::{Error, Result};

macro_rules! choices {
    ($($(#[$doc:meta])* $kind:ident { $($(#[$item:meta])* $variant:ident),+ })+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $kind { $($(#[$item])* $variant),+ }
    )+};
}

choices! {
    /// Where the finest levels run.
    Backend {
        /// The CPU, until a large problem has been solved often enough to pay for starting a hardware GPU.
        /// If that GPU fails, the solve is repeated on the CPU.
        #[default] Auto,
        /// The CPU.
        Cpu,
        /// Any adapter, software ones included. It is an error if there is none.
        Gpu
    }
    /// The order in which levels are visited.
    Cycle {
        /// Each coarser level once.
        #[default] V,
        /// Each coarser level twice.
        W,
        /// An F-cycle and then a V-cycle on each coarser level.
        F,
        /// One pass of full multigrid, then V-cycles.
        Fmg
    }
    /// The relaxation on each level.
    Smoother {
        /// Gauss-Seidel by colours: two on a structured level, more on an algebraic one.
        #[default] RedBlack,
        /// Weighted Jacobi.
        Jacobi
    }
    /// How residuals reach a coarser geometric level.
    Restriction {
        /// The tensor product of (1/4, 1/2, 1/4).
        #[default] FullWeighting,
        /// The value at the coinciding point, halved after a red-black sweep.
        Injection
    }
    /// How corrections reach a finer geometric level.
    Prolongation {
        /// Linear, bilinear or trilinear.
        #[default] Linear,
        /// Midpoint weights (3, 6, −1)/8 and their mirror image.
        Quadratic
    }
    /// The acceleration around the cycles of a linear problem.
    Krylov {
        /// Chosen from the problem, and changed if progress is slow.
        #[default] Auto,
        /// Plain cycles.
        None,
        /// Flexible conjugate gradients, for symmetric problems.
        Cg,
        /// Truncated generalised conjugate residuals, for any problem.
        Gcr
    }
    /// The arithmetic of a solve.
    Precision {
        /// f32 cycles inside an f64 correction loop, raised to f64 cycles if they stall.
        #[default] Mixed,
        /// f64 throughout. On a GPU this needs an adapter with f64.
        Double,
        /// f32 cycles, which stop once the answer is as accurate as an f32 can hold.
        Single
    }
    /// The outer iteration.
    Method {
        /// Multigrid: the correction scheme for linear problems, and Newton's method or FAS for the others.
        #[default] Auto,
        /// Zou's method, whose iterates move one way and stay on one side of the solution.
        Monotone,
        /// Multigrid with lower and upper fields that contain the discrete solution.
        Enclosure,
        /// The monotone method without its coarse levels, for comparison.
        Relaxation
    }
    /// The side from which the monotone methods approach the solution.
    Approach {
        /// The side that the first guess is on, or below where the solver finds the start.
        #[default] Auto,
        /// Through sub-solutions.
        Below,
        /// Through super-solutions.
        Above
    }
    /// How coarse levels are made.
    Coarsening {
        /// Geometric for smooth coefficients, and otherwise levels that follow the coefficients.
        #[default] Auto,
        /// Every other point along each strongly coupled axis. Cheapest to set up and to run.
        Geometric,
        /// By the strength of each coupling, with operator-dependent transfers and Galerkin products.
        Algebraic
    }
}

/// The settings of a solver.
///
/// ```
/// use vcycle::{Backend, Cycle, Options};
/// let options = Options::new().tolerance(1e-10).cycle(Cycle::W).backend(Backend::Cpu);
/// ```
#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) tolerance: f64,
    pub(crate) absolute_tolerance: f64,
    pub(crate) max_iterations: usize,
    /// Whether the user has set that limit.
    pub(crate) has_own_limit: bool,
    pub(crate) cycle: Cycle,
    pub(crate) smoother: Option<Smoother>,
    pub(crate) post_smoother: Option<Smoother>,
    pub(crate) sweeps: Option<[usize; 2]>,
    pub(crate) relaxation: Option<f64>,
    pub(crate) restriction: Restriction,
    pub(crate) prolongation: Prolongation,
    pub(crate) krylov: Krylov,
    pub(crate) precision: Precision,
    pub(crate) method: Method,
    pub(crate) approach: Approach,
    pub(crate) step: Option<f64>,
    pub(crate) coarsening: Coarsening,
    pub(crate) max_levels: Option<usize>,
    pub(crate) remove_imbalance: bool,
    pub(crate) backend: Backend,
    pub(crate) threads: Option<usize>,
    pub(crate) handoff: Option<usize>,
    pub(crate) fallback: bool,
    /// The least number of blocks to split the finest level into. Only tests set it.
    pub(crate) blocks: usize,
    /// Whether a device will replace k and c, and build the levels itself.
    pub(crate) has_device_coefficients: bool,
    /// The caller's device.
    #[cfg(feature = "gpu")]
    pub(crate) gpu: Option<crate::webgpu::Gpu>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            tolerance: 1e-8,
            absolute_tolerance: 0.0,
            max_iterations: 100,
            has_own_limit: false,
            cycle: Cycle::V,
            smoother: None,
            post_smoother: None,
            sweeps: None,
            relaxation: None,
            restriction: Restriction::FullWeighting,
            prolongation: Prolongation::Linear,
            krylov: Krylov::Auto,
            precision: Precision::Mixed,
            method: Method::Auto,
            approach: Approach::Auto,
            step: None,
            coarsening: Coarsening::Auto,
            max_levels: None,
            remove_imbalance: false,
            backend: Backend::Auto,
            threads: None,
            handoff: None,
            fallback: true,
            blocks: 1,
            has_device_coefficients: false,
            #[cfg(feature = "gpu")]
            gpu: None,
        }
    }
}

macro_rules! setters {
    ($($(#[$doc:meta])* $name:ident: $kind:ty;)+) => {$(
        $(#[$doc])*
        pub fn $name(mut self, $name: $kind) -> Self {
            self.$name = $name.into();
            self
        }
    )+};
}

const MAX_SWEEPS: usize = 100;
const MAX_THREADS: usize = 1024;

impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        /// The relative residual to reach. The error in u must also fall below 1000 tolerances of the
        /// range of u, and likewise for the flows through the sides. Default 1e-8. Zero asks for the
        /// rounding floor.
        tolerance: f64;
        /// A solve also succeeds as soon as the root mean square of its residual over the unknowns is at most this, in
        /// the units of f. It then promises nothing else. Default 0.
        absolute_tolerance: f64;
        /// The order in which levels are visited.
        cycle: Cycle;
        /// The smoother before the coarse correction, and after it unless that is set apart.
        /// The default is red-black, and for the monotone methods Jacobi.
        smoother: Smoother;
        /// The smoother after the coarse correction.
        post_smoother: Smoother;
        /// Sweeps before and after the coarse correction. The default is mostly `[2, 2]`, and depends on the
        /// kind of level, on convection, and in 3D on the back end.
        sweeps: [usize; 2];
        /// The smoothers' factor ω, between 0 and 2. The default is tuned per level.
        relaxation: f64;
        /// How residuals reach a coarser geometric level.
        restriction: Restriction;
        /// How corrections reach a finer geometric level.
        prolongation: Prolongation;
        /// The acceleration around the cycles.
        krylov: Krylov;
        /// The arithmetic.
        precision: Precision;
        /// The outer iteration.
        method: Method;
        /// The side from which the monotone methods start.
        approach: Approach;
        /// Fixes the monotone method's step d and gives up its guarantee. With 1 it is FAS.
        step: f64;
        /// How coarse levels are made.
        coarsening: Coarsening;
        /// The most levels to build; the last is solved directly. Two gives the two-grid method.
        max_levels: usize;
        /// Subtracts any net source of a closed region, rather than refusing one above 5%.
        remove_imbalance: bool;
        /// Where the finest levels run.
        backend: Backend;
        /// CPU threads. The default is rayon's global pool.
        threads: usize;
        /// A GPU solve hands coarse levels of at most this many points to the CPU, at the cost of a
        /// wait per visit. By default a linear problem's levels all stay on the device.
        handoff: usize;
        /// Whether a solve that is too slow may change its method. Default true.
        fallback: bool;
    }

    /// The most finest-level cycles that a solve may take. The default is 100, and more for a
    /// [tensor](crate::Problem::k_tensor) whose principal values differ widely.
    pub fn max_iterations(self, max_iterations: usize) -> Self {
        Self { max_iterations, has_own_limit: true, ..self }
    }

    /// The options for a problem that needs this many times the usual cycles.
    pub(crate) fn for_slowness(&self, slowness: f64) -> Self {
        let factor = if self.has_own_limit { 1 } else { slowness.ceil() as usize };
        Self { max_iterations: self.max_iterations * factor, ..self.clone() }
    }

    /// Sets a tolerance if it is valid, and returns the one before.
    pub(crate) fn replace_tolerance(&mut self, tolerance: f64) -> Result<f64> {
        self.clone().tolerance(tolerance).validate().map(|()| std::mem::replace(&mut self.tolerance, tolerance))
    }

    /// The same for the absolute tolerance.
    pub(crate) fn replace_absolute_tolerance(&mut self, tolerance: f64) -> Result<f64> {
        self.clone().absolute_tolerance(tolerance).validate()?;
        Ok(std::mem::replace(&mut self.absolute_tolerance, tolerance))
    }

    /// Runs on this device, rather than on one that the library opens.
    #[cfg(feature = "gpu")]
    pub fn gpu(self, gpu: &crate::webgpu::Gpu) -> Self {
        Self { gpu: Some(gpu.clone()), backend: Backend::Gpu, ..self }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let require =
            |holds: bool, name: &str, reason: &str| if holds { Ok(()) } else { Err(Error::invalid(name, reason)) };
        for (name, tolerance) in [("tolerance", self.tolerance), ("absolute_tolerance", self.absolute_tolerance)] {
            require(tolerance >= 0.0 && tolerance.is_finite(), name, "must be finite and not negative")?;
        }
        require(
            self.sweeps.is_none_or(|sweeps| sweeps != [0, 0] && sweeps.iter().all(|&n| n <= MAX_SWEEPS)),
            "sweeps",
            &format!("needs at least one sweep in all, and at most {MAX_SWEEPS} on each leg"),
        )?;
        require(
            self.relaxation.is_none_or(|omega| omega > 0.0 && omega < 2.0),
            "relaxation",
            "must lie between 0 and 2",
        )?;
        require(self.step.is_none_or(|d| d > 0.0 && d.is_finite()), "step", "must be positive and finite")?;
        require(self.max_levels != Some(0), "max_levels", "must be at least 1")?;
        require(
            self.threads.is_none_or(|n| (1..=MAX_THREADS).contains(&n)),
            "threads",
            &format!("must be between 1 and {MAX_THREADS}"),
        )
    }
}
