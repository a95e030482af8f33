//! The processes that solve one problem together, and the collective operations among them.
//!
//! Every operation here is built from messages between pairs of ranks, along a binomial tree. Sums are therefore taken
//! in one order and every rank gets the same bits, and a wait can be given up when some rank has failed.

use std::fmt::Debug;
use std::sync::Arc;

use bytemuck::Pod;

use crate::problem::{Error, Result};

/// The bytes for another rank, or from it.
pub(crate) type Message = (usize, Vec<u8>);

/// Carries messages between ranks. Once any rank has failed, nothing waits for a message any more.
pub(crate) trait Network: Debug + Send + Sync {
    fn rank(&self) -> usize;
    fn size(&self) -> usize;
    /// Sends some messages, and returns the next one from each of `sources`.
    fn exchange(&self, messages: &[Message], sources: &[usize]) -> Result<Vec<Vec<u8>>>;
    /// Sends messages that their receivers do not expect, and returns once they have arrived.
    fn post(&self, messages: &[Message]) -> Result<()>;
    /// Returns all that has been posted to this rank. Every rank must have finished posting.
    fn collect(&self) -> Vec<Message>;
    /// Tells the other ranks to stop, because of an error that this one cannot return yet.
    fn fail(&self, error: Error);
    /// Fails if some rank is known to have failed.
    fn check(&self) -> Result<()>;
}

/// The default is a process by itself, for which every operation returns its own values.
///
/// After a failure, an operation that returns no `Result` returns this rank's own values. The next one that does return a
/// `Result` reports the failure.
#[derive(Clone, Debug, Default)]
pub(crate) struct Team(pub Option<Arc<dyn Network>>);

pub(crate) fn to_bytes<T: Pod>(values: &[T]) -> Vec<u8> {
    bytemuck::cast_slice(values).to_vec()
}

fn from_bytes<T: Pod>(bytes: &[u8]) -> Vec<T> {
    bytemuck::pod_collect_to_vec(bytes)
}

impl Team {
    pub const ALONE: &Self = &Self(None);

    pub fn rank(&self) -> usize {
        self.0.as_ref().map_or(0, |network| network.rank())
    }

    pub fn size(&self) -> usize {
        self.0.as_ref().map_or(1, |network| network.size())
    }

    /// See [`Network::check`].
    pub fn check(&self) -> Result<()> {
        self.0.as_ref().map_or(Ok(()), |network| network.check())
    }

    /// See [`Network::fail`].
    pub fn fail(&self, error: Error) {
        if let Some(network) = &self.0 {
            network.fail(error);
        }
    }

    /// See [`Network::exchange`].
    pub fn exchange(&self, messages: &[Message], sources: &[usize]) -> Result<Vec<Vec<u8>>> {
        self.0.as_ref().map_or(Ok(Vec::new()), |network| network.exchange(messages, sources))
    }

    /// Merges the values of all ranks in the order of the ranks, and returns the result to each.
    pub fn fold<T: Pod>(&self, mut values: Vec<T>, merge: &dyn Fn(&mut Vec<T>, Vec<T>)) -> Result<Vec<T>> {
        let rank = self.rank();
        let (parent, children) = tree(rank, self.size());
        for theirs in self.exchange(&[], &children)? {
            merge(&mut values, from_bytes(&theirs));
        }
        if let Some(parent) = parent {
            values = from_bytes(&self.exchange(&[(parent, to_bytes(&values))], &[parent])?[0]);
        }
        let answers: Vec<_> = children.iter().rev().map(|&child| (child, to_bytes(&values))).collect();
        self.exchange(&answers, &[]).map(|_| values)
    }

    /// Returns once every rank has got here without failing.
    pub fn barrier(&self) -> Result<()> {
        self.concatenate::<u8>(Vec::new()).map(drop)
    }

    /// The values of all ranks, one rank after another.
    pub fn concatenate<T: Pod>(&self, values: Vec<T>) -> Result<Vec<T>> {
        self.fold(values, &|all, more| all.extend(more))
    }

