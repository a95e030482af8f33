//! The reaction term on the grid: evaluated a row at a time, and solved for point by point.
//!
//! What a nonlinear flux takes out through a side or a wall depends only on the point next to it, so here it counts as part of g.

use super::{Stencil, System};
use crate::mesh::Index;
use crate::problem::expression::{BATCH, Dual};

/// g is steep at a point if, over one step of Jacobi's method, it changes by this share of the residual.
const STEEP_SHARE: f64 = 0.05;
const MAX_ROOT_STEPS: usize = 200;

impl System {
    /// Returns V·g(u) and its derivative at an unknown.
    #[inline]
    pub fn reaction_at(&self, index: Index, u: f64) -> [f64; 2] {
        let g = self.g.as_ref().map_or(Dual::constant(0.0), |g| g.evaluate(self.mesh.points.position(index), u));
        let (g, volume) = (self.with_side_fluxes(index, u, g), self.volume(index));
        [volume * g.value, volume * g.slope]
    }

    #[inline]
    fn with_side_fluxes(&self, index: Index, u: f64, g: Dual) -> Dual {
        if !self.has_nonlinear_sides {
            return g;
        }
        let through_sides = self.boundary_faces.iter().filter_map(|side| side.nonlinear_inflow(index, u));
        let walls = self.bodies.walls_at(self.mesh.points.offset(index)).iter();
        through_sides.chain(walls.filter_map(|wall| self.bodies.nonlinear_inflow(wall, u))).fold(g, |g, inflow| {
            let volume = self.volume(index);
            Dual { value: g.value - inflow.value / volume, slope: g.slope - inflow.slope / volume }
        })
    }

    /// Calls `visit(column, V, g)` for each unknown of a row whose values are `u`.
    pub(super) fn each_reaction(&self, line: usize, u: &[f64], mut visit: impl FnMut(usize, f64, Dual)) {
        if !self.has_reaction() {
            return;
        }
        let [_, rows, columns] = self.mesh.points.shape;
        let (index, volumes) = (|column| [line / rows, line % rows, column], self.row_volumes(line));
        // Most points are seen to be unknowns from their link to the next.
        let (weights, k) = match &self.stencil {
            Stencil::Varying(faces) => (&faces.forward[2][..], &faces.k[..]),
            Stencil::Uniform => Default::default(),
        };
        let is_linked = |at: usize| match k {
            [] => weights.get(at).is_some_and(|&weight| weight != 0.0),
            _ => k[at] != 0.0 && k[at + 1] != 0.0,
        };
        let is_unknown = |column: usize| {
            (column + 1 < columns && is_linked(line * columns + column)) || self.is_unknown(index(column))
        };
        let mut values = [Dual::constant(0.0); BATCH];
        for (first, u) in (0..).step_by(BATCH).zip(u.chunks(BATCH)) {
            if let Some(g) = &self.g {
                g.evaluate_batch(
                    &|i| self.mesh.points.position(index(first + i)),
                    &|i| is_unknown(first + i),
                    u,
                    &mut values,
                );
            }
            for (column, &value) in (first..first + u.len()).zip(&values).filter(|&(column, _)| is_unknown(column)) {
                let value = self.with_side_fluxes(index(column), u[column - first], value);
                visit(column, volumes.at(column), value);
            }
        }
    }

    /// One nonlinear Jacobi sweep over the points where g is steep. Returns the largest change.
    pub fn relax_steep_points(&self, u: &mut [f64], residual: &[f64]) -> f64 {
        let [_, rows, columns] = self.mesh.points.shape;
        let parts = self.pool.rows(u, columns, |lines, part| {
            let (mut largest, mut ahead, mut known) = (0.0_f64, vec![0.0; columns], vec![[0.0; 2]; columns]);
            for (line, u) in lines.zip(part.chunks_mut(columns)) {
                let (index, residual) = (|column| [line / rows, line % rows, column], &residual[line * columns..]);
                self.each_reaction(line, u, |column, volume, g| {
                    let diagonal = self.row(index(column)).diagonal();
                    (ahead[column], known[column]) =
                        (u[column] + residual[column] / diagonal, [diagonal, volume * g.value]);
                });
                self.each_reaction(line, &ahead, |column, volume, g| {
                    let ([diagonal, before], own, residual) = (known[column], u[column], residual[column]);
                    let is_steep = !(volume * g.value - before).abs().le(&(STEEP_SHARE * residual.abs()));
                    if is_steep && self.mesh.owns(index(column)) {
                        let defect = |value: f64| {
                            let [g, slope] = self.reaction_at(index(column), value);
                            [residual - diagonal * (value - own) - (g - before), diagonal + slope]
                        };
                        u[column] = root_between(own, ahead[column], defect);
                        largest = largest.max((u[column] - own).abs());
                    }
                });
            }
            largest
        });
        self.mesh.share(u);
        self.mesh.team().max(parts.into_iter().fold(0.0, f64::max))
    }
}

/// The root of a falling function between `near` and `far`, by Newton's method with bisection as a safeguard.
/// `defect` gives the value and minus the slope. A value that is not finite counts as beyond the root.
pub(super) fn root_between(mut near: f64, mut far: f64, defect: impl Fn(f64) -> [f64; 2]) -> f64 {
    let (start, sign) = (near, (far - near).signum());
    let (mut point, mut last_step) = (near, f64::INFINITY);
    for _ in 0..MAX_ROOT_STEPS {
        let [value, stiffness] = defect(point);
        *if value.is_finite() && sign * value >= 0.0 { &mut near } else { &mut far } = point;
        let step = value / stiffness;
        if stiffness.is_finite() && step.abs() <= 1e-6 * (point - start).abs() {
            return point;
        }
        let is_sound = (point + step - near) * (far - point - step) > 0.0 && step.abs() < 0.5 * last_step;
        let next = if is_sound { point + step } else { 0.5 * (near + far) };
        if next == point || !next.is_finite() {
            break;
        }
        (last_step, point) = ((next - point).abs(), next);
    }
    near
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_is_found_behind_an_overflow_and_inside_a_narrow_ramp() {
        let root = root_between(0.0, 1e9, |u| [1e9 - u - u.sinh(), 1.0 + u.cosh()]);
        assert!((root - 1e9_f64.asinh()).abs() < 1e-4);
        let ramp =
            |u: f64| [2.0 - u - 4.0 * (1e6 * u).clamp(0.0, 1.0), if (0.0..1e-6).contains(&u) { 4e6 } else { 1.0 }];
        assert!((0.0..1e-6).contains(&root_between(-1.0, 2.0, ramp)));
    }
}
