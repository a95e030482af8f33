//! The small algebraic levels in one dispatch.
//!
//! Each of them would take a dozen dispatches a visit, and a W-cycle visits them many times. So the host runs through the
//! cycle once, and writes down its steps for a single workgroup to follow. Every step works on compressed rows, whose
//! columns are places in one array of all the vectors.

use std::ops::Range;

use super::Device;
use super::launch::Launch;
use super::shader::Shader;
use super::store::Array;
use crate::multigrid::DirectSolver;
use crate::multigrid::backend::Vector::{Correction, Rhs};
use crate::multigrid::cycle::{Leg, Levels, visit};
use crate::multigrid::hierarchy::{Block, BlockId, Transfer};
use crate::multigrid::matrix::SparseRows;
use crate::multigrid::operator::{Operator, Sparse};
use crate::problem::{Cycle, Result, Smoother};
use crate::runtime::simd::Real;

const THREADS: usize = 256;
/// The most turns of a loop that a thread may need. A longer dispatch would gain nothing, and Mesa cuts loops short.
const MAX_TURNS: usize = 20_000;

/// The kinds of step, numbered as in `shaders/cycle/small_levels.wgsl`.
#[derive(Clone, Copy)]
enum Kind {
    Relax,
    Residual,
    Add,
    Set,
}

/// Where a level's vectors and rows are.
struct Places<'a, T> {
    block: &'a Block<T>,
    operator: &'a Sparse<T>,
    /// The correction. The right-hand side lies just before it, and the work vector just after.
    x: usize,
    /// The first row of the operator, of the restriction and of the prolongation. The coarsest level has its inverse
    /// in place of the operator.
    rows: [usize; 3],
    /// The entry that holds the relaxation factor of the way down. That of the way up is the next.
    factors: usize,
}

struct Program<'a, T> {
    levels: Vec<Places<'a, T>>,
    rows: SparseRows<T>,
    steps: Vec<[u32; 6]>,
    turns: usize,
}

impl<'a, T: Real> Program<'a, T> {
    /// Lists the rows of the levels, if they are all algebraic and relaxed by colours.
    fn new(levels: &'a [Vec<Block<T>>], direct: &DirectSolver) -> Option<Self> {
        let mut program = Self { levels: Vec::new(), rows: SparseRows::default(), steps: Vec::new(), turns: 0 };
        // The first rows are empty, and serve to clear any level.
        (0..levels.iter().map(|blocks| blocks[0].operator.len()).max()?).for_each(|_| program.rows.push_row([]));
        let mut start = 1;
        for (depth, block) in levels.iter().map(|blocks| &blocks[0]).enumerate() {
            let Operator::Sparse(operator) = &block.operator else { return None };
            block.smoothing.iter().all(|leg| leg.smoother == Smoother::RedBlack).then_some(())?;
            let (rows, len) = (&mut program.rows, block.operator.len());
            let [rhs, x, work, next_rhs] = [0, 1, 2, 3].map(|vector| start + vector * len);
            let next_x = next_rhs + levels.get(depth + 1).map_or(0, |blocks| blocks[0].operator.len());
            let (factors, one) = (rows.values.len(), T::of(1.0));
            rows.push_row(block.smoothing.map(|leg| (0, T::of(leg.factor))));
            let mut append = |count: usize, row: &dyn Fn(usize, &mut SparseRows<T>)| {
                (0..count).for_each(|i| row(i, rows));
                rows.len() - count
            };
            // The row sum is a link to the first value of the array, which stays zero.
            let own = |i: usize, rows: &mut SparseRows<T>| {
                let links = operator.weights.row(i).filter(|(_, weight)| *weight != T::ZERO);
                rows.push_row(links.map(|(j, weight)| (x + j, weight)).chain([(0, operator.row_sum[i])]))
            };
            let shifted = |matrix: &'a SparseRows<T>, by: usize| {
                move |i, rows: &mut SparseRows<T>| rows.push_row(matrix.row(i).map(|(j, share)| (by + j, share)))
            };
            let rows = match &block.transfer {
                Some(Transfer::Aggregates(aggregates)) => [
                    append(len, &own),
                    append(next_x - next_rhs, &|i, rows| {
                        rows.push_row(aggregates.members_of(i).iter().map(|&j| (work + j as usize, one)))
                    }),
                    append(len, &|i, rows| rows.push_row([(next_x + aggregates.of_slot[i] as usize, one)])),
                ],
                Some(Transfer::Sparse { restriction, prolongation }) => [
                    append(len, &own),
                    append(next_x - next_rhs, &shifted(restriction, work)),
                    append(len, &shifted(prolongation, next_x)),
                ],
                Some(Transfer::Tensor { .. } | Transfer::OnDevice) => return None,
                None => {
                    let (inverse, count) = (direct.inverse.as_ref()?, direct.matrix.len());
                    [append(count, &|i, rows| {
                        rows.push_row((0..count).map(|j| (rhs + j, T::of(inverse[j * count + i]))))
                    }); 3]
                }
            };
            program.levels.push(Places { block, operator, x, rows, factors });
            start = next_rhs;
        }
        Some(program)
    }

    fn len(&self, level: usize) -> usize {
        self.levels[level].block.operator.len()
    }

    /// Adds a step on these rows, which writes from the place `first` on.
    fn push(&mut self, kind: Kind, rows: Range<usize>, first: usize, [len, factor]: [usize; 2]) {
        let longest = rows.clone().map(|row| self.rows.entries(row).0.len()).max().unwrap_or(0);
        self.turns += 2 + rows.len().div_ceil(THREADS) * (2 + longest);
        self.steps.push([kind as usize, rows.start, rows.len(), first, len, factor].map(|word| word as u32));
    }
}

