//! Finds the column of values in a table that heads none of them `value`.
//!
//! On a day with no rates, the only numbers in a table are its dates or its volumes. So a column is
//! never chosen for holding numbers, and never passed over for holding none. It is chosen by its
//! heading, or because every other column is shown to be something else.

use std::collections::BTreeSet;

use crate::no_value::{is_formula_error, is_missing};
use crate::rows::Row;

/// Headings that mean the value.
const VALUE_HEADINGS: &str = "value,rate,price,exchange rate,obs value,kurs,wert,preis,cours,\
    valeur,prix,taux,valor,precio,preço,tasa,valore,prezzo,koers,waarde,prijs,cena,курс,цена";

/// Headings that mean something else.
const OTHER_HEADINGS: &str = "date,time,timestamp,datetime,day,month,year,period,time period,\
    as of,updated,datum,fecha,id,name,description,note,notes,comment,source,unit,country,currency";

fn is_among(headings: &str, heading: &str) -> bool {
    let heading = heading.to_lowercase().replace(['_', '-'], " ");
    headings.split(',').any(|known| known == heading)
}

/// Whether a heading means the value.
pub(super) fn is_value_heading(heading: &str) -> bool {
    is_among(VALUE_HEADINGS, heading)
}

/// The columns that could hold the values. `sample` holds rows of data, `width` fields wide.
pub(super) fn candidates(
    header: Option<&Row>,
    sample: &[Row],
    key_column: usize,
    width: usize,
) -> Vec<usize> {
    let heading = |column| header.map_or("", |row| row.field(column));
    let others = || (0..width).filter(|&column| column != key_column);
    let named: Vec<_> = others().filter(|&column| is_value_heading(heading(column))).collect();
    if !named.is_empty() {
        return named;
    }
    // Spreadsheets pad a table with unheaded columns on either side.
    let is_headed = |column| !heading(column).is_empty();
    let is_padding = |column| {
        others().any(is_headed) && !((0..column).any(is_headed) && (column..width).any(is_headed))
    };
    let mut columns: Vec<_> = others()
        .filter(|&column| !is_padding(column) && !is_among(OTHER_HEADINGS, heading(column)))
        .collect();
    if columns.len() > 1 {
        columns.retain(|&column| !holds_labels(sample, column));
    }
    columns
}

/// Whether a column holds words that differ from row to row, as names do. A word that repeats, such
/// as "closed", may stand for a missing value.
fn holds_labels(sample: &[Row], column: usize) -> bool {
    let fields = sample.iter().map(|row| row.field(column));
    let words: Vec<_> =
        fields.filter(|field| !is_missing(field) && !is_formula_error(field)).collect();
    // A digit anywhere counts, or a column of `$1.50` would pass for names.
    let has_digit = |field: &&str| field.bytes().any(|byte| byte.is_ascii_digit());
    let distinct = BTreeSet::from_iter(&words).len();
    !words.iter().any(has_digit) && distinct > 1 && distinct * 2 > sample.len()
}
