//! Reads NumPy's .npy and .npz formats, and raw voxels, which are the same without a header. npyz parses the header, and the
//! elements are converted to f64 here, so that one loop serves every real or boolean type in either byte order.

use std::io::{Cursor, Read};
use std::path::Path;

use ndarray::{ArrayD, IxDyn, ShapeBuilder};
use npyz::{DType, Endianness, NpyHeader, Order, TypeChar, TypeStr};

use super::slices::{Description, Receiver, Source, hand_over_all};
use super::{Limit, check_field_shape, refuse};
use crate::runtime::memory;

/// Converts the x87 80-bit format, which has a sign bit, a 15-bit exponent and a 64-bit significand whose leading bit
/// is stored. Infinities and invalid encodings become NaN.
fn from_long_double(bits: u128) -> f64 {
    let (biased, significand) = ((bits >> 64) as i32 & 0x7fff, bits as u64);
    let is_finite = biased < 0x7fff && (biased == 0 || significand >> 63 == 1);
    // The bias is 16383, and the significand has 63 bits after the point.
    let exponent = biased - 16446;
    // The power of two is applied in halves, because it can underflow where the product does not.
    let scaled = significand as f64 * 2_f64.powi(exponent / 2) * 2_f64.powi(exponent - exponent / 2);
    let size = if is_finite { scaled } else { f64::NAN };
    if bits >> 79 & 1 == 1 { -size } else { size }
}

/// Returns the conversion from the bits of an element of `size` bytes, or `None` if the type is not supported.
fn converter(kind: TypeChar, size: usize) -> Option<Box<dyn Fn(u128) -> f64>> {
    let unused = 128_usize.checked_sub(8 * size).filter(|_| size > 0)?;
    Some(match (kind, size) {
        (TypeChar::Bool | TypeChar::Uint, _) => Box::new(|bits| bits as u64 as f64),
        // Shifting up and back down extends the sign.
        (TypeChar::Int, _) => Box::new(move |bits| ((bits << unused) as i128 >> unused) as i64 as f64),
        (TypeChar::Float, 2) => Box::new(|bits| half::f16::from_bits(bits as u16).to_f64()),
        (TypeChar::Float, 4) => Box::new(|bits| f32::from_bits(bits as u32).into()),
        (TypeChar::Float, 8) => Box::new(|bits| f64::from_bits(bits as u64)),
        // The file does not say which format its long double has, so it is assumed to be this machine's.
        (TypeChar::Float, 16) if cfg!(target_arch = "x86_64") => Box::new(from_long_double),
        _ => return None,
    })
}

/// A header is at most this long, with the bytes before it.
const MAX_HEADER_BYTES: usize = 4096 + 12;
/// Values are read this many at a time.
const BATCH: usize = 1 << 16;
const UNREADABLE: &str = "cannot be read to its end";

/// Parses NumPy's name or code for a type, which is little-endian unless it starts with `>`.
fn raw_element(name: &str) -> Option<TypeStr> {
    let (order, name) =
        name.strip_prefix('>').map_or(('<', name.trim_start_matches(['<', '|', '='])), |name| ('>', name));
    let name = name.to_lowercase();
    let by_bits = |(word, letter): (&str, char)| {
        let bits = name.strip_prefix(word)?.parse::<usize>().ok().filter(|bits| bits % 8 == 0)?;
        Some(format!("{letter}{}", bits / 8))
    };
    let code = [("uint", 'u'), ("int", 'i'), ("float", 'f')].into_iter().find_map(by_bits);
    format!("{order}{}", code.as_deref().unwrap_or(if name == "bool" { "b1" } else { &name })).parse().ok()
}

/// What the header of a .npy file says about its data.
pub(super) struct Header {
    /// Where the data start.
    start: usize,
    shape: Vec<usize>,
    is_fortran_order: bool,
    element: TypeStr,
    convert: Box<dyn Fn(u128) -> f64>,
}

impl Header {
    /// What a file of raw voxels and of this length would have for a header.
    pub fn of_raw(shape: &[usize], dtype: Option<&str>, file_len: usize) -> Result<Self, String> {
        let name = dtype.unwrap_or("uint8");
        let with_converter =
            |element: TypeStr| Some((converter(element.type_char(), element.size_field() as usize)?, element));
        let (convert, element) = raw_element(name).and_then(with_converter).ok_or_else(|| {
            format!(
                "cannot be read as \"{name}\"; give a --dtype such as uint8, int16, float32, or \">u2\" for big-endian"
            )
        })?;
        let (count, size) = (shape.iter().map(|&len| len as f64).product::<f64>(), element.size_field() as f64);
        if count * size != file_len as f64 || count == 0.0 {
            let advice =
                match [1.0, 2.0, 4.0, 8.0].into_iter().find(|size| count * size == file_len as f64 && count > 0.0) {
                    Some(size) => format!("give a --dtype of {} bits", 8.0 * size),
                    None => "check --shape and --dtype, and that the file has no header".into(),
                };
            return Err(format!(
                "has {file_len} bytes, but {shape:?} voxels of {name} take {}; {advice}",
                count * size
            ));
        }
        Ok(Self { start: 0, shape: shape.into(), is_fortran_order: false, element, convert })
    }

