//! When a solve that is slow, or has failed, changes its method, and to what.

use super::{Facts, algebraic_kind};
use crate::multigrid::aggregation::COARSEST_POINTS;
use crate::multigrid::plan::{LevelKind, Plan};
use crate::multigrid::stopping::Monitor;
use crate::problem::{Coarsening, Fallback, Krylov, Method, Options, Precision, Stop};

/// A slow indefinite, convective or nonlinear solve factors coarsest levels of up to these sizes, in turn.
const LARGER_COARSEST_POINTS: [usize; 2] = [1_500, 20_000];
/// The same for collocation, in vertices. The first is the usual size.
pub(crate) const COLLOCATION_COARSEST_VERTICES: [usize; 4] = [40, 1_200, 20_000, 70_000];
/// After two steps in a row that are shorter than this, Zou's method is no better than relaxation.
const SHORT_MONOTONE_STEP: f64 = 0.3;
/// The [`trigger`] of any fallback for a flow on geometric levels.
const SLOW_FLOW: (usize, f64, usize) = (12, 0.75, 60);

/// That of Ruge-Stüben levels after aggregation, in two dimensions and in three. On thin layers, mazes and fractures their set-up
/// and their cycles cost this many iterations. The window is long because conjugate gradients pass through plateaus.
const SLOW_AGGREGATION: [(usize, f64, usize); 2] = [(8, 0.45, 40), (12, 0.45, 200)];

/// Whether a fallback would change a plan, suits the problem, and overrides nothing that the user chose.
pub(super) fn is_open(fallback: Fallback, facts: &Facts, plan: &Plan) -> bool {
    let options = &plan.options;
    let is_hard_to_coarsen = facts.may_be_indefinite || facts.has_reaction || !facts.is_symmetric;
    let chooses_levels = options.coarsening == Coarsening::Auto;
    match fallback {
        Fallback::Krylov(method) => {
            let replaced = if method == Krylov::Cg { Krylov::None } else { Krylov::Cg };
            options.krylov == Krylov::Auto && facts.is_linear() && plan.krylov == replaced
        }
        Fallback::AlgebraicLevels if facts.is_shared && !facts.is_linear_flow() => {
            chooses_levels && plan.levels == LevelKind::Geometric && facts.can_be_aggregated()
        }
        Fallback::AlgebraicLevels => {
            let could_gain = !facts.is_uniform || (facts.is_linear() && !facts.may_be_indefinite);
            chooses_levels && plan.levels != LevelKind::RugeStueben && could_gain
        }
        Fallback::LargerCoarsestLevel(size) => {
            let has_room = plan.coarsest_points.unwrap_or(COARSEST_POINTS) < size.min(facts.unknowns / 2);
            is_hard_to_coarsen && has_room && options.max_levels.is_none()
        }
        Fallback::DirectSolve => {
            let is_small = facts.unknowns <= LARGER_COARSEST_POINTS[1] && !facts.is_shared;
            (is_hard_to_coarsen || facts.has_bounds)
                && is_small
                && chooses_levels
                && !plan.is_direct
                && options.max_levels.is_none()
        }
        Fallback::DoublePrecision => plan.precision == Precision::Mixed && facts.has_f64,
        Fallback::ActiveSet => facts.has_bounds,
        Fallback::Anderson | Fallback::CompanionSolve => false,
    }
}

/// The levels that replace those of a slow plan. Aggregation is tried first where it applies, as it is far cheaper.
fn next_levels(facts: &Facts, plan: &Plan) -> LevelKind {
    match plan.levels {
        LevelKind::Geometric => algebraic_kind(facts, &plan.options, plan.krylov != Krylov::None),
        _ => LevelKind::RugeStueben,
    }
}

pub(super) fn apply(fallback: Fallback, facts: &Facts, plan: &mut Plan) {
    match fallback {
        Fallback::Krylov(method) => plan.krylov = method,
        Fallback::AlgebraicLevels => plan.levels = next_levels(facts, plan),
        Fallback::LargerCoarsestLevel(size) => plan.coarsest_points = Some(size),
        Fallback::DirectSolve => plan.is_direct = true,
        Fallback::DoublePrecision => plan.precision = Precision::Double,
        // These change the outer iteration of one solve, and leave the plan alone.
        Fallback::ActiveSet | Fallback::Anderson | Fallback::CompanionSolve => {}
    }
}

/// How a solve is getting on.
pub(crate) struct Convergence<'a> {
    pub verdict: Option<Stop>,
    /// The mean reduction over some last iterations, if there have been that many.
    pub rate: &'a dyn Fn(usize) -> Option<f64>,
    /// The factor by which the error still has to fall.
    pub reduction_left: f64,
    pub iterations_left: usize,
}

