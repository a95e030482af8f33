//! Messages over MPI, with waits that end when any rank fails.
//!
//! A rank that waits receives whatever arrives, and keeps what it does not need yet. One that fails sends an alarm to its
//! neighbours in the team's tree, and each passes that on once. All sends are synchronous, so when every rank has
//! finished its own, no message is left in flight. The roll call keeps the messages of two calls apart.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ::mpi::collective::SystemOperation;
use ::mpi::point_to_point::MatchedReceiveVec;
use ::mpi::request::{Request, Scope, scope};
use ::mpi::traits::*;
use ::mpi::{Rank, Tag};

use super::encoding;
use super::roll::Roll;
use crate::problem::{Error, Result};
use crate::runtime::Team;
use crate::runtime::team::{Message, Network, tree};

const EXPECTED: Tag = 0;
const ALARM: Tag = 1;
/// A piece of a message that goes on. The last piece has the message's own tag, and MPI keeps them in order.
const UNFINISHED: Tag = 2;
/// Posted messages take these in turn, since a rank may post again before another has collected.
const POSTED: [Tag; 2] = [3, 4];

/// MPI counts in 32 bits, so a message is sent in pieces of at most this many bytes.
const PIECE_BYTES: usize = 1 << 28;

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
    /// What has arrived of each rank's unfinished message.
    beginnings: HashMap<usize, Vec<u8>>,
    has_failed: bool,
    has_raised_alarm: bool,
    /// The error, if this rank failed before it heard of any other.
    cause: Option<Error>,
}

pub(super) struct MpiNetwork {
    pub roll: Arc<Roll>,
    pub rank: usize,
    pub size: usize,
    inbox: Mutex<Inbox>,
    traffic: Mutex<Traffic>,
}

impl std::fmt::Debug for MpiNetwork {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "rank {} of {}", self.rank, self.size)
    }
}

impl Drop for MpiNetwork {
    fn drop(&mut self) {
        self.roll.leave();
    }
}

/// Stands for the true error until the ranks have agreed on that.
fn stopped() -> Error {
    Error::unsupported("another rank has failed")
}

impl MpiNetwork {
    pub fn new(communicator: &impl Communicator) -> Self {
        let (rank, size) = (communicator.rank() as usize, communicator.size() as usize);
        Self { roll: Roll::new(communicator), rank, size, inbox: Mutex::default(), traffic: Mutex::default() }
    }

    /// The team of some ranks, in ascending order, if this one is among them. A failure still stops all ranks.
    pub fn team_of(self: &Arc<Self>, ranks: Vec<usize>) -> Option<Team> {
        let place = ranks.binary_search(&self.rank).ok()?;
        Some(Team(Some(Arc::new(Members { network: self.clone(), ranks, place }))))
    }

    pub fn everyone(self: &Arc<Self>) -> Team {
        self.team_of((0..self.size).collect()).expect("this rank is one of them")
    }

