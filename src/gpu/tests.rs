//! What a device does about faults, and the devices of the unit tests.

use super::Gpu;
use super::recorder::Recorder;
use crate::problem::{Error, Grid, Options, Problem};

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
    crate::webgpu::context::lock(&TURN)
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
