//! `vcycle study`, which solves problems on a sequence of grids and reports the error, the observed order of
//! accuracy, the convergence factor and the time, as a table and as plots.

use std::io::Write;
use std::path::PathBuf;

use vcycle::files::ProblemFile;
use vcycle::ndarray::{ArrayD, Axis};
use vcycle::{Backend, Cycle, Grid, Krylov, Method, Options, Precision, Prolongation, Report, Restriction, Smoother};

use crate::job::{self, Answer};
use crate::output::Draft;
use crate::{Failure, Hardware, Outcome, charts, map, say};

/// The most unknowns for which an LU solve is timed as well, in 1D, 2D and 3D. Fill-in grows with the dimension.
const MAX_DIRECT: [usize; 3] = [300_000, 70_000, 20_000];
/// The error of the solve may be this share of the error that a study reports.
const MAX_ALGEBRAIC_SHARE: f64 = 1e-3;
const COLUMNS: [&str; 11] = [
    "cells",
    "unknowns",
    "iterations",
    "reduction",
    "residual",
    "error",
    "order",
    "seconds",
    "ns/unknown",
    "lu_seconds",
    "stop",
];

#[derive(clap::Args)]
pub struct Arguments {
    /// Problem files whose fields are numbers or expressions
    #[arg(value_name = "PROBLEM.toml", required = true)]
    problems: Vec<PathBuf>,
    /// Cells along the longest axis; the others keep their proportion [default: 32,64,128,256, or 8,16,32,64 in 3D]
    #[arg(long, value_delimiter = ',', value_name = "N,N,...")]
    sizes: Vec<usize>,
    /// Try every combination of cycle, smoother, restriction and prolongation, with no Krylov method and no fallback
    #[arg(long)]
    combinations: bool,
    /// Try tolerances from 1e-2 down to the rounding floor
    #[arg(long, conflicts_with = "combinations")]
    tolerances: bool,
    /// The folder for study.csv and the plots
    #[arg(long, default_value = "study", value_name = "FOLDER")]
    out: PathBuf,
    #[command(flatten)]
    hardware: Hardware,
}

type GridField = (Grid, ArrayD<f64>);

/// The results of one solve, which make one row of the table.
pub struct Row {
    cells: Vec<usize>,
    /// The mean width of a cell along the longest axis.
    pub h: f64,
    pub report: Report,
    /// The largest error against the file's exact solution, or without one, the largest change from the previous
    /// size.
    pub error: Option<f64>,
    /// The observed order of accuracy: the logarithm of the ratio of errors over that of the ratio of sizes.
    pub order: Option<f64>,
    pub lu_seconds: Option<f64>,
}

pub fn seconds(report: &Report) -> f64 {
    report.setup_seconds + report.solve_seconds
}

impl Row {
    /// Formats the entries under [`COLUMNS`]. The reduction is the geometric mean of the residual's over the
    /// iterations.
    pub fn columns(&self) -> [String; 11] {
        let report = &self.report;
        let reduction =
            (report.iterations > 0).then(|| (report.residual / report.history[0]).powf(1.0 / report.iterations as f64));
        let short = |figure: Option<f64>| figure.map_or(String::new(), |figure| format!("{figure:.3e}"));
        [
            self.cells.iter().map(usize::to_string).collect::<Vec<_>>().join("x"),
            report.unknowns.to_string(),
            report.iterations.to_string(),
            short(reduction),
            short(Some(report.residual)),
            short(self.error),
            self.order.map_or(String::new(), |order| format!("{order:.2}")),
            short(Some(seconds(report))),
            format!("{:.1}", 1e9 * seconds(report) / report.unknowns.max(1) as f64),
            short(self.lu_seconds),
            report.stop.to_string(),
        ]
    }
}

