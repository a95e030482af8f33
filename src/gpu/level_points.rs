//! Sends what FAS knows of a level's points: their volumes, their coordinates and the named fields of g.
//!
//! On a structured level most of these are products of one factor for each axis, and then only the factors cross the bus.

use super::Device;
use super::store::Array;
use crate::mesh::{Index, StorageLayout};
use crate::multigrid::hierarchy::Block;
use crate::multigrid::level_points::LevelPoints;
use crate::problem::{PositionFunction, Result};
use crate::runtime::simd::Real;
use crate::webgpu::shader::Shader;

/// The factors of the three axes, end to end, if their products give these values to within the working precision.
fn factors<T: Real>(layout: &StorageLayout, values: &[T]) -> Option<Vec<T>> {
    let indices = || ndarray::indices(layout.shape).into_iter().map(Index::from);
    let value = |index: Index| -> f64 { values[layout.slot(index)].into() };
    let pivot = indices().max_by(|&a, &b| value(a).abs().total_cmp(&value(b).abs()))?;
    let lines = [0, 1, 2].map(|axis| {
        let divisor = if axis == 0 || value(pivot) == 0.0 { 1.0 } else { value(pivot) };
        let along = |i: usize| std::array::from_fn(|other| if other == axis { i } else { pivot[other] });
        (0..layout.shape[axis]).map(|i| value(along(i)) / divisor).collect::<Vec<_>>()
    });
    let rounding = 8.0 * if size_of::<T>() == 8 { f64::EPSILON } else { f32::EPSILON.into() };
    let agrees = |index: Index| {
        let product: f64 = (0..3).map(|axis| lines[axis][index[axis]]).product();
        (product - value(index)).abs() <= rounding * product.abs()
    };
    indices().all(agrees).then(|| lines.concat().into_iter().map(T::of).collect())
}

impl Device {
    /// Fills [`Array::Points`].
    pub(super) fn send_points<T: Real>(
        &mut self,
        (block, points): (&Block<T>, &LevelPoints<T>),
        named: &[PositionFunction],
        literals: &[T],
    ) -> Result<()> {
        let len = block.operator.len();
        let sample = |field: &PositionFunction| (0..len).map(|slot| T::of(field(points.position(slot)))).collect();
        let named: Vec<Vec<T>> = named.iter().map(sample).collect();
        let geometry = [&points.volumes].into_iter().chain(&points.positions).map(|values| &values[..]);
        let arrays: Vec<&[T]> = geometry.chain(named.iter().map(Vec::as_slice)).collect();
        if !self.provide(block.id, Array::Points, (arrays.len() * len + literals.len()) * size_of::<T>())? {
            self.erase(block.id, Array::Points);
        }
        let buffer = self.buffers.get(block.id, Array::Points).clone();
        self.recorder.upload(&buffer, arrays.len() * len, literals);
        let layout = block.operator.layout().filter(|layout| !layout.is_split());
        for (count, values) in arrays.into_iter().enumerate() {
            let Some((layout, factors)) = layout.and_then(|layout| Some((layout, factors(layout, values)?))) else {
                self.recorder.upload(&buffer, count * len, values);
                continue;
            };
            self.send(block.id, Array::Factors(count), &[&factors])?;
            let launch =
                self.for_each(Shader::OuterProduct, layout.points()).on_grid(layout).index("first", [count * len]);
            let factors = self.buffers.get(block.id, Array::Factors(count));
            self.recorder.dispatch(launch.reads("factors", "real", factors).writes("output", "real", &buffer));
        }
        Ok(())
    }
}
