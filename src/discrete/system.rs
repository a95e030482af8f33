//! The assembled equation and access to its rows.

use super::bodies::Bodies;
use super::boundary_face::BoundaryFace;
use super::fixed::{EliminatedLink, FixedPoint};
use super::jumps::Jumps;
use super::open::OpenMedium;
use super::regions::Regions;
use super::row_residual::UniformWeights;
use super::tensor::CrossTerms;
use super::{AxisOperator, Faces, Survey, Uniform};
use crate::mesh::{Index, Mesh};
use crate::problem::{Event, Reaction};
use crate::runtime::{ThreadPool, larger};

/// How the operator is stored.
#[derive(Clone, Debug)]
pub(crate) enum Stencil {
    /// The coefficients are constant, and [`System::uniform`] is the operator.
    Uniform,
    Varying(Faces),
}

/// One row of the matrix in difference form. A missing neighbour is given as the point itself, with zero weight.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Row {
    /// The offset and weight of each neighbour, at the index `2·axis + end`.
    pub neighbours: [(usize, f64); 6],
    pub row_sum: f64,
}

impl Row {
    #[inline]
    pub fn diagonal(&self) -> f64 {
        self.neighbours.iter().fold(self.row_sum, |sum, (_, weight)| sum + weight)
    }

    /// The diagonal, with a negative row sum counted as positive. It is zero only where there is no unknown.
    #[inline]
    pub fn magnitude(&self) -> f64 {
        Self { row_sum: self.row_sum.abs(), ..*self }.diagonal()
    }

    #[inline]
    pub fn is_unknown(&self) -> bool {
        self.row_sum != 0.0 || self.neighbours.iter().any(|(_, weight)| *weight != 0.0)
    }

    /// Applies the row to a field whose value at the row's own point is `own`.
    #[inline(always)]
    pub fn apply(&self, own: f64, field: impl Fn(usize) -> f64) -> f64 {
        self.neighbours.iter().fold(self.row_sum * own, |sum, &(at, weight)| sum + weight * (own - field(at)))
    }
}

/// The discrete equation `A u + V·g(u) = rhs` with its bounds. The right-hand side is stored by the caller.
#[derive(Clone, Debug)]
pub(crate) struct System {
    pub mesh: Mesh,
    pub pool: ThreadPool,
    /// The operator if the coefficients are constant. In every case it gives the geometry for the grid transfers.
    pub uniform: Uniform,
    /// The axes of `uniform` as they are for the whole grid, of which the mesh may be a window.
    pub whole_axes: [AxisOperator; 3],
    pub stencil: Stencil,
    /// What a full tensor k adds to the operator of its diagonal. Residuals include it, and rows do not.
    pub cross_terms: Option<std::sync::Arc<CrossTerms>>,
    /// What lies along the sides, if they are open.
    pub open: Option<OpenMedium>,
    pub regions: Regions,
    /// The number of unknowns in the whole grid.
    pub unknowns: usize,
    pub survey: Survey,
    /// Input that the discretisation had to ignore, which every report mentions.
    pub events: Vec<Event>,
    /// A power of two near the largest weights, by which the levels are divided to fit in f32.
    pub scale: f64,
    /// Whether some row sum is negative, so that the operator may be indefinite.
    pub has_negative_row_sum: bool,
    /// Whether A is known to be regular without g: every face conducts, and some row sum is not zero.
    pub is_pinned_throughout: bool,
    /// Whether k and c are constant and the sides plain, even if the operator is stored point by point.
    pub has_constant_coefficients: bool,
    /// The power of two by which all sources and given values are multiplied; see [`Self::magnify`].
    pub magnification: f64,
    pub g: Option<Reaction>,
    /// Whether the flux through some side or wall depends on u.
    pub has_nonlinear_sides: bool,
    /// The lower and the upper bound on u at each point.
    pub bounds: [Option<Vec<f64>>; 2],
    /// The few distinct rows of `uniform`.
    pub(super) uniform_weights: UniformWeights,
    pub(super) boundary_faces: Vec<BoundaryFace>,
    pub(super) bodies: Bodies,
    /// The share of each control volume that lies outside the bodies, or nothing if they cut none.
    pub(super) open_volumes: Vec<f64>,
    /// The jump in u across each periodic axis.
    pub(super) jumps: Jumps,
    pub(super) fixed: Vec<FixedPoint>,
    /// The links to them that were taken out of a varying operator.
    pub(super) links: Vec<EliminatedLink>,
    /// What the boundary conditions and fixed points add to the right-hand side, as offsets and amounts.
    pub(super) inflow: Vec<(usize, f64)>,
}

impl System {
    pub fn len(&self) -> usize {
        self.mesh.points.len()
    }

    pub fn is_symmetric(&self) -> bool {
        !matches!(&self.stencil, Stencil::Varying(faces) if faces.backward.is_some())
    }

    pub fn is_uniform(&self) -> bool {
        matches!(self.stencil, Stencil::Uniform)
    }

    /// The weights, unless [`Self::uniform`] is the operator. That may hold although they are stored for Newton's method.
    pub fn varying_operator(&self) -> Option<&Faces> {
        let is_stored_for_newton = self.has_constant_coefficients && self.g.is_some() && !self.has_nonlinear_sides;
        match &self.stencil {
            Stencil::Varying(faces) if !is_stored_for_newton => Some(faces),
            _ => None,
        }
    }

