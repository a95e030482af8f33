//! What `vcycle solve` prints.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use vcycle::{Report, Samples};

use crate::say;

pub struct Summary {
    pub report: Report,
    /// The table of levels.
    pub levels: String,
    pub shape: Vec<usize>,
    /// The least and the greatest u.
    pub range: [f64; 2],
    /// The largest error against the exact solution, if that is given.
    pub error_max: Option<f64>,
    /// The flow through each side and into each body, which collocation does not have.
    pub outflow: Option<BTreeMap<String, f64>>,
    /// The solution at the positions that the file asks for.
    pub samples: Option<Samples>,
}

pub fn to_json(summary: &Summary) -> Value {
    let Summary { report, outflow, .. } = summary;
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
    for (key, figure) in [
        ("error_max", summary.error_max),
        ("enclosure_width", report.enclosure_width),
        ("work_units", report.work_units),
    ] {
        figure.into_iter().for_each(|figure| object[key] = figure.into());
    }
    if let Some(outflow) = outflow {
        object["outflow"] = json!(outflow);
    }
    if let Some(Samples { u, gradient, .. }) = &summary.samples {
        let rows: Vec<_> = gradient.rows().into_iter().map(|row| row.to_vec()).collect();
        object["samples"] = json!({ "u": u.to_vec(), "gradient": rows });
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

pub fn print(summary: &Summary, verbose: bool) {
    let Summary { report, levels, shape, range: [low, high], error_max, outflow, samples } = summary;
    if verbose {
        say(levels);
        report
            .history
            .iter()
            .enumerate()
            .for_each(|(iteration, residual)| say(format!("{iteration:>5}  {residual:.3e}")));
        say(crate::times::table());
    }
    say(report);
    say(format!("  u           from {low:.6e} to {high:.6e}, shape {shape:?}"));
    if let Some(error_max) = error_max {
        say(format!("  error_max   {error_max:.3e}, against `exact`"));
    }
    for (line, (name, flow)) in outflow.iter().flatten().filter(|(_, flow)| **flow != 0.0).enumerate() {
        say(format!("  {:<11} {flow:>13.6e}  {name}", if line == 0 { "outflow" } else { "" }));
    }
    for (number, (u, gradient)) in samples.iter().flat_map(|all| all.u.iter().zip(all.gradient.rows())).enumerate() {
        let gradient: Vec<_> = gradient.iter().map(|component| format!("{component:.6e}")).collect();
        say(format!("  sample {:<4} {u:>13.6e}  with the gradient [{}]", number + 1, gradient.join(", ")));
    }
}
