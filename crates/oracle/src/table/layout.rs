//! Finds a table's separator, its two columns and its first row of data.
//!
//! A row that names both columns is the header, and all above it is a title. Failing that, the keys
//! are where the feed's keys are, and `value_column` finds the values. Two candidates for either are
//! an error.

use std::collections::BTreeSet;

use super::error::{RowProblem, TableError};
use super::key_lookup::{is_key_in_some_code_page, locate};
use super::options::TableOptions;
use super::value_column::{self, is_value_heading};
use crate::KeyList;
use crate::no_value::{is_formula_error, is_missing};
use crate::number::is_number;
use crate::rows::{MAX_TITLE_ROWS, Row, Rows, SEPARATORS, excerpt};
use crate::text::Text;

/// How many rows with listed keys are examined to tell the columns apart.
const SAMPLE_ROWS: usize = 1000;

pub(super) struct Layout<'a> {
    pub(super) separator: u8,
    pub(super) value_column: usize,
    is_guessed: bool,
    key_column: usize,
    header: Option<Row<'a>>,
    /// The number of columns.
    width: usize,
    /// The number of fields in the first row of data, which may end in spare separators.
    padded_width: usize,
    rows: Rows<'a>,
}

/// One of the two columns, as the options ask for it.
#[derive(Clone, Copy)]
struct WantedColumn<'a> {
    role: &'static str,
    setting: Option<&'a str>,
}

impl<'a> WantedColumn<'a> {
    fn both(options: &'a TableOptions) -> [Self; 2] {
        let both = [("key", &options.key_column), ("value", &options.value_column)];
        both.map(|(role, setting)| Self { role, setting: setting.as_deref() })
    }

    fn named_in(self, row: &Row) -> Vec<usize> {
        row.columns_named(self.setting.unwrap_or(self.role))
    }

    /// The columns that `header` or a number fixes. If there are none, the data decides.
    fn fixed(self, header: Option<&Row>, width: usize) -> Option<Vec<usize>> {
        let named = header.map(|row| self.named_in(row)).filter(|found| !found.is_empty());
        named.or_else(|| {
            let number = self.setting?.trim().parse().ok().filter(|n| (1..=width).contains(n));
            Some(number.map(|number| number - 1).into_iter().collect())
        })
    }

    fn only(self, columns: &[usize], text: &Text, line: u64) -> Result<usize, TableError> {
        let path = text.path();
        match (columns, self.setting) {
            ([column], _) => Ok(*column),
            ([], Some(name)) => {
                Err(TableError::NoSuchColumn { path: path.into(), name: name.into() })
            }
            ([], None) => Err(TableError::NoColumns { path: path.into() }),
            _ => {
                let numbers: Vec<_> = columns.iter().map(|at| (at + 1).to_string()).collect();
                let columns = excerpt(&numbers.join(" or "));
                Err(RowProblem::AmbiguousColumn { role: self.role, columns }.at(path, line))
            }
        }
    }
}

impl<'a> Layout<'a> {
    /// The layout of a table with a header that names both columns, if it is one.
    pub(super) fn from_header(
        text: &'a Text,
        options: &TableOptions,
    ) -> Result<Option<Self>, TableError> {
        let [key, value] = WantedColumn::both(options);
        // Column numbers could be mistaken for a row of data that holds those numbers.
        let is_header = |row: &Row| {
            let named = |wanted: WantedColumn| !wanted.named_in(row).is_empty();
            named(key) && named(value) && !key.setting.is_some_and(is_number)
        };
        let candidates = SEPARATORS.into_iter().filter_map(|separator| {
            let mut rows = Rows::new(text.content(), separator);
            let header = rows.by_ref().take(MAX_TITLE_ROWS).find(is_header)?;
            Some((separator, header, rows))
        });
        let Some((separator, header, rows)) = candidates.min_by_key(|(_, row, _)| row.line) else {
            return Ok(None);
        };
        Ok(Some(Self {
            separator,
            key_column: key.only(&key.named_in(&header), text, header.line)?,
            value_column: value.only(&value.named_in(&header), text, header.line)?,
            is_guessed: false,
            width: header.fields.len(),
            padded_width: rows.clone().next().map_or(0, |row| row.fields.len()),
            header: Some(header),
            rows,
        }))
    }

