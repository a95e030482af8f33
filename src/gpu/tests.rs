//! Faults that no working adapter shows, and so are staged from inside.

use std::sync::Mutex;

use super::Gpu;
use super::context::{Context, lock};
use super::recorder::Recorder;
use crate::problem::{Error, Grid, Options, Problem};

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

/// The library's device, with nothing yet known about it.
pub(crate) fn fresh() -> Gpu {
    let shared = Gpu::open().expect("no GPU adapter: scripts/test installs the software ones");
    Gpu::new(shared.device().clone(), shared.queue().clone())
}

#[test]
fn a_submission_that_never_ran_is_noticed() {
    let mut recorder = Recorder::new(fresh().context);
    recorder.finish().unwrap();
    recorder.submitted += 1;
    assert!(matches!(recorder.finish(), Err(Error::Device { reason }) if reason.contains("dropped work")));
}

/// Drivers can crash when devices are opened or destroyed on several threads at once, so the tests that do that take turns.
pub(crate) fn take_turn() -> std::sync::MutexGuard<'static, ()> {
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    super::context::lock(&TURN)
}

#[test]
fn a_device_whose_arithmetic_fails_the_check_gets_residuals_from_the_host() {
    let _turn = take_turn();
    let gpu = fresh();
    gpu.context.is_exact.set(false).unwrap();
    let solution =
        crate::solver::solve(&Problem::new(Grid::new([200])), 8.0, &Options::new().gpu(&gpu).tolerance(1e-11)).unwrap();
    assert!((solution.u[[100]] - 1.0).abs() < 1e-10 && solution.report.notes[0].contains("failed the check"));
}
