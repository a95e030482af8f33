//! The forms that a level's operator takes.

use std::ops::Range;

use super::aggregation::Aggregated;
use super::matrix::{ABSENT, Matrix, SparseRows};
use super::sliced::SlicedRows;
use crate::discrete::Uniform;
use crate::mesh::{Index, StorageLayout};
use crate::problem::Result;
use crate::runtime::ThreadPool;
use crate::runtime::memory::Aligned;
use crate::runtime::simd::{LANES, Real};

#[derive(Debug)]
pub(crate) enum Operator<T> {
    Uniform(StorageLayout, Uniform),
    Varying(StorageLayout, Varying<T>),
    Aggregated(Box<Aggregated<T>>),
    Sparse(Sparse<T>),
}

/// Packed weights, laid out like [`Faces`](crate::discrete::Faces). Absent axes have empty arrays.
#[derive(Debug, Default)]
pub(crate) struct Varying<T> {
    pub forward: [Aligned<T>; 3],
    pub backward: Option<[Aligned<T>; 3]>,
    pub row_sum: Aligned<T>,
    /// For each end of each axis, whether the links across it join points of one colour and so damp their relaxation.
    pub damped: [[bool; 2]; 3],
    /// For each plane, whether it is known to have no row sums. Most have none, and kernels then save reading them.
    pub is_hollow: Vec<bool>,
}

impl<T> Varying<T> {
    #[inline(always)]
    pub fn are_hollow(&self, planes: Range<usize>) -> bool {
        self.is_hollow.get(planes).is_some_and(|planes| !planes.contains(&false))
    }

    #[inline(always)]
    pub fn backward(&self) -> &[Aligned<T>; 3] {
        self.backward.as_ref().unwrap_or(&self.forward)
    }
}

/// An algebraic level, stored colour by colour.
#[derive(Debug, Default)]
pub(crate) struct Sparse<T> {
    pub weights: SlicedRows<T>,
    pub row_sum: Vec<T>,
    /// No two points of a colour are coupled. The slots after the last colour are ghosts and padding.
    pub colours: Vec<Range<usize>>,
}

/// Within each run of this many points, rows of one length are stored together. Then a slice needs
/// little padding, and neighbours still lie close in memory.
const SORTING_WINDOW: usize = 2048;
/// Rows at least this long count as equally long.
const LONG_ROW: usize = 40;

impl<T: Real> Sparse<T> {
    /// Stores the rows of a matrix. `slots` comes with the colour of each row and leaves with its slot. At least one slot is
    /// left as padding.
    pub fn new(pool: &ThreadPool, matrix: &Matrix, slots: &mut [u32]) -> Result<Self> {
        let (count, len) = (slots.len(), (slots.len() + 1).next_multiple_of(LANES));
        let row = |i: usize| matrix.weights.entries(i);
        // A counting sort by colour, window and length. A flow has many colours, and so wider windows.
        let colours = slots.iter().max().map_or(0, |&last| last as usize + 1);
        let window = SORTING_WINDOW * colours.div_ceil(8).max(1).next_power_of_two();
        let per_colour = count.div_ceil(window) * (LONG_ROW + 1);
        pool.update(slots, |i, colour| {
            (colour as usize * per_colour + (i >> window.ilog2()) * (LONG_ROW + 1) + row(i).0.len().min(LONG_ROW))
                as u32
        });
        let mut next = vec![0_u32; colours * per_colour + 1];
        slots.iter().for_each(|&key| next[key as usize + 1] += 1);
        (1..next.len()).for_each(|key| next[key] += next[key - 1]);
        let ranges =
            (0..colours).map(|colour| next[colour * per_colour] as usize..next[(colour + 1) * per_colour] as usize);
        let colours = ranges.filter(|colour| !colour.is_empty()).collect();

        let (mut row_at, mut row_sum) = (vec![0; count], vec![T::ZERO; len]);
        for (i, slot) in slots.iter_mut().enumerate() {
            let key = std::mem::replace(slot, next[*slot as usize]);
            next[key as usize] += 1;
            (row_at[*slot as usize], row_sum[*slot as usize]) = (i, T::of(matrix.row_sum[i]));
        }
        let weights = SlicedRows::new(pool, len, &|slot| row_at.get(slot).map_or((&[], &[]), |&i| row(i)), slots)?;
        Ok(Self { weights, row_sum, colours })
    }

