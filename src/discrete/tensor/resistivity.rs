//! Reads and checks a tensor k, and keeps its inverse.

use super::super::conductance::{FaceConductance, check_one_per_axis};
use crate::mesh::{Mesh, Sampler};
use crate::problem::{Conductivity, Coordinates, Error, Layout, Problem, Result, tensor_entries};
use crate::runtime::{ThreadPool, memory};

/// A tensor that is scaled to a unit diagonal is singular but for rounding if its inverse has a larger trace than this.
const LARGEST_TRACE: f64 = 1e13;
/// A few cells with an extreme ratio slow a solve far less than they would if they filled the box.
const MAX_SLOWNESS: f64 = 100.0;
/// The bytes per point that a solve with a varying tensor needs.
const BYTES: f64 = 200.0;

/// A symmetric tensor along the internal axes: its diagonal, and then for each axis the entry between the other two.
pub(super) type Tensor = [f64; 6];

/// Where a [`Tensor`] has an entry.
#[inline(always)]
pub(super) fn place(row: usize, column: usize) -> usize {
    if row == column { row } else { 6 - row - column }
}

/// The inverse of k at each point, or zero where k is.
#[derive(Debug)]
pub(crate) struct Resistivity {
    /// The two halves of the inverse, and then the diagonal of k itself. A constant has a single value.
    values: Vec<[[f64; 3]; 3]>,
    /// The k across the face above each point along each axis, if faces have resistances of their own.
    pub(super) on_faces: [Vec<f64>; 3],
    /// Roughly how many times more cycles a solve needs than one for the diagonal of k. It is the root of the largest
    /// trace of the inverse of k, once that is scaled to a unit diagonal.
    pub slowness: f64,
}

/// Why a tensor is not positive definite.
enum Fault {
    Entry(usize),
    Determinant(f64),
}

/// Returns the inverse of a tensor, and the trace that it has when the tensor is scaled to a unit diagonal. That
/// scaling also keeps the products from overflowing.
fn invert(k: Tensor) -> Result<(Tensor, f64), Fault> {
    if k == [0.0; 6] {
        return Ok((k, 0.0));
    } else if let Some(entry) = (0..6).find(|&entry| !k[entry].is_finite() || (entry < 3 && k[entry] <= 0.0)) {
        return Err(Fault::Entry(entry));
    }
    let (scales, others) = ([0, 1, 2].map(|axis| 1.0 / k[axis].sqrt()), [[1, 2], [0, 2], [0, 1]]);
    let scaled = |axis: usize, value: f64| value * scales[others[axis][0]] * scales[others[axis][1]];
    let off @ [a, b, c] = [0, 1, 2].map(|axis| scaled(axis, k[3 + axis]));
    let minors = off.map(|entry| (1.0 - entry) * (1.0 + entry));
    let cofactors = [b * c - a, a * c - b, a * b - c];
    let determinant = minors[1] * minors[2] - cofactors[0] * cofactors[0];
    let trace = minors.iter().sum::<f64>() / determinant;
    if let Some(axis) = minors.iter().position(|minor| minor * LARGEST_TRACE <= 2.0) {
        return Err(Fault::Entry(3 + axis));
    } else if !(0.0..LARGEST_TRACE).contains(&trace) {
        return Err(Fault::Determinant(determinant * k[0] * k[1] * k[2]));
    }
    let inverse: Tensor = std::array::from_fn(|entry| match entry {
        0..3 => minors[entry] / determinant / k[entry],
        _ => scaled(entry - 3, cofactors[entry - 3] / determinant),
    });
    // A k whose inverse overflows carries no flow that the cross terms could change.
    Ok(if inverse.iter().all(|entry| entry.is_finite()) { (inverse, trace) } else { ([0.0; 6], 0.0) })
}

/// Refuses what the cross terms cannot be combined with.
fn check_coverage(problem: &Problem) -> Result<()> {
    let obstacles = [
        (problem.grid.coordinate_system() != Coordinates::Cartesian, "coordinates other than Cartesian"),
        (!problem.bodies.is_empty(), "bodies; use fixed points, or a k of zero"),
        (problem.has_convection(), "convection (b)"),
        (problem.bounds.iter().any(Option::is_some), "bounds, which need an M-matrix"),
        (
            problem.has_nonlinear_flux() && problem.grid.layouts.contains(&Layout::Cell),
            "a Neumann value that depends on u on a cell grid; use layout = \"vertex\"",
        ),
    ];
    obstacles.into_iter().find(|(applies, _)| *applies).map_or(Ok(()), |(_, obstacle)| {
        Err(Error::unsupported(format!("a tensor k with entries off the diagonal cannot be used with {obstacle}")))
    })
}

impl Problem<'_> {
    /// Whether k is a tensor that has something off its diagonal.
    pub(crate) fn has_cross_terms(&self) -> Result<bool> {
        if !matches!(self.k, Conductivity::Tensor { .. }) {
            return Ok(false);
        }
        let mesh = self.mesh()?;
        Ok(Resistivity::of(self, &mesh, &mesh.pool(Some(1))?)?.is_some())
    }
}

