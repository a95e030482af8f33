//! The `[grid]` of a problem file.

use toml::de::DeValue;

use super::document::{Item, Source, Table};
use super::fields::FieldReader;
use super::refuse;
use crate::problem::{Field, Fields, Grid, Problem, Result};

const EDGES: [&str; 3] = ["x_edges", "y_edges", "z_edges"];

/// The axes whose edges are an expression in s. Each is kept as a function of x from 0 to 1, so that it fits any
/// number of cells.
#[derive(Clone, Debug, Default)]
pub(super) struct EdgeFormulas(Vec<(usize, Field<'static>)>);

impl EdgeFormulas {
    /// Gives a grid these edges. If it cannot have them it gets none, and fails when it is checked.
    pub fn apply(&self, grid: Grid) -> Grid {
        self.0.iter().fold(grid, |grid, (axis, formula)| {
            let cells = grid.cells().get(*axis).copied().unwrap_or(0);
            grid.edges(*axis, Problem::new(Grid::new([cells])).sample(formula).unwrap_or_default())
        })
    }
}

/// The names that an expression for edges may use: s, and those of `[fields]` that are numbers.
fn edge_names(root: &Table) -> Result<Fields> {
    let mut names = Fields::default();
    names.define("s", Field::function(|[x, _, _]| x))?;
    for item in root.get("fields").map_or(Ok(Vec::new()), |section| section.entries())? {
        // A name that is not allowed is reported when `[fields]` itself is read.
        drop(item.number().and_then(|number| names.define(item.key, number.into())));
    }
    Ok(names)
}

pub(super) fn read(root: &Table, source: Source) -> Result<(Grid, EdgeFormulas)> {
    let table = root.section("grid", &[&["cells", "lower", "upper", "layout", "coordinates"][..], &EDGES].concat())?;
    let cells = table
        .get("cells")
        .ok_or_else(|| refuse(source.path, None, "needs a [grid] with cells, such as cells = [64, 64]"))?;
    let (mut grid, mut formulas) = (Grid::new(cells.each(Item::count)?), EdgeFormulas::default());
    for item in &table.0 {
        grid = match (item.key, EDGES.iter().position(|&key| key == item.key)) {
            ("lower", _) => grid.lower(item.each(Item::number)?),
            ("upper", _) => grid.upper(item.each(Item::number)?),
            ("layout", _) if item.value.is_array() => grid.layout_per_axis(item.each(Item::word)?),
            ("layout", _) => grid.layout(item.word()?),
            ("coordinates", _) => grid.coordinates(item.word()?),
            (_, Some(axis)) => {
                let shape =
                    &[grid.cells().get(axis).ok_or_else(|| item.error("the grid has no such axis"))?.saturating_add(1)];
                let names = edge_names(root)?;
                let reader = FieldReader::new(shape, &names);
                match item.value {
                    DeValue::String(_) => {
                        formulas.0.push((axis, reader.field(item)?));
                        grid
                    }
                    DeValue::Table(_) => grid.edges(axis, reader.file(item)?),
                    _ => grid.edges(axis, item.each(Item::number)?),
                }
            }
            _ => grid,
        };
    }
    Ok((formulas.apply(grid), formulas))
}