    fn parse(source: &Source) -> Result<Self, String> {
        let (bytes, file_len) = (&source.start(MAX_HEADER_BYTES)[..], source.len());
        // The header is checked before npyz sees it, because npyz allocates whatever length the file claims, and takes
        // exponential time on nested brackets. A plain array has two opening brackets: the dictionary's and the shape's.
        let length_field = bytes.get(8..if bytes.get(6) == Some(&1) { 10 } else { 12 }).ok_or("is cut short")?;
        let length = length_field.iter().rev().fold(0, |length, &byte| length << 8 | usize::from(byte));
        let is_too_long = length + 12 > MAX_HEADER_BYTES && length < file_len;
        let header =
            if is_too_long { &[] } else { bytes[8 + length_field.len()..].get(..length).ok_or("is cut short")? };
        if header.iter().filter(|byte| b"([{".contains(byte)).count() > 2 || length + 12 > MAX_HEADER_BYTES {
            return Err("holds records, not plain numbers".into());
        }
        let mut rest = bytes;
        let header = NpyHeader::from_reader(&mut rest).map_err(|error| format!("has a broken .npy header: {error}"))?;
        let DType::Plain(element) = header.dtype() else { return Err("holds records, not plain numbers".into()) };
        let (start, size) = (bytes.len() - rest.len(), element.size_field() as usize);
        let convert = converter(element.type_char(), size)
            .ok_or_else(|| format!("holds elements of type {element}, not real numbers"))?;
        let shape: Vec<usize> = header.shape().iter().map(|&len| len as usize).collect();
        let data_len = file_len.saturating_sub(start);
        if shape.iter().try_fold(size, |bytes, &len| bytes.checked_mul(len)) != Some(data_len) {
            return Err(format!(
                "has {data_len} bytes of data, which does not fit its shape {shape:?}: it is cut short or damaged"
            ));
        }
        Ok(Self { start, shape, is_fortran_order: header.order() == Order::Fortran, element, convert })
    }

    fn element_size(&self) -> usize {
        self.element.size_field() as usize
    }

    /// Converts consecutive elements.
    fn decode(&self, data: &[u8], values: &mut [f64]) {
        let element = &self.element;
        if element.size_field() == 1 && element.type_char() != TypeChar::Int {
            return values.iter_mut().zip(data).for_each(|(value, &byte)| *value = byte.into());
        }
        let is_little_endian_float =
            element.type_char() == TypeChar::Float && element.endianness() == Endianness::Little;
        for (value, bytes) in values.iter_mut().zip(data.chunks_exact(self.element_size())) {
            let join = |bits: u128, &byte: &u8| bits << 8 | u128::from(byte);
            // Little-endian f64 is the usual type, and needs no conversion.
            if let (Ok(bytes), true) = (bytes.try_into(), is_little_endian_float) {
                *value = f64::from_le_bytes(bytes);
                continue;
            }
            *value = (self.convert)(if element.endianness() == Endianness::Big {
                bytes.iter().fold(0, join)
            } else {
                bytes.iter().rev().fold(0, join)
            });
        }
    }

    /// Reads consecutive elements, from the one with this number on.
    fn read_run(&self, source: &Source, first: usize, values: &mut [f64]) -> Result<(), String> {
        let bytes = source.read(self.start + first * self.element_size(), values.len() * self.element_size());
        bytes.map(|bytes| self.decode(&bytes, values)).ok_or_else(|| UNREADABLE.into())
    }

    /// Reads only the values with the given indices along each axis, taking the file to have this shape.
    fn read_indices(&self, source: &Source, shape: &[usize], indices: &[Vec<usize>]) -> Result<ArrayD<f64>, String> {
        let mut axes: Vec<_> = shape.iter().copied().zip(indices).collect();
        if self.is_fortran_order {
            axes.reverse();
        }
        let (outer, (row_len, columns)) = (&axes[..axes.len() - 1], axes[axes.len() - 1]);
        let own_shape = Vec::from_iter(indices.iter().map(Vec::len));
        let mut all = memory::zeroed::<f64>(own_shape.iter().product()).map_err(|error| error.to_string())?;
        let mut values = &mut all[..];
        for place in ndarray::indices(Vec::from_iter(outer.iter().map(|(_, indices)| indices.len()))) {
            let row = outer.iter().enumerate().fold(0, |row, (axis, (len, indices))| row * len + indices[place[axis]]);
            for run in columns.chunk_by(|a, b| a + 1 == *b) {
                self.read_run(source, row * row_len + run[0], values.split_off_mut(..run.len()).unwrap_or_default())?;
            }
        }
        ArrayD::from_shape_vec(IxDyn(&own_shape).set_f(self.is_fortran_order), all).map_err(|error| error.to_string())
    }

