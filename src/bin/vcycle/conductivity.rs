//! `vcycle conductivity`.

use std::io::IsTerminal;
use std::ops::{ControlFlow, RangeInclusive};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde_json::json;
use vcycle::files::Scan;
use vcycle::ndarray::{ArrayD, Axis};
use vcycle::{EffectiveConductivity, Grid, Layout, Options, Phases, Progress, Sample};

use crate::job::progress_bar;
use crate::{Hardware, Outcome, complain, map, output, say};

/// Where no bar can be shown, as in a batch job's log, a line of progress is printed this often.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

type Labels = RangeInclusive<f64>;

#[derive(clap::Args)]
pub struct Arguments {
    /// An image or array of labels or of k (TIFF, PNG, .npy, .npz or a text table), a folder of slices, or raw voxels
    file: PathBuf,
    /// Give a label its k, as in 1=2.5, or a range of grey values, as in 90..255=2.5, or fibres their k along and across,
    /// as in 1=12,1; repeat this for each. Labels not named insulate [default: in an image of 0 and one other label, 0
    /// insulates and the other has k = 1; any other file holds k itself]
    #[arg(long, value_name = "LABEL=K", value_parser = phase, allow_hyphen_values = true)]
    phase: Vec<(Labels, [f64; 2])>,
    /// Put a resistance for each unit of area between two labels or ranges; may be repeated
    #[arg(long, value_name = "A:B=R", value_parser = contact, allow_hyphen_values = true)]
    contact: Vec<([Labels; 2], f64)>,
    /// The way that the fibres run: one vector, or an array with one for each voxel
    #[arg(long, value_name = "FILE")]
    directions: Option<PathBuf>,
    /// The size of a voxel along each index, as in 4,1,1 [default: what the file declares, or 1]
    #[arg(long, value_name = "SIZES", value_delimiter = ',', allow_hyphen_values = true)]
    spacing: Option<Vec<f64>>,
    /// Solve along only this index, counting from 0; may be repeated
    #[arg(long, value_name = "N", value_delimiter = ',')]
    axis: Option<Vec<usize>>,
    /// Take the sample for one period of the material, and find the whole tensor
    #[arg(long)]
    periodic: bool,
    /// The file is raw voxels of this shape, as in 100,200,200, with the last index fastest
    #[arg(long, value_name = "COUNTS", value_delimiter = ',')]
    shape: Option<Vec<usize>>,
    /// The type of raw voxels, such as uint16 or float32, or ">u2" if they are big-endian [default: uint8]
    #[arg(long, value_name = "TYPE")]
    dtype: Option<String>,
    /// Read only this channel or colour, counting from 0
    #[arg(long, value_name = "N")]
    channel: Option<usize>,
    /// Write the potential as U.npy, U.csv or for ParaView U.vti, and the flux as U.flux.npy and so on. Those of the axes
    /// after the first are U.axis1.npy, U.axis1.flux.npy and so on. May be given more than once
    #[arg(long, value_name = "FILE")]
    pub out: Vec<PathBuf>,
    /// Draw the size of the flux in the middle slices, for the first axis that is solved
    #[arg(long, value_name = "FILE.png")]
    pub plot: Option<PathBuf>,
    /// Print the report as one JSON object, and nothing else
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    hardware: Hardware,
}

fn number(text: &str) -> Option<f64> {
    text.trim().parse().ok()
}

/// Parses a label or a range, of which either end may be left open.
fn labels(text: &str) -> Option<Labels> {
    let Some((first, last)) = text.split_once("..") else { return number(text).map(|label| label..=label) };
    let end = |text: &str, open: f64| if text.trim().is_empty() { Some(open) } else { number(text) };
    Some(end(first, f64::NEG_INFINITY)?..=end(last, f64::INFINITY)?)
}

