//! The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002), which is Newton's method on
//! the contact set. It takes over where FAS is slow, since coarse levels miss contact between their
//! points, and a stiff or rough material does not forgive that.

use super::defect_correction::DefectCorrection;
use super::state::SolverState;
use super::workspace::Workspace;
use crate::discrete::System;
use crate::multigrid::backend::HostArrays;
use crate::multigrid::iteration::iterate_unobserved;
use crate::multigrid::stopping::Monitor;
use crate::problem::{Coarsening, Cycle, Krylov, Precision, Result};

/// Each Newton step reduces its linear residual this much, or takes this many cycles.
const REDUCTION: f64 = 1e-3;
const MAX_CYCLES: usize = 6;

/// Moves `unbounded`, which may pass the bounds, by one step of at most `allowed` cycles. Returns the cycles taken.
pub(super) fn step(
    outer: &SolverState,
    (system, rhs): (&System, &[f64]),
    unbounded: &mut [f64],
    workspace: &Workspace,
    allowed: usize,
) -> Result<usize> {
    let (mut residual, mut change) = (workspace.lend(unbounded.len())?, workspace.lend(unbounded.len())?);
    system.residual(unbounded, rhs, &mut residual);
    let mut is_active = vec![false; unbounded.len()];
    for (at, index) in system.mesh.points.indices().enumerate() {
        let (row, [lower, upper]) = (system.row(index), system.bounds_at(at));
        // A point that has passed a bound stays there until its residual draws it away.
        let relaxed = if (lower..=upper).contains(&unbounded[at]) {
            unbounded[at] + residual[at] / row.diagonal()
        } else {
            unbounded[at]
        };
        if row.is_unknown() && (relaxed < lower || relaxed > upper) {
            (is_active[at], unbounded[at]) = (true, relaxed.clamp(lower, upper));
        }
    }
    system.residual(unbounded, rhs, &mut residual);
    system.pool.update(&mut residual, |at, value| if is_active[at] { 0.0 } else { value });

    let jacobian = system.linearised(unbounded, &is_active)?;
    let options = outer.plan.options.clone().coarsening(Coarsening::Algebraic).krylov(Krylov::Auto).cycle(Cycle::V);
    let options = options.precision(Precision::Mixed).tolerance(REDUCTION).max_iterations(allowed.min(MAX_CYCLES));
    let mut state = SolverState::new(&jacobian, &options, outer.backend.clone(), false)?;
    let mut monitor = Monitor::new(&options, system.norm(&residual));
    change.fill(0.0);
    let host = HostArrays { system: &jacobian, rhs: &residual, u: &mut change };
    iterate_unobserved(&mut DefectCorrection::start(&mut state, host, workspace, &mut monitor, true)?, &mut monitor)?;
    system.pool.update(unbounded, |at, value| value + change[at]);
    Ok(monitor.iterations())
}
