//! A problem and its options, collected key by key.

use std::collections::BTreeMap;

use vcycle::{Body, Boundary, Field, Grid, Options, Problem, Reaction, Side};

use crate::settings::Settings;
use crate::status::{Outcome, bad_input};
use crate::value::Value;

/// A smaller grid gains next to nothing from threads, so by default it starts none in the caller's program.
const LEAST_CELLS_FOR_THREADS: f64 = 32_768.0;
const AXES: [&str; 3] = ["x", "y", "z"];
const TERMS: [&str; 15] = [
    "k",
    "k.x",
    "k.y",
    "k.z",
    "k_on_faces.x",
    "k_on_faces.y",
    "k_on_faces.z",
    "b.x",
    "b.y",
    "b.z",
    "c",
    "fixed.where",
    "fixed.value",
    "lower",
    "upper",
];
const TENSOR: [&str; 6] = ["k.xx", "k.yy", "k.zz", "k.xy", "k.xz", "k.yz"];
const CONDITIONS: [&str; 8] =
    ["dirichlet", "neumann", "periodic", "floating", "open", "robin.alpha", "robin.beta", "robin.value"];

/// A side's or a body's condition, by the keys in [`CONDITIONS`].
#[derive(Clone, Default)]
struct Condition {
    fields: BTreeMap<String, Field<'static>>,
    /// A condition that has no field.
    plain: Option<Boundary<'static>>,
}

impl Condition {
    /// A key of another kind replaces the whole condition.
    fn set(&mut self, key: &str, kind: &str, value: Value) -> Outcome {
        if !CONDITIONS.contains(&kind) {
            return Err(bad_input(format!("{key} must end in one of {}", CONDITIONS.join(", "))));
        }
        self.plain = match kind {
            "periodic" => Some(Boundary::periodic_with_jump(value.number(key)?)),
            "floating" => Some(Boundary::floating(value.number(key)?)),
            "open" if value.number(key)? == 1.0 => Some(Boundary::open()),
            "open" => return Err(bad_input(format!("{key} must be 1; to close a side, give it another condition"))),
            _ => {
                self.fields.insert(kind.into(), value.field(key)?);
                None
            }
        };
        self.fields.retain(|other, _| other == kind || other.starts_with("robin") && kind.starts_with("robin"));
        Ok(())
    }

    fn boundary(&self, owner: &str) -> Outcome<Boundary<'static>> {
        Ok(match CONDITIONS.map(|kind| self.fields.get(kind)) {
            [Some(value), ..] => Boundary::dirichlet(value),
            [_, Some(value), ..] => Boundary::neumann(value),
            [.., Some(alpha), Some(beta), value] => Boundary::robin(alpha, beta, value.cloned().unwrap_or(0.0.into())),
            _ => self.plain.clone().ok_or_else(|| {
                bad_input(format!("{owner} needs dirichlet, neumann, or both robin.alpha and robin.beta"))
            })?,
        })
    }
}

/// Changes the entry of a list that has this name, or adds one. A failure leaves the list as it was.
fn change<K: PartialEq, V: Clone + Default>(
    list: &mut Vec<(K, V)>,
    name: K,
    work: impl FnOnce(&mut V) -> Outcome,
) -> Outcome {
    match list.iter_mut().find(|(known, _)| *known == name) {
        Some((_, entry)) => work(entry),
        None => {
            let mut entry = V::default();
            work(&mut entry).map(|()| list.push((name, entry)))
        }
    }
}

