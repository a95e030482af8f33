//! The conductivity k on the faces between points and on the sides of the box.
//!
//! The user may give k on the faces directly. If it is given at the points, a face takes the harmonic mean of its two
//! points, weighted by their distances from it. That gives the exact flux in 1D when k jumps at the face.

use std::borrow::Cow;

use crate::mesh::{Index, Mesh, Points, Sampler};
use crate::problem::{AXIS_NAMES, Conductivity, Error, Field, Layout, Problem, Result};
use crate::runtime::ThreadPool;
use crate::runtime::simd::Real;

const REQUIREMENT: &str = "finite and not negative";

/// The checked values of k, from which those on faces are computed when they are asked for.
pub(super) struct FaceConductance<'f> {
    mesh: Mesh,
    /// Whether the user gave k on the faces rather than at the points.
    on_faces: bool,
    /// One field for all axes or one for each of the user's axes, with the points at which it is given.
    fields: Vec<(Points, Values<'f>)>,
    /// What conducts in place of k at a point, between that and each of its faces.
    half_links: [[&'f [f64]; 2]; 3],
    /// The least and greatest k.
    pub range: [f64; 2],
}

enum Values<'f> {
    Constant(f64),
    Varying(Cow<'f, [f64]>),
}

pub(super) fn check_one_per_axis(name: &str, fields: &[Field], mesh: &Mesh) -> Result<()> {
    match mesh.axes().count() {
        axes if axes == fields.len() => Ok(()),
        axes => Err(Error::invalid(name, format!("needs one field per axis ({axes}), not {}", fields.len()))),
    }
}

/// Computes `2ab / (a + b)` without forming the product ab, which could overflow. Two zeros give zero.
#[inline(always)]
pub(super) fn harmonic_mean(a: f64, b: f64) -> f64 {
    a * (2.0 * b / (a + b).larger(f64::MIN_POSITIVE))
}

impl<'f> FaceConductance<'f> {
    /// k of a problem, which may be frozen.
    pub fn of(problem: &'f Problem, mesh: &Mesh, pool: &ThreadPool) -> Result<Self> {
        let mut k = Self::new(&problem.k, mesh, pool)?;
        if let Some(all) = &problem.half_links {
            k.half_links = all.each_ref().map(|ends| ends.each_ref().map(Vec::as_slice));
            let largest = all.as_flattened().iter().map(|values| pool.max(values.len(), |at| values[at]));
            k.range[1] = mesh.team().max(largest.fold(k.range[1], f64::max));
        }
        Ok(k)
    }

    pub fn new(k: &'f Conductivity, mesh: &Mesh, pool: &ThreadPool) -> Result<Self> {
        let fields = k.fields();
        if !matches!(k, Conductivity::Isotropic(_)) {
            check_one_per_axis("k", fields, mesh)?;
        }
        let on_faces = k.is_on_faces();
        let mut conductance = Self {
            mesh: mesh.clone(),
            on_faces,
            fields: Vec::new(),
            half_links: Default::default(),
            range: [f64::INFINITY, 0.0],
        };
        for (user, field) in fields.iter().enumerate() {
            let points = if on_faces { mesh.faces(mesh.points.in_user_order()[user]) } else { mesh.points.clone() };
            let name = if fields.len() == 1 { "k".into() } else { format!("k along {}", AXIS_NAMES[user]) };
            let sampler = Sampler::new(name, field, &points)?;
            let values = field.constant().map_or_else(|| sampler.values(pool), |k| Ok(vec![k].into()))?;
            let [low, high] = mesh.team().range(sampler.range(pool, &values, 0.0, REQUIREMENT)?);
            conductance.range = [conductance.range[0].min(low), conductance.range[1].max(high)];
            let values = if low == high { Values::Constant(low) } else { Values::Varying(values) };
            conductance.fields.push((points, values));
        }
        Ok(conductance)
    }

    /// A copy that borrows nothing, of a k that is not frozen.
    pub fn into_owned(self) -> FaceConductance<'static> {
        let owned = |(points, values)| match values {
            Values::Constant(k) => (points, Values::Constant(k)),
            Values::Varying(values) => (points, Values::Varying(values.into_owned().into())),
        };
        let (Self { mesh, on_faces, fields, range, .. }, half_links) = (self, Default::default());
        FaceConductance { mesh, on_faces, fields: fields.into_iter().map(owned).collect(), half_links, range }
    }

    fn field_number(&self, axis: usize) -> usize {
        self.mesh.points.axes[axis].unwrap_or(0).min(self.fields.len() - 1)
    }

    fn field(&self, axis: usize) -> &(Points, Values<'f>) {
        &self.fields[self.field_number(axis)]
    }

    /// Returns k along an axis, if it is the same everywhere.
    pub fn constant(&self, axis: usize) -> Option<f64> {
        match self.field(axis).1 {
            Values::Constant(k) if self.half_links[axis][0].is_empty() => Some(k),
            _ => None,
        }
    }

    /// The values of k that an axis uses, with their points. A constant has a single value.
    pub fn samples(&self, axis: usize) -> (&Points, &[f64]) {
        match self.field(axis) {
            (points, Values::Constant(k)) => (points, std::slice::from_ref(k)),
            (points, Values::Varying(values)) => (points, values),
        }
    }

    fn stored(&self, axis: usize, index: Index) -> f64 {
        match self.field(axis) {
            (_, Values::Constant(k)) => *k,
            (points, Values::Varying(values)) => values[points.offset(index)],
        }
    }

    /// Returns k on the face between a point and its upper neighbour, or zero if it has no such neighbour.
    pub fn above(&self, axis: usize, index: Index) -> f64 {
        match self.mesh.neighbour(index, axis, 1) {
            None => 0.0,
            Some(next) if !self.on_faces => {
                let (own, other) = (self.at_point(axis, index, 1), self.at_point(axis, next, 0));
                let share = self.mesh.share_before_face(axis, index[axis], 1);
                harmonic_mean(own * (0.5 / share), other * (0.5 / (1.0 - share)))
            }
            // A cell grid has a face on the lower side too, so there the face above point i has the index i + 1.
            Some(next) => self.stored(axis, if self.mesh.layouts[axis] == Layout::Cell { next } else { index }),
        }
    }

    /// Computes [`Self::above`] for a whole row, in loops that vectorise.
    #[inline(always)]
    pub fn row_above(&self, axis: usize, plane: usize, row: usize, out: &mut [f64]) {
        let start = [plane, row, 0];
        let last = out.len() - 1;
        let has_unequal_halves = self.mesh.layouts[axis] == Layout::Cell && self.mesh.is_stretched(axis);
        match (self.field(axis), self.mesh.neighbour(start, axis, 1)) {
            ((_, values), _)
                if (has_unequal_halves && matches!(values, Values::Varying(_)))
                    || !self.half_links[axis][0].is_empty() =>
            {
                out.iter_mut().enumerate().for_each(|(column, k)| *k = self.above(axis, [plane, row, column]));
            }
            ((points, Values::Varying(values)), Some(next)) if !self.on_faces => {
                let (here, there) = (&values[points.offset(start)..], &values[points.offset(next)..]);
                out[..last].iter_mut().zip(here).zip(there).for_each(|((k, &a), &b)| *k = harmonic_mean(a, b));
            }
            ((points, Values::Varying(values)), Some(next)) => {
                let first = if self.mesh.layouts[axis] == Layout::Cell { next } else { start };
                out[..last].copy_from_slice(&values[points.offset(first)..][..last]);
            }
            _ => out.fill(self.above(axis, start)),
        }
        out[last] = self.above(axis, [plane, row, last]);
    }

    /// Returns k between a point and its face towards one end of an axis, which is the nearest given value.
    pub fn at_point(&self, axis: usize, index: Index, end: usize) -> f64 {
        let given = || self.stored(axis, self.nearest_given(axis, index, end));
        self.half_links[axis][end].get(self.mesh.points.offset(index)).copied().unwrap_or_else(given)
    }

    /// The number of the field that holds that value, and its offset there.
    pub fn place(&self, axis: usize, index: Index, end: usize) -> (usize, usize) {
        (self.field_number(axis), self.field(axis).0.offset(self.nearest_given(axis, index, end)))
    }

    fn nearest_given(&self, axis: usize, mut index: Index, end: usize) -> Index {
        if self.on_faces {
            let (faces, is_periodic) = (self.field(axis).0.shape[axis], self.mesh.periodic[axis]);
            // One is added here, since the first vertex has no face below it.
            let after = index[axis] + end + usize::from(self.mesh.layouts[axis] == Layout::Cell);
            index[axis] = if is_periodic { (after + faces - 1) % faces } else { after.clamp(1, faces) - 1 };
        }
        index
    }

    /// Returns k along an axis at a point itself.
    pub fn within(&self, axis: usize, index: Index) -> f64 {
        if self.on_faces {
            0.5 * self.at_point(axis, index, 0) + 0.5 * self.at_point(axis, index, 1)
        } else {
            self.stored(axis, index)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::Grid;

    #[test]
    fn faces_take_the_harmonic_mean_and_a_periodic_axis_wraps_round() {
        let grid = Grid::new([3]).upper([3.0]).layout(Layout::Cell);
        let mesh = Mesh::new(&grid, [true, false, false]).unwrap();
        let problem = Problem::new(grid).k(Field::function(|[x, _, _]| [1.0, 3.0, 7.0][x as usize]));
        let mut row = [0.0; 3];
        FaceConductance::new(&problem.k, &mesh, &ThreadPool::default()).unwrap().row_above(2, 0, 0, &mut row);
        assert!(row.iter().zip([1.5, 4.2, 1.75]).all(|(k, expected)| (k - expected).abs() < 1e-14), "{row:?}");
    }
}
