//! VTK's XML formats, for ParaView: image data (.vti) for equal cells, a rectilinear grid (.vtr) for stretched ones,
//! and a structured grid (.vts) for any. Each array follows its length in bytes, in binary, with x running fastest.

use std::io::Write;

use vcycle::ndarray::{ArrayD, Axis, indices};
use vcycle::{Coordinates, Grid};

use crate::output::Written;

/// Refuses a format that cannot hold the true positions of a grid's points.
pub fn check(extension: &str, grid: &Grid) -> Result<(), &'static str> {
    let has_angles =
        matches!(grid.coordinate_system(), Coordinates::Cylindrical | Coordinates::Spherical) && grid.cells().len() > 1;
    let is_stretched = grid.spacing().iter().enumerate().any(|(axis, h)| {
        grid.cell_edges(axis).windows(2).any(|cell| (cell[1] - cell[0] - h).abs() > 1e-6 * h + 1e-15 * cell[1].abs())
    });
    match extension {
        "vti" | "vtr" if has_angles => Err("that format has only straight axes; use .vts"),
        "vti" if is_stretched => Err("that format has only equal cells; use .vtr"),
        _ => Ok(()),
    }
}

/// The Cartesian position of a point. A spherical grid without φ lies in the plane φ = 0.
fn cartesian(grid: &Grid, [x, y, z]: [f64; 3]) -> [f64; 3] {
    match grid.coordinate_system() {
        Coordinates::Cylindrical => [x * y.cos(), x * y.sin(), z],
        Coordinates::Spherical if grid.cells().len() > 1 => [x * y.sin() * z.cos(), x * y.sin() * z.sin(), x * y.cos()],
        _ => [x, y, z],
    }
}

/// Writes u, or a flux if `values` has its components along a further, last axis.
pub fn write(out: &mut impl Write, extension: &str, grid: &Grid, values: &ArrayD<f64>) -> Written {
    let (points, components) = values.shape().split_at(grid.cells().len());
    let (shape, is_flux) = ([0, 1, 2].map(|axis| points.get(axis).copied().unwrap_or(1)), !components.is_empty());
    let count = points.iter().product::<usize>() * if is_flux { 3 } else { 1 };
    let positions =
        [0, 1, 2].map(|axis| grid.positions(axis).into_iter().chain([0.0]).take(shape[axis]).collect::<Vec<_>>());
    let triple = |numbers: Vec<f64>, absent: f64| {
        [0, 1, 2].map(|axis| format!("{:e}", numbers.get(axis).unwrap_or(&absent))).join(" ")
    };
    let array = |attributes: &str, offset: usize| {
        format!(r#"<DataArray type="Float64" {attributes} format="appended" offset="{offset}"/>"#)
    };
    let after_u = 8 * (1 + count);
    let (kind, attributes, geometry, arrays) = match extension {
        "vti" => {
            let attributes =
                format!(r#" Origin="{}" Spacing="{}""#, triple(grid.origin(), 0.0), triple(grid.spacing(), 1.0));
            ("ImageData", attributes, String::new(), Vec::new())
        }
        "vtr" => {
            let offset = |axis: usize| after_u + shape[..axis].iter().map(|len| 8 * (1 + len)).sum::<usize>();
            let axes =
                [0, 1, 2].map(|axis| array(&format!(r#"Name="{}""#, ["x", "y", "z"][axis]), offset(axis))).concat();
            ("RectilinearGrid", String::new(), format!("<Coordinates>{axes}</Coordinates>\n"), positions.to_vec())
        }
        _ => {
            let position =
                |(k, j, i): (usize, usize, usize)| cartesian(grid, [positions[0][i], positions[1][j], positions[2][k]]);
            let points = indices([shape[2], shape[1], shape[0]]).into_iter().flat_map(position).collect();
            let geometry = format!("<Points>{}</Points>\n", array(r#"NumberOfComponents="3""#, after_u));
            ("StructuredGrid", String::new(), geometry, vec![points])
        }
    };
    let (role, name) = if is_flux {
        (r#"Vectors="flux""#, r#"Name="flux" NumberOfComponents="3""#)
    } else {
        (r#"Scalars="u""#, r#"Name="u""#)
    };
    let (extent, u) = (shape.map(|len| format!("0 {}", len - 1)).join(" "), array(name, 0));
    write!(
        out,
        r#"<?xml version="1.0"?>
<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">
<{kind} WholeExtent="{extent}"{attributes}>
<Piece Extent="{extent}">
<PointData {role}>{u}</PointData>
{geometry}</Piece>
</{kind}>
<AppendedData encoding="raw">
_"#
    )?;
    let reversed = values.t();
    if is_flux {
        let vectors = reversed.lanes(Axis(0)).into_iter();
        append(out, count, vectors.flat_map(|flux| [0, 1, 2].map(|axis| flux.get(axis).copied().unwrap_or(0.0))))?;
    } else {
        append(out, count, reversed.iter().copied())?;
    }
    arrays.iter().try_for_each(|array| append(out, array.len(), array.iter().copied()))?;
    Ok(out.write_all(b"\n</AppendedData>\n</VTKFile>\n")?)
}

fn append(out: &mut impl Write, count: usize, mut values: impl Iterator<Item = f64>) -> std::io::Result<()> {
    out.write_all(&(8 * count as u64).to_le_bytes())?;
    values.try_for_each(|value| out.write_all(&value.to_le_bytes()))
}
