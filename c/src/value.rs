//! The value of a key, and the ways to read it.

use vcycle::ndarray::ArrayD;
use vcycle::{Field, Reaction};

use crate::status::{Outcome, bad_input};

/// What the caller gives for a key.
pub enum Value<'a> {
    Number(f64),
    Array(ArrayD<f64>),
    Text(&'a str),
}

impl Value<'_> {
    pub fn number(&self, key: &str) -> Outcome<f64> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Array(array) => array.first().copied().filter(|_| array.ndim() == 0),
            Self::Text(text) => text.trim().parse().ok(),
        }
        .ok_or_else(|| bad_input(format!("{key} must be a number")))
    }

    pub fn count(&self, key: &str) -> Outcome<usize> {
        let whole = Some(self.number(key)?).filter(|number| *number >= 0.0 && number.fract() == 0.0);
        whole
            .map(|number| number as usize)
            .ok_or_else(|| bad_input(format!("{key} must be a whole number, and not negative")))
    }

    pub fn text(&self, key: &str) -> Outcome<&str> {
        if let Self::Text(text) = self { Ok(text) } else { Err(bad_input(format!("{key} must be text"))) }
    }

    /// An expression may use u. The solver refuses that where it is not allowed.
    pub fn field(self, key: &str) -> Outcome<Field<'static>> {
        match self {
            Self::Array(array) if array.ndim() > 0 => Ok(array.into()),
            Self::Text(text) => Field::expression(text)
                .or_else(|_| Reaction::expression(text).map(Field::from))
                .map_err(|error| bad_input(format!("{key}: {error}"))),
            number => number.number(key).map(Field::from),
        }
    }
}
