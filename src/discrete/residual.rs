//! The f64 residual and its norms.

use super::{Index, Stencil, System};
use crate::memory::with_scratch;
use crate::simd::{power_of_two_below, sum_by, vectorized};

/// The sizes that tell whether a solve has reached its rounding floor.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Magnitudes {
    /// The norm of the terms that cancel in the residual.
    pub terms: f64,
    /// The norm of u.
    pub size: f64,
}

impl System {
    /// `rhs − A u` along one row, without g and the bounds. `u` starts at offset `base` of the grid.
    #[inline(always)]
    pub fn linear_residual_row(&self, u: &[f64], base: usize, rhs: &[f64], line: usize, out: &mut [f64]) {
        let [_, rows, columns] = self.frame.points.shape;
        let (plane, row, start) = (line / rows, line % rows, line * columns);
        // Only the two outermost points at each end can differ from the middle of the row.
        let rim =
            if matches!(self.stencil, Stencil::Uniform) { self.uniform.chains[2].unknowns.clone() } else { 0..columns };
        let inner = rim.start + 1..rim.end.saturating_sub(1).max(rim.start + 1);
        if matches!(self.stencil, Stencil::Uniform) && !self.uniform.is_unknown([plane, row, rim.start]) {
            return out.fill(0.0);
        }
        (out[0], out[columns - 1]) = (0.0, 0.0);
        for column in [rim.start, rim.end - 1] {
            let at = start + column;
            out[column] = rhs[at]
                - self.row([plane, row, column]).apply(
                    u[at - base],
                    #[inline(always)]
                    |next| u[next - base],
                );
        }
        if inner.is_empty() {
            return;
        }
        let (first, count) = (start + inner.start, inner.len());
        let pattern = self.row([plane, row, inner.start]);
        let around = pattern.neighbours.map(|(next, _)| &u[next - base..][..count]);
        let (own, rhs, out) = (&u[first - base..][..count], &rhs[first..][..count], &mut out[inner][..count]);
        macro_rules! sweep {
            ($i:ident, $weight:expr, $leak:expr) => {{
                let flux = |side: usize, $i: usize| $weight(side, $i) * (own[$i] - around[side][$i]);
                if rows > 1 {
                    for $i in 0..count {
                        out[$i] = rhs[$i]
                            - ($leak * own[$i]
                                + (flux(0, $i) + flux(1, $i))
                                + (flux(2, $i) + flux(3, $i))
                                + (flux(4, $i) + flux(5, $i)));
                    }
                } else {
                    for $i in 0..count {
                        out[$i] =
                            rhs[$i] - ($leak * own[$i] + (flux(0, $i) + flux(1, $i)) + (flux(4, $i) + flux(5, $i)));
                    }
                }
            }};
        }
        match &self.stencil {
            Stencil::Uniform => sweep!(i, |side: usize, _| pattern.neighbours[side].1, pattern.leak),
            Stencil::Varying(faces) => {
                let leak = &faces.leak[first..][..count];
                let weights = [0, 1, 2, 3, 4, 5].map(|side| {
                    let (axis, next) = (side / 2, pattern.neighbours[side].0);
                    match side % 2 {
                        // A missing neighbour is the point itself, so any finite weight does.
                        _ if next == first => leak,
                        0 => &faces.backward()[axis][next..][..count],
                        _ => &faces.forward[axis][first..][..count],
                    }
                });
                sweep!(i, |side: usize, i: usize| weights[side][i], leak[i])
            }
        }
    }

    /// V·g(u) and its derivative at an unknown.
    #[inline]
    pub fn reaction_at(&self, index: Index, u: f64) -> [f64; 2] {
        let Some(g) = &self.g else { return [0.0; 2] };
        let (g, volume) = (g.evaluate(self.frame.points.position(index), u), self.frame.volume(index));
        [volume * g.value, volume * g.slope]
    }

    /// `rhs − A u − V·g(u)` along one row, without the bounds.
    #[inline(always)]
    fn residual_row(&self, u: &[f64], rhs: &[f64], line: usize, out: &mut [f64]) {
        self.linear_residual_row(u, 0, rhs, line, out);
        let Some(g) = &self.g else { return };
        let [_, rows, columns] = self.frame.points.shape;
        for (column, residual) in out.iter_mut().enumerate() {
            let index = [line / rows, line % rows, column];
            if self.is_unknown(index) {
                *residual -=
                    self.frame.volume(index) * g.value(self.frame.points.position(index), u[line * columns + column]);
            }
        }
    }

    /// The part of a residual that no bound accounts for. It is continuous in u.
    #[inline]
    pub fn complementarity(&self, index: Index, u: f64, residual: f64) -> f64 {
        let [lower, upper] = self.bounds_at(self.frame.points.offset(index));
        let room = if residual < 0.0 { u - lower } else { upper - u };
        if room.is_infinite() || !residual.is_finite() {
            return residual;
        }
        residual.abs().min(room.max(0.0) * self.row(index).diagonal().abs()).copysign(residual)
    }

