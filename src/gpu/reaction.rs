//! The kernels of Newton's method: the reaction g in f64 for the residual, and its slopes for the Jacobian's levels.

use std::f64::consts::{FRAC_2_SQRT_PI, FRAC_PI_2, LN_2};
use std::sync::Arc;

use super::Device;
use super::correct::F64Block;
use super::recorder::MAX_PENDING_INSTRUCTIONS;
use super::store::Array;
use crate::discrete::System;
use crate::mesh::Index;
use crate::multigrid::backend::Vector::{Rhs, Work};
use crate::multigrid::hierarchy::BlockId;
use crate::problem::expression::Expression;
use crate::problem::{Reaction, Result};
use crate::webgpu::shader::Shader;

/// The terms of each Taylor series in `shaders/float64/functions.wgsl`.
const TERMS: usize = 14;
/// The instructions of an ordinary function in f64, and of erf.
const INSTRUCTIONS: [usize; 2] = [8_000, 70_000];
/// A falling g may make the Jacobian indefinite. Its pivots are kept above this, and the host takes over the slow solve.
const LEAST_PIVOT: f64 = 0.1;

/// The level that is solved directly, with the inverse of its linear operator and the slots of its unknowns.
#[derive(Default)]
pub(super) struct Coarsest {
    pub level: usize,
    pub inverse: Vec<f64>,
    pub slots: Vec<u32>,
}

impl Coarsest {
    /// The inverse once the slopes have been added to the diagonal, one at a time by the formula of Sherman and Morrison.
    fn inverse_with(&self, slopes: &[f64]) -> Vec<f64> {
        let (len, mut inverse) = (self.slots.len(), self.inverse.clone());
        for (point, slope) in self.slots.iter().map(|&slot| slopes[slot as usize]).enumerate() {
            let own = inverse[point * len..][..len].to_vec();
            let share = slope / (1.0 + slope * own[point]).max(LEAST_PIVOT);
            for column in inverse.chunks_exact_mut(len) {
                let amount = share * column[point];
                column.iter_mut().zip(&own).for_each(|(entry, own)| *entry -= amount * own);
            }
        }
        inverse
    }
}

impl Device {
    /// Prepares Newton's method on levels that were built for the linear part of a system. Returns whether the device can run it.
    pub fn accept_reaction(&mut self, system: &System) -> Result<bool> {
        let Some(g) = system.g.as_ref().and_then(Reaction::as_expression) else { return Ok(false) };
        let tables = 2 * (TERMS + system.mesh.points.shape.iter().sum::<usize>()) + g.to_wgsl().1.len() + 8;
        let fits =
            |block: &F64Block| 8 * (tables + g.named.len() * block.len()) as u64 <= self.gpu.context.max_binding();
        if self.f64_blocks.is_empty() || !self.f64_blocks.iter().all(fits) {
            return Ok(false);
        } else if self.slopes.is_empty() {
            self.prepare_f64(system)?;
            self.f64_blocks.clone().iter().try_for_each(|block| self.send_reaction(system, g, block))?;
        }
        Ok(true)
    }

