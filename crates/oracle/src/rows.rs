//! Splits delimited text into rows of fields.
//!
//! This is RFC 4180 with two departures that hand-edited files need and the `csv` crate lacks:
//! spaces may surround a quoted field, and a quote that is never properly closed is an ordinary
//! character, so it cannot swallow the rows below it.

use std::borrow::Cow;

/// The field separators that are recognised, likeliest first.
pub(crate) const SEPARATORS: [u8; 4] = *b",;\t|";

/// How many rows a title may take up before the header.
pub(crate) const MAX_TITLE_ROWS: usize = 100;

/// A row that is not blank.
#[derive(Clone, Debug)]
pub(crate) struct Row<'a> {
    /// The line on which it starts, counted from 1.
    pub(crate) line: u64,
    /// Without quotes, but not yet trimmed.
    pub(crate) fields: Vec<Cow<'a, str>>,
}

impl Row<'_> {
    /// The trimmed field, which is empty if the row is too short.
    pub(crate) fn field(&self, column: usize) -> &str {
        self.fields.get(column).map_or("", |field| trim(field))
    }

    /// Every field, trimmed.
    pub(crate) fn trimmed(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().map(|field| trim(field))
    }

    /// The columns in which this row spells `name`, in any case.
    pub(crate) fn columns_named(&self, name: &str) -> Vec<usize> {
        let name = trim(name).to_lowercase();
        (0..self.fields.len()).filter(|&column| self.field(column).to_lowercase() == name).collect()
    }

    /// Whether any field from `column` on holds something.
    pub(crate) fn has_text_from(&self, column: usize) -> bool {
        (column..self.fields.len()).any(|column| !self.field(column).is_empty())
    }
}

/// Removes spaces, and the invisible characters that come along with pasted text.
pub(crate) fn trim(field: &str) -> &str {
    field.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\u{200B}' | '\u{200E}' | '\u{200F}' | '\u{FEFF}')
    })
}

/// The name of the text's format, if it is one that has no rows.
pub(crate) fn other_format(text: &str) -> Option<&'static str> {
    let start = text.chars().filter(|c| !c.is_whitespace()).take(16).collect::<String>();
    let starts = |any: &[&str]| any.iter().any(|it| start.to_ascii_lowercase().starts_with(it));
    if starts(&["{\"", "{}", "[{", "[\"", "[[", "[]"]) {
        Some("JSON")
    } else if starts(&["<!doctype", "<html", "<head>", "<body", "<table"]) {
        Some("HTML")
    } else {
        starts(&["<?xml"]).then_some("XML")
    }
}

/// The start of a user's text, short enough for a message.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// The rows of a text, without blank ones, Markdown fences and Excel's `sep=` line.
#[derive(Clone)]
pub(crate) struct Rows<'a> {
    rest: &'a str,
    line: u64,
    separator: u8,
}

impl<'a> Rows<'a> {
    /// `separator` is ASCII. With `\n`, each line is one field.
    pub(crate) fn new(text: &'a str, separator: u8) -> Self {
        match text.split_once('\n') {
            Some((first, rest)) if first.len() == 5 && first.starts_with("sep=") => {
                Self { rest, line: 2, separator }
            }
            _ => Self { rest: text, line: 1, separator },
        }
    }

    /// Takes one field, and leaves the separator or line end after it.
    fn field(&mut self) -> Cow<'a, str> {
        if let Some((inside, rest)) = self.quoted() {
            self.line += inside.matches('\n').count() as u64;
            self.rest = rest;
            return if inside.contains('"') {
                inside.replace("\"\"", "\"").into()
            } else {
                inside.into()
            };
        }
        let end = self.rest.bytes().position(|byte| self.ends_field(byte));
        let (field, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        self.rest = rest;
        field.into()
    }

    /// The inside of a properly quoted field at the front, and what follows the field.
    fn quoted(&self) -> Option<(&'a str, &'a str)> {
        let is_padding = |c| c == ' ' || c == '\t' && self.separator != b'\t';
        let body = self.rest.trim_start_matches(is_padding).strip_prefix('"')?;
        let mut end = body.find('"')?;
        while body[end + 1..].starts_with('"') {
            end += 2 + body[end + 2..].find('"')?;
        }
        let rest = body[end + 1..].trim_start_matches(is_padding);
        rest.bytes().next().is_none_or(|byte| self.ends_field(byte)).then(|| (&body[..end], rest))
    }

    fn ends_field(&self, byte: u8) -> bool {
        byte == self.separator || byte == b'\n'
    }
}

impl<'a> Iterator for Rows<'a> {
    type Item = Row<'a>;

    fn next(&mut self) -> Option<Row<'a>> {
        while !self.rest.is_empty() {
            let is_fence = self.rest.starts_with("```");
            let mut row = Row { line: self.line, fields: Vec::new() };
            loop {
                row.fields.push(self.field());
                let end = self.rest.bytes().next();
                self.rest = self.rest.get(1..).unwrap_or("");
                if matches!(end, None | Some(b'\n')) {
                    break;
                }
            }
            self.line += 1;
            if !is_fence && row.has_text_from(0) {
                return Some(row);
            }
        }
        None
    }
}
