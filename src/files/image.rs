//! PNG images and TIFF stacks, with the values and the order of indices (page, row, column) that NumPy's readers give.

use std::io::Cursor;

use ndarray::ArrayD;
use tiff::decoder::{Decoder, DecodingResult, Limits};
use tiff::tags::{ByteOrder, Tag};

use super::{Limit, Numbers};

/// Appends one value for each pixel. An image in colour is refused, unless all its pixels are grey.
fn push_grey(values: &mut Vec<f64>, samples: &[f64], channels: usize) -> Result<(), String> {
    for pixel in samples.chunks_exact(channels) {
        // A second or a fourth channel is the opacity.
        if channels >= 3 && (pixel[1] != pixel[0] || pixel[2] != pixel[0]) {
            return Err(
                "is in colour, but a field has one value for each pixel; convert it to grey levels or labels".into()
            );
        }
        values.push(pixel[0]);
    }
    Ok(())
}

/// Unpacks rows of `count` samples of up to eight bits. Each row starts with a new byte, and with its highest bits.
fn unpack_bits(bytes: &[u8], bits: usize, count: usize) -> Vec<f64> {
    let sample = |row: &[u8], i: usize| f64::from(row[i * bits / 8] << (i * bits % 8) >> (8 - bits));
    bytes
        .chunks_exact((count * bits).div_ceil(8).max(1))
        .flat_map(|row| (0..count).map(move |i| sample(row, i)))
        .collect()
}

/// An image with a palette gives the indices into it, which are the labels of a segmentation.
pub(super) fn png(bytes: &[u8], limit: Limit) -> Result<Numbers, String> {
    let broken = |error: png::DecodingError| format!("is a broken PNG image: {error}");
    let mut reader = png::Decoder::new(bytes).read_info().map_err(broken)?;
    let (shape, (colour, depth)) =
        ([reader.info().height as usize, reader.info().width as usize], reader.output_color_type());
    if reader.info().animation_control.is_some_and(|animation| animation.num_frames > 1) {
        return Err("is an animated PNG; save a stack as TIFF".into());
    }
    let (mut values, mut buffer) = (limit.reserve(&shape)?, vec![0; reader.output_buffer_size()]);
    reader.next_frame(&mut buffer).map_err(broken)?;
    let samples = match depth as usize {
        16 => buffer.as_chunks().0.iter().map(|&pair| u16::from_be_bytes(pair).into()).collect(),
        bits => unpack_bits(&buffer, bits, shape[1] * colour.samples()),
    };
    push_grey(&mut values, &samples, colour.samples())?;
    Ok(Numbers {
        values: ArrayD::from_shape_vec(&shape[..], values).map_err(|error| error.to_string())?,
        are_integers: true,
    })
}

/// Marks a page that has a palette, or in which zero is white, as plain grey. The decoder would refuse the first and
/// invert the second, whereas the stored numbers are what is wanted. `directory` is where the page's tags start.
fn mark_as_grey(bytes: &mut [u8], directory: usize, is_big_endian: bool) -> Option<()> {
    let short = |value: u16| if is_big_endian { value.to_be_bytes() } else { value.to_le_bytes() };
    // BigTIFF has a longer count of tags, and longer fields in each.
    let (count_len, entry_len, value_at) = if bytes.get(2..4)? == short(43) { (8, 20, 12) } else { (2, 12, 8) };
    let mut entries = bytes.get_mut(directory.checked_add(count_len)?..)?.chunks_exact_mut(entry_len);
    let entry = entries.find(|entry| entry[..2] == short(Tag::PhotometricInterpretation.to_u16()))?;
    entry[value_at..][..2].copy_from_slice(&short(1));
    Some(())
}

/// Returns the rows, columns and channels of a page.
fn page_shape(decoder: &mut Decoder<Cursor<&[u8]>>) -> tiff::TiffResult<[usize; 3]> {
    let (columns, rows) = decoder.dimensions()?;
    Ok([rows as usize, columns as usize, decoder.find_tag_unsigned(Tag::SamplesPerPixel)?.unwrap_or(1)])
}

