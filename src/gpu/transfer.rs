//! The kernels that join two levels: the plain transfers, and whole legs in one pass.

use super::Device;
use super::launch::Launch;
use super::store::{PROLONGATION, RESTRICTION, lines, places, steps};
use crate::error::Result;
use crate::interop::Tuning;
use crate::multigrid::cycle::Leg;
use crate::multigrid::hierarchy::Transfer;
use crate::multigrid::packing::Packing;
use crate::multigrid::rule::{Rule, Taps, Tensor};
use crate::options::Smoother;
use crate::simd::Real;

/// A tile of `leg.wgsl` has this many threads each way.
const SIDE: usize = 16;
/// More sweeps would spoil more than the eight columns by which tiles overlap.
const MAX_FUSED_SWEEPS: usize = 3;
const TAPS: [&str; 2] = ["restriction taps", "prolongation taps"];

fn is_regular(tensor: &Tensor) -> bool {
    tensor.rules.iter().all(|rule| rule.tail.is_some())
}

/// The tables of `gather.wgsl`.
fn tap_tables(tables: [Vec<Taps>; 3]) -> Vec<u32> {
    let (mut starts, mut entries) = (Vec::new(), Vec::new());
    let first_entry: usize = tables.iter().map(|table| table.len() + 1).sum();
    for table in &tables {
        starts.push((first_entry + entries.len()) as u32);
        for taps in table {
            for &(point, weight) in taps.as_slice() {
                let rest = weight - f64::from(weight as f32);
                entries.extend([point as u32, (weight as f32).to_bits(), (rest as f32).to_bits()]);
            }
            starts.push((first_entry + entries.len()) as u32);
        }
    }
    [starts, entries].concat()
}

impl Launch {
    /// Adds `transfer.wgsl` and what it needs, but for the coarse array.
    fn towards(self, coarse: &Packing, tensor: &Tensor) -> Self {
        let [a, b, c] = tensor.rules.each_ref().map(|rule| rule.tail.unwrap_or(0.0));
        let names = ["HALVED0", "HALVED1", "HALVED2"].into_iter().zip(&tensor.rules);
        names
            .fold(self.with("transfer"), |launch, (name, rule)| launch.flag(name, rule.pattern.is_some()))
            .real("tails", [a, b, c, 0.0])
            .per_axis("coarse_shape", |axis| coarse.shape[axis])
            .index("coarse_steps", steps(coarse))
    }
}

impl<T: Real> Device<T> {
    pub(super) fn send_taps(&mut self, rank: usize, restriction: &Tensor, prolongation: &Tensor) -> Result<()> {
        if !is_regular(restriction) {
            self.send((rank, TAPS[0]), &[&tap_tables(restriction.rules.each_ref().map(Rule::by_coarse))])?;
        }
        if !is_regular(prolongation) {
            self.send((rank, TAPS[1]), &[&tap_tables(prolongation.rules.each_ref().map(Rule::by_fine))])?;
        }
        Ok(())
    }

    /// The two layouts and the rules of a geometric transfer.
    fn tensor(&self, rank: usize, leg: Leg) -> Option<([&Packing; 2], &Tensor)> {
        let Some(Transfer::Tensor { restriction, prolongation }) = &self.level(rank).transfer else { return None };
        let packings = [self.level(rank).operator.packing()?, self.level(rank + 1).operator.packing()?];
        Some((packings, if leg == Leg::Down { restriction } else { prolongation }))
    }