/// Returns the name and the options of each solver configuration that the arguments ask for.
fn variants(arguments: &Arguments, options: &Options) -> Vec<(String, Options)> {
    let mut variants = Vec::new();
    if arguments.tolerances {
        let tolerances = [1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14, 0.0];
        variants.extend(
            tolerances.map(|tolerance| (format!("tolerance {tolerance:e}"), options.clone().tolerance(tolerance))),
        );
    } else if arguments.combinations {
        for index in 0..32 {
            let cycle = [Cycle::V, Cycle::W, Cycle::F, Cycle::Fmg][index / 8];
            let smoother = [Smoother::RedBlack, Smoother::Jacobi][index / 4 % 2];
            let restriction = [Restriction::FullWeighting, Restriction::Injection][index / 2 % 2];
            let prolongation = [Prolongation::Linear, Prolongation::Quadratic][index % 2];
            let options =
                options.clone().cycle(cycle).smoother(smoother).restriction(restriction).prolongation(prolongation);
            variants.push((
                format!("{cycle} {smoother} {restriction} {prolongation}"),
                options.krylov(Krylov::None).fallback(false),
            ));
        }
    } else {
        variants.push((String::new(), options.clone()));
    }
    variants
}

/// Interpolates the finer solution linearly to the points of the coarser, one axis at a time, and subtracts the
/// coarser.
fn difference((coarse_grid, coarse): &GridField, fine_grid: &Grid, fine: &ArrayD<f64>) -> ArrayD<f64> {
    let mut values = fine.clone();
    for axis in 0..fine.ndim() {
        let last = values.shape()[axis] - 1;
        let (from, to) = (fine_grid.positions(axis), coarse_grid.positions(axis));
        let below =
            to[..coarse.shape()[axis]].iter().map(|x| from.partition_point(|point| point <= x).clamp(1, last + 1) - 1);
        let below: Vec<usize> = below.collect();
        let above = values.select(Axis(axis), &below.iter().map(|i| (i + 1).min(last)).collect::<Vec<_>>());
        values = values.select(Axis(axis), &below);
        for (i, (mut lower, upper)) in values.axis_iter_mut(Axis(axis)).zip(above.axis_iter(Axis(axis))).enumerate() {
            let share = from.get(below[i] + 1).map_or(0.0, |next| (to[i] - from[below[i]]) / (next - from[below[i]]));
            lower.zip_mut_with(&upper, |lower, upper| *lower += share * (upper - *lower));
        }
    }
    values - coarse
}

/// Solves a problem. A short solve is run three times and the fastest is kept, because one timing is mostly noise.
fn timed(file: &ProblemFile) -> Outcome<Answer> {
    let mut best = job::solve(file, true)?;
    for _ in 0..if seconds(&best.report) < 0.2 { 2 } else { 0 } {
        let again = job::solve(file, true)?;
        best = if seconds(&again.report) < seconds(&best.report) { again } else { best };
    }
    Ok(best)
}

/// Solves one configuration at every size, printing each row. Returns the rows and the error field of the last size.
///
/// Where the solve stops so early that its own error would hide that of the grid, it is repeated with `exactly`.
fn series(
    file: &ProblemFile,
    sizes: &[usize],
    with_direct: bool,
    exactly: Option<&Options>,
) -> Outcome<(Vec<Row>, Option<GridField>)> {
    let (mut rows, mut previous, mut error_field) = (Vec::<Row>::new(), None, None);
    let longest = file.grid().cells().iter().copied().max().unwrap_or(1) as f64;
    for (index, &size) in sizes.iter().enumerate() {
        let cells: Vec<_> =
            file.grid().cells().iter().map(|&n| ((n as f64 * size as f64 / longest).round() as usize).max(1)).collect();
        let mut file = file.clone().with_cells(&cells);
        let Answer { mut u, report, mut error, .. } = timed(&file).map_err(|failure| match failure {
            Failure::Library(error @ vcycle::Error::Shape { .. }) => {
                Failure::Usage(format!("a study changes the grid, so it cannot use fields from files: {error}"))
            }
            other => other,
        })?;
        let is_hidden =
            error.as_ref().is_none_or(|error| report.error_estimate > MAX_ALGEBRAIC_SHARE * job::largest(error));
        if let Some(options) = exactly.filter(|_| is_hidden && report.converged) {
            let mut file = file.clone();
            file.options = options.clone();
            Answer { u, error, .. } = job::solve(&file, true)?;
        }
        let grid = file.grid().clone();
        let estimate =
            || previous.as_ref().map(|coarser: &GridField| (coarser.0.clone(), difference(coarser, &grid, &u)));
        error_field = error.map(|error| (grid.clone(), error)).or_else(estimate);
        let error = error_field.as_ref().map(|(_, error)| job::largest(error));
        let order = rows
            .last()
            .and_then(|last| Some((last.error? / error?).ln() / (size as f64 / sizes[index - 1] as f64).ln()));
        // With a single level, the solve is an LU factorisation of the whole problem.
        file.options =
            file.options.max_levels(1).backend(Backend::Cpu).precision(Precision::Double).method(Method::Auto);
        let direct = (with_direct && report.unknowns <= MAX_DIRECT[cells.len() - 1])
            .then(|| job::solve(&file, true).ok())
            .flatten();
        let h = grid.spacing()[cells.iter().position(|n| Some(n) == cells.iter().max()).unwrap_or(0)];
        let row = Row { cells, h, report, error, order, lu_seconds: direct.map(|answer| seconds(&answer.report)) };
        say(row.columns().map(|cell| format!("{cell:>12}")).concat());
        rows.push(row);
        previous = Some((grid, u));
    }
    Ok((rows, error_field))
}

