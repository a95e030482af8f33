//! Tables of numbers as NumPy, MATLAB, pandas and spreadsheets write them.
//!
//! The delimiter, the decimal mark, headings and pandas' labels are all detected from the text. A table that could be
//! read as two different sets of numbers is refused.

use ndarray::ArrayD;

/// The number of the line at fault, if there is one, and the reason.
type TableError = (Option<usize>, String);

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

/// Parses a cell with either decimal mark, with Fortran's exponent letter D, or as true or false.
/// [`check_decimal_marks`] later checks that the marks of the whole table agree.
fn number(cell: &str) -> Option<f64> {
    let truth = || ["false", "true"].iter().position(|word| cell.eq_ignore_ascii_case(word)).map(|index| index as f64);
    cell.parse().ok().or_else(truth).or_else(|| cell.replacen(',', ".", 1).replacen(['d', 'D'], "e", 1).parse().ok())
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

/// Whether a cell could as well be a whole number with `mark` between its thousands.
fn looks_grouped(cell: &str, mark: char) -> bool {
    cell.trim_start_matches(['-', '+']).split_once(mark).is_some_and(|(head, tail)| {
        (1..=3).contains(&head.len())
            && !head.starts_with('0')
            && tail.len() == 3
            && tail.bytes().all(|byte| byte.is_ascii_digit())
    })
}

/// Refuses a table that mixes decimal commas and points, or in which every mark could be a thousands separator.
/// Semicolons between cells are taken as a sign that the decimal mark is a comma.
fn check_decimal_marks(rows: &[(usize, Vec<&str>)], delimiter: Option<char>) -> Result<(), TableError> {
    let marked = |mark: char| {
        rows.iter()
            .flat_map(|(line, cells)| cells.iter().map(move |cell| (*line, *cell)))
            .filter(move |(_, cell)| cell.contains(mark))
    };
    let (line, reason) = match (marked(',').next(), marked('.').next()) {
        (Some((line, comma)), Some((_, point))) => {
            (line, format!("\"{comma}\" has a comma where \"{point}\" has a point"))
        }
        (Some((line, cell)), None)
            if delimiter != Some(';') && marked(',').all(|(_, cell)| looks_grouped(cell, ',')) =>
        {
            (line, format!("the comma in \"{cell}\" could mark decimals or thousands"))
        }
        (None, Some((line, cell)))
            if delimiter == Some(';')
                && rows[0].1.len() > 1
                && marked('.').all(|(_, cell)| looks_grouped(cell, '.')) =>
        {
            (line, format!("the point in \"{cell}\" could mark decimals or thousands"))
        }
        _ => return Ok(()),
    };
    Err((Some(line), reason + "; save the file with commas between cells, decimal points and no thousands separators"))
}

/// Parses a table into an array with two axes. The `expected` shape settles what the text alone cannot: whether a
/// first row of 0, 1, 2, … is labels or data, and whether a comma separates two columns.
pub(super) fn parse(text: &str, expected: &[usize]) -> Result<ArrayD<f64>, TableError> {
    let is_content = |line: &str| line.contains(char::is_alphanumeric) && !is_comment(line.trim_start());
    let lines: Vec<(usize, &str)> = (1..).zip(text.lines()).filter(|(_, line)| is_content(line)).collect();
    let delimiter = delimiter(&lines);
    let mut rows: Vec<(usize, Vec<&str>)> =
        lines.iter().map(|&(number, line)| (number, split(line, delimiter))).collect();
    for (_, cells) in &mut rows {
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1));
    }
    // A leading row is a heading if it has words, and they fill at least half of it or its length is not the last
    // row's.
    let is_heading = |cells: &[&str]| {
        let words = cells.iter().filter(|cell| !cell.is_empty() && number(cell).is_none()).count();
        words > 0
            && (2 * words >= cells.iter().filter(|cell| !cell.is_empty()).count()
                || Some(cells.len()) != rows.last().map(|row| row.1.len()))
    };
    let headings = rows.iter().take_while(|(_, cells)| is_heading(cells)).count();
    rows.drain(..headings);
    // Empty columns on the left are dropped, as a spreadsheet's data need not start in its first column.
    let margin = rows.iter().map(|(_, cells)| cells.iter().take_while(|cell| cell.is_empty()).count()).min();
    let margin = margin.ok_or((None, "holds no row of numbers".to_string()))?;
    rows.iter_mut().for_each(|(_, cells)| drop(cells.drain(..margin)));

    // pandas numbers the columns in a first row, and the rows in a first column.
    let counts_up =
        |cells: &mut dyn Iterator<Item = &&str>| cells.enumerate().all(|(index, cell)| cell.parse() == Ok(index));
    let has_index = rows.len() > 1
        && rows[0].1.first() == Some(&"")
        && counts_up(&mut rows[1..].iter().filter_map(|(_, cells)| cells.first()));
    if has_index {
        rows.iter_mut().for_each(|(_, cells)| drop(cells.drain(..cells.len().min(1))));
    }
    if has_index
        || (expected.len() == 2
            && expected[1] > 1
            && rows.len() > 1
            && rows.len() == expected[0] + 1
            && counts_up(&mut rows[0].1.iter()))
    {
        rows.remove(0);
    }
    if delimiter == Some(',')
        && expected == [rows.len()]
        && rows.len() > 1
        && rows.iter().any(|(_, cells)| cells.len() == 2)
    {
        let reason =
            "has two columns where one is needed, or one with decimal commas; save one column with decimal points";
        return Err((Some(rows[0].0), reason.into()));
    }

    let (columns, mut values) = (rows[0].1.len(), Vec::new());
    for (line, cells) in &rows {
        for (cell, column) in cells.iter().zip(1..) {
            let what = || {
                if cell.is_empty() { "is empty".into() } else { format!("holds \"{cell:.40}\", which is not a number") }
            };
            values.push(number(cell).ok_or_else(|| (Some(*line), format!("column {column} {}", what())))?);
        }
        if cells.len() != columns {
            return Err((Some(*line), format!("has {} values, but line {} has {columns}", cells.len(), rows[0].0)));
        }
    }
    check_decimal_marks(&rows, delimiter)?;
    if expected.len() == 3 {
        return Err((None, "is a table, which has two axes; save a 3D field as .npy".into()));
    }
    ArrayD::from_shape_vec(vec![rows.len(), columns], values).map_err(|error| (None, error.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headings_labels_and_decimal_commas_do_not_change_the_numbers() {
        for text in ["1.5 2\n3 4.25", "left;right\n1,5;2\n3;4,25", ",0,1\n0,1.5,2\n1,3,4.25"] {
            assert_eq!(parse(text, &[2, 2]).unwrap(), ndarray::array![[1.5, 2.0], [3.0, 4.25]].into_dyn(), "{text}");
        }
    }
}
