//! The caller's buffers: where a field lies in one, and how a kernel binds it.

use std::ops::Range;

use super::Device;
use crate::mesh::{Index, Points};
use crate::problem::{Error, Result};
use crate::webgpu::launch::Launch;
use crate::webgpu::shader::Shader;

/// Bind groups are kept for this many of the caller's buffers.
const MAX_BORROWED: usize = 16;

/// A `STORAGE` buffer with one value per point. Unless it is [`strided`](Self::strided), the values are in the order of a
/// standard ndarray: the last index runs fastest, with no padding.
#[derive(Clone, Copy, Debug)]
pub struct DeviceArray<'a> {
    buffer: &'a wgpu::Buffer,
    is_f64: bool,
    offset: usize,
    /// How many strides were given, and the first three.
    strides: Option<(usize, [usize; 3])>,
}

impl<'a> DeviceArray<'a> {
    /// A buffer of f32 values.
    pub fn f32(buffer: &'a wgpu::Buffer) -> Self {
        Self { buffer, is_f64: false, offset: 0, strides: None }
    }

    /// A buffer of f64 values. The adapter need not have f64.
    pub fn f64(buffer: &'a wgpu::Buffer) -> Self {
        Self { is_f64: true, ..Self::f32(buffer) }
    }

    /// Puts the point `[i, j, k]` at `offset + i·strides[0] + j·strides[1] + k·strides[2]`, counted in values, with one stride
    /// for each axis of the grid. All other values, such as ghost cells, are left alone.
    ///
    /// For m × n points inside one layer of ghosts, that is `strided(n + 3, &[n + 2, 1])`.
    pub fn strided(self, offset: usize, strides: &[usize]) -> Self {
        let first_three = [0, 1, 2].map(|axis| strides.get(axis).copied().unwrap_or(0));
        Self { offset, strides: Some((strides.len(), first_three)), ..self }
    }

    fn value_bytes(&self) -> u64 {
        if self.is_f64 { 8 } else { 4 }
    }

    /// The strides along the internal axes.
    fn strides(&self, points: &Points) -> Index {
        let shape = points.user_shape();
        let of_user =
            |user: usize| self.strides.map_or(shape[user + 1..].iter().product(), |(_, strides)| strides[user]);
        [0, 1, 2].map(|axis| points.axes[axis].filter(|_| points.shape[axis] > 1).map_or(0, of_user))
    }

    /// The bytes from the first value of some planes to their last.
    fn span(&self, points: &Points, planes: Range<usize>) -> Range<u64> {
        let place = |index: Index| {
            let terms =
                index.into_iter().zip(self.strides(points)).map(|(i, stride)| (i as u64).saturating_mul(stride as u64));
            terms.fold(self.offset as u64, u64::saturating_add)
        };
        let last = place([planes.end, points.shape[1], points.shape[2]].map(|len| len - 1));
        let [start, end] = [place([planes.start, 0, 0]), last.saturating_add(1)];
        start.saturating_mul(self.value_bytes())..end.saturating_mul(self.value_bytes())
    }

    /// Refuses strides that do not nest, as they might give two points one place.
    pub(super) fn check_writable(&self, name: &str, points: &Points) -> Result<()> {
        let mut axes: Vec<_> = self.strides(points).into_iter().zip(points.shape).filter(|&(_, len)| len > 1).collect();
        axes.sort_unstable();
        let nested = axes.iter().try_fold(0, |last, &(stride, len)| (stride > last).then(|| last + stride * (len - 1)));
        nested.map(drop).ok_or_else(|| Error::invalid(name, "has strides that overlap, and is to be written"))
    }
}

impl Device {
    /// Checks that a buffer can be bound and is long enough, and keeps its bind groups for a while.
    pub(super) fn borrow_buffer(&mut self, name: &str, buffer: &wgpu::Buffer, needed: u64) -> Result<()> {
        let (size, usage) = (buffer.size(), buffer.usage());
        if size < needed || !usage.contains(wgpu::BufferUsages::STORAGE) {
            let reason = format!("must be a STORAGE buffer of at least {needed} bytes, and has {size} with {usage:?}");
            return Err(Error::invalid(name, reason));
        }
        if !self.borrowed.contains(buffer) {
            self.borrowed.push(buffer.clone());
        }
        if self.borrowed.len() > MAX_BORROWED {
            let oldest = self.borrowed.remove(0);
            self.recorder.forget_bindings(|buffer| *buffer == oldest);
        }
        Ok(())
    }

    /// The planes of these points that go with each block. The last also takes the faces on the upper side.
    pub(super) fn planes_of_blocks(&self, points: &Points) -> Vec<Range<usize>> {
        let starts: Vec<_> = self.f64_blocks.iter().map(|block| block.first_plane).chain([points.shape[0]]).collect();
        starts.windows(2).map(|pair| pair[0]..pair[1]).filter(|planes| !planes.is_empty()).collect()
    }

    /// Checks that an array has these points, and that each block's part of it fits in a binding.
    pub(super) fn borrow(&mut self, name: &str, array: DeviceArray, points: &Points) -> Result<()> {
        let axes = points.user_shape().len();
        if let Some((count, _)) = array.strides.filter(|&(count, _)| count != axes) {
            return Err(Error::invalid(name, format!("needs one stride per axis ({axes}), not {count}")));
        }
        self.borrow_buffer(name, array.buffer, array.span(points, 0..points.shape[0]).end)?;
        let mut spans = self.planes_of_blocks(points).into_iter().map(|planes| array.span(points, planes));
        if spans.any(|span| span.end - self.binding_start(&span) > self.gpu.context.max_binding() / 16 * 16) {
            let reason = format!(
                "the values that one block needs of the buffer {name} lie further apart than a binding reaches"
            );
            return Err(Error::DeviceLimit { reason });
        }
        Ok(())
    }

    /// Where the binding of some bytes of a buffer starts.
    fn binding_start(&self, span: &Range<u64>) -> u64 {
        span.start - span.start % u64::from(self.gpu.context.limits.min_storage_buffer_offset_alignment)
    }

    /// Binds some planes of one of the caller's arrays, with the functions that access them.
    pub(super) fn with_user_buffer(
        &self,
        launch: Launch,
        array: DeviceArray,
        points: &Points,
        planes: Range<usize>,
    ) -> Launch {
        let (element, access) = if array.is_f64 { ("float64", Shader::UserF64) } else { ("f32", Shader::UserF32) };
        let ([a, b, c], span) = (array.strides(points), array.span(points, planes));
        let (start, bytes) = (self.binding_start(&span), launch.work.bytes + (span.end - span.start) as usize);
        launch
            .with(access)
            .index("strides", [a, b, c, ((span.start - start) / array.value_bytes()) as usize])
            .writes("user_buffer", element, array.buffer)
            .starting_at(start)
            .moving(bytes)
    }
}
