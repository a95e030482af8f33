//! Newton's method on the contact set, for bounds that FAS cannot follow: coarse levels miss contact
//! between their points, which a stiff or rough material does not forgive.

use std::ops::ControlFlow;

use super::backend::Machine;
use super::linear::Linear;
use super::workspace::Workspace;
use crate::discrete::System;
use crate::multigrid::engine::Host;
use crate::multigrid::iteration::iterate;
use crate::multigrid::stopping::Monitor;
use crate::problem::{Coarsening, Cycle, Krylov, Precision, Result};

const REDUCTION: f64 = 1e-3;
const MAX_CYCLES: usize = 6;

/// Moves `free`, which may pass the bounds, by one step of at most `allowed` cycles. Returns the cycles taken.
pub(super) fn step(
    outer: &Machine,
    (system, rhs): (&System, &[f64]),
    free: &mut [f64],
    workspace: &Workspace,
    allowed: usize,
) -> Result<usize> {
    let (mut residual, mut change) = (workspace.lend(free.len())?, workspace.lend(free.len())?);
    system.residual(free, rhs, &mut residual);
    let mut is_held = vec![false; free.len()];
    for (at, index) in system.mesh.points.indices().enumerate() {
        let (row, [lower, upper]) = (system.row(index), system.bounds_at(at));
        // A point that has passed a bound stays there until its residual draws it away.
        let wish =
            if (lower..=upper).contains(&free[at]) { free[at] + residual[at] / row.diagonal() } else { free[at] };
        if row.is_unknown() && (wish < lower || wish > upper) {
            (is_held[at], free[at]) = (true, wish.clamp(lower, upper));
        }
    }
    system.residual(free, rhs, &mut residual);
    system.pool.update(&mut residual, |at, value| if is_held[at] { 0.0 } else { value });

    let jacobian = system.linearised(free, &is_held)?;
    let options = outer.plan.options.clone().coarsening(Coarsening::Algebraic).krylov(Krylov::Auto).cycle(Cycle::V);
    let options = options.precision(Precision::Mixed).tolerance(REDUCTION).max_iterations(allowed.min(MAX_CYCLES));
    let (mut machine, mut monitor) = (
        Machine::new(&jacobian, &options, outer.place.clone(), false)?,
        Monitor::new(&options, system.norm(&residual)),
    );
    change.fill(0.0);
    let host = Host { system: &jacobian, rhs: &residual, u: &mut change };
    iterate(&mut Linear::start(&mut machine, host, workspace, &mut monitor, true, false)?, &mut monitor, &mut |_| {
        ControlFlow::Continue(())
    })?;
    system.pool.update(free, |at, value| value + change[at]);
    Ok(monitor.iterations())
}