pub(super) fn tiff(bytes: &mut [u8], limit: Limit) -> Result<Numbers, String> {
    let broken = |error: tiff::TiffError| {
        format!("cannot be read as TIFF: {error}; save it uncompressed, or with LZW or Deflate")
    };
    let mut decoder = Decoder::new(Cursor::new(&*bytes)).map_err(broken)?;
    let (first, mut pages, mut to_mark) = (page_shape(&mut decoder).map_err(broken)?, 0, Vec::new());
    let [rows, columns, channels @ 1..=4] = first else { return Err("has more than four channels".into()) };
    let is_big_endian = decoder.byte_order() == ByteOrder::BigEndian;
    let description = decoder.get_tag_ascii_string(Tag::ImageDescription).unwrap_or_default();
    loop {
        pages += 1;
        if page_shape(&mut decoder).map_err(broken)? != first {
            return Err(format!("page {pages} differs in size from the first, so the pages are no stack"));
        } else if channels > 1 && decoder.find_tag_unsigned(Tag::PlanarConfiguration).map_err(broken)? == Some(2_u16) {
            return Err("stores its pages as colours; save it with photometric=\"minisblack\"".into());
        } else if matches!(
            decoder.find_tag_unsigned::<u16>(Tag::PhotometricInterpretation).map_err(broken)?,
            Some(0 | 3)
        ) {
            to_mark.extend(decoder.ifd_pointer().map(|pointer| pointer.0 as usize));
        }
        if !decoder.more_images() {
            break;
        }
        decoder.next_image().map_err(broken)?;
    }
    // ImageJ lists only the first page of a stack above 4 GiB, and interleaves the channels of a hyperstack.
    let stated = |key: &str| description.lines().find_map(|line| line.strip_prefix(key)?.parse::<usize>().ok());
    if stated("images=").is_some_and(|images| images != pages)
        || stated("channels=").is_some_and(|channels| channels > 1)
    {
        return Err(
            "is an ImageJ hyperstack, or lists only some of its pages; save one channel as a plain stack".into()
        );
    }
    to_mark
        .into_iter()
        .try_for_each(|directory| mark_as_grey(bytes, directory, is_big_endian))
        .ok_or("has broken tags")?;

    let shape = &[pages, rows, columns][usize::from(pages == 1)..];
    let (mut values, mut are_integers) = (limit.reserve(shape)?, true);
    let mut limits = Limits::default();
    limits.decoding_buffer_size = 8 * rows * columns * channels + 64;
    limits.intermediate_buffer_size = bytes.len().max(limits.decoding_buffer_size);
    let mut decoder = Decoder::new(Cursor::new(&*bytes)).map_err(broken)?.with_limits(limits);
    for page in 0..pages {
        (page > 0).then(|| decoder.next_image()).transpose().map_err(broken)?;
        let bits = decoder.colortype().map_err(broken)?.bit_depth().into();
        let samples = decoder.read_image().map_err(broken)?;
        are_integers &= !matches!(samples, DecodingResult::F16(_) | DecodingResult::F32(_) | DecodingResult::F64(_));
        macro_rules! widened {
            ($($kind:ident)+) => {
                match samples {
                    _ if ![1, 2, 4, 8, 16, 32, 64].contains(&bits) => return Err(format!("has {bits} bits a value; save it with 16")),
                    DecodingResult::U8(bytes) => unpack_bits(&bytes, bits, columns * channels),
                    DecodingResult::F16(samples) => samples.into_iter().map(f64::from).collect(),
                    DecodingResult::F64(samples) => samples,
                    $(DecodingResult::$kind(samples) => samples.into_iter().map(|sample| sample as f64).collect(),)+
                }
            };
        }
        push_grey(&mut values, &widened!(U16 U32 U64 I8 I16 I32 I64 F32), channels)?;
    }
    Ok(Numbers {
        values: ArrayD::from_shape_vec(shape, values).map_err(|_| "has pages that are cut short")?,
        are_integers,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_row_of_bits_starts_with_a_new_byte() {
        assert_eq!(unpack_bits(&[0b1010_0000, 0b0111_1111], 1, 3), [1.0, 0.0, 1.0, 0.0, 1.0, 1.0]);
        assert_eq!(unpack_bits(&[0x3f, 0x10], 4, 3), [3.0, 15.0, 1.0]);
    }
}
