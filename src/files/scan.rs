//! Reads a scan of a material as a laboratory has it: one image, a folder of slices, or raw voxels.

use std::ops::Range;
use std::path::{Path, PathBuf};

use ndarray::ArrayD;

use super::slices::{Channel, Collector, Description, Part, Receiver, Source};
use super::{Limit, folder, npy, read_slices, refuse};
use crate::effective::{Classes, Image, Phases, Sample};
use crate::problem::{Error, Event, Result};

/// A file of directions with no more bytes than this may hold a single one, and so is read whole by every rank.
const SMALL_FILE: usize = 4096;

/// Where a scan is, and how to read it. It may be a file of any format that [`read_field`](super::read_field) takes, a folder with
/// one such file for each slice, or raw voxels.
///
/// ```no_run
/// use vcycle::{Options, Phases, files::Scan};
/// let phases = Phases::new().phase(0.0..=89.0, 0.6).phase(90.0..=255.0, 2.5);
/// let sample = Scan::new("rock.raw").shape([300, 400, 400]).dtype("uint8").read(&phases)?;
/// println!("{:?}", sample.spacing([4.0, 1.0, 1.0]).conductivity(&Options::new())?.conductivity);
/// # Ok::<(), vcycle::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Scan {
    path: PathBuf,
    shape: Option<Vec<usize>>,
    dtype: Option<String>,
    channel: Channel,
    directions: Option<PathBuf>,
    part: Part,
}

/// Sorts the values of a rank's slices into their classes as they are read.
struct Labels {
    classes: Classes,
    part: Part,
    image: Option<Image>,
}

impl Receiver for Labels {
    fn begin(&mut self, shape: &[usize]) -> Result<Range<usize>, String> {
        let (own, own_shape) = self.part.of_image(shape)?;
        Limit(None).check(&own_shape)?;
        self.image = Some(Image::new(shape, own.clone(), self.classes.clone()).map_err(|error| error.to_string())?);
        Ok(own)
    }

    fn take(&mut self, values: &[f64]) -> Result<(), String> {
        self.image.as_mut().expect("the reader has begun").push(values).map_err(|error| error.to_string())
    }
}

impl Scan {
    /// The scan in a file or a folder. In a folder the slices come in the natural order of their names, with s2 before s10.
    pub fn new(path: impl AsRef<Path>) -> Self {
        let (path, channel) = (path.as_ref().into(), Channel::Unchosen);
        Self { path, shape: None, dtype: None, channel, directions: None, part: Part::WHOLE }
    }

    /// Takes the file for raw voxels of this shape, with no header and the last index fastest.
    pub fn shape(mut self, shape: impl Into<Vec<usize>>) -> Self {
        self.shape = Some(shape.into());
        self
    }

    /// Sets the type of raw voxels by NumPy's name, such as `uint16`, or `>u2` if they are big-endian. The default is `uint8`.
    pub fn dtype(mut self, dtype: &str) -> Self {
        self.dtype = Some(dtype.into());
        self
    }

    /// Reads one of several channels or colours, counting from 0.
    pub fn channel(mut self, channel: usize) -> Self {
        self.channel = Channel::Chosen(channel);
        self
    }

    /// Reads the [directions](Sample::directions) of the fibres from a further file.
    pub fn directions(mut self, path: impl AsRef<Path>) -> Self {
        self.directions = Some(path.as_ref().into());
        self
    }

    /// Reads only the slices of one rank among several. The command uses this, and it is not stable.
    #[cfg(feature = "mpi")]
    #[doc(hidden)]
    pub fn part(self, rank: usize, ranks: usize) -> Self {
        Self { part: Part(rank, ranks), ..self }
    }

