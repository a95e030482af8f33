//! Restriction and prolongation as dispatches of their own.

use super::Device;
use super::stencil::{quad_threads, quads_per_row, steps};
use super::store::{Array, Matrix};
use crate::mesh::StorageLayout;
use crate::multigrid::backend::Vector::{Correction, Rhs, Work};
use crate::multigrid::cycle::Leg;
use crate::multigrid::hierarchy::{Block, BlockId, Transfer};
use crate::multigrid::transfer::TensorTransfer;
use crate::problem::Result;
use crate::runtime::simd::Real;
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

/// Whether `transfer.wgsl` can work out the weights, so that no tables are needed.
pub(super) fn is_regular(tensor: &TensorTransfer) -> bool {
    tensor.axes.iter().all(|axis| axis.tail.is_some())
}

/// The two layouts and the weights of a geometric transfer.
pub(super) fn tensor_transfer<T: Real>(
    [fine, coarse]: [&Block<T>; 2],
    leg: Leg,
) -> Option<([&StorageLayout; 2], &TensorTransfer)> {
    let Some(Transfer::Tensor { restriction, prolongation }) = &fine.transfer else { return None };
    Some((
        [fine.operator.layout()?, coarse.operator.layout()?],
        if leg == Leg::Down { restriction } else { prolongation },
    ))
}

/// The tables of `taps.wgsl` for one direction of a transfer.
fn tap_tables(tensor: &TensorTransfer, leg: Leg) -> Vec<u32> {
    let columns = tensor.axes[2].by_fine();
    let ([planes, rows], columns) = match leg {
        Leg::Down => (&tensor.by_coarse, tensor.axes[2].by_coarse(&columns)),
        Leg::Up => (&tensor.by_fine, columns),
    };
    let tables = [planes, rows, &columns];
    let (mut starts, mut entries) = (Vec::new(), Vec::new());
    let first_entry: usize = tables.iter().map(|table| table.len() + 1).sum();
    for table in tables {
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
    /// Adds `taps.wgsl` and its tables. The caller binds the input.
    fn by_taps(self, [from, to]: [&StorageLayout; 2], tables: &wgpu::Buffer) -> Self {
        self.with(Shader::Taps)
            .per_axis("tables", |axis| to.shape[..axis].iter().map(|len| len + 1).sum())
            .index("input_steps", steps(from))
            .reads("taps", "u32", tables)
    }

    /// Adds `transfer.wgsl` and its parameters. The caller binds the coarse array.
    pub(super) fn towards(self, coarse: &StorageLayout, tensor: &TensorTransfer) -> Self {
        let [a, b, c] = tensor.axes.each_ref().map(|axis| axis.tail.unwrap_or(0.0));
        let names = ["HALVED0", "HALVED1", "HALVED2"].into_iter().zip(&tensor.axes);
        names
            .fold(self.with(Shader::Transfer), |launch, (name, axis)| launch.flag(name, axis.pattern.is_some()))
            .real("tails", [a, b, c, 0.0])
            .per_axis("coarse_shape", |axis| coarse.shape[axis])
            .index("coarse_steps", steps(coarse))
    }
}

impl Device {
    pub(super) fn send_taps(&mut self, block: BlockId, leg: Leg, tensor: &TensorTransfer) -> Result<()> {
        if is_regular(tensor) {
            return Ok(());
        }
        self.send(block, Array::Taps(leg), &[&tap_tables(tensor, leg)])
    }

    pub(super) fn transfer<T: Real>(&self, blocks @ [fine, coarse]: [&Block<T>; 2], leg: Leg) -> Launch {
        if matches!(fine.transfer, Some(Transfer::OnDevice(_))) {
            return self.transfer_of_aggregates(leg);
        }
        let (input, target, output) = match leg {
            Leg::Down => (self.buffers.get(fine.id, Work), coarse, self.buffers.get(coarse.id, Rhs)),
            Leg::Up => (self.buffers.get(coarse.id, Correction), fine, self.buffers.get(fine.id, Correction)),
        };
        let adds = leg == Leg::Up || fine.is_split();
        match (tensor_transfer(blocks, leg), leg) {
            (None, _) => self
                .with_matrix(self.for_each(Shader::Multiply, target.operator.len()), fine.id, Matrix::Transfer(leg))
                .flag("ADDS", adds)
                .reads("input", "real", input)
                .writes("output", "real", output),
            (Some(([finer, coarser], tensor)), _) if !is_regular(tensor) => {
                let (from, to) = if leg == Leg::Down { (finer, coarser) } else { (coarser, finer) };
                self.with_stencil(self.for_each(Shader::Gather, 2 * quad_threads(to)), target, 1.0)
                    .flag("ADDS", adds)
                    .by_taps([from, to], self.buffers.get(fine.id, Array::Taps(leg)))
                    .reads("input", "real", input)
                    .writes("x", "quad", output)
            }
            (Some(([finer, coarser], tensor)), Leg::Up) => self
                .with_stencil(self.for_each(Shader::Prolong, quad_threads(finer)).with(Shader::Interpolate), fine, 1.0)
                .towards(coarser, tensor)
                .reads("coarse", "vec2<real>", input)
                .writes("x", "quad", output),
            (Some(([finer, coarser], tensor)), Leg::Down) => {
                let [planes, rows, columns] = coarser.shape;
                let per_row = if tensor.axes[2].pattern.is_some() { columns.div_ceil(4) } else { quads_per_row(finer) };
                self.for_each(Shader::Restrict, planes * rows * per_row)
                    .on_grid(finer)
                    .towards(coarser, tensor)
                    .index("threads_per_row", [per_row])
                    .reads("fine", "quad", input)
                    .writes("coarse", "vec2<real>", output)
            }
        }
    }
}
