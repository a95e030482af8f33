//! Between Python's values and the library's.

use std::str::FromStr;

use numpy::PyReadonlyArrayDyn;
use pyo3::exceptions::{PyMemoryError, PyTypeError};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use vcycle::{Body, Boundary, Error, Field, Fields, Grid, Options, Problem, Report, Result, Side, collocation};

pyo3::import_exception!(vcycle._errors, InputError);
pyo3::import_exception!(vcycle._errors, DeviceError);

pub fn raised(error: Error) -> PyErr {
    match error {
        Error::TooLarge { .. } => PyMemoryError::new_err(error.to_string()),
        _ if error.is_bad_input() => InputError::new_err(error.to_string()),
        _ => DeviceError::new_err(error.to_string()),
    }
}

#[derive(FromPyObject)]
pub enum Input<'py> {
    Array(PyReadonlyArrayDyn<'py, f64>),
    Expression(String),
    Number(f64),
}

impl Input<'_> {
    /// An expression that uses u is passed on as such, and the library says where that is not allowed.
    pub fn field(&self, names: &Fields) -> Result<Field<'_>> {
        match self {
            Self::Array(array) => Ok(array.as_array().into()),
            Self::Expression(text) => names.field(text).or_else(|_| names.reaction(text).map(Field::from)),
            Self::Number(value) => Ok((*value).into()),
        }
    }

    fn owned_field(&self, names: &Fields) -> Result<Field<'static>> {
        match self {
            Self::Array(array) => Ok(array.as_array().to_owned().into()),
            Self::Expression(text) => names.field(text).or_else(|_| names.reaction(text).map(Field::from)),
            Self::Number(value) => Ok((*value).into()),
        }
    }
}

fn fields<'a>(inputs: &'a [Input], names: &Fields) -> Result<Vec<Field<'a>>> {
    inputs.iter().map(|input| input.field(names)).collect()
}

/// A problem as `_setup.py` flattens it, with the number of fields of each term already checked.
#[derive(FromPyObject)]
pub struct Setup<'py> {
    cells: Vec<usize>,
    lower: Vec<f64>,
    upper: Vec<f64>,
    layout: Vec<String>,
    g: Option<String>,
    terms: Vec<(String, Vec<Input<'py>>)>,
    sides: Vec<(String, String, Vec<Input<'py>>)>,
    coordinates: String,
    edges: Vec<(usize, Input<'py>)>,
    /// The name, the shape, the kind of condition and its fields.
    bodies: Vec<(Option<String>, Input<'py>, String, Vec<Input<'py>>)>,
}

fn condition<'a>(kind: &str, inputs: &[Input], fields: &[Field<'a>]) -> Boundary<'a> {
    match (kind, inputs) {
        ("periodic", &[Input::Number(jump)]) => return Boundary::periodic_with_jump(jump),
        ("floating", &[Input::Number(charge)]) => return Boundary::floating(charge),
        _ => {}
    }
    match (kind, fields) {
        ("open", _) => Boundary::open(),
        ("dirichlet", [value]) => Boundary::dirichlet(value),
        ("neumann", [value]) => Boundary::neumann(value),
        (_, [alpha, beta, value]) => Boundary::robin(alpha, beta, value),
        (_, [ux, uy, u, value]) => Boundary::oblique(ux, uy, u, value),
        _ => Boundary::periodic(),
    }
}

