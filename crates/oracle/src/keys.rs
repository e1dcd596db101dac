//! A feed's key list: which cells there are, and in what order.
//!
//! The file holds one key a line, or is a table with a column headed `key`. Keys are trimmed and
//! put in Unicode's composed form, so that copies saved on different systems give one list.

use std::borrow::Cow;
use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};

use hashbrown::{HashTable, hash_table::Entry};
use icu_normalizer::ComposingNormalizerBorrowed;

use crate::rows::{MAX_TITLE_ROWS, Row, Rows, SEPARATORS, excerpt, other_format, trim};
use crate::text::{Encoding, Text, TextError};

/// Distinct keys in a fixed order. There is at least one.
#[derive(Clone, Debug)]
pub struct KeyList {
    keys: PackedStrings,
    positions: HashTable<usize>,
    hasher: RandomState,
}

/// Strings end to end. Every peer holds the list, and an allocation a key would triple its size.
#[derive(Clone, Debug, Default)]
struct PackedStrings {
    text: String,
    ends: Vec<usize>,
}

impl PackedStrings {
    fn get(&self, position: usize) -> &str {
        let start = position.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        &self.text[start..self.ends[position]]
    }

    fn push(&mut self, key: &str) {
        self.text.push_str(key);
        self.ends.push(self.text.len());
    }
}

/// Why there is no key list.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum KeyListError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("{}: there are no keys; write one key a line", .path.display())]
    Empty { path: PathBuf },
    #[error("{}: this is {format}, not a key list; write one key a line", .path.display())]
    OtherFormat { path: PathBuf, format: &'static str },
    #[error("{}, line {line}: {problem}", .path.display())]
    Line { path: PathBuf, line: u64, problem: KeyProblem },
}

/// What is wrong with one line of a key list.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum KeyProblem {
    #[error("the key {key:?} is already on line {first_line}; remove one of them")]
    Duplicate { key: String, first_line: u64 },
    #[error(
        "the key {0:?} holds a tab or another control character; write one key a line, or head \
         the keys' column \"key\""
    )]
    ControlCharacter(String),
    #[error("the key is empty; fill it in, or remove the row")]
    Blank,
    #[error("the row has more fields than the header; put quotes around text with separators")]
    ExtraFields,
    #[error("two columns are headed \"key\"; rename one")]
    RepeatedHeader,
    #[error(
        "\"key\" could be a header or a key; remove the lines above it if they are a title, or \
         else add a first line that says \"key\""
    )]
    HeaderOrKey,
}

impl KeyList {
    /// Reads a key list. `encoding` is needed only for a legacy code page.
    pub fn read(path: &Path, encoding: Option<Encoding>) -> Result<Self, KeyListError> {
        Self::parse(&Text::read(path, encoding)?)
    }

    /// Parses a key list that is already decoded.
    pub fn parse(text: &Text) -> Result<Self, KeyListError> {
        let mut builder = Builder::new(text.path());
        scan(text, |line, key| builder.push(line, key))?;
        builder.finish()
    }

    /// A list made by a program. An error gives a key's position, from 1, as its line.
    pub fn new(keys: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, KeyListError> {
        let mut builder = Builder::new(Path::new("the key list"));
        for (line, key) in (1..).zip(keys) {
            builder.push(line, &checked(builder.path, line, key.as_ref())?)?;
        }
        builder.finish()
    }

    /// The keys, in the order of their cells.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &str> {
        (0..self.count()).map(|position| self.keys.get(position))
    }

    /// The key at `position`.
    ///
    /// # Panics
    /// If that is beyond the list.
    pub fn get(&self, position: usize) -> &str {
        self.keys.get(position)
    }

    /// The number of keys.
    pub fn count(&self) -> usize {
        self.keys.ends.len()
    }

    /// The position of a key's cell.
    pub fn position(&self, key: &str) -> Option<usize> {
        let key = &*canonical(key);
        self.positions.find(self.hasher.hash_one(key), |&at| self.keys.get(at) == key).copied()
    }

    /// Names the keys at `positions` for a message: the first few, and how many more.
    ///
    /// # Panics
    /// If a position is beyond the list.
    pub fn describe(&self, positions: impl IntoIterator<Item = usize>) -> String {
        let mut positions = positions.into_iter();
        let first = positions.by_ref().take(NAMED_IN_MESSAGES);
        let named: Vec<_> = first.map(|at| format!("{:?}", excerpt(self.keys.get(at)))).collect();
        and_more(&named, positions.count())
    }
}

/// Enough examples to see a pattern, and still one line.
pub(crate) const NAMED_IN_MESSAGES: usize = 5;

pub(crate) fn and_more(named: &[String], more: usize) -> String {
    match more {
        0 => named.join(", "),
        _ => format!("{} and {more} more", named.join(", ")),
    }
}

