//! Every choice of method, precision and back end. [`fallback`] has the decisions to change one during a solve.
//!
//! These are pure functions of what has been measured, so they are tested without solving anything.

pub(crate) mod fallback;

use crate::discrete::{Survey, System};
use crate::multigrid::aggregation::COARSEST_POINTS;
use crate::multigrid::plan::{LevelKind, Plan};
#[cfg(feature = "gpu")]
use crate::multigrid::stopping::Monitor;
use crate::multigrid::stopping::Trust;
use crate::problem::{Backend, Coarsening, Error, Fallback, Krylov, Method, Options, Precision, Problem, Result};

/// Beyond this contrast f32 corrections are too coarse for the best conductors. Up to it, bubbles, grains, foam and the SPE10
/// reservoir take at most four more iterations than in f64, each in half the time.
const MAX_F32_CONTRAST: f64 = 1e12;
/// Geometric levels are used up to this local contrast, for a smooth k and for one that jumps.
const MAX_GEOMETRIC_CONTRAST: [f64; 2] = [100.0, 10.0];
/// Geometric levels coarsen the same axes everywhere. Once the anisotropy of a smooth k changes by more than this across the box,
/// they need several times the iterations of aggregation.
const MAX_GEOMETRIC_TURNING: f64 = 30.0;
/// A patch of c this many times k/h² acts like fixed points, and geometric levels would smear it out.
const MAX_GEOMETRIC_PENALTY: f64 = 10.0;
/// Even a far weaker patch of c leaves a few slow modes, which conjugate gradients remove.
const MAX_UNACCELERATED_PENALTY: f64 = 0.01;
/// Stretched cells make k/h² anisotropic in some places and not in others, and a geometric level can follow only one.
const MAX_GEOMETRIC_STRETCH: f64 = 2.0;
/// Beyond this stretch aggregation needs over 20 cycles in 2D, where Ruge-Stüben levels are cheap enough to replace it.
const MAX_AGGREGATED_STRETCH_IN_2D: f64 = 30.0;
/// Geometric levels need more cycles for a flow the longer its path is. Up to this many points along a side they still
/// beat Ruge-Stüben levels in 3D, whose set-up costs as much as 200 cycles there.
const MAX_GEOMETRIC_FLOW_SIDE: usize = 320;
/// On closed streamlines they also need more as the Péclet number |b|·L/k of the whole box grows.
const MAX_GEOMETRIC_PECLET: f64 = 1e4;
/// One core's time for a solve, with constant and with varying coefficients, as in the comparison's tables.
const CPU_SECONDS_PER_UNKNOWN: [f64; 2] = [5e-8, 4e-7];
/// An estimate of opening a device and compiling its pipelines. It is counted ten times for an integrated
/// GPU, which shares the CPU's memory bandwidth and so gains little in each solve.
const START_UP_SECONDS: [f64; 2] = [10.0, 1.0];
/// Below this many unknowns, dispatches and waits cost a GPU more than the solve costs the CPU.
const LEAST_UNKNOWNS_FOR_GPU: usize = 1 << 20;

/// A device gives Newton's method up if the mean reduction over so many steps is above this. Far from its root, an exponential g
/// falls by 1/e in each step, and a melting front more slowly. The first is borne for a few steps, but the host's nonlinear
/// relaxation is far quicker from a distant guess.
#[cfg(feature = "gpu")]
const SLOW_DEVICE_NEWTON: [(usize, f64); 2] = [(4, 0.45), (8, 0.3)];

/// What the policy knows of a problem and of the back end that runs it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Facts {
    pub unknowns: usize,
    pub dimensions: usize,
    /// The most points along any axis.
    pub longest_side: usize,
    pub survey: Survey,
    /// Whether the coefficients are constant and no side is stiffer than a Dirichlet one.
    pub is_poisson_like: bool,
    pub is_uniform: bool,
    pub is_symmetric: bool,
    /// Whether c or a Robin coefficient is negative somewhere.
    pub may_be_indefinite: bool,
    pub has_reaction: bool,
    /// See [`System::has_plain_reaction`].
    pub has_plain_reaction: bool,
    pub has_bounds: bool,
    /// Whether k is a tensor with entries off its diagonal, which the levels leave out.
    pub has_cross_terms: bool,
    pub threads: usize,
    /// Whether several ranks share the grid.
    pub is_shared: bool,
    pub is_on_gpu: bool,
    /// Whether the back end can run cycles in f64.
    pub has_f64: bool,
    /// The least number of blocks that the back end needs.
    pub blocks: usize,
    /// Whether the back end can aggregate the grid itself, with cycles in f32 and in f64.
    pub can_aggregate: [bool; 2],
}