fn phase(text: &str) -> Result<(Labels, [f64; 2]), &'static str> {
    let parsed = text.split_once('=').and_then(|(label, k)| {
        let (along, across) = k.split_once(',').unwrap_or((k, k));
        Some((labels(label)?, [number(along)?, number(across)?]))
    });
    parsed.ok_or("must be like 255=1.5, 90..255=1.5 or, for fibres, 1=12,1; repeat --phase for each label")
}

fn contact(text: &str) -> Result<([Labels; 2], f64), &'static str> {
    let parsed = text.split_once('=').and_then(|(pair, resistance)| {
        let (these, those) = pair.split_once(':')?;
        Some(([labels(these)?, labels(those)?], number(resistance)?))
    });
    parsed.ok_or("must be two labels and a resistance, such as 1:2=0.5; repeat --contact for each pair")
}

impl Arguments {
    /// The settings that all ranks must share. Their files may have different names.
    #[cfg(feature = "mpi")]
    pub fn shared_flags(&self) -> String {
        let Self {
            file: _,
            phase,
            contact,
            directions,
            spacing,
            axis,
            periodic,
            shape,
            dtype,
            channel,
            out,
            plot,
            json,
            hardware,
        } = self;
        let sample = (phase, contact, directions.is_some(), spacing, axis, periodic, shape, dtype, channel);
        format!("{sample:?} {out:?} {plot:?} {json} {}", hardware.backend)
    }

    #[cfg(feature = "mpi")]
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.file].into_iter().chain(&self.directions)
    }

    pub fn scan(&self) -> Scan {
        let scan = self.shape.clone().into_iter().fold(Scan::new(&self.file), Scan::shape);
        let scan = self.dtype.as_deref().into_iter().fold(scan, Scan::dtype);
        self.directions.iter().fold(self.channel.into_iter().fold(scan, Scan::channel), Scan::directions)
    }

    pub fn sample(&self, scan: &Scan) -> Outcome<Sample> {
        let phases = self
            .phase
            .iter()
            .cloned()
            .fold(Phases::new(), |all, (labels, [along, across])| all.fibres(labels, along, across));
        let phases = self
            .contact
            .iter()
            .cloned()
            .fold(phases, |all, ([these, those], resistance)| all.contact(these, those, resistance));
        let with_fields = if self.out.is_empty() { usize::from(self.plot.is_some()) } else { usize::MAX };
        let sample = scan.read(&phases)?.periodic(self.periodic).keep_fields(with_fields);
        Ok(self
            .axis
            .clone()
            .into_iter()
            .fold(self.spacing.clone().into_iter().fold(sample, Sample::spacing), Sample::axes))
    }

    pub fn options(&self) -> Options {
        self.hardware.apply(Options::new())
    }

    /// Shows the progress of a long run.
    pub fn observer(&self) -> impl FnMut(usize, &Progress) -> ControlFlow<()> + use<> {
        let (mut show, mut logged, logs) =
            (progress_bar(), Instant::now(), !self.json && !std::io::stderr().is_terminal());
        move |axis, progress| {
            if logs && logged.elapsed() > LOG_INTERVAL {
                complain(format!("axis {axis}, iteration {}, residual {:.1e}", progress.iteration, progress.residual));
                logged = Instant::now();
            }
            show(&format!("axis {axis}, "), progress)
        }
    }

    /// The name of each file that `--out` asks for, and what it holds.
    pub fn outputs<'f>(&self, found: &'f EffectiveConductivity) -> Vec<(PathBuf, &'f ArrayD<f64>)> {
        let solves = found.potential.iter().zip(&found.flux).enumerate();
        let solves = solves.filter_map(|(axis, (potential, flux))| Some((axis, potential.as_ref()?, flux.as_ref()?)));
        let mut outputs = Vec::new();
        for (done, (axis, potential, flux)) in solves.enumerate() {
            for path in &self.out {
                let extension = path.extension().unwrap_or_default().to_string_lossy();
                let infix = if done == 0 { String::new() } else { format!("axis{axis}.") };
                outputs.push((path.with_extension(format!("{infix}{extension}")), potential));
                outputs.push((path.with_extension(format!("{infix}flux.{extension}")), flux));
            }
        }
        outputs
    }

    pub fn print(&self, found: &EffectiveConductivity) {
        let reports = || found.reports.iter().flatten();
        let mut notes =
            Vec::from_iter(found.notes.iter().chain(reports().flat_map(|report| &report.notes)).map(String::as_str));
        let lacks_fields = reports().next().is_none() && (self.plot.is_some() || !self.out.is_empty());
        notes.extend(lacks_fields.then_some("wrote no file, because nothing flows along a blocked axis"));
        if self.json {
            let mut report = json!({
                "conductivity": found.conductivity,
                "porosity": found.porosity,
                "tortuosity": found.tortuosity,
                "spacing": found.spacing,
                "iterations": found.reports.iter().map(|report| report.as_ref().map_or(0, |report| report.iterations)).collect::<Vec<_>>(),
                "setup_seconds": reports().fold(0.0, |sum, report| sum + report.setup_seconds),
                "solve_seconds": reports().fold(0.0, |sum, report| sum + report.solve_seconds),
                "notes": notes,
            });
            found.tensor.iter().for_each(|tensor| report["tensor"] = json!(tensor));
            return say(report);
        }
        say(format!("porosity  {:.6}\n\naxis        conductivity  tortuosity", found.porosity));
        let (names, axes) = (
            &["page", "row", "column"][3 - found.conductivity.len()..],
            found.conductivity.iter().zip(&found.tortuosity),
        );
        for (axis, (conductivity, tortuosity)) in
            axes.enumerate().filter(|(_, (conductivity, _))| !conductivity.is_nan())
        {
            let tortuosity = tortuosity.map_or("blocked".into(), |tortuosity| format!("{tortuosity:.5}"));
            say(format!("{axis} {:<9} {conductivity:>12.5e}  {tortuosity:>10}", format!("({})", names[axis])));
        }
        for (row, entries) in found.tensor.iter().flatten().enumerate() {
            let shown = |entry: &f64| if entry.is_nan() { format!("{:>14}", "-") } else { format!("{entry:>14.5e}") };
            say(format!(
                "{}{}",
                if row == 0 { "\ntensor    " } else { "          " },
                String::from_iter(entries.iter().map(shown))
            ));
        }
        notes.iter().for_each(|note| say(format!("note: {note}")));
    }
}

