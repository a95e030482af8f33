//! The functions of `vcycle.h`. Each checks its pointers, and hands over to safe code.
//!
//! All of them rely on one promise, which the header states: a pointer is null, or valid for what the function does
//! with it, and no other thread uses the same handle meanwhile.

#![deny(unsafe_op_in_unsafe_fn)]
#![expect(clippy::missing_safety_doc, reason = "the promise above is the same for every function")]

mod array;
mod probe;
mod problem;
mod settings;
mod solver;
mod status;
mod value;

use std::ffi::{CStr, c_char};

use vcycle::Grid;

use self::array::Checked;
pub use self::array::{Array, FloatArray};
pub use self::probe::ProbeHandle;
pub use self::problem::ProblemHandle;
pub use self::solver::SolverHandle;
pub use self::status::Status;
use self::status::{Outcome, bad_input, guarded};
use self::value::Value;

/// A reference that C passes may be null, which `Option` stands for.
fn given<T>(name: &str, argument: Option<T>) -> Outcome<T> {
    argument.ok_or_else(|| bad_input(format!("{name} is a null pointer")))
}

/// The solver of a call that is collective if the solver is. Without one, no other rank can be told of the call.
fn collective(solver: Option<&mut SolverHandle>) -> Outcome<&mut SolverHandle> {
    #[cfg(feature = "mpi")]
    if solver.is_none() {
        vcycle::mpi::count_skipped_call();
    }
    given("solver", solver)
}

unsafe fn text<'a>(name: &str, pointer: *const c_char) -> Outcome<&'a str> {
    // SAFETY: The caller promises a string that ends in a zero.
    let text = given(name, (!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer) }))?;
    text.to_str().map_err(|_| bad_input(format!("{name} is not UTF-8")))
}

unsafe fn per_axis<'a, T>(name: &str, pointer: *const T, axes: usize) -> Outcome<&'a [T]> {
    // SAFETY: The caller promises one value for each axis.
    given(name, (!pointer.is_null()).then(|| unsafe { std::slice::from_raw_parts(pointer, axes) }))
}

unsafe fn counts(name: &str, pointer: *const i64, axes: usize) -> Outcome<Vec<usize>> {
    // SAFETY: As above.
    let values = unsafe { per_axis(name, pointer, axes) }?;
    values
        .iter()
        .map(|&value| {
            usize::try_from(value).map_err(|_| {
                bad_input(format!(
                    "{name} cannot be {value}; it needs a number for each axis, and none may be negative"
                ))
            })
        })
        .collect()
}

/// Hands a new handle to the caller, or a null pointer if `make` fails. `make` is told if there is no place for it.
unsafe fn create<T>(place: *mut *mut T, make: impl FnOnce(Outcome) -> Outcome<T>) -> Status {
    guarded(|| {
        // SAFETY: The caller promises that the place can be written.
        let put = |handle: *mut T| {
            given("the place for the handle", (!place.is_null()).then(|| unsafe { place.write(handle) }))
        };
        put(Box::into_raw(make(put(std::ptr::null_mut()))?.into()))
    })
}

/// Names the cause of this thread's last failure. The text is valid until its next failure.
///
/// Every pointer that is passed to vcycle must be null or valid, and a handle serves one thread at a time.
#[unsafe(no_mangle)]
pub extern "C" fn vcycle_message() -> *const c_char {
    status::last_message()
}

/// Starts a problem on the box from `lower` to `upper`, which has 1 to 3 axes and this many cells along each. At first
/// it is Poisson's equation on the vertices, with u = 0 on all sides.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_problem_new(
    axes: i32,
    cells: *const i64,
    lower: *const f64,
    upper: *const f64,
    problem: *mut *mut ProblemHandle,
) -> Status {
    let make = |has_place: Outcome| {
        has_place?;
        let axes =
            (1..=3).contains(&axes).then_some(axes as usize).ok_or_else(|| bad_input("a grid has 1 to 3 axes"))?;
        // SAFETY: The caller promises one value for each axis.
        let (cells, lower, upper) = unsafe {
            (counts("cells", cells, axes)?, per_axis("lower", lower, axes)?, per_axis("upper", upper, axes)?)
        };
        Ok(ProblemHandle::new(Grid::new(cells).lower(lower).upper(upper)))
    };
    // SAFETY: The caller promises the place.
    unsafe { create(problem, make) }
}

