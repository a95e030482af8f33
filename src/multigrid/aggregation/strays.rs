//! The points that are not in the main piece of their block, and the aggregates that they join or form.
//!
//! Until a stray has a parent, its entry among the parents is a label: [`LONE`], or a pointer to another point of its piece.
//! A piece's root points to itself. That is a union-find structure, whose roots may also be coarse slots.

use super::cell::Cell;
use super::fine::Fine;
use super::level::{Aggregated, Link};
use super::per_thread::PerThread;
use super::pieces::is_strong;
use super::{LONGEST_CHAIN, STRONG_SHARE};
use crate::problem::Result;
use crate::runtime::ThreadPool;
use crate::runtime::memory::refit;
use crate::runtime::simd::{Real, prefetch};

/// Marks a label that names a fine slot rather than a coarse one. Slots are below it, as the limit on points ensures.
pub(super) const POINTER: u32 = 1 << 31;
/// The label of a point with no strong link in its block.
pub(super) const LONE: u32 = u32::MAX;
/// The loops over lists wait for memory, and so fetch what they will need this many entries later.
const LOOKAHEAD: usize = 12;

#[derive(Clone, Copy, Debug)]
pub(super) struct Stray {
    pub slot: u32,
    pub cell: Cell,
    /// Whether it has no strong face in its block.
    pub is_lone: bool,
}

/// The coarse slot of a point's piece if it has one, and otherwise a pointer to its root.
#[inline(always)]
fn root(parents: &[u32], slot: u32) -> u32 {
    let mut label = POINTER | slot;
    while label >= POINTER {
        match parents[(label - POINTER) as usize] {
            next if next == label || next == LONE => break,
            next => label = next,
        }
    }
    label
}

#[derive(Debug, Default)]
pub(super) struct Strays<T> {
    /// One list for each thread.
    pub lists: PerThread<Vec<Stray>>,
    /// For each thread, the lone points and their new labels.
    adoptions: PerThread<Vec<[u32; 2]>>,
    /// For each lone point, the weight and the far end of its strongest listed link.
    best_weights: Vec<T>,
    best_ends: Vec<u32>,
}

impl<T: Real> Strays<T> {
    /// Adds the extra points, and joins the pieces that a strong listed link connects within a block.
    pub fn join_by_list(&mut self, fine: &Fine<T>, resistances: &[T], parents: &mut [u32]) -> Result<()> {
        let (threads, extras) = (self.lists.len(), &fine.extras);
        for slot in extras.clone().filter(|&slot| resistances[slot] != T::ZERO) {
            self.lists[(slot - extras.start) * threads / extras.len()].push(Stray {
                slot: slot as u32,
                cell: fine.cells[slot],
                is_lone: true,
            });
            parents[slot] = LONE;
        }
        let len = if fine.links.is_empty() { 0 } else { fine.len() };
        refit(&mut self.best_weights, len)?;
        refit(&mut self.best_ends, len)?;
        self.best_weights.fill(T::ZERO);
        for (number, &Link { from, to, weight }) in fine.links.iter().enumerate() {
            for slot in fine.links.get(number + LOOKAHEAD).into_iter().flat_map(|link| [link.from, link.to]) {
                prefetch(&resistances[slot as usize]);
                prefetch(&self.best_weights[slot as usize]);
                prefetch(&self.best_ends[slot as usize]);
            }
            let ends = [resistances[from as usize], resistances[to as usize]];
            if is_strong(weight, ends) && fine.cells[from as usize].shares_block(fine.cells[to as usize]) {
                let roots = [root(parents, from), root(parents, to)];
                for label in roots.into_iter().filter(|&label| label >= POINTER) {
                    parents[(label - POINTER) as usize] = roots[0].min(roots[1]);
                }
                continue;
            }
            for (own, other, is_free) in
                [(from as usize, to, ends[1] != T::ZERO), (to as usize, from, ends[0] != T::ZERO)]
            {
                let is_better = is_free & (weight > self.best_weights[own]);
                self.best_weights[own] = if is_better { weight } else { self.best_weights[own] };
                self.best_ends[own] = if is_better { other } else { self.best_ends[own] };
            }
        }
        Ok(())
    }

