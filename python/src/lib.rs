//! The native half of the Python package. Its Python half shapes the arguments and the results.

mod convert;
mod probe;
mod responses;
mod sample;

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use numpy::{IntoPyArray, PyArrayDyn, PyReadonlyArrayDyn, ToPyArray};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use vcycle::{Error, Fields, Progress, collocation};

use self::convert::{Input, Setup, options, raised, report};

type Array<'py> = Bound<'py, PyArrayDyn<f64>>;
type Outflows = Vec<(String, f64)>;

/// Waiting for the lock while holding the GIL could deadlock, so sharing is refused.
fn exclusive<T>(mutex: &Mutex<T>) -> PyResult<MutexGuard<'_, T>> {
    mutex.try_lock().map_err(|_| PyRuntimeError::new_err("this solver is already running; give each thread its own"))
}

/// Runs work without the GIL, and without any floating-point traps that another extension has turned on.
fn detached<R: Send>(py: Python, work: impl FnOnce() -> R + Send) -> R {
    py.detach(|| vcycle::with_default_floats(work))
}

/// Runs a solve without the GIL, taking it back now and then for Ctrl-C and for the callback.
fn observed<R: Send>(
    py: Python,
    callback: Option<Py<PyAny>>,
    solve: impl FnOnce(&mut dyn FnMut(&Progress) -> ControlFlow<()>) -> R + Send,
) -> PyResult<R> {
    let (mut checked, mut raised) = (Instant::now(), None);
    let mut observer = |progress: &Progress| {
        if callback.is_none() && checked.elapsed() < Duration::from_millis(100) {
            return ControlFlow::Continue(());
        }
        checked = Instant::now();
        let stops = Python::attach(|py| {
            py.check_signals()?;
            callback.as_ref().map_or(Ok(false), |callback| {
                callback.call1(py, (progress.iteration, progress.residual))?.is_truthy(py)
            })
        });
        if stops.map_err(|error| raised = Some(error)).unwrap_or(true) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    };
    let result = detached(py, || solve(&mut observer));
    raised.map_or(Ok(result), Err)
}

/// The answer and the report. The Python half raises the error of a solve that did not converge.
fn finished(py: Python<'_>, result: vcycle::Result<vcycle::Solution>) -> PyResult<(Array<'_>, Bound<'_, PyDict>)> {
    let solution = match result {
        Err(Error::NotConverged(last)) => *last,
        result => result.map_err(raised)?,
    };
    Ok((solution.u.into_pyarray(py), report(py, &solution.report)?))
}

#[pyclass(frozen, module = "vcycle._native")]
struct Solver(Mutex<(vcycle::Solver, Fields)>);

#[pymethods]
impl Solver {
    #[new]
    fn new(py: Python, setup: Setup, settings: &Bound<PyDict>) -> PyResult<Self> {
        let (problem, options) = (setup.problem().map_err(raised)?, options(settings)?);
        let solver = detached(py, || vcycle::Solver::new(&problem, &options)).map_err(raised)?;
        Ok(Self((solver, setup.names().map_err(raised)?).into()))
    }

    fn update(&self, py: Python, setup: Setup, values_only: bool) -> PyResult<()> {
        let (problem, (solver, names)) = (setup.problem().map_err(raised)?, &mut *exclusive(&self.0)?);
        detached(py, || if values_only { solver.update_values(&problem) } else { solver.update(&problem) })
            .map_err(raised)?;
        *names = setup.names().map_err(raised)?;
        Ok(())
    }