/// Quotes a name for a CSV file. A spreadsheet would take some for formulas, unless an apostrophe comes first.
fn as_text(name: &str) -> String {
    let apostrophe = if name.starts_with(['=', '+', '-', '@', '\t', '\r']) { "'" } else { "" };
    format!("\"{apostrophe}{}\"", name.replace('"', "\"\""))
}

pub fn run(arguments: &Arguments) -> Outcome {
    if !arguments.sizes.is_sorted_by(|a, b| a < b) || arguments.sizes.contains(&0) {
        return Err(Failure::Usage("--sizes must be positive and rising".into()));
    }
    let files = arguments.problems.iter().map(ProblemFile::read).collect::<Result<Vec<_>, _>>()?;
    let folder = &arguments.out;
    std::fs::create_dir_all(folder)
        .map_err(|error| Failure::Usage(format!("cannot make the folder {}: {error}", folder.display())))?;
    let (mut studied, mut table) = (Vec::new(), format!("problem,variant,{}\n", COLUMNS.join(",")));
    for (path, mut file) in arguments.problems.iter().zip(files) {
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let usual = if file.grid().cells().len() == 3 { [8, 16, 32, 64] } else { [32, 64, 128, 256] };
        let sizes = if arguments.sizes.is_empty() { &usual[..] } else { &arguments.sizes };
        let options = arguments.hardware.apply(file.options.clone());
        let exactly = (!arguments.tolerances).then(|| options.clone().tolerance(0.0).absolute_tolerance(0.0));
        for (index, (variant, options)) in variants(arguments, &options).into_iter().enumerate() {
            let name = format!("{stem} {variant}").trim_end().to_string();
            say(format!(
                "\n{name}{}",
                if file.exact.is_some() { "" } else { " (the error is the change from the previous size)" }
            ));
            say(COLUMNS.map(|column| format!("{column:>12}")).concat());
            file.options = options;
            let (rows, error_field) = series(&file, sizes, index == 0, exactly.as_ref())?;
            table.extend(rows.iter().map(|row| format!("{},{variant},{}\n", as_text(&stem), row.columns().join(","))));
            if let Some((grid, error)) = error_field.filter(|_| index == 0 || arguments.tolerances) {
                map::field(&folder.join(format!("{stem}-error.png")), &format!("error of {stem}"), &grid, &error)?
                    .publish()?;
            }
            studied.push((name, rows));
        }
    }
    Draft::new(&folder.join("study.csv"), |file| Ok(file.as_file().write_all(table.as_bytes())?))?.publish()?;
    charts::write(folder, &studied)?;
    say(format!("\nWrote study.csv and the plots to {}", folder.display()));
    match studied.iter().flat_map(|(_, rows)| rows).filter(|row| !row.report.converged).count() {
        0 => Ok(()),
        failed => Err(Failure::Run(format!("{failed} of the solves did not converge"))),
    }
}