pub fn run(arguments: &Arguments) -> Outcome {
    // A long solve should not end in a complaint about a path.
    arguments.out.iter().try_for_each(|path| output::check_field(path, &Grid::new([1])).map(drop))?;
    arguments.plot.iter().try_for_each(|path| output::check(path, &["png"]).map(drop))?;
    let sample = arguments.sample(&arguments.scan())?;
    let found = sample.conductivity_observed(&arguments.options(), arguments.observer())?;
    arguments.print(&found);

    let size = Vec::from_iter(sample.shape().iter().zip(&found.spacing).map(|(&len, size)| len as f64 * size));
    let grid = Grid::new(sample.shape()).upper(size).layout(Layout::Cell);
    let files = arguments.outputs(&found).into_iter().map(|(path, values)| output::field(&path, &grid, values));
    let mut drafts = files.collect::<Outcome<Vec<_>>>()?;
    if let Some((path, flux)) = arguments.plot.as_ref().zip(found.flux.iter().flatten().next()) {
        let sizes =
            flux.map_axis(Axis(sample.shape().len()), |flux| flux.fold(0.0, |size: f64, &part| size.hypot(part)));
        drafts.push(map::field(
            path,
            "flux",
            &grid,
            &sizes.mapv_into(|size| if size > 0.0 { size } else { f64::NAN }),
        )?);
    }
    drafts.into_iter().try_for_each(output::Draft::publish)
}
