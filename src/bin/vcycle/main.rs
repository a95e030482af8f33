//! The `vcycle` command: its arguments, the choice of subcommand and the exit status.

#[cfg(feature = "gpu")]
mod bench;
mod capacitance;
mod charts;
#[cfg(feature = "gpu")]
mod check;
mod conductivity;
mod console;
mod devices;
mod interrupt;
mod job;
mod map;
mod output;
mod plot;
#[cfg(feature = "mpi")]
mod ranks;
mod solve;
mod study;
mod summary;
mod times;
mod vtk;

use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use vcycle::{Backend, Options};

use crate::console::{complain, say};

/// The built-in problem, which is also the file that new users start from.
const EXAMPLE: &str = include_str!("example.toml");
const EXAMPLE_NAME: &str = "the built-in problem";

/// Solves elliptic equations on structured grids by multigrid, on the CPU or any GPU.
#[derive(Parser)]
#[command(
    version,
    after_help = "\
To start:  vcycle example > problem.toml && vcycle solve problem.toml --plot u.png
Exit status: 0 when solved, 1 when the solve, the device or the output failed, 2 for bad input."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Solve a problem file, or the built-in problem
    Solve(solve::Arguments),
    /// Find the effective conductivity and tortuosity of an image
    Conductivity(conductivity::Arguments),
    /// Find the capacitance matrix of the bodies in a problem file
    Capacitance(capacitance::Arguments),
    /// Measure error, order, convergence and time over a range of sizes
    Study(study::Arguments),
    /// Print a commented problem file to start from
    Example,
    /// List the GPU adapters
    Devices,
    /// Hold the GPU against the CPU, and print a verdict for a bug report
    #[cfg(feature = "gpu")]
    Check(check::Arguments),
    /// Measure solves, time steps and kernels on the GPU
    #[cfg(feature = "gpu")]
    Bench(bench::Arguments),
}

// The arguments that say where a solve runs. This is not a doc comment, because clap would show that as help.
#[derive(Args)]
struct Hardware {
    /// auto, cpu or gpu. auto takes a hardware GPU where that pays; gpu takes any adapter
    /// (see WGPU_BACKEND and WGPU_ADAPTER_NAME)
    #[arg(long, default_value = "auto")]
    backend: Backend,
    /// CPU threads [default: all, or under mpirun one for each rank]
    #[arg(long, value_name = "N")]
    threads: Option<usize>,
}

impl Hardware {
    fn apply(&self, options: Options) -> Options {
        self.threads.into_iter().fold(options.backend(self.backend), Options::threads)
    }
}

/// The reason why a command failed, which decides the exit status.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Library(#[from] vcycle::Error),
    /// The arguments or the input were bad.
    #[error("{0}")]
    Usage(String),
    /// The input was accepted, but the work could not be completed.
    #[error("{0}")]
    Run(String),
}

impl Failure {
    fn status(&self) -> u8 {
        match self {
            Self::Library(error) if error.is_bad_input() => 2,
            Self::Usage(_) => 2,
            _ => 1,
        }
    }
}

type Outcome<T = ()> = Result<T, Failure>;

/// The number of processes that Open MPI, MPICH and its relatives, or Slurm has started together with this one.
fn launched_ranks() -> usize {
    let variables = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];
    variables.iter().find_map(|name| std::env::var(name).ok()?.parse().ok()).unwrap_or(1)
}

fn main() -> ExitCode {
    let command = match Cli::try_parse() {
        Ok(cli) => cli.command,
        // The help and the version arrive here too.
        Err(message) => {
            console::watch(message.print().or_else(|error| if message.use_stderr() { Ok(()) } else { Err(error) }));
            return console::finish(message.exit_code() as u8);
        }
    };
    if matches!(&command, Command::Solve(arguments) if arguments.verbose) {
        times::start();
    }
    if launched_ranks() > 1 {
        #[cfg(feature = "mpi")]
        if let Some(status) = ranks::run(&command) {
            return console::finish(status);
        }
        #[cfg(not(feature = "mpi"))]
        complain("warning: every rank does all the work, because vcycle was built without its `mpi` feature");
    }
    let outcome = match command {
        Command::Solve(arguments) => solve::run(&arguments),
        Command::Conductivity(arguments) => conductivity::run(&arguments),
        Command::Capacitance(arguments) => capacitance::run(&arguments),
        Command::Study(arguments) => study::run(&arguments),
        Command::Example => {
            say(EXAMPLE.trim_end());
            Ok(())
        }
        Command::Devices => {
            devices::run();
            Ok(())
        }
        #[cfg(feature = "gpu")]
        Command::Check(arguments) => check::run(&arguments),
        #[cfg(feature = "gpu")]
        Command::Bench(arguments) => bench::run(&arguments),
    };
    let Err(failure) = outcome else { return console::finish(0) };
    complain(format!("error: {failure}"));
    console::finish(failure.status())
}
