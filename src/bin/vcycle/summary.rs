//! What `vcycle solve` prints.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use vcycle::files::in_memory::report_as_json;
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
    let mut object = report_as_json(report);
    summary.error_max.into_iter().for_each(|figure| object["error_max"] = figure.into());
    if let Some(outflow) = outflow {
        object["outflow"] = json!(outflow);
    }
    if let Some(Samples { u, gradient, .. }) = &summary.samples {
        let rows: Vec<_> = gradient.rows().into_iter().map(|row| row.to_vec()).collect();
        object["samples"] = json!({ "u": u.to_vec(), "gradient": rows });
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
