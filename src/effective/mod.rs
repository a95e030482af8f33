//! The effective conductivity of an image of a material.

mod image;
mod material;
mod percolation;
mod phases;
mod solves;

use std::ops::ControlFlow;

use ndarray::{Array, ArrayD, Dimension};

pub(crate) use self::image::Image;
pub(crate) use self::phases::Classes;
pub use self::phases::Phases;
use crate::problem::{Error, Event, Options, Progress, Report, Result};
use crate::runtime::Team;

/// Labels are sorted into their classes this many at a time.
const BATCH: usize = 4096;

/// An image of a material in one to three dimensions.
///
/// ```
/// use vcycle::{Options, Sample, ndarray::Array2};
/// let layers = Array2::from_shape_fn((40, 40), |(row, _)| if row < 20 { 1.0 } else { 3.0 });
/// let found = Sample::new(layers).conductivity(&Options::new())?;
/// assert!((found.conductivity[0] - 1.5).abs() < 1e-6 && (found.conductivity[1] - 2.0).abs() < 1e-6);
/// # Ok::<(), vcycle::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Sample {
    pub(crate) image: Image,
    is_periodic: bool,
    /// The size of a voxel, and a note if that comes from a file.
    pub(crate) spacing: (Vec<f64>, Option<String>),
    directions: Option<ArrayD<f64>>,
    axes: Option<Vec<usize>>,
    solves_with_fields: usize,
    /// What the user should know of how the file was read.
    pub(crate) events: Vec<Event>,
}

/// The transport properties of a [`Sample`]. Each list has an entry for each of its axes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EffectiveConductivity {
    /// The mean flux over the mean gradient along each axis. It is zero along an axis that no path spans, and NaN along one
    /// that was [left out](Sample::axes).
    pub conductivity: Vec<f64>,
    /// The share of the voxels with k > 0.
    pub porosity: f64,
    /// The mean k along each axis over its conductivity, or `None` if the axis is blocked or was left out.
    pub tortuosity: Vec<Option<f64>>,
    /// The whole effective conductivity of a periodic sample, which is symmetric. An entry is NaN if both of its axes were
    /// left out.
    pub tensor: Option<Vec<Vec<f64>>>,
    /// The size of a voxel that was used.
    pub spacing: Vec<f64>,
    /// The potential under a unit drop along each axis, if it was [kept](Sample::keep_fields).
    pub potential: Vec<Option<ArrayD<f64>>>,
    /// Its flux at the centres of the voxels, with the components along a further, last axis.
    pub flux: Vec<Option<ArrayD<f64>>>,
    /// The report of the solve along each axis. A blocked one needs none.
    pub reports: Vec<Option<Report>>,
    /// Input that had no effect, whether labels were taken for k itself, and what a file was taken to declare.
    pub notes: Vec<String>,
}

impl Sample {
    /// A sample with this k in each voxel. Zero insulates.
    pub fn new<D: Dimension>(k: Array<f64, D>) -> Self {
        let k = if k.is_standard_layout() { k } else { k.as_standard_layout().into_owned() };
        let (shape, len) = (k.shape().to_vec(), k.len());
        let (mut values, first) = k.into_raw_vec_and_offset();
        values.drain(..first.unwrap_or(0));
        values.truncate(len);
        Self::around(Image::of_k(shape, values))
    }

    fn around(image: Image) -> Self {
        let (spacing, events) = ((vec![1.0], None), Vec::new());
        Self { image, is_periodic: false, spacing, directions: None, axes: None, solves_with_fields: 0, events }
    }

    /// A sample of an image that has all its slices. The phases are checked against it at once, unless other ranks have the rest.
    pub(crate) fn of(image: Image) -> Result<Self> {
        if image.shape.first().is_none_or(|&slices| slices == image.slices.len()) {
            image.meaning(Team::ALONE)?;
        }
        Ok(Self::around(image))
    }

    /// A sample whose voxels hold labels. Each of `phases` is a label and its k, and labels that are not named insulate.
    ///
    /// Without phases, an image of zero and one other value has k = 0 and 1, and any other holds k itself.
    pub fn from_labels<D: Dimension>(labels: Array<f64, D>, phases: &[(f64, f64)]) -> Result<Self> {
        Self::from_phases(labels.shape(), labels.iter().copied(), &Phases::of_labels(phases))
    }

    /// A sample of this shape, with its labels in row-major order. It keeps a byte for each of them.
    pub fn from_phases(shape: &[usize], labels: impl IntoIterator<Item = f64>, phases: &Phases) -> Result<Self> {
        let mut image = Image::new(shape, 0..shape.first().copied().unwrap_or(1), Classes::new(phases)?)?;
        let (mut labels, mut batch, mut left) = (labels.into_iter(), Vec::new(), image.len());
        while left > 0 {
            batch.clear();
            batch.extend(labels.by_ref().take(left.min(BATCH)));
            if batch.is_empty() {
                break;
            }
            image.push(&batch)?;
            left -= batch.len();
        }
        if left > 0 || labels.next().is_some() {
            return Err(Error::invalid("the sample", format!("needs one label for each of its {shape:?} voxels")));
        }
        Self::of(image)
    }

    /// The number of voxels along each axis.
    pub fn shape(&self) -> &[usize] {
        &self.image.shape
    }

    /// Sets whether the sample is one period of the material. It then gets a jump across a periodic box, rather than a
    /// unit drop between two faces with the other sides insulated.
    pub fn periodic(mut self, is_periodic: bool) -> Self {
        self.is_periodic = is_periodic;
        self
    }

    /// Sets the size of a voxel along each axis, or one size for all. The default is what a file declares, or else 1.
    pub fn spacing(mut self, spacing: impl Into<Vec<f64>>) -> Self {
        self.spacing = (spacing.into(), None);
        self
    }

    /// Sets the way that the [fibres](Phases::fibres) run: one vector with a component for each axis, or such a vector for each
    /// voxel along a further, last axis. Its length does not matter.
    pub fn directions<D: Dimension>(mut self, directions: Array<f64, D>) -> Self {
        self.directions = Some(directions.into_dyn());
        self
    }

    /// Solves along only these axes.
    pub fn axes(mut self, axes: impl Into<Vec<usize>>) -> Self {
        self.axes = Some(axes.into());
        self
    }

    /// Keeps the potential and the flux of the first so many solves.
    pub fn keep_fields(mut self, solves: usize) -> Self {
        self.solves_with_fields = solves;
        self
    }

    /// Solves once along each axis.
    pub fn conductivity(&self, options: &Options) -> Result<EffectiveConductivity> {
        self.conductivity_observed(options, |_, _| ControlFlow::Continue(()))
    }

    /// The same, calling `observer` with the axis and the progress of its solve, as
    /// [`Solver::solve_observed`](crate::Solver::solve_observed) does.
    pub fn conductivity_observed(
        &self,
        options: &Options,
        mut observer: impl FnMut(usize, &Progress) -> ControlFlow<()>,
    ) -> Result<EffectiveConductivity> {
        self.solve(&|problem, _| Ok(problem), options, &mut observer)
    }
}