    /// Reads the sample. With phases, or if the scan holds integers, those are [labels](Sample::from_labels), and otherwise
    /// they are k itself.
    pub fn read(&self, phases: &Phases) -> Result<Sample> {
        if self.shape.is_none() && self.dtype.is_some() {
            return Err(Error::invalid("dtype", "is for raw voxels, which need --shape too (shape in Python)"));
        }
        let mut labels = Labels { classes: Classes::new(phases)?, part: self.part, image: None };
        let Description { are_integers, note, size } = match self.path.is_dir() {
            true => self.read_folder(&mut labels)?,
            false => self.read_file(&self.path, self.shape.as_deref(), &mut labels)?,
        };
        let mut image = labels.image.expect("the reader has begun");
        image.are_labels = are_integers;
        let mut sample = Sample::of(image)?;
        sample.spacing = size.resolved(sample.shape().len());
        sample.events.extend(note.map(Event::DoubtfulFile));
        let directions = self.directions.as_ref().map(|path| self.read_directions(path, sample.shape())).transpose()?;
        Ok(directions.into_iter().fold(sample, Sample::directions))
    }

    fn read_file(&self, path: &Path, raw_shape: Option<&[usize]>, receiver: &mut dyn Receiver) -> Result<Description> {
        let source = Source::open(path)?;
        let Some(shape) = raw_shape else { return read_slices(path, &source, (Limit(None), self.channel), receiver) };
        let header =
            self.channel.among(1).and_then(|_| npy::Header::of_raw(shape, self.dtype.as_deref(), source.len()));
        header.and_then(|header| header.read(&source, receiver)).map_err(|reason| refuse(path, None, reason))
    }

    fn read_folder(&self, receiver: &mut dyn Receiver) -> Result<Description> {
        let fault = |reason: String| refuse(&self.path, None, reason);
        let (files, note) = folder::slices(&self.path, self.shape.is_some()).map_err(fault)?;
        let raw_shape = match self.shape.as_deref() {
            Some(&[slices, _, _]) if slices != files.len() => {
                return Err(fault(format!("has {} slices, but --shape says {slices}", files.len())));
            }
            Some([_, rest @ ..]) if rest.len() == 2 => Some(rest),
            other => other,
        };
        let (own, mut shape) = (&files[self.part.of(files.len()).map_err(fault)?], None);
        let mut whole = Description { are_integers: true, note, ..Description::default() };
        for path in own {
            let mut slice = Collector::new(Limit(None), Part::WHOLE);
            let Description { are_integers, note, mut size } = self.read_file(path, raw_shape, &mut slice)?;
            let slice = slice.finish();
            let (&[rows, columns] | &[1, rows, columns]) = slice.shape() else {
                return Err(refuse(
                    path,
                    None,
                    format!("has shape {:?}, but a file in a folder must be one slice", slice.shape()),
                ));
            };
            if shape.is_none() {
                receiver.begin(&[files.len(), rows, columns]).map_err(fault)?;
                whole.size = std::mem::take(&mut size);
            }
            let first = *shape.get_or_insert([rows, columns]);
            if first != [rows, columns] {
                let (name, found) = (folder::name(&own[0]), [rows, columns]);
                return Err(refuse(
                    path,
                    None,
                    format!("has shape {found:?}, but {name} has {first:?}; move it away if it is no slice"),
                ));
            }
            (whole.are_integers, whole.note) = (whole.are_integers && are_integers, whole.note.or(note));
            receiver.take(slice.as_slice().expect("it was collected in order")).map_err(fault)?;
        }
        Ok(whole)
    }

    /// Reads one direction for the whole image, or else those of this rank's slices.
    fn read_directions(&self, path: &Path, shape: &[usize]) -> Result<ArrayD<f64>> {
        let (source, needed) = (Source::open(path)?, [shape, &[shape.len()]].concat());
        let read = |part: Part| {
            let mut directions = Collector::new(Limit(None), part);
            read_slices(path, &source, (Limit(None), Channel::Only), &mut directions).map(|_| directions.finish())
        };
        if source.len() <= SMALL_FILE {
            let all = read(Part::WHOLE)?;
            if all.len() == shape.len() {
                return Ok(all.flatten().into_owned().into_dyn());
            }
        }
        let (own, own_shape) = (read(self.part)?, self.part.of_image(&needed).unwrap_or_default().1);
        if own.shape() != own_shape {
            let reason =
                format!("must have the shape {needed:?}, or hold {} numbers if all fibres run one way", shape.len());
            return Err(refuse(path, None, reason));
        }
        Ok(own)
    }
}
