//! The direct solve on the coarsest level, by sparse LU factorisation or, for a material, by [`Elimination`].
//!
//! A floating region is a connected set of unknowns whose row sums are all zero, as in a pure Neumann problem. It
//! makes the matrix singular, with a constant null vector. There the solver finds u and a number λ such that
//! `A u + λ·volumes = rhs` and u has zero mean, so λ takes up the part of the source that is incompatible.

use faer::linalg::solvers::Solve;
use faer::sparse::linalg::LuError;
use faer::sparse::linalg::solvers::Lu;
use faer::sparse::{SparseColMat, Triplet};

use super::elimination::Elimination;
use super::matrix::Matrix;
use crate::mesh::Index;
use crate::problem::{Error, Result};
use crate::runtime::memory;

/// Up to this many unknowns the dense inverse is formed, because a GPU can apply it in one dispatch.
const MAX_DENSE: usize = 256;

/// Applies the inverse of a matrix, or a generalised inverse if it has floating regions.
#[derive(Debug, Default)]
pub(crate) struct DirectSolver {
    pub matrix: Matrix,
    /// The dense inverse in column-major order, if the matrix is small enough.
    pub inverse: Option<Vec<f64>>,
    factors: Option<Factors>,
    elimination: Option<Elimination>,
    /// The control volume of each unknown.
    volumes: Vec<f64>,
    /// The unknowns of each floating region.
    floating: Vec<Vec<usize>>,
}

/// The error for factors that do not fit in memory.
fn too_large(unknowns: usize, bytes: f64) -> Error {
    let reason =
        format!("or more, to factor a coarsest level of {unknowns} unknowns (a larger max_levels makes that smaller)");
    Error::TooLarge { bytes: bytes as u64, reason }
}

impl DirectSolver {
    /// Refuses a structured level whose factors would not fit, before any time is spent on them. The estimate is a fit
    /// to measured peaks, in terms of the separator that cuts the grid in two.
    pub fn check_memory(shape: Index) -> Result<()> {
        let points: usize = shape.iter().product();
        let separator = (points / shape.into_iter().fold(1, usize::max)) as f64;
        let bytes = points as f64 * (400.0 + 200.0 * separator.log2()) + 300.0 * separator.powi(2);
        memory::check(bytes).map_err(|_| too_large(points, bytes))
    }

    /// Factors the matrix, unless the level is nonlinear: Newton's method factors a new Jacobian at each step.
    pub fn new(matrix: Matrix, volumes: Vec<f64>, nonlinear: bool) -> Result<Self> {
        let len = matrix.len();
        let mut direct = Self { floating: floating_regions(&matrix), matrix, volumes, ..Self::default() };
        if nonlinear {
            return Ok(direct);
        }
        let mut borders = vec![None; len];
        for region in &direct.floating {
            region.iter().for_each(|&i| borders[i] = Some((region[0], direct.volumes[i])));
        }
        direct.factors = Some(Factors::bordered(&direct.matrix, |_| 0.0, vec![false; len], |i| borders[i])?);
        Ok(if len <= MAX_DENSE { direct.inverted() } else { direct })
    }

    /// The same for a symmetric level whose weights may differ by many orders. The dense inverse is formed only if it `is_for_device`.
    pub fn of_material(matrix: Matrix, is_for_device: bool) -> Result<Self> {
        // The rounding errors of a floating region are left where they move u the least.
        let volumes = (0..matrix.len()).map(|i| matrix.diagonal(i).abs().max(f64::MIN_POSITIVE)).collect();
        let Some(elimination) = (matrix.len() <= MAX_DENSE).then(|| Elimination::new(&matrix)).flatten() else {
            return Self::new(matrix, volumes, false);
        };
        let (floating, elimination) = (floating_regions(&matrix), Some(elimination));
        let direct = Self { floating, matrix, volumes, elimination, ..Self::default() };
        Ok(if is_for_device { direct.inverted() } else { direct })
    }

    fn inverted(self) -> Self {
        let len = self.matrix.len();
        let mut inverse = vec![0.0; len * len];
        (0..len).for_each(|i| inverse[i * len + i] = 1.0);
        self.solve_factored(&mut inverse);
        Self { inverse: Some(inverse), ..self }
    }

    pub fn solve(&self, mut rhs: Vec<f64>) -> Vec<f64> {
        let Some(inverse) = self.inverse.as_ref().filter(|_| !rhs.is_empty() && self.elimination.is_none()) else {
            self.solve_factored(&mut rhs);
            return rhs;
        };
        let mut solution = vec![0.0; rhs.len()];
        for (column, amount) in inverse.chunks_exact(rhs.len()).zip(rhs) {
            solution.iter_mut().zip(column).for_each(|(sum, entry)| *sum += entry * amount);
        }
        solution
    }

    /// Solves in place with the factors, and shifts each floating region to a mean of zero.
    fn solve_factored(&self, columns: &mut [f64]) {
        let volume_of = |region: &[usize]| region.iter().map(|&i| self.volumes[i]).sum::<f64>();
        let len @ 1.. = self.matrix.len() else { return };
        self.factors.iter().for_each(|factors| factors.solve(columns));
        for column in columns.chunks_exact_mut(len) {
            if let Some(elimination) = &self.elimination {
                for region in &self.floating {
                    let (net, volume) = (region.iter().map(|&i| column[i]).sum::<f64>(), volume_of(region));
                    region.iter().for_each(|&i| column[i] -= net * (self.volumes[i] / volume));
                }
                elimination.solve(column);
            }
            for region in &self.floating {
                if self.factors.is_some() {
                    // This entry comes back as λ, and the value of u there is zero.
                    column[region[0]] = 0.0;
                }
                let mean = region.iter().map(|&i| column[i] * self.volumes[i]).sum::<f64>() / volume_of(region);
                region.iter().for_each(|&i| column[i] -= mean);
            }
        }
    }
}

