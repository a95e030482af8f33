//! Evaluates a user's field at a set of points, whether it is a constant, an array or a function of position.

use std::borrow::Cow;

use ndarray::{ArrayView3, ArrayViewMut1, s};

use super::{Index, Mesh, Points};
use crate::problem::{Error, Field, Result, Source};
use crate::runtime::simd::{extremes, vectorized};
use crate::runtime::{ThreadPool, memory};

/// A field whose shape has been checked against its points.
pub(crate) struct Sampler<'f> {
    /// What error messages call the field.
    name: String,
    points: Points,
    values: Values<'f>,
}

enum Values<'f> {
    Constant(f64),
    Array(ArrayView3<'f, f64>),
    /// See [`Source::WithoutHalo`].
    WithoutHalo(ArrayView3<'f, f64>, Index),
    Function(&'f (dyn Fn([f64; 3]) -> f64 + Send + Sync)),
}

impl<'f> Sampler<'f> {
    pub fn new(name: impl Into<String>, field: &'f Field, points: &Points) -> Result<Self> {
        let name = name.into();
        let from_array = |array: ndarray::ArrayViewD<'f, f64>| match array.first() {
            // A side of a 1D grid is a single point, so an array with one element fits it whatever its number of
            // axes.
            Some(&value) if array.len() == 1 && points.len() == 1 => Ok(Values::Constant(value)),
            _ => points.internal(&name, array).map(Values::Array),
        };
        let values = match &field.0 {
            Source::Constant(value) => Values::Constant(*value),
            Source::Borrowed(array) => from_array(array.view())?,
            Source::Owned(array) => from_array(array.view())?,
            Source::WithoutHalo(array, start) => Values::WithoutHalo(array.view(), *start),
            Source::Function { mentions_z: true, .. } if points.is_axisymmetric => {
                return Err(Error::invalid(
                    name,
                    "uses z, but on an axisymmetric grid r is called x and z is called y",
                ));
            }
            Source::Function { function, .. } => Values::Function(function.as_ref()),
            Source::Nonlinear(_) => {
                let reason =
                    "may not depend on u; only g, k at the points and a Neumann value may, and not in collocation";
                return Err(Error::invalid(name, reason));
            }
        };
        Ok(Self { name, points: points.clone(), values })
    }

    pub fn is_function(&self) -> bool {
        matches!(self.values, Values::Function(_))
    }

    #[inline]
    pub fn at(&self, index: Index) -> f64 {
        match &self.values {
            Values::Constant(value) => *value,
            Values::Array(array) => array[index],
            Values::WithoutHalo(array, start) => {
                array.get([0, 1, 2].map(|axis| index[axis].wrapping_sub(start[axis]))).copied().unwrap_or(0.0)
            }
            Values::Function(function) => function(self.points.position(index)),
        }
    }

    /// The value at any position in the box of `mesh`, whose points must be this field's.
    pub fn between(&self, mesh: &Mesh, position: [f64; 3]) -> f64 {
        match &self.values {
            Values::Constant(value) => *value,
            Values::Array(_) | Values::WithoutHalo(..) => mesh.interpolate(position, |index| self.at(index)),
            Values::Function(function) => function(position),
        }
    }

    /// The same, or an error that names the nearest point if the value is not finite.
    pub fn finite_between(&self, mesh: &Mesh, position: [f64; 3]) -> Result<f64> {
        let value = self.between(mesh, position);
        let index = || self.points.user_index(self.points.nearest(position));
        let refusal = || Error::Value { name: self.name.clone(), index: index(), value, requirement: "finite" };
        value.is_finite().then_some(value).ok_or_else(refusal)
    }

    #[inline]
    pub fn finite_at(&self, index: Index) -> Result<f64> {
        let value = self.at(index);
        if value.is_finite() { Ok(value) } else { Err(self.refuse(index, "finite")) }
    }

    /// Makes the error which says that the value at `index` is not as `requirement` demands.
    pub fn refuse(&self, index: Index, requirement: &'static str) -> Error {
        Error::Value {
            name: self.name.clone(),
            index: self.points.user_index(index),
            value: self.at(index),
            requirement,
        }
    }

    /// Fills `out` with one row of values. `line` numbers the rows consecutively through all the planes.
    pub fn row(&self, line: usize, out: &mut [f64]) {
        let (plane, row) = (line / self.points.shape[1], line % self.points.shape[1]);
        match &self.values {
            Values::Constant(value) => out.fill(*value),
            Values::Array(array) => match array.as_slice() {
                Some(all) => out.copy_from_slice(&all[line * out.len()..][..out.len()]),
                None => ArrayViewMut1::from(out).assign(&array.slice(s![plane, row, ..])),
            },
            Values::WithoutHalo(array, start) => {
                let ([plane, row], shape) = ([plane.wrapping_sub(start[0]), row.wrapping_sub(start[1])], array.shape());
                out.fill(0.0);
                if plane < shape[0] && row < shape[1] {
                    ArrayViewMut1::from(&mut out[start[2]..][..shape[2]]).assign(&array.slice(s![plane, row, ..]));
                }
            }
            Values::Function(_) => {
                out.iter_mut().enumerate().for_each(|(column, slot)| *slot = self.at([plane, row, column]));
            }
        }
    }

    /// Fills `out` with all the values in storage order.
    pub fn fill(&self, pool: &ThreadPool, out: &mut [f64]) {
        let columns = self.points.shape[2];
        pool.rows(out, columns, |lines, part| {
            lines.zip(part.chunks_exact_mut(columns)).for_each(|(line, row)| self.row(line, row));
        });
    }

    /// Returns all the values in storage order, without copying if the user's array is already in that order.
    pub fn values(&self, pool: &ThreadPool) -> Result<Cow<'f, [f64]>> {
        if let Values::Array(array) = &self.values
            && let Some(slice) = array.to_slice()
        {
            return Ok(slice.into());
        }
        let mut values = memory::zeroed(self.points.len())?;
        self.fill(pool, &mut values);
        Ok(values.into())
    }

    /// Returns the least and greatest of `values`, which must be this field's in storage order. Fails at the first
    /// value that is not finite or is below `least`.
    pub fn range(&self, pool: &ThreadPool, values: &[f64], least: f64, requirement: &'static str) -> Result<[f64; 2]> {
        let parts = pool.map(pool.cut(values.len(), 1), |part| {
            vectorized(
                #[inline(always)]
                || extremes(&values[part]),
            )
        });
        let mut range = [f64::INFINITY, f64::NEG_INFINITY];
        for part in parts {
            let Some([low, high]) = part.filter(|[low, _]| *low >= least) else {
                let bad = values.iter().position(|&value| !value.is_finite() || value < least).unwrap_or(0);
                return Err(self.refuse(self.points.index(bad), requirement));
            };
            range = [range[0].min(low), range[1].max(high)];
        }
        Ok(range)
    }
}
