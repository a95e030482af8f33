//! The reaction g in f64, with which a device keeps the iterate of a nonlinear solve.

use std::f64::consts::{FRAC_2_SQRT_PI, FRAC_PI_2, LN_2};

use super::Device;
use super::correct::F64Block;
use super::launch::Launch;
use super::shader::Shader;
use super::store::Array;
use crate::discrete::System;
use crate::mesh::Index;
use crate::multigrid::backend::Vector;
use crate::problem::Result;
use crate::problem::expression::Expression;

/// The terms of each Taylor series in `shaders/float64/functions.wgsl`.
const TERMS: usize = 14;

impl Device {
    /// Sends the numbers that g needs in a block, and returns the dispatch that subtracts it from the source there.
    pub(super) fn send_reaction(&mut self, system: &System, g: &Expression, block: &F64Block) -> Result<Launch> {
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
        let buffer = |array: Array| self.buffers.get(block.id, array);
        let launch = self
            .for_each(Shader::F64Reaction, block.points.len())
            .with(Shader::F64Functions)
            .with_f64(&self.gpu.context)
            .with_reciprocal()
            .generated(source.into())
            .on_grid(&block.layout)
            .index("halo", [block.halo])
            .index("first_plane", [block.first_plane])
            .index("terms", [TERMS])
            .float64("half_pi", FRAC_PI_2)
            .float64("log_of_two", LN_2)
            .float64("erf_slope", FRAC_2_SQRT_PI)
            .index("literals", [literals])
            .index("named_fields", [named_fields])
            .per_axis("volume_factors", |axis| volume_factors[axis])
            .per_axis("coordinates", |user| coordinates[user])
            .per_axis("coordinate_axes", |user| axes[user].unwrap_or(3))
            .reads("numbers", "float64", buffer(Array::ReactionNumbers))
            .reads("points", "real", buffer(Array::Points))
            .reads("u", "float64", buffer(Array::Iterate))
            .reads("given", "float64", buffer(Array::GivenSource))
            .writes("source", "float64", buffer(Array::Source))
            .writes("base", "real", buffer(Vector::Base.into()));
        Ok(launch)
    }
}
