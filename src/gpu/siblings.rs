//! Further back ends on the buffers of a device's levels, so that several sources can be solved side by side.

use super::Device;
use super::rendezvous::Rendezvous;
use crate::discrete::System;
use crate::problem::Result;

impl Device {
    /// Back ends that read this one's levels and share their waits. Each has vectors of its own.
    pub(super) fn make_siblings(&mut self, system: &System, count: usize) -> Result<Vec<Self>> {
        self.prepare_f64(system)?;
        self.finish()?;
        let sibling = |rendezvous| {
            let mut sibling = Self {
                structured_levels: self.structured_levels.clone(),
                aggregation: self.aggregation.clone(),
                f64_blocks: self.f64_blocks.clone(),
                host_residual_cause: self.host_residual_cause,
                has_f64_operator: true,
                ..Self::new(&self.gpu, self.is_double)
            };
            sibling.recorder.rendezvous = Some(rendezvous);
            sibling.buffers = self.buffers.lend(|original| sibling.recorder.allocate(original.size()))?;
            Ok(sibling)
        };
        Rendezvous::group(count).into_iter().map(sibling).collect()
    }
}
