//! Finds a table's separator, its two columns and its first row of data.
//!
//! A row that names both columns is the header, and all above it is a title. Failing that, the
//! data shows the columns: the keys are where the feed's keys are, and the values are in the only
//! other column with numbers. Two candidates for either are an error.

use std::collections::BTreeSet;

use super::error::{RowProblem, TableError};
use super::key_lookup::{is_key_in_some_code_page, locate};
use super::options::TableOptions;
use crate::KeyList;
use crate::number::is_number;
use crate::rows::{MAX_TITLE_ROWS, Row, Rows, SEPARATORS, excerpt};
use crate::text::Text;

/// How many rows with listed keys are examined to tell the columns apart.
const SAMPLE_ROWS: usize = 1000;

pub(super) struct Layout<'a> {
    pub(super) separator: u8,
    pub(super) value_column: usize,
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

impl WantedColumn<'_> {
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
    pub(super) fn find(
        text: &'a Text,
        keys: &KeyList,
        options: &TableOptions,
    ) -> Result<Self, TableError> {
        if text.content().trim().is_empty() {
            return Err(TableError::NoValues { path: text.path().into() });
        }
        let key = WantedColumn { role: "key", setting: options.key_column.as_deref() };
        let value = WantedColumn { role: "value", setting: options.value_column.as_deref() };
        match Self::from_header(text, key, value)? {
            Some(layout) => Ok(layout),
            None => Self::from_data(text, keys, key, value),
        }
    }

    fn from_header(
        text: &'a Text,
        key: WantedColumn,
        value: WantedColumn,
    ) -> Result<Option<Self>, TableError> {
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
            width: header.fields.len(),
            padded_width: rows.clone().next().map_or(0, |row| row.fields.len()),
            header: Some(header),
            rows,
        }))
    }

    fn from_data(
        text: &'a Text,
        keys: &KeyList,
        key: WantedColumn,
        value: WantedColumn,
    ) -> Result<Self, TableError> {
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

        // The header is the last row of words before the data.
        let mut rows = Rows::new(text.content(), separator);
        let above = rows.clone().take_while(|row| row.line < first.line).take(MAX_TITLE_ROWS);
        let has_numbers = |row: &Row| (0..row.fields.len()).any(|at| is_number(row.field(at)));
        let names_column =
            |row: &Row| [key, value].iter().any(|wanted| !wanted.named_in(row).is_empty());
        let header = above
            .filter(|row| row.has_text_from(1) && (names_column(row) || !has_numbers(row)))
            .max_by_key(names_column);
        if let Some(header) = &header {
            rows.find(|row| row.line == header.line);
        }

        let width = header.as_ref().unwrap_or(first).fields.len();
        let columns_where = |test: &dyn Fn(&Row, usize) -> bool| -> Vec<usize> {
            let found = sample.iter().flat_map(|row| {
                (0..row.fields.len().min(width)).filter(move |&column| test(row, column))
            });
            found.collect::<BTreeSet<_>>().into_iter().collect()
        };
        let key_columns = key
            .fixed(header.as_ref(), width)
            .unwrap_or_else(|| columns_where(&|row, column| is_listed(&row.fields[column])));
        let key_column = key.only(&key_columns, text, first.line)?;
        let value_columns = value.fixed(header.as_ref(), width).unwrap_or_else(|| {
            // A digit anywhere counts, or `$1.50` would lose to a column of volumes.
            let has_digit = |field: &str| field.bytes().any(|byte| byte.is_ascii_digit());
            columns_where(&|row, column| column != key_column && has_digit(row.field(column)))
        });
        let value_column = value.only(&value_columns, text, first.line)?;
        let padded_width = first.fields.len();
        Ok(Self { separator, value_column, key_column, header, width, padded_width, rows })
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
