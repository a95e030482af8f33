//! The roll call with which every collective call begins, so that ranks which are out of step fail and do not hang.
//!
//! It is one reduction of what each rank is about to do. A rank that drops its solver or finalises MPI answers a last
//! time, and so releases any that still call. Dropping does not wait for that answer to arrive, since ranks may drop their
//! solvers in any order.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};

use ::mpi::environment::is_finalized;
use ::mpi::ffi;
use ::mpi::topology::SimpleCommunicator;
use ::mpi::traits::*;

use crate::problem::{Error, Result};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Call {
    Build,
    Update,
    UpdateValues,
    SetTolerance,
    Solve,
    SolveMany,
    Accept,
    Outflow,
    Leave,
}

/// What a rank has done that makes each [`Call`].
const DEEDS: [&str; 9] = [
    "built a solver",
    "called update",
    "called update_values",
    "set a tolerance",
    "called solve",
    "called solve_many",
    "solved into floats",
    "called outflow",
    "freed the solver or finalised MPI",
];

/// The least and the greatest of the calls, and the same of the numbers of skipped ones.
const MARKS: usize = 4;

struct State {
    request: ffi::MPI_Request,
    /// This rank's marks and then their maxima. They are on the heap, as MPI uses them until the request is complete.
    marks: Vec<i64>,
    /// The value of [`SKIPPED`] at the last roll call.
    skipped: i64,
    /// Why there can be no further call.
    end: Option<String>,
}

pub(super) struct Roll {
    /// A duplicate of the caller's communicator, so that no message of theirs is received here.
    pub communicator: ManuallyDrop<SimpleCommunicator>,
    state: Mutex<State>,
}

// SAFETY: Handles are plain data to MPI. It is called only by threads that build, call or drop a solver or finalise MPI,
// as `ThreadPool::of_rank` ensures, and a solver cannot be sent to another thread.
unsafe impl Send for Roll {}
// SAFETY: As above.
unsafe impl Sync for Roll {}

/// The rolls that are in use, or whose last answer is on its way.
static ROLLS: Mutex<Vec<Arc<Roll>>> = Mutex::new(Vec::new());

thread_local! {
    /// How many of this thread's collective calls named no solver, and so reached no other rank.
    static SKIPPED: Cell<i64> = const { Cell::new(0) };
}

pub(super) fn count_skipped_call() {
    SKIPPED.set(SKIPPED.get() + 1);
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// An attribute of `MPI_COMM_SELF`. Deleting those is the first thing that `MPI_Finalize` does.
#[derive(Clone)]
struct Farewell;

impl CommAttribute for Farewell {}

impl Drop for Farewell {
    fn drop(&mut self) {
        let rolls = std::mem::take(&mut *locked(&ROLLS));
        rolls.iter().for_each(|roll| roll.leave());
        rolls.iter().for_each(|roll| locked(&roll.state).wait());
    }
}

impl State {
    fn is_complete(&mut self) -> bool {
        let mut is_complete = 0;
        // SAFETY: The request is null, or its buffers are alive.
        unsafe { ffi::MPI_Test(&mut self.request, &mut is_complete, ffi::RSMPI_STATUS_IGNORE) };
        is_complete != 0
    }

    fn wait(&mut self) {
        while !self.is_complete() {
            std::thread::yield_now();
        }
    }
}

impl Roll {
    pub fn new(communicator: &impl Communicator) -> Arc<Self> {
        static WATCHING: Once = Once::new();
        WATCHING.call_once(|| SimpleCommunicator::self_comm().set_attr(Farewell));
        // SAFETY: It is a constant.
        let request = unsafe { ffi::RSMPI_REQUEST_NULL };
        let state = Mutex::new(State { request, marks: vec![0; 2 * MARKS], skipped: SKIPPED.get(), end: None });
        let roll = Arc::new(Self { communicator: ManuallyDrop::new(communicator.duplicate()), state });
        let mut rolls = locked(&ROLLS);
        rolls.retain(|roll| Arc::strong_count(roll) > 1 || !locked(&roll.state).is_complete());
        rolls.push(roll.clone());
        roll
    }

    /// Starts the reduction. The lower half of each mark is the rank, so that an error can name two that differ.
    fn answer(&self, state: &mut State, call: Option<Call>, skipped: i64) {
        let extremes = |value: i64| [-1, 1].map(|sign| sign * (value << 32 | i64::from(self.communicator.rank())));
        let calls = call.map_or([-i64::MAX; 2], |call| extremes(call as i64));
        state.marks[..MARKS].copy_from_slice([calls, extremes(skipped)].as_flattened());
        let (own, communicator) = (state.marks.as_mut_ptr(), self.communicator.as_raw());
        // SAFETY: The two halves are distinct. `ROLLS` keeps them alive, and untouched, until the request is complete.
        unsafe {
            let (all, kind) = (own.add(MARKS).cast(), ffi::RSMPI_INT64_T);
            ffi::MPI_Iallreduce(own.cast(), all, MARKS as _, kind, ffi::RSMPI_MAX, communicator, &mut state.request);
        }
    }

    /// Waits for all ranks, and fails unless they make the same call. A rank that gives none goes along with any. After one
    /// failure every call fails at once, because nothing says which calls of the ranks belong together.
    pub fn call(&self, call: Option<Call>) -> Result<()> {
        let state = &mut *locked(&self.state);
        if state.end.is_none() {
            let skipped = SKIPPED.get() - std::mem::replace(&mut state.skipped, SKIPPED.get());
            self.answer(state, call, skipped);
            state.wait();
            let [first, last, fewest, most] = [0, 1, 2, 3].map(|place| {
                let mark = state.marks[MARKS + place].abs();
                ((mark >> 32) as usize, mark as u32)
            });
            let deed = |(call, rank): (usize, u32)| format!("rank {rank} {}", DEEDS[call]);
            let cause = match last.0 {
                _ if fewest.0 != most.0 => Some(format!("rank {} made a call with a null solver", most.1)),
                call if call != first.0 => Some(format!("{}, while {}", deed(first), deed(last))),
                call => (call == Call::Leave as usize).then(|| deed(last)),
            };
            state.end = cause.map(|cause| {
                format!("the ranks' calls are out of step: {cause}; all must make the same calls in the same order, and this solver can now only be freed")
            });
        }
        state.end.as_ref().map_or(Ok(()), |reason| Err(Error::unsupported(reason)))
    }

    /// Gives this rank's last answer, without waiting.
    pub fn leave(&self) {
        let state = &mut *locked(&self.state);
        if state.end.is_none() {
            state.end = Some("MPI has been finalised, so this solver can only be freed".into());
            self.answer(state, Some(Call::Leave), 0);
        }
    }
}

impl Drop for Roll {
    fn drop(&mut self) {
        // Freeing a communicator after MPI has ended would abort the program.
        if !is_finalized() {
            // SAFETY: The field is not used again.
            unsafe { ManuallyDrop::drop(&mut self.communicator) };
        }
    }
}
