//! A whole leg of a 2D level in one dispatch, on overlapping tiles.

use super::launch::Launch;
use super::shader::Shader;
use super::stencil::quads_per_row;
use super::transfer::{is_regular, tensor_transfer};
use super::{Device, Tuning};
use crate::multigrid::backend::Vector::{Correction, Rhs, Work};
use crate::multigrid::cycle::Leg;
use crate::multigrid::hierarchy::Block;
use crate::multigrid::plan::Smoothing;
use crate::problem::Smoother;
use crate::runtime::simd::Real;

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

    /// The dispatch for a leg, if the level and the device allow one. It writes to the work vector.
    pub(super) fn tiled_leg<T: Real>(&self, blocks: [&Block<T>; 2], leg: Leg, smoothing: Smoothing) -> Option<Launch> {
        let ([fine, coarse], tensor) = tensor_transfer(blocks, leg)?;
        let fits = self.can_fuse(SIDE * SIDE, (8 + DEPTH) * SIDE * SIDE * size_of::<T>());
        let is_2d = fine.shape[1] == 1 && [0, 2].iter().all(|&axis| tensor.axes[axis].pattern.is_some());
        let is_short = smoothing.smoother == Smoother::RedBlack && (1..=MAX_FUSED_SWEEPS).contains(&smoothing.sweeps);
        if !(fits && is_2d && is_short && is_regular(tensor)) {
            return None;
        }
        let (is_down, [block, below]) = (leg == Leg::Down, blocks.map(|block| block.id));
        let halo = 2 * smoothing.sweeps + if is_down { 2 } else { 0 };
        let tiles = [fine.shape[0].div_ceil(SIDE * DEPTH - 2 * halo), quads_per_row(fine).div_ceil(SIDE - 2)];
        let launch = Launch::in_groups(Shader::Leg, tiles[0] * tiles[1] * SIDE * SIDE, SIDE * SIDE, self.is_double)
            .instructions(2000 * smoothing.sweeps)
            .serial_waits(2 + (2 * smoothing.sweeps + 2) * DEPTH)
            .count("DEPTH", DEPTH)
            .index("halo", [halo])
            .index("zero", [0])
            .index("sweeps", [smoothing.sweeps])
            .index("tiles_across", [tiles[1]]);
        let launch = self
            .with_stencil(launch, blocks[0], smoothing.factor)
            .towards(coarse, tensor)
            .flag("DOWN", is_down)
            .flag("REVERSED", smoothing.reversed)
            .reads("rhs", "quad", self.buffers.get(block, Rhs))
            .reads("x", "quad", self.buffers.get(block, Correction))
            .writes("output", "quad", self.buffers.get(block, Work))
            .writes("coarse", "vec2<real>", self.buffers.get(below, if is_down { Rhs } else { Correction }));
        Some(launch)
    }
}