/// The LU factors of a matrix plus a diagonal, with some unknowns fixed at zero.
#[derive(Debug)]
pub(crate) struct Factors {
    lu: Option<Lu<usize, f64>>,
    /// The factor that scaled each row to a 1-norm of one. It is zero for fixed unknowns and for empty rows.
    scales: Vec<f64>,
}

impl Factors {
    /// Factors `matrix + diag(extra_diagonal)`, with the unknowns that are marked in `frozen` fixed at zero.
    pub fn new(matrix: &Matrix, extra_diagonal: impl Fn(usize) -> f64, frozen: Vec<bool>) -> Result<Self> {
        Self::bordered(matrix, extra_diagonal, frozen, |_| None)
    }

    /// Factors a matrix that may have floating regions. For a row in one, `border` gives the region's first point and
    /// the row's volume. u is fixed at zero at that first point, which frees its column to hold the volumes and its
    /// unknown to stand for λ.
    fn bordered(
        matrix: &Matrix,
        extra_diagonal: impl Fn(usize) -> f64,
        frozen: Vec<bool>,
        border: impl Fn(usize) -> Option<(usize, f64)>,
    ) -> Result<Self> {
        let len = matrix.len();
        let mut entries = Vec::new();
        let mut scales = vec![0.0; len];
        for i in 0..len {
            let diagonal = matrix.diagonal(i) + extra_diagonal(i);
            let size = matrix.weights.row(i).fold(diagonal.abs(), |size, (_, weight)| size + weight.abs());
            if frozen[i] || !size.is_normal() {
                entries.push(Triplet::new(i, i, 1.0));
                continue;
            }
            scales[i] = 1.0 / size;
            // A shift of a few rounding errors keeps an exactly singular matrix from stopping the factorisation.
            let on_diagonal = (i, diagonal / size + 4.0 * f64::EPSILON);
            let others = matrix.weights.row(i).filter(|&(j, _)| !frozen[j]).map(|(j, weight)| (j, -weight / size));
            let border = border(i).map(|(first, volume)| (first, volume / size));
            let kept = others.chain([on_diagonal]).filter(|&(j, _)| border.is_none_or(|(first, _)| j != first));
            entries.extend(kept.chain(border).map(|(j, value)| Triplet::new(i, j, value)));
        }
        let refuse = |cause: String| {
            Error::unsupported(format!("the coarsest level ({len} unknowns) cannot be factored: {cause}"))
        };
        let sparse = SparseColMat::<usize, f64>::try_new_from_triplets(len, len, &entries)
            .map_err(|error| refuse(error.to_string()))?;
        let lu = (len > 0).then(|| sparse.sp_lu()).transpose().map_err(|error| match error {
            LuError::Generic(_) => too_large(len, size_of_val(&entries[..]) as f64),
            singular => refuse(singular.to_string()),
        })?;
        Ok(Self { lu, scales })
    }

    /// Solves in place for one or more right-hand sides, stored one after another.
    pub fn solve(&self, columns: &mut [f64]) {
        let Some(lu) = &self.lu else { return };
        let (len, count) = (self.scales.len(), columns.len() / self.scales.len());
        columns.iter_mut().zip(self.scales.iter().cycle()).for_each(|(value, scale)| *value *= scale);
        lu.solve_in_place(faer::MatMut::from_column_major_slice_mut(columns, len, count));
    }
}

/// Finds the connected components of the matrix by breadth-first search, and keeps those whose row sums are all zero.
fn floating_regions(matrix: &Matrix) -> Vec<Vec<usize>> {
    let dependants = matrix.weights.transposed(matrix.len());
    let mut seen = vec![false; matrix.len()];
    let mut regions = Vec::new();
    for seed in 0..matrix.len() {
        if std::mem::replace(&mut seen[seed], true) {
            continue;
        }
        let mut region = vec![seed];
        let mut next = 0;
        while let Some(&i) = region.get(next) {
            let around = matrix.weights.row(i).chain(dependants.row(i)).map(|(j, _)| j);
            region.extend(around.filter(|&j| !std::mem::replace(&mut seen[j], true)));
            next += 1;
        }
        if region.iter().all(|&i| matrix.row_sum[i] == 0.0) {
            regions.push(region);
        }
    }
    regions
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::multigrid::matrix::SparseRows;

    /// Solves on three points in a line that are joined by weights of one.
    fn assert_solution(row_sum: [f64; 3], volumes: [f64; 3], rhs: [f64; 3], expected: [f64; 3]) {
        let mut weights = SparseRows::default();
        weights.push_row([(1, 1.0)]);
        weights.push_row([(0, 1.0), (2, 1.0)]);
        weights.push_row([(1, 1.0)]);
        let matrix = Matrix { weights, row_sum: row_sum.into(), ..Matrix::default() };
        let u = DirectSolver::new(matrix, volumes.into(), false).unwrap().solve(rhs.into());
        assert!(u.iter().zip(expected).all(|(u, expected)| (u - expected).abs() < 1e-12), "{u:?}");
    }

    #[test]
    fn a_dirichlet_problem_with_a_constant_source_gives_a_parabola() {
        assert_solution([1.0, 0.0, 1.0], [1.0; 3], [1.0; 3], [1.5, 2.0, 1.5]);
    }

    #[test]
    fn a_floating_region_loses_its_incompatible_source_and_its_mean() {
        // The source is (1, −1, 0) plus twice the volumes.
        assert_solution([0.0; 3], [0.5, 1.0, 0.5], [2.0, 1.0, 1.0], [0.75, -0.25, -0.25]);
    }
}
