//! The discrete boundary condition on one side of the box.

use super::boundary_term::BoundaryTerm;
use super::conductance::FaceConductance;
use crate::mesh::{Index, Mesh, Points, Sampler};
use crate::problem::expression::Dual;
use crate::problem::{Error, Field, Layout, Problem, Reaction, Result, Side, Sides};
use crate::runtime::ThreadPool;

/// Gives the share of a point's face towards one end of an axis that no body covers. Without bodies there is none.
type OpenShare<'a> = &'a (dyn Fn(usize, Index, usize) -> f64 + Sync);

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
    /// The terms in storage order, and their shape. That is the shape of `points`, unless the side is the same all over.
    /// Then only its first, a middle and its last point differ along each axis, and just those are stored.
    terms: Vec<BoundaryTerm>,
    stored: Index,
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
    pub fn all(
        problem: &Problem,
        mesh: &Mesh,
        (k, pool): (&FaceConductance, &ThreadPool),
        open_share: Option<OpenShare>,
    ) -> Result<Vec<Self>> {
        let real = mesh.ends().filter(|&[axis, _, end]| !mesh.periodic[axis] && !mesh.points.spans[axis].is_cut[end]);
        let (places, build): (Vec<_>, _) = (real.collect(), |place| Self::new(problem, mesh, k, open_share, place));
        match pool.threads_for(mesh.points.len()) {
            1 => places.into_iter().map(build).collect(),
            _ => pool.map(places, build).into_iter().collect(),
        }
    }

    fn new(
        problem: &Problem,
        mesh: &Mesh,
        k: &FaceConductance,
        open_share: Option<OpenShare>,
        [axis, user, end]: [usize; 3],
    ) -> Result<Self> {
        let (kind, [alpha, beta, value]) = as_robin(&problem.sides, mesh, axis, end)?;
        let (side, points) = (Side::at(user, end), mesh.side(axis, end));
        let alphas = Sampler::new(format!("alpha on {side}"), &alpha, &points)?;
        let betas = Sampler::new(format!("beta on {side}"), &beta, &points)?;
        let law = alpha.constant().zip(beta.constant()).map(Into::into);
        // The terms of an insulated side do not depend on k, unless a flow crosses it.
        let is_insulated = kind == "neumann" && value.constant() == Some(0.0) && !problem.has_convection();
        let is_even =
            law.is_some() && (k.constant(axis).is_some() || is_insulated) && mesh.is_uniform() && open_share.is_none();
        let stored = points.shape.map(|len| if is_even { len.min(3) } else { len });
        let mut face = Self {
            axis,
            end,
            side,
            layer: end * (mesh.points.shape[axis] - 1),
            law,
            terms: Vec::with_capacity(stored.iter().product()),
            stored,
            points,
            flux: None,
            kind,
        };
        for on_side in face.stored_points() {
            let index = face.grid_index(on_side);
            let area = mesh.area(axis, index, end) * open_share.map_or(1.0, |share| share(axis, index, end));
            if area == 0.0 {
                face.terms.push(BoundaryTerm::default());
                continue;
            }
            let (alpha, beta) = (alphas.finite_at(on_side)?, betas.finite_at(on_side)?);
            let (k, h) = (k.at_point(axis, index, end), mesh.distance(axis, index, end));
            let resistance = if mesh.layouts[axis] == Layout::Cell { 0.5 * h / k } else { 0.0 };
            let mut term =
                BoundaryTerm { alpha, area, conductance: area * k / h, resistance, ..BoundaryTerm::default() };
            if mesh.layouts[axis] == Layout::Vertex && beta == 0.0 {
                term.fixed_factor = 1.0 / alpha;
            } else if mesh.layouts[axis] == Layout::Vertex || alpha == 0.0 {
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
        if let Some(value) = value.constant().filter(|value| value.is_finite()) {
            self.terms.iter_mut().filter(|term| term.area > 0.0).for_each(|term| term.value = value);
            return Ok(());
        }
        self.terms_mut();
        for (on_side, term) in self.stored_points().zip(&mut self.terms).filter(|(_, term)| term.area > 0.0) {
            term.value = values.finite_at(on_side)?;
        }
        Ok(())
    }

    pub fn is_open(&self) -> bool {
        self.kind == "open"
    }

    /// Whether the flux through the side at a point follows only from the balance of its control volume.
    pub fn is_balanced(&self, index: Index) -> bool {
        self.term(index).is_some_and(|term| term.fixed_factor != 0.0 || self.is_open())
    }

    pub fn magnify(&mut self, factor: f64) {
        self.terms.iter_mut().for_each(|term| term.value *= factor);
    }

    /// The index on the side of each stored term.
    fn stored_points(&self) -> impl Iterator<Item = Index> + use<> {
        let (stored, shape) = (self.stored, self.points.shape);
        let spread = move |index: Index| {
            [0, 1, 2].map(|axis| if index[axis] + 1 == stored[axis] { shape[axis] - 1 } else { index[axis] })
        };
        Points { shape: stored, ..self.points.clone() }.indices().map(spread)
    }

    /// Every term that occurs on the side, at least once.
    pub fn distinct_terms(&self) -> &[BoundaryTerm] {
        &self.terms
    }

    /// Gives each point a term of its own, and returns them in storage order.
    pub fn terms_mut(&mut self) -> &mut [BoundaryTerm] {
        if self.stored != self.points.shape {
            (self.terms, self.stored) = (self.touching().map(|(_, term)| *term).collect(), self.points.shape);
        }
        &mut self.terms
    }

    #[inline]
    fn term_on_side(&self, index: Index) -> &BoundaryTerm {
        let place = |axis: usize| match (index[axis], self.stored[axis], self.points.shape[axis]) {
            (i, stored, len) if i + 1 == len => stored - 1,
            (i, stored, _) => i.min(stored - 2),
        };
        &self.terms[(place(0) * self.stored[1] + place(1)) * self.stored[2] + place(2)]
    }

    /// Converts an index on the side to the index of the outermost grid point there.
    fn grid_index(&self, mut on_side: Index) -> Index {
        on_side[self.axis] = self.layer;
        on_side
    }

    /// Yields the grid index and the term of each outermost point.
    pub fn touching(&self) -> impl Iterator<Item = (Index, &BoundaryTerm)> {
        self.points.indices().map(|on_side| (self.grid_index(on_side), self.term_on_side(on_side)))
    }

    /// Converts the index of a grid point to one on the side, if the point is an outermost one there.
    #[inline]
    pub fn side_index(&self, mut index: Index) -> Option<Index> {
        (std::mem::take(&mut index[self.axis]) == self.layer).then_some(index)
    }

    /// The term of such a point.
    #[inline]
    pub fn term(&self, index: Index) -> Option<&BoundaryTerm> {
        self.side_index(index).map(|on_side| self.term_on_side(on_side))
    }

    /// What a nonlinear flux brings into the control volume of a point with the value `u`, and its derivative.
    pub fn nonlinear_inflow(&self, index: Index, u: f64) -> Option<Dual> {
        let (flux, on_side) = (self.flux.as_ref()?, self.side_index(index)?);
        self.term_on_side(on_side).nonlinear_inflow(flux, self.points.position(on_side), u)
    }

    /// Returns the value at which this side fixes a grid point, if it does.
    #[inline]
    pub fn fixed_value(&self, index: Index) -> Option<f64> {
        let term = self.term(index)?;
        (term.fixed_factor != 0.0).then_some(term.fixed_factor * term.value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::problem::{Boundary, Grid};

    #[test]
    fn a_robin_side_of_a_cell_grid_is_in_series_with_half_a_cell() {
        let grid = Grid::new([4]).layout(Layout::Cell);
        let problem = Problem::new(grid).k(0.5).boundary(Side::XUpper, Boundary::robin(2.0, 1.5, 0.0));
        let mesh = problem.mesh().unwrap();
        let k = FaceConductance::new(&problem.k, &mesh, &ThreadPool::default()).unwrap();
        let faces = BoundaryFace::all(&problem, &mesh, (&k, &ThreadPool::default()), None).unwrap();
        // The half cell has the resistance h/2k = 0.25, and the Robin side adds beta/alpha = 0.75.
        let row_sums = [0, 1].map(|end| faces[end].terms[0].row_sum());
        assert_eq!(row_sums, [0.25, 1.0].map(|resistance| 1.0 / (resistance * 0.25)));
    }
}
