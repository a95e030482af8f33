//! Names for fields, which expressions can then use.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::field::Source;
use crate::problem::expression::{Expression, is_reserved};
use crate::problem::{Error, Field, Reaction, ReactionSource, Result};

/// Fields with names, and the expressions that use them.
///
/// ```
/// use vcycle::{Fields, Grid, Options, Problem, ndarray::Array1};
/// let problem = Problem::new(Grid::new([20]));
/// let mut fields = Fields::default();
/// fields.insert("kappa", Array1::linspace(0.0, 50.0, 21), &problem)?;
/// let screened = problem.g(fields.reaction("kappa * sinh(u)")?);
/// vcycle::solve(&screened, fields.field("2 * kappa")?, &Options::new())?;
/// # Ok::<(), vcycle::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Fields {
    /// The keys are in lower case.
    by_name: BTreeMap<String, Field<'static>>,
}

impl Fields {
    /// Parses an expression in the position and these names.
    pub fn field<'a>(&self, text: &str) -> Result<Field<'a>> {
        let expression = Arc::new(Expression::parse(text, false, self)?);
        Ok(match expression.constant() {
            Some(value) => value.into(),
            None => Field(Source::Function {
                mentions_z: expression.mentions_z(),
                formula: Some(expression.clone()),
                function: Arc::new(move |position| expression.value(position)),
            }),
        })
    }

    /// Parses an expression in the position, u and these names.
    pub fn reaction(&self, text: &str) -> Result<Reaction> {
        Ok(Reaction(ReactionSource::Expression(Expression::parse(text, true, self)?.into())))
    }

    /// Adds a number or a function of the position.
    pub(crate) fn define(&mut self, name: &str, field: Field<'static>) -> Result<()> {
        let is_word = name.starts_with(char::is_alphabetic) && name.chars().all(|c| c.is_alphanumeric() || c == '_');
        let fault = match name {
            _ if !is_word => "must be a letter followed by letters, digits or _",
            _ if is_reserved(name) => "already has a meaning in expressions",
            _ if self.get(name).is_some() => "is given twice (letter case does not count)",
            _ => {
                self.by_name.insert(name.to_ascii_lowercase(), field);
                return Ok(());
            }
        };
        Err(Error::invalid("fields", format!("the name \"{name:.64}\" {fault}")))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Field<'static>> {
        self.by_name.get(&name.to_ascii_lowercase())
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.by_name.keys().map(String::as_str)
    }
}
