//! The discrete boundary condition on one side of the box.

use super::boundary_term::BoundaryTerm;
use super::conductance::FaceConductance;
use crate::mesh::{Index, Mesh, Points, Sampler};
use crate::problem::expression::Dual;
use crate::problem::{Error, Field, Layout, Reaction, Result, Side, Sides};

/// Gives the share of a point's face towards one end of an axis that no body covers.
type OpenShare<'a> = &'a dyn Fn(usize, Index, usize) -> f64;

/// One side of the box that is not periodic.
#[derive(Clone, Debug)]
pub(super) struct BoundaryFace {
    /// The internal axis that is normal to the side.
    pub axis: usize,
    /// This is 0 at the lower end of `axis` and 1 at the upper.
    pub end: usize,
    pub side: Side,
    pub points: Points,
    /// The index of the outermost points along `axis`.
    pub layer: usize,
    /// The Robin coefficients alpha and beta, if they are constant along the side.
    pub law: Option<[f64; 2]>,
    /// One term for each of `points`, in storage order.
    pub terms: Vec<BoundaryTerm>,
    /// The inward flux as a function of u on the side, if it depends on that. The values of the terms are then zero.
    pub flux: Option<Reaction>,
    /// The name of the kind of condition, such as "dirichlet".
    kind: &'static str,
}

/// Returns the name of the condition on a side, and the alpha, beta and value of its Robin form. A side of no area
/// lets nothing through, whatever its condition.
fn as_robin<'a>(sides: &Sides<'a>, mesh: &Mesh, axis: usize, end: usize) -> Result<(&'static str, [Field<'a>; 3])> {
    let user = mesh.points.axes[axis].unwrap_or(0);
    if !mesh.has_area(axis, end) {
        return Ok(("neumann", [0.0, 1.0, 0.0].map(Field::from)));
    }
    let refusal = || Error::invalid(Side::at(user, end).to_string(), "oblique sides are for collocation only");
    sides.condition(user, end).as_robin().ok_or_else(refusal)
}

impl BoundaryFace {
    /// Builds every side that is not periodic, with the lower side of each axis just before the upper. The values are
    /// zero until [`Self::read_values`] is called. Where a window is cut from the rest of the grid, it has no side.
    pub fn all(sides: &Sides, mesh: &Mesh, k: &FaceConductance, open_share: OpenShare) -> Result<Vec<Self>> {
        let bounded = mesh.axes().filter(|&(axis, _)| !mesh.periodic[axis]);
        let ends = bounded.flat_map(|(axis, user)| [0, 1].map(|end| [axis, user, end]));
        let real = ends.filter(|&[axis, _, end]| !mesh.points.spans[axis].is_cut[end]);
        real.map(|place| Self::new(sides, mesh, k, open_share, place)).collect()
    }

    fn new(
        sides: &Sides,
        mesh: &Mesh,
        k: &FaceConductance,
        open_share: OpenShare,
        [axis, user, end]: [usize; 3],
    ) -> Result<Self> {
        let (kind, [alpha, beta, _]) = as_robin(sides, mesh, axis, end)?;
        let (side, points) = (Side::at(user, end), mesh.side(axis, end));
        let alphas = Sampler::new(format!("alpha on {side}"), &alpha, &points)?;
        let betas = Sampler::new(format!("beta on {side}"), &beta, &points)?;
        let mut face = Self {
            axis,
            end,
            side,
            layer: end * (mesh.points.shape[axis] - 1),
            law: alpha.constant().zip(beta.constant()).map(Into::into),
            terms: Vec::with_capacity(points.len()),
            points,
            flux: None,
            kind,
        };
        for on_side in face.points.indices() {
            let index = face.grid_index(on_side);
            let area = mesh.area(axis, index, end) * open_share(axis, index, end);
            if area == 0.0 {
                face.terms.push(BoundaryTerm::default());
                continue;
            }
            let (alpha, beta) = (alphas.finite_at(on_side)?, betas.finite_at(on_side)?);
            let (k, h) = (k.at_point(axis, index, end), mesh.distance(axis, index, end));
            let resistance = if mesh.layout == Layout::Cell { 0.5 * h / k } else { 0.0 };
            let mut term =
                BoundaryTerm { alpha, area, conductance: area * k / h, resistance, ..BoundaryTerm::default() };
            if mesh.layout == Layout::Vertex && beta == 0.0 {
                term.fixed_factor = 1.0 / alpha;
            } else if mesh.layout == Layout::Vertex || alpha == 0.0 {
                term.gain = area / beta;
            } else {
                // A cell centre lies h/2 from the side. Eliminating u on the side puts the resistance h/2k of that
                // half cell in series with the Robin resistance beta/alpha.
                term.gain = area * (2.0 * k / h) / (alpha + beta * 2.0 * k / h);
            }
            if !(term.fixed_factor + term.gain).is_finite() {
                return Err(alphas.refuse(on_side, "such that alpha and beta determine u or its flux"));
            }
            face.terms.push(term);
        }
        Ok(face)
    }

