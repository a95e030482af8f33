//! What the JavaScript package shares with the command, which has files where that has memory. None of it is stable.

use std::ops::Range;
use std::path::Path;

use ndarray::ArrayD;
use serde_json::{Value, json};

use super::slices::{Channel, Collector, Part, Receiver, Source};
use super::{Limit, ProblemFile, document, read_slices};
use crate::problem::{Error, Report, Result};

/// Reads a problem in which `{ array = n }` stands for one of some flat arrays, and `[equation]` may have `k_on_faces`.
pub fn parse_problem(text: &str, arrays: &[Vec<f64>]) -> Result<ProblemFile> {
    let source = document::Source { text, path: Path::new(""), record: &Default::default(), arrays: Some(arrays) };
    ProblemFile::parse_on(source, |skeleton| Ok([skeleton.clone(), skeleton])).map_err(|error| match error {
        // The text was made by a program, so its lines mean nothing to the user.
        Error::File { reason, .. } => {
            let (name, reason) = reason.split_once(": ").unwrap_or(("the problem", &reason));
            Error::invalid(name, reason)
        }
        other => other,
    })
}

/// Gives a flat array, whose last index runs fastest, a shape.
pub fn reshape(name: &str, values: Vec<f64>, shape: &[usize]) -> Result<ArrayD<f64>> {
    let count = values.len();
    ArrayD::from_shape_vec(shape, values).map_err(|_| {
        let needed = shape.iter().map(|&len| len as f64).product::<f64>();
        Error::invalid(name, format!("has {count} values, but the shape {shape:?} needs {needed}"))
    })
}

/// An image as its file has it.
pub struct Image {
    /// The labels, or k itself.
    pub values: ArrayD<f64>,
    /// The size of a voxel along each axis, or one for all.
    pub spacing: Vec<f64>,
    /// What the file was taken to declare.
    pub notes: Vec<String>,
}

/// Refuses an image of more than so many voxels, before any is decoded.
struct AtMost(usize, Collector<'static>);

impl Receiver for AtMost {
    fn begin(&mut self, shape: &[usize]) -> Result<Range<usize>, String> {
        if shape.iter().map(|&len| len as f64).product::<f64>() > self.0 as f64 {
            return Err(format!("has shape {shape:?}, which is too large: the limit here is {} voxels", self.0));
        }
        self.1.begin(shape)
    }

    fn take(&mut self, values: &[f64]) -> Result<(), String> {
        self.1.take(values)
    }
}

/// Reads an image of any format that [`read_field`](super::read_field) takes.
pub fn read_image(name: &str, bytes: Vec<u8>, channel: Option<usize>, most_voxels: usize) -> Result<Image> {
    let mut receiver = AtMost(most_voxels, Collector::new(Limit(None), Part::WHOLE));
    let choices = (Limit(None), channel.map_or(Channel::Unchosen, Channel::Chosen));
    let description = read_slices(Path::new(name), &Source::Memory(bytes), choices, &mut receiver)?;
    let values = receiver.1.finish();
    let (spacing, note) = description.size.resolved(values.ndim());
    Ok(Image { values, spacing, notes: description.note.into_iter().chain(note).collect() })
}

/// The keys of the JSON report that a solve alone gives.
pub fn report_as_json(report: &Report) -> Value {
    let mut object = json!({
        "converged": report.converged,
        "stop": report.stop.to_string(),
        "iterations": report.iterations,
        "residual": report.residual,
        "error_estimate": report.error_estimate,
        "history": report.history,
        "unknowns": report.unknowns,
        "ranks": report.ranks,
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
    for (key, figure) in [("enclosure_width", report.enclosure_width), ("work_units", report.work_units)] {
        figure.into_iter().for_each(|figure| object[key] = figure.into());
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