    fn transfer(&self, rank: usize, leg: Leg) -> Launch {
        let (is_up, to) = (leg == Leg::Up, rank + usize::from(leg == Leg::Down));
        let (input, output) = match leg {
            Leg::Down => (self.buffer(rank, "spare"), self.buffer(rank + 1, "rhs")),
            Leg::Up => (self.buffer(rank + 1, "x"), self.buffer(rank, "x")),
        };
        match self.tensor(rank, leg) {
            None => {
                let launch = Launch::new::<T>(&["multiply", "each"], self.level(to).operator.len());
                self.with_rows(launch, rank, if is_up { PROLONGATION } else { RESTRICTION })
                    .flag("ADDS", is_up)
                    .reads("input", "real", input)
                    .writes("output", "real", output)
            }
            Some((packings, tensor)) if !is_regular(tensor) => {
                let (source, target) = (packings[usize::from(is_up)], packings[to - rank]);
                self.with_stencil(Launch::new::<T>(&["gather", "each"], 2 * lines(target) * places(target)), to, 1.0)
                    .flag("ADDS", is_up)
                    .per_axis("tables", |axis| target.shape[..axis].iter().map(|len| len + 1).sum())
                    .index("input_steps", steps(source))
                    .reads("taps", "u32", self.buffer(rank, TAPS[leg as usize]))
                    .reads("input", "real", input)
                    .writes("x", "quad", output)
            }
            Some(([fine, coarse], tensor)) if is_up => self
                .with_stencil(Launch::new::<T>(&["prolong", "each"], lines(fine) * places(fine)), rank, 1.0)
                .towards(coarse, tensor)
                .reads("coarse", "vec2<real>", input)
                .writes("x", "quad", output),
            Some(([fine, coarse], tensor)) => {
                let places = if tensor.rules[2].pattern.is_some() { coarse.shape[2].div_ceil(4) } else { places(fine) };
                Launch::new::<T>(&["restrict", "each"], lines(coarse) * places)
                    .on_grid(fine)
                    .towards(coarse, tensor)
                    .index("places", [places])
                    .reads("fine", "quad", input)
                    .writes("coarse", "vec2<real>", output)
            }
        }
    }

    /// Makes the spare vector the next level's right-hand side.
    pub(super) fn restrict_spare(&mut self, rank: usize) {
        self.recorder.dispatch(self.transfer(rank, Leg::Down));
    }

    pub(super) fn add_coarse(&mut self, rank: usize) {
        self.recorder.dispatch(self.transfer(rank, Leg::Up));
    }

    /// The planes per thread of a fused leg. A GPU has few registers to spare; a CPU gains from fewer barriers.
    fn fused_depth(&self) -> Option<usize> {
        let depth = match self.tuning() {
            Tuning::Plain => return None,
            Tuning::Hardware => 4,
            Tuning::Software => 8,
        };
        let limits = &self.gpu.context.limits;
        let threads = limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x) as usize;
        let shared = (8 + depth) * SIDE * SIDE * size_of::<T>();
        (threads >= SIDE * SIDE && shared <= limits.max_compute_workgroup_storage_size as usize).then_some(depth)
    }

    /// Runs a leg in one dispatch, if the level allows that.
    pub(super) fn fused_leg(&mut self, rank: usize, leg: Leg, from_zero: bool) -> bool {
        let (Some(([fine, coarse], tensor)), Some(depth)) = (self.tensor(rank, leg), self.fused_depth()) else {
            return false;
        };
        let (level, is_down) = (self.level(rank), leg == Leg::Down);
        let smoothing = level.smoothing[leg as usize];
        let is_flat = fine.shape[1] == 1 && [0, 2].iter().all(|&axis| tensor.rules[axis].pattern.is_some());
        let is_short = smoothing.smoother == Smoother::RedBlack && (1..=MAX_FUSED_SWEEPS).contains(&smoothing.sweeps);
        if !(is_flat && is_short && is_regular(tensor) && level.sites.is_none()) {
            return false;
        }
        let halo = 2 * smoothing.sweeps + if is_down { 2 } else { 0 };
        let tiles = [fine.shape[0].div_ceil(SIDE * depth - 2 * halo), places(fine).div_ceil(SIDE - 2)];
        let launch = Launch::in_groups::<T>(&["leg"], tiles[0] * tiles[1] * SIDE * SIDE, SIDE * SIDE);
        let launch = self
            .with_stencil(launch, rank, smoothing.factor)
            .towards(coarse, tensor)
            .count("DEPTH", depth)
            .flag("DOWN", is_down)
            .flag("FROM_ZERO", from_zero)
            .flag("REVERSED", smoothing.reversed)
            .index("halo", [halo])
            .index("sweeps", [smoothing.sweeps])
            .index("tiles_across", [tiles[1]])
            .reads("rhs", "quad", self.buffer(rank, "rhs"))
            .reads("x", "quad", self.buffer(rank, "x"))
            .writes("output", "quad", self.buffer(rank, "spare"))
            .writes("coarse", "vec2<real>", self.buffer(rank + 1, if is_down { "rhs" } else { "x" }));
        self.recorder.dispatch(launch);
        self.swap_with_spare(rank);
        true
    }
}
