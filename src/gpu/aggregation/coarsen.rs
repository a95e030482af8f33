//! The dispatches that make each level from the one before.
//!
//! Their scratch arrays are the vectors of the cycle, which hold nothing between two cycles.

use super::storage::MAX_NUMBERING_GROUPS;
use super::{Aggregation, Device, Part};
use crate::gpu::stencil::WEIGHTS;
use crate::gpu::store::Array;
use crate::multigrid::aggregation::{DOMINANT_ROW_SUM, GAMMA, LONGEST_CHAIN, STRONG_SHARE};
use crate::multigrid::backend::Vector::{Correction, Rhs, Work};
use crate::webgpu::launch::{GROUP, Launch};
use crate::webgpu::shader::Shader;

impl Device {
    /// Binds what a step of coarsening needs to read the graph of the level `fine`. With the finest operator that takes all
    /// eight bindings, so each step gets only what it uses.
    fn coarsening(&self, launch: Launch, fine: usize) -> Launch {
        let (step, array) = (launch.variant.shaders[0], |array: Array| self.buffers.shared(array));
        let mut launch = launch
            .with(Shader::Workspace)
            .count("LONGEST_CHAIN", LONGEST_CHAIN)
            .real("strong_share", [STRONG_SHARE])
            .real("dominant_row_sum", [DOMINANT_ROW_SUM])
            .real("half_gamma", [0.5 * GAMMA])
            .writes("graph", "u32", self.part(Part::Graph))
            .writes("labels", "atomic<u32>", array(Rhs.into()));
        if step != Shader::Galerkin {
            launch = launch.writes("tallies", "atomic<u32>", array(Correction.into()));
        }
        if step != Shader::Number {
            launch = launch.writes("resistances", "real", array(Work.into()));
        }
        if step == Shader::Enlist {
            return launch;
        }
        if fine > 0 || step == Shader::Galerkin {
            launch = launch.writes("entries", "Link", self.part(Part::Entries));
        }
        if fine > 0 || step == Shader::Number {
            launch = launch.writes("cells", "u32", self.part(Part::Vectors));
        }
        if fine > 0 {
            return launch.with(Shader::CoarseGraph).with(Shader::Cells);
        }
        let arrays = WEIGHTS.into_iter().zip([0, 1, 2].map(Array::Weights)).chain([("row_sums", Array::RowSums)]);
        let launch = launch.with(Shader::FinestGraph).on_grid(&self.structured_levels[0]);
        arrays.fold(launch, |launch, (name, weights)| launch.reads(name, "real", array(weights)))
    }

    pub(in crate::gpu) fn coarsen_all(&mut self) {
        let Aggregation { room, depth, ref sizes, .. } = *self.aggregation();
        let (sizes, links) = (sizes.clone(), room.batch + 1);
        for fine in 0..depth {
            let threads = |level: usize| (room.finest >> level).max(GROUP).next_multiple_of(GROUP);
            let each_point =
                |shader, level| self.on_level(self.for_each(shader, threads(level)).with(Shader::EachPoint), level);
            let groups = threads(fine).div_ceil(4 * GROUP).min(MAX_NUMBERING_GROUPS);
            let numbering = |is_first_pass| {
                let launch = Launch::new(Shader::Number, groups * GROUP, self.is_double);
                self.on_level(launch.flag("FIRST_PASS", is_first_pass), fine)
            };
            let size = sizes.get(fine).copied().unwrap_or(0);
            let (row, run) = (if fine == 0 { 4 } else { 2 * links + 3 }, size / (groups * GROUP) + 1);
            // Each step comes with the words that it moves for a fine point, and with a thread's waits for memory.
            let steps = [
                (each_point(Shader::Resistance, fine), row + 3, 3 + links),
                (each_point(Shader::Pieces, fine), row + 7, 3 + 4 * links),
                (each_point(Shader::Adopt, fine), 8, 8 + (LONGEST_CHAIN + 2) * 2 * links),
                (numbering(true), 2, 2 + 2 * run),
                (numbering(false), 5, 2 + 5 * run + groups.div_ceil(GROUP)),
                (each_point(Shader::Enlist, fine), 6, 7),
                (each_point(Shader::Galerkin, fine + 1), row + 4 + links, (6 + 3 * links) << (room.batch / 2)),
            ];
            for (step, words, waits) in steps {
                let launch = self.coarsening(step, fine).moving(size * words * self.real_bytes());
                self.recorder.dispatch(launch.serial_waits(waits));
            }
        }
        // The padding of a vector must be zero.
        let vectors = [("first", Rhs), ("second", Correction), ("third", Work)];
        let launch = self.for_each(Shader::ClearThree, self.structured_levels[0].len() * self.real_bytes() / 16);
        let bind = |launch: Launch, (name, vector)| {
            launch.writes(name, "vec4<u32>", self.buffers.shared(Array::Vector(vector)))
        };
        self.recorder.dispatch(vectors.into_iter().fold(launch, bind));
    }

    pub(in crate::gpu) fn factor_coarsest(&mut self) {
        let (room, first_small_level) = (self.aggregation().room, self.aggregation().full.first_small_level);
        let launch = self
            .on_level(Launch::new(Shader::Factor, GROUP, self.is_double).with(Shader::CoarseGraph), first_small_level)
            .writes("factors", "real", self.part(Part::Factors))
            .reads("graph", "u32", self.part(Part::Graph))
            .reads("entries", "Link", self.part(Part::Entries));
        let bytes = self.part(Part::Factors).size() as usize;
        self.recorder.dispatch(launch.moving(bytes).serial_waits(8 + 4 * room.batch));
    }
}
