//! Messages over MPI, with waits that end when any rank fails.
//!
//! A rank that waits receives whatever arrives, and keeps what it does not need yet. One that fails sends an alarm to its
//! neighbours in the team's tree, and each passes that on once. All sends are synchronous, so when every rank has
//! finished its own, no message is left in flight.

use std::collections::{HashMap, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError};

use ::mpi::collective::SystemOperation;
use ::mpi::point_to_point::MatchedReceiveVec;
use ::mpi::request::{Request, Scope, scope};
use ::mpi::topology::SimpleCommunicator;
use ::mpi::traits::*;
use ::mpi::{Rank, Tag};

use super::errors;
use crate::problem::{Error, Result};
use crate::runtime::team::{Message, Network, tree};

const EXPECTED: Tag = 0;
/// Calls take these in turn, since a rank may fail in its next call before another has concluded the last.
const ALARMS: [Tag; 2] = [1, 2];
/// Posted messages take these in turn, since a rank may post again before another has collected.
const POSTED: [Tag; 2] = [3, 4];

/// What a rank has sent since it started counting.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Traffic {
    pub messages: u64,
    pub bytes: u64,
}

#[derive(Debug, Default)]
struct Inbox {
    expected: HashMap<usize, VecDeque<Vec<u8>>>,
    posted: [Vec<Message>; 2],
    /// Which of the two rounds of posting is open.
    round: usize,
    /// Which of the two alarms belongs to the present call.
    call: usize,
    has_failed: bool,
    next_call_has_failed: bool,
    has_raised_alarm: bool,
    /// The error, if this rank failed before it heard of any other.
    cause: Option<Error>,
}

pub(super) struct MpiNetwork {
    /// A duplicate of the caller's communicator, so that no message of theirs is received here.
    communicator: std::mem::ManuallyDrop<SimpleCommunicator>,
    rank: usize,
    size: usize,
    inbox: Mutex<Inbox>,
    traffic: Mutex<Traffic>,
}

// SAFETY: Other threads only ask for the rank and the size, which are copies. MPI is called by the thread that calls the
// solver, as `ThreadPool::of_rank` ensures, and the solver cannot be sent to another.
unsafe impl Send for MpiNetwork {}
// SAFETY: As above.
unsafe impl Sync for MpiNetwork {}

impl std::fmt::Debug for MpiNetwork {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "rank {} of {}", self.rank, self.size)
    }
}

impl Drop for MpiNetwork {
    fn drop(&mut self) {
        // Freeing a communicator after MPI has ended would abort the program.
        if !::mpi::environment::is_finalized() {
            // SAFETY: The field is not used again.
            unsafe { std::mem::ManuallyDrop::drop(&mut self.communicator) };
        }
    }
}

/// Stands for the true error until the ranks have agreed on that.
fn stopped() -> Error {
    Error::unsupported("another rank has failed")
}

impl MpiNetwork {
    pub fn new(communicator: &impl Communicator) -> Self {
        let (rank, size) = (communicator.rank() as usize, communicator.size() as usize);
        let communicator = std::mem::ManuallyDrop::new(communicator.duplicate());
        Self { communicator, rank, size, inbox: Mutex::default(), traffic: Mutex::default() }
    }

