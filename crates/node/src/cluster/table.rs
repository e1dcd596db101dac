//! TOML that remembers where each value came from, so that every complaint can name a line.
//!
//! A reader *takes* the keys that it knows and then calls [`Table::finish`], which refuses the
//! rest. Keys match in any case and with `_` for `-`. Every scalar is handed over as text, so
//! `faults = 2` and `faults = "2"` are alike, and a value is parsed just as its flag would be.

use std::{
    fmt,
    path::{Path, PathBuf},
    str::FromStr,
    sync::Arc,
};

use toml::de::{DeTable, DeValue};

/// A file of settings that cannot be used. The message names the file, the line and the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(pub(super) String);

/// A line of a file.
#[derive(Clone, Debug)]
pub struct Place {
    file: Arc<Path>,
    /// `None` stands for the file as a whole.
    line: Option<usize>,
}

impl Place {
    /// An error that points here.
    pub fn error(&self, message: impl fmt::Display) -> ConfigError {
        ConfigError(format!("{self}: {message}"))
    }

    /// Where `path` leads when it is written in this file: relative paths start at its directory.
    pub fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.file.parent().unwrap_or(Path::new("")).join(path)
    }

    /// The line, counted from 1.
    pub fn line(&self) -> usize {
        self.line.unwrap_or(1)
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        self.line.map_or(Ok(()), |line| write!(f, ", line {line}"))
    }
}

#[derive(Clone, Debug)]
enum Value {
    Text(String),
    List(Vec<Value>),
    Table(Table),
}

/// One key and its value.
#[derive(Clone, Debug)]
pub struct Entry {
    key: String,
    spelling: String,
    place: Place,
    value: Value,
}

impl Entry {
    /// The key, in lower case and with `-` for `_`.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The key as it is written, for a table whose keys are the user's own.
    pub fn spelling(&self) -> &str {
        &self.spelling
    }

    /// Where the key stands.
    pub fn place(&self) -> &Place {
        &self.place
    }

    /// An error about this key's value.
    pub fn error(&self, message: impl fmt::Display) -> ConfigError {
        self.place.error(format_args!("`{}`: {message}", self.key))
    }

    /// The error for a key that is none of `known`.
    pub fn unknown<'a>(&self, known: impl IntoIterator<Item = &'a str>) -> ConfigError {
        let known: Vec<_> = known.into_iter().collect();
        let hint = match known.iter().find(|known| is_slip(&self.key, known)) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => format!("the keys here are {}", known.join(", ")),
        };
        self.place.error(format_args!("unknown key `{}`; {hint}", self.key.escape_debug()))
    }

    /// The value, which must be a single one.
    pub fn text(&self) -> Result<&str, ConfigError> {
        match &self.value {
            Value::Text(text) => Ok(text),
            _ => Err(self.error("expected a single value")),
        }
    }

    /// The values of a list, or the single value.
    pub fn texts(&self) -> Result<Vec<&str>, ConfigError> {
        let texts = self.items().iter().map(|item| match item {
            Value::Text(text) => Ok(text.as_str()),
            _ => Err(self.error("expected a value or a list of values")),
        });
        texts.collect()
    }

    /// The single value, through `parse`.
    pub fn parse_with<T, E: fmt::Display>(
        &self,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, ConfigError> {
        parse(self.text()?.trim()).map_err(|error| self.error(error))
    }

    /// The single value, as a `T`.
    pub fn parse<T: FromStr<Err: fmt::Display>>(&self) -> Result<T, ConfigError> {
        self.parse_with(str::parse)
    }

    /// Each value of a list, or the single value, as a `T`.
    pub fn parse_all<T: FromStr<Err: fmt::Display>>(&self) -> Result<Vec<T>, ConfigError> {
        let parse = |text: &str| text.trim().parse().map_err(|error| self.error(error));
        self.texts()?.into_iter().map(parse).collect()
    }

    /// The tables of `[[key]]`, or the one of `[key]`.
    pub fn tables(&self) -> Result<Vec<Table>, ConfigError> {
        let tables = self.items().iter().map(|item| match item {
            Value::Table(table) => Ok(table.clone()),
            _ => Err(self.error(format_args!("expected a table, headed [[{}]]", self.key))),
        });
        tables.collect()
    }

    /// The table of `[key]`.
    pub fn table(&self) -> Result<Table, ConfigError> {
        match &self.value {
            Value::Table(table) => Ok(table.clone()),
            _ => Err(self.error(format_args!("expected one table, headed [{}]", self.key))),
        }
    }

    fn items(&self) -> &[Value] {
        match &self.value {
            Value::List(items) => items,
            single => std::slice::from_ref(single),
        }
    }
}

