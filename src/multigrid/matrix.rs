//! Sparse matrices, for algebraic levels and direct solves.

use crate::runtime::ThreadPool;
use crate::runtime::memory::expect_more;
use crate::runtime::simd::Real;

/// Compressed rows.
#[derive(Clone, Debug)]
pub(crate) struct SparseRows<T> {
    pub starts: Vec<usize>,
    pub columns: Vec<u32>,
    pub values: Vec<T>,
}

impl<T> Default for SparseRows<T> {
    fn default() -> Self {
        Self { starts: vec![0], columns: Vec::new(), values: Vec::new() }
    }
}

impl<T: Real> SparseRows<T> {
    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub fn row(&self, i: usize) -> impl Iterator<Item = (usize, T)> + Clone {
        let (columns, values) = self.entries(i);
        columns.iter().zip(values).map(|(&column, &value)| (column as usize, value))
    }

    /// The columns and the values of row i.
    #[inline(always)]
    pub fn entries(&self, i: usize) -> (&[u32], &[T]) {
        let range = self.starts[i]..self.starts[i + 1];
        (&self.columns[range.clone()], &self.values[range])
    }

    /// The product of row i with a vector.
    #[inline(always)]
    pub fn times(&self, i: usize, x: &[T]) -> T {
        self.row(i).fold(T::ZERO, |sum, (j, weight)| sum + weight * x[j])
    }

    pub fn push_row(&mut self, entries: impl IntoIterator<Item = (usize, T)>) {
        for (column, value) in entries {
            self.columns.push(column as u32);
            self.values.push(value);
        }
        self.starts.push(self.columns.len());
    }

    fn expect_more(&mut self, rows: usize, entries: usize) {
        expect_more(&mut self.starts, rows);
        expect_more(&mut self.columns, entries);
        expect_more(&mut self.values, entries);
    }

    /// Builds rows in parallel: `fill(i, sum)` adds the entries of row i, whose columns are below `width`.
    pub fn build(pool: &ThreadPool, len: usize, width: usize, fill: impl Fn(usize, &mut RowSum) + Sync) -> Self {
        let parts = pool.map(pool.cut(len, 4), |range| {
            let (mut part, mut sum) = (Self::default(), RowSum { slots: vec![ABSENT; width], entries: Vec::new() });
            // The first part is the one that the others are added to.
            let (sample, rows) = (range.len() / 32, if range.start == 0 { len } else { range.len() });
            for i in range {
                if sample > 0 && part.len() == sample {
                    part.expect_more(rows, part.columns.len() * 5 / 4 * rows.div_ceil(sample));
                }
                fill(i, &mut sum);
                part.push_row(
                    sum.entries.iter().filter(|entry| entry.1 != 0.0).map(|&(column, value)| (column, T::of(value))),
                );
                sum.entries.drain(..).for_each(|(column, _)| sum.slots[column] = ABSENT);
            }
            part
        });
        let joined = parts.into_iter().reduce(|mut whole, part| {
            let offset = whole.columns.len();
            whole.starts.extend(part.starts[1..].iter().map(|start| start + offset));
            whole.columns.extend(part.columns);
            whole.values.extend(part.values);
            whole
        });
        joined.unwrap_or_default()
    }

    /// A matrix of `len` rows from its entries, each a row, a column and a value. Those of one row keep their order.
    pub fn from_entries(len: usize, entries: impl Iterator<Item = (u32, u32, T)> + Clone) -> Self {
        let mut starts = vec![0; len + 1];
        entries.clone().for_each(|(row, ..)| starts[row as usize + 1] += 1);
        (0..len).for_each(|row| starts[row + 1] += starts[row]);
        let (mut next, mut matrix) = (starts.clone(), Self { starts, ..Self::default() });
        matrix.expect_more(0, next[len]);
        matrix.columns.resize(next[len], 0);
        matrix.values.resize(next[len], T::ZERO);
        entries.for_each(|(row, column, value)| {
            (matrix.columns[next[row as usize]], matrix.values[next[row as usize]]) = (column, value);
            next[row as usize] += 1;
        });
        matrix
    }

    pub fn transposed(&self, width: usize) -> Self {
        let entries = |i: usize| self.row(i).map(move |(column, value)| (column as u32, i as u32, value));
        Self::from_entries(width, (0..self.len()).flat_map(entries))
    }
}

impl SparseRows<f64> {
    /// The same weights between storage slots, given the slot of each row and of each column.
    pub fn stored<T: Real>(&self, row_slots: &[u32], len: usize, column_slots: &[u32]) -> SparseRows<T> {
        let mut row_at = vec![ABSENT; len];
        row_slots.iter().zip(0..).for_each(|(&slot, row)| row_at[slot as usize] = row);
        let mut stored = SparseRows::default();
        stored.expect_more(len, self.columns.len());
        for row in row_at {
            let (columns, values) = if row == ABSENT { Default::default() } else { self.entries(row as usize) };
            let slots = columns.iter().map(|&column| column_slots[column as usize] as usize);
            stored.push_row(slots.zip(values.iter().map(|&value| T::of(value))));
        }
        stored
    }
}

pub(crate) const ABSENT: u32 = u32::MAX;

/// One sparse row under construction.
pub(crate) struct RowSum {
    slots: Vec<u32>,
    /// Values may be changed. Zeros are left out of the matrix.
    pub entries: Vec<(usize, f64)>,
}

impl RowSum {
    #[inline(always)]
    pub fn contains(&self, column: usize) -> bool {
        self.slots[column] != ABSENT
    }

    #[inline(always)]
    pub fn add(&mut self, column: usize, value: f64) {
        match self.entries.get_mut(self.slots[column] as usize) {
            Some(entry) => entry.1 += value,
            None => {
                self.slots[column] = self.entries.len() as u32;
                self.entries.push((column, value));
            }
        }
    }
}

/// An operator in difference form: `row_sum·u + Σ weight·(u − neighbour)`. The row sums are stored
/// rather than the diagonal, so that a floating region stays exactly singular in any precision.
#[derive(Clone, Debug, Default)]
pub(crate) struct Matrix {
    pub weights: SparseRows<f64>,
    pub row_sum: Vec<f64>,
    /// Where each row's unknown lies in its level's storage.
    pub slots: Vec<u32>,
}

impl Matrix {
    pub fn len(&self) -> usize {
        self.row_sum.len()
    }

    pub fn diagonal(&self, i: usize) -> f64 {
        self.weights.row(i).fold(self.row_sum[i], |sum, (_, weight)| sum + weight)
    }

    pub fn apply(&self, i: usize, u: &[f64]) -> f64 {
        self.weights.row(i).fold(self.row_sum[i] * u[i], |sum, (j, weight)| sum + weight * (u[i] - u[j]))
    }
}
