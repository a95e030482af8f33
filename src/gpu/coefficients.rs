//! Builds the operator and its geometric coarse levels on the device, from k and c in the caller's buffers.
//!
//! The host has built the same levels for constant coefficients. That fixes their shapes and transfers, and the kernels
//! here overwrite their weights.

use super::launch::Launch;
use super::shader::Shader;
use super::store::{Array, MAX_RESULTS};
use super::transfer::tap_tables;
use super::{Device, DeviceArray};
use crate::discrete::System;
use crate::mesh::StorageLayout;
use crate::multigrid::cycle::Leg;
use crate::multigrid::hierarchy::BlockId;
use crate::multigrid::transfer::TensorTransfer;
use crate::problem::{Error, Result};

/// The survey of k is kept in the last of the results, which no iteration overwrites.
const SURVEY_RESULT: usize = MAX_RESULTS - 1;

fn whole(level: usize) -> BlockId {
    BlockId { level, index: 0 }
}

/// The coefficient arrays of a level, each with the axis across which it holds weights, or with none for the row sums.
fn arrays(layout: &StorageLayout) -> impl Iterator<Item = (Option<usize>, Array)> + use<> {
    let shape = layout.shape;
    let weights =
        (0..3).filter(move |&axis| axis == 2 || shape[axis] > 1).map(|axis| (Some(axis), Array::Weights(axis)));
    weights.chain([(None, Array::RowSums)])
}

impl Device {
    /// Sends all that an update needs and that does not depend on k or c.
    pub fn prepare_for_coefficients(&mut self, system: &System) -> Result<()> {
        self.send_boundary_terms(system)?;
        if self.f64_blocks.len() > 1 {
            return Err(Error::DeviceLimit { reason: "an f64 array of the grid is larger than one binding".into() });
        }
        self.provide(whole(0), Array::Conductivity, 8 * system.len())?;
        self.send(whole(0), Array::SideLaws, &[&system.side_laws()])?;
        let mut axes = system.uniform.axes.clone();
        for (level, coarse) in self.structured_levels.clone().iter().enumerate().skip(1) {
            let coarsens = [0, 1, 2].map(|axis| coarse.shape[axis] < axes[axis].len);
            for (normal, _) in arrays(coarse) {
                let tables = tap_tables(&TensorTransfer::of_coefficients(&axes, coarsens, normal), Leg::Down);
                self.send(whole(level), Array::CoefficientTaps(normal), &[&tables])?;
            }
            (0..3).filter(|&axis| coarsens[axis]).for_each(|axis| axes[axis] = axes[axis].coarsened());
        }
        self.recorder.status()
    }

    fn import(&mut self, system: &System, from: DeviceArray, to: Array) {
        let launch = self.for_each(Shader::Import, system.len()).on_grid(&self.structured_levels[0]);
        let launch = launch.with_f64(&self.gpu.context).with_user_buffer(&system.mesh.points, from);
        self.recorder.dispatch(launch.writes("values", "float64", self.buffers.shared(to)));
    }

    /// Adds `conductance.wgsl`, and the two forms of the array that a kernel fills.
    fn with_conductance(&self, launch: Launch, system: &System, [exact, packed]: [Array; 2]) -> Launch {
        let (mesh, layout) = (&system.mesh, &self.structured_levels[0]);
        let names = ["strength0", "strength1", "strength2"].into_iter().zip(mesh.points.spacing);
        names
            .fold(launch.with(Shader::Conductance), |launch, (name, h)| launch.float64(name, 1.0 / (h * h)))
            .on_grid(layout)
            .with_f64(&self.gpu.context)
            .float64("inverse_scale", 1.0 / system.scale)
            .index("newton_steps", [2])
            .per_axis("periodic", |axis| layout.periodic[axis].into())
            .per_axis("halved", |axis| (mesh.width(axis, 0) < 1.0).into())
            .reads("k", "float64", self.buffers.shared(Array::Conductivity))
            .reads("volumes", "float64", self.buffers.shared(Array::Volumes))
            .writes("exact", "float64", self.buffers.shared(exact))
            .writes("packed", "real", self.buffers.shared(packed))
    }

