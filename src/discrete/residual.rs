//! The f64 residual `rhs − A u − V·g(u)` and its norms.
//!
//! Every row carries a factor V. The norms are Euclidean norms with that factor divided out, so that they are in the
//! units of the differential equation.

use super::volumes::RowVolumes;
use super::{Stencil, System};
use crate::mesh::Index;
use crate::runtime::memory::with_scratch;
use crate::runtime::simd::{LANES, Lanes, power_of_two_below, sum_by, vectorized};

/// A residual that is below the rounding error of `row_sum·u` counts as zero. No f64 value of u could
/// remove it, and in a row with a large c or alpha it would drown the residuals of all other rows.
/// Dropping it changes the solution of an M-matrix by at most one rounding unit.
#[inline(always)]
fn denoised(residual: f64, own_term: f64) -> f64 {
    if residual.abs() < f64::EPSILON * own_term.abs() { 0.0 } else { residual }
}

#[inline(always)]
fn denoised_vector(residual: Lanes<f64>, own_term: Lanes<f64>) -> Lanes<f64> {
    residual.zip_with(own_term, denoised)
}

#[inline(always)]
fn one(values: &[f64], i: usize) -> f64 {
    values[i]
}

#[inline(always)]
fn vector(values: &[f64], i: usize) -> Lanes<f64> {
    Lanes(values[i..i + LANES].as_chunks().0[0])
}

/// Rearranges the result of `Uniform::weights` into the row sum and a flat array of six weights.
#[inline(always)]
fn flattened(([a, b, c], row_sum): ([[f64; 2]; 3], f64)) -> (f64, [f64; 6]) {
    (row_sum, [a[0], a[1], b[0], b[1], c[0], c[1]])
}

/// Either writes a row into its scratch argument, or returns one that is already stored.
type RowSource<'f, 'v> = dyn Fn(usize, &mut [f64]) -> Option<&'v [f64]> + Sync + 'f;

impl System {
    /// Computes `rhs − A u` along one row, without g and the bounds. `u` starts at offset `base` of the grid. `reached`
    /// is called with the first column of each vector, so that the caller can prefetch.
    #[inline(always)]
    pub fn linear_residual_row(
        &self,
        (u, base): (&[f64], usize),
        rhs: &[f64],
        line: usize,
        out: &mut [f64],
        reached: impl Fn(usize),
    ) {
        let [_, rows, columns] = self.mesh.points.shape;
        let (plane, row, start) = (line / rows, line % rows, line * columns);
        let is_uniform = matches!(self.stencil, Stencil::Uniform);
        let unknowns = if is_uniform { self.uniform.axes[2].unknowns.clone() } else { 0..columns };
        if is_uniform && !self.uniform.is_unknown([plane, row, unknowns.start]) {
            return out.fill(0.0);
        }
        // The point itself stands in for a missing neighbour. The difference is then zero, whatever the finite weight.
        let beside = |axis, end| {
            self.mesh.neighbour([plane, row, 0], axis, end).map_or(start, |next| self.mesh.points.offset(next))
        };
        let starts = [beside(0, 0), beside(0, 1), beside(1, 0), beside(1, 1)];
        let at = |start: usize| &u[start - base..][..columns];
        let (own, around) = (at(start), [at(starts[0]), at(starts[1]), at(starts[2]), at(starts[3])]);
        let (rhs, out) = (&rhs[start..][..columns], &mut out[..columns]);
        (out[0], out[columns - 1]) = (0.0, 0.0);
        // `$load` reads one value or one vector, and `$weights` gives the row sum and the six weights. Fluxes are
        // subtracted rather than added, or the compiler would swap them in some lanes and then need slow gathers.
        macro_rules! residual {
            ($load:ident, $denoised:ident, $i:expr, $left:expr, $right:expr, $weights:expr) => {{
                let ((row_sum, [a, b, c, d, e, f]), here) = ($weights, $load(own, $i));
                let mut outflow = (a * (here - $load(around[0], $i)) - b * ($load(around[1], $i) - here))
                    - (f * ($load(own, $right) - here) - e * (here - $load(own, $left)));
                if rows > 1 {
                    let across = d * ($load(around[3], $i) - here) - c * (here - $load(around[2], $i));
                    outflow -= across;
                }
                $denoised(($load(rhs, $i) - row_sum * here) - outflow, row_sum * here)
            }};
        }
        // Only the outermost unknowns can differ from the middle of the row. The last vector overlaps the one before.
        let (first, last) = (unknowns.start, unknowns.end - 1);
        let (step, vectors) =
            if last > first + LANES { (last - first, (last - first - 1).div_ceil(LANES)) } else { (1, 0) };
        macro_rules! sweep {
            (|$i:ident, $left:ident| $of_one:expr, $of_vector:expr) => {{
                for $i in (first..last + 1).step_by(step) {
                    let $left = if $i == 0 { columns - 1 } else { $i - 1 };
                    out[$i] = residual!(one, denoised, $i, $left, if $i + 1 == columns { 0 } else { $i + 1 }, $of_one);
                }
                for count in 0..vectors {
                    let $i = (first + 1 + count * LANES).min(last - LANES);
                    let $left = $i - 1;
                    reached(count * LANES);
                    residual!(vector, denoised_vector, $i, $left, $i + 1, $of_vector)
                        .store(&mut out[$i..$i + LANES].as_chunks_mut().0[0]);
                }
            }};
        }
        match &self.stencil {
            Stencil::Uniform => {
                let ((row_sum, [a, b, c, d, e, f]), all) =
                    (flattened(self.uniform.weights([plane, row, first + 1])), Lanes::splat);
                let middle = (all(row_sum), [all(a), all(b), all(c), all(d), all(e), all(f)]);
                sweep!(|i, left| flattened(self.uniform.weights([plane, row, i])), middle);
            }
            Stencil::Varying(faces) => {
                let row_sum = &faces.row_sum[start..][..columns];
                let across = |side: usize| match side % 2 {
                    _ if starts[side] == start => row_sum,
                    0 => &faces.backward()[side / 2][starts[side]..][..columns],
                    _ => &faces.forward[side / 2][start..][..columns],
                };
                let (a, b, c, d) = (across(0), across(1), across(2), across(3));
                let (e, f) = (&faces.backward()[2][start..][..columns], &faces.forward[2][start..][..columns]);
                sweep!(
                    |i, left| (row_sum[i], [a[i], b[i], c[i], d[i], e[left], f[i]]),
                    (
                        vector(row_sum, i),
                        [vector(a, i), vector(b, i), vector(c, i), vector(d, i), vector(e, left), vector(f, i)]
                    )
                );
            }
        }
    }