    /// Hands over the slices that are wanted.
    pub fn read(&self, source: &Source, receiver: &mut dyn Receiver) -> Result<Description, String> {
        let (wanted, rest) = (receiver.begin(&self.shape)?, self.shape.get(1..).unwrap_or_default());
        let slice_len = rest.iter().fold(1, |count: usize, &len| count.saturating_mul(len));
        if self.is_fortran_order && !rest.is_empty() && !self.shape.contains(&0) {
            // A slice is scattered over the whole file, so all that are wanted are gathered at once.
            let indices =
                Vec::from_iter([wanted].into_iter().chain(rest.iter().map(|&len| 0..len)).map(Vec::from_iter));
            hand_over_all(self.read_indices(source, &self.shape, &indices)?.view(), receiver)?;
        } else {
            let (end, mut values) = (wanted.end * slice_len, Vec::new());
            for first in (wanted.start * slice_len..end).step_by(BATCH) {
                values.resize(BATCH.min(end - first), 0.0);
                self.read_run(source, first, &mut values)?;
                receiver.take(&values)?;
            }
        }
        Ok(Description { are_integers: self.element.type_char() != TypeChar::Float, ..Description::default() })
    }
}

/// Reads a .npy file, or says what is wrong with it.
pub(super) fn read(source: &Source, receiver: &mut dyn Receiver) -> Result<Description, String> {
    Header::parse(source)?.read(source, receiver)
}

/// Reads only the values with the given indices along each axis, from a .npy file that must have this shape.
pub(super) fn read_part(path: &Path, shape: &[usize], indices: &[Vec<usize>]) -> crate::problem::Result<ArrayD<f64>> {
    let (source, fault) = (Source::open(path)?, |reason: String| refuse(path, None, reason));
    if !source.start(6).starts_with(b"\x93NUMPY") {
        return Err(fault("is not a .npy file, which is the only kind that several ranks can read in parts".into()));
    }
    let header = Header::parse(&source).map_err(fault)?;
    check_field_shape(path, shape, &header.shape)?;
    header.read_indices(&source, shape, indices).map_err(fault)
}

/// Returns the bytes of the single .npy file in a zip archive.
pub(super) fn unpack_archive(bytes: &[u8], limit: Limit) -> Result<Vec<u8>, String> {
    let broken = |error: zip::result::ZipError| format!("is a broken zip archive, such as .npz or .xlsx: {error}");
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(broken)?;
    let names: Vec<String> = archive.file_names().flatten().map(String::from).collect();
    let arrays: Vec<&str> = names.iter().filter_map(|name| name.strip_suffix(".npy")).collect();
    let name = match arrays[..] {
        [name] => format!("{name}.npy"),
        [] => {
            return Err(
                "is a spreadsheet (.xlsx, .ods) or another archive without arrays; save the sheet as .csv".into()
            );
        }
        _ => {
            return Err(format!(
                "holds {} arrays ({:.200}); save the one that is wanted by itself",
                arrays.len(),
                arrays.join(", ")
            ));
        }
    };
    let file = archive.by_name(&name).map_err(broken)?;
    if file.size() > limit.bytes() {
        return Err(format!(
            "unpacks to {} KiB, which is larger than the limit of {} KiB",
            file.size() >> 10,
            limit.bytes() >> 10
        ));
    }
    memory::check(2.0 * file.size() as f64).map_err(|error| error.to_string())?;
    let (size, mut unpacked) = (file.size(), Vec::new());
    file.take(size).read_to_end(&mut unpacked).map_err(|error| format!("cannot be unpacked: {error}"))?;
    Ok(unpacked)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_precision_covers_subnormal_largest_and_infinite_values() {
        let convert = converter(TypeChar::Float, 2).unwrap();
        assert_eq!(
            [0xc100, 0x0001, 0x7bff, 0xfc00].map(convert),
            [-2.5, 1.0 / 16_777_216.0, 65_504.0, f64::NEG_INFINITY]
        );
    }

    #[test]
    fn long_doubles_convert_exactly_where_f64_can_hold_them() {
        assert_eq!([0x3fff_8000_0000_0000_0000, 0xc000_a000_0000_0000_0000, 0].map(from_long_double), [1.0, -2.5, 0.0]);
    }
}
