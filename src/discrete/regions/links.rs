//! One byte for each point, which says what joins it to the rest. It is all that the search for regions reads.
//!
//! Bit i is set if the face above the point along axis i conducts, and the next bit if the point has a row sum.

use crate::discrete::{Faces, System};
use crate::mesh::Mesh;
use crate::problem::Result;
use crate::runtime::memory::{refit, with_scratch};
use crate::runtime::simd::kernel;

const ROW_SUM_BIT: usize = 3;

#[inline(always)]
pub(super) fn conducts(links: &[u8], axis: usize, offset: usize) -> bool {
    links[offset] >> axis & 1 == 1
}

/// Yields the offsets of the points with a row sum. They are usually few, so runs of points are passed over at once.
pub(super) fn pinned_points(links: &[u8]) -> impl Iterator<Item = usize> {
    const RUN: usize = 64;
    let is_pinned = |bits: u8| bits >> ROW_SUM_BIT & 1 == 1;
    let runs =
        links.chunks(RUN).enumerate().filter(move |(_, run)| is_pinned(run.iter().fold(0, |all, bits| all | bits)));
    runs.flat_map(|(number, run)| (number * RUN..).zip(run))
        .filter(move |(_, bits)| is_pinned(**bits))
        .map(|(at, _)| at)
}

/// Sets the bits of the weights and the row sums that are larger than `weak`.
pub(super) fn mark(system: &System, faces: &Faces, weak: f64, links: &mut Vec<u8>) -> Result<()> {
    let (mesh, columns) = (&system.mesh, system.mesh.points.shape[2]);
    refit(links, system.len())?;
    system.pool.rows(links, columns, |lines, part| {
        with_scratch(columns, |scratch| {
            kernel!({
                for (line, out) in lines.zip(part.chunks_exact_mut(columns)) {
                    out.fill(0);
                    set_bit(out, ROW_SUM_BIT, &faces.row_sum[line * columns..], weak);
                    for axis in (0..3).filter(|&axis| mesh.points.shape[axis] > 1) {
                        set_bit(out, axis, faces.forward_along(mesh, axis, line, scratch), weak);
                        if let Some(backward) = &faces.backward {
                            set_bit(out, axis, &backward[axis][line * columns..], weak);
                        }
                    }
                }
            })
        })
    });
    sever_rim(mesh, links);
    Ok(())
}

#[inline(always)]
fn set_bit(links: &mut [u8], bit: usize, weights: &[f64], weak: f64) {
    links.iter_mut().zip(weights).for_each(|(bits, weight)| *bits |= u8::from(weight.abs() > weak) << bit);
}

/// Removes the links that run along the rim of a window or across a gap in it. They need not exist in the whole grid, and
/// could join regions that are apart.
fn sever_rim(mesh: &Mesh, links: &mut [u8]) {
    for (normal, _) in mesh.axes() {
        let span = mesh.points.spans[normal];
        for (layer, mut index) in span.rim().flat_map(|i| mesh.side(normal, 0).indices().map(move |index| (i, index))) {
            index[normal] = layer;
            links[mesh.points.offset(index)] &= u8::from(span.before_gap() != Some(layer)) << normal;
        }
    }
}
