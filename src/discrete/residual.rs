//! The f64 residual `rhs − A u − V·g(u)` and its norms.
//!
//! Every row carries a factor V. The norms are Euclidean norms with that factor divided out, so that they are in the
//! units of the differential equation.

use super::System;
use super::volumes::RowVolumes;
use crate::mesh::Index;
use crate::runtime::memory::with_scratch;
use crate::runtime::simd::{Fma, LANES, Lanes, kernel, power_of_two_below, total};

/// Either writes a row into its scratch argument, or returns one that is already stored.
type RowSource<'f, 'v> = dyn Fn(usize, &mut [f64]) -> Option<&'v [f64]> + Sync + 'f;

impl System {
    /// Computes `rhs − A u − V·g(u)` along one row, without the bounds.
    fn residual_row(&self, u: &[f64], rhs: &[f64], line: usize, out: &mut [f64]) {
        self.linear_residual_of_line(u, rhs, line, out);
        self.subtract_cross_terms(u, line, out);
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

    /// Adds `Σ (scale·amount / V)²` over one row to the lanes of `sums`. A cut cell counts with its whole volume, or a sliver
    /// would outweigh all the others.
    #[inline(always)]
    pub fn add_squares(&self, fma: Fma, row: [usize; 2], amounts: &[f64], scale: f64, sums: &mut Lanes<f64>) {
        let volumes @ RowVolumes { inner, outer, .. } = self.volumes_of_row(row).uncut();
        let factor = scale / inner;
        if !volumes.are_equal() {
            let density = |(amount, volume): (&f64, &f64)| amount * factor / volume;
            return sums.0[0] +=
                amounts.iter().zip(self.mesh.volume_factors(2)).map(|pair| density(pair).powi(2)).sum::<f64>();
        }
        let (vectors, rest) = amounts.as_chunks();
        let mut scalars = rest.iter().map(|amount| (amount * factor).powi(2)).sum::<f64>();
        if outer != inner {
            let ends = (amounts[0] * factor).powi(2) + (amounts[amounts.len() - 1] * factor).powi(2);
            scalars += ends * ((inner / outer).powi(2) - 1.0);
        }
        let mut lanes = *sums;
        for amounts in vectors {
            let densities = Lanes(*amounts) * Lanes::splat(factor);
            lanes = fma.lanes(densities, densities, lanes);
            std::hint::black_box(());
        }
        (lanes + Lanes::splat(scalars / LANES as f64)).store(&mut sums.0);
    }

    /// Computes a norm row by row, and repeats it with scaling if the squares come near overflow or underflow.
    fn norm_of<'v>(&self, fill: &RowSource<'_, 'v>) -> f64 {
        let [planes, rows, columns] = self.mesh.points.shape;
        let squares = |scale: f64| -> f64 {
            let parts = self.pool.map(self.pool.cut(planes * rows, columns), |lines| {
                with_scratch(columns, |row| {
                    let mut sums = Lanes::splat(0.0);
                    for line in lines {
                        let row = match self.mesh.owned_columns(line).len() {
                            0 => continue,
                            owned if owned == columns => fill(line, row).unwrap_or(row),
                            _ => {
                                fill(line, row).inspect(|stored| row.copy_from_slice(stored));
                                self.mesh.clear_halo(line, row);
                                &*row
                            }
                        };
                        kernel!(|fma| self.add_squares(fma, [line / rows, line % rows], row, scale, &mut sums));
                    }
                    total(sums)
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
    pub fn unbalanced_residual(&self, u: &[f64], rhs: &[f64], out: &mut [f64]) {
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
        // Subnormal numbers are rounded as coarsely as the least normal one.
        let size = u[offset].abs() + f64::MIN_POSITIVE;
        let own = rhs[offset].abs() + f64::MIN_POSITIVE + g.abs() + (row.row_sum.abs() + slope) * size;
        row.neighbours.iter().fold(own, |sum, &(next, weight)| sum + weight * (size + u[next].abs()))
    }

    /// Returns the norm of [`Self::terms_at`], which determines the smallest residual that rounding allows.
    ///
    /// The rounding errors of a floating region also leave a net residual, which cycles spread in proportion to the diagonals.
    /// That rules in stiff rows where u happens to be small.
    pub fn cancelling_terms(&self, u: &[f64], rhs: &[f64]) -> f64 {
        let (points, [_, rows, columns]) = (&self.mesh.points, self.mesh.points.shape);
        let mut sums = vec![[0.0; 2]; if self.is_uniform() { 0 } else { self.regions.floating.len() }];
        let counted = if sums.is_empty() { 0 } else { u.len() };
        for (at, index) in points.indices().take(counted).enumerate().filter(|&(_, index)| self.mesh.owns(index)) {
            if let Some([weighted, total]) = sums.get_mut(self.regions.label(at)) {
                let diagonal = self.row(index).diagonal() / self.scale;
                (*weighted, *total) = (*weighted + diagonal * u[at].abs(), *total + diagonal);
            }
        }
        let shared = self.regions.shared.min(sums.len());
        self.mesh.team().reduce(sums[..shared].as_flattened_mut(), &mut []);
        self.norm_of_rows(|line, row| {
            for (column, slot) in row.iter_mut().enumerate() {
                let index = [line / rows, line % rows, column];
                let typical = sums.get(self.regions.label(line * columns + column)).filter(|[_, total]| *total > 0.0);
                *slot = self.terms_at(index, u, rhs)
                    + typical.map_or(0.0, |[weighted, total]| 0.2 * weighted / total * self.row(index).diagonal());
            }
        })
    }
}