impl Facts {
    /// The facts of a problem on the CPU.
    pub fn of(system: &System) -> Self {
        let has_stiff_side = system.whole_axes.iter().flat_map(|axis| axis.row_sums).any(|row_sum| row_sum > 2.0);
        let shape = system.mesh.whole().points.shape;
        Self {
            unknowns: system.unknowns,
            dimensions: shape.into_iter().filter(|&points| points > 1).count(),
            longest_side: shape.into_iter().max().unwrap_or(1),
            survey: system.survey,
            is_poisson_like: system.is_uniform()
                && system.is_linear()
                && !system.has_negative_row_sum
                && !has_stiff_side,
            // A Jacobian has no g, and the slopes in it vary.
            is_uniform: system.is_uniform() || (system.has_constant_coefficients && system.has_reaction()),
            is_symmetric: system.is_symmetric(),
            may_be_indefinite: system.has_negative_row_sum,
            has_reaction: system.has_reaction(),
            has_plain_reaction: system.has_plain_reaction(),
            has_bounds: system.has_bounds(),
            has_cross_terms: system.cross_terms.is_some(),
            threads: system.pool.threads_for(system.len()),
            is_shared: system.mesh.window().is_some(),
            is_on_gpu: false,
            has_f64: true,
            blocks: 1,
            can_aggregate: [false; 2],
        }
    }

    fn is_linear(&self) -> bool {
        !self.has_reaction && !self.has_bounds
    }

    /// Ranks pass over the slight asymmetry that a k which depends on u gives the Jacobian.
    fn is_nearly_symmetric(&self) -> bool {
        self.is_symmetric || (self.is_shared && self.survey.peclet == 0.0)
    }

    /// Whether ranks can share Ruge-Stüben levels.
    fn is_linear_flow(&self) -> bool {
        self.is_linear() && !self.is_nearly_symmetric()
    }

    fn can_be_aggregated(&self) -> bool {
        self.is_nearly_symmetric() && self.is_linear() && !self.may_be_indefinite && !self.is_uniform
    }

    /// `is_accelerated` says whether a Krylov method will run round the cycles.
    fn suits_geometric_levels(&self, is_accelerated: bool) -> bool {
        let Survey { local_contrast, has_jumps, has_insulators, penalty, stretch, peclet, .. } = self.survey;
        let is_short_flow = self.dimensions == 3
            && self.longest_side <= MAX_GEOMETRIC_FLOW_SIDE
            && peclet * self.longest_side as f64 <= MAX_GEOMETRIC_PECLET;
        let is_plain_flow = self.is_linear() && !self.may_be_indefinite && !has_jumps;
        (self.is_nearly_symmetric() || (is_short_flow && is_plain_flow && is_accelerated))
            && local_contrast <= MAX_GEOMETRIC_CONTRAST[usize::from(has_jumps)]
            && !has_insulators
            && self.survey.turning <= MAX_GEOMETRIC_TURNING
            && stretch <= MAX_GEOMETRIC_STRETCH
            && penalty <= MAX_GEOMETRIC_PENALTY
            && (self.is_linear() || !has_jumps)
    }
}

/// The kind of the best adapter, if that is a real GPU.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(not(feature = "gpu"), expect(dead_code, reason = "there are no adapters"))]
pub(super) enum Hardware {
    Integrated,
    Discrete,
}

