//! The problem file: from its TOML sections to a problem, a source and options.

use std::path::{Path, PathBuf};

use super::document::{Item, Source, Table};
use super::fields::{self, FieldReader};
use super::grid::{self, EdgeFormulas};
use super::points::{self, PointSources};
use super::{read_bytes, refuse, text};
use crate::collocation;
use crate::problem::{Body, Boundary, Field, Fields, Grid, Options, Problem, Result, Side, fold, tensor_entries};

const MAX_BYTES: u64 = 1 << 20;
/// The keys of `[boundary]`. Axis a is at index 1 + a, and its two ends are at 4 + 2a and 5 + 2a.
const SIDES: [&str; 10] = ["all", "x", "y", "z", "x_lower", "x_upper", "y_lower", "y_upper", "z_lower", "z_upper"];
const SOLVER_KEYS: [&str; 20] = [
    "tolerance",
    "absolute_tolerance",
    "max_iterations",
    "cycle",
    "smoother",
    "post_smoother",
    "sweeps",
    "relaxation",
    "restriction",
    "prolongation",
    "krylov",
    "precision",
    "method",
    "approach",
    "step",
    "coarsening",
    "max_levels",
    "remove_imbalance",
    "fallback",
    "handoff",
];

/// What a problem file asks to be solved.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Equation {
    /// From `[equation]`: second-order differences.
    Differences(Problem<'static>),
    /// From `[collocation]`.
    Collocation(collocation::Problem<'static>),
}

/// A problem file, with the fields that it names read in.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ProblemFile {
    /// The grid, the coefficients and the sides.
    pub equation: Equation,
    /// The source, with any point sources in it.
    pub f: Field<'static>,
    /// The exact solution, if the file gives it.
    pub exact: Option<Field<'static>>,
    /// The positions of `[sample]`, one in each row, at which the command reports u and its gradient.
    pub samples: Option<ndarray::Array2<f64>>,
    /// The settings of `[solver]`.
    pub options: Options,
    /// How field files were read where they left room for doubt. The command adds these to the report's notes.
    pub notes: Vec<String>,
    /// The text, and the field files that it names. The command compares them between ranks, and this is not stable.
    #[doc(hidden)]
    pub origin: (String, Vec<PathBuf>),
    edge_formulas: EdgeFormulas,
    point_sources: Option<PointSources>,
    names: Fields,
}

