//! A source's table of keys and values, as people really save it.
//!
//! Whatever the file leaves open is settled by evidence or by an option, never by a guess:
//! `layout` finds the separator and the columns, `code_page` the encoding of keys, and `mark` the
//! decimal mark. Only rows whose key the feed lists are judged; the rest, such as totals and
//! footnotes, are counted for a warning.

mod code_page;
mod error;
mod layout;
mod mark;

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use self::layout::Layout;
use self::mark::Marks;
use crate::keys::{NAMED_IN_MESSAGES, and_more};
use crate::rows::{Row, excerpt, trim};
use crate::text::{Encoding, Text};
use crate::{Cells, DecimalMark, Feed, KeyList};

pub use error::{RowProblem, TableError};

/// What spreadsheets, data frames and statistics offices write for "no value".
const NO_VALUE: [&str; 12] =
    ["", "-", "–", "—", ".", "n/a", "#n/a", "na", "nan", "nd", "none", "null"];

/// Answers to what a table may leave open. Each is detected when it is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct TableOptions {
    /// The encoding of a file without a byte-order mark.
    pub encoding: Option<Encoding>,
    /// The decimal mark.
    pub decimal_mark: Option<DecimalMark>,
    /// The header of the keys' column, or its number from 1.
    pub key_column: Option<String>,
    /// The header of the values' column, or its number from 1.
    pub value_column: Option<String>,
}

/// A table read against a feed.
#[derive(Clone, Debug)]
pub struct Table {
    path: PathBuf,
    cells: Cells,
    unlisted: Unlisted,
    inferred_encoding: Option<Encoding>,
}

/// A listed key's value, still as text.
struct Entry<'a> {
    line: u64,
    position: usize,
    field: Cow<'a, str>,
}

impl Entry<'_> {
    fn text(&self) -> &str {
        trim(&self.field)
    }
}

#[derive(Clone, Debug, Default)]
struct Unlisted {
    count: usize,
    examples: Vec<String>,
}

impl Unlisted {
    fn add(&mut self, line: u64, key: &str) {
        self.count += 1;
        if self.examples.len() < NAMED_IN_MESSAGES {
            self.examples.push(format!("{:?} on line {line}", excerpt(trim(key))));
        }
    }

    fn describe(&self) -> String {
        and_more(&self.examples, self.count - self.examples.len())
    }
}

impl Table {
    /// Reads a table.
    pub fn read(path: &Path, feed: &Feed, options: &TableOptions) -> Result<Self, TableError> {
        Self::parse(&Text::read(path, options.encoding)?, feed, options)
    }

    /// Parses a table that is already decoded.
    pub fn parse(text: &Text, feed: &Feed, options: &TableOptions) -> Result<Self, TableError> {
        let (path, keys) = (text.path(), feed.keys());
        let layout = Layout::find(text, keys, options)?;
        let inferred_encoding = code_page::infer(text, &layout, keys)?;
        let (entries, unlisted) = match_rows(path, &layout, keys, inferred_encoding)?;
        let marks = match options.decimal_mark {
            Some(mark) => Marks::given(mark),
            None => Marks::infer(&entries, layout.separator)
                .map_err(|(line, problem)| problem.at(path, line))?,
        };
        let mut cells = vec![None; keys.count()];
        for entry in &entries {
            let value = marks.read(entry.text(), feed.precision());
            cells[entry.position] = Some(value.map_err(|problem| problem.at(path, entry.line))?);
        }
        let cells = cells.into_iter().collect();
        Ok(Self { path: path.into(), cells, unlisted, inferred_encoding })
    }

    /// The values in the feed's order. A key that the table lacks, or leaves empty, is missing.
    pub fn cells(&self) -> &Cells {
        &self.cells
    }

    /// How many rows were ignored because the feed does not list their key.
    pub fn unlisted_rows(&self) -> usize {
        self.unlisted.count
    }

    /// How many of the feed's keys have no value here.
    pub fn missing_keys(&self) -> usize {
        self.cells.missing().count()
    }

    /// What the user should hear about, one line each. `feed` is the one it was read against.
    pub fn warnings(&self, feed: &Feed) -> Vec<String> {
        let (path, keys, missing) = (self.path.display(), feed.keys(), self.missing_keys());
        let mut warnings = Vec::new();
        if let Some(encoding) = self.inferred_encoding {
            warnings
                .push(format!("{path}: not UTF-8; read as {encoding}, which fits the key list"));
        }
        if self.unlisted.count > 0 {
            let rows = self.unlisted.describe();
            warnings.push(format!("{path}: ignored rows whose key is not in the key list: {rows}"));
        }
        if missing > 0 {
            let (all, named) = (keys.count(), keys.describe(self.cells.missing()));
            warnings.push(format!("{path}: no value for {missing} of {all} keys: {named}"));
        }
        warnings
    }
}

/// Sorts the rows into those with a listed key and a value, and those with another key.
fn match_rows<'a>(
    path: &Path,
    layout: &Layout<'a>,
    keys: &KeyList,
    encoding: Option<Encoding>,
) -> Result<(Vec<Entry<'a>>, Unlisted), TableError> {
    let (mut entries, mut unlisted) = (Vec::new(), Unlisted::default());
    let mut first_lines = vec![None; keys.count()];
    for mut row in layout.rows() {
        let (line, key) = (row.line, code_page::respell(layout.key(&row), encoding));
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

/// A key's position, also behind the apostrophe that keeps it text in a spreadsheet.
fn locate(keys: &KeyList, key: &str) -> Option<usize> {
    let unescaped = trim(key).strip_prefix('\'').and_then(|key| keys.position(key));
    keys.position(key).or(unescaped)
}

fn has_value(row: &Row, column: usize) -> bool {
    let field = row.field(column);
    !NO_VALUE.iter().any(|word| word.eq_ignore_ascii_case(field))
}