impl Setup<'_> {
    pub fn grid(&self) -> Result<Grid> {
        let grid = Grid::new(&self.cells).lower(&self.lower).upper(&self.upper);
        let layouts = self.layout.iter().map(|word| word.parse()).collect::<Result<Vec<_>, _>>()?;
        let mut grid = grid.layout_per_axis(layouts).coordinates(self.coordinates.parse()?);
        for (axis, edges) in &self.edges {
            grid = match edges {
                Input::Array(array) => grid.edges(*axis, array.as_array().iter().copied()),
                // The vertices of the unit interval are the values of s.
                formula => {
                    let (line, mut names) =
                        (Problem::new(Grid::new([*self.cells.get(*axis).unwrap_or(&1)])), Fields::default());
                    names.insert("s", Field::function(|[x, _, _]| x), &line)?;
                    grid.edges(*axis, line.sample(formula.field(&names)?)?)
                }
            };
        }
        Ok(grid)
    }

    /// The named fields. An expression among them may use the names before it.
    pub fn names(&self) -> Result<Fields> {
        let (mut names, mut points) = (Fields::default(), Problem::new(self.grid()?));
        for (side, kind, _) in &self.sides {
            let stand_in = if kind == "periodic" { Boundary::periodic() } else { Boundary::neumann(0.0) };
            points = points.boundary(side.parse()?, stand_in);
        }
        for (key, inputs) in &self.terms {
            if let (Some(name), [input]) = (key.strip_prefix("fields."), &inputs[..]) {
                names.insert(name, input.owned_field(&names)?, &points)?;
            }
        }
        Ok(names)
    }

    fn sides<'s>(&'s self, names: &Fields) -> impl Iterator<Item = Result<(Side, Boundary<'s>)>> {
        self.sides
            .iter()
            .map(|(side, kind, inputs)| Ok((side.parse()?, condition(kind, inputs, &fields(inputs, names)?))))
    }

    pub fn problem(&self) -> Result<Problem<'_>> {
        let (mut problem, names) = (Problem::new(self.grid()?), &self.names()?);
        for (name, inputs) in &self.terms {
            problem = match (name.as_str(), &fields(inputs, names)?[..]) {
                ("k", [k]) => problem.k(k),
                ("k", per_axis) => problem.k_per_axis(per_axis),
                ("k_on_faces", per_axis) => problem.k_on_faces(per_axis),
                ("c", [c]) => problem.c(c),
                ("fixed", [mask, value]) => problem.fixed(mask, value),
                ("lower", [bound]) => problem.lower(bound),
                ("upper", [bound]) => problem.upper(bound),
                ("b", per_axis) => problem.b(per_axis),
                _ => problem,
            };
        }
        let tensor = self.terms.iter().filter_map(|(name, inputs)| Some((name.strip_prefix("k.")?, inputs.first()?)));
        let tensor = tensor.map(|(entry, input)| Ok((entry, input.field(names)?))).collect::<Result<Vec<_>>>()?;
        if !tensor.is_empty() {
            problem = problem.k_tensor(tensor)?;
        }
        for (name, shape, kind, inputs) in &self.bodies {
            let fields = inputs.iter().map(|input| input.owned_field(names)).collect::<Result<Vec<_>>>()?;
            let body = Body::new(shape.owned_field(names)?, condition(kind, inputs, &fields));
            problem = problem.body(name.iter().fold(body, Body::named));
        }
        if let Some(g) = &self.g {
            problem = problem.g(names.reaction(g)?);
        }
        self.sides(names)
            .try_fold(problem, |problem, side| side.map(|(side, condition)| problem.boundary(side, condition)))
    }

    pub fn collocation(&self) -> Result<collocation::Problem<'_>> {
        let (mut problem, names) = (collocation::Problem::new(self.grid()?), &self.names()?);
        for (_, inputs) in &self.terms {
            if let [uxx, uyy, ux, uy, u] = &fields(inputs, names)?[..] {
                problem = problem.uxx(uxx).uyy(uyy).ux(ux).uy(uy).u(u);
            }
        }
        self.sides(names)
            .try_fold(problem, |problem, side| side.map(|(side, condition)| problem.boundary(side, condition)))
    }
}

fn word<T: FromStr<Err = Error>>(value: &Bound<PyAny>) -> PyResult<T> {
    value.extract::<String>()?.parse().map_err(raised)
}

pub fn options(settings: &Bound<PyDict>) -> PyResult<Options> {
    // A pool for each solver, as the global one would not survive a fork.
    let options = Options::new().threads(std::thread::available_parallelism().map_or(1, usize::from));
    settings.iter().try_fold(options, |options, (key, value)| {
        let set = || {
            Ok(match key.extract::<String>()?.as_str() {
                "tolerance" => options.tolerance(value.extract()?),
                "absolute_tolerance" => options.absolute_tolerance(value.extract()?),
                "max_iterations" => options.max_iterations(value.extract()?),
                "cycle" => options.cycle(word(&value)?),
                "smoother" => options.smoother(word(&value)?),
                "post_smoother" => options.post_smoother(word(&value)?),
                "sweeps" => options.sweeps(value.extract()?),
                "relaxation" => options.relaxation(value.extract()?),
                "restriction" => options.restriction(word(&value)?),
                "prolongation" => options.prolongation(word(&value)?),
                "krylov" => options.krylov(word(&value)?),
                "precision" => options.precision(word(&value)?),
                "method" => options.method(word(&value)?),
                "approach" => options.approach(word(&value)?),
                "step" => options.step(value.extract()?),
                "coarsening" => options.coarsening(word(&value)?),
                "max_levels" => options.max_levels(value.extract()?),
                "remove_imbalance" => options.remove_imbalance(value.extract()?),
                "backend" => options.backend(word(&value)?),
                "threads" => options.threads(value.extract()?),
                "fallback" => options.fallback(value.extract()?),
                "handoff" => options.handoff(value.extract()?),
                _ => return Err(PyTypeError::new_err("is no option")),
            })
        };
        set().map_err(|error: PyErr| match error.is_instance_of::<InputError>(key.py()) {
            true => error,
            false => InputError::new_err(format!("{key}: {}", error.value(key.py()))),
        })
    })
}

pub fn report<'py>(py: Python<'py>, report: &Report) -> PyResult<Bound<'py, PyDict>> {
    let items = PyDict::new(py);
    macro_rules! copy {
        ($($name:ident)+; $($word:ident)+) => {
            $(items.set_item(stringify!($name), &report.$name)?;)+
            $(items.set_item(stringify!($word), report.$word.to_string())?;)+
        };
    }
    copy!(converged iterations residual error_estimate history unknowns adapter setup_seconds solve_seconds device_seconds imbalance
          steps enclosure_width work_units notes; stop backend krylov precision);
    let counters = report.counters.map(|c| {
        let names = ["dispatches", "submissions", "waits", "bytes_up", "bytes_down", "device_bytes"];
        let counts = [c.dispatches, c.submissions, c.waits, c.bytes_up, c.bytes_down, c.device_bytes];
        names.into_iter().zip(counts).collect::<std::collections::BTreeMap<_, _>>()
    });
    items.set_item("counters", counters)?;
    Ok(items)
}
