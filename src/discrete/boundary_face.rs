//! One side of the box, reduced to what it does to the outermost points.

use super::conductance::FaceConductance;
use crate::mesh::{Index, Mesh, Points, Sampler};
use crate::problem::{Condition, Error, Field, Layout, Result, Side, Sides};

/// The side's effect on one point's row: `gain·value − leak·u` flows in, unless the point is held.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct BoundaryTerm {
    /// The point is held at `hold·value`, if this is not zero.
    pub fixed_factor: f64,
    pub gain: f64,
    pub alpha: f64,
    /// k/h² times the point's share of the side.
    pub conductance: f64,
    pub value: f64,
}

impl BoundaryTerm {
    pub fn row_sum(&self) -> f64 {
        self.gain * self.alpha
    }
}

#[derive(Clone, Debug)]
pub(super) struct BoundaryFace {
    pub axis: usize,
    pub end: usize,
    pub side: Side,
    pub points: Points,
    /// The index of the outermost points along `axis`.
    pub layer: usize,
    /// alpha and beta, if they are the same everywhere.
    pub law: Option<[f64; 2]>,
    pub terms: Vec<BoundaryTerm>,
    kind: &'static str,
}

/// Any condition as its name and (alpha, beta, value).
fn as_robin<'a>(sides: &Sides<'a>, user: usize, end: usize) -> Result<(&'static str, [Field<'a>; 3])> {
    match sides.condition(user, end) {
        Condition::Dirichlet(value) => Ok(("dirichlet", [1.0.into(), 0.0.into(), value])),
        Condition::Neumann(value) => Ok(("neumann", [0.0.into(), 1.0.into(), value])),
        Condition::Robin { alpha, beta, value } => Ok(("robin", [alpha, beta, value])),
        Condition::Oblique { .. } | Condition::Periodic => {
            Err(Error::invalid(Side::at(user, end).to_string(), "oblique sides are for collocation only"))
        }
    }
}

impl BoundaryFace {
    /// Every side that is not periodic, with its values still zero.
    pub fn all(sides: &Sides, mesh: &Mesh, k: &FaceConductance) -> Result<Vec<Self>> {
        let bounded = mesh.axes().filter(|&(axis, _)| !mesh.periodic[axis]);
        bounded.flat_map(|(axis, user)| [0, 1].map(|end| Self::new(sides, mesh, k, [axis, user], end))).collect()
    }

    fn new(sides: &Sides, mesh: &Mesh, k: &FaceConductance, [axis, user]: [usize; 2], end: usize) -> Result<Self> {
        let (kind, [alpha, beta, _]) = as_robin(sides, user, end)?;
        let (side, points, h) = (Side::at(user, end), mesh.side(axis, end), mesh.points.spacing[axis]);
        let mut face = Self {
            axis,
            end,
            side,
            points,
            layer: end * (mesh.points.shape[axis] - 1),
            law: alpha.constant().zip(beta.constant()).map(Into::into),
            terms: Vec::with_capacity(points.len()),
            kind,
        };
        let alphas = Sampler::new(format!("alpha on {side}"), &alpha, points)?;
        let betas = Sampler::new(format!("beta on {side}"), &beta, points)?;
        for on_side in points.indices() {
            let (alpha, beta) = (alphas.finite_at(on_side)?, betas.finite_at(on_side)?);
            let index = face.inside(on_side);
            let (k, area) = (k.at_side(axis, end, index), mesh.area(axis, index));
            let mut term = BoundaryTerm { alpha, conductance: area * k / (h * h), ..BoundaryTerm::default() };
            if mesh.layout == Layout::Vertex && beta == 0.0 {
                term.fixed_factor = 1.0 / alpha;
            } else if mesh.layout == Layout::Vertex || alpha == 0.0 {
                term.gain = area / (h * beta);
            } else {
                // The half cell and the Robin resistance in series.
                term.gain = area / h * (2.0 * k / h) / (alpha + beta * 2.0 * k / h);
            }
            if !(term.fixed_factor + term.gain).is_finite() {
                return Err(alphas.refuse(on_side, "such that alpha and beta determine u or its flux"));
            }
            face.terms.push(term);
        }
        Ok(face)
    }

    pub fn read_values(&mut self, sides: &Sides, mesh: &Mesh) -> Result<()> {
        let (kind, [_, _, value]) = as_robin(sides, mesh.points.axes[self.axis].unwrap_or(0), self.end)?;
        if kind != self.kind {
            let reason = format!("changed from {} to {kind}, which takes a full update", self.kind);
            return Err(Error::invalid(self.side.to_string(), reason));
        }
        let values = Sampler::new(format!("the {kind} value on {}", self.side), &value, self.points)?;
        for (on_side, term) in self.points.indices().zip(&mut self.terms) {
            term.value = values.finite_at(on_side)?;
        }
        Ok(())
    }

    fn inside(&self, mut on_side: Index) -> Index {
        on_side[self.axis] = self.layer;
        on_side
    }

    /// Each outermost point of the grid with its contact.
    pub fn touching(&self) -> impl Iterator<Item = (Index, &BoundaryTerm)> {
        self.points.indices().map(|on_side| self.inside(on_side)).zip(&self.terms)
    }

    /// Where a grid point's contact is stored, if the point lies on this side.
    #[inline]
    pub fn slot(&self, mut index: Index) -> Option<usize> {
        (std::mem::take(&mut index[self.axis]) == self.layer).then(|| self.points.offset(index))
    }

    /// The value that this side holds a grid point at.
    #[inline]
    pub fn fixed_value(&self, index: Index) -> Option<f64> {
        let term = &self.terms[self.slot(index)?];
        (term.fixed_factor != 0.0).then_some(term.fixed_factor * term.value)
    }
}
