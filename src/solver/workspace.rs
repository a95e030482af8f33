//! The f64 arrays that some methods need, kept from one solve to the next.

use std::sync::{Arc, Mutex};

use crate::problem::Result;
use crate::runtime::memory;

#[derive(Clone, Debug, Default)]
pub(super) struct Workspace(Arc<Mutex<Vec<Vec<f64>>>>);

impl Workspace {
    /// An array with stale contents.
    pub fn lend(&self, len: usize) -> Result<ScratchArray> {
        let kept = self.0.lock().ok().and_then(|mut arrays| arrays.pop()).filter(|array| array.len() == len);
        Ok(ScratchArray { values: kept.map_or_else(|| memory::zeroed(len), Ok)?, home: self.clone() })
    }
}

/// Goes back to its workspace when dropped.
#[derive(Debug)]
pub(super) struct ScratchArray {
    values: Vec<f64>,
    home: Workspace,
}

impl Drop for ScratchArray {
    fn drop(&mut self) {
        if let Ok(mut arrays) = self.home.0.lock() {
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
