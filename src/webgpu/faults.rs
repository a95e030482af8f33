//! Faults that no working adapter shows, and so are staged from inside.

use std::sync::Mutex;

use super::context::{Context, lock};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    /// A call to wgpu is refused, as when memory has run out.
    Memory,
    /// A shader does not compile.
    Pipeline,
    /// The device is destroyed.
    Device,
}

/// A fault, and how many chances to strike it lets pass. Then some WGSL, and what a wrong compiler makes of it.
#[derive(Debug, Default)]
pub(crate) struct StagedFault(Mutex<Option<(Fault, usize)>>, Mutex<[&'static str; 2]>);

impl StagedFault {
    pub fn arm(&self, fault: Fault, after: usize) {
        *lock(&self.0) = Some((fault, after));
    }

    pub fn miscompile(&self, right: &'static str, wrong: &'static str) {
        *lock(&self.1) = [right, wrong];
    }

    /// Disarms the fault, and returns whether it had struck.
    pub fn has_struck(&self) -> bool {
        lock(&self.0).take().is_none()
    }

    fn strikes(&self, kind: Fault) -> bool {
        let mut staged = lock(&self.0);
        let Some((_, chances)) = staged.filter(|(fault, _)| *fault == kind) else { return false };
        *staged = chances.checked_sub(1).map(|left| (kind, left));
        staged.is_none()
    }

    pub(super) fn before_call(&self, context: &Context) -> Result<(), String> {
        if self.strikes(Fault::Device) {
            context.device.destroy();
        }
        if self.strikes(Fault::Memory) { Err("it ran out of memory".into()) } else { Ok(()) }
    }

    pub(super) fn shader(&self, text: String) -> String {
        let [right, wrong] = *lock(&self.1);
        if self.strikes(Fault::Pipeline) { text + "broken" } else { text.replace(right, wrong) }
    }
}
