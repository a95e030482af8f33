//! The commands under `mpirun`. Each rank reads, solves and writes its own box of the grid, and rank 0 speaks for all.

mod parts;
mod world;

use std::ops::ControlFlow;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use vcycle::files::{Equation, ProblemFile};
use vcycle::mpi::rsmpi::collective::SystemOperation;
use vcycle::mpi::rsmpi::traits::*;
use vcycle::mpi::rsmpi::{self, Threading};
use vcycle::{Error, Solution, mpi};

use self::world::World;
use crate::output::Draft;
use crate::summary::Summary;
use crate::{Command, EXAMPLE, EXAMPLE_NAME, Failure, Outcome, complain, conductivity, job, plot, solve};

fn not_covered(feature: &str) -> Failure {
    Failure::Usage(format!("a solve on several ranks does not cover {feature}; use one rank"))
}

fn solve(world: &World, arguments: &solve::Arguments) -> Outcome {
    let (path, text) =
        arguments.problem.as_deref().map_or((Path::new(EXAMPLE_NAME), Some(EXAMPLE)), |path| (path, None));
    let file = ProblemFile::read_part(path, text, world.0.rank() as usize, world.0.size() as usize);
    let file = world.agree(file.map_err(Failure::from))?;
    let (text, field_files) = &file.origin;
    world.require_same("problem files", text)?;
    field_files.iter().try_for_each(|path| world.require_same_file("field file", path))?;
    for (flag, value) in arguments.shared_flags() {
        world.require_same(&format!("settings of {flag}"), value)?;
    }
    world.agree(parts::check(&arguments.out, &arguments.plot, world.is_root()))?;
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
    let drafts =
        arguments.out.iter().map(|path| parts::write(world, path, &shape, &own, &u)).collect::<Outcome<Vec<_>>>()?;
    world.agree(drafts.into_iter().flatten().try_for_each(Draft::publish))
}

fn conductivity(world: &World, arguments: &conductivity::Arguments) -> Outcome {
    world.require_same("flags", arguments.shared_flags())?;
    arguments.files().try_for_each(|path| world.require_same_file("file", path))?;
    world.agree(parts::check(&arguments.out, &arguments.plot, world.is_root()))?;
    let sample =
        world.agree(arguments.sample(&arguments.scan().part(world.0.rank() as usize, world.0.size() as usize)))?;
    let mut show = world.is_root().then(|| arguments.observer());
    let (found, slices) = mpi::conductivity(&world.0, &sample, &arguments.options(), |axis, progress| {
        show.as_mut().map_or(ControlFlow::Continue(()), |show| show(axis, progress))
    })?;
    drop(show);
    if world.is_root() {
        arguments.print(&found);
    }
    let drafts = arguments.outputs(&found).into_iter().map(|(path, values)| {
        let mut shape = values.shape().to_vec();
        let mut own = Vec::from_iter(shape.iter().map(|&len| 0..len));
        (shape[0], own[0]) = (sample.shape()[0], slices.clone());
        parts::write(world, &path, &shape, &own, values)
    });
    let drafts = drafts.collect::<Outcome<Vec<_>>>()?;
    world.agree(drafts.into_iter().flatten().try_for_each(Draft::publish))
}

/// Returns the exit status, or nothing if the launcher has started each process by itself, as in a farm of tasks.
pub fn run(command: &Command) -> Option<u8> {
    let (universe, _) = rsmpi::initialize_with_threading(Threading::Funneled).expect("MPI is started only here");
    let world = World(universe.world());
    if world.0.size() == 1 {
        return None;
    }
    let work = || match command {
        Command::Solve(arguments) => solve(&world, arguments),
        Command::Conductivity(arguments) => conductivity(&world, arguments),
        _ => Err(Failure::Usage("only `vcycle solve` and `vcycle conductivity` run on several ranks".into())),
    };
    // After a panic the other ranks would wait for this one for ever.
    let outcome = world
        .require_same("commands", std::mem::discriminant(command))
        .and_then(|()| catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| world.0.abort(1)));
    let Err(failure) = outcome else { return Some(0) };
    if world.is_root() {
        complain(format!("error: {failure}"));
    }
    // The launcher ends all ranks once one exits with an error, which must wait until the message is out.
    world.0.barrier();
    Some(failure.status())
}