/// Whether a solver that has done this many solves runs the next on a GPU.
///
/// `auto` waits until the CPU would have spent as long as a GPU takes to start, which is never more than twice
/// as costly as knowing the future. `hardware` is asked last, since looking for adapters is slow.
pub(super) fn wants_gpu(
    facts: &Facts,
    options: &Options,
    solves: usize,
    hardware: impl FnOnce() -> Option<Hardware>,
) -> bool {
    let per_solve =
        facts.unknowns as f64 * CPU_SECONDS_PER_UNKNOWN[usize::from(!facts.is_uniform)] / facts.threads as f64;
    let has_paid_for = |kind: Hardware| (solves + 1) as f64 * per_solve >= START_UP_SECONDS[kind as usize];
    match options.backend {
        Backend::Gpu => true,
        // A nonlinear solve may need its outer loop on the host, as messages and tensors do, which leaves a GPU little to gain.
        Backend::Auto => {
            let needs_host = !facts.is_linear() || facts.is_shared || facts.has_cross_terms;
            let could_gain = facts.unknowns >= LEAST_UNKNOWNS_FOR_GPU && !needs_host;
            could_gain && has_paid_for(Hardware::Discrete) && hardware().is_some_and(has_paid_for)
        }
        Backend::Cpu => false,
    }
}

/// Whether a reaction is solved by Newton's method for as long as it does not decrease. FAS serves
/// bounds, the monotone methods, and a g that may have several solutions.
pub(super) fn wants_newton(system: &System, options: &Options) -> bool {
    options.method == Method::Auto && system.can_be_linearised()
}

/// Whether Newton's method starts with its iterate on the device, which can add slopes only to geometric levels.
pub(super) fn wants_device_newton(facts: &Facts, options: &Options) -> bool {
    facts.is_on_gpu
        && facts.has_plain_reaction
        && !facts.may_be_indefinite
        && !facts.is_shared
        && facts.suits_geometric_levels(false)
        && options.method == Method::Auto
}

/// Whether the host should take it over.
#[cfg(feature = "gpu")]
pub(super) fn is_device_newton_slow(monitor: &Monitor) -> bool {
    SLOW_DEVICE_NEWTON.iter().any(|&(steps, limit)| monitor.rate(steps).is_some_and(|rate| rate > limit))
}

/// Refuses a term that the theory of the chosen method does not cover.
pub(super) fn check_method(problem: &Problem, options: &Options) -> Result<()> {
    if problem.k.is_nonlinear() && options.krylov == Krylov::Cg {
        let reason =
            "krylov = \"cg\" needs a symmetric problem, which a k that depends on u does not give; use \"auto\"";
        return Err(Error::unsupported(reason));
    }
    check_tensor(problem, options)?;
    problem.unusual_nonlinearity().filter(|_| options.method != Method::Auto).map_or(Ok(()), |term| {
        Err(Error::unsupported(format!("method = \"{}\" does not cover {term}; use method = \"auto\"", options.method)))
    })
}

/// Refuses the options that the cross terms of a tensor rule out.
fn check_tensor(problem: &Problem, options: &Options) -> Result<()> {
    let reason = match options {
        Options { method, .. } if *method != Method::Auto => format!("method = \"{method}\" needs an M-matrix"),
        Options { krylov: Krylov::Auto | Krylov::Cg, .. } => return Ok(()),
        Options { krylov, .. } => format!("krylov = \"{krylov}\" needs an operator with levels of its own"),
    };
    let reason = format!("{reason}, which a tensor k with entries off the diagonal does not give; use \"auto\"");
    if problem.has_cross_terms()? { Err(Error::unsupported(reason)) } else { Ok(()) }
}

/// Refuses options that a problem with convection cannot follow.
pub(super) fn check_convection(options: &Options) -> Result<()> {
    let reason = "krylov = \"cg\" needs a symmetric problem, and convection is not; use \"gcr\" or \"auto\"";
    if options.krylov == Krylov::Cg { Err(Error::unsupported(reason)) } else { Ok(()) }
}

/// The levels for coefficients that geometric ones do not suit. Aggregation is far cheaper to set up, but
/// its corrections are piecewise constant, which suits neither FAS nor a monotone step, and it leans on
/// conjugate gradients. Ranks share Ruge-Stüben levels only for a flow.
fn algebraic_kind(facts: &Facts, options: &Options, is_accelerated: bool) -> LevelKind {
    if facts.is_shared && !facts.is_linear_flow() {
        return if facts.can_be_aggregated() { LevelKind::Aggregation } else { LevelKind::Geometric };
    }
    let aggregates = options.coarsening == Coarsening::Auto && facts.can_be_aggregated() && is_accelerated;
    let is_too_stretched = facts.dimensions < 3 && facts.survey.stretch > MAX_AGGREGATED_STRETCH_IN_2D;
    if aggregates && !is_too_stretched { LevelKind::Aggregation } else { LevelKind::RugeStueben }
}