    fn inbox(&self) -> MutexGuard<'_, Inbox> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn traffic(&self) -> MutexGuard<'_, Traffic> {
        self.traffic.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Receives all that has arrived.
    fn poll(&self, inbox: &mut Inbox) {
        while let Some(found) = self.roll.communicator.any_process().immediate_matched_probe() {
            let (mut bytes, status) = found.matched_receive_vec::<u8>();
            let source = status.source_rank() as usize;
            if let Some(mut beginning) = inbox.beginnings.remove(&source) {
                beginning.append(&mut bytes);
                bytes = beginning;
            }
            match status.tag() {
                EXPECTED => inbox.expected.entry(source).or_default().push_back(bytes),
                ALARM => inbox.has_failed = true,
                UNFINISHED => drop(inbox.beginnings.insert(source, bytes)),
                tag => inbox.posted[usize::from(tag == POSTED[1])].push((source, bytes)),
            }
        }
        // Not every MPI gives way by itself when there are more ranks than cores.
        std::thread::yield_now();
    }

    /// Completes a request. It keeps receiving meanwhile, because the other side may be waiting for that.
    fn wait<'a, D: ?Sized, S: Scope<'a>>(&self, inbox: &mut Inbox, mut request: Request<'a, D, S>) {
        while let Err(pending) = request.test() {
            request = pending;
            self.poll(inbox);
        }
    }

    fn send<'m>(&self, inbox: &mut Inbox, messages: impl Iterator<Item = (usize, &'m [u8])>, tag: Tag) {
        let mut traffic = self.traffic();
        scope(|scope| {
            let mut requests = Vec::new();
            for (to, bytes) in messages {
                let process = self.roll.communicator.process_at_rank(to as Rank);
                let (earlier, last) = bytes.split_at(bytes.len().saturating_sub(1) / PIECE_BYTES * PIECE_BYTES);
                for (piece, tag) in earlier.chunks(PIECE_BYTES).map(|piece| (piece, UNFINISHED)).chain([(last, tag)]) {
                    requests.push(process.immediate_synchronous_send_with_tag(scope, piece, tag));
                }
                traffic.bytes += bytes.len() as u64;
            }
            traffic.messages += requests.len() as u64;
            requests.into_iter().for_each(|request| self.wait(inbox, request));
        });
    }

    /// Fails if some rank has, after passing the alarm on.
    fn heed_alarm(&self, inbox: &mut Inbox) -> Result<()> {
        if inbox.has_failed && !std::mem::replace(&mut inbox.has_raised_alarm, true) {
            let (parent, children) = tree(self.rank, self.size);
            self.send(inbox, parent.into_iter().chain(children).map(|to| (to, &[][..])), ALARM);
        }
        if inbox.has_failed { Err(stopped()) } else { Ok(()) }
    }

    /// See [`Network::fail`].
    pub fn fail(&self, error: Error) {
        let inbox = &mut *self.inbox();
        if !std::mem::replace(&mut inbox.has_failed, true) {
            inbox.cause = Some(if self.size > 1 { on_rank(error, self.rank) } else { error });
        }
        drop(self.heed_alarm(inbox));
    }

    /// Ends a call that all ranks make. If any has failed, it returns the error of the lowest one that did so by itself.
    pub fn conclude(&self) -> Result<()> {
        let (inbox, mut first) = (&mut *self.inbox(), 0);
        let own = if inbox.cause.is_some() { self.rank } else { self.size } as Rank;
        scope(|scope| {
            let mut request =
                self.roll.communicator.immediate_all_reduce_into(scope, &own, &mut first, SystemOperation::min());
            while let Err(pending) = request.test() {
                request = pending;
                self.poll(inbox);
                drop(self.heed_alarm(inbox));
            }
        });
        if first as usize == self.size {
            return Ok(());
        }
        inbox.has_failed = true;
        drop(self.heed_alarm(inbox));
        self.wait(inbox, self.roll.communicator.immediate_barrier());
        let mut bytes = std::mem::take(inbox).cause.map_or(Vec::new(), |error| encoding::encode_error(&error));
        let (root, mut len) = (self.roll.communicator.process_at_rank(first), bytes.len() as u64);
        root.broadcast_into(&mut len);
        bytes.resize(len as usize, 0);
        root.broadcast_into(&mut bytes[..]);
        Err(encoding::decode_error(&bytes))
    }
}

/// Makes an error name the rank, if it is about that rank's own arrays, memory or device.
fn on_rank(mut error: Error, own: usize) -> Error {
    match &mut error {
        Error::Shape { rank, .. } => *rank = Some(own),
        Error::TooLarge { reason, .. }
        | Error::NoAdapter { reason }
        | Error::DeviceLimit { reason }
        | Error::Device { reason } => *reason += &format!(" (on rank {own})"),
        _ => {}
    }
    error
}

/// Some ranks of a network, which number themselves from zero.
#[derive(Debug)]
struct Members {
    network: Arc<MpiNetwork>,
    ranks: Vec<usize>,
    place: usize,
}

impl Members {
    fn send(&self, inbox: &mut Inbox, messages: &[Message], tag: Tag) -> Result<()> {
        self.network.heed_alarm(inbox)?;
        self.network.send(inbox, messages.iter().map(|(to, bytes)| (self.ranks[*to], &bytes[..])), tag);
        Ok(())
    }
}

impl Network for Members {
    fn rank(&self) -> usize {
        self.place
    }

    fn size(&self) -> usize {
        self.ranks.len()
    }

    fn exchange(&self, messages: &[Message], sources: &[usize]) -> Result<Vec<Vec<u8>>> {
        let inbox = &mut *self.network.inbox();
        self.send(inbox, messages, EXPECTED)?;
        let receive = |source: &usize| loop {
            self.network.heed_alarm(inbox)?;
            match inbox.expected.get_mut(&self.ranks[*source]).and_then(VecDeque::pop_front) {
                Some(bytes) => break Ok(bytes),
                None => self.network.poll(inbox),
            }
        };
        sources.iter().map(receive).collect()
    }

    fn post(&self, messages: &[Message]) -> Result<()> {
        let inbox = &mut *self.network.inbox();
        let tag = POSTED[inbox.round];
        self.send(inbox, messages, tag)
    }

    fn collect(&self) -> Vec<Message> {
        let inbox = &mut *self.network.inbox();
        inbox.round ^= 1;
        let posted = inbox.posted[inbox.round ^ 1].drain(..);
        posted.map(|(from, bytes)| (self.ranks.partition_point(|&rank| rank < from), bytes)).collect()
    }

    fn fail(&self, error: Error) {
        self.network.fail(error);
    }

    fn check(&self) -> Result<()> {
        self.network.heed_alarm(&mut self.network.inbox())
    }
}