    /// Lets each lone point join the piece of its strongest neighbour, in whichever block that is. Two lone points that choose
    /// each other form a new piece.
    pub fn adopt_lone_points(&mut self, pool: &ThreadPool, fine: &Fine<T>, resistances: &[T], parents: &mut [u32]) {
        let strongest = |slot: usize| {
            let listed = self.best_weights.get(slot).filter(|&&weight| weight != T::ZERO);
            let mut best = listed.map_or((T::ZERO, usize::MAX), |&weight| (weight, self.best_ends[slot] as usize));
            fine.faces(slot, |next, weight| {
                if weight >= best.0 && weight != T::ZERO {
                    let next = fine.original(next);
                    // Ties go to the first slot, so that choices cannot run in a circle.
                    if resistances[next] != T::ZERO && (weight > best.0 || next < best.1) {
                        best = (weight, next);
                    }
                }
            });
            (best.0 * resistances[slot] >= T::of(STRONG_SHARE)).then_some(best.1)
        };
        let new_label = |slot: usize| {
            let (mut previous, mut point) = (slot, slot);
            for _ in 0..=LONGEST_CHAIN + 1 {
                match strongest(point) {
                    None => return POINTER | point as u32,
                    Some(next) if parents[next] != LONE => return root(parents, next as u32),
                    Some(next) if next == previous => return POINTER | next.min(point) as u32,
                    Some(next) => (previous, point) = (point, next),
                }
            }
            POINTER | slot as u32
        };
        self.adoptions.fit(self.lists.len());
        pool.map(self.lists.iter().zip(self.adoptions.iter_mut()).collect(), |(strays, adoptions)| {
            let lone = strays.iter().filter(|stray| stray.is_lone && parents[stray.slot as usize] == LONE);
            adoptions.clear();
            adoptions.extend(lone.map(|stray| [stray.slot, LONE]));
            for number in 0..adoptions.len() {
                if let Some(&[slot, _]) = adoptions.get(number + LOOKAHEAD / 4) {
                    fine.prefetch_faces(slot as usize, resistances);
                }
                adoptions[number][1] = new_label(adoptions[number][0] as usize);
            }
        });
        self.adoptions.iter().flatten().for_each(|&[slot, label]| parents[slot as usize] = label);
    }

    /// Gives each piece a coarse slot: that of its block if it is still free, or else an extra one.
    pub fn number(
        &mut self,
        (fine, level): (&Fine<T>, u32),
        resistances: &mut [T],
        parents: &mut [u32],
        coarse: &mut Aggregated<T>,
    ) {
        let layout = coarse.layout;
        let block_of = |cell: Cell| {
            let index = cell.index(level);
            (0..3).all(|axis| index[axis] < layout.shape[axis]).then(|| layout.slot(index))
        };
        let found = |cell: Cell, coarse: &mut Aggregated<T>| {
            coarse.points += 1;
            match block_of(cell).filter(|&slot| coarse.cells[slot] == Cell::default()) {
                Some(slot) => (coarse.cells[slot] = cell, slot as u32).1,
                None => coarse.add_extra(cell),
            }
        };
        let mut ahead = self.lists.iter().flatten().skip(LOOKAHEAD);
        for &Stray { slot, cell, .. } in self.lists.iter().flatten() {
            if let Some(next) = ahead.next() {
                prefetch(&parents[next.slot as usize]);
                prefetch(coarse.cells.as_ptr().wrapping_add(layout.slot(next.cell.index(level))));
            }
            let mut parent = root(parents, slot);
            if parent == POINTER | slot {
                continue;
            } else if parent >= POINTER {
                let leader = (parent - POINTER) as usize;
                parent = found(fine.cell(leader), coarse);
                parents[leader] = parent;
            }
            parents[slot as usize] = parent;
            coarse.cells[parent as usize] = coarse.cells[parent as usize].joined(cell, level);
        }
        for &Stray { slot, cell, .. } in self.lists.iter().flatten().filter(|stray| stray.is_lone) {
            if parents[slot as usize] >= POINTER {
                // An aggregate of one point has no resistance inside it.
                (parents[slot as usize], resistances[slot as usize]) = (found(cell, coarse), T::ZERO);
            }
        }
    }
}
