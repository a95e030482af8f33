//! The effective conductivity of an image.

use std::path::PathBuf;

use numpy::{IntoPyArray, PyReadonlyArray1, PyReadonlyArrayDyn};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyIterator};
use vcycle::files::Scan;
use vcycle::{Error, Phases, Sample};

use crate::convert::{options, raised, report};
use crate::{detached, observed};

#[derive(FromPyObject)]
pub enum Image<'py> {
    /// The path, the shape and type of raw voxels, and the channel.
    File(PathBuf, Option<Vec<usize>>, Option<String>, Option<usize>),
    /// The shape, and the labels in pieces, so that they are never all held in f64.
    Labels(Vec<usize>, Bound<'py, PyIterator>),
    K(PyReadonlyArrayDyn<'py, f64>),
}

/// The first and the last label of a range.
type Labels = (f64, f64);

#[derive(FromPyObject)]
pub struct Request<'py> {
    phases: Vec<(Labels, f64, f64)>,
    contact: Vec<(Labels, Labels, f64)>,
    periodic: bool,
    spacing: Option<Vec<f64>>,
    directions: Option<PyReadonlyArrayDyn<'py, f64>>,
    axes: Option<Vec<usize>>,
    fields: bool,
}

fn read(py: Python, image: Image, phases: &Phases) -> PyResult<vcycle::Result<Sample>> {
    Ok(match image {
        Image::K(values) => Ok(Sample::new(values.as_array().to_owned())),
        Image::Labels(shape, pieces) => {
            let mut failure = None;
            let pieces = pieces.map(|piece| Ok(piece?.extract::<PyReadonlyArray1<f64>>()?.as_array().to_vec()));
            let labels = pieces.map_while(|piece: PyResult<_>| piece.map_err(|error| failure = Some(error)).ok());
            let sample = Sample::from_phases(&shape, labels.flatten(), phases);
            failure.map_or(Ok(sample), Err)?
        }
        Image::File(path, shape, dtype, channel) => {
            let scan =
                dtype.as_deref().into_iter().fold(shape.into_iter().fold(Scan::new(path), Scan::shape), Scan::dtype);
            detached(py, || channel.into_iter().fold(scan, Scan::channel).read(phases))
        }
    })
}

impl Request<'_> {
    fn sample(self, py: Python, image: Image) -> PyResult<Sample> {
        let range = |(first, last): Labels| first..=last;
        let phases = self
            .phases
            .iter()
            .fold(Phases::new(), |all, &(labels, along, across)| all.fibres(range(labels), along, across));
        let phases = self
            .contact
            .iter()
            .fold(phases, |all, &(these, those, resistance)| all.contact(range(these), range(those), resistance));
        let sample = read(py, image, &phases)?.map_err(raised)?.periodic(self.periodic);
        let sample = self
            .spacing
            .into_iter()
            .fold(sample.keep_fields(if self.fields { usize::MAX } else { 0 }), Sample::spacing);
        let sample = self.directions.iter().fold(sample, |sample, all| sample.directions(all.as_array().to_owned()));
        Ok(self.axes.into_iter().fold(sample, Sample::axes))
    }
}

/// Returns the fields of the result, or else the last iterate and the report of a solve that failed.
#[pyfunction]
pub fn conductivity<'py>(
    py: Python<'py>,
    image: Image,
    request: Request,
    settings: &Bound<PyDict>,
    callback: Option<Py<PyAny>>,
) -> PyResult<Bound<'py, PyDict>> {
    let (sample, options, items) = (request.sample(py, image)?, options(settings)?, PyDict::new(py));
    match observed(py, callback, |observer| sample.conductivity_observed(&options, |_, progress| observer(progress)))? {
        Ok(found) => {
            let reports =
                found.reports.iter().map(|solved| solved.as_ref().map(|solved| report(py, solved)).transpose());
            items.set_item("reports", reports.collect::<PyResult<Vec<_>>>()?)?;
            items.set_item("conductivity", found.conductivity)?;
            items.set_item("notes", found.notes)?;
            items.set_item("porosity", found.porosity)?;
            items.set_item("tortuosity", found.tortuosity)?;
            items.set_item("tensor", found.tensor)?;
            items.set_item("spacing", found.spacing)?;
            for (name, fields) in [("potential", found.potential), ("flux", found.flux)] {
                items.set_item(name, Vec::from_iter(fields.into_iter().map(|field| Some(field?.into_pyarray(py)))))?;
            }
        }
        Err(Error::NotConverged(last)) => {
            items.set_item("report", report(py, &last.report)?)?;
            items.set_item("u", last.u.into_pyarray(py))?;
        }
        Err(error) => return Err(raised(error)),
    }
    Ok(items)
}