impl<T: Real> Levels for Program<'_, T> {
    fn coarsest(&self) -> usize {
        self.levels.len() - 1
    }

    fn is_revisited(&self, level: usize) -> bool {
        self.levels[level].block.is_revisited
    }

    fn clear(&mut self, level: usize) {
        self.push(Kind::Set, 0..self.len(level), self.levels[level].x, [0; 2]);
    }

    fn smooth(&mut self, level: usize, leg: Leg) {
        let Places { block, operator, x, rows: [first, ..], factors } = self.levels[level];
        for slots in
            block.smoothing[leg as usize].passes(operator.colours.len()).map(|colour| operator.slots_of(colour))
        {
            self.push(
                Kind::Relax,
                first + slots.start..first + slots.end,
                x + slots.start,
                [self.len(level), factors + leg as usize],
            );
        }
    }

    fn restrict(&mut self, level: usize) {
        let (Places { x, rows: [own, restriction, _], .. }, len) = (&self.levels[level], self.len(level));
        let (x, own, restriction) = (*x, *own, *restriction);
        self.push(Kind::Residual, own..own + len, x, [len, 0]);
        self.push(Kind::Set, restriction..restriction + self.len(level + 1), x + 2 * len, [0; 2]);
    }

    fn prolong(&mut self, level: usize) {
        let Places { x, rows: [.., first], .. } = self.levels[level];
        self.push(Kind::Add, first..first + self.len(level), x, [0; 2]);
    }

    fn solve_coarsest(&mut self) {
        let Places { block, x, rows: [first, ..], .. } = self.levels[self.coarsest()];
        self.push(Kind::Set, first..first + block.operator.points(), x, [0; 2]);
    }
}

impl Device {
    /// Sends the program for a visit of this shape to these levels, and returns the dispatch that runs it, unless the
    /// levels or the device do not allow one. The top level's vectors must be on the device.
    pub(super) fn send_program<T: Real>(
        &mut self,
        levels: &[Vec<Block<T>>],
        direct: &DirectSolver,
        shape: Cycle,
    ) -> Result<Option<Launch>> {
        let Some(mut program) = Program::new(levels, direct).filter(|_| self.can_fuse(THREADS, 0)) else {
            return Ok(None);
        };
        visit(&mut program, 0, shape);
        if program.turns > MAX_TURNS {
            return Ok(None);
        }
        let (top, last) = (&levels[0][0], program.coarsest());
        let (vectors, Program { rows, steps, .. }) = (program.levels[last].x + 2 * program.len(last), program);
        let (shared, starts) = (BlockId::default(), rows.starts.iter().map(|&start| start as u32).collect::<Vec<_>>());
        self.send(shared, Array::ProgramIndices, &[steps.as_flattened(), &starts, &rows.columns])?;
        self.send(shared, Array::ProgramEntries, &[&rows.values])?;
        self.provide(shared, Array::ProgramVectors, vectors * size_of::<T>())?;
        self.erase(shared, Array::ProgramVectors);
        let launch = Launch::in_groups(Shader::SmallLevels, THREADS, THREADS, self.is_double)
            .index("len", [top.operator.len()])
            .index("steps", [steps.len()])
            .index("first_start", [steps.as_flattened().len()])
            .index("first_column", [steps.as_flattened().len() + starts.len()])
            .reads("indices", "u32", self.buffers.shared(Array::ProgramIndices))
            .reads("entries", "real", self.buffers.shared(Array::ProgramEntries))
            .writes("vectors", "real", self.buffers.shared(Array::ProgramVectors))
            .reads("rhs", "real", self.buffers.get(top.id, Rhs))
            .writes("x", "real", self.buffers.get(top.id, Correction));
        Ok(Some(launch))
    }
}
