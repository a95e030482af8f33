//! The caller's strided arrays, as ndarray views.

use std::ops::Range;

use vcycle::Field;
use vcycle::ndarray::{ArrayD, ArrayViewMutD, Axis, IxDyn, RawArrayViewMut, ShapeBuilder};

use crate::status::{Outcome, bad_input, too_large};

/// An array of doubles in any order. Element (i, j, k) is `data[i*strides[0] + j*strides[1] + k*strides[2]]`, where i
/// runs along x. To leave out ghost cells, point at the first inner element and give the inner shape. The data of an
/// array with no elements may be null.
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

/// The same for floats.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct FloatArray {
    pub data: *mut f32,
    pub axes: i32,
    pub shape: [i64; 3],
    pub strides: [i64; 3],
}

impl Array {
    pub fn checked(&self, name: &str) -> Outcome<Checked<f64>> {
        Checked::new(name, self.data, self.axes, &self.shape, &self.strides)
    }
}

impl FloatArray {
    pub fn checked(&self, name: &str) -> Outcome<Checked<f32>> {
        Checked::new(name, self.data, self.axes, &self.shape, &self.strides)
    }
}

/// An array whose description has been checked.
pub struct Checked<T> {
    name: String,
    view: RawArrayViewMut<T, IxDyn>,
    /// The addresses that it spans.
    bytes: Range<usize>,
}

impl<T: Copy + Into<f64>> Checked<T> {
    fn new(name: &str, mut data: *mut T, axes: i32, shape: &[i64; 3], mut strides: &[i64; 3]) -> Outcome<Self> {
        let refuse = |reason: &str| bad_input(format!("the array for {name} {reason}"));
        let axes = usize::try_from(axes).ok().filter(|&axes| axes <= 3).ok_or_else(|| refuse("needs 0 to 3 axes"))?;
        if shape[..axes].contains(&0) {
            (data, strides) = (std::ptr::dangling_mut(), &[0; 3]);
        }
        let (shape, strides) = (&shape[..axes], &strides[..axes]);
        let reaches = || shape.iter().zip(strides).map(|(&len, &stride)| (len.max(1) - 1) as f64 * stride as f64);
        let size = shape.iter().map(|&len| len.max(1) as f64).product::<f64>().max(reaches().map(f64::abs).sum());
        if shape.iter().any(|&len| len < 0) || size > ((isize::MAX / 16) as f64).min(1e15) {
            return Err(refuse(&format!("cannot have the shape {shape:?} and the strides {strides:?}")));
        } else if data.is_null() || !data.is_aligned() {
            return Err(refuse("has a data pointer that is null or not aligned"));
        }
        let lowest = data.wrapping_offset(reaches().map(|reach| reach.min(0.0)).sum::<f64>() as isize);
        let span = size_of::<T>() * (1 + reaches().map(f64::abs).sum::<f64>() as usize);
        let unsigned =
            |values: &[i64]| IxDyn(&Vec::from_iter(values.iter().map(|value| value.unsigned_abs() as usize)));
        // SAFETY: The pointer is not null, and the extent fits in an `isize`. The caller promises the allocation.
        let mut view = unsafe { RawArrayViewMut::from_shape_ptr(unsigned(shape).strides(unsigned(strides)), lowest) };
        (0..axes).filter(|&axis| strides[axis] < 0).for_each(|axis| view.invert_axis(Axis(axis)));
        Ok(Self { name: name.into(), view, bytes: lowest.addr()..lowest.addr().saturating_add(span) })
    }

    /// Whether each stride steps over all that the shorter ones span, so that no two elements share an address.
    fn has_distinct_elements(&self) -> bool {
        let axes = self.view.shape().iter().zip(self.view.strides()).filter(|(len, _)| **len > 1);
        let mut axes = Vec::from_iter(axes.map(|(len, stride)| (stride.unsigned_abs(), len - 1)));
        axes.sort();
        axes.into_iter().try_fold(0, |span, (stride, steps)| (stride > span).then_some(span + stride * steps)).is_some()
    }

    /// # Safety
    /// The elements must be writable, and nothing else may use them meanwhile.
    pub unsafe fn writable<'a>(self) -> Outcome<ArrayViewMutD<'a, T>> {
        if !self.view.is_empty() && !self.has_distinct_elements() {
            return Err(bad_input(format!("the strides of {} give several points the same element", self.name)));
        }
        // SAFETY: The caller promises the elements, and they are distinct.
        Ok(unsafe { self.view.deref_into_view_mut() })
    }

    /// # Safety
    /// The elements must be readable.
    pub unsafe fn copy(&self) -> Outcome<ArrayD<f64>> {
        // SAFETY: The caller promises it.
        let (view, mut values) = (unsafe { self.view.raw_view().deref_into_view() }, Vec::new());
        values.try_reserve_exact(view.len()).map_err(|_| too_large(&self.name))?;
        values.resize(view.len(), 0.0);
        let mut copy = ArrayD::from_shape_vec(view.shape(), values).expect("there is one value for each element");
        copy.zip_mut_with(&view, |copy, &value| *copy = value.into());
        Ok(copy)
    }

    /// # Safety
    /// The elements must be readable.
    pub unsafe fn copied_field(&self) -> Outcome<Field<'static>> {
        // SAFETY: The caller promises it.
        let copy = unsafe { self.copy() }?;
        Ok(if copy.ndim() == 0 { copy.sum().into() } else { copy.into() })
    }
}

impl Checked<f64> {
    /// Writes a result, which must have the array's shape.
    ///
    /// # Safety
    /// The elements must be writable, and nothing else may use them meanwhile.
    pub unsafe fn assign(self, result: ArrayD<f64>) -> Outcome {
        if self.view.shape() != result.shape() {
            let (name, found, wanted) = (&self.name, self.view.shape(), result.shape());
            return Err(bad_input(format!("{name} has shape {found:?}, but must have {wanted:?}")));
        }
        // SAFETY: The caller promises it.
        unsafe { self.writable() }.map(|mut view| view.assign(&result))
    }

    /// A field that reads the elements in place, unless it could share any with `written`.
    ///
    /// # Safety
    /// The elements must be readable, and nothing else may write them meanwhile.
    pub unsafe fn field_beside<'a>(self, written: &Self) -> Outcome<Field<'a>> {
        let may_overlap = self.bytes.start < written.bytes.end && written.bytes.start < self.bytes.end;
        // SAFETY: The caller promises it.
        unsafe {
            if may_overlap || self.view.ndim() == 0 {
                self.copied_field()
            } else {
                Ok(self.view.deref_into_view().into())
            }
        }
    }
}
