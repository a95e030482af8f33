//! Colours the aggregates for Gauss-Seidel, and stores their rows colour by colour.

use super::galerkin::CoarseRows;
use super::graph::Cell;
use crate::multigrid::operator::Sparse;
use crate::problem::Result;
use crate::runtime::ThreadPool;
use crate::runtime::memory::refit;
use crate::runtime::simd::{LANES, Real};

/// Within each run of this many aggregates, rows of one length are stored together. Then a processor
/// predicts where each row ends, a GPU's threads finish together, and neighbours still lie close.
const WINDOW: usize = 2048;
/// Rows at least this long count as equally long.
const LONG_ROW: usize = 24;

/// Gives each aggregate a colour that no earlier neighbour has. That is the colour of its cell on a
/// chessboard where possible, so that most points are red or black. Returns the number of colours.
fn colour<T: Real>(rows: &CoarseRows<T>, cells: &[Cell], colours: &mut [u32]) -> usize {
    let mut count = 0;
    for part in rows.parts() {
        for (row, own) in part.aggregates.clone().enumerate() {
            let earlier = part.weights.row(row).map(|(other, _)| other).filter(|&other| other < own);
            let is_free = |colour: &u32| earlier.clone().all(|other| colours[other] != *colour);
            let preferred = cells[own].iter().sum::<u32>() % 2;
            colours[own] = Some(preferred).filter(is_free).or_else(|| (2..).find(is_free)).unwrap_or(preferred);
            count = count.max(colours[own] as usize + 1);
        }
    }
    count
}

/// Fills `operator`, and `slots` with the slot of each aggregate in it. At least one slot is left as padding.
pub(super) fn store<T: Real>(
    pool: &ThreadPool,
    rows: &CoarseRows<T>,
    cells: &[Cell],
    slots: &mut Vec<u32>,
    operator: &mut Sparse<T>,
) -> Result<()> {
    refit(slots, cells.len())?;
    let (colours, windows) = (colour(rows, cells, slots), cells.len().div_ceil(WINDOW));
    let lengths = || rows.parts().iter().flat_map(|part| part.weights.starts.windows(2)).map(|ends| ends[1] - ends[0]);

    // A counting sort by colour, window and length.
    let per_colour = windows * (LONG_ROW + 1);
    let mut next = vec![0_u32; colours * per_colour + 1];
    for (own, (key, length)) in slots.iter_mut().zip(lengths()).enumerate() {
        *key = (*key as usize * per_colour + own / WINDOW * (LONG_ROW + 1) + length.min(LONG_ROW)) as u32;
        next[*key as usize + 1] += 1;
    }
    (1..next.len()).for_each(|key| next[key] += next[key - 1]);
    let ranges =
        (0..colours).map(|colour| next[colour * per_colour] as usize..next[(colour + 1) * per_colour] as usize);
    operator.colours = ranges.filter(|range| !range.is_empty()).collect();

    let len = (cells.len() + 1).next_multiple_of(LANES);
    let (weights, row_sums) = (&mut operator.weights, &mut operator.row_sum);
    refit(row_sums, len)?;
    refit(&mut weights.starts, len + 1)?;
    row_sums[cells.len()..].fill(T::ZERO);
    weights.starts[cells.len()..].fill(0);
    weights.starts[0] = 0;
    for ((slot, length), &row_sum) in
        slots.iter_mut().zip(lengths()).zip(rows.parts().iter().flat_map(|part| &part.row_sums))
    {
        let key = std::mem::replace(slot, next[*slot as usize]);
        next[key as usize] += 1;
        (weights.starts[*slot as usize + 1], row_sums[*slot as usize]) = (length, row_sum);
    }
    (1..=len).for_each(|slot| weights.starts[slot] += weights.starts[slot - 1]);

    refit(&mut weights.columns, weights.starts[len])?;
    refit(&mut weights.values, weights.starts[len])?;
    let (starts, slots) = (&weights.starts, &slots[..]);
    // Each thread fills a range of slots, and picks the aggregates that belong there out of all of them.
    let (mut columns, mut values) = (&mut weights.columns[..], &mut weights.values[..]);
    let jobs = pool.cut(len, 16).into_iter().filter_map(|range| {
        let entries = ..starts[range.end] - starts[range.start];
        Some((range, columns.split_off_mut(entries)?, values.split_off_mut(entries)?))
    });
    pool.map(jobs.collect(), |(range, columns, values)| {
        for part in rows.parts() {
            let owned = slots[part.aggregates.clone()]
                .iter()
                .enumerate()
                .filter(|(_, slot)| range.contains(&(**slot as usize)));
            for (row, &slot) in owned {
                for (at, (other, weight)) in (starts[slot as usize] - starts[range.start]..).zip(part.weights.row(row))
                {
                    (columns[at], values[at]) = (slots[other], weight);
                }
            }
        }
    });
    Ok(())
}
