//! `vcycle solve` under `mpirun`. Each rank reads, solves and writes its own box of the grid, and rank 0 speaks for all.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use vcycle::files::{Equation, ProblemFile};
use vcycle::mpi::rsmpi::collective::SystemOperation;
use vcycle::mpi::rsmpi::topology::SimpleCommunicator;
use vcycle::mpi::rsmpi::traits::*;
use vcycle::mpi::rsmpi::{self, Threading};
use vcycle::ndarray::{ArrayD, Axis, Dimension, indices};
use vcycle::{Error, Solution, mpi};

use crate::output::{self, Draft};
use crate::solve::Arguments;
use crate::summary::Summary;
use crate::{Command, EXAMPLE, EXAMPLE_NAME, Failure, Outcome, complain, job, plot};

struct World(SimpleCommunicator);

impl World {
    fn is_root(&self) -> bool {
        self.0.rank() == 0
    }

    fn reduce<T: Equivalence + Default>(&self, own: T, operation: SystemOperation) -> T {
        let mut result = T::default();
        self.0.all_reduce_into(&own, &mut result, operation);
        result
    }

    /// Gives every rank the text of one.
    fn broadcast(&self, text: String, from: rsmpi::Rank) -> String {
        let (sender, mut len, mut bytes) = (self.0.process_at_rank(from), text.len(), text.into_bytes());
        sender.broadcast_into(&mut len);
        bytes.resize(len, 0);
        sender.broadcast_into(&mut bytes[..]);
        String::from_utf8_lossy(&bytes).into()
    }

    /// Ends work that each rank has done by itself. All fail as the lowest one did, if any has.
    fn agree<T>(&self, outcome: Outcome<T>) -> Outcome<T> {
        let first = self.reduce(if outcome.is_err() { self.0.rank() } else { self.0.size() }, SystemOperation::min());
        if first == self.0.size() {
            return outcome;
        }
        let own = outcome.err().map_or(String::new(), |failure| format!("{}{failure}", failure.status()));
        let text = self.broadcast(own, first);
        Err(if text.starts_with('2') { Failure::Usage } else { Failure::Run }(text[1..].into()))
    }

    /// The lowest rank whose value is not that of rank 0.
    fn first_to_differ(&self, value: impl Hash) -> Option<rsmpi::Rank> {
        let mut hasher = DefaultHasher::new();
        value.hash(&mut hasher);
        let (own, mut first) = (hasher.finish(), hasher.finish());
        self.0.process_at_rank(0).broadcast_into(&mut first);
        Some(self.reduce(if own == first { self.0.size() } else { self.0.rank() }, SystemOperation::min()))
            .filter(|&rank| rank < self.0.size())
    }

    /// Fails unless all ranks have the same value. `things` says what they were given, in the plural.
    fn require_same(&self, things: &str, value: impl Hash) -> Outcome {
        let Some(rank) = self.first_to_differ(value) else { return Ok(()) };
        Err(Failure::Usage(self.broadcast(format!(
            "ranks 0 and {rank} were given different {things}, but all the ranks of a run solve one problem together; \
             to solve several apart, start each by itself, without mpirun or with `mpirun -n 1`"
        ), 0)))
    }

    /// Fails unless all ranks have read the same problem. Each has only its own box, so a mixture would go unnoticed.
    fn require_same_problem(&self, file: &ProblemFile) -> Outcome {
        let (text, field_files) = &file.origin;
        self.require_same("problem files", text)?;
        for path in field_files {
            // Ranks usually open the very same file, which then need not be read whole.
            let stamp = path.metadata().ok().map(|file| (file.len(), file.modified().ok()));
            if self.first_to_differ((path.canonicalize().ok(), stamp)).is_some() {
                let unreadable = |error| Failure::Usage(format!("{}: cannot be read: {error}", path.display()));
                let contents = self.agree(digest(path).map_err(unreadable))?;
                self.require_same(&format!("contents of the field file {}", path.display()), contents)?;
            }
        }
        Ok(())
    }
}

/// Hashes a file in blocks, since it may be larger than a rank's memory. A pipe cannot be read again, and has no hash.
fn digest(path: &Path) -> std::io::Result<Option<u64>> {
    if !path.is_file() {
        return Ok(None);
    }
    let (file, mut hasher, mut block) = (std::fs::File::open(path)?, DefaultHasher::new(), Vec::new());
    while (&file).take(1 << 20).read_to_end(&mut block)? > 0 {
        hasher.write(&block);
        block.clear();
    }
    Ok(Some(hasher.finish()))
}

fn not_covered(feature: &str) -> Failure {
    Failure::Usage(format!("a solve on several ranks does not cover {feature}; use one rank"))
}

/// Writes the rows of a box into their places in a .npy file, whose data end with the file.
fn write_box(path: &Path, shape: &[usize], own: &[Range<usize>], values: &ArrayD<f64>) -> std::io::Result<()> {
    let (mut file, last) = (std::fs::File::options().write(true).open(path)?, shape.len() - 1);
    let start = file.metadata()?.len() - 8 * shape.iter().product::<usize>() as u64;
    for (place, row) in indices(&values.shape()[..last]).into_iter().zip(values.lanes(Axis(last))) {
        let index = place.slice().iter().chain([&0]).zip(own).map(|(i, range)| range.start + i);
        let offset = index.zip(shape).fold(0, |offset, (i, len)| offset * len + i);
        file.seek(SeekFrom::Start(start + 8 * offset as u64))?;
        file.write_all(&row.iter().flat_map(|value| value.to_le_bytes()).collect::<Vec<_>>())?;
    }
    file.sync_all()
}

