//! What a solve returns.

use std::fmt;

use ndarray::{ArrayD, ArrayViewD};

use crate::problem::{Backend, Event, Krylov, Precision};

/// An answer and how it was reached.
#[derive(Clone)]
#[non_exhaustive]
pub struct Solution {
    /// The solution at the points, boundary and fixed values included.
    pub u: ArrayD<f64>,
    /// How it was reached.
    pub report: Report,
}

impl Solution {
    /// Makes a failed solve an error.
    pub(crate) fn checked(self) -> crate::problem::Result<Self> {
        if self.report.converged { Ok(self) } else { Err(crate::problem::Error::NotConverged(self.into())) }
    }
}

impl Report {
    /// The report of a solve in place, or if that failed the error with a copy of its last iterate.
    pub(crate) fn checked(self, u: ndarray::ArrayViewD<f64>) -> crate::problem::Result<Self> {
        if self.converged {
            Ok(self)
        } else {
            Solution { u: u.to_owned(), report: self }.checked().map(|last| last.report)
        }
    }
}

impl fmt::Debug for Solution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Solution").field("shape", &self.u.shape()).field("report", &self.report).finish()
    }
}

/// Why a solve stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    /// It reached the tolerance: in the residual, in the error, and in the flows through the sides.
    Tolerance,
    /// It reached the rounding floor of its precision first. This is a success.
    Rounding,
    /// It ran out of iterations.
    MaxIterations,
    /// The residual or the error stopped falling above the rounding floor.
    Stalled,
    /// The residual grew without bound.
    Diverged,
    /// The callback asked it to stop.
    Cancelled,
    /// The root mean square of the residual reached the absolute tolerance. This is a success.
    AbsoluteTolerance,
}

impl Stop {
    pub(crate) fn is_success(self) -> bool {
        matches!(self, Self::Tolerance | Self::Rounding | Self::AbsoluteTolerance)
    }

    fn words(self) -> [&'static str; 2] {
        match self {
            Self::Tolerance => ["tolerance", "reached the tolerance"],
            Self::AbsoluteTolerance => ["absolute_tolerance", "reached the absolute tolerance"],
            Self::Rounding => ["rounding", "reached the rounding floor"],
            Self::MaxIterations => ["max_iterations", "reached max_iterations"],
            Self::Stalled => ["stalled", "stalled"],
            Self::Diverged => ["diverged", "diverged"],
            Self::Cancelled => ["cancelled", "was cancelled"],
        }
    }

    pub(crate) fn describe(self) -> &'static str {
        self.words()[1]
    }
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.words()[0])
    }
}

/// The record of one solve.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// Whether the solve succeeded.
    pub converged: bool,
    /// Why it stopped.
    pub stop: Stop,
    /// Finest-level cycles, those inside a Krylov method included.
    pub iterations: usize,
    /// The relative residual of the returned solution, evaluated in f64.
    pub residual: f64,
    /// An estimate of the largest error against the exact discrete solution, in the units of u. It is
    /// infinite if the solve ended before its first step.
    pub error_estimate: f64,
    /// The relative residual at the start and after each iteration.
    pub history: Vec<f64>,
    /// The number of points solved for.
    pub unknowns: usize,
    /// The number of processes that shared the solve.
    pub ranks: usize,
    /// [`Backend::Cpu`] or [`Backend::Gpu`], whichever ran the finest level.
    pub backend: Backend,
    /// The adapter's name, if a GPU ran.
    pub adapter: Option<String>,
    /// The acceleration in use at the end.
    pub krylov: Krylov,
    /// The arithmetic in use at the end.
    pub precision: Precision,
    /// Set-up and updates since the previous solve.
    pub setup_seconds: f64,
    /// The solve itself, transfers included.
    pub solve_seconds: f64,
    /// Opening the adapter and compiling pipelines, which the other two times leave out.
    pub device_seconds: f64,
    /// The largest net source removed from a closed region, as a share of its total absolute source.
    pub imbalance: f64,
    /// The monotone method's step d in each iteration.
    pub steps: Vec<f64>,
    /// The enclosure method's largest gap between its bounds.
    pub enclosure_width: Option<f64>,
    /// Collocation's smoothing work, in sweeps of the finest level.
    pub work_units: Option<f64>,
    /// What was asked of the device since the previous solve, if a GPU ran.
    pub counters: Option<Counters>,
    /// Anything that the solver did differently from what was asked or usual.
    pub notes: Vec<String>,
}

impl Report {
    pub(crate) fn new(unknowns: usize) -> Self {
        Self {
            converged: false,
            stop: Stop::MaxIterations,
            iterations: 0,
            residual: f64::NAN,
            error_estimate: f64::INFINITY,
            history: Vec::new(),
            unknowns,
            ranks: 1,
            backend: Backend::Cpu,
            adapter: None,
            krylov: Krylov::None,
            precision: Precision::Double,
            setup_seconds: 0.0,
            solve_seconds: 0.0,
            device_seconds: 0.0,
            imbalance: 0.0,
            steps: Vec::new(),
            enclosure_width: None,
            work_units: None,
            counters: None,
            notes: Vec::new(),
        }
    }

    pub(crate) fn note(&mut self, event: &Event) {
        self.notes.push(event.to_string());
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let outcome = if self.converged { "Solved" } else { "Failed on" };
        let place = self.adapter.as_deref().unwrap_or("the CPU");
        let ranks = if self.ranks > 1 { format!(", on {} ranks", self.ranks) } else { String::new() };
        writeln!(f, "{outcome} {} unknowns on {place}{ranks}: {}", self.unknowns, self.stop.describe())?;
        writeln!(f, "  iterations  {}", self.iterations)?;
        writeln!(f, "  residual    {:.3e}", self.residual)?;
        writeln!(f, "  error       {:.1e}, estimated, against the exact discrete solution", self.error_estimate)?;
        write!(f, "  time        {:.4} s set-up, {:.4} s solve", self.setup_seconds, self.solve_seconds)?;
        if self.backend == Backend::Gpu {
            write!(f, ", {:.4} s opening the device and compiling", self.device_seconds)?;
        }
        if self.imbalance > 1e-12 {
            write!(f, "\n  imbalance   {:.3e} of the total source was removed", self.imbalance)?;
        }
        if let Some(width) = self.enclosure_width {
            write!(f, "\n  enclosure   {width:.3e} wide")?;
        }
        self.notes.iter().try_for_each(|note| write!(f, "\n  note        {note}"))
    }
}

/// Calls made to the device, counted where they are made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Compute dispatches.
    pub dispatches: u64,
    /// Queue submissions.
    pub submissions: u64,
    /// Times that the host waited for the device.
    pub waits: u64,
    /// Bytes sent to the device.
    pub bytes_up: u64,
    /// Bytes read back.
    pub bytes_down: u64,
    /// Bytes of buffers that the solver holds.
    pub device_bytes: u64,
}

/// What a callback sees, once at the start and once after each iteration.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// Iterations done so far.
    pub iteration: usize,
    /// The relative residual.
    pub residual: f64,
    /// A field at or below the solution: the enclosure's, or a monotone iterate from below.
    pub lower: Option<ArrayViewD<'a, f64>>,
    /// A field at or above the solution: the enclosure's, or a monotone iterate from above.
    pub upper: Option<ArrayViewD<'a, f64>>,
}
