//! The voxels under one directory, put together from its strips or tiles.

use std::ops::Range;

use ndarray::{ArrayView4, ArrayViewMut3, indices, s};

use super::chunk::Encoding;
use super::directory::{Directory, tag};
use crate::files::image::check_grey;
use crate::files::slices::Channel;
use crate::runtime::memory;

const RGB: usize = 2;
/// A tile may have this many voxels even where its page is far smaller.
const MAX_VOXELS_OF_ANY_TILE: f64 = (1 << 24) as f64;

/// The planes, rows and columns under a directory. Only a volume has several planes.
pub(super) fn shape(directory: &Directory) -> Result<[usize; 3], String> {
    let read = |tag, default| directory.integer(tag, default);
    let shape = [read(tag::IMAGE_DEPTH, 1)?, read(tag::IMAGE_LENGTH, 0)?, read(tag::IMAGE_WIDTH, 0)?];
    if shape.contains(&0) { Err("has a page without pixels".into()) } else { Ok(shape) }
}

pub(super) struct Page<'a> {
    directory: &'a Directory<'a>,
    wanted: Channel,
    pub encoding: Encoding,
    /// The planes, rows and columns.
    pub shape: [usize; 3],
    /// The same for a strip or tile. Those on the far edges are padded or cut short.
    chunk_shape: [usize; 3],
    offsets: Vec<usize>,
    byte_counts: Vec<usize>,
    is_rgb: bool,
    /// The channels after the first that are neither a colour nor the opacity.
    unexplained: Vec<usize>,
}

impl<'a> Page<'a> {
    /// The caller must have bounded the [`shape`].
    pub fn read(directory: &'a Directory<'a>, wanted: Channel) -> Result<Self, String> {
        let (shape, encoding) = (shape(directory)?, Encoding::read(directory, wanted)?);
        let read = |tag, default| directory.integer(tag, default);
        let photometric = read(tag::PHOTOMETRIC, 1)?;
        // Grey either way round, a palette and a mask all give the stored numbers.
        if let Some(colours) = match photometric {
            0 | 1 | 3 | 4 => None,
            RGB if encoding.channels * encoding.separate_channels >= 3 => None,
            5 => Some("CMYK"),
            6 => Some("YCbCr"),
            8..=10 => Some("Lab"),
            _ => Some("unknown"),
        } {
            return Err(format!(
                "has {colours} colours, but a field has one value for each voxel; convert it to grey levels or labels"
            ));
        }
        let (colours, extras) = (if photometric == RGB { 3 } else { 1 }, directory.integers(tag::EXTRA_SAMPLES)?);
        // Old writers leave the opacity of a colour image undeclared.
        let is_opacity = |channel: usize| extras.get(channel - colours).map_or(photometric == RGB, |&kind| kind != 0);
        let unexplained = (colours..encoding.channels).filter(|&channel| !is_opacity(channel)).collect();

        let (chunk_shape, offsets, byte_counts) = match directory.count(tag::TILE_OFFSETS) {
            Some(_) => (
                [read(tag::TILE_DEPTH, 1)?, read(tag::TILE_LENGTH, 0)?, read(tag::TILE_WIDTH, 0)?],
                tag::TILE_OFFSETS,
                tag::TILE_BYTE_COUNTS,
            ),
            None => (
                [1, read(tag::ROWS_PER_STRIP, shape[1])?.min(shape[1]), shape[2]],
                tag::STRIP_OFFSETS,
                tag::STRIP_BYTE_COUNTS,
            ),
        };
        let voxels = |shape: [usize; 3]| shape.iter().map(|&len| len as f64).product::<f64>();
        if !(1.0..=MAX_VOXELS_OF_ANY_TILE.max(8.0 * voxels(shape))).contains(&voxels(chunk_shape)) {
            return Err(format!("is damaged, since it has strips or tiles of shape {chunk_shape:?}"));
        }
        // A chunk is held as it is stored, as it is decoded, and in f64.
        memory::check(24.0 * encoding.channels as f64 * voxels(chunk_shape)).map_err(|error| error.to_string())?;
        let (offsets, byte_counts) = (directory.integers(offsets)?, directory.integers(byte_counts)?);
        let page = Self {
            directory,
            wanted,
            encoding,
            shape,
            chunk_shape,
            offsets,
            byte_counts,
            is_rgb: photometric == RGB,
            unexplained,
        };
        let needed = page.encoding.separate_channels * page.chunk_counts().iter().product::<usize>();
        if page.offsets.len() != needed || page.byte_counts.len() != needed || page.offsets.contains(&0) {
            return Err(format!("does not have all {needed} strips or tiles of a page"));
        }
        Ok(page)
    }