/// Sets a key, such as "k", "x_lower.dirichlet" or "tolerance", to a number.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_problem_set_number(
    problem: Option<&mut ProblemHandle>,
    key: *const c_char,
    number: f64,
) -> Status {
    // SAFETY: The caller promises the key.
    guarded(|| given("problem", problem)?.set(unsafe { text("key", key) }?, Value::Number(number)))
}

/// Sets a key to an expression in x, y, z and u, or to a word.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_problem_set_text(
    problem: Option<&mut ProblemHandle>,
    key: *const c_char,
    value: *const c_char,
) -> Status {
    // SAFETY: The caller promises both strings.
    guarded(|| unsafe { given("problem", problem)?.set(text("key", key)?, Value::Text(text("value", value)?)) })
}

/// Sets a key to a copy of an array, which has the shape of the points, of a side or of the faces.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_problem_set_array(
    problem: Option<&mut ProblemHandle>,
    key: *const c_char,
    array: Option<&Array>,
) -> Status {
    guarded(|| {
        // SAFETY: The caller promises the key and the elements.
        let (problem, key) = (given("problem", problem)?, unsafe { text("key", key) }?);
        problem.set(key, Value::Array(unsafe { given("array", array)?.checked(key)?.copy() }?))
    })
}

/// The same for an array of floats.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_problem_set_float_array(
    problem: Option<&mut ProblemHandle>,
    key: *const c_char,
    array: Option<&FloatArray>,
) -> Status {
    guarded(|| {
        // SAFETY: The caller promises the key and the elements.
        let (problem, key) = (given("problem", problem)?, unsafe { text("key", key) }?);
        problem.set(key, Value::Array(unsafe { given("array", array)?.checked(key)?.copy() }?))
    })
}

/// Frees a problem. Solvers that were made from it stay valid. A null pointer is ignored.
#[unsafe(no_mangle)]
pub extern "C" fn vcycle_problem_free(problem: Option<Box<ProblemHandle>>) {
    drop(problem);
}

/// Checks a problem and builds its levels.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_solver_new(problem: Option<&ProblemHandle>, solver: *mut *mut SolverHandle) -> Status {
    // SAFETY: The caller promises the place.
    unsafe { create(solver, |has_place| SolverHandle::new(has_place.and(given("problem", problem))?)) }
}

/// The same on all ranks of a communicator, given as its Fortran handle: `MPI_Comm_c2f(comm)` in C. The problem has the
/// whole grid. This rank owns `count` points along each axis from the index `first`, which starts at 0, and all its arrays
/// cover those alone. A count may be 0.
///
/// Updating, solving and freeing are then collective, and fail alike on all ranks. Calls are out of step if ranks make
/// different ones on this solver, or if one has passed a null solver or finalised MPI. They then fail on all ranks, and the
/// solver can only be freed. A rank that waits in another solver, or in an MPI call of yours, cannot be noticed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_solver_new_mpi(
    problem: Option<&ProblemHandle>,
    communicator: i32,
    first: *const i64,
    count: *const i64,
    solver: *mut *mut SolverHandle,
) -> Status {
    let arguments = || {
        let problem = given("problem", problem)?;
        // SAFETY: The caller promises one value for each axis.
        let (first, count) =
            unsafe { (counts("first", first, problem.axes())?, counts("count", count, problem.axes())?) };
        Ok((problem, first.into_iter().zip(count).map(|(first, count)| first..first.saturating_add(count)).collect()))
    };
    // SAFETY: The caller promises the place.
    unsafe { create(solver, |has_place| SolverHandle::on_ranks(communicator, has_place.and_then(|()| arguments()))) }
}

/// Takes all of a problem, whose grid must be the same, with the options that have been set on it. The solver's memory
/// is reused, unless an option other than the two tolerances has changed.
#[unsafe(no_mangle)]
pub extern "C" fn vcycle_solver_update(solver: Option<&mut SolverHandle>, problem: Option<&ProblemHandle>) -> Status {
    guarded(|| collective(solver)?.update(given("problem", problem), false))
}

/// Takes only the problem's boundary values, fixed values, bounds and two tolerances, which leaves the levels as they
/// are. It refuses a change to any other option.
#[unsafe(no_mangle)]
pub extern "C" fn vcycle_solver_update_values(
    solver: Option<&mut SolverHandle>,
    problem: Option<&ProblemHandle>,
) -> Status {
    guarded(|| collective(solver)?.update(given("problem", problem), true))
}

