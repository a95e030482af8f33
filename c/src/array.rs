//! The caller's strided arrays, as ndarray views.

use std::ops::Range;

use vcycle::ndarray::{ArrayD, Axis, IxDyn, RawArrayViewMut, ShapeBuilder};

use crate::status::{Outcome, bad_input, too_large};

/// An array of doubles in any order. Element (i, j, k) is `data[i*strides[0] + j*strides[1] + k*strides[2]]`, where i
/// runs along x. To leave out ghost cells, point at the first inner element and give the inner shape.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Array {
    pub data: *mut f64,
    /// How many entries of `shape` and `strides` count. With none, `data` is one value that holds everywhere.
    pub axes: i32,
    pub shape: [i64; 3],
    /// These are in elements, and may be negative.
    pub strides: [i64; 3],
}

/// An array whose description has been checked.
pub struct Checked {
    pub view: RawArrayViewMut<f64, IxDyn>,
    /// The addresses that it spans.
    bytes: Range<usize>,
}

impl Array {
    pub fn checked(&self, name: &str) -> Outcome<Checked> {
        let refuse = |reason: &str| bad_input(format!("the array for {name} {reason}"));
        let axes =
            usize::try_from(self.axes).ok().filter(|&axes| axes <= 3).ok_or_else(|| refuse("needs 0 to 3 axes"))?;
        if self.data.is_null() || !self.data.is_aligned() {
            return Err(refuse("has a data pointer that is null or not aligned"));
        }
        let (shape, strides) = (&self.shape[..axes], &self.strides[..axes]);
        let reaches = || shape.iter().zip(strides).map(|(&len, &stride)| (len - 1).max(0) as f64 * stride as f64);
        let size = shape.iter().map(|&len| len.max(1) as f64).product::<f64>().max(reaches().map(f64::abs).sum());
        if shape.iter().any(|&len| len < 0) || size > ((isize::MAX / 16) as f64).min(1e15) {
            return Err(refuse(&format!("cannot have the shape {shape:?} and the strides {strides:?}")));
        }
        let lowest = self.data.wrapping_offset(reaches().map(|reach| reach.min(0.0)).sum::<f64>() as isize);
        let span = 8 * (1 + reaches().map(f64::abs).sum::<f64>() as usize);
        let unsigned =
            |values: &[i64]| IxDyn(&Vec::from_iter(values.iter().map(|value| value.unsigned_abs() as usize)));
        // SAFETY: The pointer is not null, and the extent fits in an `isize`. The caller promises the allocation.
        let mut view = unsafe { RawArrayViewMut::from_shape_ptr(unsigned(shape).strides(unsigned(strides)), lowest) };
        (0..axes).filter(|&axis| strides[axis] < 0).for_each(|axis| view.invert_axis(Axis(axis)));
        Ok(Checked { view, bytes: lowest.addr()..lowest.addr().saturating_add(span) })
    }
}

impl Checked {
    pub fn may_overlap(&self, other: &Self) -> bool {
        self.bytes.start < other.bytes.end && other.bytes.start < self.bytes.end
    }

    /// Whether each stride steps over all that the shorter ones span, so that no two elements share an address.
    pub fn has_distinct_elements(&self) -> bool {
        let axes = self.view.shape().iter().zip(self.view.strides()).filter(|(len, _)| **len > 1);
        let mut axes = Vec::from_iter(axes.map(|(len, stride)| (stride.unsigned_abs(), len - 1)));
        axes.sort();
        axes.into_iter().try_fold(0, |span, (stride, steps)| (stride > span).then_some(span + stride * steps)).is_some()
    }

    /// # Safety
    /// The elements must be readable.
    pub unsafe fn copy(&self, name: &str) -> Outcome<ArrayD<f64>> {
        // SAFETY: The caller promises it.
        let (view, mut values) = (unsafe { self.view.raw_view().deref_into_view() }, Vec::new());
        values.try_reserve_exact(view.len()).map_err(|_| too_large(name))?;
        values.resize(view.len(), 0.0);
        let mut copy = ArrayD::from_shape_vec(view.shape(), values).expect("there is one value for each element");
        copy.assign(&view);
        Ok(copy)
    }
}