    fn solve<'py>(
        &self,
        py: Python<'py>,
        f: Input,
        guess: Option<Input>,
        callback: Option<Py<PyAny>>,
    ) -> PyResult<(Array<'py>, Bound<'py, PyDict>)> {
        let (solver, names) = &mut *exclusive(&self.0)?;
        let guess = guess.as_ref().map(|guess| guess.field(names)).transpose().map_err(raised)?;
        let f = f.field(names).map_err(raised)?;
        finished(py, observed(py, callback, |observer| solver.solve_observed(f, guess, observer))?)
    }

    fn solve_many<'py>(&self, py: Python<'py>, sources: Vec<Input>) -> PyResult<Vec<(Array<'py>, Bound<'py, PyDict>)>> {
        let (solver, names) = &mut *exclusive(&self.0)?;
        let sources = sources.iter().map(|f| f.field(names)).collect::<Result<Vec<_>, _>>().map_err(raised)?;
        let results = detached(py, || solver.solve_many(sources));
        results.into_iter().map(|result| finished(py, result)).collect()
    }

    fn set_tolerance(&self, tolerance: f64) -> PyResult<f64> {
        exclusive(&self.0)?.0.set_tolerance(tolerance).map_err(raised)
    }

    fn set_absolute_tolerance(&self, tolerance: f64) -> PyResult<f64> {
        exclusive(&self.0)?.0.set_absolute_tolerance(tolerance).map_err(raised)
    }

    fn enclosure<'py>(&self, py: Python<'py>) -> PyResult<Option<(Array<'py>, Array<'py>)>> {
        Ok(exclusive(&self.0)?.0.enclosure().map(|(lower, upper)| (lower.to_pyarray(py), upper.to_pyarray(py))))
    }

    fn contact<'py>(&self, py: Python<'py>, u: PyReadonlyArrayDyn<f64>) -> PyResult<Bound<'py, PyArrayDyn<i8>>> {
        Ok(exclusive(&self.0)?.0.contact(&u.as_array()).map_err(raised)?.into_pyarray(py))
    }

    fn shape(&self) -> PyResult<Vec<usize>> {
        Ok(exclusive(&self.0)?.0.shape())
    }

    fn __str__(&self) -> PyResult<String> {
        Ok(exclusive(&self.0)?.0.to_string())
    }
}

#[pyclass(frozen, module = "vcycle._native")]
struct Preconditioner(Mutex<vcycle::Preconditioner>, Fields);

#[pymethods]
impl Preconditioner {
    #[new]
    fn new(py: Python, setup: Setup, settings: &Bound<PyDict>) -> PyResult<Self> {
        let (problem, options) = (setup.problem().map_err(raised)?, options(settings)?);
        let system = detached(py, || vcycle::Preconditioner::new(&problem, &options)).map_err(raised)?;
        Ok(Self(system.into(), setup.names().map_err(raised)?))
    }

    fn right_hand_side<'py>(&self, py: Python<'py>, f: Input) -> PyResult<Array<'py>> {
        let (f, system) = (f.field(&self.1).map_err(raised)?, &mut *exclusive(&self.0)?);
        Ok(detached(py, || system.right_hand_side(f)).map_err(raised)?.into_pyarray(py))
    }

    fn apply<'py>(&self, py: Python<'py>, x: PyReadonlyArrayDyn<f64>, inverse: bool) -> PyResult<Array<'py>> {
        let (x, system) = (x.as_array(), &mut *exclusive(&self.0)?);
        let mut y = vcycle::ndarray::ArrayD::zeros(x.shape());
        detached(py, || if inverse { system.apply(&x, &mut y) } else { system.apply_operator(&x, &mut y) })
            .map_err(raised)?;
        Ok(y.into_pyarray(py))
    }
}

#[pyclass(frozen, module = "vcycle._native")]
struct Collocation(Mutex<(collocation::Solver, Fields)>);

#[pymethods]
impl Collocation {
    #[new]
    fn new(py: Python, setup: Setup, settings: &Bound<PyDict>) -> PyResult<Self> {
        let (problem, options) = (setup.collocation().map_err(raised)?, options(settings)?);
        let solver = detached(py, || collocation::Solver::new(&problem, &options)).map_err(raised)?;
        Ok(Self((solver, setup.names().map_err(raised)?).into()))
    }

    fn update(&self, py: Python, setup: Setup) -> PyResult<()> {
        let (problem, (solver, names)) = (setup.collocation().map_err(raised)?, &mut *exclusive(&self.0)?);
        detached(py, || solver.update(&problem)).map_err(raised)?;
        *names = setup.names().map_err(raised)?;
        Ok(())
    }

    fn set_tolerance(&self, tolerance: f64) -> PyResult<f64> {
        exclusive(&self.0)?.0.set_tolerance(tolerance).map_err(raised)
    }

    fn set_absolute_tolerance(&self, tolerance: f64) -> PyResult<f64> {
        exclusive(&self.0)?.0.set_absolute_tolerance(tolerance).map_err(raised)
    }

    fn solve<'py>(
        &self,
        py: Python<'py>,
        f: Input,
        guess: Option<Bound<Spline>>,
        callback: Option<Py<PyAny>>,
    ) -> PyResult<(Spline, Bound<'py, PyDict>)> {
        let (solver, names) = &mut *exclusive(&self.0)?;
        let (f, guess) = (f.field(names).map_err(raised)?, guess.as_ref().map(|guess| &guess.get().0));
        match observed(py, callback, |observer| solver.solve_observed(f, guess, observer))? {
            Ok(solution) => Ok((Spline(solution.spline), report(py, &solution.report)?)),
            Err(Error::NotConverged(last)) => Ok((Spline(solver.iterate()), report(py, &last.report)?)),
            Err(error) => Err(raised(error)),
        }
    }
}

