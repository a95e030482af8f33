//! The direct solve on the coarsest level.

use faer::linalg::solvers::Solve;
use faer::sparse::linalg::solvers::Lu;
use faer::sparse::{SparseColMat, Triplet};

use super::matrix::Matrix;
use crate::problem::{Error, Result};

/// Up to this size the inverse is formed, which a GPU applies in one dispatch.
const MAX_DENSE: usize = 256;

/// Solves with a matrix, or with its pseudo-inverse where regions float.
#[derive(Debug, Default)]
pub(crate) struct DirectSolver {
    pub matrix: Matrix,
    /// Column by column.
    pub inverse: Option<Vec<f64>>,
    factors: Option<Factors>,
    volumes: Vec<f64>,
    floating: Vec<Vec<usize>>,
}

impl DirectSolver {
    /// A nonlinear level keeps the matrix alone, and factors a Jacobian at each Newton step.
    pub fn new(matrix: Matrix, volumes: Vec<f64>, nonlinear: bool) -> Result<Self> {
        let len = matrix.len();
        let mut direct = Self { floating: floating_regions(&matrix), matrix, inverse: None, factors: None, volumes };
        if nonlinear {
            return Ok(direct);
        }
        let mut borders = vec![None; len];
        for region in &direct.floating {
            region.iter().for_each(|&i| borders[i] = Some((region[0], direct.volumes[i])));
        }
        direct.factors = Some(Factors::bordered(&direct.matrix, |_| 0.0, vec![false; len], |i| borders[i])?);
        if len <= MAX_DENSE {
            let mut inverse = vec![0.0; len * len];
            (0..len).for_each(|i| inverse[i * len + i] = 1.0);
            direct.solve_factored(&mut inverse);
            direct.inverse = Some(inverse);
        }
        Ok(direct)
    }

    pub fn solve(&self, mut rhs: Vec<f64>) -> Vec<f64> {
        let Some(inverse) = self.inverse.as_ref().filter(|_| !rhs.is_empty()) else {
            self.solve_factored(&mut rhs);
            return rhs;
        };
        let mut solution = vec![0.0; rhs.len()];
        for (column, amount) in inverse.chunks_exact(rhs.len()).zip(rhs) {
            solution.iter_mut().zip(column).for_each(|(sum, entry)| *sum += entry * amount);
        }
        solution
    }

    /// A floating region loses its mean, so the point that the factors hold at zero leaves no trace.
    fn solve_factored(&self, columns: &mut [f64]) {
        let (Some(factors), len @ 1..) = (&self.factors, self.matrix.len()) else { return };
        factors.solve(columns);
        for column in columns.chunks_exact_mut(len) {
            for region in &self.floating {
                column[region[0]] = 0.0;
                let volume: f64 = region.iter().map(|&i| self.volumes[i]).sum();
                let mean = region.iter().map(|&i| column[i] * self.volumes[i]).sum::<f64>() / volume;
                region.iter().for_each(|&i| column[i] -= mean);
            }
        }
    }
}

/// The LU factors of a matrix plus a diagonal, with some unknowns held at zero.
#[derive(Debug)]
pub(crate) struct Factors {
    lu: Option<Lu<usize, f64>>,
    /// What each row was multiplied by, and zero for those held.
    scales: Vec<f64>,
}

impl Factors {
    pub fn new(matrix: &Matrix, extra_diagonal: impl Fn(usize) -> f64, frozen: Vec<bool>) -> Result<Self> {
        Self::bordered(matrix, extra_diagonal, frozen, |_| None)
    }

    /// For a row of a floating region, `border` gives the region's first point and the row's volume.
    /// That point is held at zero, and its unknown becomes the even source that the region cannot carry.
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
            // The nudge keeps an exactly singular matrix from stopping the factorisation.
            let own = (i, diagonal / size + 4.0 * f64::EPSILON);
            let others = matrix.weights.row(i).filter(|&(j, _)| !frozen[j]).map(|(j, weight)| (j, -weight / size));
            let border = border(i).map(|(first, volume)| (first, volume / size));
            let kept = others.chain([own]).filter(|&(j, _)| border.is_none_or(|(first, _)| j != first));
            entries.extend(kept.chain(border).map(|(j, value)| Triplet::new(i, j, value)));
        }
        let refuse = |cause: String| {
            Error::unsupported(format!("the coarsest level ({len} unknowns) cannot be factored: {cause}"))
        };
        let sparse = SparseColMat::<usize, f64>::try_new_from_triplets(len, len, &entries)
            .map_err(|error| refuse(error.to_string()))?;
        let lu = (len > 0).then(|| sparse.sp_lu()).transpose().map_err(|error| refuse(error.to_string()))?;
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

/// The connected sets of rows with no leak.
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
