//! The functions of `vcycle.h` that read a solution at any positions, and spread point sources over the grid.

use vcycle::Probe;
use vcycle::ndarray::{self, Dimension};

use crate::status::{Outcome, bad_input, guarded};
use crate::{Array, ProblemHandle, Status, create, given};

/// The surfaces and the materials of a problem, for reading its solutions at any positions.
pub struct ProbeHandle(Probe);

/// Copies an array that must have as many axes as `D`.
unsafe fn copy<D: Dimension>(name: &str, array: Option<&Array>) -> Outcome<ndarray::Array<f64, D>> {
    // SAFETY: The caller promises the elements.
    let values = unsafe { given(name, array)?.checked(name)?.copy() }?;
    let (found, wanted) = (values.ndim(), D::NDIM.unwrap_or(0));
    values.into_dimensionality().map_err(|_| bad_input(format!("{name} must have {wanted} axes, but has {found}")))
}

/// Finds the surfaces and the materials of a problem, on the whole grid. Make it again after a change to those or to a
/// body's value.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_probe_new(problem: Option<&ProblemHandle>, probe: *mut *mut ProbeHandle) -> Status {
    let make = |has_place: Outcome| Ok(ProbeHandle(Probe::new(&has_place.and(given("problem", problem))?.problem()?)?));
    // SAFETY: The caller promises the place.
    unsafe { create(probe, make) }
}

/// Reads the solution u at n positions. `points` and `gradient` have the shape (n, axes), and `values` has the shape (n).
/// `gradient` may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_probe_sample(
    probe: Option<&ProbeHandle>,
    u: Option<&Array>,
    points: Option<&Array>,
    values: Option<&Array>,
    gradient: Option<&Array>,
) -> Status {
    // SAFETY: The caller promises the elements, and all reading ends before the first is written.
    guarded(|| unsafe {
        let (u, values) = (given("u", u)?.checked("u")?, given("values", values)?.checked("values")?);
        let samples = given("probe", probe)?.0.sample(u.field_beside(&values)?, &copy("points", points)?)?;
        if let Some(gradient) = gradient {
            gradient.checked("gradient")?.assign(samples.gradient.into_dyn())?;
        }
        values.assign(samples.u.into_dyn())
    })
}

/// Writes the field f that holds a source of each of n `rates` at each of the `points`, whose shape is (n, axes).
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_probe_point_sources(
    probe: Option<&ProbeHandle>,
    points: Option<&Array>,
    rates: Option<&Array>,
    f: Option<&Array>,
) -> Status {
    // SAFETY: The caller promises the elements, and the inputs are copied before f is written.
    guarded(|| unsafe {
        let field = given("probe", probe)?.0.point_sources(&copy("points", points)?, &copy("rates", rates)?)?;
        given("f", f)?.checked("f")?.assign(field)
    })
}

/// Frees a probe. A null pointer is ignored.
#[unsafe(no_mangle)]
pub extern "C" fn vcycle_probe_free(probe: Option<Box<ProbeHandle>>) {
    drop(probe);
}
