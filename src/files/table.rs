//! Tables of numbers as NumPy, MATLAB, pandas, R and spreadsheets write them.
//!
//! The delimiter, the decimal mark, headings and the labels of rows are all detected from the text. A table that could be
//! read as two different sets of numbers is refused.

use ndarray::ArrayD;

use super::Numbers;
use super::numbers::{check_marks, number, number_with};

/// A common factor, or the names of the columns, are looked for among this many first lines.
const MAX_HEADINGS: usize = 50;
/// What a column that only numbers the rows may be called.
const INDEX_NAMES: [&str; 5] = ["index", "idx", "id", "row", "unnamed: 0"];

/// The number of a line, and its cells.
pub(super) type Row<'t> = (usize, Vec<&'t str>);
/// The number of the line at fault, if there is one, and the reason.
pub(super) type TableError = (Option<usize>, String);

/// Splits a line into cells, except inside double quotes. A `delimiter` of `None` stands for runs of white space.
fn split(line: &str, delimiter: Option<char>) -> Vec<&str> {
    let mut is_quoted = false;
    let separates = |c: char| {
        is_quoted ^= c == '"';
        !is_quoted && delimiter.map_or(c.is_whitespace(), |delimiter| c == delimiter)
    };
    let cells = line.split(separates).filter(|cell| delimiter.is_some() || !cell.is_empty());
    cells.map(|cell| cell.trim_matches(|c: char| c.is_whitespace() || c == '"' || c == '\'')).collect()
}

/// Comments start with `#` or `%`. A spreadsheet's error values start with `#` too, but their rows are data and must
/// be reported rather than skipped.
fn is_comment(line: &str) -> bool {
    line.starts_with(['#', '%'])
        && !["#DIV/0!", "#N/A", "#NAME?", "#NUM!", "#REF!", "#VALUE!"].iter().any(|error| line.starts_with(error))
}

/// Detects the delimiter from the last few lines, which are the least likely to be headings. It is the first
/// candidate that splits them into nothing but numbers. The result `None` stands for white space.
fn delimiter(lines: &[(usize, &str)]) -> Option<char> {
    let last = || lines.iter().rev().take(lines.len().div_ceil(2).min(8)).map(|(_, line)| line);
    let splits = |delimiter: Option<char>| last().any(|line| split(line, delimiter).len() > 1);
    let is_clean = |delimiter| {
        last().all(|line| split(line, delimiter).iter().all(|cell| cell.is_empty() || number(cell).is_some()))
    };
    let present: Vec<_> = [Some(';'), Some('\t'), Some('|'), Some(','), None]
        .into_iter()
        .filter(|&delimiter| splits(delimiter))
        .collect();
    // Tabs that pad the cells of a comma-separated file, or end its lines, do not separate them.
    let pads =
        |delimiter| delimiter == Some('\t') && last().all(|line| !line.trim().contains('\t')) && splits(Some(','));
    present
        .iter()
        .copied()
        .find(|&delimiter| is_clean(delimiter) && !pads(delimiter))
        .or(present.first().copied())
        .unwrap_or(Some(';'))
}

/// Cuts a comment off the end of a line. A `%` starts one only before words, since it may also mean per cent.
fn without_comment(line: &str) -> &str {
    let starts_one = |&(at, mark): &(usize, &str)| {
        let (before, rest) = line.split_at(at);
        let is_apart = before.ends_with([' ', '\t', ',', ';']) && before.matches('"').count() % 2 == 0;
        let has_words = rest.contains(|c: char| c.is_alphabetic() && !c.eq_ignore_ascii_case(&'e'));
        is_apart && is_comment(rest) && !rest.starts_with("###") && (mark == "#" || has_words)
    };
    line.match_indices(['#', '%']).find(starts_one).map_or(line, |(at, _)| &line[..at])
}

/// The number in a heading line that is `key` and a value, as in an ESRI grid.
fn stated(headings: &[&str], key: &str) -> Option<f64> {
    headings.iter().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [first, value] if first.eq_ignore_ascii_case(key) => number(value),
        _ => None,
    })
}

