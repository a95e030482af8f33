//! Plots of a field in its true coordinates. Values that are NaN are left blank.

use std::f64::consts::TAU;
use std::path::Path;

use plotters::prelude::*;
use vcycle::ndarray::{ArrayD, ArrayViewD, Axis};
use vcycle::{Coordinates, Grid};

use crate::Outcome;
use crate::output::{Draft, Written};
use crate::plot::{Area, Chart, FONT, Scale, axis_range, curves, draw_png, label, range};

/// The width in pixels of the colour bar with its labels.
const BAR_WIDTH: u32 = 130;

fn axis_names(grid: &Grid) -> [&'static str; 3] {
    match grid.coordinate_system() {
        Coordinates::Axisymmetric => ["r", "z", ""],
        Coordinates::Cylindrical => ["r", "θ", "z"],
        Coordinates::Spherical => ["r", "θ", "φ"],
        _ => ["x", "y", "z"],
    }
}

/// How two of a grid's axes lie in the plane of a picture.
#[derive(Clone, Copy, PartialEq)]
enum Projection {
    Straight,
    /// A radius, and an angle from the horizontal.
    Polar,
    /// A radius, and an angle from the vertical.
    Meridional,
}

impl Projection {
    fn of(grid: &Grid, axes: [usize; 2]) -> Self {
        match (grid.coordinate_system(), axes) {
            (Coordinates::Cylindrical, [0, 1]) | (Coordinates::Spherical, [0, 2]) => Self::Polar,
            (Coordinates::Spherical, [0, 1]) => Self::Meridional,
            _ => Self::Straight,
        }
    }

    fn to_picture(self, [a, b]: [f64; 2]) -> [f64; 2] {
        match self {
            Self::Straight => [a, b],
            Self::Polar => [a * b.cos(), a * b.sin()],
            Self::Meridional => [a * b.sin(), a * b.cos()],
        }
    }

    /// The inverse, with the angle in the turn that starts at `first_angle`.
    fn to_grid(self, [x, y]: [f64; 2], first_angle: f64) -> [f64; 2] {
        let angle = if self == Self::Polar { y.atan2(x) } else { x.atan2(y) };
        if self == Self::Straight { [x, y] } else { [x.hypot(y), first_angle + (angle - first_angle).rem_euclid(TAU)] }
    }
}

/// Plots a field: as a curve in 1D, as a heat map in 2D, and as heat maps of the three middle slices in 3D.
pub fn field(path: &Path, title: &str, grid: &Grid, values: &ArrayD<f64>) -> Outcome<Draft> {
    let (names, colours) = (axis_names(grid), axis_range(range(values.iter().copied())));
    if values.ndim() == 1 {
        let points = grid.positions(0).into_iter().zip(values.iter().copied()).collect();
        return curves(
            path,
            &Chart { title, x: names[0], y: "", scales: [Scale::Linear; 2], reference: None },
            &[(String::new(), points)],
        );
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
                names[normal],
                label(grid.positions(normal)[middle], 100.0 * grid.spacing()[normal])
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
    let (projection, edges) = (Projection::of(grid, axes), axes.map(|axis| grid.cell_edges(axis)));
    let ends = edges.each_ref().map(|edges| [edges[0], edges[edges.len() - 1]]);
    // A pixel belongs to the cell that holds it, or on a vertex grid to the nearest vertex.
    let borders = [0, 1].map(|axis| match grid.positions(axes[axis]) {
        vertices if vertices.len() == edges[axis].len() => {
            vertices.windows(2).map(|pair| 0.5 * (pair[0] + pair[1])).collect()
        }
        _ => edges[axis][1..edges[axis].len() - 1].to_vec(),
    });
    let angles = (0..=360).map(|step| ends[1][0] + (ends[1][1] - ends[1][0]) * f64::from(step) / 360.0);
    let outline = angles.flat_map(|angle| ends[0].map(|radius| projection.to_picture([radius, angle])));
    let [x, y] = [0, 1].map(|axis| axis_range(range(outline.clone().map(|point| point[axis]))));
    let names = match projection {
        Projection::Straight => axes.map(|axis| axis_names(grid)[axis]),
        Projection::Polar => ["x", "y"],
        Projection::Meridional => ["r sin θ", "z"],
    };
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
        .build_cartesian_2d(x.clone(), y.clone())?;
    chart
        .configure_mesh()
        .disable_mesh()
        .x_labels(7)
        .y_labels(6)
        .label_style((FONT, 16))
        .x_desc(names[0])
        .y_desc(names[1])
        .x_label_formatter(&|&value| label(value, spans[0]))
        .y_label_formatter(&|&value| label(value, spans[1]))
        .draw()?;
    let canvas = chart.plotting_area().strip_coord_spec();
    let (width, height) = canvas.dim_in_pixel();
    for (across, down) in (0..width).flat_map(|across| (0..height).map(move |down| (across, down))) {
        let shares = [(f64::from(across) + 0.5) / f64::from(width), 1.0 - (f64::from(down) + 0.5) / f64::from(height)];
        let position = projection.to_grid([x.start + shares[0] * spans[0], y.start + shares[1] * spans[1]], ends[1][0]);
        if (0..2).all(|axis| (ends[axis][0]..=ends[axis][1]).contains(&position[axis])) {
            // The last vertex of a periodic axis is the first.
            let index = [0, 1]
                .map(|axis| borders[axis].partition_point(|&border| border < position[axis]) % values.shape()[axis]);
            canvas.draw_pixel((across as i32, down as i32), &colour(values[index], colours))?;
        }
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