impl ProblemFile {
    /// Reads a problem file of up to 1 MiB, in UTF-8, UTF-16 or a Windows code page.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::parse(&read_text(path.as_ref())?, path)
    }

    /// Reads what one of several ranks needs of a problem file, or of the `text` given for it: the box that
    /// [`mpi::split`](crate::mpi::split) gives that rank. The command uses this, and it is not stable.
    #[doc(hidden)]
    #[cfg(feature = "mpi")]
    pub fn read_part(path: &Path, text: Option<&str>, rank: usize, ranks: usize) -> Result<Self> {
        let text = text.map_or_else(|| read_text(path), |text| Ok(text.into()))?;
        Self::parse_on(Source { text: &text, path, record: &Default::default(), arrays: None }, |skeleton| {
            let own = skeleton.even_box(rank, ranks)?;
            // An expression that uses a named array is also evaluated in the halo.
            Ok([skeleton.on_points(&own, 0)?, skeleton.on_points(&own, crate::mesh::RANK_HALO)?])
        })
    }

    /// Parses the text of a problem file. Messages name `path`, and field files are found beside it.
    pub fn parse(text: &str, path: impl AsRef<Path>) -> Result<Self> {
        Self::parse_on(Source { text, path: path.as_ref(), record: &Default::default(), arrays: None }, |skeleton| {
            Ok([skeleton.clone(), skeleton])
        })
    }

    /// `narrow` takes a problem with the file's points, and returns those at which to read its fields and its named ones.
    pub(super) fn parse_on(
        source: Source,
        narrow: impl FnOnce(Problem<'static>) -> Result<[Problem<'static>; 2]>,
    ) -> Result<Self> {
        let document = source.parse()?;
        let root = Item { source, key: "the file", value: &document, offset: 0 };
        let root = root.table(&[
            "grid",
            "fields",
            "equation",
            "collocation",
            "boundary",
            "body",
            "fixed",
            "bounds",
            "point_source",
            "sample",
            "solver",
        ])?;
        let (grid, edge_formulas) = grid::read(&root, source)?;
        let sides = root.section("boundary", &SIDES)?;
        // Field files are checked against the shape of the grid, which depends on which axes are periodic. That shape
        // is found first, from a problem with placeholders for the other conditions.
        let mut skeleton = Problem::new(grid.clone());
        for item in &sides.0 {
            skeleton = skeleton.boundary(
                item.key.parse()?,
                if is_periodic(item) { Boundary::periodic() } else { Boundary::neumann(0.0) },
            );
        }
        let [own, with_halo] = narrow(skeleton)?;
        let ((shape, part), names) = (fields::extent(&own)?, fields::named(root.get("fields"), &with_halo)?);
        let read = FieldReader { part: part.as_deref(), ..FieldReader::new(&shape, &names) };
        let conditions = sides.0.iter().map(|item| boundary(item, &sides, read)).collect::<Result<Vec<_>>>()?;
        let sides = conditions.into_iter().flatten();

        if let Some(item) = root.get("point_source").or(root.get("sample")).filter(|_| part.is_some()) {
            return Err(item.error("cannot be used on several ranks"));
        }
        let (equation, terms) = if root.get("collocation").is_some() {
            if let Some(item) =
                ["equation", "body", "fixed", "bounds", "point_source", "sample"].iter().find_map(|key| root.get(key))
            {
                return Err(item.error("cannot be used with [collocation]"));
            }
            let terms = root.section("collocation", &["uxx", "uyy", "ux", "uy", "u", "f", "exact"])?;
            let term = |key| read.or_zero(terms.get(key));
            let problem = collocation::Problem::new(grid)
                .uxx(term("uxx")?)
                .uyy(term("uyy")?)
                .ux(term("ux")?)
                .uy(term("uy")?)
                .u(term("u")?);
            let problem = sides.fold(problem, |problem, (side, condition)| problem.boundary(side, condition));
            (Equation::Collocation(problem), terms)
        } else {
            let keys = ["f", "k", "b", "c", "g", "exact", "k_on_faces"];
            let terms = root.section("equation", &keys[..keys.len() - usize::from(source.arrays.is_none())])?;
            let problem =
                sides.fold(Problem::new(grid), |problem, (side, condition)| problem.boundary(side, condition));
            (Equation::Differences(with_constraints(with_terms(problem, &terms, read)?, &root, read)?), terms)
        };
        let [f, exact] = ["f", "exact"].map(|key| terms.get(key).map(|item| read.field(&item)).transpose());
        let (record, mut f) = (source.record.take(), f?.unwrap_or(0.0.into()));
        let point_sources = PointSources::read(&root, &f, shape.len())?;
        if let (Equation::Differences(problem), Some(sources)) = (&equation, &point_sources) {
            f = sources.source(problem)?;
        }
        Ok(Self {
            equation,
            f,
            samples: points::samples(&root, shape.len())?,
            exact: exact?,
            options: options(&root.section("solver", &SOLVER_KEYS)?)?,
            notes: record.notes.into_iter().collect(),
            origin: (source.text.into(), record.field_files),
            edge_formulas,
            point_sources,
            names,
        })
    }

    /// Reads an expression, which may use the names of `[fields]`. The JavaScript package uses this, and it is not stable.
    #[doc(hidden)]
    pub fn expression(&self, text: &str) -> Result<Field<'static>> {
        self.names.field(text)
    }

    /// The grid.
    pub fn grid(&self) -> &Grid {
        match &self.equation {
            Equation::Differences(problem) => problem.grid(),
            Equation::Collocation(problem) => problem.grid(),
        }
    }

    /// Returns the same problem with other cell counts. Edges that are an expression follow them. A list of edges, or
    /// a field that was read from a file, keeps its shape and so will not fit a different grid.
    pub fn with_cells(mut self, cells: &[usize]) -> Self {
        let grid = self.edge_formulas.apply(Grid { cells: cells.to_vec(), ..self.grid().clone() });
        self.equation = match self.equation {
            Equation::Differences(problem) => Equation::Differences(problem.with_grid(grid)),
            Equation::Collocation(problem) => Equation::Collocation(problem.with_grid(grid)),
        };
        if let (Equation::Differences(problem), Some(sources)) = (&self.equation, &self.point_sources) {
            // A source that this grid cannot hold makes the solve refuse f.
            self.f = sources.source(problem).unwrap_or(f64::NAN.into());
        }
        self
    }
}

