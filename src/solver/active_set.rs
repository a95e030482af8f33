//! The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002), which is Newton's method on
//! the contact set. It takes over where FAS is slow, since coarse levels miss contact between their
//! points, and a stiff or rough material does not forgive that.

use super::barrier::DiscreteProblem;
use super::defect_correction::DefectCorrection;
use super::state::SolverState;
use super::workspace::Workspace;
use crate::discrete::System;
use crate::multigrid::backend::HostArrays;
use crate::multigrid::iteration::iterate_unobserved;
use crate::multigrid::monotone::relax;
use crate::multigrid::stopping::Monitor;
use crate::problem::{Coarsening, Cycle, Krylov, Precision, Result};

/// A Newton step reduces its linear residual this much, or takes this many cycles. While the contact set
/// still changes, it takes a single cycle.
const REDUCTION: f64 = 1e-3;
const MAX_CYCLES: usize = 6;
/// A Newton step frees only the outermost layer of the contact set, and each projected sweep can free more.
const SWEEPS: usize = 2;
const SHORTEST_STEP: f64 = 1e-18;

/// Moves `u` by one step of at most `allowed` cycles, which may take it past the bounds. `contacts` is the size
/// of the last step's contact set, and is updated. Returns the cycles taken.
pub(super) fn step(
    outer: &SolverState,
    (system, rhs): (&System, &[f64]),
    (u, contacts): (&mut [f64], &mut usize),
    workspace: &Workspace,
    allowed: usize,
) -> Result<usize> {
    let (mut residual, mut change) = (workspace.lend(u.len())?, workspace.lend(u.len())?);
    relax(&DiscreteProblem { system, rhs }, u, &mut change, 0.0, SWEEPS, (true, 1.0));
    system.mesh.share(u);
    system.residual(u, rhs, &mut residual);
    system.mesh.share(&mut residual);
    let mut is_active = vec![false; u.len()];
    system.pool.update(&mut is_active, |at, _| {
        let [lower, upper] = system.bounds_at(at);
        (u[at] <= lower && residual[at] < 0.0) || (u[at] >= upper && residual[at] > 0.0)
    });
    system.pool.update(&mut residual, |at, value| if is_active[at] { 0.0 } else { value });
    let count = system.sum(|at| is_active[at].into()) as usize;
    let cycles = allowed.min(if std::mem::replace(contacts, count) == count { MAX_CYCLES } else { 1 });

    let jacobian = system.linearised(u, &is_active, super::newton::FIRST_DAMPING)?;
    let options = outer.plan.options.clone().coarsening(Coarsening::Auto).krylov(Krylov::Auto).cycle(Cycle::V);
    let options = options.precision(Precision::Mixed).tolerance(REDUCTION).max_iterations(cycles);
    let mut state = SolverState::new(&jacobian, &options, outer.backend.clone(), false)?;
    let mut monitor = Monitor::new(&options, system.norm(&residual));
    change.fill(0.0);
    let host = HostArrays { system: &jacobian, rhs: &residual, u: &mut change };
    iterate_unobserved(&mut DefectCorrection::start(&mut state, host, workspace, &mut monitor, true)?, &mut monitor)?;

    // A steep reaction can make the full step overshoot by many orders, so it is halved until the energy
    // rises no faster at its end than it fell at its start.
    let descent = |residual: &[f64]| system.sum(|at| change[at] * residual[at]);
    let (mut length, at_start) = (1.0, descent(&residual));
    while system.has_reaction() && length > 0.0 {
        let mut trial = workspace.lend(change.len())?;
        system.pool.update(&mut trial, |at, _| u[at] + length * change[at]);
        system.residual(&trial, rhs, &mut residual);
        if descent(&residual).abs() <= at_start.abs() {
            break;
        }
        length = if length > SHORTEST_STEP { 0.5 * length } else { 0.0 };
    }
    system.pool.update(u, |at, value| value + length * change[at]);
    Ok(monitor.iterations())
}
