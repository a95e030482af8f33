//! The voxels of a sample, as they are kept once they have been read: a byte each, unless they hold k itself.

use std::borrow::Cow;
use std::ops::Range;

use super::phases::Classes;
use crate::problem::{Error, Event, Result};
use crate::runtime::{Team, memory};

/// The class of each voxel, or its k.
#[derive(Clone, Debug)]
pub(super) enum Voxels {
    Narrow(Vec<u8>),
    Wide(Vec<u32>),
    Values(Vec<f64>),
}

/// Some slices of an image, in row-major order. A slice is all the voxels with one first index.
#[derive(Clone, Debug)]
pub(crate) struct Image {
    /// The shape of the whole image.
    pub shape: Vec<usize>,
    pub slices: Range<usize>,
    /// Whether the values are labels even if there are no phases.
    pub are_labels: bool,
    pub(super) classes: Classes,
    /// Without phases, zero has the class 0 and [`Self::example`] the class 1, until a third value comes.
    voxels: Voxels,
    occurs: Vec<bool>,
    /// The first label that is not zero, if there has been one.
    example: f64,
}

/// What the ranks together have found an image to mean.
pub(super) struct Meaning<'i> {
    pub voxels: Cow<'i, Voxels>,
    /// The k along and across the fibres for each class that occurs.
    pub k: Vec<[f64; 2]>,
    pub notes: Vec<String>,
}

fn room<T>(len: usize) -> Result<Vec<T>> {
    memory::check(len as f64 * size_of::<T>() as f64).map(|()| Vec::with_capacity(len))
}

impl Image {
    /// An image whose slices are still to be [pushed](Self::push).
    pub fn new(shape: &[usize], slices: Range<usize>, classes: Classes) -> Result<Self> {
        let (count, voxels) = (classes.k.len().max(2), Voxels::Narrow(Vec::new()));
        let mut image = Self {
            shape: shape.into(),
            slices,
            are_labels: true,
            classes,
            voxels,
            occurs: vec![false; count],
            example: 0.0,
        };
        image.voxels = if count <= 256 { Voxels::Narrow(room(image.len())?) } else { Voxels::Wide(room(image.len())?) };
        Ok(image)
    }

    /// A whole image of k itself.
    pub(super) fn of_k(shape: Vec<usize>, k: Vec<f64>) -> Self {
        let (slices, voxels) = (0..shape.first().copied().unwrap_or(1), Voxels::Values(k));
        let classes = Classes::new(&Default::default()).expect("there are no phases to refuse");
        Self { shape, slices, are_labels: false, classes, voxels, occurs: vec![false; 2], example: 0.0 }
    }

    /// The shape of the slices that are here.
    pub(super) fn own_shape(&self) -> Vec<usize> {
        [self.slices.len()].into_iter().chain(self.shape.iter().skip(1).copied()).collect()
    }

    pub(super) fn len(&self) -> usize {
        self.own_shape().into_iter().fold(1, usize::saturating_mul)
    }

    /// Takes the next labels.
    pub fn push(&mut self, labels: &[f64]) -> Result<()> {
        for run in labels.chunk_by(|a, b| a == b) {
            let label = run[0];
            self.example = if self.example == 0.0 { label } else { self.example };
            let class = if self.classes.has_phases() { self.classes.of(label) } else { usize::from(label != 0.0) };
            let is_binary = label == 0.0 || (label == self.example && label.is_finite());
            if !self.classes.has_phases() && !is_binary && !matches!(self.voxels, Voxels::Values(_)) {
                self.voxels = self.as_values()?;
            }
            self.occurs[class] = true;
            match &mut self.voxels {
                Voxels::Narrow(all) => all.resize(all.len() + run.len(), class as u8),
                Voxels::Wide(all) => all.resize(all.len() + run.len(), class as u32),
                Voxels::Values(all) => all.extend(run),
            }
        }
        Ok(())
    }

    /// The values so far of an image of zero and one other value.
    fn as_values(&self) -> Result<Voxels> {
        let Voxels::Narrow(classes) = &self.voxels else { unreachable!("there are only two classes") };
        let mut values = room(self.len())?;
        values.extend(classes.iter().map(|&class| [0.0, self.example][usize::from(class)]));
        Ok(Voxels::Values(values))
    }

    /// Decides what the values mean, which may depend on the slices of other ranks.
    pub(super) fn meaning(&self, team: &Team) -> Result<Meaning<'_>> {
        let mut flags = Vec::from_iter(self.occurs.iter().map(|&occurs| f64::from(occurs)));
        team.reduce(&mut [], &mut flags);
        let occurs = Vec::from_iter(flags.into_iter().map(|flag| flag > 0.0));
        let has_values = matches!(self.voxels, Voxels::Values(_));
        let [any_values, any_fractions] = team.any_of([has_values, !self.are_labels]);
        let [least, greatest] = team.range(if self.example == 0.0 { [f64::MAX, f64::MIN] } else { [self.example; 2] });
        let example = if least > greatest { 0.0 } else { least };
        team.check()?;
        let mut voxels = Cow::Borrowed(&self.voxels);
        if self.classes.has_phases() {
            let reason = || format!("no voxel has any of these labels; the image has {example}, for example");
            let notes = self.classes.unused(&occurs).ok_or_else(|| Error::invalid("phase", reason()))?;
            let k = self.classes.k.iter().zip(occurs).map(|(&k, occurs)| if occurs { k } else { [0.0; 2] }).collect();
            return Ok(Meaning { voxels, k, notes });
        }
        let has_more_values = any_values || least < greatest;
        if !any_fractions && occurs[0] && !has_more_values {
            return Ok(Meaning { voxels, k: vec![[0.0; 2], [1.0; 2]], notes: Vec::new() });
        } else if !has_values && (has_more_values || example < 0.0) {
            voxels = Cow::Owned(self.as_values()?);
        }
        let notes = Vec::from_iter((!any_fractions).then(|| Event::LabelsTakenForK.to_string()));
        Ok(Meaning { voxels, k: vec![[0.0; 2], [example; 2]], notes })
    }

    /// The index in the whole image of one of the voxels that are here.
    pub(super) fn index_of(&self, offset: usize) -> Vec<usize> {
        let stride = |axis: usize| self.shape[axis + 1..].iter().product::<usize>();
        let offset = offset + self.slices.start * stride(0);
        (0..self.shape.len()).map(|axis| offset / stride(axis) % self.shape[axis]).collect()
    }
}
