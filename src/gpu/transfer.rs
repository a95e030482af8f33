//! The plain transfers between two levels.

use super::Device;
use super::launch::Launch;
use super::store::{PROLONGATION, RESTRICTION, lines, places, steps};
use crate::mesh::StorageLayout;
use crate::multigrid::cycle::Leg;
use crate::multigrid::hierarchy::Transfer;
use crate::multigrid::transfer::{AxisTransfer, Taps, TensorTransfer};
use crate::problem::Result;
use crate::runtime::simd::Real;

const TAPS: [&str; 2] = ["restriction taps", "prolongation taps"];

pub(super) fn is_regular(tensor: &TensorTransfer) -> bool {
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
    pub(super) fn towards(self, coarse: &StorageLayout, tensor: &TensorTransfer) -> Self {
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
    pub(super) fn send_taps(
        &mut self,
        rank: usize,
        restriction: &TensorTransfer,
        prolongation: &TensorTransfer,
    ) -> Result<()> {
        if !is_regular(restriction) {
            self.send((rank, TAPS[0]), &[&tap_tables(restriction.rules.each_ref().map(AxisTransfer::by_coarse))])?;
        }
        if !is_regular(prolongation) {
            self.send((rank, TAPS[1]), &[&tap_tables(prolongation.rules.each_ref().map(AxisTransfer::by_fine))])?;
        }
        Ok(())
    }

    /// The two layouts and the rules of a geometric transfer.
    pub(super) fn tensor(&self, rank: usize, leg: Leg) -> Option<([&StorageLayout; 2], &TensorTransfer)> {
        let Some(Transfer::Tensor { restriction, prolongation }) = &self.level(rank).transfer else { return None };
        let layouts = [self.level(rank).operator.layout()?, self.level(rank + 1).operator.layout()?];
        Some((layouts, if leg == Leg::Down { restriction } else { prolongation }))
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
            Some((layouts, tensor)) if !is_regular(tensor) => {
                let (source, target) = (layouts[usize::from(is_up)], layouts[to - rank]);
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
}