/// Whether these cells are the integers from `first` on.
fn counts_up<'t>(cells: impl Iterator<Item = &'t &'t str>, first: usize) -> bool {
    cells.zip(first..).all(|(cell, index)| cell.parse() == Ok(index))
}

/// Whether the first column labels the rows, as the row of column names above it shows. pandas and R's `write.csv`
/// leave the name of that column empty, and R's `write.table` leaves it out.
fn has_index(names: &[&str], rows: &[Row]) -> bool {
    let (columns, labels) = (rows[0].1.len(), || rows.iter().filter_map(|(_, cells)| cells.first()));
    let is_numbered = counts_up(labels(), 0) || counts_up(labels(), 1);
    match names {
        _ if columns < 2 || labels().all(|label| label.is_empty()) => false,
        ["", ..] => names.len() == columns,
        [first, ..] if names.len() == columns => is_numbered && INDEX_NAMES.contains(&first.to_lowercase().as_str()),
        _ => {
            names.len() + 1 == columns
                && names.len() > 1
                && counts_up(labels(), 1)
                && names.iter().all(|name| name.starts_with('V'))
        }
    }
}

/// Removes a first row of 0, 1, 2, … if it numbers the columns, as in pandas' `to_csv(index=False)`. Returns a note if
/// that was in doubt.
///
/// It does if all the values below are spelled with decimals. Otherwise the text cannot tell, and only a table with one
/// row more than the field is taken to have such a heading.
fn strip_column_numbers(rows: &mut Vec<Row>, expected: &[usize]) -> Option<String> {
    let [(line, first), below @ ..] = &rows[..] else { return None };
    if first.len() < 2 || below.is_empty() || !counts_up(first.iter(), 0) {
        return None;
    }
    let took = format!("took the 0, 1, … of line {line} for");
    let note = match expected {
        _ if below.iter().flat_map(|(_, cells)| cells).all(|cell| cell.parse::<i64>().is_err()) => None,
        [len, _] if *len == below.len() => {
            Some(format!("{took} pandas' column numbers, because the table has one row more than the field"))
        }
        [] => return Some(format!("{took} values; if they are pandas' column numbers, save it with header=False")),
        _ => return None,
    };
    rows.remove(0);
    note
}

/// Removes the headings, the labels of the rows and any empty columns on the left. Returns the number of heading lines,
/// and a note if a heading was in doubt.
fn strip_labels(rows: &mut Vec<Row>, expected: &[usize]) -> Result<(usize, Option<String>), TableError> {
    let columns = rows.last().map_or(0, |(_, cells)| cells.len());
    let is_labelled = |cells: &[&str]| {
        cells.len() == columns
            && cells.first() == Some(&"")
            && rows.last().is_some_and(|last| last.1.first() != Some(&""))
    };
    // Where labels are words, the rows below the names have words too, so the names are looked for first.
    let names = rows.iter().take(MAX_HEADINGS).position(|(_, cells)| is_labelled(cells)).filter(|&at| {
        let names = &rows[at].1[1..];
        names.iter().any(|name| number(name).is_none()) || counts_up(names.iter(), 0) || counts_up(names.iter(), 1)
    });
    // Otherwise a leading row is a heading if it has words, and they fill at least half of it or its length is not the
    // last row's.
    let is_heading = |cells: &[&str]| {
        let words = cells.iter().filter(|cell| !cell.is_empty() && number(cell).is_none()).count();
        words > 0 && (2 * words >= cells.iter().filter(|cell| !cell.is_empty()).count() || cells.len() != columns)
    };
    let wordy = rows.iter().take_while(|(_, cells)| is_heading(cells)).count();
    let count = names.filter(|&at| at <= wordy).map_or(wordy, |at| at + 1);
    let names = rows.drain(..count).next_back().map_or(Vec::new(), |(_, cells)| cells);
    // A spreadsheet's data need not start in its first column.
    let margin = rows.iter().map(|(_, cells)| cells.iter().take_while(|cell| cell.is_empty()).count()).min();
    let margin = margin.ok_or((None, "holds no row of numbers".to_string()))?;
    let skipped = margin.max(usize::from(has_index(&names, rows)));
    rows.iter_mut().for_each(|(_, cells)| drop(cells.drain(..skipped.min(cells.len()))));
    // A title can have as many words as the table has columns, so only the shape tells whether it names them.
    let may_be_numbered = names.len() != columns || matches!(expected, [len, _] if len + 1 == rows.len());
    Ok((count, may_be_numbered.then(|| strip_column_numbers(rows, expected)).flatten()))
}