    /// Computes `rhs − A u` along one row, with the vector instructions of this CPU.
    pub(super) fn linear_residual_of_line(&self, u: &[f64], rhs: &[f64], line: usize, out: &mut [f64]) {
        vectorized(
            #[inline(always)]
            || self.linear_residual_row((u, 0), rhs, line, out, |_| ()),
        );
    }

    /// Computes `rhs − A u − V·g(u)` along one row, without the bounds.
    fn residual_row(&self, u: &[f64], rhs: &[f64], line: usize, out: &mut [f64]) {
        self.linear_residual_of_line(u, rhs, line, out);
        self.each_reaction(line, &u[line * out.len()..][..out.len()], |column, volume, g| {
            out[column] -= volume * g.value
        });
    }

    /// Returns the residual of the complementarity problem, `min(|residual|, room·diagonal)` with the sign of
    /// `residual`, where `room` is the distance to the bound that the residual pushes towards. It vanishes on an active
    /// bound, and is continuous in u.
    #[inline]
    pub fn complementarity(&self, index: Index, u: f64, residual: f64) -> f64 {
        let [lower, upper] = self.bounds_at(self.mesh.points.offset(index));
        let room = if residual < 0.0 { u - lower } else { upper - u };
        if room.is_infinite() || !residual.is_finite() {
            return residual;
        }
        residual.abs().min(room.max(0.0) * self.row(index).diagonal().abs()).copysign(residual)
    }

    /// Returns `Σ (scale·amount / V)²` over one row. A cut cell counts with its whole volume, or a sliver would
    /// outweigh all the others.
    #[inline(always)]
    pub fn squares_of_row(&self, line: usize, amounts: &[f64], scale: f64) -> f64 {
        let volumes @ RowVolumes { inner, outer, .. } = self.row_volumes(line).uncut();
        if !volumes.are_equal() {
            let density = |(amount, factor): (&f64, &f64)| amount * scale / (inner * factor);
            return amounts.iter().zip(self.mesh.volume_factors(2)).map(|pair| density(pair).powi(2)).sum();
        }
        let squares = sum_by(
            amounts,
            #[inline(always)]
            |value| (value * scale) * (value * scale),
        );
        let ends = (amounts[0] * scale).powi(2) + (amounts[amounts.len() - 1] * scale).powi(2);
        squares / (inner * inner)
            + if outer == inner { 0.0 } else { ends * (1.0 / (outer * outer) - 1.0 / (inner * inner)) }
    }

