//! The directories of a TIFF file, which hold the tags of its pages.
//!
//! The `tiff` crate opens no file whose first page it cannot lay out, as with a volume, so the tags are read here.

use std::borrow::Cow;
use std::collections::HashSet;

use super::CUT_SHORT;
use crate::files::slices::Source;

/// The numbers of the tags that are used.
pub(super) mod tag {
    pub const NEW_SUBFILE_TYPE: u16 = 254;
    pub const IMAGE_WIDTH: u16 = 256;
    pub const IMAGE_LENGTH: u16 = 257;
    pub const BITS_PER_SAMPLE: u16 = 258;
    pub const COMPRESSION: u16 = 259;
    pub const PHOTOMETRIC: u16 = 262;
    pub const FILL_ORDER: u16 = 266;
    pub const IMAGE_DESCRIPTION: u16 = 270;
    pub const STRIP_OFFSETS: u16 = 273;
    pub const SAMPLES_PER_PIXEL: u16 = 277;
    pub const ROWS_PER_STRIP: u16 = 278;
    pub const STRIP_BYTE_COUNTS: u16 = 279;
    pub const X_RESOLUTION: u16 = 282;
    pub const Y_RESOLUTION: u16 = 283;
    pub const PLANAR_CONFIGURATION: u16 = 284;
    pub const T4_OPTIONS: u16 = 292;
    pub const PREDICTOR: u16 = 317;
    pub const TILE_WIDTH: u16 = 322;
    pub const TILE_LENGTH: u16 = 323;
    pub const TILE_OFFSETS: u16 = 324;
    pub const TILE_BYTE_COUNTS: u16 = 325;
    pub const EXTRA_SAMPLES: u16 = 338;
    pub const SAMPLE_FORMAT: u16 = 339;
    pub const IMAGE_DEPTH: u16 = 32997;
    pub const TILE_DEPTH: u16 = 32998;
    /// MetaMorph's table, which has an entry for each plane of a stack.
    pub const METAMORPH_PLANES: u16 = 33629;
    pub const ZEISS_LSM: u16 = 34412;
}

/// The bytes of a file, with what its header says of them.
#[derive(Clone, Copy)]
pub(super) struct File<'a> {
    pub bytes: &'a Source,
    pub is_big_endian: bool,
    /// The bytes of an offset or a count, which are 8 in BigTIFF.
    word: usize,
}

impl<'a> File<'a> {
    pub fn slice(self, start: usize, len: usize) -> Result<Cow<'a, [u8]>, &'static str> {
        self.bytes.read(start, len).ok_or(CUT_SHORT)
    }

    fn integer(self, bytes: &[u8]) -> usize {
        let join = |value: u64, &byte: &u8| value << 8 | u64::from(byte);
        let value = if self.is_big_endian { bytes.iter().fold(0, join) } else { bytes.iter().rev().fold(0, join) };
        value.try_into().unwrap_or(usize::MAX)
    }
}

pub(super) struct Directory<'a> {
    pub file: File<'a>,
    /// Where it lies in the file.
    pub offset: usize,
    /// Each entry is a tag, a type, a count, and the values or their offset.
    entries: Cow<'a, [u8]>,
}

/// Follows the chain of directories, in a file whose first four bytes have been checked.
pub(super) fn read_all(bytes: &Source) -> Result<Vec<Directory<'_>>, &'static str> {
    let start = bytes.read(0, 4).ok_or(CUT_SHORT)?;
    let (word, count_len) = if start[2..].contains(&43) { (8, 8) } else { (4, 2) };
    let file = File { bytes, is_big_endian: start[0] == b'M', word };
    let (mut offset, mut directories, mut seen) = (file.integer(&file.slice(word, word)?), Vec::new(), HashSet::new());
    let mut total = 0;
    while offset != 0 {
        if !seen.insert(offset) || total > bytes.len() {
            return Err("is damaged, since its pages overlap or form a loop");
        }
        let count = file.integer(&file.slice(offset, count_len)?);
        let entries = file.slice(offset + count_len, count.saturating_mul(4 + 2 * word))?;
        let next = file.integer(&file.slice(offset + count_len + entries.len(), word)?);
        total += entries.len();
        directories.push(Directory { file, offset, entries });
        offset = next;
    }
    Ok(directories)
}

impl Directory<'_> {
    /// The type, the count and the last field of each entry with this tag.
    fn find(&self, tag: u16) -> impl Iterator<Item = (usize, usize, &[u8])> {
        let file = self.file;
        let entries = self.entries.chunks_exact(4 + 2 * file.word);
        entries.filter(move |entry| file.integer(&entry[..2]) == usize::from(tag)).map(move |entry| {
            let (count, field) = entry[4..].split_at(file.word);
            (file.integer(&entry[2..4]), file.integer(count), field)
        })
    }

    /// Values that do not fit in the last field of their entry lie at the offset that it holds.
    fn values<'s>(&'s self, field: &'s [u8], len: usize) -> Result<Cow<'s, [u8]>, &'static str> {
        field.get(..len).map_or_else(|| self.file.slice(self.file.integer(field), len), |bytes| Ok(bytes.into()))
    }

    /// The denominator over the numerator of a tag that holds a fraction.
    pub fn reciprocal(&self, tag: u16) -> Option<f64> {
        const RATIONAL: usize = 5;
        let (_, _, field) = self.find(tag).next().filter(|&(kind, ..)| kind == RATIONAL)?;
        let bytes = self.values(field, 8).ok()?;
        Some(self.file.integer(&bytes[4..]) as f64 / self.file.integer(&bytes[..4]) as f64)
    }

    /// The number of values that a tag has, if it is there.
    pub fn count(&self, tag: u16) -> Option<usize> {
        self.find(tag).next().map(|(_, count, _)| count)
    }

    /// The integers of a tag, which are none if it is absent.
    pub fn integers(&self, tag: u16) -> Result<Vec<usize>, String> {
        let Some((kind, count, field)) = self.find(tag).next() else { return Ok(Vec::new()) };
        let size = match kind {
            1 | 6 | 7 => 1,
            3 | 8 => 2,
            4 | 9 | 13 => 4,
            16..=18 => 8,
            _ => return Err(format!("is damaged, since its tag {tag} holds no integers")),
        };
        let bytes = self.values(field, count.saturating_mul(size))?;
        Ok(bytes.chunks_exact(size).map(|value| self.file.integer(value)).collect())
    }

    /// The value of a tag that has one, or the same one for each sample of a pixel.
    pub fn integer(&self, tag: u16, default: usize) -> Result<usize, String> {
        match self.integers(tag)?[..] {
            [] => Ok(default),
            [first, ref rest @ ..] if rest.iter().all(|&value| value == first) => Ok(first),
            _ => Err(format!("has several values for its tag {tag}, where only one can be read")),
        }
    }

    /// There may be several, as when tifffile adds its own to the user's.
    pub fn descriptions(&self) -> Vec<String> {
        let texts = self.find(tag::IMAGE_DESCRIPTION).flat_map(|(_, count, field)| self.values(field, count));
        texts.filter_map(|bytes| Some(String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next()?).into())).collect()
    }
}
