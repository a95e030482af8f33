//! `vcycle solve`.

use std::path::PathBuf;

use vcycle::files::{Equation, ProblemFile};
use vcycle::{Medium, Options, Probe};

use crate::summary::{self, Summary};
use crate::{EXAMPLE, EXAMPLE_NAME, Hardware, Outcome, job, map, output, plot, say};

#[derive(clap::Args)]
pub struct Arguments {
    /// A problem file; see `vcycle example` [default: that example]
    #[arg(value_name = "PROBLEM.toml")]
    pub problem: Option<PathBuf>,
    #[command(flatten)]
    hardware: Hardware,
    /// Also stop once the root mean square of the residual is at most this, in the units of f
    /// [default: the file's, or 0]
    #[arg(long, value_name = "RMS", allow_negative_numbers = true)]
    absolute_tolerance: Option<f64>,
    /// Write the solution as .npy, .csv, or for ParaView .vti, .vtr (stretched) or .vts (curved). May be given more than once
    #[arg(long, value_name = "FILE")]
    pub out: Vec<PathBuf>,
    /// Draw the solution: a curve, a heat map or three slices
    #[arg(long, value_name = "FILE.png")]
    pub plot: Option<PathBuf>,
    /// Print the report as one JSON object, and nothing else
    #[arg(long)]
    json: bool,
    /// Also print the levels, the residual after each iteration and the time of each phase
    #[arg(long, short, conflicts_with = "json")]
    pub verbose: bool,
}

impl Arguments {
    /// The options of a problem file, with those of the flags in their place.
    pub fn apply(&self, options: Options) -> Options {
        self.absolute_tolerance.into_iter().fold(self.hardware.apply(options), Options::absolute_tolerance)
    }

    /// The flags that all ranks must agree on, with their values. Each rank may have its own number of threads.
    #[cfg(feature = "mpi")]
    pub fn shared_flags(&self) -> [(&'static str, String); 6] {
        let Self { problem: _, hardware, absolute_tolerance, out, plot, json, verbose } = self;
        [
            ("--backend", hardware.backend.to_string()),
            ("--absolute-tolerance", format!("{absolute_tolerance:?}")),
            ("--out", format!("{out:?}")),
            ("--plot", format!("{plot:?}")),
            ("--json", json.to_string()),
            ("--verbose", verbose.to_string()),
        ]
    }

    pub fn print(&self, summary: &Summary) {
        if self.json { say(summary::to_json(summary)) } else { summary::print(summary, self.verbose) }
    }
}

pub fn run(arguments: &Arguments) -> Outcome {
    let mut file =
        arguments.problem.as_ref().map_or_else(|| ProblemFile::parse(EXAMPLE, EXAMPLE_NAME), ProblemFile::read)?;
    file.options = arguments.apply(file.options);
    // A long solve should not end in a complaint about a path.
    arguments.out.iter().try_for_each(|path| output::check_field(path, file.grid()).map(drop))?;
    arguments.plot.iter().try_for_each(|path| output::check(path, &["png"]).map(drop))?;

    let answer = job::solve(&file, false)?;
    let problem = if let Equation::Differences(problem) = &file.equation { Some(problem) } else { None };
    let samples =
        problem.zip(file.samples.as_ref()).map(|(problem, points)| Probe::new(problem)?.sample(&answer.u, points));
    let (samples, refusal) =
        samples.transpose().map_or_else(|error| (None, Some(error.into())), |samples| (samples, None));
    arguments.print(&Summary {
        samples,
        report: answer.report,
        levels: answer.levels,
        shape: answer.u.shape().into(),
        range: plot::range(answer.u.iter().copied()),
        error_max: answer.error.as_ref().map(job::largest),
        outflow: problem.and_then(|problem| problem.outflow(&file.f, &answer.u).ok()),
    });
    if let Some(failure) = answer.failure {
        return Err(failure);
    }
    let mut drafts = Vec::new();
    for path in &arguments.out {
        drafts.push(output::field(path, file.grid(), &answer.u)?);
        for (name, bound) in ["lower", "upper"].iter().zip(answer.enclosure.iter().flatten()) {
            let extension = path.extension().unwrap_or_default().to_string_lossy();
            drafts.push(output::field(&path.with_extension(format!("{name}.{extension}")), file.grid(), bound)?);
        }
    }
    if let Some(path) = &arguments.plot {
        let mut shown = answer.u;
        if let Some(problem) = problem {
            shown.zip_mut_with(&problem.media()?, |u, &medium| {
                *u = if medium == Medium::Conductor { *u } else { f64::NAN }
            });
        }
        drafts.push(map::field(path, "u", file.grid(), &shown)?);
    }
    // A position outside the box should not cost the results of a long solve.
    drafts.into_iter().try_for_each(output::Draft::publish).and(refusal.map_or(Ok(()), Err))
}
