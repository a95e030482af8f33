//! PNG images, and line charts in them. The font is built into the program, so that none needs to be installed.

use std::path::Path;

use plotters::coord::Shift;
use plotters::prelude::*;

use crate::Outcome;
use crate::output::{Draft, Written};

pub type Area<'a> = DrawingArea<BitMapBackend<'a>, Shift>;

pub const FONT: &str = "sans-serif";

/// The least and greatest of the finite values.
pub fn range(values: impl Iterator<Item = f64>) -> [f64; 2] {
    values
        .filter(|value| value.is_finite())
        .fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], value| [low.min(value), high.max(value)])
}

/// Widens a range that an axis could not show, because it is empty or so narrow that all its ticks would read the
/// same.
pub fn axis_range([low, high]: [f64; 2]) -> std::ops::Range<f64> {
    let size = low.abs().max(high.abs());
    match size {
        _ if low > high || size < 1e-290 => -1.0..1.0,
        _ if high - low < 1e-9 * size => low - 0.01 * size..high + 0.01 * size,
        _ => low..high,
    }
}

/// Formats a tick on an axis of length `span`, with enough digits to tell it from its neighbours.
pub fn label(value: f64, span: f64) -> String {
    let digits = (value.abs() / span).log10().ceil().max(0.0) as usize + 1;
    match value.abs() {
        size if size < 1e-6 * span => "0".into(),
        _ if (1e-2..1e5).contains(&span) => format!("{value:.4}").trim_end_matches('0').trim_end_matches('.').into(),
        _ => format!("{value:.digits$e}"),
    }
}

/// Calls `draw` on a white image of `size` pixels, and writes the result.
pub fn draw_png(path: &Path, size: (u32, u32), draw: impl FnOnce(&Area) -> Written) -> Outcome<Draft> {
    Draft::new(path, |file| {
        plotters::style::register_font(FONT, FontStyle::Normal, dejavu::sans::regular())
            .map_err(|_| "the font is damaged")?;
        let area = BitMapBackend::new(file.path(), size).into_drawing_area();
        area.fill(&WHITE)?;
        draw(&area)?;
        Ok(area.present()?)
    })
}

/// The title and the axis labels of a line chart, and which of its axes are logarithmic.
pub struct Chart<'a> {
    pub title: &'a str,
    pub x: &'a str,
    pub y: &'a str,
    pub logarithmic: [bool; 2],
}

/// A curve's name and points. A curve with an empty name is left out of the legend.
pub type Series = (String, Vec<(f64, f64)>);

/// Draws a line chart. Points that are not finite, or not positive on a logarithmic axis, are left out.
pub fn curves(path: &Path, chart: &Chart, series: &[Series]) -> Outcome<Draft> {
    let Chart { title, x, y, logarithmic } = *chart;
    let mapped = |axis: usize, value: f64| if logarithmic[axis] { value.log10() } else { value };
    let finite = |points: &[(f64, f64)]| -> Vec<_> {
        points.iter().map(|&(x, y)| (mapped(0, x), mapped(1, y))).filter(|(x, y)| (x + y).is_finite()).collect()
    };
    let ranges = [0, 1].map(|axis| {
        let [low, high] = range(series.iter().flat_map(|(_, points)| finite(points)).map(|(x, y)| [x, y][axis]));
        let plain = axis_range([low, high]);
        let margin = 0.03 * (plain.end - plain.start);
        if logarithmic[axis] && low <= high {
            (low - 0.01).floor()..high.ceil() + 0.01
        } else {
            plain.start - margin..plain.end + margin
        }
    });
    let spans = ranges.each_ref().map(|range| range.end - range.start);
    let tick = |axis: usize, value: f64| match logarithmic[axis] {
        true if (value - value.round()).abs() < 1e-6 => format!("1e{}", value.round() as i32),
        true => String::new(),
        false => label(value, spans[axis]),
    };
    let legend_width =
        series.iter().map(|(name, _)| if name.is_empty() { 0 } else { 60 + 8 * name.len() as u32 }).max().unwrap_or(0);
    draw_png(path, (820 + legend_width, 600.max(70 + 20 * series.len() as u32)), |area| {
        let (area, legend) = area.split_horizontally(820);
        let mut builder = ChartBuilder::on(&area);
        let mut chart = builder
            .caption(title, (FONT, 22))
            .margin(20)
            .x_label_area_size(48)
            .y_label_area_size(90)
            .build_cartesian_2d(ranges[0].clone(), ranges[1].clone())?;
        let (x_tick, y_tick) = (|&value: &f64| tick(0, value), |&value: &f64| tick(1, value));
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style((FONT, 16))
            .x_desc(x)
            .y_desc(y)
            .x_label_formatter(&x_tick)
            .y_label_formatter(&y_tick)
            .draw()?;
        for (index, (name, points)) in series.iter().enumerate() {
            let (points, top) = (finite(points), 60 + 20 * index as i32);
            // Steps of the golden angle keep the hues apart for any number of curves.
            let style = HSLColor((0.6 + 0.382 * index as f64).fract(), 0.75, [0.42, 0.3, 0.55][index / 8 % 3])
                .filled()
                .stroke_width(2);
            let size = if points.len() <= 64 { 3 } else { 0 };
            chart.draw_series(LineSeries::new(points, style).point_size(size))?;
            if !name.is_empty() {
                legend.draw(&PathElement::new([(0, top), (24, top)], style))?;
                legend.draw(&Text::new(name.as_str(), (32, top - 7), (FONT, 16)))?;
            }
        }
        Ok(())
    })
}
