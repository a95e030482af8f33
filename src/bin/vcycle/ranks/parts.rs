//! Output files of which each rank writes its own box.

use std::io::{Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use vcycle::ndarray::{ArrayD, Axis, Dimension, indices};

use super::not_covered;
use super::world::World;
use crate::output::{self, Draft};
use crate::{Failure, Outcome};

/// Writes the rows of a box into their places in a .npy file, whose data end with the file.
fn write_box(path: &Path, shape: &[usize], own: &[Range<usize>], values: &ArrayD<f64>) -> std::io::Result<()> {
    let (mut file, last) = (std::fs::File::options().write(true).open(path)?, shape.len() - 1);
    let start = file.metadata()?.len() - 8 * shape.iter().product::<usize>() as u64;
    for (place, row) in indices(&values.shape()[..last]).into_iter().zip(values.lanes(Axis(last))) {
        let index = place.slice().iter().chain([&0]).zip(own).map(|(i, range)| range.start + i);
        let offset = index.zip(shape).fold(0, |offset, (i, len)| offset * len + i);
        file.seek(SeekFrom::Start(start + 8 * offset as u64))?;
        file.write_all(&row.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>())?;
    }
    file.sync_all()
}

/// Rank 0 makes a draft of the full size, and every rank fills in its part. Only rank 0 gets the draft back.
pub fn write(
    world: &World,
    path: &Path,
    shape: &[usize],
    own: &[Range<usize>],
    u: &ArrayD<f64>,
) -> Outcome<Option<Draft>> {
    let draft = world.agree(world.is_root().then(|| output::blank_npy(path, shape)).transpose())?;
    let name = world.broadcast(draft.as_ref().map(Draft::temporary_name).unwrap_or_default(), 0);
    let temporary = output::resolved(path).with_file_name(name);
    // If rank 0 is killed, the launcher's signal makes the others remove the draft.
    crate::interrupt::unfinished().push(temporary.clone());
    let written = write_box(&temporary, shape, own, u);
    world.agree(written.map_err(|error| Failure::Run(output::unwritable(path, error))))?;
    world.agree(draft.iter().try_for_each(output::complete_npy)).map(|()| draft)
}

/// Refuses the outputs that cannot be written in parts, before a long solve.
pub fn check(out: &[PathBuf], plot: &Option<PathBuf>, is_root: bool) -> Outcome {
    let is_npy = |path: &&PathBuf| path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("npy"));
    if plot.is_some() {
        return Err(not_covered("--plot"));
    } else if let Some(path) = out.iter().find(|path| !is_npy(path)) {
        return Err(not_covered(&format!("--out {}, or any output but .npy", path.display())));
    }
    out.iter().filter(|_| is_root).try_for_each(|path| output::check(path, &["npy"]).map(drop))
}