impl Resistivity {
    /// Checks a k that is a tensor. Returns `None` for any other, and for one that has nothing off its diagonal.
    pub fn of(problem: &Problem, mesh: &Mesh, pool: &ThreadPool) -> Result<Option<Self>> {
        let Conductivity::Tensor { diagonal, off_diagonal, on_faces } = &problem.k else { return Ok(None) };
        let (points, axes) = (&mesh.points, mesh.points.in_user_order());
        check_one_per_axis("k", diagonal, mesh)?;
        let fields = || diagonal.iter().chain(off_diagonal);
        let sampler = |((name, [row, column]), field): ((&str, [usize; 2]), _)| {
            Ok((place(axes[row], axes[column]), Sampler::new(format!("k.{name}"), field, points)?))
        };
        let samplers = tensor_entries(axes.len()).zip(fields()).map(sampler).collect::<Result<Vec<_>>>()?;
        let is_constant = fields().all(|field| field.constant().is_some());
        memory::check(if is_constant { 0.0 } else { BYTES * points.len() as f64 })?;
        let mut values: Vec<[[f64; 3]; 3]> = memory::zeroed(if is_constant { 1 } else { points.len() })?;
        let (rows, columns) = (points.shape[1], points.shape[2].min(values.len()));
        let parts = pool.rows(&mut values, columns, |lines, part| {
            let (mut row, mut largest, mut is_oblique) = (vec![0.0; columns], 0.0_f64, false);
            for (line, tensors) in lines.zip(part.chunks_exact_mut(columns)) {
                for (entry, sampler) in &samplers {
                    sampler.row(line, &mut row);
                    tensors.iter_mut().zip(&row).for_each(|(tensor, &value)| tensor[entry / 3][entry % 3] = value);
                }
                for (column, tensor) in tensors.iter_mut().enumerate() {
                    // An axis that the grid lacks conducts like the last, so that every tensor has three.
                    let diagonal = [0, 1, 2].map(|axis| tensor[0][if points.axes[axis].is_some() { axis } else { 2 }]);
                    is_oblique |= tensor[1] != [0.0; 3];
                    let (inverse, trace) = invert(bytemuck::cast([diagonal, tensor[1]]))
                        .map_err(|fault| ([line / rows, line % rows, column], fault))?;
                    let [first, second] = bytemuck::cast(inverse);
                    (*tensor, largest) = ([first, second, diagonal], largest.max(trace));
                }
            }
            Ok([largest, f64::from(is_oblique)])
        });
        let refusal = |(index, fault)| match fault {
            Fault::Entry(entry) => {
                let (entry, sampler) =
                    samplers.iter().find(|(own, _)| *own == entry).unwrap_or(&samplers[axes.len() - 1]);
                let requirement = match entry {
                    0..3 => "finite and positive, as the tensor has to be positive definite or zero",
                    _ => {
                        "smaller in size than the geometric mean of its two entries on the diagonal, as the tensor has to \
                         be positive definite or zero"
                    }
                };
                sampler.refuse(index, requirement)
            }
            Fault::Determinant(value) => Error::Value {
                name: "the determinant of k".into(),
                index: points.user_index(index),
                value,
                requirement: "positive beyond rounding, as the tensor has to be positive definite or zero",
            },
        };
        let parts = parts.into_iter().collect::<Result<Vec<_>, _>>().map_err(refusal)?;
        let own = [0, 1].map(|figure| parts.iter().map(|part| part[figure]).fold(0.0, f64::max));
        let [trace, is_oblique] = mesh.team().maxima(own);
        if is_oblique == 0.0 {
            return Ok(None);
        } else if values.iter().all(|tensor| *tensor == values[0]) {
            values = vec![values[0]];
        }
        check_coverage(problem)?;
        let mut tensor = Self { values, on_faces: Default::default(), slowness: trace.sqrt().clamp(1.0, MAX_SLOWNESS) };
        if !on_faces.is_empty() {
            let k = FaceConductance::new(&problem.k, mesh, pool)?;
            for axis in axes {
                tensor.on_faces[axis] = memory::zeroed(points.len())?;
                pool.update(&mut tensor.on_faces[axis], |offset, _| k.above(axis, points.index(offset)));
            }
        }
        Ok(Some(tensor))
    }

    pub fn is_constant(&self) -> bool {
        self.values.len() == 1
    }

    #[inline(always)]
    fn stored(&self, offset: usize) -> &[[f64; 3]; 3] {
        self.values.get(offset).unwrap_or(&self.values[0])
    }

    /// The inverse at a point, as the entries of a [`Tensor`].
    #[inline(always)]
    pub(super) fn at(&self, offset: usize) -> &[f64] {
        self.stored(offset)[..2].as_flattened()
    }

    /// An entry on the diagonal of k itself.
    #[inline(always)]
    pub(super) fn conductivity(&self, offset: usize, axis: usize) -> f64 {
        self.stored(offset)[2][axis]
    }

    /// One component of the gradient at a point, given the one with which the diagonal of k alone would drive the same flux.
    pub fn gradient(&self, offset: usize, axis: usize, plain: impl Fn(usize) -> f64) -> f64 {
        let terms = (0..3).map(|along| (along, self.at(offset)[place(axis, along)])).filter(|(_, entry)| *entry != 0.0);
        terms.map(|(along, entry)| entry * self.conductivity(offset, along) * plain(along)).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tensor_times_its_inverse_is_the_identity_at_any_size() {
        for size in [1e-200, 1.0, 1e200] {
            let k = [4.0, 3.0, 9.0, -2.0, 1.5, 0.5].map(|entry| entry * size);
            let Ok((inverse, _)) = invert(k) else { panic!("it is positive definite") };
            for (row, column) in ndarray::indices((3, 3)) {
                let product: f64 = (0..3).map(|i| k[place(row, i)] * inverse[place(i, column)]).sum();
                assert!((product - f64::from(row == column)).abs() < 1e-14);
            }
        }
        assert!(matches!(invert([1.0, 1.0, 1.0, -0.6, -0.6, -0.6]), Err(Fault::Determinant(..0.0))));
    }
}
