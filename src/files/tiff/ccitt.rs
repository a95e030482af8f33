//! The fax codings of ITU-T T.4 and T.6. The `fax` crate supplies the code words, but its own decoders cover neither
//! the two-dimensional Group 3 nor rows without end-of-line codes.

use fax::maps::{Mode, black, mode, white};
use fax::{BitReader, ByteReader};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Coding {
    /// Rows of runs, each of which starts with a new byte.
    RunLength,
    /// Rows of runs, each after an end-of-line code.
    Group3,
    /// The same, but a bit after that code says whether the row is coded against the one above instead.
    Group3TwoDimensional,
    /// Rows that are all coded against the one above.
    Group4,
}

fn bit(reader: &mut impl BitReader) -> Option<bool> {
    let bit = reader.peek(1)?;
    reader.consume(1).ok().map(|()| bit == 1)
}

/// Reads the length of a run, which is any number of codes for multiples of 64 and then one for the rest.
fn run(reader: &mut impl BitReader, is_black: bool) -> Option<usize> {
    let mut total = 0;
    loop {
        let part = if is_black { black::decode(reader) } else { white::decode(reader) }?;
        total += usize::from(part);
        if part < 64 {
            return Some(total);
        }
    }
}

/// Appends this many pixels to a row, unless they overrun it.
fn paint(row: &mut Vec<bool>, count: usize, is_black: bool, columns: usize) -> Option<()> {
    (count <= columns - row.len()).then(|| row.resize(row.len() + count, is_black))
}

fn row_of_runs(reader: &mut impl BitReader, columns: usize) -> Option<Vec<bool>> {
    let (mut row, mut is_black) = (Vec::with_capacity(columns), false);
    while row.len() < columns {
        paint(&mut row, run(reader, is_black)?, is_black, columns)?;
        is_black = !is_black;
    }
    Some(row)
}

/// The positions b1 and b2 are those of the standard: the next change to the other colour in the row above, and the
/// change after that.
fn row_against(reader: &mut impl BitReader, above: &[bool]) -> Option<Vec<bool>> {
    let columns = above.len();
    let changes = Vec::from_iter((0..columns).filter(|&i| above[i] != (i > 0 && above[i - 1])));
    let (mut row, mut is_black, mut has_begun) = (Vec::with_capacity(columns), false, false);
    while row.len() < columns {
        // A row starts just before its first pixel. Changes to black and to white alternate.
        let next = changes.partition_point(|&change| has_begun && change <= row.len());
        let next = next + (next + usize::from(is_black)) % 2;
        let [b1, b2] = [next, next + 1].map(|at| changes.get(at).copied().unwrap_or(columns));
        let done = row.len();
        match mode::decode(reader)? {
            Mode::Pass => paint(&mut row, b2 - done, is_black, columns)?,
            Mode::Horizontal => {
                for colour in [is_black, !is_black] {
                    paint(&mut row, run(reader, colour)?, colour, columns)?;
                }
            }
            Mode::Vertical(shift) => {
                paint(&mut row, (b1 - done).checked_add_signed(shift.into())?, is_black, columns)?;
                is_black = !is_black;
            }
            Mode::Extension | Mode::EOF => return None,
        }
        has_begun = true;
    }
    Some(row)
}

/// Returns the pixels row by row, with 1 for the standard's black, or nothing if the data are damaged.
pub(super) fn decode(data: &[u8], coding: Coding, rows: usize, columns: usize) -> Option<Vec<f64>> {
    // The tables look ahead of the last code. Zeros are no code themselves, so missing data are still noticed.
    let reader = &mut ByteReader::new(data.iter().chain(&[0; 2]).copied().map(Ok::<u8, ()>)).ok()?;
    let (mut pixels, mut row) = (Vec::new(), vec![false; columns]);
    for _ in 0..rows {
        if coding == Coding::RunLength {
            reader.consume(reader.bits_to_byte_boundary()).ok()?;
        } else if coding != Coding::Group4 && reader.peek(11)? == 0 {
            // An end-of-line code is at least eleven zeros and a one.
            while !bit(reader)? {}
        }
        let is_against_above = coding == Coding::Group4 || (coding == Coding::Group3TwoDimensional && !bit(reader)?);
        row = if is_against_above { row_against(reader, &row) } else { row_of_runs(reader, columns) }?;
        pixels.extend(row.iter().map(|&is_black| f64::from(is_black)));
    }
    Some(pixels)
}