/// The keys of one TOML table that nobody has taken yet, in the file's order.
#[derive(Clone, Debug)]
pub struct Table {
    place: Place,
    entries: Vec<Entry>,
    /// The keys asked for so far: what an unknown key may have been meant to be.
    asked: Vec<&'static str>,
}

impl Table {
    /// Reads a file, in any encoding that an editor may have saved it in.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let text =
            bucketline_oracle::text::read_config(path).map_err(|e| ConfigError(e.to_string()))?;
        Self::parse(&text, path)
    }

    /// Parses `text`, which errors and relative paths treat as the content of `path`.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let lines = Lines {
            file: path.into(),
            breaks: text.match_indices('\n').map(|(offset, _)| offset).collect(),
        };
        let whole = Place { file: path.into(), line: None };
        match DeTable::parse(text) {
            Ok(table) => lines.table(table.get_ref(), whole),
            Err(error) => {
                let place = error.span().map_or(whole, |span| lines.place(span.start));
                let line = text.lines().nth(place.line() - 1).unwrap_or_default();
                let is_repeat = error.message().contains("duplicate") && is_single_header(line);
                let repeat = is_repeat.then_some(
                    "; this heading appears twice, so move its keys under the first one, or head \
                     each entry of a list [[like-this]]",
                );
                let hint = repeat.or_else(|| lookalike(line)).unwrap_or_default();
                Err(place.error(format_args!("this is not TOML: {}{hint}", error.message())))
            }
        }
    }

    /// Where the table starts.
    pub fn place(&self) -> &Place {
        &self.place
    }

    /// The entries not taken.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The entry of `key`, left in the table.
    pub fn get(&self, key: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.key == key)
    }

    /// Removes the entry of `key`.
    pub fn take(&mut self, key: &'static str) -> Option<Entry> {
        self.asked.push(key);
        let position = self.entries.iter().position(|entry| entry.key == key)?;
        Some(self.entries.remove(position))
    }

    /// Removes the entry of `key`, which must be there.
    pub fn require(&mut self, key: &'static str) -> Result<Entry, ConfigError> {
        self.take(key).ok_or_else(|| {
            // Required keys are plain values, so a table such as `[[peer]]` is no slip for `peers`.
            let mut values = self.entries.iter().filter(|entry| entry.texts().is_ok());
            match values.find(|entry| is_slip(&entry.key, key)) {
                Some(slip) => slip.unknown([key]),
                None => self.place.error(format_args!("the key `{key}` is missing")),
            }
        })
    }

    /// Removes the value of `key`, through `parse`.
    pub fn value_with<T, E: fmt::Display>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, ConfigError> {
        self.take(key).map(|entry| entry.parse_with(parse)).transpose()
    }

    /// Removes the value of `key`, as a `T`.
    pub fn value<T: FromStr<Err: fmt::Display>>(
        &mut self,
        key: &'static str,
    ) -> Result<Option<T>, ConfigError> {
        self.value_with(key, str::parse)
    }

    /// Removes the tables of `[[key]]`; there may be none.
    pub fn tables(&mut self, key: &'static str) -> Result<Vec<Self>, ConfigError> {
        self.take(key).map_or(Ok(Vec::new()), |entry| entry.tables())
    }

    /// Removes `version`, which must be `supported`.
    pub fn require_version(&mut self, supported: u32) -> Result<(), ConfigError> {
        let entry = self.require("version")?;
        match entry.text()?.trim() {
            version if version == supported.to_string() => Ok(()),
            other => Err(entry.error(format_args!(
                "this release reads version {supported} of the format, not {other:?}"
            ))),
        }
    }

    /// Refuses any key that nobody took.
    pub fn finish(self) -> Result<(), ConfigError> {
        self.entries.first().map_or(Ok(()), |entry| Err(entry.unknown(self.asked)))
    }
}

/// Turns the parser's byte offsets into places.
struct Lines {
    file: Arc<Path>,
    breaks: Vec<usize>,
}

impl Lines {
    fn place(&self, offset: usize) -> Place {
        let line = self.breaks.partition_point(|&at| at < offset) + 1;
        Place { file: self.file.clone(), line: Some(line) }
    }