    fn chunk_counts(&self) -> [usize; 3] {
        [0, 1, 2].map(|axis| self.shape[axis].div_ceil(self.chunk_shape[axis]))
    }

    /// The bytes from one plane to the next, if this page and those like it make `planes` in a row in the file.
    pub fn plane_stride(&self, planes: usize) -> Option<usize> {
        let ([1, rows, columns], [1, strip_rows, strip_columns]) = (self.shape, self.chunk_shape) else { return None };
        let (stride, strip) = (self.encoding.plain_len(rows, columns)?, self.encoding.plain_len(strip_rows, columns)?);
        let span = self.offsets[0]..self.offsets[0].checked_add(stride.checked_mul(planes)?)?;
        let is_contiguous = self.encoding.separate_channels == 1
            && strip_columns == columns
            && self.offsets.windows(2).all(|pair| pair[0].checked_add(strip) == Some(pair[1]));
        let is_inside = span.end <= self.directory.file.bytes.len() && !span.contains(&self.directory.offset);
        (is_contiguous && is_inside).then_some(stride)
    }

    /// Refuses samples that are not one value for each pixel. An unexplained channel may be a copy, or padding.
    fn check_channels(&self, samples: ArrayView4<f64>) -> Result<(), String> {
        let is_redundant = |channel: usize| {
            let other = samples.slice(s![.., .., .., channel]);
            other == samples.slice(s![.., .., .., 0]) || other.iter().all(|&value| value == other[[0; 3]])
        };
        if !self.unexplained.iter().all(|&channel| is_redundant(channel)) {
            let channels = self.encoding.channels;
            return Err(self.wanted.refusal(format!(
                "has {channels} channels, but a field has one value for each voxel; save one by itself"
            )));
        }
        if self.is_rgb {
            check_grey(samples.as_standard_layout().as_slice().unwrap_or_default(), self.encoding.channels, self.wanted)
        } else {
            Ok(())
        }
    }

    /// The planes that share their strips or tiles with this one.
    pub fn layer_of(&self, plane: usize) -> Range<usize> {
        let first = plane / self.chunk_shape[0] * self.chunk_shape[0];
        first..self.shape[0].min(first + self.chunk_shape[0])
    }

    /// Decodes the [layer](Self::layer_of) of a plane, or of the plane like it that lies `shift` bytes further on.
    pub fn decode(&self, plane: usize, shift: usize, mut voxels: ArrayViewMut3<f64>) -> Result<(), String> {
        let (file, [_, chunk_rows, chunk_columns]) = (self.directory.file, self.chunk_shape);
        let chosen = self.wanted.among(self.encoding.channels * self.encoding.separate_channels)?;
        let [separate, channel] =
            [self.encoding.separate_channels, self.encoding.channels].map(|count| chosen.unwrap_or(0) % count);
        let (layer, [layers, down, across]) = (plane / self.chunk_shape[0], self.chunk_counts());
        for ((row, column), number) in
            indices([down, across]).into_iter().zip((separate * layers + layer) * down * across..)
        {
            let (place, offset) = ([layer, row, column], self.offsets[number].saturating_add(shift));
            let [planes, rows, columns] = [0, 1, 2].map(|axis| {
                let start = place[axis] * self.chunk_shape[axis];
                start..self.shape[axis].min(start + self.chunk_shape[axis])
            });
            // The rows after the last that is used need not have been stored.
            let stored_rows = (planes.len() - 1) * chunk_rows + rows.len();
            let len = self
                .encoding
                .plain_len(stored_rows, chunk_columns)
                .unwrap_or_else(|| self.byte_counts[number].min(file.bytes.len().saturating_sub(offset)));
            let mut samples = self.encoding.decode(&file.slice(offset, len)?, stored_rows, chunk_columns)?;
            let padded = [planes.len(), chunk_rows, chunk_columns, self.encoding.channels];
            samples.resize(padded.iter().product(), 0.0);
            let samples = ArrayView4::from_shape(padded, &samples).expect("the samples have been padded");
            let samples = samples.slice(s![.., ..rows.len(), ..columns.len(), ..]);
            if chosen.is_none() {
                self.check_channels(samples)?;
            }
            voxels.slice_mut(s![.., rows, columns]).assign(&samples.slice(s![.., .., .., channel]));
        }
        Ok(())
    }
}
