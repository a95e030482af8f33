//! Arrays of which most points have the same value, such as volumes and what the sides add to the source. Only the points
//! that differ take memory. `shaders/common/exceptions.wgsl` looks them up.

use super::Device;
use super::store::Array;
use crate::multigrid::hierarchy::BlockId;
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

/// A look-up searches among the exceptions of this many points.
const CHUNK: usize = 256;

/// The points of a block that differ, in ascending order.
pub(super) struct Exceptions {
    points: Vec<u32>,
    len: usize,
}

impl Exceptions {
    pub fn among(len: usize, differs: impl Fn(usize) -> bool) -> Self {
        Self { points: (0..len as u32).filter(|&point| differs(point as usize)).collect(), len }
    }

    /// The number of entries of an array.
    pub fn entries(&self) -> usize {
        1 + self.points.len()
    }

    pub fn places(&self) -> Vec<u32> {
        let chunks = self.len.div_ceil(CHUNK);
        let start = |chunk: usize| chunks + 1 + self.points.partition_point(|&point| (point as usize) < chunk * CHUNK);
        (0..=chunks).map(|chunk| start(chunk) as u32).chain(self.points.iter().copied()).collect()
    }

    pub fn array(&self, usual: f64, value: impl Fn(usize) -> f64) -> Vec<f64> {
        [usual].into_iter().chain(self.points.iter().map(|&point| value(point as usize))).collect()
    }
}

impl Device {
    /// Adds the look-up in `places`. `is_dense` says whether the one array that may have a value for every point does.
    pub(super) fn with_exceptions(&self, launch: Launch, block: BlockId, places: Array, is_dense: bool) -> Launch {
        let launch = launch.with(Shader::Exceptions).count("CHUNK", CHUNK).index("is_dense", [is_dense.into()]);
        launch.reads("places", "u32", self.buffers.get(block, places))
    }
}