    /// Sends the numbers that g needs in a block, and prepares the dispatches that evaluate it there.
    fn send_reaction(&mut self, system: &System, g: &Expression, block: &F64Block) -> Result<()> {
        let (points, (source, literals)) = (&system.mesh.points, g.to_wgsl());
        let mut numbers: Vec<f64> =
            (1..=2 * TERMS).scan(1.0, |term, n| Some(std::mem::replace(term, *term / n as f64))).collect();
        let mut append = |values: &mut dyn Iterator<Item = f64>| {
            let first = numbers.len();
            numbers.extend(values);
            first
        };
        let literals = append(&mut literals.into_iter());
        let volume_factors =
            [0, 1, 2].map(|axis| append(&mut (0..points.shape[axis]).map(|i| system.mesh.volume_factor(axis, i))));
        let axes = [0, 1, 2].map(|user| points.axes.iter().position(|&axis| axis == Some(user)));
        let coordinates = [0, 1, 2].map(|user| {
            let along =
                |i: usize| -> Index { std::array::from_fn(|axis| if Some(axis) == axes[user] { i } else { 0 }) };
            append(&mut (0..axes[user].map_or(1, |axis| points.shape[axis])).map(|i| points.position(along(i))[user]))
        });
        let named_fields = append(
            &mut g
                .named
                .iter()
                .flat_map(|field| block.points.clone().map(|at| field(points.position(points.index(at))))),
        );
        self.send(block.id, Array::ReactionNumbers, &[&numbers])?;
        self.provide(block.id, Array::GivenSource, 8 * block.len())?;
        let (source, buffers) = (Arc::<str>::from(source), &self.buffers);
        let at_points = |shader, threads| {
            self.for_each(shader, threads)
                .with(Shader::F64Place)
                .with_f64(&self.gpu.context)
                .generated(source.clone())
                .on_grid(&block.layout)
                .index("halo", [block.halo])
                .index("first_plane", [block.first_plane])
                .index("literals", [literals])
                .index("named_fields", [named_fields])
                .per_axis("volume_factors", |axis| volume_factors[axis])
                .per_axis("coordinates", |user| coordinates[user])
                .per_axis("coordinate_axes", |user| axes[user].unwrap_or(3))
                .reads("numbers", "float64", buffers.get(block.id, Array::ReactionNumbers))
                .reads("u", "float64", buffers.get(block.id, Array::Iterate))
        };
        let [calls, erfs] = ["let t", "apply_erf"].map(|word| source.matches(word).count());
        let (len, instructions) = (block.points.len(), INSTRUCTIONS[0] * calls / 2 + INSTRUCTIONS[1] * erfs);
        // One dispatch of a long g could outlast a watchdog by itself.
        let run = (MAX_PENDING_INSTRUCTIONS / instructions as u64).max(1) as usize;
        let subtract = |first: usize| {
            let threads = run.min(len - first);
            at_points(Shader::F64Reaction, threads)
                .with(Shader::F64Functions)
                .with_reciprocal()
                .index("first", [first])
                .index("terms", [TERMS])
                .float64("half_pi", FRAC_PI_2)
                .float64("log_of_two", LN_2)
                .float64("erf_slope", FRAC_2_SQRT_PI)
                .reads("given", "float64", buffers.get(block.id, Array::GivenSource))
                .writes("source", "float64", buffers.get(block.id, Array::Source))
                .instructions(instructions)
                .moving(8 * (3 + g.named.len()) * threads)
        };
        let subtractions: Vec<_> = (0..len).step_by(run).map(subtract).collect();
        let slopes = at_points(Shader::Slopes, len).with(Shader::Dual).float64("inverse_scale", 1.0 / system.scale);
        self.slopes.push(slopes.writes("slopes", "real", buffers.get(block.id, Rhs)));
        self.f64_reaction.extend(subtractions);
        Ok(())
    }

    /// Makes the slopes of g at the iterate the right-hand side of the finest level.
    pub fn find_slopes(&mut self) {
        self.slopes.clone().into_iter().for_each(|launch| self.recorder.dispatch(launch));
    }

    /// Makes each level's operator the Jacobian. The slopes have been restricted, so they are the work vector of each level
    /// and the right-hand side of the coarsest.
    pub fn add_slopes(&mut self) -> Result<()> {
        let coarsest = BlockId { level: self.coarsest.level, index: 0 };
        for block in self.buffers.blocks().into_iter().filter(|&block| block != coarsest) {
            let bytes = self.buffers.get(block, Work).size() as usize;
            if self.buffers.find(block, Array::RowSums).is_none() {
                self.provide(block, Array::Slopes, bytes)?;
                self.recorder.dispatch(self.combination(block, Array::Slopes, 0.0, (1.0, Work.into())));
                continue;
            } else if self.buffers.find(block, Array::LinearRowSums).is_none() {
                self.provide(block, Array::LinearRowSums, bytes)?;
                self.recorder.dispatch(self.combination(block, Array::LinearRowSums, 0.0, (1.0, Array::RowSums)));
            }
            self.recorder.dispatch(self.combination(block, Array::RowSums, 0.0, (1.0, Array::LinearRowSums)));
            self.recorder.dispatch(self.combination(block, Array::RowSums, 1.0, (1.0, Work.into())));
        }
        let len = self.coarsest.slots.iter().max().map_or(0, |&last| last as usize + 1);
        let slopes = self.fetch(coarsest, Rhs.into(), len)?;
        self.send_inverse(&self.coarsest.inverse_with(&slopes))
    }
}
