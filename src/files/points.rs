//! The sections of a problem file that name single points: `[[point_source]]` and `[sample]`.

use ndarray::{Array1, Array2};

use super::document::{Item, Table};
use crate::discrete::Probe;
use crate::problem::{Field, Problem, Result};

/// Point sources, and the source without them.
#[derive(Clone, Debug)]
pub(super) struct PointSources {
    f: Field<'static>,
    positions: Array2<f64>,
    rates: Array1<f64>,
}

fn positions(items: &[Item], axes: usize) -> Result<Array2<f64>> {
    let mut rows = Array2::zeros((items.len(), axes));
    for (item, mut row) in items.iter().zip(rows.rows_mut()) {
        let coordinates = Some(item.each(Item::number)?).filter(|coordinates| coordinates.len() == axes);
        row.assign(&Array1::from(
            coordinates.ok_or_else(|| item.error(format!("needs {axes} coordinates for each point")))?,
        ));
    }
    Ok(rows)
}

/// Reads the positions of `[sample]`.
pub(super) fn samples(root: &Table, axes: usize) -> Result<Option<Array2<f64>>> {
    root.section("sample", &["points"])?.get("points").map(|points| positions(&points.list(), axes)).transpose()
}

impl PointSources {
    pub fn read(root: &Table, f: &Field<'static>, axes: usize) -> Result<Option<Self>> {
        let (mut places, mut rates) = (Vec::new(), Vec::new());
        for section in root.get("point_source").iter().flat_map(Item::list) {
            let table = section.table(&["at", "rate"])?;
            let (at, rate) =
                table.get("at").zip(table.get("rate")).ok_or_else(|| section.error("needs at and rate"))?;
            places.push(at);
            rates.push(rate.number()?);
        }
        let positions = positions(&places, axes)?;
        Ok((!rates.is_empty()).then(|| Self { f: f.clone(), positions, rates: rates.into() }))
    }

    /// The whole source on the grid of a problem.
    pub fn source(&self, problem: &Problem) -> Result<Field<'static>> {
        Ok((problem.sample(&self.f)? + Probe::new(problem)?.point_sources(&self.positions, &self.rates)?).into())
    }
}
