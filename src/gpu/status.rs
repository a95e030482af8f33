//! What recorded cycles have achieved, written to a buffer of the caller's.

use super::Device;
use super::correct::SMALL_NORM_FACTOR;
use super::reduction::Merge;
use super::store::{Array, NORM_RESULTS, SURVEY_RESULT};
use crate::discrete::System;
use crate::multigrid::hierarchy::BlockId;
use crate::problem::{Options, Result};
use crate::webgpu::shader::Shader;

/// What [`DeviceSolver::record_checked_cycles`](crate::interop::DeviceSolver::record_checked_cycles) writes. In WGSL it is
/// `struct { residual: f32, flags: u32 }`.
#[derive(Clone, Copy, Debug, Default, PartialEq, bytemuck::Zeroable, bytemuck::Pod)]
#[repr(C)]
pub struct DeviceStatus {
    /// The norm of the last residual over that of u = 0, as in a report. It is 3e38 if either is not finite.
    pub residual: f32,
    /// A sum of the constants below. All is well if it is [`Self::CONVERGED`] alone.
    pub flags: u32,
}

impl DeviceStatus {
    /// The residual meets the tolerance or the absolute tolerance, and the input is sound.
    pub const CONVERGED: u32 = 1;
    /// The last update had a k or a c out of range.
    pub const BAD_COEFFICIENTS: u32 = 2;
    /// A closed box has a net source that a solve would refuse. It has been removed.
    pub const IMBALANCE: u32 = 4;
    /// Some coarse levels did not fit and were left out, so cycles gain little. A call of `solve` makes room.
    pub const LEVELS_OUTGROWN: u32 = 8;
}

impl Device {
    pub fn accept_status(&mut self, status: &wgpu::Buffer) -> Result<()> {
        self.borrow_buffer("status", status, size_of::<DeviceStatus>() as u64)
    }

    fn record_norm(&mut self, system: &System, result: usize) {
        self.reduce(self.residuals(system, 1.0 / system.scale, false), Merge::Sums, result);
    }

    /// Records the norm of the source, which is the residual of u = 0.
    pub(super) fn record_reference(&mut self, system: &System) {
        self.erase(BlockId::default(), Array::Iterate);
        self.record_norm(system, NORM_RESULTS[0]);
    }

    /// Records the last residual and the verdict on it.
    pub fn record_status(&mut self, system: &System, options: &Options, status: &wgpu::Buffer) {
        self.record_norm(system, NORM_RESULTS[1]);
        let closed = system.regions.floating.first().filter(|_| !options.remove_imbalance);
        let [results, totals] = [Array::Results, closed.map_or(Array::Results, |_| Array::Totals)];
        let launch = self
            .with_plan_of_levels(self.for_each(Shader::Status, 1))
            .with_f64(&self.gpu.context)
            .count("CONVERGED", DeviceStatus::CONVERGED as usize)
            .count("BAD_COEFFICIENTS", DeviceStatus::BAD_COEFFICIENTS as usize)
            .count("IMBALANCE", DeviceStatus::IMBALANCE as usize)
            .count("LEVELS_OUTGROWN", DeviceStatus::LEVELS_OUTGROWN as usize)
            .index("norms", NORM_RESULTS)
            .index("survey", [SURVEY_RESULT])
            .index("is_closed", [closed.is_some().into()])
            .real("magnification", [SMALL_NORM_FACTOR])
            .real("tolerance", [options.tolerance])
            .real("absolute_goal", [options.absolute_tolerance * (system.unknowns as f64).sqrt() / system.scale])
            .float64("most_imbalance", System::MAX_IMBALANCE)
            .float64("negligible_net", closed.map_or(0.0, |region| options.absolute_tolerance * region.volume))
            .reads("results", "quad", self.buffers.shared(results))
            .reads("totals", "float64", self.buffers.shared(totals))
            .writes("status", "u32", status);
        self.recorder.dispatch(launch.moving(0));
    }
}