    /// Replaces `sums` with their totals over the ranks and `maxima` with their largest values, in one reduction.
    pub fn reduce(&self, sums: &mut [f64], maxima: &mut [f64]) {
        let merge = |own: &mut Vec<f64>, theirs: Vec<f64>| {
            for (position, (own, theirs)) in own.iter_mut().zip(theirs).enumerate() {
                *own = if position < sums.len() { *own + theirs } else { own.max(theirs) };
            }
        };
        if self.0.is_some()
            && let Ok(merged) = self.fold([&*sums, maxima].concat(), &merge)
        {
            sums.iter_mut().chain(maxima).zip(merged).for_each(|(value, merged)| *value = merged);
        }
    }

    pub fn sum(&self, value: f64) -> f64 {
        let mut sums = [value];
        self.reduce(&mut sums, &mut []);
        sums[0]
    }

    pub fn maxima<const N: usize>(&self, mut values: [f64; N]) -> [f64; N] {
        self.reduce(&mut [], &mut values);
        values
    }

    pub fn max(&self, value: f64) -> f64 {
        self.maxima([value])[0]
    }

    /// The least and the greatest value of all ranks, given those of this one.
    pub fn range(&self, [low, high]: [f64; 2]) -> [f64; 2] {
        let [low, high] = self.maxima([-low, high]);
        [-low, high]
    }

    /// Whether each flag is set on some rank.
    pub fn any_of<const N: usize>(&self, flags: [bool; N]) -> [bool; N] {
        self.maxima(flags.map(f64::from)).map(|flag| flag > 0.0)
    }

    pub fn any(&self, flag: bool) -> bool {
        self.any_of([flag])[0]
    }

    pub fn all(&self, flag: bool) -> bool {
        !self.any(!flag)
    }

    /// Of the candidates that some ranks have, the one whose first entry is least.
    pub fn least<const N: usize>(&self, candidate: Option<[f64; N]>) -> Option<[f64; N]> {
        let merge = |own: &mut Vec<[f64; N]>, theirs: Vec<[f64; N]>| {
            *own = own.drain(..).chain(theirs).min_by(|a, b| a[0].total_cmp(&b[0])).into_iter().collect();
        };
        self.fold(candidate.into_iter().collect(), &merge).map_or(candidate, |least| least.first().copied())
    }

    /// Sends each parcel to its rank, which may be this one and need not expect it. Returns the parcels for this rank
    /// with their senders, in the order of those. This is the method of Hoefler, Siebert and Lumsdaine (2010).
    pub fn mail<T: Pod>(&self, parcels: impl IntoIterator<Item = (usize, Vec<T>)>) -> Result<Vec<(usize, Vec<T>)>> {
        let (mut received, away): (Vec<_>, Vec<_>) = parcels.into_iter().partition(|(to, _)| *to == self.rank());
        if let Some(network) = &self.0 {
            network.post(&away.into_iter().map(|(to, values)| (to, to_bytes(&values))).collect::<Vec<_>>())?;
            self.barrier()?;
            received.extend(network.collect().into_iter().map(|(from, bytes)| (from, from_bytes(&bytes))));
        }
        received.sort_by_key(|(from, _)| *from);
        Ok(received)
    }
}

/// The parent and the children of a rank in the binomial tree whose root is rank 0.
pub(crate) fn tree(rank: usize, size: usize) -> (Option<usize>, Vec<usize>) {
    let children = (0..rank.trailing_zeros()).map(|bit| rank + (1 << bit)).take_while(|&child| child < size);
    (rank.checked_sub(1).map(|below| rank & below), children.collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tree_holds_every_rank_once_and_in_order() {
        fn walk(rank: usize, size: usize) -> Vec<usize> {
            let children = tree(rank, size).1;
            assert!(children.iter().all(|&child| tree(child, size).0 == Some(rank)));
            [rank].into_iter().chain(children.into_iter().flat_map(|child| walk(child, size))).collect()
        }
        assert!((1..40).all(|size| walk(0, size).into_iter().eq(0..size)));
    }
}
