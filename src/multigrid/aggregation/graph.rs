//! A level as aggregation sees it: points in slots, each in a cell of a grid and linked to others by weights.

use super::cell::Cell;
use super::pieces::{self, resistance};
use crate::mesh::{Points, StorageLayout};
use crate::multigrid::operator::{Sparse, Varying};
use crate::runtime::ThreadPool;
use crate::runtime::simd::{Real, vectorized};

pub(super) trait Graph<T: Real>: Sync {
    /// The number of slots.
    fn len(&self) -> usize;
    fn cell(&self, slot: usize) -> Cell;
    /// The cell of an aggregate, given that of its leader.
    fn joined_cell(&self, leader: Cell, members: &[u32]) -> Cell {
        leader.joined(members.iter().map(|&slot| self.cell(slot as usize)))
    }
    fn row_sum(&self, slot: usize) -> T;
    /// The most times that [`Self::links`] calls back for a point.
    fn degree(&self, slot: usize) -> usize;
    /// Calls `visit(slot, weight)` for each neighbour of a point. Some may be ghosts, or have no weight.
    fn links(&self, slot: usize, visit: impl FnMut(usize, T));
    /// Sets each point's [`resistance`], and zero in all other slots but the ghosts.
    fn find_resistances(&self, pool: &ThreadPool, out: &mut [T]);
    /// Gives each point the leader of its piece; see [`pieces`].
    fn find_pieces(&self, pool: &ThreadPool, resistances: &[T], leaders: &mut [u32]);
    /// The slot of the point that a ghost stands for, and any other slot unchanged.
    fn original(&self, slot: usize) -> usize {
        slot
    }
    /// Refreshes the ghosts of an array.
    fn wrap<V: Copy + Send>(&self, _pool: &ThreadPool, _values: &mut [V]) {}
}

pub(super) struct StructuredGraph<'a, T> {
    pub layout: &'a StorageLayout,
    pub weights: &'a Varying<T>,
    /// Cells lie by global indices, so that those of different ranks can later be joined.
    pub points: &'a Points,
}

impl<T: Real> Graph<T> for StructuredGraph<'_, T> {
    fn len(&self) -> usize {
        self.layout.len()
    }

    fn cell(&self, slot: usize) -> Cell {
        Cell::of_point(self.points.global(self.layout.index(slot)))
    }

    fn joined_cell(&self, leader: Cell, members: &[u32]) -> Cell {
        // Most aggregates fill over half of their block and so span it, which saves finding their members' cells.
        let axes = self.layout.shape.map(|points| points > 1);
        match 2 * members.len() > 1 << axes.iter().filter(|&&exists| exists).count() {
            true => leader.doubled(axes),
            false => leader.joined(members.iter().map(|&slot| self.cell(slot as usize))),
        }
    }

    #[inline(always)]
    fn row_sum(&self, slot: usize) -> T {
        self.weights.row_sum[slot]
    }

    #[inline(always)]
    fn degree(&self, _: usize) -> usize {
        6
    }

    #[inline(always)]
    fn links(&self, slot: usize, mut visit: impl FnMut(usize, T)) {
        let (layout, forward, backward) = (self.layout, &self.weights.forward, self.weights.backward());
        let is_odd = slot as u32 % layout.row_len as u32 >= layout.odd_start() as u32;
        let right = if is_odd { slot + 1 - layout.odd_start() } else { slot + layout.odd_start() };
        visit(right - 1, backward[2][right - 1]);
        visit(right, forward[2][slot]);
        for axis in [0, 1] {
            let step = layout.steps[axis];
            if step > 0 {
                visit(slot - step, backward[axis][slot - step]);
                visit(slot + step, forward[axis][slot]);
            }
        }
    }

    fn find_resistances(&self, pool: &ThreadPool, out: &mut [T]) {
        let (layout, forward) = (self.layout, &self.weights.forward);
        out[..layout.plane_start(0)].fill(T::ZERO);
        out[layout.plane_start(layout.shape[0])..].fill(T::ZERO);
        layout.each_plane(pool, out, |plane, slots| {
            slots.fill(T::ZERO);
            for (row, parity) in (0..layout.shape[1]).flat_map(|row| [(row, 0), (row, 1)]) {
                let (start, count) = (layout.slot([plane, row, parity]), (layout.shape[2] + 1 - parity) / 2);
                let around = layout.neighbour_slots([plane, row, parity]);
                let out = &mut slots[start - layout.plane_start(plane)..][..count];
                let row_sums = &self.weights.row_sum[start..][..count];
                // An absent axis repeats the weights along the row, which leaves the largest as it is.
                let along = |axis: usize| match &forward[axis][..] {
                    [] => None,
                    weights => Some([&weights[around[2 * axis]..][..count], &weights[start..][..count]]),
                };
                let [below, above] = along(2).unwrap_or([row_sums; 2]);
                let ([a, b], [c, d]) = (along(0).unwrap_or([below, above]), along(1).unwrap_or([below, above]));
                let [has_planes, has_rows] = [0, 1].map(|axis| T::of(f64::from(!forward[axis].is_empty())));
                vectorized(
                    #[inline(always)]
                    || {
                        for i in 0..count {
                            let total = below[i] + above[i] + has_planes * (a[i] + b[i]) + has_rows * (c[i] + d[i]);
                            let largest = below[i].larger(above[i]).larger(a[i].larger(b[i])).larger(c[i].larger(d[i]));
                            out[i] = resistance(largest, total, row_sums[i]);
                        }
                    },
                );
            }
        });
    }

    fn find_pieces(&self, pool: &ThreadPool, resistances: &[T], leaders: &mut [u32]) {
        pieces::of_structured(pool, self, resistances, leaders);
    }

    fn original(&self, slot: usize) -> usize {
        if self.layout.periodic.contains(&true) { self.layout.slot(self.layout.index(slot)) } else { slot }
    }

    fn wrap<V: Copy + Send>(&self, pool: &ThreadPool, values: &mut [V]) {
        self.layout.wrap(pool, values);
    }
}

pub(super) struct SparseGraph<'a, T> {
    pub operator: &'a Sparse<T>,
    pub cells: &'a [Cell],
}

impl<T: Real> Graph<T> for SparseGraph<'_, T> {
    fn len(&self) -> usize {
        self.operator.row_sum.len()
    }

    #[inline(always)]
    fn cell(&self, slot: usize) -> Cell {
        self.cells[slot]
    }

    #[inline(always)]
    fn row_sum(&self, slot: usize) -> T {
        self.operator.row_sum[slot]
    }

    #[inline(always)]
    fn degree(&self, slot: usize) -> usize {
        self.operator.weights.row(slot).len()
    }

    #[inline(always)]
    fn links(&self, slot: usize, mut visit: impl FnMut(usize, T)) {
        self.operator.weights.row(slot).for_each(|(next, weight)| visit(next, weight));
    }

    fn find_resistances(&self, pool: &ThreadPool, out: &mut [T]) {
        pool.update(out, |slot, _| {
            let weights = self.operator.weights.row(slot).map(|(_, weight)| weight);
            let (largest, total) =
                weights.fold((T::ZERO, T::ZERO), |(largest, total), w| (largest.larger(w), total + w));
            resistance(largest, total, self.row_sum(slot))
        });
    }

    fn find_pieces(&self, _: &ThreadPool, resistances: &[T], leaders: &mut [u32]) {
        pieces::of_sparse(self, resistances, leaders);
    }
}