    fn table(&self, parsed: &DeTable<'_>, place: Place) -> Result<Table, ConfigError> {
        let mut pairs: Vec<_> = parsed.iter().collect();
        pairs.sort_by_key(|(key, _)| key.span().start);
        let mut table = Table { place, entries: Vec::new(), asked: Vec::new() };
        for (key, value) in pairs {
            let entry = Entry {
                key: key.get_ref().trim().to_lowercase().replace('_', "-"),
                spelling: key.get_ref().trim().into(),
                place: self.place(key.span().start),
                value: self.value(value)?,
            };
            if let Some(first) = table.get(&entry.key) {
                return Err(entry.error(format_args!("already set on line {}", first.place.line())));
            }
            table.entries.push(entry);
        }
        Ok(table)
    }

    fn value(&self, parsed: &toml::Spanned<DeValue<'_>>) -> Result<Value, ConfigError> {
        Ok(match parsed.get_ref() {
            DeValue::String(text) => Value::Text(text.to_string()),
            DeValue::Integer(number) => Value::Text(
                i128::from_str_radix(number.as_str(), number.radix())
                    .map_or_else(|_| number.to_string(), |number| number.to_string()),
            ),
            DeValue::Float(number) => Value::Text(number.to_string()),
            DeValue::Boolean(truth) => Value::Text(truth.to_string()),
            DeValue::Datetime(time) => Value::Text(time.to_string()),
            DeValue::Array(items) => {
                Value::List(items.iter().map(|item| self.value(item)).collect::<Result<_, _>>()?)
            }
            DeValue::Table(table) => {
                Value::Table(self.table(table, self.place(parsed.span().start))?)
            }
        })
    }
}

fn is_single_header(line: &str) -> bool {
    line.trim_start().strip_prefix('[').is_some_and(|rest| !rest.starts_with('['))
}

/// Names what a word processor or a web page puts for a space or a quote, which no eye can find.
fn lookalike(line: &str) -> Option<&'static str> {
    line.chars().find_map(|c| match c {
        '“' | '”' | '‘' | '’' => Some("; the line has a curly quote, so retype it"),
        _ if !c.is_ascii() && (c.is_whitespace() || c == '\u{200b}') => {
            Some("; the line has a no-break or other special space, so retype it")
        }
        _ => None,
    })
}

/// Whether `typed` is close enough to `meant` to be a slip of the fingers.
fn is_slip(typed: &str, meant: &str) -> bool {
    strsim::damerau_levenshtein(typed, meant) <= meant.len().div_ceil(5)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(text: &str) -> Result<Table, ConfigError> {
        Table::parse(text, Path::new("etc/a.toml"))
    }

    #[test]
    fn keys_and_values_are_read_however_they_are_spelled() {
        let mut table = table("Max_Message = 0x1_00\nfaults = ' 2 '\nfault = ['a', 1]").unwrap();
        assert_eq!(table.value("max-message"), Ok(Some(256)));
        assert_eq!(table.value("faults"), Ok(Some(2)));
        let fault = table.take("fault").unwrap();
        assert_eq!(fault.texts().unwrap(), ["a", "1"]);
        assert_eq!(fault.place().resolve("keys/x"), Path::new("etc/keys/x"));
        assert_eq!(table.finish(), Ok(()));
    }

    #[test]
    fn errors_name_the_line() {
        let twice = table("a-b = 1\n\na_b = 2").unwrap_err().to_string();
        assert_eq!(twice, "etc/a.toml, line 3: `a-b`: already set on line 1");
        assert!(table("a = 1\nb = \n").unwrap_err().to_string().starts_with("etc/a.toml, line 2:"));
        assert!(table("a =\u{a0}1").unwrap_err().to_string().contains("no-break"));
        assert!(table("a = “b”").unwrap_err().to_string().contains("curly quote"));
        assert!(table("[event]\n[event]").unwrap_err().to_string().contains("[[like-this]]"));
        let no_slip = table("[[peer]]").unwrap().require("peers").unwrap_err().to_string();
        assert_eq!(no_slip, "etc/a.toml: the key `peers` is missing");

        let mut slip = table("\nfualts = 1").unwrap();
        assert!(slip.take("faults").is_none());
        assert_eq!(
            slip.finish().unwrap_err().to_string(),
            "etc/a.toml, line 2: unknown key `fualts`; did you mean `faults`?"
        );

        let mut peers = table("[[peer]]\nid = 1\n[[peer]]\nx = 1").unwrap().tables("peer").unwrap();
        let missing = peers[1].require("id").unwrap_err().to_string();
        assert_eq!(missing, "etc/a.toml, line 3: the key `id` is missing");
    }
}
