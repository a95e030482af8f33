//! The reaction g in f64, with which a device keeps the iterate of a nonlinear solve.

use std::f64::consts::{FRAC_2_SQRT_PI, FRAC_PI_2, LN_2};

use super::Device;
use super::launch::Launch;
use super::shader::Shader;
use super::store::Array;
use crate::discrete::System;
use crate::mesh::Index;
use crate::multigrid::backend::Vector;
use crate::multigrid::hierarchy::BlockId;
use crate::problem::{Reaction, Result};

/// The terms of each Taylor series in `shaders/float64/functions.wgsl`.
const TERMS: usize = 14;

impl Device {
    /// Sends the numbers that g needs, and returns the dispatch that subtracts it from the source, if there is a g.
    pub(super) fn send_reaction(&mut self, system: &System) -> Result<Option<Launch>> {
        let Some(g) = system.g.as_ref().and_then(Reaction::as_expression) else { return Ok(None) };
        let (points, (source, literals), whole) = (&system.mesh.points, g.to_wgsl(), BlockId::default());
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
        let named_fields =
            append(&mut g.named.iter().flat_map(|field| points.indices().map(|index| field(points.position(index)))));
        self.send(whole, Array::ReactionNumbers, &[&numbers])?;
        self.provide(whole, Array::GivenSource, 8 * system.len())?;
        let launch = self
            .for_each(Shader::F64Reaction, system.len())
            .with(Shader::F64Functions)
            .with_f64(&self.gpu.context)
            .with_reciprocal()
            .generated(source.into())
            .on_grid(&self.structured_levels[0])
            .index("terms", [TERMS])
            .float64("half_pi", FRAC_PI_2)
            .float64("log_of_two", LN_2)
            .float64("erf_slope", FRAC_2_SQRT_PI)
            .index("literals", [literals])
            .index("named_fields", [named_fields])
            .per_axis("volume_factors", |axis| volume_factors[axis])
            .per_axis("coordinates", |user| coordinates[user])
            .per_axis("coordinate_axes", |user| axes[user].unwrap_or(3))
            .reads("numbers", "float64", self.buffers.shared(Array::ReactionNumbers))
            .reads("points", "real", self.buffers.shared(Array::Points))
            .reads("u", "float64", self.buffers.shared(Array::Iterate))
            .reads("given", "float64", self.buffers.shared(Array::GivenSource))
            .writes("source", "float64", self.buffers.shared(Array::Source))
            .writes("base", "real", self.buffers.shared(Vector::Base.into()));
        Ok(Some(launch))
    }
}
