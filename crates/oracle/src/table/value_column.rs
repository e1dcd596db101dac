//! Finds the column of values in a table that heads none of them `value`.
//!
//! On a day with no rates, the only numbers in a table are its dates or its volumes, and the rates
//! may be any words at all. So the cells play no part. A column is chosen by its heading, or because
//! every other is headed as something else.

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

/// The columns that could hold the values, in a table of `width` columns.
pub(super) fn candidates(header: Option<&Row>, key_column: usize, width: usize) -> Vec<usize> {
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
    others()
        .filter(|&column| !is_padding(column) && !is_among(OTHER_HEADINGS, heading(column)))
        .collect()
}
