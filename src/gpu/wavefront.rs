//! The legs of a 3D level, with all their sweeps in one dispatch. See `shaders/cycle/wavefront.wgsl`.

use super::Device;
use super::stencil::quads_per_row;
use super::transfer::{is_regular, tensor_transfer};
use crate::mesh::StorageLayout;
use crate::multigrid::backend::Vector::{Correction, Rhs, Work};
use crate::multigrid::backend::{Kernels, Output};
use crate::multigrid::cycle::Leg;
use crate::multigrid::hierarchy::Block;
use crate::multigrid::plan::Smoothing;
use crate::problem::Smoother;
use crate::runtime::simd::Real;
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

/// More sweeps would need too many registers, and leave too little of a tile outside its overlap.
const MAX_SWEEPS: usize = 2;
/// The threads of a tile along a row, and its rows.
const TILE: [usize; 2] = [8, 32];
/// A workgroup marches through as many planes within this range as still leave enough workgroups to fill a large card.
const PLANES: [usize; 2] = [8, 64];
const ENOUGH_GROUPS: usize = 400;

/// Whether a tile can wrap round each periodic axis, which takes whole threads and an unbroken pattern of colours.
fn can_wrap(layout: &StorageLayout) -> bool {
    (0..3).all(|axis| !layout.periodic[axis] || layout.shape[axis].is_multiple_of([2, 2, 8][axis]))
}

impl Device {
    /// Runs a leg, and returns whether the level and the device allow that.
    pub(super) fn marching_leg<T: Real>(
        &mut self,
        blocks @ [fine, coarse]: [&Block<T>; 2],
        leg: Leg,
        smoothing: Smoothing,
        from_zero: bool,
    ) -> bool {
        let threads = TILE[0] * TILE[1];
        let is_short = smoothing.smoother == Smoother::RedBlack && (1..=MAX_SWEEPS).contains(&smoothing.sweeps);
        let suits = |layout: &&StorageLayout| layout.shape[0] > 1 && layout.shape[1] > 1 && can_wrap(layout);
        let Some(layout) = fine
            .operator
            .layout()
            .filter(suits)
            .filter(|_| is_short && self.can_fuse(threads, 8 * threads * size_of::<T>()))
        else {
            return false;
        };
        let halo = 2 * smoothing.sweeps;
        let tiles = [layout.shape[1].div_ceil(TILE[1] - 2 * halo), quads_per_row(layout).div_ceil(TILE[0] - 2)];
        let planes = (layout.shape[0] * tiles[0] * tiles[1] / ENOUGH_GROUPS).clamp(PLANES[0], PLANES[1]);
        let groups = layout.shape[0].div_ceil(planes) * tiles[0] * tiles[1];
        let mut launch = Launch::in_groups(Shader::Wavefront, groups * threads, threads, self.is_double)
            .instructions(2000 * (planes + 2 * halo))
            .serial_waits((planes + 2 * halo) * (halo + 1))
            .count("STAGES", halo)
            .count("WINDOW", halo + 3)
            .flag("FROM_ZERO", from_zero)
            .index("halo", [halo])
            .index("zero", [0])
            .index("planes", [planes])
            .index("first_colour", [smoothing.reversed.into()])
            .index("tiles", tiles)
            .per_axis("periodic", |axis| layout.periodic[axis].into());
        launch = match tensor_transfer(blocks, leg).filter(|(_, tensor)| leg == Leg::Up && is_regular(tensor)) {
            Some(([_, coarser], tensor)) => {
                let correction = self.buffers.get(coarse.id, Correction);
                launch.with(Shader::Interpolate).towards(coarser, tensor).reads("coarse", "vec2<real>", correction)
            }
            None => {
                if leg == Leg::Up {
                    self.recorder.dispatch(self.transfer(blocks, leg));
                }
                launch.with(Shader::NoProlongation)
            }
        };
        let [rhs, x, output] = [Rhs, Correction, Work].map(|vector| self.buffers.get(fine.id, vector));
        let launch = self.with_stencil(launch, fine, smoothing.factor).reads("rhs", "quad", rhs);
        self.recorder.dispatch(launch.writes("x", "quad", x).writes("output", "quad", output));
        if !from_zero {
            self.buffers.adopt_work(fine.id);
        }
        self.wrap(fine);
        if leg == Leg::Down {
            if !from_zero {
                self.evaluate(fine, Output::Residual, [Correction, Work], None);
            }
            self.restrict(fine, coarse);
        }
        true
    }
}