    fn inbox(&self) -> MutexGuard<'_, Inbox> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn traffic(&self) -> MutexGuard<'_, Traffic> {
        self.traffic.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Receives all that has arrived.
    fn poll(&self, inbox: &mut Inbox) {
        while let Some(found) = self.communicator.any_process().immediate_matched_probe() {
            let (bytes, status) = found.matched_receive_vec::<u8>();
            let source = status.source_rank() as usize;
            match status.tag() {
                EXPECTED => inbox.expected.entry(source).or_default().push_back(bytes),
                tag if tag == ALARMS[inbox.call] => inbox.has_failed = true,
                tag if ALARMS.contains(&tag) => inbox.next_call_has_failed = true,
                tag => inbox.posted[usize::from(tag == POSTED[1])].push((source, bytes)),
            }
        }
    }

    /// Completes a request. It keeps receiving meanwhile, because the other side may be waiting for that.
    fn wait<'a, D: ?Sized, S: Scope<'a>>(&self, inbox: &mut Inbox, mut request: Request<'a, D, S>) {
        while let Err(pending) = request.test() {
            request = pending;
            self.poll(inbox);
        }
    }

    fn send(&self, inbox: &mut Inbox, messages: &[Message], tag: Tag) {
        let mut traffic = self.traffic();
        traffic.messages += messages.len() as u64;
        traffic.bytes += messages.iter().map(|(_, bytes)| bytes.len() as u64).sum::<u64>();
        scope(|scope| {
            let process = |rank: usize| self.communicator.process_at_rank(rank as Rank);
            let requests: Vec<_> = messages
                .iter()
                .map(|(to, bytes)| process(*to).immediate_synchronous_send_with_tag(scope, &bytes[..], tag))
                .collect();
            requests.into_iter().for_each(|request| self.wait(inbox, request));
        });
    }

    /// Fails if some rank has, after passing the alarm on.
    fn heed_alarm(&self, inbox: &mut Inbox) -> Result<()> {
        if inbox.has_failed && !std::mem::replace(&mut inbox.has_raised_alarm, true) {
            let (parent, children) = tree(self.rank, self.size);
            self.send(
                inbox,
                &parent.into_iter().chain(children).map(|to| (to, Vec::new())).collect::<Vec<_>>(),
                ALARMS[inbox.call],
            );
        }
        if inbox.has_failed { Err(stopped()) } else { Ok(()) }
    }

    /// Ends a call that all ranks make. If any has failed, it returns the error of the lowest one that did so by itself.
    pub fn conclude(&self) -> Result<()> {
        let (inbox, mut first) = (&mut *self.inbox(), 0);
        let own = if inbox.cause.is_some() { self.rank } else { self.size } as Rank;
        scope(|scope| {
            let mut request =
                self.communicator.immediate_all_reduce_into(scope, &own, &mut first, SystemOperation::min());
            while let Err(pending) = request.test() {
                request = pending;
                self.poll(inbox);
                drop(self.heed_alarm(inbox));
            }
        });
        if first as usize == self.size {
            (inbox.call, inbox.has_failed) = (inbox.call ^ 1, std::mem::take(&mut inbox.next_call_has_failed));
            return Ok(());
        }
        inbox.has_failed = true;
        drop(self.heed_alarm(inbox));
        self.wait(inbox, self.communicator.immediate_barrier());
        let mut bytes = std::mem::take(inbox).cause.map_or(Vec::new(), |error| errors::encode(&error));
        // No rank may start its next call before all have emptied their inboxes.
        self.communicator.barrier();
        let (root, mut len) = (self.communicator.process_at_rank(first), bytes.len() as u64);
        root.broadcast_into(&mut len);
        bytes.resize(len as usize, 0);
        root.broadcast_into(&mut bytes[..]);
        Err(errors::decode(&bytes))
    }
}

impl Network for MpiNetwork {
    fn rank(&self) -> usize {
        self.rank
    }

    fn size(&self) -> usize {
        self.size
    }

    fn exchange(&self, messages: &[Message], sources: &[usize]) -> Result<Vec<Vec<u8>>> {
        let inbox = &mut *self.inbox();
        self.heed_alarm(inbox)?;
        self.send(inbox, messages, EXPECTED);
        let receive = |source: &usize| loop {
            self.heed_alarm(inbox)?;
            match inbox.expected.get_mut(source).and_then(VecDeque::pop_front) {
                Some(bytes) => break Ok(bytes),
                None => self.poll(inbox),
            }
        };
        sources.iter().map(receive).collect()
    }

    fn post(&self, messages: &[Message]) -> Result<()> {
        let inbox = &mut *self.inbox();
        self.heed_alarm(inbox)?;
        self.send(inbox, messages, POSTED[inbox.round]);
        Ok(())
    }

    fn collect(&self) -> Vec<Message> {
        let inbox = &mut *self.inbox();
        inbox.round ^= 1;
        std::mem::take(&mut inbox.posted[inbox.round ^ 1])
    }

    fn fail(&self, error: Error) {
        let inbox = &mut *self.inbox();
        if !std::mem::replace(&mut inbox.has_failed, true) {
            inbox.cause = Some(error);
        }
        drop(self.heed_alarm(inbox));
    }

    fn check(&self) -> Result<()> {
        self.heed_alarm(&mut self.inbox())
    }
}
