//! `vcycle conductivity`.

use std::path::PathBuf;

use serde_json::json;
use vcycle::Options;

use crate::job::progress_bar;
use crate::{Hardware, Outcome, say};

#[derive(clap::Args)]
pub struct Arguments {
    /// An image or array of labels or of k: TIFF, PNG, .npy, .npz or a text table
    file: PathBuf,
    /// Give a label its k; repeat this for each label. Labels not named insulate [default: in an image of 0 and one
    /// other label, 0 insulates and the other has k = 1; any other file holds k itself]
    #[arg(long, value_name = "LABEL=K", value_parser = phase, allow_hyphen_values = true)]
    phase: Vec<(f64, f64)>,
    /// Take the sample for one period of the material
    #[arg(long)]
    periodic: bool,
    /// Print the report as one JSON object, and nothing else
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    hardware: Hardware,
}

fn phase(text: &str) -> Result<(f64, f64), &'static str> {
    let numbers = text.split_once('=').and_then(|(label, k)| label.trim().parse().ok().zip(k.trim().parse().ok()));
    numbers.ok_or("must be two numbers, such as 255=1.5; repeat --phase for each label")
}

pub fn run(arguments: &Arguments) -> Outcome {
    let sample = vcycle::files::read_sample(&arguments.file, &arguments.phase)?.periodic(arguments.periodic);
    let (options, mut show) = (arguments.hardware.apply(Options::new()), progress_bar());
    let found =
        sample.conductivity_observed(&options, move |axis, progress| show(&format!("axis {axis}, "), progress))?;
    let reports = || found.reports.iter().flatten();
    let notes = || found.notes.iter().chain(reports().flat_map(|report| &report.notes));
    if arguments.json {
        say(json!({
            "conductivity": found.conductivity,
            "porosity": found.porosity,
            "tortuosity": found.tortuosity,
            "iterations": found.reports.iter().map(|report| report.as_ref().map_or(0, |report| report.iterations)).collect::<Vec<_>>(),
            "setup_seconds": reports().fold(0.0, |sum, report| sum + report.setup_seconds),
            "solve_seconds": reports().fold(0.0, |sum, report| sum + report.solve_seconds),
            "notes": notes().collect::<Vec<_>>(),
        }));
        return Ok(());
    }
    say(format!("porosity  {:.6}\n\naxis        conductivity  tortuosity", found.porosity));
    let names = &["page", "row", "column"][3 - found.conductivity.len()..];
    for (axis, (conductivity, tortuosity)) in found.conductivity.iter().zip(&found.tortuosity).enumerate() {
        let tortuosity = tortuosity.map_or("blocked".into(), |tortuosity| format!("{tortuosity:.5}"));
        say(format!("{axis} {:<9} {conductivity:>12.5e}  {tortuosity:>10}", format!("({})", names[axis])));
    }
    notes().for_each(|note| say(format!("note: {note}")));
    Ok(())
}
