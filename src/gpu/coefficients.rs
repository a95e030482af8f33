//! Assembles the finest operator on the device, from k at the points. That comes from the caller's buffers, with c, or
//! from the host, where it is a third of the bytes of the weights or less.

use super::launch::Launch;
use super::reduction::Merge;
use super::shader::Shader;
use super::store::{Array, MAX_RESULTS};
use super::{Device, DeviceArray};
use crate::discrete::{Faces, System};
use crate::multigrid::hierarchy::BlockId;
use crate::problem::{Error, Result};

/// The survey of k is kept in the last of the results, which no iteration overwrites.
const SURVEY_RESULT: usize = MAX_RESULTS - 1;
const WHOLE: BlockId = BlockId { level: 0, index: 0 };

/// The kernels can take the harmonic mean of values in this range.
const RANGE_OF_K: std::ops::RangeInclusive<f64> = 1e-18..=1e18;

/// The operator of a system, if it is given by a k from which the kernels can form the weights.
pub(super) fn plain_conductivity(system: &System) -> Option<&Faces> {
    let is_whole_box = system.mesh.axes().all(|(axis, _)| system.mesh.points.shape[axis] > 1);
    let faces = system.varying_operator().filter(|faces| !faces.k.is_empty() && system.is_linear() && is_whole_box)?;
    let is_beyond_range = |at: usize| faces.k[at] != 0.0 && !RANGE_OF_K.contains(&faces.k[at]);
    (system.max(|at| is_beyond_range(at).into()) == 0.0).then_some(faces)
}

impl Device {
    /// Sends all that an update needs and that does not depend on k or c.
    pub fn prepare_for_coefficients(&mut self, system: &System) -> Result<()> {
        self.send_boundary_terms(system)?;
        if self.f64_blocks.len() > 1 {
            return Err(Error::DeviceLimit { reason: "an f64 array of the grid is larger than one binding".into() });
        }
        self.provide(WHOLE, Array::Conductivity, 8 * system.len())?;
        self.send(WHOLE, Array::SideLaws, &[&system.side_laws()])?;
        self.review_levels(true)?;
        self.recorder.status()
    }

    fn import(&mut self, system: &System, from: DeviceArray, to: Array) {
        let launch = self.for_each(Shader::Import, system.len()).on_grid(&self.structured_levels[0]);
        let launch = launch.with_f64(&self.gpu.context).with_user_buffer(&system.mesh.points, from);
        self.recorder.dispatch(launch.writes("values", "float64", self.buffers.shared(to)));
    }

    /// Adds `conductance.wgsl`, an array that is zero at the fixed points, and the two forms of the array that a kernel fills.
    fn with_conductance(&self, launch: Launch, system: &System, [mask, exact, packed]: [Array; 3]) -> Launch {
        let (mesh, layout) = (&system.mesh, &self.structured_levels[0]);
        let names = ["strength0", "strength1", "strength2"].into_iter().zip(mesh.points.spacing);
        names
            .fold(launch.with(Shader::Conductance), |launch, (name, h)| launch.float64(name, 1.0 / (h * h)))
            .on_grid(layout)
            .with_f64(&self.gpu.context)
            .with_reciprocal()
            .float64("inverse_scale", 1.0 / system.scale)
            .per_axis("periodic", |axis| layout.periodic[axis].into())
            .per_axis("halved", |axis| (mesh.width(axis, 0) < 1.0).into())
            .reads("k", "float64", self.buffers.shared(Array::Conductivity))
            .reads("volumes", "float64", self.buffers.shared(mask))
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
        let launch = self.with_conductance(launch, system, [Array::Volumes, Array::F64RowSums, Array::RowSums]);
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

    /// Computes the weights from k, once the row sums are in place.
    fn assemble_weights(&mut self, system: &System, mask: Array) {
        let layout = self.structured_levels[0];
        for axis in (0..3).filter(|&axis| axis == 2 || layout.shape[axis] > 1) {
            let launch = self.for_each(Shader::Faces, system.len()).index("axis", [axis]);
            let arrays = [mask, Array::F64Weights(axis), Array::Weights(axis)];
            self.recorder.dispatch(self.with_conductance(launch, system, arrays));
            self.wrap_array(&layout, WHOLE, Array::Weights(axis));
        }
        self.wrap_array(&layout, WHOLE, Array::RowSums);
    }

    /// Sends a [`plain_conductivity`] and the row sums, and computes the rest.
    pub(super) fn assemble_from(&mut self, system: &System, faces: &Faces) -> Result<()> {
        let (k, layout, real) = (&faces.k[..], self.structured_levels[0], if self.is_double { 8 } else { 4 });
        for axis in 0..3 {
            let has_faces = usize::from(axis == 2 || layout.shape[axis] > 1);
            self.provide(WHOLE, Array::F64Weights(axis), has_faces * 8 * k.len())?;
            self.provide(WHOLE, Array::Weights(axis), has_faces * real * layout.len())?;
        }
        self.provide(WHOLE, Array::F64RowSums, 8 * k.len())?;
        self.provide(WHOLE, Array::RowSums, real * layout.len())?;
        self.send(WHOLE, Array::Conductivity, &[k])?;
        // With a constant c, only the points at the sides and next to fixed ones differ from the middle.
        let usual = faces.row_sum[system.mesh.points.offset(layout.shape.map(|len| len / 2))];
        let unusual = (0_u32..).zip(faces.row_sum.iter().copied()).filter(|&(_, row_sum)| row_sum != usual);
        let (offsets, row_sums): (Vec<_>, Vec<_>) = unusual.unzip();
        self.send(WHOLE, Array::UnusualOffsets, &[&offsets])?;
        self.send(WHOLE, Array::UnusualRowSums, &[&row_sums])?;
        let launch = self
            .for_each(Shader::RowSums, k.len())
            .float64("usual", usual)
            .index("count", [offsets.len()])
            .reads("offsets", "u32", self.buffers.shared(Array::UnusualOffsets))
            .reads("exceptions", "float64", self.buffers.shared(Array::UnusualRowSums));
        let arrays = [Array::Conductivity, Array::F64RowSums, Array::RowSums];
        self.recorder.dispatch(self.with_conductance(launch, system, arrays));
        self.assemble_weights(system, Array::Conductivity);
        self.has_f64_operator = true;
        Ok(())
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
        self.reduce(vec![self.rows(system, c.is_some())], Merge::SumsAndMaxima, SURVEY_RESULT);
        self.assemble_weights(system, Array::Volumes);
        self.coarsen_all();
        self.factor_coarsest();
        self.recorder.release(encoder)
    }

    /// Checks the coefficients of the last update that ran.
    pub fn check_coefficients(&mut self) -> Result<()> {
        match self.results(MAX_RESULTS)?[SURVEY_RESULT] {
            [0.0, _, largest, largest_inverse] => {
                self.contrast = Some(largest * largest_inverse).filter(|&contrast| contrast > 0.0);
                Ok(())
            }
            [faults, ..] => Err(Error::invalid(
                "k and c",
                format!(
                    "at {faults} points of the buffers, k is not between 1e-18 and 1e18, or c not between 0 and 1e36"
                ),
            )),
        }
    }
}
