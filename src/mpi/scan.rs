//! The effective conductivity of a scan of which each rank holds some slices.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use ::mpi::traits::Communicator;

use super::network::MpiNetwork;
use super::roll::Call;
use super::{owner, split, together};
use crate::effective::{EffectiveConductivity, Sample};
use crate::problem::{Error, Options, Problem, Progress, Result};

/// [`Sample::conductivity_observed`] for a sample of which each rank has read its part. The fields cover the rank's own
/// slices, which are returned too. The command uses this, and it is not stable.
#[doc(hidden)]
pub fn conductivity(
    communicator: &impl Communicator,
    sample: &Sample,
    options: &Options,
    mut observer: impl FnMut(usize, &Progress) -> ControlFlow<()>,
) -> Result<(EffectiveConductivity, Range<usize>)> {
    let (network, slices) = (Arc::new(MpiNetwork::new(communicator)), &sample.image.slices);
    let (team, ranks) = (network.everyone(), Vec::from_iter(0..network.size));
    let divide = |problem: Problem<'static>, through_slices: usize| {
        split::require_same(&team, &[("the size of the slices and of a voxel", format!("{:?}", problem.grid))])?;
        let mut own = Vec::from_iter(problem.grid.cells.iter().map(|&cells| 0..cells));
        own[through_slices] = slices.clone();
        let mesh = split::window(&team, &ranks, &own, &problem, options)?;
        Ok(Problem { part: Some(Arc::new(mesh)), ..problem })
    };
    let options = options.clone().threads(owner::allowed_threads(options));
    // All ranks decide alike that a solve has not converged, so that error need not wake the others.
    let found = together(&network, Some(Call::Solve), || match sample.solve(&divide, &options, &mut observer) {
        Err(error @ Error::NotConverged(_)) => Ok(Err(error)),
        other => other.map(Ok),
    })?;
    found.map(|found| (found, slices.clone()))
}
