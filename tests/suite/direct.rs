//! Direct solvers for the reference's matrices.

/// One equation in difference form: `row_sum·uᵢ + Σ weight·(uᵢ − uⱼ) = rhs`.
#[derive(Clone, Debug, Default)]
pub struct Row {
    pub links: Vec<(usize, f64)>,
    pub row_sum: f64,
    pub rhs: f64,
}

impl Row {
    pub fn diagonal(&self) -> f64 {
        self.row_sum + self.links.iter().map(|link| link.1).sum::<f64>()
    }

    /// The coefficient of uⱼ in row i.
    pub fn entry(&self, i: usize, j: usize) -> f64 {
        if i == j {
            self.diagonal()
        } else {
            -self.links.iter().filter(|link| link.0 == j).map(|link| link.1).sum::<f64>()
        }
    }
}

/// Solves the rows, to full accuracy at any contrast if no row sum is negative.
pub fn solve_rows(rows: &[Row]) -> Vec<f64> {
    if rows.iter().all(|row| row.row_sum >= 0.0) {
        return eliminate_without_subtraction(rows);
    }
    let dense = |(i, row): (usize, &Row)| (0..rows.len()).map(|j| row.entry(i, j)).chain([row.rhs]).collect();
    eliminate(rows.iter().enumerate().map(dense).collect())
}

/// The elimination of Grassmann, Taksar and Heyman (1985) for an M-matrix. Each pivot is summed from
/// weights and a row sum, all positive, so a weak link never cancels against a strong one.
fn eliminate_without_subtraction(rows: &[Row]) -> Vec<f64> {
    let n = rows.len();
    let mut weights = vec![0.0; n * n];
    for (i, row) in rows.iter().enumerate() {
        row.links.iter().for_each(|&(j, weight)| weights[i * n + j] += weight);
    }
    let mut upper: Vec<_> = rows.iter().map(|row| Row { links: vec![], ..*row }).collect();
    for i in 0..n {
        upper[i].links = (i + 1..n).map(|j| (j, weights[i * n + j])).filter(|link| link.1 != 0.0).collect();
        let (pivot, diagonal) = (upper[i].clone(), upper[i].diagonal());
        for below in i + 1..n {
            let share = weights[below * n + i] / diagonal;
            if share != 0.0 {
                pivot.links.iter().for_each(|&(j, weight)| weights[below * n + j] += share * weight);
                upper[below].row_sum += share * pivot.row_sum;
                upper[below].rhs += share * pivot.rhs;
            }
        }
    }
    let mut x = vec![0.0; n];
    for (i, row) in upper.iter().enumerate().rev() {
        x[i] = (row.rhs + row.links.iter().map(|&(j, weight)| weight * x[j]).sum::<f64>()) / row.diagonal();
    }
    x
}

/// Gaussian elimination on rows that end in their right-hand side.
pub fn eliminate(mut matrix: Vec<Vec<f64>>) -> Vec<f64> {
    let n = matrix.len();
    for column in 0..n {
        let best = (column..n).max_by(|&a, &b| matrix[a][column].abs().total_cmp(&matrix[b][column].abs())).unwrap();
        matrix.swap(column, best);
        let (pivot, below) = matrix[column..].split_first_mut().unwrap();
        for row in below.iter_mut().filter(|row| row[column] != 0.0) {
            let share = row[column] / pivot[column];
            row.iter_mut().zip(&*pivot).skip(column).for_each(|(entry, pivot)| *entry -= share * pivot);
        }
    }
    let mut x = vec![0.0; n];
    for i in (0..n).rev() {
        x[i] = (matrix[i][n] - (i + 1..n).map(|j| matrix[i][j] * x[j]).sum::<f64>()) / matrix[i][i];
    }
    x
}

#[test]
fn a_chain_with_a_contrast_of_1e16_is_solved_to_rounding() {
    // Two strongly linked points hang between the values 0 and 1 by links of 1e-16 and 3e-16.
    let row = |other: usize, row_sum: f64, rhs: f64| Row { links: vec![(other, 1.0)], row_sum, rhs };
    let u = solve_rows(&[row(1, 1e-16, 0.0), row(0, 3e-16, 3e-16)]);
    assert!(u.iter().all(|value| (value - 0.75).abs() < 1e-15), "{u:?}");
}
