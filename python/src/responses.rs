//! What takes further solves on a solver's levels: the capacitance matrix, and sensitivities.
//!
//! A solve that fails is returned as its last iterate and its report, from which the Python half raises the error.

use std::collections::BTreeMap;

use numpy::IntoPyArray;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::convert::{Input, Setup, raised};
use crate::{Solver, detached, exclusive, finished, observed};

/// Whether all the solves converged, and then the result or else the failed solve.
type Outcome<'py> = PyResult<(bool, Bound<'py, PyAny>)>;

fn failed(py: Python<'_>, error: vcycle::Error) -> Outcome<'_> {
    Ok((false, finished(py, Err(error))?.into_bound_py_any(py)?))
}

#[derive(FromPyObject)]
pub enum Goal<'py> {
    Field(Input<'py>),
    Outflows(BTreeMap<String, f64>),
}

#[pyfunction]
pub fn capacitance<'py>(py: Python<'py>, solver: &Solver, callback: Option<Py<PyAny>>) -> Outcome<'py> {
    let (solver, _) = &mut *exclusive(&solver.0)?;
    match observed(py, callback, |observer| solver.capacitance_observed(|_, progress| observer(progress)))? {
        Ok(found) => Ok((true, (found.matrix.into_pyarray(py), found.notes).into_bound_py_any(py)?)),
        Err(error) => failed(py, error),
    }
}

#[pyfunction]
pub fn sensitivities<'py>(py: Python<'py>, solver: &Solver, setup: Setup, u: Input, goal: Goal) -> Outcome<'py> {
    let (problem, (solver, names)) = (setup.problem().map_err(raised)?, &mut *exclusive(&solver.0)?);
    let u = u.field(names).map_err(raised)?;
    let found = match &goal {
        Goal::Field(weights) => {
            let weights = weights.field(names).map_err(raised)?;
            detached(py, || solver.sensitivities(&problem, u, weights))
        }
        Goal::Outflows(weights) => {
            let weights: Vec<_> = weights.iter().map(|(name, &weight)| (name.as_str(), weight)).collect();
            detached(py, || solver.outflow_sensitivities(&problem, u, &weights))
        }
    };
    let vcycle::Sensitivities { f, k, c, boundary, .. } = match found {
        Ok(found) => found,
        Err(error) => return failed(py, error),
    };
    let k: Vec<_> = k.into_iter().map(|field| field.into_pyarray(py)).collect();
    let boundary: BTreeMap<_, _> = boundary.into_iter().map(|(name, field)| (name, field.into_pyarray(py))).collect();
    Ok((true, (f.into_pyarray(py), k, c.into_pyarray(py), boundary).into_bound_py_any(py)?))
}
