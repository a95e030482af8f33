//! `vcycle capacitance`.

use std::path::PathBuf;

use serde_json::json;
use vcycle::files::{Equation, ProblemFile};
use vcycle::{Capacitance, Solver};

use crate::{Failure, Hardware, Outcome, job, say};

#[derive(clap::Args)]
pub struct Arguments {
    /// A problem file with Dirichlet or floating bodies. Its values and sources are not used
    #[arg(value_name = "PROBLEM.toml")]
    problem: PathBuf,
    #[command(flatten)]
    hardware: Hardware,
    /// Print the names of the bodies and the matrix as one JSON object, and nothing else
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let file = ProblemFile::read(&arguments.problem)?;
    let Equation::Differences(problem) = &file.equation else {
        return Err(Failure::Usage("a capacitance matrix needs bodies, which collocation does not have".into()));
    };
    let (mut solver, mut show) = (Solver::new(problem, &arguments.hardware.apply(file.options))?, job::progress_bar());
    let Capacitance { bodies, matrix, mut notes, .. } =
        solver.capacitance_observed(|column, progress| show(&format!("body {}, ", column + 1), progress))?;
    notes.extend(file.notes);
    let rows: Vec<Vec<f64>> = matrix.rows().into_iter().map(|row| row.to_vec()).collect();
    if arguments.json {
        say(json!({ "bodies": bodies, "capacitance": rows, "notes": notes }));
        return Ok(());
    }
    let width = bodies.iter().map(|name| name.chars().count()).fold(13, usize::max);
    let line = |label: &str, cells: Vec<String>| {
        say(cells.iter().fold(format!("{label:<width$}"), |line, cell| format!("{line}  {cell:>width$}")));
    };
    say("The flow out of each row's body, when the column's body is at 1 and all else at 0:");
    line("", bodies.clone());
    bodies
        .iter()
        .zip(rows)
        .for_each(|(name, row)| line(name, row.iter().map(|entry| format!("{entry:.6e}")).collect()));
    notes.iter().for_each(|note| say(format!("note: {note}")));
    Ok(())
}
