//! Matches a table's rows to the feed's keys.

use std::borrow::Cow;
use std::path::Path;

use super::error::{RowProblem, TableError};
use super::key_lookup::{locate, respell};
use super::layout::Layout;
use crate::KeyList;
use crate::keys::{NAMED_IN_MESSAGES, and_more};
use crate::rows::{Row, excerpt, trim};
use crate::text::Encoding;

/// What spreadsheets, data frames and statistics offices write for "no value".
const NO_VALUE: [&str; 12] =
    ["", "-", "–", "—", ".", "n/a", "#n/a", "na", "nan", "nd", "none", "null"];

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

/// How many rows share a trait, and the first few of them.
#[derive(Clone, Debug, Default)]
pub(super) struct Examples {
    pub(super) count: usize,
    examples: Vec<String>,
}

impl Examples {
    fn add(&mut self, line: u64, key: &str) {
        self.count += 1;
        if self.examples.len() < NAMED_IN_MESSAGES {
            self.examples.push(format!("{:?} on line {line}", excerpt(trim(key))));
        }
    }

    pub(super) fn describe(&self) -> String {
        and_more(&self.examples, self.count - self.examples.len())
    }
}

/// Sorts the rows into those with a listed key and a value, and those with another key.
pub(super) fn match_rows<'a>(
    path: &Path,
    layout: &Layout<'a>,
    keys: &KeyList,
    encoding: Option<Encoding>,
) -> Result<(Vec<Entry<'a>>, Examples), TableError> {
    let (mut entries, mut unlisted) = (Vec::new(), Examples::default());
    let mut first_lines = vec![None; keys.count()];
    for mut row in layout.rows() {
        let (line, key) = (row.line, respell(layout.key(&row), encoding));
        let Some(position) = locate(keys, &key) else {
            if trim(&key).strip_prefix('"').is_some_and(|key| keys.position(key).is_some()) {
                return Err(RowProblem::UnclosedQuote.at(path, line));
            }
            unlisted.add(line, &key);
            continue;
        };
        if let Some(first_line) = first_lines[position].replace(line) {
            let key = excerpt(trim(&key));
            return Err(RowProblem::DuplicateKey { key, first_line }.at(path, line));
        }
        layout.check_shape(&row).map_err(|problem| problem.at(path, line))?;
        if has_value(&row, layout.value_column) {
            let field = row.fields.swap_remove(layout.value_column);
            entries.push(Entry { line, position, field });
        }
    }
    let path = path.into();
    if !entries.is_empty() {
        Ok((entries, unlisted))
    } else if unlisted.count > 0 && first_lines.iter().all(Option::is_none) {
        let (found, listed) = (unlisted.describe(), keys.describe(0..keys.count()));
        Err(TableError::NoListedKeys { path, found, listed })
    } else {
        Err(TableError::NoValues { path })
    }
}

fn has_value(row: &Row, column: usize) -> bool {
    let field = row.field(column);
    !NO_VALUE.iter().any(|word| word.eq_ignore_ascii_case(field))
}