fn read_text(path: &Path) -> Result<String> {
    let bytes = read_bytes(path, MAX_BYTES, "a problem file")?;
    text::decode(&bytes).map_err(|reason| refuse(path, None, format!("is not text: {reason}")))
}

/// Whether a condition is `"periodic"` or `{ periodic = ... }`.
fn is_periodic(item: &Item) -> bool {
    let mut words = item.entries().unwrap_or_default().into_iter().map(|entry| entry.key).chain(item.value.as_str());
    words.any(|word| fold(word) == "periodic")
}

/// Reads one key of `[boundary]`. The key `all` is read once for each axis that more specific keys do not fully
/// cover, because a field file in it must match the shape of the sides on those axes and no others.
fn boundary(item: &Item, all: &Table, read: FieldReader) -> Result<Vec<(Side, Boundary<'static>)>> {
    let side: Side = item.key.parse()?;
    let is_given = |index: usize| all.get(SIDES[index]).is_some();
    let applies = |axis: usize| match side {
        Side::All => !(is_given(1 + axis) || (is_given(4 + 2 * axis) && is_given(5 + 2 * axis))),
        _ => side.covers(axis, 0) || side.covers(axis, 1),
    };
    let on_axis = |axis: usize| {
        let side = if side == Side::All { SIDES[1 + axis].parse()? } else { side };
        let shape = &[&read.shape[..axis], &read.shape[axis + 1..]].concat();
        let part = read.part.map(|part| [&part[..axis], &part[axis + 1..]].concat());
        Ok((side, condition(item, FieldReader { shape, part: part.as_deref(), is_side: true, ..read })?))
    };
    (0..read.shape.len()).filter(|&axis| applies(axis)).map(on_axis).collect()
}

/// Reads the condition for one side.
fn condition(item: &Item, read: FieldReader) -> Result<Boundary<'static>> {
    const FORMS: &str = "must be \"periodic\", \"open\", or a table with one of dirichlet, neumann, robin, floating, oblique and periodic, such as { dirichlet = 0 }";
    if let Some(word) = item.value.as_str() {
        return match fold(word).as_str() {
            "periodic" => Ok(Boundary::periodic()),
            "open" => Ok(Boundary::open()),
            _ => Err(item.error(FORMS)),
        };
    }
    let [kind] = item.table(&["dirichlet", "neumann", "robin", "floating", "oblique", "periodic"])?.0[..] else {
        return Err(item.error(FORMS));
    };
    let term = |table: &Table, key: &str| read.or_zero(table.get(key));
    Ok(match kind.key {
        "dirichlet" => Boundary::dirichlet(read.field(&kind)?),
        "neumann" => Boundary::neumann(read.maybe_nonlinear(&kind)?),
        "floating" => Boundary::floating(read.field(&kind)?.constant().ok_or_else(|| kind.error("must be a number"))?),
        "periodic" => Boundary::periodic_with_jump(match kind.table(&["jump"])?.get("jump") {
            Some(jump) => read.field(&jump)?.constant().ok_or_else(|| jump.error("must be a number"))?,
            None => 0.0,
        }),
        "robin" => {
            let table = kind.table(&["alpha", "beta", "value"])?;
            table.get("alpha").and(table.get("beta")).ok_or_else(|| kind.error("needs alpha and beta"))?;
            Boundary::robin(term(&table, "alpha")?, term(&table, "beta")?, term(&table, "value")?)
        }
        _ => {
            let table = kind.table(&["ux", "uy", "u", "value"])?;
            Boundary::oblique(term(&table, "ux")?, term(&table, "uy")?, term(&table, "u")?, term(&table, "value")?)
        }
    })
}

/// Whether k is a table of a tensor's entries, rather than one that names a file.
fn is_tensor(k: &Item) -> bool {
    let is_entry = |entry: &Item| fold(entry.key).chars().all(|letter| "xyz".contains(letter));
    k.entries().is_ok_and(|entries| entries.iter().any(is_entry))
}

