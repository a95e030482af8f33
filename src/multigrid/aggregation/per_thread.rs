//! Scratch lists of which each thread has one.

use std::ops::{Deref, DerefMut};

/// Coarse levels use fewer threads than fine ones. The lists of the idle threads are kept, so that the next update need not
/// allocate them again.
#[derive(Debug)]
pub(super) struct PerThread<V> {
    all: Vec<V>,
    threads: usize,
}

impl<V> Default for PerThread<V> {
    fn default() -> Self {
        Self { all: Vec::new(), threads: 0 }
    }
}

impl<V: Default> PerThread<V> {
    /// Sets the number of threads. Their lists still hold what they last did.
    pub fn fit(&mut self, threads: usize) {
        self.all.resize_with(threads.max(self.all.len()), V::default);
        self.threads = threads;
    }
}

impl<V> Deref for PerThread<V> {
    type Target = [V];

    fn deref(&self) -> &[V] {
        &self.all[..self.threads]
    }
}

impl<V> DerefMut for PerThread<V> {
    fn deref_mut(&mut self) -> &mut [V] {
        &mut self.all[..self.threads]
    }
}
