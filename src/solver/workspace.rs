//! A pool of f64 scratch arrays. They are kept from one solve to the next, so that their pages are faulted in only
//! once.

use std::sync::{Arc, Mutex};

use crate::problem::Result;
use crate::runtime::memory;

#[derive(Clone, Debug, Default)]
pub(super) struct Workspace(Arc<Mutex<Vec<Vec<f64>>>>);

impl Workspace {
    /// Lends an array of `len` values, which may still hold those of its last use.
    pub fn lend(&self, len: usize) -> Result<ScratchArray> {
        let kept = self.0.lock().ok().and_then(|mut arrays| arrays.pop()).filter(|array| array.len() == len);
        Ok(ScratchArray { values: kept.map_or_else(|| memory::zeroed(len), Ok)?, workspace: self.clone() })
    }
}

/// An array that returns to its workspace when it is dropped.
#[derive(Debug)]
pub(super) struct ScratchArray {
    values: Vec<f64>,
    workspace: Workspace,
}

impl Drop for ScratchArray {
    fn drop(&mut self) {
        if let Ok(mut arrays) = self.workspace.0.lock() {
            arrays.push(std::mem::take(&mut self.values));
        }
    }
}

impl std::ops::Deref for ScratchArray {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        &self.values
    }
}

impl std::ops::DerefMut for ScratchArray {
    fn deref_mut(&mut self) -> &mut [f64] {
        &mut self.values
    }
}
