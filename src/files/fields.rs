//! The fields of a problem file: numbers, expressions and files, and the names that `[fields]` gives them.

use std::collections::HashMap;
use std::mem::replace;

use ndarray::{ArrayD, Axis};
use toml::de::DeValue;

use super::document::Item;
use super::{in_memory, npy, read_field_with_note};
use crate::problem::{Error, Field, Fields, Problem, Result, expression};

/// Reads fields at points of one shape.
#[derive(Clone, Copy)]
pub(super) struct FieldReader<'a> {
    pub shape: &'a [usize],
    /// The indices to keep along each axis, if this is one of several ranks.
    pub part: Option<&'a [Indices]>,
    /// Whether the points are those of a side, whose file is small enough to be read whole.
    pub is_side: bool,
    pub names: &'a Fields,
}

/// Some of the points along one axis.
type Indices = Vec<usize>;

/// The shape of the whole grid, and the indices along each axis of the points that a problem has, unless that is all.
pub(super) fn extent(problem: &Problem) -> Result<(Vec<usize>, Option<Vec<Indices>>)> {
    let points = problem.mesh()?.points;
    let indices = || points.for_user(points.spans.map(|span| span.pieces().into_iter().flatten().collect()));
    Ok((points.for_user(points.spans.map(|span| span.whole)), problem.part.is_some().then(indices)))
}

impl<'a> FieldReader<'a> {
    /// Reads at all the points of a shape.
    pub fn new(shape: &'a [usize], names: &'a Fields) -> Self {
        Self { shape, part: None, is_side: false, names }
    }

    /// Reads a field file whose path is relative to the problem file. A path with backslashes is also tried with
    /// slashes, so that a file written on Windows works elsewhere.
    pub fn file(&self, item: &Item) -> Result<ArrayD<f64>> {
        if let Some(arrays) = item.source.arrays {
            let number = item.table(&["array"])?.get("array").map(|number| number.count()).transpose()?;
            let values = number.and_then(|number| arrays.get(number)).ok_or_else(|| item.error("must be a field"))?;
            return in_memory::reshape(item.key, values.clone(), self.shape);
        }
        let name = item.table(&["file"])?.get("file").ok_or_else(|| item.error("needs file = \"...\""))?.text()?;
        let path = item.source.path.with_file_name("").join(name);
        let from_windows = item.source.path.with_file_name("").join(name.replace('\\', "/"));
        let path = if !path.exists() && from_windows.exists() { from_windows } else { path };
        item.source.record.borrow_mut().field_files.push(path.clone());
        match self.part {
            Some(part) if !self.is_side => npy::read_part(&path, self.shape, part),
            part => {
                let select =
                    |array: ArrayD<f64>, (axis, indices): (usize, &Vec<usize>)| array.select(Axis(axis), indices);
                let (whole, note) = read_field_with_note(&path, self.shape)?;
                item.source.record.borrow_mut().notes.extend(note);
                Ok(part.into_iter().flatten().enumerate().fold(whole, select))
            }
        }
    }

    /// Reads a number, an expression or a field file.
    pub fn field(&self, item: &Item) -> Result<Field<'static>> {
        match item.value {
            DeValue::String(text) => self.names.field(text).map_err(|error| item.error(error)),
            DeValue::Table(_) => self.file(item).map(Field::from),
            _ => item
                .number()
                .map(Field::from)
                .map_err(|_| item.error("must be a number, an expression in quotes or { file = \"...\" }")),
        }
    }

    /// Reads a field that is zero if it is absent.
    pub fn or_zero(&self, item: Option<Item>) -> Result<Field<'static>> {
        item.map_or(Ok(0.0.into()), |item| self.field(&item))
    }

    /// Reads a field whose expression may use u.
    pub fn maybe_nonlinear(&self, item: &Item) -> Result<Field<'static>> {
        self.field(item).or_else(|error| {
            let text = item.value.as_str().ok_or(error)?;
            Ok(self.names.reaction(text).map_err(|error| item.error(error))?.into())
        })
    }
}

/// Orders the entries of `[fields]` so that each comes after those that it uses, by a depth-first search. In a cycle one
/// of them cannot, and reading that one then fails at the name that is not known yet.
fn in_order_of_use<'a>(items: &[Item<'a>]) -> Vec<Item<'a>> {
    let places: HashMap<_, _> = items.iter().map(|item| item.key.to_ascii_lowercase()).zip(0..).collect();
    let uses = |place: usize| {
        let text = items[place].value.as_str().unwrap_or_default();
        expression::words(text).filter_map(|word| places.get(&word.to_ascii_lowercase()).copied())
    };
    let (mut ordered, mut is_seen, mut path) = (Vec::new(), vec![false; items.len()], Vec::new());
    for first in 0..items.len() {
        path.extend((!replace(&mut is_seen[first], true)).then(|| (first, uses(first))));
        while let Some((place, rest)) = path.last_mut() {
            match rest.find(|&used| !replace(&mut is_seen[used], true)) {
                Some(used) => path.push((used, uses(used))),
                None => {
                    ordered.push(items[*place]);
                    path.pop();
                }
            }
        }
    }
    ordered
}

/// Reads `[fields]` for the points of `problem`. Its expressions may use each other's names, in any order.
pub(super) fn named(section: Option<Item>, problem: &Problem) -> Result<Fields> {
    let (mut names, (shape, part)) = (Fields::default(), extent(problem)?);
    for item in in_order_of_use(&section.map_or(Ok(Vec::new()), |section| section.entries())?) {
        let field = FieldReader { part: part.as_deref(), ..FieldReader::new(&shape, &names) }.field(&item)?;
        names.insert(item.key, field, problem).map_err(|error| match error {
            Error::Invalid { reason, .. } => item.error(reason),
            other => other,
        })?;
    }
    Ok(names)
}
