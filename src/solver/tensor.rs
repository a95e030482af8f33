//! The outer iteration of a linear solve with a full tensor k: flexible conjugate gradients (Notay, 2000) on the whole operator,
//! in f64 on the host. The preconditioner is the usual cycle for the diagonal of k, on any back end.

use crate::discrete::{Scales, System};
use crate::multigrid::backend::{HostArrays, Vector};
use crate::multigrid::cycle::shape_after;
use crate::multigrid::iteration::Iteration;
use crate::multigrid::stopping::{Monitor, Probe, Step};
use crate::problem::{Event, Result, Stop};
use crate::runtime::ThreadPool;
use crate::runtime::simd::{LANES, power_of_two_below, vectorized};
use crate::solver::OrdinarySolve;
use crate::solver::defect_correction::DefectCorrection;
use crate::solver::state::SolverState;
use crate::solver::workspace::{ScratchArray, Workspace};

/// The residual of the recurrence is computed from u again once it has fallen by this factor, or after this many iterations.
const REPLACEMENT: (f64, usize) = (1e-3, 25);
/// A first guess whose residual is this many times that of zero is dropped.
const USELESS_GUESS: f64 = 1e12;
/// A step that is shorter than this, in units of its direction, understates the error by as much as it is shortened.
const SHORT_STEP: f64 = 0.5;

/// Starts the method for a linear system, and records the first residual.
pub(in crate::solver) fn start_linear<'a>(
    state: &'a mut SolverState,
    host: HostArrays<'a>,
    workspace: &Workspace,
    monitor: &mut Monitor,
    from_zero: bool,
) -> Result<Box<dyn OrdinarySolve + 'a>> {
    Ok(match host.system.cross_terms {
        Some(_) => Box::new(ConjugateGradients::start(state, host, workspace, monitor)?),
        None => Box::new(DefectCorrection::start(state, host, workspace, monitor, from_zero)?),
    })
}

/// The inner product of two arrays over the whole grid.
fn dot(system: &System, a: &[f64], b: &[f64]) -> f64 {
    let (mesh, columns) = (&system.mesh, system.mesh.points.shape[2]);
    let parts = system.pool.map(system.pool.cut(a.len() / columns, columns), |lines| {
        vectorized(
            #[inline(always)]
            || {
                let mut sums = [0.0; LANES];
                for line in lines {
                    let owned = mesh.owned_columns(line);
                    let [(a, last_a), (b, last_b)] =
                        [a, b].map(|all| all[line * columns..][owned.clone()].as_chunks::<LANES>());
                    for (a, b) in a.iter().zip(b) {
                        (0..LANES).for_each(|lane| sums[lane] += a[lane] * b[lane]);
                    }
                    sums[0] += last_a.iter().zip(last_b).map(|(a, b)| a * b).sum::<f64>();
                }
                sums.iter().sum::<f64>()
            },
        )
    });
    mesh.team().sum(parts.into_iter().sum())
}

/// `to = keep·to + factor·from`.
fn combine(pool: &ThreadPool, to: &mut [f64], keep: f64, (factor, from): (f64, &[f64])) {
    pool.rows(to, 1, |range, part| {
        vectorized(
            #[inline(always)]
            || part.iter_mut().zip(&from[range]).for_each(|(to, from)| *to = keep * *to + factor * from),
        )
    });
}

struct ConjugateGradients<'a> {
    state: &'a mut SolverState,
    host: HostArrays<'a>,
    residual: ScratchArray,
    norm: f64,
    /// The result of the last cycle. It stays in the cycle's own units, so that no inner product overflows.
    correction: ScratchArray,
    /// The direction p, −A p, and pᵀA p unless the method is to start afresh.
    direction: ScratchArray,
    image: ScratchArray,
    curvature: Option<f64>,
    /// The last step in units of the direction, its largest entry, and the number of steps so far.
    length: f64,
    largest_change: f64,
    steps: usize,
    /// The norm of the residual when it was last computed from u, and the steps since.
    measured: (f64, usize),
    /// False once that residual has been found far above the recurrence's, as it is near its rounding floor.
    may_recur: bool,
}

impl<'a> ConjugateGradients<'a> {
    fn start(
        state: &'a mut SolverState,
        host: HostArrays<'a>,
        workspace: &Workspace,
        monitor: &mut Monitor,
    ) -> Result<Self> {
        let (system, lend) = (host.system, || workspace.lend(host.rhs.len()));
        let event = Event::ResidualsOnHost { cause: "k is a tensor with entries off the diagonal" };
        if !state.backend.is_cpu() && !state.events.contains(&event) {
            state.events.push(event);
        }
        monitor.trust = state.trust().at_most_ordinary();
        // The residual of conjugate gradients passes through plateaus, which grow longer with the condition number.
        monitor.patience += (5.0 * system.slowness()) as usize;
        let mut method = Self {
            residual: lend()?,
            correction: lend()?,
            direction: lend()?,
            image: lend()?,
            state,
            host,
            norm: f64::INFINITY,
            curvature: None,
            length: 0.0,
            largest_change: 0.0,
            steps: 0,
            measured: (0.0, 0),
            may_recur: true,
        };
        method.measure();
        if monitor.history.is_empty() && !method.norm.le(&(USELESS_GUESS * monitor.reference)) {
            method.start_from_zero();
        }
        monitor.record(method.norm);
        Ok(method)
    }

