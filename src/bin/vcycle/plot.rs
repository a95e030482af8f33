//! PNG plots of fields and curves. The font is built into the program, so that none needs to be installed.

use std::path::Path;

use plotters::coord::Shift;
use plotters::prelude::*;
use vcycle::Grid;
use vcycle::ndarray::{ArrayD, ArrayViewD, Axis};

use crate::Outcome;
use crate::output::{Draft, Written};

type Area<'a> = DrawingArea<BitMapBackend<'a>, Shift>;

const FONT: &str = "sans-serif";
const AXES: [&str; 3] = ["x", "y", "z"];
/// The width in pixels of the colour bar with its labels.
const BAR_WIDTH: u32 = 130;

/// The least and greatest of the finite values.
pub fn range(values: impl Iterator<Item = f64>) -> [f64; 2] {
    values
        .filter(|value| value.is_finite())
        .fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], value| [low.min(value), high.max(value)])
}

/// Widens a range that an axis could not show, because it is empty or so narrow that all its ticks would read the
/// same.
fn axis_range([low, high]: [f64; 2]) -> std::ops::Range<f64> {
    let size = low.abs().max(high.abs());
    match size {
        _ if low > high || size < 1e-290 => -1.0..1.0,
        _ if high - low < 1e-9 * size => low - 0.01 * size..high + 0.01 * size,
        _ => low..high,
    }
}

/// Formats a tick on an axis of length `span`, with enough digits to tell it from its neighbours.
fn label(value: f64, span: f64) -> String {
    let digits = (value.abs() / span).log10().ceil().max(0.0) as usize + 1;
    match value.abs() {
        size if size < 1e-6 * span => "0".into(),
        _ if (1e-2..1e5).contains(&span) => format!("{value:.4}").trim_end_matches('0').trim_end_matches('.').into(),
        _ => format!("{value:.digits$e}"),
    }
}

/// Calls `draw` on a white image of `size` pixels, and writes the result.
fn draw_png(path: &Path, size: (u32, u32), draw: impl FnOnce(&Area) -> Written) -> Outcome<Draft> {
    Draft::new(path, |file| {
        plotters::style::register_font(FONT, FontStyle::Normal, dejavu::sans::regular())
            .map_err(|_| "the font is damaged")?;
        let area = BitMapBackend::new(file.path(), size).into_drawing_area();
        area.fill(&WHITE)?;
        draw(&area)?;
        Ok(area.present()?)
    })
}

/// Plots a field: as a curve in 1D, as a heat map in 2D, and as heat maps of the three middle slices in 3D.
pub fn field(path: &Path, title: &str, grid: &Grid, values: &ArrayD<f64>) -> Outcome<Draft> {
    let (origin, spacing, colours) = (grid.origin(), grid.spacing(), axis_range(range(values.iter().copied())));
    if values.ndim() == 1 {
        let points = values.iter().enumerate().map(|(i, &value)| (origin[0] + i as f64 * spacing[0], value)).collect();
        return curves(path, &Chart { title, x: "x", y: "", logarithmic: [false; 2] }, &[(String::new(), points)]);
    }
    let size = if values.ndim() == 2 { (860, 620) } else { (1630, 500) };
    draw_png(path, size, |area| {
        let (maps, bar) = area.split_horizontally(size.0 - BAR_WIDTH);
        if values.ndim() == 2 {
            heat_map(&maps, title, grid, [0, 1], values.view(), &colours)?;
        }
        for (panel, normal) in maps.split_evenly((1, 3)).iter().zip([2, 1, 0]).filter(|_| values.ndim() == 3) {
            let middle = values.shape()[normal] / 2;
            let title = format!(
                "{title} at {} = {}",
                AXES[normal],
                label(origin[normal] + middle as f64 * spacing[normal], 100.0 * spacing[normal])
            );
            heat_map(
                panel,
                &title,
                grid,
                [[1, 2], [0, 2], [0, 1]][normal],
                values.index_axis(Axis(normal), middle),
                &colours,
            )?;
        }
        colour_bar(&bar, &colours)
    })
}

fn colour(value: f64, range: &std::ops::Range<f64>) -> RGBColor {
    if value.is_finite() {
        ViridisRGB::get_color(((value - range.start) / (range.end - range.start)).clamp(0.0, 1.0))
    } else {
        WHITE
    }
}

/// Draws a 2D array whose two indices run along the grid's `axes`. Each pixel shows the value of the nearest point.
fn heat_map(
    area: &Area,
    title: &str,
    grid: &Grid,
    axes: [usize; 2],
    values: ArrayViewD<f64>,
    colours: &std::ops::Range<f64>,
) -> Written {
    let [x, y] = [0, 1].map(|axis| {
        let (first, h) = (grid.origin()[axes[axis]], grid.spacing()[axes[axis]]);
        first - 0.5 * h..first + (values.shape()[axis] as f64 - 0.5) * h
    });
    let spans = [x.end - x.start, y.end - y.start];
    // The map has the proportions of the domain, up to 3 to 1. The pixels subtracted are for the labels and margins.
    let (room, aspect) = (area.dim_in_pixel(), (spans[0] / spans[1]).clamp(0.33, 3.0));
    let (width, height) = (f64::from(room.0) - 105.0, f64::from(room.1) - 110.0);
    let slack = [(width - height * aspect).max(0.0) as u32 / 2, (height - width / aspect).max(0.0) as u32 / 2];
    let area = area.margin(slack[1], slack[1], slack[0], slack[0]);
    let mut chart = ChartBuilder::on(&area)
        .caption(title, (FONT, 22))
        .margin(15)
        .x_label_area_size(48)
        .y_label_area_size(75)
        .build_cartesian_2d(x, y)?;
    chart
        .configure_mesh()
        .disable_mesh()
        .x_labels(7)
        .y_labels(6)
        .label_style((FONT, 16))
        .x_desc(AXES[axes[0]])
        .y_desc(AXES[axes[1]])
        .x_label_formatter(&|&value| label(value, spans[0]))
        .y_label_formatter(&|&value| label(value, spans[1]))
        .draw()?;
    let canvas = chart.plotting_area().strip_coord_spec();
    let (width, height) = canvas.dim_in_pixel();
    for (across, down) in (0..width).flat_map(|across| (0..height).map(move |down| (across, down))) {
        let index = [
            across as usize * values.shape()[0] / width as usize,
            (height - 1 - down) as usize * values.shape()[1] / height as usize,
        ];
        canvas.draw_pixel((across as i32, down as i32), &colour(values[index], colours))?;
    }
    Ok(())
}

fn colour_bar(area: &Area, colours: &std::ops::Range<f64>) -> Written {
    let span = colours.end - colours.start;
    let mut chart = ChartBuilder::on(area)
        .margin_top(50)
        .margin_bottom(63)
        .right_y_label_area_size(105)
        .build_cartesian_2d(0.0..1.0, colours.clone())?;
    chart
        .configure_mesh()
        .disable_mesh()
        .label_style((FONT, 16))
        .y_label_formatter(&|&value| format!(" {}", label(value, span)))
        .draw()?;
    let level = |step: i32| colours.start + span * f64::from(step) / 256.0;
    chart.draw_series((0..256).map(|step| {
        Rectangle::new([(0.0, level(step)), (1.0, level(step + 1))], colour(level(step), colours).filled())
    }))?;
    Ok(())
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