    /// Whether g is the only nonlinear term, in whole cells of a problem that would be regular without it.
    pub fn has_plain_reaction(&self) -> bool {
        let is_plain = self.is_pinned_throughout && self.open_volumes.is_empty() && self.cross_terms.is_none();
        is_plain && self.g.is_some() && !self.has_nonlinear_sides && !self.has_bounds()
    }

    pub fn has_bounds(&self) -> bool {
        self.bounds.iter().any(Option::is_some)
    }

    pub fn has_reaction(&self) -> bool {
        self.g.is_some() || self.has_nonlinear_sides
    }

    pub fn is_linear(&self) -> bool {
        !self.has_reaction() && !self.has_bounds()
    }

    #[inline]
    pub fn bounds_at(&self, offset: usize) -> [f64; 2] {
        let bound = |end: usize, absent| self.bounds[end].as_ref().map_or(absent, |bound| bound[offset]);
        [bound(0, f64::NEG_INFINITY), bound(1, f64::INFINITY)]
    }

    #[inline(always)]
    pub fn row(&self, index: Index) -> Row {
        let offset = self.mesh.points.offset(index);
        let mut row = Row { neighbours: [(offset, 0.0); 6], row_sum: 0.0 };
        let mut uniform = [[0.0; 2]; 3];
        match &self.stencil {
            Stencil::Uniform if !self.uniform.is_unknown(index) => return row,
            Stencil::Uniform => (uniform, row.row_sum) = self.uniform.weights(index),
            Stencil::Varying(faces) => row.row_sum = faces.row_sum[offset],
        }
        for (axis, ends) in uniform.into_iter().enumerate() {
            for (end, uniform) in ends.into_iter().enumerate() {
                let Some(next) = self.mesh.neighbour(index, axis, end) else { continue };
                let beyond = self.mesh.points.offset(next);
                let weight = match &self.stencil {
                    Stencil::Uniform => uniform,
                    Stencil::Varying(faces) if end == 0 => faces.link(&self.mesh, axis, next, offset)[0],
                    Stencil::Varying(faces) => faces.link(&self.mesh, axis, index, beyond)[1],
                };
                row.neighbours[2 * axis + end] = (beyond, weight);
            }
        }
        row
    }

    #[inline]
    pub fn is_unknown(&self, index: Index) -> bool {
        match &self.stencil {
            Stencil::Uniform => self.uniform.is_unknown(index),
            Stencil::Varying(faces) => {
                faces.row_sum[self.mesh.points.offset(index)] != 0.0 || self.row(index).is_unknown()
            }
        }
    }

    /// Yields the offset of every point that is not an unknown, with the value that it has in a solution.
    pub fn given(&self) -> impl Iterator<Item = (usize, f64)> {
        let dead = self.regions.dead.iter().map(|&offset| (offset as usize, 0.0));
        dead.chain(self.fixed.iter().map(|point| (point.offset, point.value)))
    }

    /// Projects `u` onto the bounds, and sets the points that are not unknowns to their given values.
    pub fn admit(&self, u: &mut [f64]) {
        if self.has_bounds() {
            self.pool.update(u, |offset, value| {
                let [lower, upper] = self.bounds_at(offset);
                value.max(lower).min(upper)
            });
        }
        self.given().for_each(|(offset, value)| u[offset] = value);
    }

    /// Folds `value(offset)` over the points that this rank owns, starting from zero.
    fn fold(&self, value: impl Fn(usize) -> f64 + Sync, merge: impl Fn(f64, f64) -> f64 + Sync) -> f64 {
        let [planes, rows, columns] = self.mesh.points.shape;
        let parts = self.pool.map(self.pool.cut(planes * rows, columns), |lines| {
            let offsets =
                lines.flat_map(|line| self.mesh.owned_columns(line).map(move |column| line * columns + column));
            offsets.map(&value).fold(0.0, &merge)
        });
        parts.into_iter().fold(0.0, &merge)
    }

    /// The sum of `value(offset)` over the whole grid.
    pub fn sum(&self, value: impl Fn(usize) -> f64 + Sync) -> f64 {
        self.mesh.team().sum(self.fold(value, |sum, next| sum + next))
    }

    /// The largest of zero and `value(offset)` over the whole grid. NaN counts as infinite.
    pub fn max(&self, value: impl Fn(usize) -> f64 + Sync) -> f64 {
        self.mesh.team().max(self.fold(value, larger))
    }

    /// The range of a field over the whole grid, and its largest size. The points of an insulator do not count.
    pub fn range(&self, u: &[f64]) -> [f64; 2] {
        let (size, is_dead) = (self.max(|at| u[at].abs()), |at: usize| {
            u[at] == 0.0 && self.regions.dead.binary_search(&(at as u32)).is_ok()
        });
        let [above, below] = [1.0, -1.0].map(|sign| self.max(|at| if is_dead(at) { 0.0 } else { size + sign * u[at] }));
        [(above - size) + (below - size), size]
    }

    /// Sets `out[offset] = value(index, offset, out[offset])` at every point.
    pub fn each_point(&self, out: &mut [f64], value: impl Fn(Index, usize, f64) -> f64 + Sync) {
        let [_, rows, columns] = self.mesh.points.shape;
        self.pool.rows(out, columns, |lines, part| {
            for (line, out) in lines.zip(part.chunks_exact_mut(columns)) {
                for (column, slot) in out.iter_mut().enumerate() {
                    *slot = value([line / rows, line % rows, column], line * columns + column, *slot);
                }
            }
        });
    }
}
