//! Typed access to a TOML document. Keys match in any letter case, and every error names its line.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use toml::de::{DeTable, DeValue};

use super::refuse;
use crate::problem::{Error, Result, fold};

/// What reading the values of a document has come across.
#[derive(Default)]
pub(super) struct Record {
    pub field_files: Vec<PathBuf>,
    /// A file may be read several times, but each note is told once.
    pub notes: BTreeSet<String>,
}

/// The text of a document, and the path that error messages name.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub text: &'a str,
    pub path: &'a Path,
    pub record: &'a RefCell<Record>,
    /// The arrays that take the place of field files, if the document is no file either.
    pub arrays: Option<&'a [Vec<f64>]>,
}

impl<'a> Source<'a> {
    /// Makes an error at the line that contains the byte `offset`.
    fn error(&self, offset: usize, reason: String) -> Error {
        refuse(self.path, Some(1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()), reason)
    }

    /// Parses the document. A syntax error gets a hint if its line shows one of two common mistakes.
    pub fn parse(&self) -> Result<DeValue<'a>> {
        let table = DeTable::parse(self.text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = self
                .text
                .get(..offset)
                .and_then(|before| self.text[before.rfind('\n').unwrap_or(0)..].trim_start().lines().next());
            let hint = match line.unwrap_or_default() {
                line if line.contains(['“', '”', '‘', '’']) => " (use straight quotes, not curly ones)",
                line if line.contains('\\') => " (write paths with /)",
                _ => "",
            };
            self.error(offset, format!("is not valid TOML: {}{hint}", error.message()))
        });
        Ok(DeValue::Table(table?.into_inner()))
    }
}

/// A value, with its key and its byte offset in the source for use in error messages.
#[derive(Clone, Copy)]
pub(super) struct Item<'a> {
    pub source: Source<'a>,
    pub key: &'a str,
    pub value: &'a DeValue<'a>,
    pub offset: usize,
}

/// A table whose keys have been checked and replaced by their standard spellings.
#[derive(Default)]
pub(super) struct Table<'a>(pub Vec<Item<'a>>);

impl<'a> Table<'a> {
    pub fn get(&self, key: &str) -> Option<Item<'a>> {
        self.0.iter().find(|item| item.key == key).copied()
    }

    /// Returns the table under `key`, which may contain only `keys`. An absent table counts as empty.
    pub fn section(&self, key: &str, keys: &[&'static str]) -> Result<Self> {
        self.get(key).map_or(Ok(Self::default()), |item| item.table(keys))
    }
}

impl<'a> Item<'a> {
    pub fn error(&self, reason: impl std::fmt::Display) -> Error {
        self.source.error(self.offset, format!("{}: {reason}", self.key))
    }

    fn mistyped(&self, wanted: &str) -> Error {
        self.error(format!("must be {wanted}, not this {}", self.value.type_str()))
    }

    /// Reads the value as a table that may contain only `keys`. For any other key, the error suggests the nearest one
    /// by edit distance, if that is near enough to have been meant.
    pub fn table(&self, keys: &[&'static str]) -> Result<Table<'a>> {
        let mut table = Table::default();
        for (key, value) in
            self.value.as_table().ok_or_else(|| self.mistyped(&format!("a table with {}", keys.join(", "))))?
        {
            let (word, offset) = (fold(key.get_ref()), key.span().start);
            let Some(&known) = keys.iter().find(|known| fold(known) == word) else {
                let start: String = word.chars().take(64).collect();
                let distances = keys.iter().map(|known| (strsim::damerau_levenshtein(&fold(known), &start), known));
                let nearest = distances.min().filter(|&(distance, known)| 3 * distance <= known.len().max(start.len()));
                let hint = nearest.map_or(".".into(), |(_, known)| format!("; did you mean \"{known}\"?"));
                let (given, keys) = (key.get_ref(), keys.join(", "));
                let reason = format!("unknown key \"{given:.64}\" in {}{hint} The keys here are {keys}", self.key);
                return Err(self.source.error(offset, reason));
            };
            let item = Item { key: known, value: value.get_ref(), offset, ..*self };
            if table.get(known).is_some() {
                return Err(item.error("is given twice, in different spellings"));
            }
            table.0.push(item);
        }
        Ok(table)
    }

    /// Returns the entries of a table whose keys the user chooses.
    pub fn entries(&self) -> Result<Vec<Self>> {
        let table = self.value.as_table().ok_or_else(|| self.mistyped("a table"))?;
        let entries = table.iter().map(|(key, value)| Item {
            key: key.get_ref(),
            value: value.get_ref(),
            offset: key.span().start,
            ..*self
        });
        Ok(entries.collect())
    }

    /// Returns the elements of a list. Any other value counts as a list of one.
    pub fn list(&self) -> Vec<Self> {
        let element = |value: &'a toml::Spanned<DeValue<'a>>| Item {
            value: value.get_ref(),
            offset: value.span().start,
            ..*self
        };
        self.value.as_array().map_or(vec![*self], |array| array.iter().map(element).collect())
    }

    pub fn each<T>(&self, read: impl Fn(&Self) -> Result<T>) -> Result<Vec<T>> {
        self.list().iter().map(read).collect()
    }

    pub fn text(&self) -> Result<&'a str> {
        self.value.as_str().ok_or_else(|| self.mistyped("text in quotes"))
    }

    /// Reads a number, which may also be written as a constant expression in quotes, such as "2*pi".
    pub fn number(&self) -> Result<f64> {
        let number = match self.value {
            DeValue::Integer(integer) => i128::from_str_radix(integer.as_str(), integer.radix()).ok().map(|n| n as f64),
            DeValue::Float(float) => float.as_str().parse().ok(),
            DeValue::String(text) => crate::problem::Field::expression(text).ok().and_then(|field| field.constant()),
            _ => None,
        };
        number.ok_or_else(|| self.mistyped("a number"))
    }

    pub fn count(&self) -> Result<usize> {
        let number = self.number()?;
        if number >= 0.0 && number.fract() == 0.0 {
            Ok(number as usize)
        } else {
            Err(self.error(format!("must be a whole number that is not negative, not {number}")))
        }
    }

    pub fn flag(&self) -> Result<bool> {
        self.value
            .as_bool()
            .or_else(|| fold(self.value.as_str()?).parse().ok())
            .ok_or_else(|| self.mistyped("true or false"))
    }

    /// Reads the name of one of an enumeration's choices.
    pub fn word<T: FromStr<Err = Error>>(&self) -> Result<T> {
        self.text()?.parse().map_err(|error: Error| self.source.error(self.offset, error.to_string()))
    }
}
