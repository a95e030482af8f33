//! PNG images, with the values and the order of indices (row, column) that NumPy's readers give, and the handling of
//! pixels that TIFF shares.

use ndarray::ArrayD;

use super::slices::Channel;
use super::{Limit, Numbers};
use crate::runtime::memory;

/// Refuses an image in colour, unless all its pixels are grey. Red, green and blue are the first of a pixel's `channels`.
pub(super) fn check_grey(samples: &[f64], channels: usize, wanted: Channel) -> Result<(), String> {
    match samples.chunks_exact(channels).all(|pixel| pixel[1] == pixel[0] && pixel[2] == pixel[0]) {
        true => Ok(()),
        false => Err(wanted
            .refusal("is in colour, but a field has one value for each pixel; convert it to grey levels or labels")),
    }
}

/// Unpacks rows of `count` samples of up to eight bits. Each row starts with a new byte, and with its highest bits.
pub(super) fn unpack_bits(bytes: &[u8], bits: usize, count: usize) -> Vec<f64> {
    if bits == 8 {
        return bytes.iter().map(|&byte| byte.into()).collect();
    }
    let sample = |row: &[u8], i: usize| f64::from(row[i * bits / 8] << (i * bits % 8) >> (8 - bits));
    bytes
        .chunks_exact((count * bits).div_ceil(8).max(1))
        .flat_map(|row| (0..count).map(move |i| sample(row, i)))
        .collect()
}

/// An image with a palette gives the indices into it, which are the labels of a segmentation.
pub(super) fn png(bytes: &[u8], limit: Limit, wanted: Channel) -> Result<Numbers, String> {
    let broken = |error: png::DecodingError| format!("is a broken PNG image: {error}");
    let mut reader = png::Decoder::new(bytes).read_info().map_err(broken)?;
    let (shape, (colour, depth)) =
        ([reader.info().height as usize, reader.info().width as usize], reader.output_color_type());
    if reader.info().animation_control.is_some_and(|animation| animation.num_frames > 1) {
        return Err("is an animated PNG; save a stack as TIFF".into());
    }
    // The image is held once as it was decoded, and again with all its channels in f64.
    memory::check(72.0 * limit.check(&shape)?).map_err(|error| error.to_string())?;
    let chosen = wanted.among(colour.samples())?;
    let (mut values, mut buffer) = (limit.reserve(&shape)?, vec![0; reader.output_buffer_size()]);
    reader.next_frame(&mut buffer).map_err(broken)?;
    let samples = match depth as usize {
        16 => buffer.as_chunks().0.iter().map(|&pair| u16::from_be_bytes(pair).into()).collect(),
        bits => unpack_bits(&buffer, bits, shape[1] * colour.samples()),
    };
    // A second or a fourth channel is the opacity.
    if colour.samples() >= 3 && chosen.is_none() {
        check_grey(&samples, colour.samples(), wanted)?;
    }
    values.extend(samples.into_iter().skip(chosen.unwrap_or(0)).step_by(colour.samples()));
    Ok(Numbers {
        values: ArrayD::from_shape_vec(&shape[..], values).map_err(|error| error.to_string())?,
        are_integers: true,
        note: None,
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
