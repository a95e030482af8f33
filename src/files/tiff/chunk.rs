//! From the bytes of one strip or tile to its samples.

use std::borrow::Cow;
use std::io::Cursor;

use tiff::decoder::{Decoder, DecodingResult, Limits};

use super::ccitt::{self, Coding};
use super::directory::{Directory, tag};
use crate::files::image::unpack_bits;
use crate::files::slices::Channel;

const UNCOMPRESSED: usize = 1;
const FLOAT_FORMAT: usize = 3;
/// Of up to this many channels, all but the first may be colours, an opacity or padding. Of more, one must be chosen.
const MAX_CHANNELS: [usize; 2] = [4, 1024];
const ADVICE: &str = "save it uncompressed, or with LZW or Deflate";

/// How the samples of a page are stored.
pub(super) struct Encoding {
    /// The samples of a pixel that lie side by side, and those that have strips or tiles of their own. One of the two is 1.
    pub channels: usize,
    pub separate_channels: usize,
    bits: usize,
    format: usize,
    compression: usize,
    predictor: usize,
    fax: Option<Coding>,
    /// Whether the bits of each stored byte run from the lowest to the highest.
    is_reversed: bool,
    is_big_endian: bool,
}

impl Encoding {
    pub fn read(directory: &Directory, wanted: Channel) -> Result<Self, String> {
        let (channels, bits) =
            (directory.integer(tag::SAMPLES_PER_PIXEL, 1)?, directory.integer(tag::BITS_PER_SAMPLE, 1)?);
        let (format, compression) =
            (directory.integer(tag::SAMPLE_FORMAT, 1)?, directory.integer(tag::COMPRESSION, UNCOMPRESSED)?);
        let fax = match compression {
            2 => Some(Coding::RunLength),
            3 if directory.integer(tag::T4_OPTIONS, 0)? & 1 == 1 => Some(Coding::Group3TwoDimensional),
            3 => Some(Coding::Group3),
            4 => Some(Coding::Group4),
            _ => None,
        };
        let is_chosen = matches!(wanted, Channel::Chosen(_));
        let is_planar = channels > 1 && directory.integer(tag::PLANAR_CONFIGURATION, 1)? == 2;
        if !(1..=MAX_CHANNELS[usize::from(is_chosen)]).contains(&channels) {
            return Err(wanted.refusal(format!(
                "has {channels} channels, but a field has one value for each voxel; save one by itself"
            )));
        } else if is_planar && !is_chosen {
            return Err(wanted.refusal("stores its pages as colours; save it with photometric=\"minisblack\""));
        } else if ![1, 2, 4, 8, 16, 32, 64].contains(&bits) {
            return Err(format!("has {bits} bits a value; save it with 16"));
        } else if format > FLOAT_FORMAT || (format == FLOAT_FORMAT && bits < 16) {
            return Err("holds complex or untyped values, not real numbers".into());
        } else if fax.is_some() && bits * channels != 1 {
            return Err(format!("has fax compression with more than one bit a pixel; {ADVICE}"));
        }
        Ok(Self {
            channels: if is_planar { 1 } else { channels },
            separate_channels: if is_planar { channels } else { 1 },
            bits,
            format,
            compression,
            predictor: directory.integer(tag::PREDICTOR, 1)?,
            fax,
            is_reversed: directory.integer(tag::FILL_ORDER, 1)? == 2,
            is_big_endian: directory.file.is_big_endian,
        })
    }

    pub fn holds_integers(&self) -> bool {
        self.format != FLOAT_FORMAT
    }

    /// The bytes that this many rows take, unless they are compressed.
    pub fn plain_len(&self, rows: usize, columns: usize) -> Option<usize> {
        (self.compression == UNCOMPRESSED).then(|| rows * (columns * self.channels * self.bits).div_ceil(8))
    }

    /// Makes a TIFF file of one grey strip. From that the `tiff` crate gives the stored numbers, whereas from the whole
    /// file it would refuse a volume or a palette, ignore the order of the bits, and invert a page whose zero is white.
    fn as_file(&self, data: &[u8], rows: usize, columns: usize) -> Vec<u8> {
        const LONG: usize = 4;
        const LONG8: usize = 16;
        const HEADER_LEN: usize = 16;
        let tags = [
            (tag::IMAGE_WIDTH, columns),
            (tag::IMAGE_LENGTH, rows),
            (tag::BITS_PER_SAMPLE, self.bits),
            (tag::COMPRESSION, self.compression),
            (tag::PHOTOMETRIC, 1),
            (tag::STRIP_OFFSETS, HEADER_LEN),
            (tag::SAMPLES_PER_PIXEL, self.channels),
            (tag::STRIP_BYTE_COUNTS, data.len()),
            (tag::PREDICTOR, self.predictor),
            (tag::SAMPLE_FORMAT, self.format),
        ];
        let put = |file: &mut Vec<u8>, fields: &[(usize, usize)]| {
            for &(value, len) in fields {
                let [big, little] = [u64::to_be_bytes, u64::to_le_bytes].map(|bytes| bytes(value as u64));
                file.extend(if self.is_big_endian { &big[8 - len..] } else { &little[..len] });
            }
        };
        // It is a BigTIFF, since a strip may be longer than 4 GiB.
        let mut file = Vec::from(if self.is_big_endian { b"MM" } else { b"II" });
        put(&mut file, &[(43, 2), (8, 2), (0, 2), (HEADER_LEN + data.len(), 8)]);
        file.extend(data);
        put(&mut file, &[(tags.len(), 8)]);
        for (tag, value) in tags {
            let (kind, len) = if u32::try_from(value).is_ok() { (LONG, 4) } else { (LONG8, 8) };
            put(&mut file, &[(tag.into(), 2), (kind, 2), (1, 8), (value, len), (0, 8 - len)]);
        }
        put(&mut file, &[(0, 8)]);
        file
    }

    /// Returns all the samples of this many rows, with the channels of a pixel side by side.
    pub fn decode(&self, data: &[u8], rows: usize, columns: usize) -> Result<Vec<f64>, String> {
        let data: Cow<[u8]> =
            if self.is_reversed { data.iter().map(|byte| byte.reverse_bits()).collect() } else { data.into() };
        if let Some(coding) = self.fax {
            return ccitt::decode(&data, coding, rows, columns).ok_or_else(|| format!("has broken fax data; {ADVICE}"));
        }
        // The caller has bounded the size of the chunk.
        let samples = Decoder::new(Cursor::new(self.as_file(&data, rows, columns)))
            .and_then(|decoder| decoder.with_limits(Limits::unlimited()).read_image())
            .map_err(|error| format!("cannot be read as TIFF: {error}; {ADVICE}"))?;
        macro_rules! widened {
            ($($kind:ident)+) => {
                match samples {
                    DecodingResult::U8(bytes) => unpack_bits(&bytes, self.bits, columns * self.channels),
                    DecodingResult::F16(samples) => samples.into_iter().map(f64::from).collect(),
                    DecodingResult::F64(samples) => samples,
                    $(DecodingResult::$kind(samples) => samples.into_iter().map(|sample| sample as f64).collect(),)+
                }
            };
        }
        let samples = widened!(U16 U32 U64 I8 I16 I32 I64 F32);
        match samples.len() == rows * columns * self.channels {
            true => Ok(samples),
            false => Err(format!("has signed values of {} bits; save it with 8", self.bits)),
        }
    }
}