/// Rank 0 makes a draft of the full size, and every rank fills in its part. Only rank 0 gets the draft back.
fn write(world: &World, path: &Path, shape: &[usize], own: &[Range<usize>], u: &ArrayD<f64>) -> Outcome<Option<Draft>> {
    let draft = world.agree(world.is_root().then(|| output::blank_npy(path, shape)).transpose())?;
    let name = world.broadcast(draft.as_ref().map(Draft::temporary_name).unwrap_or_default(), 0);
    let temporary = output::resolved(path).with_file_name(name);
    // If rank 0 is killed, the launcher's signal makes the others remove the draft.
    crate::interrupt::unfinished().push(temporary.clone());
    let written = write_box(&temporary, shape, own, u);
    world.agree(written.map_err(|error| Failure::Run(output::unwritable(path, error))))?;
    world.agree(draft.iter().try_for_each(output::complete_npy)).map(|()| draft)
}

fn check_outputs(arguments: &Arguments, is_root: bool) -> Outcome {
    let is_npy = |path: &&PathBuf| path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("npy"));
    if arguments.plot.is_some() {
        return Err(not_covered("--plot"));
    } else if let Some(path) = arguments.out.iter().find(|path| !is_npy(path)) {
        return Err(not_covered(&format!("--out {}, or any output but .npy", path.display())));
    }
    arguments.out.iter().filter(|_| is_root).try_for_each(|path| output::check(path, &["npy"]).map(drop))
}

fn solve(world: &World, arguments: &Arguments) -> Outcome {
    let (path, text) =
        arguments.problem.as_deref().map_or((Path::new(EXAMPLE_NAME), Some(EXAMPLE)), |path| (path, None));
    let file = ProblemFile::read_part(path, text, world.0.rank() as usize, world.0.size() as usize);
    let file = world.agree(file.map_err(Failure::from))?;
    world.require_same_problem(&file)?;
    for (flag, value) in arguments.shared_flags() {
        world.require_same(&format!("settings of {flag}"), value)?;
    }
    world.agree(check_outputs(arguments, world.is_root()))?;
    let Equation::Differences(problem) = &file.equation else { return Err(not_covered("[collocation]")) };
    let own = mpi::split(&world.0, problem)?;
    let shape: Vec<_> = own.iter().map(|range| world.reduce(range.end, SystemOperation::max())).collect();

    let mut solver = mpi::Solver::new(&world.0, &own, problem, &arguments.apply(file.options.clone()))?;
    let points = problem.on_box(&own)?;
    let result = solver.solve(world.agree(job::source(&points, &file.f))?);
    let failure = result.as_ref().err().map(|error| Failure::Run(error.to_string()));
    let Solution { u, mut report, .. } = match result {
        Err(Error::NotConverged(last)) => *last,
        other => other?,
    };
    report.notes.extend_from_slice(&file.notes);
    let mut error_max = None;
    if let Some(exact) = &file.exact {
        let (error, singular) = world.agree(job::differences(&points, &u, exact))?;
        let singular = world.reduce(singular, SystemOperation::sum());
        job::note_singular(&mut report, singular);
        error_max = Some(world.reduce(job::largest(&error), SystemOperation::max()))
            .filter(|_| singular < shape.iter().product());
    }
    let [low, high] = plot::range(u.iter().copied());
    let range = [world.reduce(low, SystemOperation::min()), world.reduce(high, SystemOperation::max())];
    for seconds in [&mut report.setup_seconds, &mut report.solve_seconds, &mut report.device_seconds] {
        *seconds = world.reduce(*seconds, SystemOperation::max());
    }
    let (levels, outflow) = (solver.to_string(), solver.outflow(problem, &file.f, &u).ok());
    if world.is_root() {
        arguments.print(&Summary { samples: None, report, levels, shape: shape.clone(), range, error_max, outflow });
    }
    failure.map_or(Ok(()), Err)?;
    let drafts = arguments.out.iter().map(|path| write(world, path, &shape, &own, &u)).collect::<Outcome<Vec<_>>>()?;
    world.agree(drafts.into_iter().flatten().try_for_each(Draft::publish))
}

/// Returns the exit status, or nothing if the launcher has started each process by itself, as in a farm of tasks.
pub fn run(command: &Command) -> Option<u8> {
    let (universe, _) = rsmpi::initialize_with_threading(Threading::Funneled).expect("MPI is started only here");
    let world = World(universe.world());
    if world.0.size() == 1 {
        return None;
    }
    let outcome = world.require_same("commands", std::mem::discriminant(command)).and_then(|()| match command {
        // After a panic the other ranks would wait for this one for ever.
        Command::Solve(arguments) => {
            catch_unwind(AssertUnwindSafe(|| solve(&world, arguments))).unwrap_or_else(|_| world.0.abort(1))
        }
        _ => Err(Failure::Usage("only `vcycle solve` runs on several ranks".into())),
    });
    let Err(failure) = outcome else { return Some(0) };
    if world.is_root() {
        complain(format!("error: {failure}"));
    }
    // The launcher ends all ranks once one exits with an error, which must wait until the message is out.
    world.0.barrier();
    Some(failure.status())
}
