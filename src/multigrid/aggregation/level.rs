//! An aggregated level: a regular grid, and a short list of the points and links that do not fit it.
//!
//! A vector holds the grid, then the extra points, and last the ghosts of other ranks' points. The grid has the main
//! aggregate of each block of the level above. It is never periodic, so links across a seam are listed too.

use std::ops::Range;

use super::cell::Cell;
use crate::mesh::{Index, StorageLayout};
use crate::multigrid::matrix::{ABSENT, Matrix, SparseRows};
use crate::multigrid::operator::Varying;
use crate::problem::Result;
use crate::runtime::ThreadPool;
use crate::runtime::simd::{LANES, Real};

/// The parent of a point that needs none. It is a slot in the halo of the grid, where every vector is zero.
pub(crate) const NO_PARENT: u32 = 0;
/// A listed link costs about as much as this many points of the grid.
pub(super) const LINK_COST: usize = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Link<T> {
    pub from: u32,
    pub to: u32,
    pub weight: T,
}

/// Something for each part of a level. Each thread has two parts: some planes of the grid, and some extra points.
pub(crate) type Parts<V> = Vec<[V; 2]>;

#[derive(Debug, Default)]
pub(crate) struct Aggregated<T> {
    pub layout: StorageLayout,
    /// The weights of the grid's faces, and the row sums of all points.
    pub weights: Varying<T>,
    /// The other links, each of them once.
    pub(super) links: Vec<Link<T>>,
    pub(super) cells: Vec<Cell>,
    /// The slots of the extra points.
    pub extras: Range<usize>,
    /// The number of points, without the ghosts.
    pub points: usize,
    /// What relaxation multiplies a point's residual by. Its sign is the colour: positive for red, negative for black.
    pub inverse: Vec<T>,
    /// The slots of each part.
    pub parts: Parts<Range<usize>>,
    /// The listed links again, as they lead from the red and from the black points of each part. `from` counts within the part.
    pub rows: Parts<[Vec<Link<T>>; 2]>,
}

impl<T: Real> Aggregated<T> {
    /// The layout of a grid of this shape. It always has a halo, for the sake of [`NO_PARENT`].
    pub(super) fn layout_of(shape: Index) -> StorageLayout {
        StorageLayout { halo: 1, ..StorageLayout::new(shape, [false; 3]) }
    }

    /// Gives the level a grid, and no extra points. If the grid is the last one's, its arrays are left as they are.
    pub(super) fn fit_grid(&mut self, layout: StorageLayout) -> Result<()> {
        if layout != self.layout {
            for (axis, weights) in self.weights.forward.iter_mut().enumerate() {
                weights.reset(if axis == 2 || layout.shape[axis] > 1 { layout.len() } else { 0 })?;
            }
            self.weights.row_sum.reset(0)?;
            self.cells.clear();
        }
        self.cells.resize(layout.len(), Cell::default());
        (self.layout, self.extras) = (layout, layout.len()..layout.len());
        Ok(())
    }

    pub(super) fn add_extra(&mut self, cell: Cell) -> u32 {
        self.cells.push(cell);
        self.extras.end += 1;
        self.extras.end as u32 - 1
    }

    /// Makes room for the extra points and for this many ghosts, with row sums of zero.
    pub(super) fn fit_list(&mut self, ghosts: usize) -> Result<()> {
        self.cells.resize((self.first_ghost() + ghosts).next_multiple_of(LANES), Cell::default());
        self.weights.row_sum.reset(self.cells.len())
    }

    pub fn first_ghost(&self) -> usize {
        self.extras.end.next_multiple_of(LANES)
    }

    pub fn len(&self) -> usize {
        self.weights.row_sum.len()
    }

    /// Yields the slots of the points.
    pub(super) fn slots(&self) -> impl Iterator<Item = usize> {
        (0..self.extras.end).filter(|&slot| self.cells[slot] != Cell::default())
    }

    /// Shares the level out among the threads that it is worth.
    pub(super) fn divide(&mut self, pool: &ThreadPool) {
        let threads = pool.threads_for(self.layout.points() + LINK_COST * self.links.len());
        let (layout, first, vectors) = (&self.layout, self.extras.start, self.extras.len().div_ceil(LANES));
        let grid = |thread: usize| layout.plane_start(layout.shape[0] * thread / threads);
        let extras = |thread: usize| first + vectors * thread / threads * LANES;
        self.parts =
            (0..threads).map(|thread| [grid(thread)..grid(thread + 1), extras(thread)..extras(thread + 1)]).collect();
    }

    /// Cuts a vector into its parts.
    pub fn split<'v, V>(&self, mut values: &'v mut [V]) -> Parts<&'v mut [V]> {
        let (mut pieces, mut taken): (Parts<&mut [V]>, _) =
            (self.parts.iter().map(|_| Default::default()).collect(), 0);
        for kind in 0..2 {
            for (piece, slots) in pieces.iter_mut().zip(&self.parts) {
                (piece[kind], values) =
                    std::mem::take(&mut values)[slots[kind].start - taken..].split_at_mut(slots[kind].len());
                taken = slots[kind].end;
            }
        }
        pieces
    }

    /// Calls `work(thread, kind, values)` for the values in each part of a vector. The grid is the first kind.
    pub fn each_part(&self, pool: &ThreadPool, values: &mut [T], work: &(dyn Fn(usize, usize, &mut [T]) + Sync)) {
        if self.parts.len() == 1 || pool.threads() == 1 {
            // A cycle visits its small levels many times, so they skip the pool and its allocations.
            for (thread, parts) in self.parts.iter().enumerate() {
                (0..2).for_each(|kind| work(thread, kind, &mut values[parts[kind].clone()]));
            }
            return;
        }
        pool.map(self.split(values).into_iter().enumerate().collect(), |(thread, [grid, extras])| {
            work(thread, 0, grid);
            work(thread, 1, extras);
        });
    }

    /// Yields every link once, those of the grid included.
    pub(super) fn all_links(&self) -> impl Iterator<Item = Link<T>> + Clone {
        let faces = ndarray::indices(self.layout.shape).into_iter().map(Index::from).flat_map(move |index| {
            let (own, around) = (self.layout.slot(index), self.layout.neighbour_slots(index));
            let face = move |axis: usize| {
                let weight = *self.weights.forward[axis].get(own).filter(|&&weight| weight != T::ZERO)?;
                Some(Link { from: own as u32, to: around[2 * axis + 1] as u32, weight })
            };
            (0..3).filter_map(face)
        });
        faces.chain(self.links.iter().copied())
    }

    /// The weights as compressed rows, one for each slot.
    pub fn rows_by_slot(&self) -> SparseRows<T> {
        let both_ways = |Link { from, to, weight }| [(from, to, weight), (to, from, weight)];
        SparseRows::from_entries(self.len(), self.all_links().flat_map(both_ways))
    }

    /// The operator over its points alone. The level must have no ghosts.
    pub fn matrix(&self) -> Matrix {
        let (rows, mut matrix, mut row_of) = (self.rows_by_slot(), Matrix::default(), vec![ABSENT; self.len()]);
        matrix.slots = self.slots().map(|slot| slot as u32).collect();
        matrix.slots.iter().zip(0..).for_each(|(&slot, row)| row_of[slot as usize] = row);
        for slot in self.slots() {
            matrix.weights.push_row(rows.row(slot).map(|(next, weight)| (row_of[next] as usize, weight.into())));
            matrix.row_sum.push(self.weights.row_sum[slot].into());
        }
        matrix
    }
}