/// Parses a table into an array with two axes. The `expected` shape is empty if it is not known.
pub(super) fn parse(text: &str, expected: &[usize]) -> Result<Numbers, TableError> {
    let is_content = |line: &str| line.contains(char::is_alphanumeric) && !is_comment(line.trim_start());
    let mut lines: Vec<(usize, &str)> =
        (1..).zip(text.lines().map(without_comment)).filter(|(_, line)| is_content(line)).collect();
    // MATLAB displays a common factor on a line of its own, as "1.0e+03 *".
    let mut factor = None;
    for (at, (_, line)) in lines.iter().enumerate().take(MAX_HEADINGS) {
        factor = factor.or(line.trim().strip_suffix('*').and_then(|factor| Some((at, number(factor.trim())?))));
    }
    lines.drain(..factor.map_or(0, |(at, _)| at + 1));
    let delimiter = delimiter(&lines);
    let mut rows: Vec<Row> = lines.iter().map(|&(number, line)| (number, split(line, delimiter))).collect();
    for (_, cells) in &mut rows {
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1));
    }
    let (heading_count, note) = strip_labels(&mut rows, expected)?;
    let headings: Vec<&str> = lines[..heading_count].iter().map(|(_, line)| *line).collect();
    if delimiter == Some(',')
        && expected == [rows.len()]
        && rows.len() > 1
        && rows.iter().any(|(_, cells)| cells.len() == 2)
    {
        let reason =
            "has two columns where one is needed, or one with decimal commas; save one column with decimal points";
        return Err((Some(rows[0].0), reason.into()));
    }

    let (columns, mut values, no_data) = (rows[0].1.len(), Vec::new(), stated(&headings, "NODATA_value"));
    // A cell that is no number at all is the better thing to complain of, so doubtful marks wait.
    let marks = check_marks(&rows, delimiter);
    for (line, cells) in &rows {
        for (cell, column) in cells.iter().zip(1..) {
            let fault = match number_with(cell, marks.as_ref().ok().copied().flatten()) {
                None if cell.is_empty() => "is empty".into(),
                None => format!("holds \"{cell:.40}\", which is not a number"),
                value if value == no_data => {
                    format!("holds the NODATA value {cell:.40}; give those cells a value, such as k = 0")
                }
                Some(value) => {
                    values.push(value * factor.map_or(1.0, |(_, factor)| factor));
                    continue;
                }
            };
            return Err((Some(*line), format!("column {column} {fault}")));
        }
        if cells.len() != columns {
            return Err((Some(*line), format!("has {} values, but line {} has {columns}", cells.len(), rows[0].0)));
        }
    }
    marks?;
    if expected.len() == 3 {
        return Err((None, "is a table, which has two axes; save a 3D field as .npy".into()));
    }
    let are_integers =
        factor.is_none() && rows.iter().flat_map(|(_, cells)| cells).all(|cell| cell.parse::<i64>().is_ok());
    let values =
        ArrayD::from_shape_vec(vec![rows.len(), columns], values).map_err(|error| (None, error.to_string()))?;
    Ok(Numbers { values, are_integers, note })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headings_labels_and_decimal_commas_do_not_change_the_numbers() {
        for text in ["1.5 2\n3 4.25", "left;right\n1,5;2\n3;4,25", ",0,1\n0,1.5,2\n1,3,4.25"] {
            assert_eq!(
                parse(text, &[2, 2]).unwrap().values,
                ndarray::array![[1.5, 2.0], [3.0, 4.25]].into_dyn(),
                "{text}"
            );
        }
    }
}
