//! A smooth field that meets the sides' conditions.

use super::System;
use super::boundary_face::BoundaryTerm;

impl System {
    /// Adds to `u`, along each axis in turn, the parabolas that meet the conditions at both ends.
    ///
    /// Full multigrid interpolates a correction that vanishes on the sides, so it must start from here.
    pub fn lift_boundary_values(&self, u: &mut [f64]) {
        if self.inflow.is_empty() {
            return;
        }
        let points = self.mesh.points;
        self.fixed.iter().for_each(|held| u[held.offset] = 0.0);
        for pair in self.boundary_faces.chunks_exact(2).filter(|pair| points.shape[pair[0].axis] >= 3) {
            let (axis, last) = (pair[0].axis, pair[1].layer);
            let stride = points.strides()[axis];
            let parabola = |end: usize, i: usize| (if end == 0 { last - i } else { i } as f64 / last as f64).powi(2);
            let mut amounts = vec![[0.0; 2]; pair[0].terms.len()];
            for (((index, lower), upper), amounts) in pair[0].touching().zip(&pair[1].terms).zip(&mut amounts) {
                let start = points.offset(index);
                let conditions = |field: &dyn Fn(usize) -> f64| {
                    [response(lower, field(0), field(1)), response(upper, field(last), field(last - 1))]
                };
                let [a, b] = [0, 1].map(|end| conditions(&|i| parabola(end, i)));
                let present = conditions(&|i| u[start + i * stride]);
                let wanted = [target(lower) - present[0], target(upper) - present[1]];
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

/// The left side of a condition, from a field's outermost two values.
fn response(term: &BoundaryTerm, outer: f64, inner: f64) -> f64 {
    if term.fixed_factor != 0.0 { outer } else { term.row_sum() / term.conductance * outer + outer - inner }
}

fn target(term: &BoundaryTerm) -> f64 {
    term.value * if term.fixed_factor != 0.0 { term.fixed_factor } else { term.gain / term.conductance }
}
