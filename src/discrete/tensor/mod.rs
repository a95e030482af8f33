//! A full tensor k, by the multipoint flux approximation (MPFA-O; Aavatsmark, 2002).
//!
//! On a Cartesian grid that operator is symmetric, and is the usual one if the tensor is diagonal. So a [`System`] holds the
//! usual operator of the diagonal, from which the levels are built, and beside it the [`CrossTerms`], which are the rest.

mod region;
mod resistivity;
mod stencil;

pub(super) use region::{CrossFlows, Regions as InteractionRegions};
pub(crate) use resistivity::Resistivity;
use stencil::CrossStencil;

use super::{Scales, System};
use crate::problem::Result;
use crate::runtime::memory;

/// The entry of a point that is not fixed, in [`CrossTerms::fixed`].
const FREE: u32 = u32::MAX;

/// What the entries off the diagonal of k add to a system.
#[derive(Debug)]
pub(crate) struct CrossTerms {
    resistivity: Resistivity,
    stencil: CrossStencil,
    /// Each point's place in the system's list of fixed points. This is empty if there are none.
    fixed: Vec<u32>,
    /// A right-hand side that is never written, and so takes no memory.
    zeros: Vec<f64>,
}

impl CrossTerms {
    /// Assembles the terms for a system that is otherwise complete.
    pub(super) fn new(system: &System, resistivity: Resistivity) -> Result<Self> {
        let mut fixed = memory::zeroed(if system.fixed.is_empty() { 0 } else { system.len() })?;
        fixed.fill(FREE);
        system.fixed.iter().zip(0..).for_each(|(point, place)| fixed[point.offset] = place);
        let is_even = system.has_constant_coefficients && resistivity.is_constant();
        let is_fixed = |offset: usize| fixed.get(offset).is_some_and(|&place| place != FREE);
        let stencil = CrossStencil::new(&system.interaction_regions(&resistivity), is_even, &is_fixed)?;
        Ok(Self { resistivity, stencil, fixed, zeros: memory::zeroed(system.len())? })
    }
}

impl System {
    fn interaction_regions<'a>(&'a self, resistivity: &'a Resistivity) -> InteractionRegions<'a> {
        InteractionRegions::new(&self.mesh, &self.pool, resistivity, &self.boundary_faces, self.jumps)
    }

    /// See [`Resistivity::slowness`]. It is one without cross terms.
    pub fn slowness(&self) -> f64 {
        self.cross_terms.as_ref().map_or(1.0, |terms| terms.resistivity.slowness)
    }

    /// Adds to a right-hand side what the sides, the jumps and the fixed points drive through the cross terms.
    pub(super) fn add_cross_inflow(&self, rhs: &mut [f64]) {
        let Some(terms) = &self.cross_terms else { return };
        let given = |offset: usize| Some(self.fixed.get(*terms.fixed.get(offset)? as usize)?.value);
        self.interaction_regions(&terms.resistivity).add_inflow(rhs, &given);
    }

    /// Subtracts the cross terms of `A u` from one row of a residual.
    #[inline]
    pub(super) fn subtract_cross_terms(&self, u: &[f64], line: usize, out: &mut [f64]) {
        if let Some(terms) = &self.cross_terms {
            terms.stencil.subtract_product(u, line, out);
        }
    }

    /// [`Self::scales_after`], with what the cross terms carry out of the unknowns. `scratch` may be overwritten.
    pub fn scales_with_cross_terms(&self, u: &[f64], rhs: &[f64], step: &[f64], scratch: &mut [f64]) -> Scales {
        let Some(terms) = &self.cross_terms else { return self.scales_after(u, rhs, step) };
        let columns = self.mesh.points.shape[2];
        self.pool.rows(scratch, columns, |lines, part| {
            for (line, sources) in lines.zip(part.chunks_exact_mut(columns)) {
                let own = rhs[line * columns..].iter().zip(&u[line * columns..]).zip(terms.stencil.row_sums(line));
                sources.iter_mut().zip(own).for_each(|(source, ((rhs, u), row_sum))| *source = rhs - row_sum * u);
            }
        });
        self.scales_after(u, scratch, step)
    }

    /// What the cross terms add to the flows of the solution `u`.
    pub(super) fn cross_flows(&self, u: &[f64]) -> Result<CrossFlows> {
        let flows = self.cross_terms.as_ref().map(|terms| self.interaction_regions(&terms.resistivity).flows(u));
        flows.transpose().map(Option::unwrap_or_default)
    }

    /// Sets `out` to `−A u` for a linear system. `u` is zero at the points that are no unknowns.
    pub fn negative_product(&self, u: &[f64], out: &mut [f64]) {
        match &self.cross_terms {
            Some(terms) => self.unbalanced_residual(u, &terms.zeros, out),
            None => self.each_point(out, |index, at, _| -self.row(index).apply(u[at], |next| u[next])),
        }
    }
}
