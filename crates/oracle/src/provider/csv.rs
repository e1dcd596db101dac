//! Finds the records of a CSV reply. Its columns are always named: nothing is guessed.

use std::collections::HashSet;

use super::record::{Record, check_size, field};
use crate::number::is_number;
use crate::rows::{MAX_TITLE_ROWS, Row, Rows, SEPARATORS};

/// Where a CSV reply has its parts. Each is a heading, or a number from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Columns {
    /// The provider's names for the keys.
    pub key: String,
    /// The values.
    pub value: String,
    /// The values' times.
    pub time: Option<String>,
}

impl Columns {
    fn all(&self) -> impl Iterator<Item = &String> {
        [&self.key, &self.value].into_iter().chain(&self.time)
    }

    /// The columns' positions, if `row` is the header, or is wide enough and none is needed.
    fn positions(&self, row: &Row) -> Option<Vec<usize>> {
        let position = |column: &String| match column.parse::<usize>() {
            Ok(number) => number.checked_sub(1).filter(|&at| at < row.fields.len()),
            Err(_) => <[usize; 1]>::try_from(row.columns_named(column)).ok().map(|[at]| at),
        };
        self.all().map(position).collect()
    }

    pub(super) fn records(&self, text: &str, asked: &HashSet<&str>) -> Result<Vec<Record>, String> {
        check_size(text, &[&SEPARATORS[..], b"\n"].concat())?;
        let candidates = SEPARATORS.into_iter().filter_map(|separator| {
            let mut rows = Rows::new(text, separator);
            let mut above = rows.by_ref().take(MAX_TITLE_ROWS);
            let (positions, first) = above.find_map(|row| Some((self.positions(&row)?, row)))?;
            Some((positions, first, rows))
        });
        // On a tie the last wins, since a comma is the likeliest to be part of a number.
        let best = candidates.max_by_key(|(_, first, _)| std::cmp::Reverse(first.line));
        let Some((positions, first, rows)) = best else {
            let columns: Vec<_> = self.all().collect();
            return Err(format!("its reply has no columns {columns:?}: {}", text.trim()));
        };
        let width = first.fields.len();
        let has_header = self.all().any(|column| column.parse::<usize>().is_err());
        let record = |row: Row| Record {
            name: Some(row.field(positions[0]).into()),
            // In a row of another width, the field may be another column's or half a number.
            value: match row.fields.len() {
                found if found == width => field(row.field(positions[1])),
                found => format!("a row of {found} fields, not {width}"),
            },
            time: field(positions.get(2).map_or("", |&at| row.field(at))),
        };
        let mut rows = (!has_header).then_some(first).into_iter().chain(rows);
        let is_asked = |row: &Row| asked.contains(row.field(positions[0]));
        let records: Vec<_> = rows.clone().filter(is_asked).map(record).collect();
        // With no header to miss, any sentence with a comma would pass for a row.
        if !has_header && records.is_empty() && !rows.any(|row| is_number(row.field(positions[1])))
        {
            return Err(format!("its reply has no values: {}", text.trim()));
        }
        Ok(records)
    }
}