    /// The layout that the feed's keys show.
    pub(super) fn from_data(
        text: &'a Text,
        keys: &KeyList,
        options: &TableOptions,
    ) -> Result<Self, TableError> {
        let [key, value] = WantedColumn::both(options);
        let is_listed = |field: &str| {
            locate(keys, field).is_some()
                || text.is_guess() && is_key_in_some_code_page(keys, field)
        };
        let has_key = |row: &Row| row.fields.len() > 1 && row.fields.iter().any(|f| is_listed(f));
        let sample_with = |separator| {
            let rows = Rows::new(text.content(), separator).filter(has_key);
            (separator, rows.take(SAMPLE_ROWS).collect::<Vec<_>>())
        };
        // On a tie the last wins, and a comma is the likeliest to be part of a number.
        let (separator, sample) = SEPARATORS
            .into_iter()
            .filter(|&separator| text.content().contains(char::from(separator)))
            .map(sample_with)
            .max_by_key(|(_, sample)| sample.len())
            .unwrap_or_default();
        let Some(first) = sample.first() else {
            return Err(TableError::NoColumns { path: text.path().into() });
        };

        // The header is a row of words before the data: the last that names a column, or else the
        // fullest. A row of data with an unlisted key and no values must not pass for it.
        let mut rows = Rows::new(text.content(), separator);
        let above = rows.clone().take_while(|row| row.line < first.line).take(MAX_TITLE_ROWS);
        let names_column =
            |row: &Row| [key, value].iter().any(|wanted| !wanted.named_in(row).is_empty());
        let words = |row: &Row| {
            let is_word = |field: &&str| !is_missing(field) && !is_formula_error(field);
            row.trimmed().skip(1).filter(is_word).count()
        };
        let header = above
            .filter(|row| words(row) > 0 && (names_column(row) || !row.trimmed().any(is_number)))
            .max_by_key(|row| (names_column(row), row.trimmed().any(is_value_heading), words(row)));
        if let Some(header) = &header {
            rows.find(|row| row.line == header.line);
        }

        let width = header.as_ref().unwrap_or(first).fields.len();
        let key_columns = key.fixed(header.as_ref(), width).unwrap_or_else(|| {
            let found = sample.iter().flat_map(|row| {
                (0..row.fields.len().min(width)).filter(|&column| is_listed(&row.fields[column]))
            });
            found.collect::<BTreeSet<_>>().into_iter().collect()
        });
        let key_column = key.only(&key_columns, text, first.line)?;
        let fixed = value.fixed(header.as_ref(), width);
        let is_guessed = fixed.is_none();
        let value_columns =
            fixed.unwrap_or_else(|| value_column::candidates(header.as_ref(), key_column, width));
        if is_guessed && value_columns.is_empty() {
            return Err(RowProblem::NoValueColumn.at(text.path(), first.line));
        }
        let value_column = value.only(&value_columns, text, first.line)?;
        let padded_width = first.fields.len();
        Ok(Self {
            separator,
            value_column,
            is_guessed,
            key_column,
            header,
            width,
            padded_width,
            rows,
        })
    }

    /// The column of values, in words, unless a setting or the heading `value` chose it.
    pub(super) fn guessed_column(&self) -> Option<String> {
        let (number, header) = (self.value_column + 1, self.header.as_ref());
        self.is_guessed.then(|| match header.map_or("", |row| row.field(self.value_column)) {
            "" => format!("column {number}"),
            heading => format!("column {number}, {:?}", excerpt(heading)),
        })
    }

    /// The rows below the header.
    pub(super) fn rows(&self) -> Rows<'a> {
        self.rows.clone()
    }

    /// A row's key, untrimmed: in a guessed code page, a space may be half of a character.
    pub(super) fn key<'r>(&self, row: &'r Row) -> &'r str {
        row.fields.get(self.key_column).map_or("", |field| field)
    }

    /// Refuses a row whose fields may have slipped out of their columns.
    pub(super) fn check_shape(&self, row: &Row) -> Result<(), RowProblem> {
        let (found, next) = (row.fields.len(), self.value_column + 1);
        if found < next {
            return Err(RowProblem::ShortRow);
        }
        let next_is_unnamed = self.header.as_ref().is_some_and(|row| row.field(next).is_empty());
        if self.separator == b',' && next < found && (found > self.width || next_is_unnamed) {
            let joined = format!("{},{}", row.field(self.value_column), row.field(next));
            if next != self.key_column && !joined.ends_with(',') && is_number(&joined) {
                return Err(RowProblem::SplitNumber(excerpt(&joined)));
            }
        }
        // With a third column, even an empty extra field may be one that was pushed along.
        if row.has_text_from(self.width)
            || self.width > 2 && found > self.width.max(self.padded_width)
        {
            return Err(RowProblem::ExtraFields { found, expected: self.width });
        }
        Ok(())
    }
}
