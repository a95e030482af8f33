//! A lifting of the boundary data: a smooth field that satisfies the boundary conditions.

use super::System;
use super::boundary_term::BoundaryTerm;

impl System {
    /// Makes `u` satisfy the boundary conditions by adding, on every grid line of each axis in turn, a combination of
    /// the parabolas (1 − t)² and t², where t runs from 0 to 1 along the line. Unlike straight lines, parabolas can
    /// meet Neumann conditions at both ends.
    ///
    /// Full multigrid interpolates a correction with homogeneous boundary conditions. That correction is smooth only
    /// if the starting field already satisfies the true ones. A rank's window holds no whole lines, and is left alone.
    pub fn lift_boundary_values(&self, u: &mut [f64]) {
        if self.inflow.is_empty() || self.mesh.window().is_some() {
            return;
        }
        let points = &self.mesh.points;
        self.fixed.iter().for_each(|point| u[point.offset] = 0.0);
        for pair in self.boundary_faces.chunks_exact(2).filter(|pair| points.shape[pair[0].axis] >= 3) {
            let (axis, last) = (pair[0].axis, pair[1].layer);
            let stride = points.strides()[axis];
            let parabola = |end: usize, i: usize| (if end == 0 { last - i } else { i } as f64 / last as f64).powi(2);
            let mut amounts = vec![[0.0; 2]; pair[0].points.len()];
            for (((index, lower), (_, upper)), amounts) in pair[0].touching().zip(pair[1].touching()).zip(&mut amounts)
            {
                let start = points.offset(index);
                let conditions = |field: &dyn Fn(usize) -> f64| {
                    [condition_lhs(lower, field(0), field(1)), condition_lhs(upper, field(last), field(last - 1))]
                };
                let [a, b] = [0, 1].map(|end| conditions(&|i| parabola(end, i)));
                let present = conditions(&|i| u[start + i * stride]);
                let wanted = [condition_rhs(lower) - present[0], condition_rhs(upper) - present[1]];
                // Cramer's rule gives the amounts of the two parabolas. A line on which it fails is left unchanged.
                let determinant = a[0] * b[1] - a[1] * b[0];
                let solved =
                    [wanted[0] * b[1] - wanted[1] * b[0], a[0] * wanted[1] - a[1] * wanted[0]].map(|x| x / determinant);
                if solved.iter().all(|amount| amount.is_finite()) {
                    *amounts = solved;
                }
            }
            self.each_point(u, |mut index, _, value| {
                let i = std::mem::take(&mut index[axis]);
                let [lower, upper] = amounts[pair[0].points.offset(index)];
                value + lower * parabola(0, i) + upper * parabola(1, i)
            });
        }
        self.admit(u);
    }
}

/// The left-hand side of a discrete boundary condition, from a field's outermost value and the next one inward.
/// Unless the point is fixed, the condition says that the flux through the side equals that through the inner face.
fn condition_lhs(term: &BoundaryTerm, outer: f64, inner: f64) -> f64 {
    if term.fixed_factor != 0.0 { outer } else { term.row_sum() / term.conductance * outer + outer - inner }
}

/// The right-hand side that belongs to [`condition_lhs`].
fn condition_rhs(term: &BoundaryTerm) -> f64 {
    term.value * if term.fixed_factor != 0.0 { term.fixed_factor } else { term.gain / term.conductance }
}