    fn start_from_zero(&mut self) {
        self.host.u.fill(0.0);
        self.host.system.admit(self.host.u);
        self.measure();
    }

    /// Computes the residual from u.
    fn measure(&mut self) {
        let HostArrays { system, rhs, u } = &mut self.host;
        system.mesh.share_next_layer(u);
        let norm = system.residual(u, rhs, &mut self.residual);
        self.may_recur &= self.measured.1 == 0 || norm < 2.0 * self.norm;
        (self.norm, self.measured) = (norm, (norm, 0));
    }

    /// Runs a cycle on the residual, and makes its result conjugate to the last direction. Returns the length of a step that
    /// would add the cycle's correction as it is.
    fn find_direction(&mut self) -> Result<f64> {
        let Self { state, host: HostArrays { system, .. }, residual, correction, direction, image, .. } = self;
        let (unit, shape) = (power_of_two_below(self.norm.max(1e-300)), shape_after(state.plan.options.cycle, 1));
        state.multigrid.write(Vector::Rhs, residual, 1.0 / unit);
        state.multigrid.cycle(shape);
        state.multigrid.read((1.0, Vector::Correction), correction)?;
        system.mesh.share_next_layer(correction);
        match self.curvature.map(|curvature| dot(system, correction, image) / curvature) {
            Some(keep) => combine(&system.pool, direction, keep, (1.0, correction)),
            None => std::mem::swap(direction, correction),
        }
        Ok(unit / system.scale)
    }

    fn take_step(&mut self) -> Result<Step> {
        let (system, plain_length) = (self.host.system, self.find_direction()?);
        system.negative_product(&self.direction, &mut self.image);
        let curvature = -dot(system, &self.direction, &self.image);
        let length = dot(system, &self.direction, &self.residual) / curvature;
        self.curvature = length.is_normal().then_some(curvature);
        self.length = if length.is_finite() { length } else { 0.0 };
        let largest = system.mesh.team().max(system.pool.max(system.len(), |at| self.direction[at].abs()));
        self.largest_change = largest * self.length.abs().max(SHORT_STEP * plain_length);
        combine(&system.pool, self.host.u, 1.0, (self.length, &self.direction));
        combine(&system.pool, &mut self.residual, 1.0, (self.length, &self.image));
        (self.norm, self.steps, self.measured.1) = (system.norm(&self.residual), self.steps + 1, self.measured.1 + 1);
        if !self.may_recur || self.norm < REPLACEMENT.0 * self.measured.0 || self.measured.1 >= REPLACEMENT.1 {
            self.measure();
        }
        system.mesh.team().check().map(|()| Step { residual: self.norm, largest_change: self.largest_change })
    }
}

impl Probe for ConjugateGradients<'_> {
    fn scales(&mut self) -> Result<Scales> {
        let (HostArrays { system, rhs, u }, slowness) = (&self.host, self.host.system.slowness());
        let scales = system.scales_with_cross_terms(u, rhs, &self.direction, &mut self.correction);
        // The error is up to the root of the condition number times a step. Until there have been that many steps, the
        // slowest modes have hardly moved, and it can be up to the condition number itself.
        let steps_left = slowness * (slowness / self.steps as f64).max(1.0);
        Ok(Scales {
            flow_change: scales.flow_change * self.length.abs(),
            known_error: 0.5 * steps_left * self.largest_change,
            ..scales
        })
    }

    fn cancelling_terms(&mut self) -> Result<f64> {
        Ok(self.host.system.cancelling_terms(self.host.u, self.host.rhs))
    }
}

impl Iteration for ConjugateGradients<'_> {
    fn step(&mut self, _: &mut Monitor) -> Result<Step> {
        self.state.backend.clone().enter(self.host.system, || self.take_step())
    }

    /// No verdict rests on the residual of the recurrence, or on an iterate that is not in its final form.
    fn review(&mut self, monitor: &mut Monitor, verdict: Option<Stop>) -> Result<Option<Stop>> {
        let Some(stop) = verdict else { return Ok(None) };
        self.host.system.remove_means(self.host.u);
        if self.norm.is_finite() {
            self.measure()
        } else {
            self.start_from_zero()
        }
        monitor.revise(self.norm);
        if stop.is_success() { monitor.verdict(self) } else { Ok(verdict) }
    }
}

impl OrdinarySolve for ConjugateGradients<'_> {
    fn iterate(&mut self) -> Result<&[f64]> {
        Ok(self.host.u)
    }
}
