//! Reads NumPy's .npy and .npz formats. npyz parses the header, and the elements are converted to f64 here, so that one loop
//! serves every real or boolean type in either byte order.

use std::fs::File;
use std::io::{Cursor, Read, Seek, SeekFrom};
use std::path::Path;

use ndarray::{ArrayD, IxDyn, ShapeBuilder};
use npyz::{DType, Endianness, NpyHeader, Order, TypeChar, TypeStr};

use super::{Limit, Numbers, check_field_shape, refuse};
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

/// What the header of a .npy file says about its data.
struct Header {
    /// Where the data start.
    start: usize,
    shape: Vec<usize>,
    is_fortran_order: bool,
    element: TypeStr,
    convert: Box<dyn Fn(u128) -> f64>,
}

impl Header {
    /// Parses the first bytes of a file that has `file_len` in all.
    fn parse(bytes: &[u8], file_len: usize) -> Result<Self, String> {
        // The header is checked before npyz sees it, because npyz allocates whatever length the file claims, and takes
        // exponential time on nested brackets. A plain array has two opening brackets: the dictionary's and the shape's.
        let length_field = bytes.get(8..if bytes.get(6) == Some(&1) { 10 } else { 12 }).ok_or("is cut short")?;
        let length = length_field.iter().rev().fold(0, |length, &byte| length << 8 | usize::from(byte));
        let header = bytes[8 + length_field.len()..].get(..length).ok_or("is cut short")?;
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

    /// Makes an array of a shape, in the file's order, from what `fill` writes.
    fn array(
        &self,
        shape: &[usize],
        fill: impl FnOnce(&mut [f64]) -> Result<(), String>,
    ) -> Result<ArrayD<f64>, String> {
        let mut values = memory::zeroed::<f64>(shape.iter().product()).map_err(|error| error.to_string())?;
        fill(&mut values)?;
        ArrayD::from_shape_vec(IxDyn(shape).set_f(self.is_fortran_order), values).map_err(|error| error.to_string())
    }
}

/// Parses the bytes of a .npy file, or says what is wrong with it.
pub(super) fn parse(bytes: &[u8]) -> Result<Numbers, String> {
    let header = Header::parse(bytes, bytes.len())?;
    let values = header.array(&header.shape, |values| {
        header.decode(&bytes[header.start..], values);
        Ok(())
    });
    Ok(Numbers { values: values?, are_integers: header.element.type_char() != TypeChar::Float, note: None })
}

/// Reads only the values with the given indices along each axis, from a .npy file that must have this shape.
pub(super) fn read_part(path: &Path, shape: &[usize], indices: &[Vec<usize>]) -> crate::problem::Result<ArrayD<f64>> {
    let unreadable = |error: std::io::Error| format!("cannot be read: {error}");
    let open = || {
        let (mut file, mut start) = (File::open(path).map_err(unreadable)?, Vec::new());
        file.by_ref().take(MAX_HEADER_BYTES as u64).read_to_end(&mut start).map_err(unreadable)?;
        if !start.starts_with(b"\x93NUMPY") {
            return Err("is not a .npy file, which is the only kind that several ranks can read in parts".into());
        }
        Ok((Header::parse(&start, file.metadata().map_err(unreadable)?.len() as usize)?, file))
    };
    let (header, mut file) = open().map_err(|reason: String| refuse(path, None, reason))?;
    check_field_shape(path, shape, &header.shape)?;
    let mut axes: Vec<_> = shape.iter().copied().zip(indices).collect();
    if header.is_fortran_order {
        axes.reverse();
    }
    let (outer, (row_len, columns)) = (&axes[..axes.len() - 1], axes[axes.len() - 1]);
    let (outer_shape, mut bytes) = (outer.iter().map(|(_, indices)| indices.len()).collect::<Vec<_>>(), Vec::new());
    let fill = |mut values: &mut [f64]| {
        for place in ndarray::indices(outer_shape) {
            let row = outer.iter().enumerate().fold(0, |row, (axis, (len, indices))| row * len + indices[place[axis]]);
            for run in columns.chunk_by(|a, b| a + 1 == *b) {
                bytes.resize(run.len() * header.element_size(), 0);
                let position = header.start + (row * row_len + run[0]) * header.element_size();
                file.seek(SeekFrom::Start(position as u64))
                    .and_then(|_| file.read_exact(&mut bytes))
                    .map_err(unreadable)?;
                header.decode(&bytes, values.split_off_mut(..run.len()).unwrap_or_default());
            }
        }
        Ok(())
    };
    header.array(&indices.iter().map(Vec::len).collect::<Vec<_>>(), fill).map_err(|reason| refuse(path, None, reason))
}

/// Parses a zip archive that holds a single .npy file.
pub(super) fn parse_archive(bytes: &[u8], limit: Limit) -> Result<Numbers, String> {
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
    parse(&unpacked)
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
