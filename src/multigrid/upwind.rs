//! Convection on geometric coarse levels.
//!
//! The weights of a face are its diffusion plus and minus half of what flows through it. Coarsening scales both as
//! diffusion, with 1/h², whereas the flow scales with 1/h. So the flow is doubled, and upwinded again where it now
//! outweighs the diffusion. The result is the hybrid scheme on the coarse grid.

use super::operator::Varying;
use super::plan::{Plan, Smoothing};
use crate::mesh::{Index, StorageLayout};
use crate::runtime::ThreadPool;
use crate::runtime::simd::Real;

/// A sweep carries an error only two points downstream, so a grid gets one for this many points along its longest side.
const POINTS_PER_SWEEP: usize = 24;
const SWEEPS: [usize; 2] = [3, 8];

/// The relaxation for a flow on a grid of this shape. Over-relaxation would amplify the errors that the flow carries.
pub(super) fn smoothing(plan: &Plan, shape: Index, jacobi_factor: f64) -> [Smoothing; 2] {
    let sweeps = (shape.into_iter().fold(0, usize::max) / POINTS_PER_SWEEP).clamp(SWEEPS[0], SWEEPS[1]);
    plan.smoothing(1.0, jacobi_factor)
        .map(|leg| if plan.options.sweeps.is_none() { Smoothing { sweeps, ..leg } } else { leg })
}

/// Corrects the weights that were restricted along the axes that `coarsens` marks.
pub(super) fn rescale_convection<T: Real>(
    pool: &ThreadPool,
    layout: &StorageLayout,
    coarsens: [bool; 3],
    coarse: &mut Varying<T>,
) {
    let Varying { forward, backward: Some(backward), row_sum, .. } = coarse else { return };
    for axis in (0..3).filter(|&axis| coarsens[axis]) {
        for (forward, backward) in forward[axis].iter_mut().zip(backward[axis].iter_mut()) {
            let (diffusion, flow) = (T::of(0.5) * (*forward + *backward), *backward - *forward);
            let diffusion = diffusion.larger(flow).larger(T::ZERO - flow);
            (*forward, *backward) = (diffusion - flow, diffusion + flow);
        }
    }
    // What flows in from a given value is part of a row sum, and shows as more leaving the point than entering it.
    for index in ndarray::indices(layout.shape).into_iter().map(Index::from) {
        let (own, around) = (layout.slot(index), layout.neighbour_slots(index));
        if row_sum[own] > T::ZERO {
            let flow = |axis: usize, face: usize| backward[axis][face] - forward[axis][face];
            let axes = (0..3).filter(|&axis| layout.shape[axis] > 1);
            let outflow = axes.fold(T::ZERO, |sum, axis| sum + flow(axis, own) - flow(axis, around[2 * axis]));
            row_sum[own] = outflow.larger(row_sum[own]).smaller(T::of(2.0) * row_sum[own]);
        }
    }
    layout.wrap(pool, row_sum);
}
