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

/// How an axis is divided.
#[derive(Clone, Copy, PartialEq)]
pub enum Scale {
    Linear,
    /// Linear, with ticks at whole numbers only.
    Whole,
    Logarithmic,
}

impl Scale {
    fn mapped(self, value: f64) -> f64 {
        if self == Self::Logarithmic { value.log10() } else { value }
    }

    /// The mapped range that shows these mapped values.
    fn range(self, values: impl Iterator<Item = f64>) -> std::ops::Range<f64> {
        let [low, high] = range(values);
        let plain = axis_range([low, high]);
        let margin = 0.03 * (plain.end - plain.start);
        match self {
            Self::Logarithmic if low <= high => (low - 0.01).floor() - 0.01..high.ceil() + 0.01,
            _ => plain.start - margin..plain.end + margin,
        }
    }

    fn tick(self, value: f64, span: f64) -> String {
        match self {
            Self::Linear => label(value, span),
            _ if (value - value.round()).abs() > 1e-6 => String::new(),
            Self::Whole => format!("{}", value.round() as i64),
            Self::Logarithmic => format!("1e{}", value.round() as i32),
        }
    }
}

/// A curve's name and points. A curve with an empty name is left out of the legend.
pub type Series = (String, Vec<(f64, f64)>);

/// All that a line chart shows but its curves.
pub struct Chart<'a> {
    pub title: &'a str,
    pub x: &'a str,
    pub y: &'a str,
    pub scales: [Scale; 2],
    /// A line to compare the curves with, which is drawn in grey.
    pub reference: Option<Series>,
}

/// More curves than this are drawn in small panels of their own, with the same axes.
const MAX_CURVES: usize = 8;
const PANEL: (u32, u32) = (420, 280);
const PANELS_ACROSS: usize = 4;
const GREY: HSLColor = HSLColor(0.0, 0.0, 0.55);

/// Steps of the golden angle keep the hues apart.
fn colour(index: usize) -> HSLColor {
    HSLColor((0.6 + 0.382 * index as f64).fract(), 0.75, 0.42)
}

impl Chart<'_> {
    fn mapped(&self, (_, points): &Series) -> Vec<(f64, f64)> {
        points.iter().map(|&(x, y)| (self.scales[0].mapped(x), self.scales[1].mapped(y))).collect()
    }

    /// Draws `shown` on axes that have room for `all`.
    fn draw(&self, area: &Area, (title, font_size): (&str, u32), all: &[Series], shown: &[Series]) -> Written {
        let is_finite = |(x, y): &(f64, f64)| (x + y).is_finite();
        let points = || all.iter().chain(&self.reference).flat_map(|series| self.mapped(series)).filter(is_finite);
        let [x, y] = [0, 1].map(|axis| self.scales[axis].range(points().map(|(x, y)| [x, y][axis])));
        let spans = [x.end - x.start, y.end - y.start];
        let mut builder = ChartBuilder::on(area);
        let mut chart = builder
            .caption(title, (FONT, font_size + 4))
            .margin(font_size)
            .x_label_area_size(3 * font_size)
            .y_label_area_size(5 * font_size)
            .build_cartesian_2d(x, y)?;
        let [x_tick, y_tick] = [0, 1].map(|axis| move |&value: &f64| self.scales[axis].tick(value, spans[axis]));
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style((FONT, font_size))
            .x_desc(self.x)
            .y_desc(self.y)
            .x_label_formatter(&x_tick)
            .y_label_formatter(&y_tick)
            .draw()?;
        for (series, colour) in shown.iter().zip((0..).map(colour)).chain(self.reference.iter().zip([GREY])) {
            let (points, style) = (self.mapped(series), colour.filled().stroke_width(2));
            let size = if points.len() <= 64 && colour.1 > 0.0 { 3 } else { 0 };
            for piece in points.split(|point| !is_finite(point)) {
                chart.draw_series(LineSeries::new(piece.iter().copied(), style).point_size(size))?;
            }
        }
        Ok(())
    }
}

/// Draws a line chart. A curve has a gap where its points are not finite, or not positive on a logarithmic axis.
pub fn curves(path: &Path, chart: &Chart, series: &[Series]) -> Outcome<Draft> {
    if series.len() > MAX_CURVES {
        let rows = series.len().div_ceil(PANELS_ACROSS);
        let title =
            chart.reference.iter().fold(chart.title.to_string(), |title, (name, _)| format!("{title} (grey: {name})"));
        return draw_png(path, (PANEL.0 * PANELS_ACROSS as u32, PANEL.1 * rows as u32 + 40), |area| {
            let panels = area.titled(&title, (FONT, 24))?.split_evenly((rows, PANELS_ACROSS));
            panels
                .iter()
                .zip(series.chunks(1))
                .try_for_each(|(panel, one)| chart.draw(panel, (&one[0].0, 11), series, one))
        });
    }
    let named = || {
        series
            .iter()
            .zip((0..).map(colour))
            .chain(chart.reference.iter().zip([GREY]))
            .filter(|((name, _), _)| !name.is_empty())
    };
    let legend_width = named().map(|((name, _), _)| 60 + 8 * name.len() as u32).max().unwrap_or(0);
    draw_png(path, (820 + legend_width, 600), |area| {
        let (area, legend) = area.split_horizontally(820);
        for (((name, _), colour), top) in named().zip((60..).step_by(20)) {
            legend.draw(&PathElement::new([(0, top), (24, top)], colour.stroke_width(2)))?;
            legend.draw(&Text::new(name.as_str(), (32, top - 7), (FONT, 16)))?;
        }
        chart.draw(&area, (chart.title, 16), series, series)
    })
}
