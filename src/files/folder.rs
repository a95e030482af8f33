//! Finds the slices in a folder, and their order.

use std::path::{Path, PathBuf};

/// The extensions of the files that may be slices. The others are logs and notes, as are text files that lie beside images.
const IMAGES: [&[&str]; 4] = [&["tif", "tiff"], &["png"], &["npy"], &["npz"]];
const TABLES: [&[&str]; 2] = [&["csv"], &["txt"]];
const RAW: [&[&str]; 4] = [&["raw"], &["bin"], &["dat"], &["img"]];
const NOT_READ: [&str; 6] = ["bmp", "jpg", "jpeg", "jp2", "dcm", "gif"];

/// Cuts a name into pieces of text, each with the number that follows it. In that form names sort as people read them, with s2
/// before s10.
fn natural_key(path: &Path) -> Vec<(String, Option<u128>)> {
    let name = path.file_stem().unwrap_or_default().to_string_lossy().to_lowercase();
    let (mut rest, mut pieces) = (name.as_str(), Vec::new());
    while !rest.is_empty() {
        let (text, more) = rest.split_at(rest.find(|letter: char| letter.is_ascii_digit()).unwrap_or(rest.len()));
        let (digits, more) = more.split_at(more.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(more.len()));
        pieces.push((text.into(), digits.parse().ok()));
        rest = more;
    }
    pieces
}

pub(super) fn name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into()
}

/// Says where the names of the slices do not count evenly upwards, as when one is missing or a preview lies among them.
fn irregularity(slices: &[PathBuf]) -> Option<String> {
    let keys = Vec::from_iter(slices.iter().map(|path| natural_key(path)));
    let step = |at: usize| {
        let mut changes = keys[at].iter().zip(&keys[at + 1]).filter(|(before, after)| before != after);
        let (before, after) =
            changes.next().filter(|_| changes.next().is_none() && keys[at].len() == keys[at + 1].len())?;
        after.1?.checked_sub(before.1?).filter(|_| before.0 == after.0)
    };
    let least = (0..slices.len() - 1).filter_map(step).min()?;
    let at = (0..slices.len() - 1).find(|&at| step(at) != Some(least))?;
    let [before, after] = [at, at + 1].map(|at| name(&slices[at]));
    Some(format!("took {after} for the slice after {before}, although the names do not count evenly there"))
}

/// The files of the slices in their order, and a note if their names are irregular.
pub(super) fn slices(folder: &Path, are_raw: bool) -> Result<(Vec<PathBuf>, Option<String>), String> {
    let entries = folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<PathBuf> = entries.map_err(|error: std::io::Error| format!("cannot be read: {error}"))?;
    // macOS puts a hidden twin beside each file that it copies.
    files.retain(|path| !path.is_dir() && !name(path).starts_with('.'));
    files.sort_by_cached_key(|path| (natural_key(path), path.clone()));
    let with = |extensions: &[&str]| {
        let is_one = |path: &&PathBuf| {
            extensions.iter().any(|known| path.extension().is_some_and(|own| own.eq_ignore_ascii_case(known)))
        };
        Some(Vec::from_iter(files.iter().filter(is_one).cloned())).filter(|found| !found.is_empty())
    };
    let mut kinds = Vec::from_iter(if are_raw { RAW } else { IMAGES }.into_iter().filter_map(with));
    if kinds.is_empty() && !are_raw {
        if let Some(unread) = with(&NOT_READ) {
            return Err(format!(
                "has slices such as {}, whose format is not read; save them as TIFF or PNG",
                name(&unread[0])
            ));
        }
        kinds.extend(TABLES.into_iter().filter(|_| with(&RAW.concat()).is_none()).find_map(with));
    }
    match &kinds[..] {
        [] if are_raw => {
            Err("is a folder without .raw, .bin, .dat or .img files, which --shape and --dtype are for".into())
        }
        [] => {
            Err("is a folder without slices in TIFF, PNG, .npy or text files; for raw ones give --shape and --dtype"
                .into())
        }
        [slices] => Ok((slices.clone(), irregularity(slices))),
        [these, those, ..] => Err(format!(
            "has both {} and {}, but the slices must be in one format; move the others away",
            name(&these[0]),
            name(&those[0])
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_or_a_stranger_among_the_names_is_noted() {
        let note = |names: &str| irregularity(&Vec::from_iter(names.split(' ').map(PathBuf::from)));
        assert_eq!(
            [note("s8.tif s10.tif s12.tif"), note("a.png b.png"), note("b2_09.tif b2_10.tif")],
            [None, None, None]
        );
        assert!(note("s1.tif s3.tif s4.tif").unwrap().starts_with("took s3.tif for the slice after s1.tif"));
        assert!(note("s1.tif s2.tif s_spr.tif").unwrap().contains("s_spr.tif"));
    }
}
