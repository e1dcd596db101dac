//! A source's table of keys and values, as people really save it.
//!
//! Whatever the file leaves open is settled by evidence or by an option: `layout` finds the
//! separator and the columns, `code_page` the encoding of keys, and `decimal_mark` the decimal mark.
//! Only rows whose key the feed lists are judged; the rest, such as totals and footnotes, are
//! counted for a warning.

mod code_page;
mod decimal_mark;
mod entries;
mod error;
mod key_lookup;
mod layout;
mod options;
mod value_column;
mod wide;

use std::path::{Path, PathBuf};

use self::decimal_mark::Marks;
use self::entries::{Entries, Examples};
use self::layout::Layout;
use self::wide::WideTable;
use crate::rows::other_format;
use crate::text::{Encoding, Text};
use crate::{Cells, Feed};

pub use error::{RowProblem, TableError};
pub use options::TableOptions;

/// A table read against a feed.
#[derive(Clone, Debug)]
pub struct Table {
    path: PathBuf,
    cells: Cells,
    unlisted: Examples,
    formula_errors: Examples,
    guessed_column: Option<String>,
    inferred_encoding: Option<Encoding>,
}

impl Table {
    /// Reads a table.
    pub fn read(path: &Path, feed: &Feed, options: &TableOptions) -> Result<Self, TableError> {
        Self::parse(&Text::read(path, options.encoding)?, feed, options)
    }

    /// Parses a table that is already decoded.
    pub fn parse(text: &Text, feed: &Feed, options: &TableOptions) -> Result<Self, TableError> {
        let (path, keys) = (text.path(), feed.keys());
        if text.content().trim().is_empty() {
            return Err(TableError::NoValues { path: path.into() });
        }
        if let Some(format) = other_format(text.content()) {
            return Err(TableError::OtherFormat { path: path.into(), format });
        }
        let headed = Layout::from_header(text, options)?;
        let may_be_wide =
            headed.is_none() && options.key_column.is_none() && options.value_column.is_none();
        let (mut guessed_column, mut inferred_encoding) = (None, None);
        let (separator, entries) = if may_be_wide && let Some(wide) = WideTable::find(text, keys) {
            (wide.separator, wide.entries(text, keys)?)
        } else {
            let layout = headed.map_or_else(|| Layout::from_data(text, keys, options), Ok)?;
            guessed_column = layout.guessed_column();
            inferred_encoding = code_page::infer(text, &layout, keys)?;
            (layout.separator, Entries::of_rows(path, &layout, keys, inferred_encoding)?)
        };
        let Entries { values, unlisted, formula_errors, .. } = entries;
        let marks = match options.decimal_mark {
            Some(mark) => Marks::given(mark),
            None => Marks::infer(&values, separator)
                .map_err(|(line, problem)| problem.at(path, line))?,
        };
        let (mut cells, rounding) =
            (vec![None; keys.count()], options.rounding.unwrap_or_default());
        for entry in &values {
            let value = marks.read(entry.text(), feed.precision(), rounding);
            cells[entry.position] = Some(value.map_err(|problem| problem.at(path, entry.line))?);
        }
        let (path, cells) = (path.into(), cells.into_iter().collect());
        Ok(Self { path, cells, unlisted, formula_errors, guessed_column, inferred_encoding })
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
        if let Some(column) = &self.guessed_column {
            warnings.push(format!(
                "{path}: took the values from {column}; head it \"value\", or set the value column, \
                 to confirm that"
            ));
        }
        if self.formula_errors.count > 0 {
            let errors = self.formula_errors.describe();
            warnings.push(format!("{path}: formula errors count as missing values: {errors}"));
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
