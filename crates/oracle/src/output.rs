//! A publication as CSV, for people and spreadsheets, or as JSON, for programs.

use std::borrow::Cow;
use std::io::{self, BufWriter, Write};

use serde::Serialize;

use crate::Publication;

const JSON_VERSION: u32 = 1;

/// A spreadsheet runs a field that starts with one of these, even in quotes.
const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

#[derive(Serialize)]
struct Document<'a> {
    version: u32,
    feed: &'a str,
    feed_id: String,
    round: u64,
    precision: u8,
    signers: Vec<usize>,
    set_aside: Vec<Excluded<'a>>,
    values: Vec<Pair<'a>>,
}

#[derive(Serialize)]
struct Excluded<'a> {
    origin: &'a str,
    reason: String,
}

#[derive(Serialize)]
struct Pair<'a> {
    key: &'a str,
    /// A string, because most JSON readers turn numbers into floats.
    value: Option<String>,
}

impl Publication<'_> {
    /// Writes `key,value` rows in the feed's order. A missing cell has an empty value.
    pub fn write_csv(&self, out: impl Write) -> io::Result<()> {
        let mut out = BufWriter::new(out);
        writeln!(out, "key,value")?;
        for Pair { key, value } in self.pairs() {
            writeln!(out, "{},{}", csv_key(key), value.unwrap_or_default())?;
        }
        out.flush()
    }

    /// Writes one object. Values are exact strings, and a missing cell is `null`.
    pub fn write_json(&self, out: impl Write) -> io::Result<()> {
        let set_aside = self.set_aside.iter();
        let document = Document {
            version: JSON_VERSION,
            feed: self.feed.name(),
            feed_id: self.feed.id(),
            round: self.round,
            precision: self.feed.precision().places(),
            signers: self.signers.iter().map(|signer| signer.number()).collect(),
            set_aside: set_aside
                .map(|report| Excluded {
                    origin: &report.origin,
                    reason: report.reason.to_string(),
                })
                .collect(),
            values: self.pairs().collect(),
        };
        let mut out = BufWriter::new(out);
        serde_json::to_writer(&mut out, &document)?;
        writeln!(out)?;
        out.flush()
    }

    fn pairs(&self) -> impl Iterator<Item = Pair<'_>> {
        let precision = self.feed.precision();
        self.feed.keys().iter().zip(self.cells.iter()).map(move |(key, cell)| Pair {
            key,
            value: cell.map(|value| precision.display(value).to_string()),
        })
    }
}

/// Keys hold no control characters, so only formulas, separators and quotes need care. A
/// semicolon is quoted too: where it is the separator, it would start a field of the key's choice.
fn csv_key(key: &str) -> Cow<'_, str> {
    let key: Cow<str> =
        if key.starts_with(FORMULA_STARTS) { format!("'{key}").into() } else { key.into() };
    if key.contains([',', ';', '"']) {
        format!("\"{}\"", key.replace('"', "\"\"")).into()
    } else {
        key
    }
}
