//! Matches a table's rows to the feed's keys.

use std::borrow::Cow;
use std::path::Path;

use super::error::{RowProblem, TableError};
use super::key_lookup::{locate, respell};
use super::layout::Layout;
use crate::KeyList;
use crate::keys::{NAMED_IN_MESSAGES, and_more};
use crate::no_value::{is_formula_error, is_missing};
use crate::rows::{excerpt, trim};
use crate::text::Encoding;

/// A listed key's value, still as text.
pub(super) struct Entry<'a> {
    pub(super) line: u64,
    pub(super) position: usize,
    field: Cow<'a, str>,
}

impl Entry<'_> {
    pub(super) fn text(&self) -> &str {
        trim(&self.field)
    }
}

/// How many fields share a trait, and the first few of them.
#[derive(Clone, Debug, Default)]
pub(super) struct Examples {
    pub(super) count: usize,
    examples: Vec<String>,
}

impl Examples {
    fn add(&mut self, line: u64, text: &str) {
        self.count += 1;
        if self.examples.len() < NAMED_IN_MESSAGES {
            self.examples.push(format!("{:?} on line {line}", excerpt(trim(text))));
        }
    }

    pub(super) fn describe(&self) -> String {
        and_more(&self.examples, self.count - self.examples.len())
    }
}

/// What a table holds for a feed.
pub(super) struct Entries<'a> {
    pub(super) values: Vec<Entry<'a>>,
    /// The keys of rows that the feed does not list.
    pub(super) unlisted: Examples,
    pub(super) formula_errors: Examples,
    /// The line on which each of the feed's keys was found.
    lines: Vec<Option<u64>>,
}

impl<'a> Entries<'a> {
    pub(super) fn new(keys: &KeyList) -> Self {
        let (values, unlisted, formula_errors) = Default::default();
        Self { values, unlisted, formula_errors, lines: vec![None; keys.count()] }
    }

    /// Takes the field of the key at `position`. If the key has one already, the error is its line.
    pub(super) fn add(
        &mut self,
        line: u64,
        position: usize,
        field: Cow<'a, str>,
    ) -> Result<(), u64> {
        if let Some(first_line) = self.lines[position].replace(line) {
            return Err(first_line);
        }
        match trim(&field) {
            text if is_missing(text) => {}
            text if is_formula_error(text) => self.formula_errors.add(line, text),
            _ => self.values.push(Entry { line, position, field }),
        }
        Ok(())
    }

    /// Reads a table that has a row for each key.
    pub(super) fn of_rows(
        path: &Path,
        layout: &Layout<'a>,
        keys: &KeyList,
        encoding: Option<Encoding>,
    ) -> Result<Self, TableError> {
        let mut entries = Self::new(keys);
        for row in layout.rows() {
            let (line, key) = (row.line, respell(layout.key(&row), encoding));
            let Some(position) = locate(keys, &key) else {
                if trim(&key).strip_prefix('"').is_some_and(|key| keys.position(key).is_some()) {
                    return Err(RowProblem::UnclosedQuote.at(path, line));
                }
                entries.unlisted.add(line, &key);
                continue;
            };
            let field = row.fields.get(layout.value_column).cloned().unwrap_or_default();
            if let Err(first_line) = entries.add(line, position, field) {
                let key = excerpt(trim(&key));
                return Err(RowProblem::DuplicateKey { key, first_line }.at(path, line));
            }
            layout.check_shape(&row).map_err(|problem| problem.at(path, line))?;
        }
        let path = path.into();
        if entries.lines.iter().any(Option::is_some) {
            Ok(entries)
        } else if entries.unlisted.count > 0 {
            let (found, listed) = (entries.unlisted.describe(), keys.describe(0..keys.count()));
            Err(TableError::NoListedKeys { path, found, listed })
        } else {
            Err(TableError::NoValues { path })
        }
    }
}