#[pyclass(frozen, module = "vcycle._native")]
struct Spline(collocation::Spline);

#[pymethods]
impl Spline {
    #[new]
    fn new(setup: Setup, derivatives: Vec<PyReadonlyArrayDyn<f64>>) -> PyResult<Self> {
        let views: Vec<_> = derivatives.iter().map(|array| array.as_array()).collect();
        setup.grid().and_then(|grid| collocation::Spline::new(&grid, &views)).map(Self).map_err(raised)
    }

    fn derivative<'py>(&self, py: Python<'py>, orders: Vec<usize>) -> PyResult<Array<'py>> {
        Ok(self.0.derivative(&orders).map_err(raised)?.into_pyarray(py))
    }

    fn at(&self, points: PyReadonlyArrayDyn<f64>, orders: Vec<usize>) -> PyResult<Vec<f64>> {
        points.as_array().rows().into_iter().map(|point| self.0.at(&point.to_vec(), &orders).map_err(raised)).collect()
    }
}

/// Runs work on a problem without the GIL, and in a pool of its own, since the global one would not survive a fork.
fn derived<R: Send>(py: Python, work: impl FnOnce() -> vcycle::Result<R> + Send) -> PyResult<R> {
    let outcome = detached(py, || rayon::ThreadPoolBuilder::new().build().map(|pool| pool.install(work)));
    outcome.map_err(|error| PyRuntimeError::new_err(error.to_string()))?.map_err(raised)
}

/// The faces, and the outflow through each end of each axis.
#[pyfunction]
fn fluxes<'py>(py: Python<'py>, setup: Setup, f: Input, u: Input) -> PyResult<(Vec<Array<'py>>, Outflows)> {
    use vcycle::Side::{XLower, XUpper, YLower, YUpper, ZLower, ZUpper};
    let (problem, names) = (setup.problem().map_err(raised)?, setup.names().map_err(raised)?);
    let (f, u) = (f.field(&names).map_err(raised)?, u.field(&names).map_err(raised)?);
    let fluxes = derived(py, || problem.fluxes(f, u))?;
    let sides = [XLower, XUpper, YLower, YUpper, ZLower, ZUpper].into_iter().take(2 * fluxes.faces().len());
    Ok((
        fluxes.faces().iter().map(|faces| faces.to_pyarray(py)).collect(),
        sides.map(|side| (side.to_string(), fluxes.outflow(side))).collect(),
    ))
}

#[pyfunction]
fn outflow(py: Python, setup: Setup, f: Input, u: Input) -> PyResult<BTreeMap<String, f64>> {
    let (problem, names) = (setup.problem().map_err(raised)?, setup.names().map_err(raised)?);
    let (f, u) = (f.field(&names).map_err(raised)?, u.field(&names).map_err(raised)?);
    derived(py, || problem.outflow(f, u))
}

#[pyfunction]
fn gradient<'py>(py: Python<'py>, setup: Setup, u: Input) -> PyResult<Vec<Array<'py>>> {
    let (problem, names) = (setup.problem().map_err(raised)?, setup.names().map_err(raised)?);
    let u = u.field(&names).map_err(raised)?;
    Ok(derived(py, || problem.gradient(u))?.into_iter().map(|component| component.into_pyarray(py)).collect())
}

/// For each axis, the edges of the cells and the positions of the points.
#[pyfunction]
fn lines(setup: Setup) -> PyResult<Vec<[Vec<f64>; 2]>> {
    let grid = setup.grid().map_err(raised)?;
    // This checks the grid, before anything of its size is allocated.
    vcycle::Problem::new(grid.clone()).shape().map_err(raised)?;
    Ok((0..grid.cells().len()).map(|axis| [grid.cell_edges(axis), grid.positions(axis)]).collect())
}

#[pymodule]
mod _native {
    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
    #[pymodule_export]
    use super::probe::Probe;
    #[pymodule_export]
    use super::responses::{capacitance, sensitivities};
    #[pymodule_export]
    use super::sample::conductivity;
    #[pymodule_export]
    use super::{Collocation, Preconditioner, Solver, Spline, fluxes, gradient, lines, outflow};
}
