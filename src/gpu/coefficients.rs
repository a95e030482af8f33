//! A finest operator that the device keeps as k at the points. That is a third of the bytes of the f64 weights or less, on the
//! bus and in memory, and the kernels compute the weights as they need them.

use super::Device;
use super::exceptions::Exceptions;
use super::stencil::WEIGHTS;
use super::store::{Array, WHOLE};
use crate::discrete::{Faces, System};
use crate::problem::Result;
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

/// The kernels can take the harmonic mean of values in this range.
pub(crate) const RANGE_OF_K: std::ops::RangeInclusive<f64> = 1e-18..=1e18;

/// The operator of a system, if it is given by a k from which the kernels can form the weights.
pub(super) fn plain_conductivity(system: &System) -> Option<&Faces> {
    let is_whole_box = system.mesh.axes().all(|(axis, _)| system.mesh.points.shape[axis] > 1);
    let faces = system.varying_operator().filter(|faces| !faces.k.is_empty() && system.is_linear() && is_whole_box)?;
    let is_beyond_range = |at: usize| faces.k[at] != 0.0 && !RANGE_OF_K.contains(&faces.k[at]);
    (system.max(|at| is_beyond_range(at).into()) == 0.0).then_some(faces)
}

impl Launch {
    /// Adds `conductance.wgsl` to a kernel that has the grid and f64.
    pub(super) fn with_conductance(self, system: &System) -> Self {
        let names = ["strength0", "strength1", "strength2"].into_iter().zip(system.mesh.points.spacing);
        names
            .fold(self.with(Shader::Conductance), |launch, (name, h)| launch.float64(name, 1.0 / (h * h)))
            .with_reciprocal()
            .per_axis("periodic", |axis| system.mesh.periodic[axis].into())
            .per_axis("halved", |axis| (system.mesh.width(axis, 0) < 1.0).into())
    }

    /// Lists the axes that have faces.
    pub(super) fn along_faces(self, system: &System) -> Self {
        let axes: Vec<_> = (0..3).filter(|&axis| system.mesh.points.shape[axis] > 1).collect();
        self.index("axis_count", [axes.len()]).per_axis("axes", |turn| axes.get(turn).copied().unwrap_or(0))
    }
}

impl Device {
    /// The f64 row sums, and whether there is one for every point.
    pub(super) fn f64_row_sums(&self) -> (&wgpu::Buffer, bool) {
        match self.buffers.find(WHOLE, Array::F64RowSums) {
            Some(dense) => (dense, true),
            None => (self.buffers.shared(Array::UnusualRowSums), false),
        }
    }

    /// Adds `material.wgsl` and its arrays.
    pub(super) fn with_material(&self, launch: Launch, system: &System) -> Launch {
        let (row_sums, is_dense) = self.f64_row_sums();
        self.with_exceptions(
            launch.with(Shader::Material).with_conductance(system),
            WHOLE,
            Array::RowSumPlaces,
            is_dense,
        )
        .reads("k", "float64", self.buffers.shared(Array::Conductivity))
        .reads("row_sums", "float64", row_sums)
    }

    /// A kernel over the points of the grid that fills arrays of the finest level.
    pub(super) fn assembly(&self, launch: Launch, system: &System) -> Launch {
        launch
            .on_grid(&self.structured_levels[0])
            .with_f64(&self.gpu.context)
            .float64("inverse_scale", 1.0 / system.scale)
    }

    /// Refreshes the ghosts of the finest operator along its periodic axes.
    pub(super) fn wrap_operator(&mut self) {
        let layout = self.structured_levels[0];
        let weights = (0..3).filter(|&axis| layout.shape[axis] > 1).map(Array::Weights);
        weights.chain([Array::RowSums]).for_each(|array| self.wrap_array(&layout, WHOLE, array));
    }

    /// Sends a [`plain_conductivity`] and the row sums, and computes the rest.
    pub(super) fn assemble_from(&mut self, system: &System, faces: &Faces) -> Result<()> {
        let (layout, bytes) = (self.structured_levels[0], self.structured_levels[0].len() * self.real_bytes());
        for axis in 0..3 {
            self.provide(WHOLE, Array::Weights(axis), usize::from(axis == 2 || layout.shape[axis] > 1) * bytes)?;
        }
        self.provide(WHOLE, Array::RowSums, bytes)?;
        self.send(WHOLE, Array::Conductivity, &[&faces.k])?;
        // With a constant c, only the points at the sides and next to fixed ones differ from the middle.
        let usual = faces.row_sum[system.mesh.points.offset(layout.shape.map(|len| len / 2))];
        let unusual = Exceptions::among(system.len(), |at| faces.row_sum[at] != usual);
        self.send(WHOLE, Array::RowSumPlaces, &[&unusual.places()])?;
        self.send(WHOLE, Array::UnusualRowSums, &[&unusual.array(usual, |at| faces.row_sum[at])])?;
        let launch = self.assembly(self.for_each(Shader::Faces, system.len()), system).along_faces(system);
        let outputs = WEIGHTS.into_iter().zip([0, 1, 2].map(Array::Weights)).chain([("packed", Array::RowSums)]);
        let bind = |launch: Launch, (name, array)| launch.writes(name, "real", self.buffers.shared(array));
        self.recorder.dispatch(outputs.fold(self.with_material(launch, system), bind).serial_waits(12));
        self.wrap_operator();
        self.has_f64_operator = true;
        Ok(())
    }
}
