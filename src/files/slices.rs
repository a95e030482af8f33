//! What the readers of images share. They hand over one slice after another, so that no image need be held whole in f64, and
//! they skip the slices that are not asked for. A slice is all the values with one first index.

use std::borrow::Cow;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

use ndarray::{ArrayD, ArrayViewD, Axis};

use super::voxel_size::VoxelSize;
use super::{Limit, Numbers, read_bytes, refuse};

/// The bytes of a file. A plain one is read only where it is needed.
pub(super) enum Source {
    Disk(File, usize),
    Memory(Vec<u8>),
}

impl Source {
    pub fn open(path: &Path) -> crate::problem::Result<Self> {
        if !path.is_file() {
            return read_bytes(path, Limit(None).bytes(), "an image").map(Self::Memory);
        }
        let opened = File::open(path).and_then(|file| Ok((file.metadata()?.len() as usize, file)));
        opened
            .map(|(len, file)| Self::Disk(file, len))
            .map_err(|error| refuse(path, None, format!("cannot be read: {error}")))
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Disk(_, len) => *len,
            Self::Memory(bytes) => bytes.len(),
        }
    }

    /// Gives nothing if the file ends too soon, or cannot be read.
    pub fn read(&self, start: usize, len: usize) -> Option<Cow<'_, [u8]>> {
        let end = start.checked_add(len).filter(|&end| end <= self.len())?;
        let mut file = match self {
            Self::Memory(bytes) => return Some(bytes[start..end].into()),
            Self::Disk(file, _) => file,
        };
        let mut bytes = bytemuck::allocation::try_zeroed_vec(len).ok()?;
        file.seek(SeekFrom::Start(start as u64)).and_then(|_| file.read_exact(&mut bytes)).ok()?;
        Some(bytes.into())
    }

    /// Up to this many of the first bytes.
    pub fn start(&self, len: usize) -> Cow<'_, [u8]> {
        self.read(0, len.min(self.len())).unwrap_or_default()
    }
}

/// Which of an image's channels is wanted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Channel {
    /// The file is a field, for which there is no way to choose.
    Only,
    Unchosen,
    Chosen(usize),
}

impl Channel {
    /// The one that was chosen, if any, among this many.
    pub fn among(self, count: usize) -> Result<Option<usize>, String> {
        match self {
            Self::Chosen(channel) if channel < count => Ok(Some(channel)),
            Self::Chosen(channel) => {
                Err(format!("has no channel {channel}; --channel counts from 0, and the last is {}", count.max(1) - 1))
            }
            _ => Ok(None),
        }
    }

    /// Completes the refusal of an image with several channels.
    pub fn refusal(self, reason: impl Into<String>) -> String {
        let advice = ", or choose one channel with --channel N (channel=N in Python)";
        reason.into() + if self == Self::Unchosen { advice } else { "" }
    }
}

/// What a reader knows of an image, beside its shape and its values.
#[derive(Default)]
pub(super) struct Description {
    /// Whether the values were stored as integers or truth values.
    pub are_integers: bool,
    /// How the file was read, if it could have meant something else.
    pub note: Option<String>,
    pub size: VoxelSize,
}

pub(super) trait Receiver {
    /// Learns the shape of the whole image, and returns which slices it wants.
    fn begin(&mut self, shape: &[usize]) -> Result<Range<usize>, String>;
    /// Takes the next values, in row-major order.
    fn take(&mut self, values: &[f64]) -> Result<(), String>;
}

/// Hands over the wanted slices of an array that has been read whole.
pub(super) fn hand_over(numbers: Numbers, receiver: &mut dyn Receiver) -> Result<Description, String> {
    let (Numbers { mut values, are_integers, note }, size) = (numbers, VoxelSize::default());
    let wanted = receiver.begin(values.shape())?;
    if values.ndim() > 0 {
        values.slice_axis_inplace(Axis(0), wanted.into());
    }
    hand_over_all(values.view(), receiver).map(|()| Description { are_integers, note, size })
}

/// Hands over an array of any memory order.
pub(super) fn hand_over_all(values: ArrayViewD<f64>, receiver: &mut dyn Receiver) -> Result<(), String> {
    match values.as_slice() {
        Some(all) => receiver.take(all),
        None => values.rows().into_iter().try_for_each(|row| receiver.take(&row.to_vec())),
    }
}

/// One of several ranks, and their number.
#[derive(Clone, Copy, Debug)]
pub(super) struct Part(pub usize, pub usize);

impl Part {
    pub const WHOLE: Self = Self(0, 1);

    /// This rank's share of some slices. Cuts are even where there is room, so that they split no block of an aggregation.
    pub fn of(self, slices: usize) -> Result<Range<usize>, String> {
        let Self(rank, ranks) = self;
        let cut = |rank: usize| match (slices as u128 * rank as u128 / ranks as u128) as usize {
            cut if rank < ranks && slices >= 4 * ranks => cut.next_multiple_of(2),
            cut => cut,
        };
        match ranks == 1 || ranks <= slices {
            true => Ok(cut(rank)..cut(rank + 1)),
            false => Err(format!("has {slices} slices, which is not one for each of {ranks} ranks; use fewer")),
        }
    }

    /// The same of an image, with the shape of that share.
    pub fn of_image(self, shape: &[usize]) -> Result<(Range<usize>, Vec<usize>), String> {
        let (own, mut shape) = (self.of(shape.first().copied().unwrap_or(1))?, shape.to_vec());
        shape.iter_mut().take(1).for_each(|slices| *slices = own.len());
        Ok((own, shape))
    }
}

/// Gathers a part of an image into an array.
pub(super) struct Collector<'a> {
    limit: Limit<'a>,
    part: Part,
    shape: Vec<usize>,
    values: Vec<f64>,
}

impl<'a> Collector<'a> {
    pub fn new(limit: Limit<'a>, part: Part) -> Self {
        Self { limit, part, shape: Vec::new(), values: Vec::new() }
    }

    pub fn finish(self) -> ArrayD<f64> {
        ArrayD::from_shape_vec(self.shape, self.values).expect("the reader has given all that was wanted")
    }
}

impl Receiver for Collector<'_> {
    fn begin(&mut self, shape: &[usize]) -> Result<Range<usize>, String> {
        let wanted;
        (wanted, self.shape) = self.part.of_image(shape)?;
        self.values = self.limit.reserve(&self.shape)?;
        Ok(wanted)
    }

    fn take(&mut self, values: &[f64]) -> Result<(), String> {
        self.values.extend(values);
        Ok(())
    }
}