    /// Computes a norm row by row, and repeats it with scaling if the squares come near overflow or underflow.
    fn norm_of<'v>(&self, fill: &RowSource<'_, 'v>) -> f64 {
        let [planes, rows, columns] = self.mesh.points.shape;
        let squares = |scale: f64| -> f64 {
            let parts = self.pool.map(self.pool.cut(planes * rows, columns), |lines| {
                with_scratch(columns, |row| {
                    lines.fold(0.0, |sum, line| {
                        let row = match self.mesh.owned_columns(line).len() {
                            0 => return sum,
                            owned if owned == columns => fill(line, row).unwrap_or(row),
                            _ => {
                                fill(line, row).inspect(|stored| row.copy_from_slice(stored));
                                self.mesh.clear_halo(line, row);
                                &*row
                            }
                        };
                        sum + vectorized(
                            #[inline(always)]
                            || self.squares_of_row(line, row, scale),
                        )
                    })
                })
            });
            self.mesh.team().sum(parts.into_iter().sum())
        };
        let plain = squares(1.0);
        if (1e-250..1e250).contains(&plain) || plain.is_nan() {
            return plain.sqrt();
        }
        let scale = power_of_two_below(if plain < 1.0 { 1e200 } else { 1e-200 });
        squares(scale).sqrt() / scale
    }

    fn norm_of_rows(&self, fill: impl Fn(usize, &mut [f64]) + Sync) -> f64 {
        self.norm_of(&|line, row| {
            fill(line, row);
            None
        })
    }

    /// Returns the norm of `amounts / V`, for a right-hand side or a residual.
    pub fn norm(&self, amounts: &[f64]) -> f64 {
        self.norm_of(&|line, row| Some(&amounts[line * row.len()..][..row.len()]))
    }

    /// Applies [`Self::complementarity`] to one row of residuals.
    fn complement_row(&self, u: &[f64], line: usize, residual: &mut [f64]) {
        let [_, rows, columns] = self.mesh.points.shape;
        for (column, value) in residual.iter_mut().enumerate() {
            *value = self.complementarity([line / rows, line % rows, column], u[line * columns + column], *value);
        }
    }

    /// Returns the norm that the stopping rule uses, without storing the residual.
    pub fn residual_norm(&self, u: &[f64], rhs: &[f64]) -> f64 {
        self.norm_of_rows(|line, row| {
            self.residual_row(u, rhs, line, row);
            if self.has_bounds() {
                self.complement_row(u, line, row);
            }
        })
    }

    /// Stores the residual without removing its net sum over floating regions.
    pub(super) fn unbalanced_residual(&self, u: &[f64], rhs: &[f64], out: &mut [f64]) {
        let columns = self.mesh.points.shape[2];
        self.pool.rows(out, columns, |lines, part| {
            for (line, row) in lines.zip(part.chunks_exact_mut(columns)) {
                self.residual_row(u, rhs, line, row);
            }
        });
    }

    /// Stores the residual without regard to the bounds, and returns the norm that the stopping rule uses.
    pub fn residual(&self, u: &[f64], rhs: &[f64], out: &mut [f64]) -> f64 {
        let columns = self.mesh.points.shape[2];
        self.unbalanced_residual(u, rhs, out);
        if self.drifts() {
            self.remove_net(out);
        }
        self.norm_of_rows(|line, row| {
            row.copy_from_slice(&out[line * columns..][..columns]);
            if self.has_bounds() {
                self.complement_row(u, line, row);
            }
        })
    }

    /// Sums the magnitudes of the terms in one point's residual. Its rounding error is proportional to this sum.
    #[inline]
    pub fn terms_at(&self, index: Index, u: &[f64], rhs: &[f64]) -> f64 {
        let (row, offset) = (self.row(index), self.mesh.points.offset(index));
        if !row.is_unknown() {
            return 0.0;
        }
        let [g, slope] = self.reaction_at(index, u[offset]);
        let slope = if slope.is_finite() { slope.abs() } else { 0.0 };
        let own = rhs[offset].abs() + g.abs() + (row.row_sum.abs() + slope) * u[offset].abs();
        row.neighbours.iter().fold(own, |sum, &(next, weight)| sum + weight * (u[offset].abs() + u[next].abs()))
    }

    /// Returns the norm of [`Self::terms_at`], which determines the smallest residual that rounding allows.
    pub fn cancelling_terms(&self, u: &[f64], rhs: &[f64]) -> f64 {
        let rows = self.mesh.points.shape[1];
        self.norm_of_rows(|line, row| {
            for (column, slot) in row.iter_mut().enumerate() {
                *slot = self.terms_at([line / rows, line % rows, column], u, rhs);
            }
        })
    }
}
