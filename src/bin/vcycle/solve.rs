//! `vcycle solve`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::{Value, json};
use vcycle::Medium;
use vcycle::files::{Equation, ProblemFile};

use crate::job::{self, Answer};
use crate::{EXAMPLE, Hardware, Outcome, map, output, plot, say};

#[derive(clap::Args)]
pub struct Arguments {
    /// A problem file; see `vcycle example` [default: that example]
    #[arg(value_name = "PROBLEM.toml")]
    problem: Option<PathBuf>,
    #[command(flatten)]
    hardware: Hardware,
    /// Write the solution as .npy, .csv, or for ParaView .vti, .vtr (stretched) or .vts (curved). May be given more than once
    #[arg(long, value_name = "FILE")]
    out: Vec<PathBuf>,
    /// Draw the solution: a curve, a heat map or three slices
    #[arg(long, value_name = "FILE.png")]
    plot: Option<PathBuf>,
    /// Print the report as one JSON object, and nothing else
    #[arg(long)]
    json: bool,
    /// Also print the levels and the residual after each iteration
    #[arg(long, short, conflicts_with = "json")]
    verbose: bool,
}

/// The flow through each side and into each body, which collocation does not have.
type Outflow = Option<BTreeMap<String, f64>>;

fn to_json(answer: &Answer, outflow: &Outflow) -> Value {
    let report = &answer.report;
    let mut object = json!({
        "converged": report.converged,
        "stop": report.stop.to_string(),
        "iterations": report.iterations,
        "residual": report.residual,
        "error_estimate": report.error_estimate,
        "history": report.history,
        "unknowns": report.unknowns,
        "backend": report.backend.to_string(),
        "adapter": report.adapter,
        "krylov": report.krylov.to_string(),
        "precision": report.precision.to_string(),
        "setup_seconds": report.setup_seconds,
        "solve_seconds": report.solve_seconds,
        "device_seconds": report.device_seconds,
        "imbalance": report.imbalance,
        "steps": report.steps,
        "notes": report.notes,
    });
    let error_max = answer.error.as_ref().map(job::largest);
    for (key, figure) in
        [("error_max", error_max), ("enclosure_width", report.enclosure_width), ("work_units", report.work_units)]
    {
        figure.into_iter().for_each(|figure| object[key] = figure.into());
    }
    if let Some(outflow) = outflow {
        object["outflow"] = json!(outflow);
    }
    if let Some(counters) = report.counters {
        object["counters"] = json!({
            "dispatches": counters.dispatches,
            "submissions": counters.submissions,
            "waits": counters.waits,
            "bytes_up": counters.bytes_up,
            "bytes_down": counters.bytes_down,
            "device_bytes": counters.device_bytes,
        });
    }
    object
}

fn summarise(answer: &Answer, outflow: &Outflow, verbose: bool) {
    if verbose {
        say(&answer.levels);
        answer
            .report
            .history
            .iter()
            .enumerate()
            .for_each(|(iteration, residual)| say(format!("{iteration:>5}  {residual:.3e}")));
    }
    say(&answer.report);
    let [low, high] = plot::range(answer.u.iter().copied());
    say(format!("  u           from {low:.6e} to {high:.6e}, shape {:?}", answer.u.shape()));
    if let Some(error) = &answer.error {
        say(format!("  error_max   {:.3e}, against `exact`", job::largest(error)));
    }
    for (line, (name, flow)) in outflow.iter().flatten().filter(|(_, flow)| **flow != 0.0).enumerate() {
        say(format!("  {:<11} {flow:>13.6e}  {name}", if line == 0 { "outflow" } else { "" }));
    }
}

pub fn run(arguments: &Arguments) -> Outcome {
    let mut file = arguments
        .problem
        .as_ref()
        .map_or_else(|| ProblemFile::parse(EXAMPLE, "the built-in problem"), ProblemFile::read)?;
    file.options = arguments.hardware.apply(file.options);
    // A long solve should not end in a complaint about a path.
    arguments.out.iter().try_for_each(|path| output::check_field(path, file.grid()).map(drop))?;
    arguments.plot.iter().try_for_each(|path| output::check(path, &["png"]).map(drop))?;

    let answer = job::solve(&file, false)?;
    let problem = if let Equation::Differences(problem) = &file.equation { Some(problem) } else { None };
    let outflow = problem.and_then(|problem| problem.outflow(&file.f, &answer.u).ok());
    if arguments.json {
        say(to_json(&answer, &outflow))
    } else {
        summarise(&answer, &outflow, arguments.verbose)
    }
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
    drafts.into_iter().try_for_each(output::Draft::publish)
}