    /// The kernel for the row sums. Without a buffer for c, it is the system's constant.
    fn rows(&self, system: &System, has_c: bool) -> Launch {
        let (mesh, jumps) = (&system.mesh, system.periodic_jumps());
        // The only point of a periodic axis has no face along it.
        let axes =
            mesh.axes().map(|(axis, _)| axis).filter(|&axis| !mesh.periodic[axis] || mesh.points.shape[axis] > 1);
        let axes: Vec<_> = axes.collect();
        let launch = Launch::new(Shader::Rows, system.len(), self.is_double);
        let launch = self.with_conductance(launch, system, [Array::F64RowSums, Array::RowSums]);
        (["jump0", "jump1", "jump2"].into_iter().zip(jumps))
            .fold(launch, |launch, (name, jump)| launch.float64(name, jump))
            .flag("HAS_C", has_c)
            .float64("c", system.uniform.reaction)
            .index("side_count", [2 * axes.len()])
            .per_axis("axes", |turn| axes.get(turn).copied().unwrap_or(0))
            .per_axis("lower_sides", |axis| system.side_law_start(axis, 0))
            .per_axis("upper_sides", |axis| system.side_law_start(axis, 1))
            .reads("sides", "float64", self.buffers.shared(Array::SideLaws))
            .writes("boundary_terms", "float64", self.buffers.shared(Array::BoundaryTerms))
    }

    /// Records the whole update into the caller's encoder.
    pub fn record_coefficients(
        &mut self,
        system: &System,
        (k, c): (DeviceArray, Option<DeviceArray>),
        encoder: &mut wgpu::CommandEncoder,
    ) -> Result<()> {
        self.borrow(system, "k", k)?;
        c.map(|c| self.borrow(system, "c", c)).transpose()?;
        self.recorder.hold();
        self.import(system, k, Array::Conductivity);
        c.inspect(|&c| self.import(system, c, Array::F64RowSums));
        let partials = self.reduce_partly(vec![self.rows(system, c.is_some())], 0);
        self.total(partials, SURVEY_RESULT);
        let layouts = self.structured_levels.clone();
        for (level, layout) in layouts.iter().enumerate() {
            for (normal, array) in arrays(layout) {
                if let Some(finer) = level.checked_sub(1) {
                    let launch = self
                        .for_each(Shader::Coarsen, layout.points())
                        .on_grid(layout)
                        .by_taps(
                            [&layouts[finer], layout],
                            self.buffers.get(whole(level), Array::CoefficientTaps(normal)),
                        )
                        .reads("input", "real", self.buffers.get(whole(finer), array))
                        .writes("output", "real", self.buffers.get(whole(level), array));
                    self.recorder.dispatch(launch);
                } else if let Some(axis) = normal {
                    let launch = self.for_each(Shader::Faces, system.len()).index("axis", [axis]);
                    self.recorder.dispatch(self.with_conductance(launch, system, [Array::F64Weights(axis), array]));
                }
                self.wrap_array(layout, whole(level), array);
            }
        }
        let launch = self
            .for_each(Shader::Invert, 1)
            .reads("row_sums", "real", self.buffers.get(whole(layouts.len() - 1), Array::RowSums))
            .reads("slots", "u32", self.buffers.shared(Array::Slots))
            .writes("inverse", "real", self.buffers.shared(Array::Inverse));
        self.recorder.dispatch(launch);
        self.recorder.release(encoder)
    }

    /// Checks the coefficients of the last update that ran, and returns the largest k over the least.
    pub fn surveyed_contrast(&mut self) -> Result<f64> {
        match self.results(MAX_RESULTS)?[SURVEY_RESULT] {
            [0.0, _, greatest, inverse_of_least] => Ok((greatest * inverse_of_least).max(1.0)),
            [faults, ..] => Err(Error::invalid(
                "k and c",
                format!(
                    "at {faults} points of the buffers, k is not between 1e-18 and 1e18, or c not between 0 and 1e36"
                ),
            )),
        }
    }
}
