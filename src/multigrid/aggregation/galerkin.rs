//! The weights between aggregates.
//!
//! The Galerkin product would sum the fine weights w that cross from one aggregate to another. That takes
//! the inside of an aggregate for a perfect conductor, which makes a uniform material twice too stiff and
//! halves the correction. So each link is first put in series with half a link inside either aggregate:
//!
//! ```text
//! w' = w / (1 + γ·w·(rᵢ + rⱼ)/2),    where rᵢ is one over the largest weight of point i.
//! ```
//!
//! A weak link into a good conductor keeps its whole weight, as it should. No link falls below
//! w/(1 + γ), so with γ < 1 a coarse correction never overshoots by a factor of two, and cycles converge.

use std::ops::Range;

use super::cell::Cell;
use super::graph::Graph;
use crate::multigrid::matrix::{ABSENT, SparseRows};
use crate::runtime::ThreadPool;
use crate::runtime::simd::Real;

/// The γ of the formula above. On drops, bubbles, pores, grains, foam and log-normal fields in two and
/// three dimensions, iterations fall steadily as it nears the limit of one.
const GAMMA: f64 = 0.95;

/// The size of a small hash table. It is prime, because neighbours' numbers differ by powers of two.
const HINTS: usize = 251;

/// The rows that one thread has summed.
#[derive(Debug, Default)]
struct Part<T> {
    aggregates: Range<usize>,
    weights: SparseRows<T>,
    row_sums: Vec<T>,
}

/// The coarse operator, with its points in the order in which the aggregates were found.
#[derive(Debug, Default)]
pub(super) struct CoarseRows<T> {
    parts: Vec<Part<T>>,
    /// The parts from here on only keep their arrays for a larger level.
    used: usize,
}

impl<T: Real> CoarseRows<T> {
    pub fn new(weights: SparseRows<T>, row_sums: Vec<T>) -> Self {
        Self { parts: vec![Part { aggregates: 0..row_sums.len(), weights, row_sums }], used: 1 }
    }

    /// The columns and the weights of a row.
    #[inline(always)]
    pub fn entries(&self, row: usize) -> (&[u32], &[T]) {
        let part = &self.parts[self.parts[..self.used].partition_point(|part| part.aggregates.end <= row)];
        part.weights.entries(row - part.aggregates.start)
    }

    pub fn row_sums(&self) -> impl Iterator<Item = T> {
        self.parts[..self.used].iter().flat_map(|part| part.row_sums.iter().copied())
    }

    /// Gives each aggregate a colour that no earlier neighbour has. That is the colour of its cell on a
    /// chessboard where possible, so that most points are red or black.
    pub fn colour(&self, cells: &[Cell], colours: &mut [u32]) {
        for part in &self.parts[..self.used] {
            for (row, own) in part.aggregates.clone().enumerate() {
                let earlier =
                    part.weights.entries(row).0.iter().map(|&other| other as usize).filter(|&other| other < own);
                let is_free = |colour: &u32| earlier.clone().all(|other| colours[other] != *colour);
                let preferred = cells[own].colour();
                colours[own] = Some(preferred).filter(is_free).or_else(|| (2..).find(is_free)).unwrap_or(preferred);
            }
        }
    }

    /// Sums the rows of `count` aggregates. Those with higher numbers belong to other ranks.
    pub fn sum<'m>(
        &mut self,
        pool: &ThreadPool,
        graph: &impl Graph<T>,
        resistances: &[T],
        aggregate_of: &[u32],
        count: usize,
        members: &(impl Fn(usize) -> &'m [u32] + Sync),
    ) {
        let ranges = pool.cut(count, 32);
        self.used = ranges.len();
        self.parts.resize_with(self.parts.len().max(self.used), Part::default);
        let (one, half_gamma) = (T::of(1.0), T::of(0.5 * GAMMA));
        let foreign = count as u32..ABSENT;
        pool.map(self.parts.iter_mut().zip(ranges).collect(), |(part, aggregates)| {
            part.weights.clear(aggregates.len(), 8 * aggregates.len());
            part.row_sums.clear();
            // The links that leave one aggregate: the slot at their far end, their weight, and the near slot.
            let mut leaving = Vec::new();
            // Where each column was last found, by a hash of its number. This saves most searches of the row.
            let mut hints = [0; HINTS];
            for own in aggregates.clone() {
                let (mut count, mut row_sum) = (0, T::ZERO);
                for &slot in members(own) {
                    let (slot, resistance) = (slot as usize, resistances[slot as usize]);
                    let sum = graph.row_sum(slot);
                    if sum != T::ZERO {
                        row_sum += sum / (one + half_gamma * (sum * resistance).smaller(T::of(2.0)));
                    }
                    if leaving.len() < count + graph.degree(slot) {
                        leaving.resize(2 * (count + graph.degree(slot)), (0, T::ZERO, 0));
                    }
                    // Every link is written and only some are kept, since a branch here could not be predicted.
                    let leaving = &mut leaving[..];
                    graph.links(slot, |next, weight| {
                        leaving[count] = (next as u32, weight, slot as u32);
                        count += usize::from((aggregate_of[next] != own as u32) & (weight != T::ZERO));
                    });
                }
                let SparseRows { starts, columns, values } = &mut part.weights;
                let first = columns.len();
                for &(next, mut weight, slot) in &leaving[..count] {
                    let (next, slot, other) = (next as usize, slot as usize, aggregate_of[next as usize]);
                    // Where a cut between ranks splits a block, the link across it is itself the inside of that block.
                    if !(foreign.contains(&other) && graph.cell(slot).shares_block(graph.cell(next))) {
                        weight = weight / (one + half_gamma * (weight * (resistances[slot] + resistances[next])));
                    }
                    let hint = &mut hints[other as usize % HINTS];
                    if *hint < first || columns.get(*hint) != Some(&other) {
                        *hint = first + columns[first..].iter().take_while(|&&column| column != other).count();
                    }
                    match values.get_mut(*hint) {
                        Some(value) => *value += weight,
                        // A point without an aggregate gets no correction, so it acts as a fixed one.
                        None if other == ABSENT => row_sum += weight,
                        None => {
                            columns.push(other);
                            values.push(weight);
                        }
                    }
                }
                starts.push(columns.len());
                part.row_sums.push(row_sum);
            }
            part.aggregates = aggregates;
        });
    }
}