    /// Samples the values of the condition. They enter only the right-hand side, so they can change between solves,
    /// but the kind of condition cannot.
    pub fn read_values(&mut self, sides: &Sides, mesh: &Mesh) -> Result<()> {
        let (kind, [_, _, value]) = as_robin(sides, mesh, self.axis, self.end)?;
        if kind != self.kind {
            let reason = format!("changed from {} to {kind}, which takes a full update", self.kind);
            return Err(Error::invalid(self.side.to_string(), reason));
        }
        if kind == "nonlinear neumann" {
            self.flux = value.nonlinear().cloned();
            return Ok(());
        }
        let values = Sampler::new(format!("the {kind} value on {}", self.side), &value, &self.points)?;
        for (on_side, term) in self.points.indices().zip(&mut self.terms).filter(|(_, term)| term.area > 0.0) {
            term.value = values.finite_at(on_side)?;
        }
        Ok(())
    }

    /// Converts an index on the side to the index of the outermost grid point there.
    fn grid_index(&self, mut on_side: Index) -> Index {
        on_side[self.axis] = self.layer;
        on_side
    }

    /// Yields the grid index and the term of each outermost point.
    pub fn touching(&self) -> impl Iterator<Item = (Index, &BoundaryTerm)> {
        self.points.indices().map(|on_side| self.grid_index(on_side)).zip(&self.terms)
    }

    /// Returns the position of a grid point's term in `terms`, if the point is an outermost one on this side.
    #[inline]
    pub fn slot(&self, mut index: Index) -> Option<usize> {
        (std::mem::take(&mut index[self.axis]) == self.layer).then(|| self.points.offset(index))
    }

    /// What a nonlinear flux brings into the control volume of a point with the value `u`, and its derivative.
    pub fn nonlinear_inflow(&self, index: Index, u: f64) -> Option<Dual> {
        let (flux, slot) = (self.flux.as_ref()?, self.slot(index)?);
        self.terms[slot].nonlinear_inflow(flux, self.points.position(self.points.index(slot)), u)
    }

    /// Returns the value at which this side fixes a grid point, if it does.
    #[inline]
    pub fn fixed_value(&self, index: Index) -> Option<f64> {
        let term = &self.terms[self.slot(index)?];
        (term.fixed_factor != 0.0).then_some(term.fixed_factor * term.value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::{Boundary, Grid, Problem};
    use crate::runtime::ThreadPool;

    #[test]
    fn a_robin_side_of_a_cell_grid_is_in_series_with_half_a_cell() {
        let grid = Grid::new([4]).layout(Layout::Cell);
        let problem = Problem::new(grid).k(0.5).boundary(Side::XUpper, Boundary::robin(2.0, 1.5, 0.0));
        let mesh = problem.mesh().unwrap();
        let k = FaceConductance::new(&problem.k, &mesh, &ThreadPool::default()).unwrap();
        let faces = BoundaryFace::all(&problem.sides, &mesh, &k, &|_, _, _| 1.0).unwrap();
        // The half cell has the resistance h/2k = 0.25, and the Robin side adds beta/alpha = 0.75.
        let row_sums = [0, 1].map(|end| faces[end].terms[0].row_sum());
        assert_eq!(row_sums, [0.25, 1.0].map(|resistance| 1.0 / (resistance * 0.25)));
    }
}