    /// The slots of one colour, or of all points.
    pub fn slots_of(&self, colour: Option<usize>) -> Range<usize> {
        colour.map_or(0..self.colours.last().map_or(0, |last| last.end), |colour| self.colours[colour].clone())
    }
}

impl<T: Real> Operator<T> {
    pub fn layout(&self) -> Option<&StorageLayout> {
        match self {
            Self::Uniform(layout, _) | Self::Varying(layout, _) => Some(layout),
            Self::Aggregated(_) | Self::Sparse(_) => None,
        }
    }

    /// The length of a vector on this level.
    pub fn len(&self) -> usize {
        match self {
            Self::Uniform(layout, _) | Self::Varying(layout, _) => layout.len(),
            Self::Aggregated(level) => level.len(),
            Self::Sparse(sparse) => sparse.row_sum.len(),
        }
    }

    pub fn points(&self) -> usize {
        match self {
            Self::Uniform(layout, _) | Self::Varying(layout, _) => layout.points(),
            Self::Aggregated(level) => level.points,
            Self::Sparse(sparse) => sparse.slots_of(None).end,
        }
    }

    pub fn colours(&self) -> usize {
        match self {
            Self::Sparse(sparse) => sparse.colours.len(),
            _ => 2,
        }
    }

    /// The operator over its unknowns alone.
    pub fn matrix(&self, pool: &ThreadPool) -> Matrix {
        match self {
            Self::Uniform(layout, uniform) => structured_matrix(pool, layout, |index| {
                let (weights, row_sum) =
                    if uniform.is_unknown(index) { uniform.weights(index) } else { Default::default() };
                ([0, 1, 2, 3, 4, 5].map(|side| weights[side / 2][side % 2]), row_sum)
            }),
            Self::Varying(layout, varying) => structured_matrix(pool, layout, |index| {
                let (own, around) = (layout.slot(index), layout.neighbour_slots(index));
                let weight = |side: usize| match side % 2 {
                    _ if layout.shape[side / 2] == 1 => 0.0,
                    0 => varying.backward()[side / 2][around[side]].into(),
                    _ => varying.forward[side / 2][own].into(),
                };
                ([0, 1, 2, 3, 4, 5].map(weight), varying.row_sum[own].into())
            }),
            Self::Aggregated(level) => level.matrix(),
            Self::Sparse(sparse) => {
                let len = self.points();
                Matrix {
                    weights: SparseRows::build(pool, len, len, |i, sum| {
                        sparse.weights.row(i).for_each(|(j, weight)| sum.add(j, weight.into()))
                    }),
                    row_sum: sparse.row_sum[..len].iter().map(|&row_sum| row_sum.into()).collect(),
                    slots: (0..len as u32).collect(),
                }
            }
        }
    }
}

fn structured_matrix(
    pool: &ThreadPool,
    layout: &StorageLayout,
    row_at: impl Fn(Index) -> ([f64; 6], f64) + Sync,
) -> Matrix {
    let mut matrix = Matrix::default();
    let mut row_of = vec![ABSENT; layout.len()];
    let mut unknowns = Vec::new();
    for index in ndarray::indices(layout.shape).into_iter().map(Index::from) {
        let (weights, row_sum) = row_at(index);
        if row_sum != 0.0 || weights != [0.0; 6] {
            row_of[layout.slot(index)] = matrix.len() as u32;
            matrix.slots.push(layout.slot(index) as u32);
            matrix.row_sum.push(row_sum);
            unknowns.push(index.map(|i| i as u32));
        }
    }
    layout.wrap(pool, &mut row_of);
    matrix.weights = SparseRows::build(pool, unknowns.len(), unknowns.len(), |i, sum| {
        let index = unknowns[i].map(|i| i as usize);
        for (slot, weight) in layout.neighbour_slots(index).into_iter().zip(row_at(index).0) {
            if weight != 0.0 && row_of[slot] != ABSENT {
                sum.add(row_of[slot] as usize, weight);
            }
        }
    });
    matrix
}