/// Solves for the source f. u holds the first guess, and gets the answer. The two may be the same array.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_solver_solve(
    solver: Option<&mut SolverHandle>,
    f: Option<&Array>,
    u: Option<&Array>,
) -> Status {
    let arrays = || {
        let (f, u) = (given("f", f)?.checked("f")?, given("u", u)?.checked("u")?);
        // SAFETY: The caller promises the elements, and f is copied if it could share any with u.
        unsafe { Ok((f.field_beside(&u)?, u.writable()?)) }
    };
    guarded(|| collective(solver)?.solve(arrays()))
}

unsafe fn solve_into_floats<T: Copy + Into<f64>>(
    solver: Option<&mut SolverHandle>,
    f: impl FnOnce() -> Outcome<Checked<T>>,
    u: Option<&FloatArray>,
) -> Status {
    let arrays = || {
        let (f, u) = (f()?, given("u", u)?.checked("u")?);
        // SAFETY: The caller promises the elements, and both arrays are copied before u is borrowed.
        unsafe { Ok((f.copied_field()?, u.copy()?, u.writable()?)) }
    };
    guarded(|| collective(solver)?.solve_and_round(arrays()))
}

/// The same for floats. The solve works on doubles, and its report describes the answer before that is rounded.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_solver_solve_float(
    solver: Option<&mut SolverHandle>,
    f: Option<&FloatArray>,
    u: Option<&FloatArray>,
) -> Status {
    // SAFETY: The caller promises the elements.
    unsafe { solve_into_floats(solver, || given("f", f)?.checked("f"), u) }
}

/// The same if only u holds floats.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_solver_solve_float_u(
    solver: Option<&mut SolverHandle>,
    f: Option<&Array>,
    u: Option<&FloatArray>,
) -> Status {
    // SAFETY: The caller promises the elements.
    unsafe { solve_into_floats(solver, || given("f", f)?.checked("f"), u) }
}

/// The same if only f holds floats.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_solver_solve_float_f(
    solver: Option<&mut SolverHandle>,
    f: Option<&FloatArray>,
    u: Option<&Array>,
) -> Status {
    // SAFETY: The caller promises the elements, and f is copied before u is borrowed.
    let arrays =
        || unsafe { Ok((given("f", f)?.checked("f")?.copied_field()?, given("u", u)?.checked("u")?.writable()?)) };
    guarded(|| collective(solver)?.solve(arrays()))
}

/// Writes Maxwell's capacitance matrix of the n Dirichlet and floating bodies, in their order, to an array of shape (n, n).
/// Entry [i, j] is the flow out of body i when body j is at 1, and all other values and sources are 0. The report's text
/// then holds the notes of these solves.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_solver_capacitance(
    solver: Option<&mut SolverHandle>,
    matrix: Option<&Array>,
) -> Status {
    guarded(|| {
        let (solver, matrix) = (given("solver", solver)?, given("matrix", matrix)?.checked("matrix")?);
        // SAFETY: The caller promises the elements.
        unsafe { matrix.assign(solver.capacitance()?) }
    })
}

/// Reads a number from the report of the last solve, such as "iterations", "residual" or "error_estimate".
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_solver_report(
    solver: Option<&SolverHandle>,
    key: *const c_char,
    number: *mut f64,
) -> Status {
    guarded(|| {
        // SAFETY: The caller promises the key and the place.
        let figure = given("solver", solver)?.figure(unsafe { text("key", key) }?)?;
        given("number", (!number.is_null()).then(|| unsafe { number.write(figure) }))
    })
}

/// Gives that report as text, with its notes. The text is valid until the next solve.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vcycle_solver_report_text(solver: Option<&SolverHandle>, text: *mut *const c_char) -> Status {
    guarded(|| {
        let report = given("solver", solver)?.report_text()?;
        // SAFETY: The caller promises the place.
        given("text", (!text.is_null()).then(|| unsafe { text.write(report.as_ptr()) }))
    })
}

/// Frees a solver. A null pointer is ignored.
#[unsafe(no_mangle)]
pub extern "C" fn vcycle_solver_free(solver: Option<Box<SolverHandle>>) {
    guarded(|| {
        drop(solver);
        Ok(())
    });
}
