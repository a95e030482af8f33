//! Solves on several MPI ranks. Each test starts this program again under `mpirun`, on loopback and with a time limit.

mod agreement;
mod command;
mod convection;
mod failures;
#[cfg(unix)]
mod killed;
mod protocol;
mod random;
mod scans;
mod view;

use std::process::Command;

use vcycle::mpi::rsmpi::Threading;
use vcycle::mpi::rsmpi::topology::SimpleCommunicator;
use vcycle::mpi::rsmpi::traits::Communicator;
use vcycle::{Backend, Options};

fn cpu() -> Options {
    Options::new().backend(Backend::Cpu)
}

fn mpirun(ranks: usize) -> Command {
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/mpirun"));
    command.args(["-n", &ranks.to_string()]);
    command
}

/// Runs the body of the calling test on each of these numbers of ranks.
fn on_ranks(counts: &[usize], body: impl FnOnce(&SimpleCommunicator)) {
    on_ranks_with(Threading::Funneled, counts, body);
}

fn on_ranks_with(threading: Threading, counts: &[usize], body: impl FnOnce(&SimpleCommunicator)) {
    if std::env::var_os("VCYCLE_TEST_RANK").is_some() {
        let (universe, _) = vcycle::mpi::rsmpi::initialize_with_threading(threading).unwrap();
        let world = universe.world();
        // A failed assertion ends all ranks, which would otherwise wait for this one.
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| body(&world))).is_err() {
            world.abort(1);
        }
        return;
    }
    let name = std::thread::current().name().unwrap().to_owned();
    for &ranks in counts {
        let mut command = mpirun(ranks);
        command.env("VCYCLE_TEST_RANK", "1").arg(std::env::current_exe().unwrap()).args([
            "--exact",
            &name,
            "--nocapture",
        ]);
        let output = command.output().unwrap();
        let [said, complained] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        print!("{complained}");
        assert!(output.status.success() && said.matches("1 passed").count() == ranks, "on {ranks} ranks: {said}");
    }
}