/// The description of a problem and of how to solve it. It holds copies of all that it is given.
pub struct ProblemHandle {
    grid: Grid,
    terms: BTreeMap<String, Field<'static>>,
    g: Option<Reaction>,
    sides: Vec<(Side, Condition)>,
    bodies: Vec<(String, (Option<Field<'static>>, Condition))>,
    pub settings: Settings,
}

impl ProblemHandle {
    pub fn new(grid: Grid) -> Self {
        let settings = Settings::default();
        Self { grid, terms: BTreeMap::new(), g: None, sides: Vec::new(), bodies: Vec::new(), settings }
    }

    /// The options of a new solver.
    pub fn options(&self) -> Options {
        let is_small = self.grid.cells().iter().map(|&cells| cells as f64).product::<f64>() < LEAST_CELLS_FOR_THREADS;
        self.settings.apply(if is_small { Options::new().threads(1) } else { Options::new() })
    }

    pub fn axes(&self) -> usize {
        self.grid.cells().len()
    }

    pub fn set(&mut self, key: &str, value: Value) -> Outcome {
        let (head, tail) = key.split_once('.').unwrap_or((key, ""));
        let edges = AXES.iter().position(|axis| key.strip_suffix("_edges") == Some(axis));
        match (key, edges, value) {
            (_, Some(axis), Value::Array(edges)) if edges.ndim() == 1 => {
                self.grid = self.grid.clone().edges(axis, edges)
            }
            (_, Some(_), _) => return Err(bad_input(format!("{key} must be an array with one axis"))),
            ("layout", _, words) => {
                let words = words.text(key)?.split(',').map(|word| word.trim().parse());
                self.grid = match words.collect::<Result<Vec<_>, _>>()?[..] {
                    [layout] => self.grid.clone().layout(layout),
                    ref layouts => self.grid.clone().layout_per_axis(layouts),
                }
            }
            ("coordinates", _, word) => self.grid = self.grid.clone().coordinates(word.text(key)?.parse()?),
            ("g", _, text) => self.g = Some(Reaction::expression(text.text(key)?)?),
            (_, _, value) if TERMS.contains(&key) || TENSOR.contains(&key) => {
                let field = value.field(key)?;
                // One form of k replaces the others.
                let form = |key: &str| (key.split('.').next().map(String::from), key.len());
                self.terms
                    .retain(|other, _| !(key.starts_with('k') && other.starts_with('k')) || form(other) == form(key));
                self.terms.insert(key.into(), field);
            }
            (_, _, value) if head == "body" => {
                let (name, part) = tail.split_once('.').unwrap_or((tail, ""));
                change(&mut self.bodies, name.into(), |(shape, condition)| match part {
                    "shape" => value.field(key).map(|field| *shape = Some(field)),
                    kind => condition.set(key, kind, value),
                })?;
            }
            (_, _, value) => match head.parse() {
                Ok(side) => change(&mut self.sides, side, |condition| condition.set(key, tail, value))?,
                Err(_) => self.settings.set(key, &value)?,
            },
        }
        Ok(())
    }

    /// The fields of a term that has one for each axis, if any is set. Those that are not are `absent`, or an error.
    fn per_axis(&self, term: &str, absent: Option<f64>) -> Outcome<Option<Vec<Field<'static>>>> {
        let given = AXES.map(|axis| self.terms.get(&format!("{term}.{axis}")).cloned());
        let Some(last) = given.iter().rposition(Option::is_some) else { return Ok(None) };
        let field = |axis: usize| {
            let missing = || bad_input(format!("{term}.{} is not set, although that of another axis is", AXES[axis]));
            given[axis].clone().or(absent.map(Field::from)).ok_or_else(missing)
        };
        (0..self.axes().max(last + 1)).map(field).collect::<Outcome<_>>().map(Some)
    }

    pub fn problem(&self) -> Outcome<Problem<'static>> {
        let (mut problem, term) = (Problem::new(self.grid.clone()), |key: &str| self.terms.get(key));
        problem = term("k").into_iter().fold(problem, Problem::k);
        problem = self.per_axis("k", None)?.into_iter().fold(problem, Problem::k_per_axis);
        problem = self.per_axis("k_on_faces", None)?.into_iter().fold(problem, Problem::k_on_faces);
        if TENSOR.iter().any(|key| term(key).is_some()) {
            problem = problem.k_tensor(TENSOR.iter().filter_map(|key| Some((&key[2..], term(key)?))))?;
        }
        problem = self.per_axis("b", Some(0.0))?.into_iter().fold(problem, Problem::b);
        problem = term("c").into_iter().fold(problem, Problem::c);
        problem = self.g.clone().into_iter().fold(problem, Problem::g);
        problem = term("lower").into_iter().fold(problem, Problem::lower);
        problem = term("upper").into_iter().fold(problem, Problem::upper);
        match (term("fixed.where"), term("fixed.value")) {
            (Some(mask), value) => problem = problem.fixed(mask, value.cloned().unwrap_or(0.0.into())),
            (None, Some(_)) => return Err(bad_input("fixed.value is set, but fixed.where is not")),
            (None, None) => {}
        }
        for (side, condition) in &self.sides {
            problem = problem.boundary(*side, condition.boundary(&side.to_string())?);
        }
        for (name, (shape, condition)) in &self.bodies {
            let shape = shape.as_ref().ok_or_else(|| bad_input(format!("body.{name}.shape is not set")))?;
            problem = problem.body(Body::new(shape, condition.boundary(&format!("body.{name}"))?).named(name));
        }
        Ok(problem)
    }
}