fn canonical(key: &str) -> Cow<'_, str> {
    match trim(key) {
        key if key.is_ascii() => key.into(),
        key => ComposingNormalizerBorrowed::new_nfc().normalize(key),
    }
}

/// Hands each key of `text` to `each`, checked and with its line. It keeps none, so it does not
/// notice a duplicate.
pub(crate) fn scan(
    text: &Text,
    mut each: impl FnMut(u64, &str) -> Result<(), KeyListError>,
) -> Result<(), KeyListError> {
    let path = text.path();
    if let Some(format) = other_format(text.content()) {
        return Err(KeyListError::OtherFormat { path: path.into(), format });
    }
    let mut take = |line, key: &str| {
        text.confirm(line, key)?;
        each(line, &checked(path, line, key)?)
    };
    let header = find_header(text.content()).map_err(|(line, why)| error(path, line, why))?;
    if let Some(Header { rows, column, width }) = header {
        for row in rows {
            if row.has_text_from(width) {
                return Err(error(path, row.line, KeyProblem::ExtraFields));
            }
            take(row.line, row.field(column))?;
        }
    } else {
        for row in Rows::new(text.content(), b'\n') {
            // A spreadsheet pads rows with separators if another column was ever used.
            let key = trim(row.field(0).trim_end_matches([',', ';']));
            if !key.is_empty() {
                take(row.line, key)?;
            }
        }
    }
    Ok(())
}

fn checked<'a>(path: &Path, line: u64, key: &'a str) -> Result<Cow<'a, str>, KeyListError> {
    let key = canonical(key);
    if key.is_empty() {
        return Err(error(path, line, KeyProblem::Blank));
    }
    if key.contains(char::is_control) {
        return Err(error(path, line, KeyProblem::ControlCharacter(excerpt(&key))));
    }
    Ok(key)
}

fn error(path: &Path, line: u64, problem: KeyProblem) -> KeyListError {
    KeyListError::Line { path: path.into(), line, problem }
}

struct Header<'a> {
    /// The rows below it.
    rows: Rows<'a>,
    column: usize,
    width: usize,
}

fn find_header(text: &str) -> Result<Option<Header<'_>>, (u64, KeyProblem)> {
    let candidates = SEPARATORS.into_iter().filter_map(|separator| {
        let mut rows = Rows::new(text, separator);
        let is_header = |row: &Row| !row.columns_named("key").is_empty();
        let row = rows.by_ref().take(MAX_TITLE_ROWS).find(is_header)?;
        Some((row, rows))
    });
    let best = candidates.min_by_key(|(row, _)| (row.line, usize::MAX - row.fields.len()));
    let Some((header, mut rows)) = best else { return Ok(None) };
    let [column] = header.columns_named("key")[..] else {
        return Err((header.line, KeyProblem::RepeatedHeader));
    };
    if header.fields.len() == 1 {
        // One column has no separator, so a comma is part of a key.
        rows = Rows::new(text, b'\n');
        let above: Vec<_> = rows.by_ref().take_while(|row| row.line < header.line).collect();
        // Dropping keys as a title would be silent, so a title must look unlike the keys.
        let has_words = |row: &Row| row.field(0).contains(' ');
        let is_title = above.first().is_none_or(|first| {
            has_words(first) && !rows.clone().take(MAX_TITLE_ROWS).any(|row| has_words(&row))
        });
        if !is_title {
            return Err((header.line, KeyProblem::HeaderOrKey));
        }
    }
    Ok(Some(Header { rows, column, width: header.fields.len() }))
}

struct Builder<'a> {
    path: &'a Path,
    list: KeyList,
    lines: Vec<u64>,
}

impl<'a> Builder<'a> {
    fn new(path: &'a Path) -> Self {
        let (keys, positions, hasher) = Default::default();
        let list = KeyList { keys, positions, hasher };
        Self { path, list, lines: Vec::new() }
    }

    fn push(&mut self, line: u64, key: &str) -> Result<(), KeyListError> {
        let KeyList { keys, positions, hasher } = &mut self.list;
        let rehash = |&at: &usize| hasher.hash_one(keys.get(at));
        match positions.entry(hasher.hash_one(key), |&at| keys.get(at) == key, rehash) {
            Entry::Vacant(place) => place.insert(self.lines.len()),
            Entry::Occupied(first) => {
                let (key, first_line) = (excerpt(key), self.lines[*first.get()]);
                return Err(error(self.path, line, KeyProblem::Duplicate { key, first_line }));
            }
        };
        keys.push(key);
        self.lines.push(line);
        Ok(())
    }

    fn finish(self) -> Result<KeyList, KeyListError> {
        if self.lines.is_empty() {
            return Err(KeyListError::Empty { path: self.path.into() });
        }
        Ok(self.list)
    }
}