/// The method for a problem, including those of the `earlier` fallbacks that still apply to it.
pub(super) fn plan(facts: &Facts, options: &Options, is_symmetric_cycle: bool, earlier: &[Fallback]) -> Plan {
    let is_accelerated = options.krylov != Krylov::None && matches!(options.method, Method::Auto | Method::Enclosure);
    let is_geometric = match options.coarsening {
        Coarsening::Auto => facts.suits_geometric_levels(is_accelerated),
        chosen => chosen == Coarsening::Geometric,
    };
    let krylov = match options.krylov {
        _ if !facts.is_linear() => Krylov::None,
        _ if facts.has_cross_terms => Krylov::Cg,
        Krylov::Auto if !facts.is_symmetric || facts.may_be_indefinite => Krylov::Gcr,
        Krylov::Auto if !is_geometric || facts.survey.has_jumps || facts.survey.penalty > MAX_UNACCELERATED_PENALTY => {
            Krylov::Cg
        }
        Krylov::Auto => Krylov::None,
        chosen => chosen,
    };
    let needs_f64 = !facts.is_uniform && facts.survey.contrast > MAX_F32_CONTRAST && facts.has_f64;
    // In 3D a third sweep gains a quarter more digits in each cycle. The CPU runs it in the same pass through memory,
    // whereas a GPU has no registers left for it.
    let is_plain_cycle =
        is_geometric && krylov == Krylov::None && options.method == Method::Auto && !is_symmetric_cycle;
    let has_third_sweep = is_plain_cycle && facts.dimensions == 3 && facts.is_linear() && !facts.is_on_gpu;
    let mut plan = Plan {
        sweeps: options.sweeps.unwrap_or([2, 2 + usize::from(has_third_sweep)]),
        options: options.clone(),
        levels: if is_geometric { LevelKind::Geometric } else { algebraic_kind(facts, options, is_accelerated) },
        krylov,
        precision: if needs_f64 && options.precision == Precision::Mixed {
            Precision::Double
        } else {
            options.precision
        },
        is_symmetric_cycle,
        is_direct: false,
        coarsest_points: None,
        aggregates_on_device: false,
        needs_matrices: false,
        blocks: facts.blocks.max(options.blocks),
    };
    for &change in earlier {
        if fallback::is_open(change, facts, &plan) {
            fallback::apply(change, facts, &mut plan);
        }
    }
    if options.has_device_coefficients {
        plan.levels = LevelKind::Aggregation;
    }
    plan.aggregates_on_device = options.has_device_coefficients || can_aggregate_on_device(facts, &plan);
    plan.needs_matrices = facts.is_on_gpu || plan.blocks > 1;
    plan
}

/// Whether the device can hold all the aggregated levels of a plan, and is to run them all.
fn can_aggregate_on_device(facts: &Facts, plan: &Plan) -> bool {
    let is_whole = !facts.is_shared && plan.blocks <= 1 && plan.options.max_levels.or(plan.options.handoff).is_none();
    let fits = facts.can_aggregate[usize::from(plan.precision == Precision::Double)];
    plan.levels == LevelKind::Aggregation && is_whole && fits && facts.unknowns > COARSEST_POINTS
}

/// How far the steps of a plan can be believed as a measure of the error.
pub(super) fn trust(facts: &Facts, plan: &Plan) -> Trust {
    if facts.is_poisson_like {
        return Trust::Full;
    } else if plan.levels != LevelKind::Geometric {
        return Trust::Within(1.0);
    }
    // Geometric levels average k, so they take a good conductor behind a poor one for far better
    // connected than it is. They also lead through thin insulators, and smear a stiff point out.
    let Survey { local_contrast, has_insulators, penalty, .. } = facts.survey;
    let by_detour = if has_insulators || penalty > MAX_GEOMETRIC_PENALTY { facts.longest_side as f64 } else { 1.0 };
    Trust::Within((local_contrast / MAX_GEOMETRIC_CONTRAST[1]).max(1.0) * by_detour)
}

#[cfg(test)]
mod tests;