impl Convergence<'_> {
    /// Lends `decide` the convergence that a monitor has seen.
    pub fn of<R>(monitor: &Monitor, verdict: Option<Stop>, decide: impl FnOnce(&Convergence) -> R) -> R {
        let (reduction_left, iterations_left) = (monitor.reduction_left(), monitor.iterations_left());
        decide(&Convergence { verdict, rate: &|window| monitor.rate(window), reduction_left, iterations_left })
    }

    /// Whether the solve has failed, or over `window` iterations has been slower than `rate` and at
    /// that pace would need more further iterations than a change of method costs.
    fn calls_for_change(&self, options: &Options, (window, rate, cost): (usize, f64, usize)) -> bool {
        let is_worth_it = |measured: f64| {
            let iterations_to_go =
                if measured < 1.0 { self.reduction_left.ln() / -measured.ln() } else { f64::INFINITY };
            measured > rate && iterations_to_go > cost.min(self.iterations_left) as f64
        };
        let is_due = match self.verdict {
            None => (self.rate)(window).is_some_and(is_worth_it),
            Some(stop) => matches!(stop, Stop::Stalled | Stop::Diverged),
        };
        is_due && options.fallback && self.iterations_left > 0
    }
}

/// When a fallback is due: the number of iterations to watch, the mean reduction that counts as slow,
/// and roughly what the change and the solve after it cost, in iterations of the present method.
fn trigger(fallback: Fallback) -> (usize, f64, usize) {
    match fallback {
        Fallback::Krylov(Krylov::Cg) => (2, 0.2, 2),
        Fallback::Krylov(_) => (4, 0.45, 25),
        Fallback::Anderson => (4, 0.35, 0),
        Fallback::AlgebraicLevels => (4, 0.45, 15),
        Fallback::LargerCoarsestLevel(_) => (4, 0.6, 10),
        Fallback::DirectSolve | Fallback::DoublePrecision => (6, 0.75, 10),
        Fallback::ActiveSet => (5, 0.6, 10),
        Fallback::CompanionSolve => (8, 0.8, 0),
    }
}

/// The change of method that slow progress or a failure calls for, if any. Those in `excluded` are passed over.
pub(in crate::solver) fn next_fallback(
    facts: &Facts,
    plan: &Plan,
    excluded: &[Fallback],
    progress: &Convergence,
) -> Option<Fallback> {
    let cheapest_first = [
        Fallback::ActiveSet,
        Fallback::Krylov(Krylov::Cg),
        Fallback::AlgebraicLevels,
        Fallback::LargerCoarsestLevel(LARGER_COARSEST_POINTS[0]),
        Fallback::LargerCoarsestLevel(LARGER_COARSEST_POINTS[1]),
        Fallback::DirectSolve,
        Fallback::DoublePrecision,
        Fallback::Krylov(Krylov::Gcr),
    ];
    let next =
        cheapest_first.into_iter().find(|fallback| !excluded.contains(fallback) && is_open(*fallback, facts, plan));
    // A flow converges slowly until its error has been carried out of the box, and its algebraic levels cost the most.
    let is_geometric_flow = !facts.is_symmetric && plan.levels == LevelKind::Geometric;
    let trigger = |fallback| match fallback {
        _ if is_geometric_flow => SLOW_FLOW,
        Fallback::AlgebraicLevels if plan.levels == LevelKind::Aggregation => {
            SLOW_AGGREGATION[usize::from(facts.dimensions == 3)]
        }
        _ => trigger(fallback),
    };
    next.filter(|&fallback| progress.calls_for_change(&plan.options, trigger(fallback)))
}

/// Whether the monotone method, whose step lengths so far are given, should bring in a companion solve.
pub(in crate::solver) fn needs_companion(options: &Options, lengths: &[f64], progress: &Convergence) -> bool {
    let are_short = matches!(lengths, [.., a, b] if a.max(*b) < SHORT_MONOTONE_STEP);
    let verdict = progress.verdict.or(are_short.then_some(Stop::Stalled));
    let is_free_to_choose = options.method == Method::Monotone && options.step.is_none();
    is_free_to_choose
        && verdict != Some(Stop::Diverged)
        && Convergence { verdict, ..*progress }.calls_for_change(options, trigger(Fallback::CompanionSolve))
}

/// The same as [`next_fallback`] for collocation, whose coarsest level has up to `coarsest_vertices`,
/// or is the finest if that is `None`.
pub(crate) fn next_collocation_fallback(
    options: &Options,
    is_accelerated: bool,
    coarsest_vertices: Option<usize>,
    progress: &Convergence,
) -> Option<Fallback> {
    let larger = |size: usize| COLLOCATION_COARSEST_VERTICES.into_iter().find(|&larger| larger > size);
    let next = match !is_accelerated && options.krylov != Krylov::None {
        true => Fallback::Anderson,
        false => Fallback::LargerCoarsestLevel(larger(coarsest_vertices.filter(|_| options.max_levels.is_none())?)?),
    };
    progress.calls_for_change(options, trigger(next)).then_some(next)
}
