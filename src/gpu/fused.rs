//! Whole legs of a 2D level in one dispatch.

use super::Device;
use super::launch::Launch;
use super::store::places;
use super::transfer::is_regular;
use crate::interop::Tuning;
use crate::mesh::StorageLayout;
use crate::multigrid::cycle::Leg;
use crate::problem::Smoother;
use crate::runtime::simd::Real;

/// More sweeps would spoil more than the eight columns by which tiles and strips overlap.
const MAX_FUSED_SWEEPS: usize = 3;
/// A tile of `leg.wgsl` has this many threads each way.
const SIDE: usize = 16;
/// Its planes per thread. A GPU has few registers to spare.
const DEPTH: usize = 4;

fn tiles<T>(fine: &StorageLayout, sweeps: usize, is_down: bool, limits: &wgpu::Limits) -> Option<Launch> {
    let threads = limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x) as usize;
    let shared = (8 + DEPTH) * SIDE * SIDE * size_of::<T>();
    let halo = 2 * sweeps + if is_down { 2 } else { 0 };
    let tiles = [fine.shape[0].div_ceil(SIDE * DEPTH - 2 * halo), places(fine).div_ceil(SIDE - 2)];
    (threads >= SIDE * SIDE && shared <= limits.max_compute_workgroup_storage_size as usize).then(|| {
        Launch::in_groups::<T>(&["leg"], tiles[0] * tiles[1] * SIDE * SIDE, SIDE * SIDE)
            .count("DEPTH", DEPTH)
            .index("halo", [halo])
            .index("sweeps", [sweeps])
            .index("tiles_across", [tiles[1]])
    })
}

impl<T: Real> Device<T> {
    /// Runs a leg in one dispatch, if the level allows that.
    pub(super) fn fused_leg(&mut self, rank: usize, leg: Leg, from_zero: bool) -> bool {
        let Some(([fine, coarse], tensor)) = self.tensor(rank, leg) else { return false };
        let (level, is_down) = (self.level(rank), leg == Leg::Down);
        let smoothing = level.smoothing[leg as usize];
        let is_flat = fine.shape[1] == 1 && [0, 2].iter().all(|&axis| tensor.rules[axis].pattern.is_some());
        let is_short = smoothing.smoother == Smoother::RedBlack && (1..=MAX_FUSED_SWEEPS).contains(&smoothing.sweeps);
        if !(is_flat && is_short && is_regular(tensor) && level.sites.is_none()) {
            return false;
        }
        let launch = match self.tuning() {
            Tuning::Plain | Tuning::Software => None,
            Tuning::Hardware => tiles::<T>(fine, smoothing.sweeps, is_down, &self.gpu.context.limits),
        };
        let Some(launch) = launch else { return false };
        let launch = self
            .with_stencil(launch, rank, smoothing.factor)
            .towards(coarse, tensor)
            .flag("DOWN", is_down)
            .flag("FROM_ZERO", from_zero)
            .flag("REVERSED", smoothing.reversed)
            .reads("rhs", "quad", self.buffer(rank, "rhs"))
            .reads("x", "quad", self.buffer(rank, "x"))
            .writes("output", "quad", self.buffer(rank, "spare"))
            .writes("coarse", "vec2<real>", self.buffer(rank + 1, if is_down { "rhs" } else { "x" }));
        self.recorder.dispatch(launch);
        self.swap_with_spare(rank);
        true
    }
}