/// Applies the coefficients of `[equation]` to a problem.
fn with_terms(problem: Problem<'static>, terms: &Table, read: FieldReader) -> Result<Problem<'static>> {
    terms.0.iter().try_fold(problem, |problem, item| {
        Ok(match item.key {
            "k" if item.value.is_array() => problem.k_per_axis(item.each(|item| read.maybe_nonlinear(item))?),
            "k" if is_tensor(item) => {
                let entries = item.table(&Vec::from_iter(tensor_entries(3).map(|(name, _)| name)))?.0;
                let entries = entries.iter().map(|entry| Ok((entry.key, read.maybe_nonlinear(entry)?)));
                problem.k_tensor(entries.collect::<Result<Vec<_>>>()?).map_err(|error| match error {
                    crate::problem::Error::Invalid { reason, .. } => item.error(reason),
                    other => item.error(other),
                })?
            }
            "k" => problem.k(read.maybe_nonlinear(item)?),
            "k_on_faces" => {
                let (mesh, given) = (problem.mesh()?, item.list());
                let shapes =
                    Vec::from_iter(mesh.points.in_user_order().into_iter().map(|axis| mesh.faces(axis).user_shape()));
                if given.len() != shapes.len() {
                    return Err(item.error(format!(
                        "needs one field for each axis ({}), not {}",
                        shapes.len(),
                        given.len()
                    )));
                }
                let fields =
                    given.iter().zip(&shapes).map(|(item, shape)| FieldReader::new(shape, read.names).field(item));
                problem.k_on_faces(fields.collect::<Result<Vec<_>>>()?)
            }
            "b" => problem.b(item.each(|item| read.field(item))?),
            "c" => problem.c(read.field(item)?),
            // Leaving out a g of zero keeps the problem linear.
            "g" if item.number().is_ok_and(|g| g == 0.0) => problem,
            "g" => {
                let text = item
                    .text()
                    .map(String::from)
                    .or_else(|error| item.number().map(|g| format!("{g:e}")).map_err(|_| error))?;
                problem.g(read.names.reaction(&text).map_err(|error| item.error(error))?)
            }
            _ => problem,
        })
    })
}

/// Applies `[[body]]`, `[fixed]` and `[bounds]` to a problem.
fn with_constraints(mut problem: Problem<'static>, root: &Table, read: FieldReader) -> Result<Problem<'static>> {
    for section in root.get("body").iter().flat_map(Item::list) {
        let table = section.table(&["name", "shape", "boundary"])?;
        let (shape, boundary) = table
            .get("shape")
            .zip(table.get("boundary"))
            .ok_or_else(|| section.error("needs a shape and a boundary"))?;
        let body = Body::new(read.field(&shape)?, condition(&boundary, read)?);
        problem = problem.body(match table.get("name") {
            Some(name) => body.named(name.text()?),
            None => body,
        });
    }
    if let Some(section) = root.get("fixed") {
        let table = section.table(&["where", "value"])?;
        let mask = table.get("where").ok_or_else(|| section.error("needs where = ..."))?;
        problem = problem.fixed(read.field(&mask)?, read.or_zero(table.get("value"))?);
    }
    for item in root.section("bounds", &["lower", "upper"])?.0 {
        problem =
            if item.key == "lower" { problem.lower(read.field(&item)?) } else { problem.upper(read.field(&item)?) };
    }
    Ok(problem)
}

/// Reads `[solver]`. The options are validated after each key, so that an error can name the line at fault.
fn options(table: &Table) -> Result<Options> {
    table.0.iter().try_fold(Options::new(), |options, item| {
        let options = match item.key {
            "tolerance" => options.tolerance(item.number()?),
            "absolute_tolerance" => options.absolute_tolerance(item.number()?),
            "max_iterations" => options.max_iterations(item.count()?),
            "cycle" => options.cycle(item.word()?),
            "smoother" => options.smoother(item.word()?),
            "post_smoother" => options.post_smoother(item.word()?),
            "sweeps" => options.sweeps(
                item.each(Item::count)?.try_into().map_err(|_| item.error("needs two numbers: before and after"))?,
            ),
            "relaxation" => options.relaxation(item.number()?),
            "restriction" => options.restriction(item.word()?),
            "prolongation" => options.prolongation(item.word()?),
            "krylov" => options.krylov(item.word()?),
            "precision" => options.precision(item.word()?),
            "method" => options.method(item.word()?),
            "approach" => options.approach(item.word()?),
            "step" => options.step(item.number()?),
            "coarsening" => options.coarsening(item.word()?),
            "max_levels" => options.max_levels(item.count()?),
            "remove_imbalance" => options.remove_imbalance(item.flag()?),
            "fallback" => options.fallback(item.flag()?),
            _ => options.handoff(item.count()?),
        };
        match options.validate() {
            Err(crate::problem::Error::Invalid { reason, .. }) => Err(item.error(reason)),
            checked => checked.map(|()| options),
        }
    })
}
