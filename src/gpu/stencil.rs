//! Tells a kernel the layout and the operator of a structured block.

use super::Device;
use super::store::Array;
use crate::mesh::StorageLayout;
use crate::multigrid::aggregation::SAME_COLOUR_WEIGHT;
use crate::multigrid::backend::Vector;
use crate::multigrid::hierarchy::{Block, BlockId};
use crate::multigrid::operator::Operator;
use crate::runtime::simd::Real;
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

/// The names by which shaders know the weights along each axis.
pub(super) const WEIGHTS: [&str; 3] = ["faces0", "faces1", "faces2"];

/// The quads in half a row. A thread takes one quad of each parity, which is eight columns.
pub(super) fn quads_per_row(layout: &StorageLayout) -> usize {
    layout.shape[2].div_ceil(8)
}

/// The threads that cover a block when each takes eight columns.
pub(super) fn quad_threads(layout: &StorageLayout) -> usize {
    layout.shape[0] * layout.shape[1] * quads_per_row(layout)
}

/// The distances, in quads, to the next plane, the next row, the odd columns and the first point.
pub(super) fn steps(layout: &StorageLayout) -> [usize; 4] {
    [layout.steps[0], layout.steps[1], layout.odd_start(), layout.row_start(0, 0)].map(|slots| slots / 4)
}

impl Launch {
    /// Adds `grid.wgsl` and its parameters.
    pub fn on_grid(self, layout: &StorageLayout) -> Self {
        let [planes, rows, columns] = layout.shape;
        self.with(Shader::Grid)
            .flag("PLANES", planes > 1)
            .flag("IS_3D", rows > 1)
            .index("shape", [planes, rows, columns, quads_per_row(layout)])
            .index("steps", steps(layout))
    }
}

impl Device {
    /// Adds a structured block's operator, with the factor that it is relaxed by.
    pub(super) fn with_stencil<T: Real>(&self, launch: Launch, block: &Block<T>, factor: f64) -> Launch {
        let launch = launch.with(Shader::Stencil).real("factor", [factor]);
        match &block.operator {
            Operator::Uniform(layout, uniform) => {
                let names = [
                    ["unknowns0", "middle0", "ends0"],
                    ["unknowns1", "middle1", "ends1"],
                    ["unknowns2", "middle2", "ends2"],
                ];
                let mut launch = launch.on_grid(layout).with(Shader::Uniform).real("reaction", [uniform.reaction]);
                for ((axis, k), [unknowns, middle, ends]) in uniform.axes.iter().zip(uniform.strengths).zip(names) {
                    launch = launch
                        .index(unknowns, [axis.unknowns.start, axis.unknowns.end])
                        .real(
                            middle,
                            [k * axis.coupling, k * axis.end_couplings[0], k * axis.end_couplings[1], axis.width],
                        )
                        .real(
                            ends,
                            [axis.extra_widths[0], axis.extra_widths[1], k * axis.row_sums[0], k * axis.row_sums[1]],
                        );
                }
                match self.buffers.find(block.id, Array::Slopes) {
                    Some(slopes) => launch.with(Shader::WithSlopes).reads("slopes", "quad", slopes),
                    None => launch.with(Shader::NoSlopes),
                }
            }
            Operator::Varying(layout, varying) => {
                let backward = if varying.backward.is_some() { layout.len() / 4 } else { 0 };
                let mut launch = launch
                    .on_grid(layout)
                    .with(Shader::Varying)
                    .index("backward", [backward])
                    .flag("IS_DAMPED", varying.damped.as_flattened().contains(&true))
                    .real("damping", [SAME_COLOUR_WEIGHT - 1.0])
                    .per_axis("damped_first", |axis| varying.damped[axis][0].into())
                    .per_axis("damped_last", |axis| varying.damped[axis][1].into());
                for (axis, name) in WEIGHTS.into_iter().enumerate() {
                    launch = launch.reads(name, "quad", self.buffers.get(block.id, Array::Weights(axis)));
                }
                launch.reads("row_sums", "quad", self.buffers.get(block.id, Array::RowSums))
            }
            Operator::Aggregated(_) | Operator::Sparse(_) => unreachable!("the block is structured"),
        }
    }

    /// Refreshes the ghosts of a block's correction along its periodic axes.
    pub(super) fn wrap<T: Real>(&mut self, block: &Block<T>) {
        block.operator.layout().inspect(|layout| self.wrap_array(layout, block.id, Vector::Correction.into()));
    }

    pub(super) fn wrap_array(&mut self, layout: &StorageLayout, block: BlockId, array: Array) {
        let periodic_axes = (0..3).filter(|&axis| layout.periodic[axis]);
        let Some(threads) = periodic_axes.map(|axis| layout.points() / layout.shape[axis]).max() else { return };
        let launch = self
            .for_each(Shader::Wrap, threads)
            .on_grid(layout)
            .per_axis("periodic", |axis| layout.periodic[axis].into());
        self.recorder.dispatch(launch.writes("x", "real", self.buffers.get(block, array)));
    }
}
