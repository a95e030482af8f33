//! How the numbers in a text table are spelled: with a decimal point or comma, and with or without thousands marks.

use super::table::{Row, TableError};

/// Spreadsheets in French and other languages put one of these between the thousands.
const NO_BREAK_SPACES: [char; 2] = ['\u{a0}', '\u{202f}'];

/// Whether the part of a cell before its decimals is digits with `mark` between their thousands.
fn is_grouped(cell: &str, mark: char) -> bool {
    let whole = cell.trim_start_matches(['-', '+']).split(if mark == ',' { '.' } else { ',' }).next().unwrap_or("");
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    whole.split_once(mark).is_some_and(|(head, tail)| {
        (1..=3).contains(&head.len())
            && !head.starts_with('0')
            && is_digits(head)
            && tail.split(mark).all(|group| group.len() == 3 && is_digits(group))
    })
}

/// The mark between the thousands of a cell, if a second mark in it leaves no doubt about that.
fn thousands_mark(cell: &str) -> Option<char> {
    [',', '.'].into_iter().find(|&mark| cell.matches([',', '.']).count() > 1 && is_grouped(cell, mark))
}

/// Parses a cell by itself: with either decimal mark, with Fortran's exponent letter D, or as true or false.
pub(super) fn number(cell: &str) -> Option<f64> {
    let truth = || ["false", "true"].iter().position(|word| cell.eq_ignore_ascii_case(word)).map(|index| index as f64);
    let respelled = || {
        let by_spaces = NO_BREAK_SPACES.into_iter().find(|&mark| is_grouped(&cell.replace('.', ","), mark));
        let plain = by_spaces.or(thousands_mark(cell)).map_or(cell.into(), |mark| cell.replace(mark, ""));
        plain.replacen(',', ".", 1).replacen(['d', 'D'], "e", 1).parse().ok()
    };
    cell.parse().ok().or_else(truth).or_else(respelled)
}

/// Parses a cell of a table that has this mark between its thousands.
pub(super) fn number_with(cell: &str, thousands: Option<char>) -> Option<f64> {
    match thousands.filter(|&mark| cell.contains(mark)) {
        Some(mark) => is_grouped(cell, mark).then(|| number(&cell.replace(mark, ""))).flatten(),
        None => number(cell),
    }
}

/// Returns the mark between the thousands, if the table has one.
///
/// Refuses a table that mixes decimal commas and points, or in which every mark could be a thousands separator.
/// Semicolons between cells are taken as a sign that the decimal mark is a comma.
pub(super) fn check_marks(rows: &[Row], delimiter: Option<char>) -> Result<Option<char>, TableError> {
    if let Some(mark) = rows.iter().flat_map(|(_, cells)| cells).find_map(|cell| thousands_mark(cell)) {
        return Ok(Some(mark));
    }
    let marked = |mark: char| {
        rows.iter()
            .flat_map(|(line, cells)| cells.iter().map(move |cell| (*line, *cell)))
            .filter(move |(_, cell)| cell.contains(mark))
    };
    let (line, reason) = match (marked(',').next(), marked('.').next()) {
        (Some((line, comma)), Some((_, point))) => {
            (line, format!("\"{comma}\" has a comma where \"{point}\" has a point"))
        }
        (Some((line, cell)), None) if delimiter != Some(';') && marked(',').all(|(_, cell)| is_grouped(cell, ',')) => {
            (line, format!("the comma in \"{cell}\" could mark decimals or thousands"))
        }
        (None, Some((line, cell)))
            if delimiter == Some(';') && rows[0].1.len() > 1 && marked('.').all(|(_, cell)| is_grouped(cell, '.')) =>
        {
            (line, format!("the point in \"{cell}\" could mark decimals or thousands"))
        }
        _ => return Ok(None),
    };
    Err((Some(line), reason + "; save the file with commas between cells, decimal points and no thousands separators"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_space_counts_as_a_thousands_mark_only_between_groups_of_three() {
        assert_eq!(["1\u{a0}911,07", "1\u{202f}911.07", "1\u{a0}91"].map(number), [Some(1911.07), Some(1911.07), None]);
    }
}
