//! The weights of an algebraic level in the sliced ELLPACK format (Kreutzer et al., 2014).
//!
//! Rows are taken [`SLICE`] at a time and stored entry by entry, so that a processor works on a whole slice
//! in its vector lanes and neighbouring threads of a GPU read neighbouring words. A row that is shorter
//! than its slice is padded with links of no weight to its own point.

use super::matrix::SparseRows;
use crate::problem::Result;
use crate::runtime::ThreadPool;
use crate::runtime::memory::zeroed;
use crate::runtime::simd::Real;

/// The rows in a slice.
pub(crate) const SLICE: usize = 8;

/// A square matrix. Every column is below [`Self::len`], which lets kernels read without checking.
#[derive(Debug, Default)]
pub(crate) struct SlicedRows<T>(SparseRows<T>);

impl<T: Real> SlicedRows<T> {
    pub fn len(&self) -> usize {
        self.0.len() * SLICE
    }

    /// The arrays, in which each slice is one compressed row.
    #[cfg(feature = "gpu")]
    pub fn arrays(&self) -> &SparseRows<T> {
        &self.0
    }

    /// The first entry of each row of a slice, then the second, and so on.
    #[inline(always)]
    pub fn slice(&self, slice: usize) -> impl ExactSizeIterator<Item = (&[u32; SLICE], &[T; SLICE])> {
        let range = self.0.starts[slice]..self.0.starts[slice + 1];
        self.0.columns[range.clone()].as_chunks().0.iter().zip(self.0.values[range].as_chunks().0)
    }

    /// The entries of one row, padding included.
    #[inline(always)]
    pub fn row(&self, i: usize) -> impl ExactSizeIterator<Item = (usize, T)> {
        self.slice(i / SLICE).map(move |(columns, values)| (columns[i % SLICE] as usize, values[i % SLICE]))
    }

    /// A matrix of `len` rows, a whole number of slices. `row` gives the columns and values of a row, and `slot_of` the new
    /// number of each column.
    pub fn new<'r, V: Real>(
        pool: &ThreadPool,
        len: usize,
        row: &(dyn Fn(usize) -> (&'r [u32], &'r [V]) + Sync),
        slot_of: &[u32],
    ) -> Result<Self> {
        assert!(len.is_multiple_of(SLICE) && slot_of.iter().fold(0, |last, &slot| slot.max(last)) < len as u32);
        let slices = len / SLICE;
        let mut starts = zeroed(slices + 1)?;
        pool.update(&mut starts[1..], |slice, _| {
            (0..SLICE).fold(0, |width, lane| row(slice * SLICE + lane).0.len().max(width))
        });
        (0..slices).for_each(|slice| starts[slice + 1] = starts[slice] + SLICE * starts[slice + 1]);
        let (mut columns, mut values) = (zeroed(starts[slices])?, zeroed(starts[slices])?);

        let mut rest = (&mut columns[..], &mut values[..]);
        let jobs = pool.cut(slices, 16 * SLICE).into_iter().filter_map(|range| {
            let entries = ..starts[range.end] - starts[range.start];
            Some((range, rest.0.split_off_mut(entries)?, rest.1.split_off_mut(entries)?))
        });
        pool.map(jobs.collect(), |(range, columns, values)| {
            for slice in range.clone() {
                let entries = starts[slice] - starts[range.start]..starts[slice + 1] - starts[range.start];
                let columns = columns[entries.clone()].as_chunks_mut::<SLICE>().0;
                let values = values[entries].as_chunks_mut::<SLICE>().0;
                columns.fill(std::array::from_fn(|lane| (slice * SLICE + lane) as u32));
                for lane in 0..SLICE {
                    let given = row(slice * SLICE + lane);
                    for ((columns, values), (&column, &value)) in
                        columns.iter_mut().zip(&mut *values).zip(given.0.iter().zip(given.1))
                    {
                        (columns[lane], values[lane]) = (slot_of[column as usize], T::of(value.into()));
                    }
                }
            }
        });
        Ok(Self(SparseRows { starts, columns, values }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_keep_their_entries_and_short_ones_are_padded_with_their_own_point() {
        let row = |i: usize| -> (&[u32], &[f64]) { if i == 9 { (&[0, 1], &[2.0, 3.0]) } else { (&[], &[]) } };
        let matrix = SlicedRows::<f32>::new(&ThreadPool::default(), 16, &row, &[5, 4]).unwrap();
        let rows = [3, 9, 10].map(|i| matrix.row(i).collect::<Vec<_>>());
        assert_eq!(rows, [vec![], vec![(5, 2.0), (4, 3.0)], vec![(10, 0.0); 2]]);
    }
}
