//! Wide tables, whose keys head the columns: `Date,USD,JPY` above a row of values.

use super::entries::Entries;
use super::error::{RowProblem, TableError};
use super::key_lookup::{is_key_in_some_code_page, locate};
use crate::KeyList;
use crate::no_value::{is_formula_error, is_missing};
use crate::number::is_number;
use crate::rows::{MAX_TITLE_ROWS, Row, Rows, SEPARATORS, excerpt};
use crate::text::Text;

pub(super) struct WideTable<'a> {
    pub(super) separator: u8,
    header: Row<'a>,
    /// The rows below the header.
    rows: Rows<'a>,
}

impl<'a> WideTable<'a> {
    /// The table, if one row of words holds the listed keys: several, or one above a number.
    pub(super) fn find(text: &'a Text, keys: &KeyList) -> Option<Self> {
        SEPARATORS.into_iter().find_map(|separator| {
            let mut rows = Rows::new(text.content(), separator);
            let key_columns = |row: &Row| -> Vec<usize> {
                (0..row.fields.len()).filter(|&at| locate(keys, row.field(at)).is_some()).collect()
            };
            let has_key = |row: &Row| !key_columns(row).is_empty();
            let header = rows.by_ref().take(MAX_TITLE_ROWS).find(has_key)?;
            let is_datum =
                |field: &str| is_number(field) || is_missing(field) || is_formula_error(field);
            let headings = || header.trimmed().filter(|heading| !heading.is_empty());
            let is_heading = |field: &str| !is_datum(field) || locate(keys, field).is_some();
            let (columns, mut below) = (key_columns(&header), rows.clone().take(MAX_TITLE_ROWS));
            let is_wide = headings().count() > 1
                && headings().all(|heading| is_heading(heading) && !is_number(heading))
                && !below.clone().any(|row| has_key(&row))
                && (columns.len() > 1
                    || below.next().is_some_and(|row| is_datum(row.field(columns[0]))));
            is_wide.then(|| Self { separator, header: header.clone(), rows })
        })
    }

    /// The values of its one row. Which of several rows is meant is not for the reader to guess.
    pub(super) fn entries(self, text: &Text, keys: &KeyList) -> Result<Entries<'a>, TableError> {
        let Self { header, rows, .. } = self;
        let refuse = |problem: RowProblem, line| Err(problem.at(text.path(), line));
        // A row with a date and no values is a row, or the day before would be served in its place.
        let is_footnote = |row: &Row| {
            row.fields.len() == 1 && !row.field(0).contains(|c: char| c.is_ascii_digit())
        };
        let mut rows = rows.filter(|row| !is_footnote(row));
        let Some(mut row) = rows.next() else {
            return Err(TableError::NoValues { path: text.path().into() });
        };
        if let more @ 1.. = rows.count() {
            return refuse(RowProblem::WideTable { rows: more + 1 }, header.line);
        }
        let width = (0..header.fields.len()).take_while(|&at| header.has_text_from(at)).count();
        let found = row.fields.len();
        if row.has_text_from(width) || found > header.fields.len() {
            return refuse(RowProblem::ExtraFields { found, expected: width }, row.line);
        }
        if found < width {
            return refuse(RowProblem::ShortRow, row.line);
        }
        let mut entries = Entries::new(keys);
        for (heading, field) in header.trimmed().zip(row.fields.drain(..)) {
            if text.is_guess() && is_key_in_some_code_page(keys, heading) {
                text.confirm(header.line, heading)?;
            }
            let Some(position) = locate(keys, heading) else { continue };
            if entries.add(row.line, position, field).is_err() {
                return refuse(RowProblem::DuplicateColumn(excerpt(heading)), header.line);
            }
        }
        Ok(entries)
    }
}
