//! Whole legs of a 2D level in one dispatch.

use super::Device;
use super::launch::Launch;
use super::store::places;
use super::transfer::is_regular;
use crate::interop::Tuning;
use crate::multigrid::cycle::Leg;
use crate::multigrid::packing::Packing;
use crate::options::Smoother;
use crate::simd::Real;

/// More sweeps would spoil more than the eight columns by which tiles and strips overlap.
const MAX_FUSED_SWEEPS: usize = 3;
/// A tile of `leg.wgsl` has this many threads each way.
const SIDE: usize = 16;
/// Its planes per thread. A GPU has few registers to spare.
const DEPTH: usize = 4;
/// The places that a strip of `march.wgsl` owns. Wider ones gain little and take longer to compile.
const STRIP_WIDTH: usize = 4;
/// Its least and greatest number of planes.
const STRIP_SPAN: [usize; 2] = [16, 128];
/// A software adapter gives each workgroup to one core, and there are few strips.
const STRIP_GROUP: usize = 16;

fn tiles<T>(fine: &Packing, sweeps: usize, is_down: bool, limits: &wgpu::Limits) -> Option<Launch> {
    let threads = limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x) as usize;
    let shared = (8 + DEPTH) * SIDE * SIDE * size_of::<T>();
    let halo = 2 * sweeps + if is_down { 2 } else { 0 };
    let tiles = [fine.shape[0].div_ceil(SIDE * DEPTH - 2 * halo), places(fine).div_ceil(SIDE - 2)];
    (threads >= SIDE * SIDE && shared <= limits.max_compute_workgroup_storage_size as usize).then(|| {
        Launch::in_groups::<T>(&["leg", "block"], tiles[0] * tiles[1] * SIDE * SIDE, SIDE * SIDE)
            .count("DEPTH", DEPTH)
            .index("halo", [halo])
            .index("sweeps", [sweeps])
            .index("tiles_across", [tiles[1]])
    })
}

fn strips<T>(fine: &Packing, sweeps: usize) -> Launch {
    let span = fine.shape[0].div_ceil(8).clamp(STRIP_SPAN[0], STRIP_SPAN[1]);
    let span = fine.shape[0].div_ceil(fine.shape[0].div_ceil(span)).next_multiple_of(2);
    let strips = places(fine).div_ceil(STRIP_WIDTH);
    Launch::in_groups::<T>(&["march", "block", "each"], strips * fine.shape[0].div_ceil(span), STRIP_GROUP)
        .count("WIDTH", STRIP_WIDTH + 2)
        .count("PASSES", 2 * sweeps)
        .count("DEPTH", 2 * sweeps + 4)
        .index("strips", [strips])
        .index("span", [span])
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
            Tuning::Plain => None,
            Tuning::Hardware => tiles::<T>(fine, smoothing.sweeps, is_down, &self.gpu.context.limits),
            Tuning::Software => Some(strips::<T>(fine, smoothing.sweeps)),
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
