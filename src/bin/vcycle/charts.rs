//! The charts of a study.

use std::path::Path;

use crate::Outcome;
use crate::plot::{self, Chart, Scale, Series};
use crate::study::{Row, seconds};

type Points = Vec<(f64, f64)>;

/// A line of a whole slope near the first observed order, a little below the first curve of errors.
fn reference_slope(rows: &[Row]) -> Option<Series> {
    let (first, last) = (rows.first()?, rows.last()?);
    let (order, error) = (last.order?.round().clamp(1.0, 6.0), last.error?);
    let points = [first.h, last.h].map(|h| (h, 0.4 * error * (h / last.h).powf(order)));
    Some((format!("slope {order}"), points.to_vec()))
}

/// Plots the error against h, the time against the size, the residual histories, and the reduction in each cycle.
pub fn write(folder: &Path, studied: &[(String, Vec<Row>)]) -> Outcome {
    let by_size = |point: &dyn Fn(&Row) -> Option<(f64, f64)>, suffix: &str| -> Vec<Series> {
        let curves = studied
            .iter()
            .map(|(name, rows)| (format!("{name}{suffix}"), rows.iter().filter_map(point).collect::<Vec<_>>()));
        curves.filter(|(_, points)| !points.is_empty()).collect()
    };
    // A single configuration shows its history at every size, so that one can see whether convergence depends on h.
    // Several configurations are compared at the largest size only.
    let by_iteration = |points: &dyn Fn(&[f64]) -> Points| -> Vec<Series> {
        let shown = studied.iter().flat_map(|(name, rows)| {
            rows.iter().skip(if studied.len() > 1 { rows.len() - 1 } else { 0 }).map(move |row| (name, row))
        });
        shown.map(|(name, row)| (format!("{name} {}", row.columns()[0]), points(&row.report.history))).collect()
    };
    let unknowns = |row: &Row| row.report.unknowns as f64;
    let errors = by_size(&|row| Some((row.h, row.error?)), "");
    let times = [
        by_size(&|row| Some((unknowns(row), seconds(&row.report))), ""),
        by_size(&|row| Some((unknowns(row), row.lu_seconds?)), " by LU"),
    ];
    let histories = by_iteration(&|history| (0..).map(f64::from).zip(history.iter().copied()).collect());
    let reductions =
        by_iteration(&|history| (1..).map(f64::from).zip(history.windows(2).map(|pair| pair[1] / pair[0])).collect());
    let slope = studied.first().and_then(|(_, rows)| reference_slope(rows));
    for (file, title, x, y, series, reference) in [
        ("error.png", "Error against cell size", "h", "largest error", errors, slope),
        ("time.png", "Time against size", "unknowns", "seconds", times.concat(), None),
        ("history.png", "Residual histories", "iteration", "relative residual", histories, None),
        ("reduction.png", "Reduction in each cycle", "iteration", "ratio of residuals", reductions, None),
    ] {
        let scales = [if x == "iteration" { Scale::Whole } else { Scale::Logarithmic }, Scale::Logarithmic];
        plot::curves(&folder.join(file), &Chart { title, x, y, scales, reference }, &series)?.publish()?;
    }
    Ok(())
}
