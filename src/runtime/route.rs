//! Copies values from an array on each rank to arrays on others: into halos, and between levels.

use std::collections::BTreeMap;
use std::ops::Range;

use bytemuck::Pod;

use super::simd::Real;
use super::team::{Message, Team};
use crate::problem::Result;

/// The slots of one message, as runs of consecutive ones.
#[derive(Clone, Debug, Default)]
pub(crate) struct Runs(Vec<Range<u32>>);

impl Runs {
    pub fn push(&mut self, slots: Range<usize>) {
        let slots = slots.start as u32..slots.end as u32;
        match self.0.last_mut() {
            _ if slots.is_empty() => {}
            Some(last) if last.end == slots.start => last.end = slots.end,
            _ => self.0.push(slots),
        }
    }

    fn ranges(&self) -> impl Iterator<Item = Range<usize>> {
        self.0.iter().map(|run| run.start as usize..run.end as usize)
    }

    pub fn slots(&self) -> impl Iterator<Item = usize> {
        self.ranges().flatten()
    }
}

impl FromIterator<usize> for Runs {
    fn from_iter<I: IntoIterator<Item = usize>>(slots: I) -> Self {
        let mut runs = Self::default();
        slots.into_iter().for_each(|slot| runs.push(slot..slot + 1));
        runs
    }
}

/// What this rank sends to others and what it receives, by rank. It may also send to itself.
#[derive(Clone, Debug, Default)]
pub(crate) struct Route {
    sends: Vec<(usize, Runs)>,
    receives: Vec<(usize, Runs)>,
    /// Whether several values may arrive at one slot, where [`Self::store`] adds them up.
    is_summed: bool,
}

/// Names one thing among those of all ranks: by the rank that has it in the upper half, and its number there in the lower.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, bytemuck::Zeroable, bytemuck::Pod)]
#[repr(transparent)]
pub(crate) struct GlobalId(pub u64);

impl GlobalId {
    pub fn new(owner: usize, number: usize) -> Self {
        Self((owner as u64) << 32 | number as u64)
    }

    pub fn owner(self) -> usize {
        (self.0 >> 32) as usize
    }

    pub fn number(self) -> usize {
        self.0 as u32 as usize
    }
}

impl Route {
    /// Empty messages are left out.
    pub fn new(sends: impl Iterator<Item = (usize, Runs)>, receives: impl Iterator<Item = (usize, Runs)>) -> Self {
        let has_values = |(_, runs): &(usize, Runs)| !runs.0.is_empty();
        Self {
            sends: sends.filter(has_values).collect(),
            receives: receives.filter(has_values).collect(),
            is_summed: false,
        }
    }

    /// Builds the route of values that only their receivers know of. `wanted` yields the slot that is to receive each,
    /// the rank that has it, and a name by which `slot_of` finds it there.
    pub fn requested(
        team: &Team,
        wanted: impl Iterator<Item = (usize, usize, GlobalId)>,
        slot_of: impl Fn(GlobalId) -> usize,
    ) -> Result<Self> {
        let mut requests = BTreeMap::<usize, (Runs, Vec<GlobalId>)>::new();
        for (slot, rank, name) in wanted {
            let (runs, names) = requests.entry(rank).or_default();
            runs.push(slot..slot + 1);
            names.push(name);
        }
        let asked = team.mail(requests.iter_mut().map(|(&rank, (_, names))| (rank, std::mem::take(names))))?;
        let sends = asked.into_iter().map(|(rank, names)| (rank, names.into_iter().map(&slot_of).collect()));
        Ok(Self::new(sends, requests.into_iter().map(|(rank, (runs, _))| (rank, runs))))
    }

    /// The route without what goes to one rank or comes from it.
    pub fn without(mut self, rank: usize) -> Self {
        self.sends.retain(|(to, _)| *to != rank);
        self.receives.retain(|(from, _)| *from != rank);
        self
    }

    pub fn reversed(self) -> Self {
        Self { sends: self.receives, receives: self.sends, ..self }
    }

    pub fn summed(self) -> Self {
        Self { is_summed: true, ..self }
    }

    /// Yields the sender and the slot of each value that is received.
    pub fn received(&self) -> impl Iterator<Item = (usize, usize)> {
        self.receives.iter().flat_map(|(rank, runs)| runs.slots().map(|slot| (*rank, slot)))
    }

    pub fn is_empty(&self) -> bool {
        self.sends.is_empty() && self.receives.is_empty()
    }

    /// Makes this rank's messages.
    pub fn pack<T: Pod>(&self, values: &[T]) -> Vec<Message> {
        let message = |(rank, runs): &(usize, Runs)| {
            let mut bytes = Vec::with_capacity(size_of::<T>() * runs.ranges().map(|run| run.len()).sum::<usize>());
            runs.ranges().for_each(|run| bytes.extend_from_slice(bytemuck::cast_slice(&values[run])));
            (*rank, bytes)
        };
        self.sends.iter().map(message).collect()
    }

    /// Sends those, and returns the ones for this rank.
    pub fn deliver(&self, team: &Team, mut messages: Vec<Message>) -> Result<Vec<Vec<u8>>> {
        let rank = team.rank();
        let kept = messages.iter().position(|(to, _)| *to == rank).map(|own| messages.remove(own).1);
        let sources: Vec<_> = self.receives.iter().map(|(from, _)| *from).filter(|&from| from != rank).collect();
        let mut received = team.exchange(&messages, &sources)?;
        if let Some((position, kept)) = self.receives.iter().position(|(from, _)| *from == rank).zip(kept) {
            received.insert(position, kept);
        }
        Ok(received)
    }

    /// Stores the messages that were delivered.
    pub fn unpack<T: Pod>(&self, messages: &[Vec<u8>], values: &mut [T]) {
        for ((_, runs), message) in self.receives.iter().zip(messages) {
            let mut rest = &message[..];
            for run in runs.ranges() {
                let (bytes, later) = rest.split_at(size_of::<T>() * run.len());
                bytemuck::cast_slice_mut(&mut values[run]).copy_from_slice(bytes);
                rest = later;
            }
        }
    }

    /// The same for numbers. A route that is summed replaces all the values by the totals of what has arrived.
    pub fn store<T: Real>(&self, messages: &[Vec<u8>], values: &mut [T]) {
        if !self.is_summed {
            return self.unpack(messages, values);
        }
        values.fill(T::ZERO);
        for ((_, runs), message) in self.receives.iter().zip(messages) {
            let terms = message.chunks_exact(size_of::<T>()).map(bytemuck::pod_read_unaligned::<T>);
            runs.slots().zip(terms).for_each(|(slot, term)| values[slot] += term);
        }
    }

    /// Copies from one array to another.
    pub fn carry<T: Pod>(&self, team: &Team, from: &[T], to: &mut [T]) -> Result<()> {
        self.deliver(team, self.pack(from)).map(|messages| self.unpack(&messages, to))
    }

    /// Copies within one array, as into its halo.
    pub fn refresh<T: Pod>(&self, team: &Team, values: &mut [T]) -> Result<()> {
        self.deliver(team, self.pack(values)).map(|messages| self.unpack(&messages, values))
    }
}