    /// The sum of squares of a row of amounts, in the equation's units and times `scale`.
    #[inline(always)]
    pub fn squares_of_row(&self, line: usize, amounts: &[f64], scale: f64) -> f64 {
        let (inner, outer) = self.row_volumes(line, true);
        let squares = sum_by(
            amounts,
            #[inline(always)]
            |value| (value * scale) * (value * scale),
        );
        let ends = (amounts[0] * scale).powi(2) + (amounts[amounts.len() - 1] * scale).powi(2);
        squares / (inner * inner)
            + if outer == inner { 0.0 } else { ends * (1.0 / (outer * outer) - 1.0 / (inner * inner)) }
    }

    /// The norm in the equation's units of the rows that `fill` makes, safe from overflow.
    fn norm_of_rows(&self, fill: impl Fn(usize, &mut [f64]) + Sync) -> f64 {
        let [planes, rows, columns] = self.frame.points.shape;
        let squares = |scale: f64| -> f64 {
            let parts = self.team.map(self.team.cut(planes * rows, columns), |lines| {
                with_scratch(columns, |row| {
                    lines.fold(0.0, |sum, line| {
                        fill(line, row);
                        sum + vectorized(
                            #[inline(always)]
                            || self.squares_of_row(line, row, scale),
                        )
                    })
                })
            });
            parts.into_iter().sum()
        };
        let plain = squares(1.0);
        if (1e-250..1e250).contains(&plain) || plain.is_nan() {
            return plain.sqrt();
        }
        let scale = power_of_two_below(if plain < 1.0 { 1e200 } else { 1e-200 });
        squares(scale).sqrt() / scale
    }

    /// The norm of amounts such as a right-hand side, in the equation's units.
    pub fn norm(&self, amounts: &[f64]) -> f64 {
        self.norm_of_rows(|line, row| row.copy_from_slice(&amounts[line * row.len()..][..row.len()]))
    }

    fn complement_row(&self, u: &[f64], line: usize, residual: &mut [f64]) {
        let [_, rows, columns] = self.frame.points.shape;
        for (column, value) in residual.iter_mut().enumerate() {
            *value = self.complementarity([line / rows, line % rows, column], u[line * columns + column], *value);
        }
    }

    /// The norm that the stopping rule uses, computed from nothing but `u` and `rhs`.
    pub fn residual_norm(&self, u: &[f64], rhs: &[f64]) -> f64 {
        self.norm_of_rows(|line, row| {
            vectorized(
                #[inline(always)]
                || self.residual_row(u, rhs, line, row),
            );
            if self.has_bounds() {
                self.complement_row(u, line, row);
            }
        })
    }

    /// Stores the residual, bounds ignored, and returns the norm that the stopping rule uses.
    pub fn residual(&self, u: &[f64], rhs: &[f64], out: &mut [f64]) -> f64 {
        let columns = self.frame.points.shape[2];
        self.team.rows(out, columns, |lines, part| {
            for (line, row) in lines.zip(part.chunks_exact_mut(columns)) {
                vectorized(
                    #[inline(always)]
                    || self.residual_row(u, rhs, line, row),
                );
            }
        });
        if !self.is_symmetric() {
            // With convection the source that a closed region can carry is known only once it is solved.
            self.remove_net(out);
        }
        self.norm_of_rows(|line, row| {
            row.copy_from_slice(&out[line * columns..][..columns]);
            if self.has_bounds() {
                self.complement_row(u, line, row);
            }
        })
    }

    /// The size of the terms that cancel in one point's residual.
    #[inline]
    pub fn terms_at(&self, index: Index, u: &[f64], rhs: &[f64]) -> f64 {
        let (row, offset) = (self.row(index), self.frame.points.offset(index));
        if !row.is_unknown() {
            return 0.0;
        }
        let [g, slope] = self.reaction_at(index, u[offset]);
        let slope = if slope.is_finite() { slope.abs() } else { 0.0 };
        let own = rhs[offset].abs() + g.abs() + (row.leak.abs() + slope) * u[offset].abs();
        row.neighbours.iter().fold(own, |sum, &(next, weight)| sum + weight * (u[offset].abs() + u[next].abs()))
    }

    pub fn magnitudes(&self, u: &[f64], rhs: &[f64]) -> Magnitudes {
        let rows = self.frame.points.shape[1];
        let terms = self.norm_of_rows(|line, row| {
            row.iter_mut()
                .enumerate()
                .for_each(|(column, slot)| *slot = self.terms_at([line / rows, line % rows, column], u, rhs));
        });
        Magnitudes { terms, size: self.norm(u) }
    }
}
