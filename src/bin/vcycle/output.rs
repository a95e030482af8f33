//! Output files. Each is written under a temporary name and then renamed, so that neither a failure nor a signal
//! leaves a partial file or destroys an earlier one.

use std::error::Error;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use npyz::{DType, WriteOptions, WriterBuilder};
use tempfile::NamedTempFile;
use vcycle::Grid;
use vcycle::ndarray::ArrayD;

use crate::{Failure, Outcome, interrupt, vtk};

/// The result of writing the contents of a file.
pub type Written = Result<(), Box<dyn Error>>;

/// A complete file that still has its temporary name. Dropping it deletes the file.
pub struct Draft {
    file: NamedTempFile,
    path: PathBuf,
}

pub fn unwritable(path: &Path, error: impl std::fmt::Display) -> String {
    format!("cannot write {}: {error}", path.display())
}

/// Follows a symbolic link, because renaming onto it would replace the link and not its target.
pub fn resolved(path: &Path) -> PathBuf {
    let through_link = || path.read_link().map(|to| path.with_file_name("").join(to));
    path.canonicalize().or_else(|_| through_link()).unwrap_or_else(|_| path.into())
}

impl Draft {
    /// Calls `write` on a temporary file in the same folder as `path`, and syncs that file to the disk.
    pub fn new(path: &Path, write: impl FnOnce(&NamedTempFile) -> Written) -> Outcome<Self> {
        let target = resolved(path);
        let suffix = format!(".{}", path.extension().unwrap_or_default().to_string_lossy());
        let mut builder = tempfile::Builder::new();
        // A temporary file is private by default. This one gets the permissions of the file it replaces, or a new
        // file's.
        #[cfg(unix)]
        builder.permissions(
            target.metadata().map_or(std::os::unix::fs::PermissionsExt::from_mode(0o666), |old| old.permissions()),
        );
        let file = {
            // A name stays on the list after its file has gone, which is harmless because it is random.
            let mut unfinished = interrupt::unfinished();
            let file = builder.suffix(&suffix).tempfile_in(target.with_file_name("."));
            file.inspect(|file| unfinished.push(file.path().into()))
        };
        let file = file.map_err(|error| Failure::Usage(unwritable(path, error.kind())))?;
        write(&file)
            .and_then(|()| Ok(file.as_file().sync_all()?))
            .map_err(|error| Failure::Run(unwritable(path, error)))?;
        Ok(Self { file, path: target })
    }

    /// The name that the file has for now, in the folder of its final one.
    #[cfg(feature = "mpi")]
    pub fn temporary_name(&self) -> String {
        self.file.path().file_name().unwrap_or_default().to_string_lossy().into()
    }

    /// Gives the file its final name, replacing any file of that name.
    pub fn publish(self) -> Outcome {
        // After a signal has removed the file, this waits for the end rather than report a failure.
        let _unfinished = interrupt::unfinished();
        self.file.persist(&self.path).map(drop).map_err(|error| Failure::Run(unwritable(&self.path, error.error)))
    }
}

/// Checks that a path can be written and has one of these extensions, and returns the extension that it has.
pub fn check(path: &Path, extensions: &[&'static str]) -> Outcome<&'static str> {
    let found = extensions
        .iter()
        .find(|&extension| path.extension().is_some_and(|given| given.eq_ignore_ascii_case(extension)));
    let found = found.ok_or_else(|| {
        Failure::Usage(unwritable(path, format!("its name must end in .{}", extensions.join(" or ."))))
    })?;
    if path.exists() && !path.is_file() {
        return Err(Failure::Usage(unwritable(path, "it is not a plain file")));
    }
    Draft::new(path, |_| Ok(())).map(|_| *found)
}

/// Checks that a field on this grid can be written to a path, and returns its extension.
pub fn check_field(path: &Path, grid: &Grid) -> Outcome<&'static str> {
    let extension = check(path, &["npy", "csv", "vti", "vtr", "vts"])?;
    vtk::check(extension, grid).map(|()| extension).map_err(|reason| Failure::Usage(unwritable(path, reason)))
}

/// Writes a field in the format that the path's extension names.
pub fn field(path: &Path, grid: &Grid, values: &ArrayD<f64>) -> Outcome<Draft> {
    let extension = check_field(path, grid)?;
    Draft::new(path, |file| {
        let mut out = BufWriter::new(file.as_file());
        match extension {
            "npy" => npy(&mut out, values)?,
            "csv" => csv(&mut out, values)?,
            _ => vtk::write(&mut out, extension, grid, values)?,
        }
        Ok(out.flush()?)
    })
}

/// Writes NumPy's format, as little-endian f64 in C order. `iter` follows that order whatever the array's layout.
fn npy(out: &mut impl Write, values: &ArrayD<f64>) -> Written {
    let shape: Vec<u64> = values.shape().iter().map(|&len| len as u64).collect();
    let mut writer = WriteOptions::new().dtype(DType::Plain("<f8".parse()?)).shape(&shape).writer(out).begin_nd()?;
    writer.extend(values.iter().copied())?;
    Ok(writer.finish()?)
}

/// Makes a .npy file of this shape whose values are still to be written. Until [`complete_npy`] gives it its first byte, no
/// program takes it for one.
#[cfg(feature = "mpi")]
pub fn blank_npy(path: &Path, shape: &[usize]) -> Outcome<Draft> {
    Draft::new(path, |file| {
        let (shape, mut header) = (Vec::from_iter(shape.iter().map(|&len| len as u64)), Vec::new());
        // The writer puts out the header as it begins.
        drop(
            WriteOptions::<f64>::new()
                .dtype(DType::Plain("<f8".parse()?))
                .shape(&shape)
                .writer(&mut header)
                .begin_nd()?,
        );
        header[0] = 0;
        file.as_file().write_all(&header)?;
        Ok(file.as_file().set_len(header.len() as u64 + 8 * shape.iter().product::<u64>())?)
    })
}

#[cfg(feature = "mpi")]
pub fn complete_npy(draft: &Draft) -> Outcome {
    let mut file = draft.file.as_file();
    let written =
        std::io::Seek::rewind(&mut file).and_then(|()| file.write_all(b"\x93")).and_then(|()| file.sync_all());
    written.map_err(|error| Failure::Run(unwritable(&draft.path, error)))
}

/// Writes one line for each first index, with enough digits for every value to read back exactly.
fn csv(out: &mut impl Write, values: &ArrayD<f64>) -> Written {
    for row in values.outer_iter() {
        writeln!(out, "{}", row.iter().map(|value| format!("{value:e}")).collect::<Vec<_>>().join(","))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transposed_array_is_written_as_little_endian_f64_in_c_order() {
        let values = vcycle::ndarray::array![[1.0, 3.0, 5.0], [2.0, 4.0, 6.0]].reversed_axes().into_dyn();
        let mut bytes = Vec::new();
        npy(&mut bytes, &values).unwrap();
        assert!(bytes.starts_with(b"\x93NUMPY\x01\x00"));
        let (header, data) = bytes[10..].split_at(usize::from(u16::from_le_bytes([bytes[8], bytes[9]])));
        let header = String::from_utf8_lossy(header).replace(' ', "");
        for entry in ["'descr':'<f8'", "'fortran_order':False", "'shape':(3,2"] {
            assert!(header.contains(entry), "{header}");
        }
        assert_eq!(data, [1.0, 2.0, 3.0, 4.0, 5.0, 6.0].map(f64::to_le_bytes).as_flattened());
    }
}
