//! A whole leg of a 2D level in one dispatch, on overlapping tiles.

use super::stencil::quads_per_row;
use super::transfer::{is_regular, tensor_transfer};
use super::{Device, Tuning};
use crate::mesh::StorageLayout;
use crate::multigrid::backend::Kernels;
use crate::multigrid::backend::Vector::{Correction, Rhs, Work};
use crate::multigrid::cycle::Leg;
use crate::multigrid::hierarchy::{Block, Transfer};
use crate::multigrid::plan::Smoothing;
use crate::problem::Smoother;
use crate::runtime::simd::Real;
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

/// More sweeps would spoil more than the eight columns by which tiles overlap.
const MAX_FUSED_SWEEPS: usize = 3;
/// A tile of `leg.wgsl` has this many threads each way.
const SIDE: usize = 16;
/// The planes that each thread keeps in registers, of which a GPU has few to spare.
const DEPTH: usize = 4;

impl Device {
    /// Whether fused kernels are wanted, and the device allows workgroups of this size and with this much memory.
    pub(super) fn can_fuse(&self, threads: usize, shared_bytes: usize) -> bool {
        let limits = &self.gpu.context.limits;
        let most_threads = limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x);
        self.gpu.tuning == Tuning::Hardware
            && threads <= most_threads as usize
            && shared_bytes <= limits.max_compute_workgroup_storage_size as usize
    }

    /// Runs a leg, and returns whether the level and the device allow that.
    pub(super) fn tiled_leg<T: Real>(
        &mut self,
        blocks @ [fine, coarse]: [&Block<T>; 2],
        leg: Leg,
        smoothing: Smoothing,
        from_zero: bool,
    ) -> bool {
        let is_down = leg == Leg::Down;
        let tensor = tensor_transfer(blocks, leg)
            .filter(|(_, tensor)| is_regular(tensor) && [0, 2].iter().all(|&axis| tensor.axes[axis].pattern.is_some()));
        let can_be_alone = matches!(fine.transfer, Some(Transfer::OnDevice(_))) && is_down == from_zero;
        let is_2d =
            |layout: &&StorageLayout| layout.shape[0] > 1 && layout.shape[1] == 1 && layout.periodic == [false; 3];
        let fits = self.can_fuse(SIDE * SIDE, (8 + DEPTH) * SIDE * SIDE * size_of::<T>());
        let is_short = smoothing.smoother == Smoother::RedBlack && (1..=MAX_FUSED_SWEEPS).contains(&smoothing.sweeps);
        let suits = fits && is_short && (tensor.is_some() || can_be_alone);
        let Some(layout) = fine.operator.layout().filter(is_2d).filter(|_| suits) else { return false };
        let halo = 2 * smoothing.sweeps + if is_down { 2 } else { 0 };
        let tiles = [layout.shape[0].div_ceil(SIDE * DEPTH - 2 * halo), quads_per_row(layout).div_ceil(SIDE - 2)];
        let launch = Launch::in_groups(Shader::Leg, tiles[0] * tiles[1] * SIDE * SIDE, SIDE * SIDE, self.is_double)
            .instructions(2000 * smoothing.sweeps)
            .serial_waits(2 + (2 * smoothing.sweeps + 2) * DEPTH)
            .count("DEPTH", DEPTH)
            .index("halo", [halo])
            .index("zero", [0])
            .index("sweeps", [smoothing.sweeps])
            .index("tiles_across", [tiles[1]]);
        let [rhs, x, output] = [Rhs, Correction, Work].map(|vector| self.buffers.get(fine.id, vector));
        let launch = self
            .with_stencil(launch, fine, smoothing.factor)
            .flag("DOWN", is_down)
            .flag("FROM_ZERO", from_zero)
            .flag("REVERSED", smoothing.reversed)
            .reads("rhs", "quad", rhs)
            .writes("output", "quad", output);
        if let Some(([_, coarser], tensor)) = tensor {
            let below = self.buffers.get(coarse.id, if is_down { Rhs } else { Correction });
            let launch = launch.with(Shader::LegTransfer).towards(coarser, tensor).reads("x", "quad", x);
            self.recorder.dispatch(launch.writes("coarse", "vec2<real>", below));
        } else if is_down {
            self.recorder.dispatch(launch.with(Shader::LegAlone).writes("x", "quad", x));
            self.restrict(fine, coarse);
            return true;
        } else {
            self.recorder.dispatch(self.transfer(blocks, leg));
            self.recorder.dispatch(launch.with(Shader::LegAlone).writes("x", "quad", x));
        }
        self.buffers.adopt_work(fine.id);
        true
    }
}
