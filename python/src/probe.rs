//! Solutions at any points, and point sources.

use numpy::{IntoPyArray, PyArray1, PyArray2, PyReadonlyArray1, PyReadonlyArray2};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use vcycle::Fields;

use crate::convert::{Input, Setup, raised};
use crate::{Array, detached};

type Samples<'py> = (Bound<'py, PyArray1<f64>>, Bound<'py, PyArray2<f64>>);

/// It keeps a pool of its own, since the global one would not survive a fork and a new one would outlast a small call.
#[pyclass(frozen, module = "vcycle._native")]
pub struct Probe(vcycle::Probe, Fields, rayon::ThreadPool);

#[pymethods]
impl Probe {
    #[new]
    fn new(py: Python, setup: Setup, settings: &Bound<PyDict>) -> PyResult<Self> {
        let threads = settings.get_item("threads")?.map_or(Ok(0), |threads| threads.extract())?;
        let (problem, pool) = (
            setup.problem().map_err(raised)?,
            detached(py, || rayon::ThreadPoolBuilder::new().num_threads(threads).build()),
        );
        let pool = pool.map_err(|error| PyRuntimeError::new_err(error.to_string()))?;
        let probe = detached(py, || pool.install(|| vcycle::Probe::new(&problem))).map_err(raised)?;
        Ok(Self(probe, setup.names().map_err(raised)?, pool))
    }

    fn sample<'py>(&self, py: Python<'py>, u: Input, points: PyReadonlyArray2<f64>) -> PyResult<Samples<'py>> {
        let (u, points) = (u.field(&self.1).map_err(raised)?, points.as_array());
        let samples = detached(py, || self.2.install(|| self.0.sample(u, &points))).map_err(raised)?;
        Ok((samples.u.into_pyarray(py), samples.gradient.into_pyarray(py)))
    }

    fn point_sources<'py>(
        &self,
        py: Python<'py>,
        points: PyReadonlyArray2<f64>,
        rates: PyReadonlyArray1<f64>,
    ) -> PyResult<Array<'py>> {
        let (points, rates) = (points.as_array(), rates.as_array());
        Ok(detached(py, || self.0.point_sources(&points, &rates)).map_err(raised)?.into_pyarray(py))
    }
}
