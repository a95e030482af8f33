//! The effective conductivity of an image.

use std::path::PathBuf;

use numpy::PyReadonlyArrayDyn;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use vcycle::{Error, Sample};

use crate::convert::{options, raised, report};
use crate::{detached, observed};

#[derive(FromPyObject)]
pub enum Image<'py> {
    /// The values, and whether they are labels rather than k.
    Array(PyReadonlyArrayDyn<'py, f64>, bool),
    File(PathBuf),
}

/// Returns the fields of the result, or else the last iterate and the report of a solve that failed.
#[pyfunction]
pub fn conductivity<'py>(
    py: Python<'py>,
    image: Image,
    phases: Vec<(f64, f64)>,
    is_periodic: bool,
    settings: &Bound<PyDict>,
    callback: Option<Py<PyAny>>,
) -> PyResult<Bound<'py, PyDict>> {
    let sample = match image {
        Image::Array(values, true) => Sample::from_labels(values.as_array().to_owned(), &phases),
        Image::Array(values, false) => Ok(Sample::new(values.as_array().to_owned())),
        Image::File(path) => detached(py, || vcycle::files::read_sample(path, &phases)),
    };
    let (sample, options, items) = (sample.map_err(raised)?.periodic(is_periodic), options(settings)?, PyDict::new(py));
    match observed(py, callback, |observer| sample.conductivity_observed(&options, |_, progress| observer(progress)))? {
        Ok(found) => {
            let reports =
                found.reports.iter().map(|solved| solved.as_ref().map(|solved| report(py, solved)).transpose());
            items.set_item("reports", reports.collect::<PyResult<Vec<_>>>()?)?;
            items.set_item("conductivity", found.conductivity)?;
            items.set_item("notes", found.notes)?;
            items.set_item("porosity", found.porosity)?;
            items.set_item("tortuosity", found.tortuosity)?;
        }
        Err(Error::NotConverged(last)) => {
            items.set_item("report", report(py, &last.report)?)?;
            items.set_item("u", numpy::IntoPyArray::into_pyarray(last.u, py))?;
        }
        Err(error) => return Err(raised(error)),
    }
    Ok(items)
}
