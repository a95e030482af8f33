//! Sweeps and residuals by `brick.wgsl`, which suits software adapters.

use super::Device;
use super::launch::Launch;
use crate::cpu::Output;
use crate::interop::Tuning;
use crate::multigrid::operator::Operator;
use crate::simd::Real;

/// The planes, rows and places of a brick in 3D and in 2D. Larger ones gain little and take longer to compile.
const SOLID_BRICK: [usize; 3] = [2, 2, 4];
const FLAT_BRICK: [usize; 3] = [4, 1, 4];

impl<T: Real> Device<T> {
    /// Computes `output` on one colour of a structured level, if bricks suit it. A sweep is made in place.
    pub(super) fn in_bricks(
        &self,
        rank: usize,
        output: Output,
        [x, out]: [&wgpu::Buffer; 2],
        colour: usize,
    ) -> Option<Launch> {
        let operator = &self.level(rank).operator;
        let shape =
            operator.packing().filter(|packing| packing.shape[0] > 1 && self.tuning() == Tuning::Software)?.shape;
        let (factor, [planes, rows, columns]) = match (output, operator) {
            // A held side past a round number of cells would take a layer of bricks of its own.
            (Output::Jacobi(factor), Operator::Uniform(_, uniform)) => {
                (factor, uniform.chains.each_ref().map(|chain| chain.unknowns.end.max(1)))
            }
            (Output::Jacobi(factor), _) => (factor, shape),
            _ => (1.0, shape),
        };
        let brick @ [depth, height, width] = if shape[1] > 1 { SOLID_BRICK } else { FLAT_BRICK };
        let counts = [planes.div_ceil(depth), rows.div_ceil(height), columns.div_ceil(8 * width)];
        // A product has no right-hand side, and its result may be the level's own.
        let rhs = self.buffer(rank, if output == Output::Product { "spare" } else { "rhs" });
        let launch = self
            .with_stencil(Launch::new::<T>(&["brick", "each"], counts.iter().product()), rank, factor)
            .computing(output)
            .count("COLOUR", colour)
            .count("DEPTH", depth)
            .count("ROWS", height)
            .count("WIDTH", width)
            .count("BRICK", brick.iter().product())
            .count("WINDOW", (depth + 2) * (height + 2) * width)
            .index("bricks", [counts[1], counts[2]]);
        Some(launch.reads("rhs", "quad", rhs).writes("x", "quad", x).writes("output", "quad", out))
    }
}
