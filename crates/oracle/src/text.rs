//! The one place where a user's text file is read and decoded.
//!
//! What a file marks or proves is detected: a byte-order mark, UTF-16 and UTF-32 by their zero
//! bytes, UTF-8 by being valid. Line ends become `\n`.
//!
//! A legacy code page marks nothing, and all of them agree only on ASCII. Such a file is decoded
//! as Windows-1252 and flagged as a guess, and a guess never reaches a result unchecked: readers
//! pass every piece they use through [`Text::confirm`], which refuses anything but ASCII. So an
//! accent in a title or a comment does no harm, and one in a key or a path is an error.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, fs, io};

use serde::{Deserialize, Serialize};

/// A file is held whole. This is some 40 million rows: anything larger is the wrong file.
const MAX_FILE_BYTES: u64 = 1 << 30;

/// A text encoding, parsed from a name such as `utf-8`, `utf-16be`, `cp1250` or `shift_jis`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Encoding(Scheme);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scheme {
    Standard(&'static encoding_rs::Encoding),
    Utf32Le,
    Utf32Be,
}

/// A name that is no [`Encoding`].
#[derive(Debug, thiserror::Error)]
#[error("unknown encoding {0:?}; use a name such as utf-8, utf-16le, windows-1252 or shift_jis")]
pub struct UnknownEncoding(String);

impl FromStr for Encoding {
    type Err = UnknownEncoding;

    fn from_str(name: &str) -> Result<Self, UnknownEncoding> {
        let lower = name.trim().to_ascii_lowercase();
        let label = match lower.as_str() {
            "utf-32" | "utf-32le" => return Ok(Self(Scheme::Utf32Le)),
            "utf-32be" => return Ok(Self(Scheme::Utf32Be)),
            "cp932" => "shift_jis",
            "cp936" => "gbk",
            "cp949" => "euc-kr",
            "cp950" => "big5",
            "latin-1" => "latin1",
            other => other,
        };
        encoding_rs::Encoding::for_label_no_replacement(label.as_bytes())
            .map(Self::standard)
            .ok_or_else(|| UnknownEncoding(name.to_owned()))
    }
}

impl TryFrom<String> for Encoding {
    type Error = UnknownEncoding;

    fn try_from(name: String) -> Result<Self, UnknownEncoding> {
        name.parse()
    }
}

impl From<Encoding> for String {
    fn from(encoding: Encoding) -> Self {
        encoding.to_string()
    }
}

impl fmt::Display for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            Scheme::Standard(encoding) => encoding.name(),
            Scheme::Utf32Le => "UTF-32LE",
            Scheme::Utf32Be => "UTF-32BE",
        })
    }
}

impl Encoding {
    pub(crate) fn standard(encoding: &'static encoding_rs::Encoding) -> Self {
        Self(Scheme::Standard(encoding))
    }

    /// The encoding that a byte-order mark declares.
    fn marked(bytes: &[u8]) -> Option<Self> {
        match bytes {
            [0xFF, 0xFE, 0, 0, ..] => Some(Self(Scheme::Utf32Le)),
            [0, 0, 0xFE, 0xFF, ..] => Some(Self(Scheme::Utf32Be)),
            _ => encoding_rs::Encoding::for_bom(bytes).map(|(found, _)| Self::standard(found)),
        }
    }

    /// Unmarked UTF-16 or UTF-32: digits, separators and line ends have zero high bytes.
    fn wide(bytes: &[u8]) -> Option<Self> {
        let sample = &bytes[..bytes.len().min(4096)];
        let zeros = |offset, step| {
            let column = sample.iter().skip(offset).step_by(step);
            column.filter(|&&byte| byte == 0).count()
        };
        let (quads, even, odd) = (sample.len() / 4, zeros(0, 2), zeros(1, 2));
        if (even + odd) * 32 <= sample.len() {
            None
        } else if quads > 0 && zeros(3, 4) == quads && zeros(2, 4) * 2 > quads {
            Some(Self(Scheme::Utf32Le))
        } else if quads > 0 && zeros(0, 4) == quads && zeros(1, 4) * 2 > quads {
            Some(Self(Scheme::Utf32Be))
        } else if odd > even {
            Some(Self::standard(encoding_rs::UTF_16LE))
        } else {
            Some(Self::standard(encoding_rs::UTF_16BE))
        }
    }

    /// The text, or the number of the first line that is invalid in this encoding.
    pub(crate) fn decode(self, bytes: &[u8]) -> Result<String, u64> {
        let from_bytes = match self.0 {
            Scheme::Utf32Le => u32::from_le_bytes,
            Scheme::Utf32Be => u32::from_be_bytes,
            Scheme::Standard(encoding) => {
                return match encoding.decode_without_bom_handling(bytes) {
                    (text, false) => Ok(text.into_owned()),
                    (text, true) => Err(line_after(text.split('\u{FFFD}').next().unwrap_or(""))),
                };
            }
        };
        let mut text = String::new();
        for unit in bytes.chunks(4) {
            let decoded = unit.try_into().ok().map(from_bytes).and_then(char::from_u32);
            text.push(decoded.ok_or_else(|| line_after(&text))?);
        }
        Ok(text)
    }
}

/// Why a file could not be read as text.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum TextError {
    #[error("cannot read {}: {cause}", .path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("{}: this is {kind}, not a text file; save it as plain text or CSV", .path.display())]
    NotText { path: PathBuf, kind: &'static str },
    #[error("{}, line {line}: not valid {encoding}; save the file as UTF-8", .path.display())]
    Invalid { path: PathBuf, line: u64, encoding: Encoding },
    #[error(
        "{}, line {line}: the file is not UTF-8, so what {piece:?} spells depends on its code \
         page; save it as UTF-8{}",
        .path.display(),
        if *.has_option { ", or set its encoding (such as windows-1252)" } else { "" }
    )]
    UnknownCodePage { path: PathBuf, line: u64, piece: String, has_option: bool },
}

/// A decoded file, without byte-order mark and with `\n` for line ends.
#[derive(Clone, Debug)]
pub struct Text {
    path: PathBuf,
    content: String,
    guessed: bool,
}

impl Text {
    /// Reads a file. `encoding` is for one that has no byte-order mark; `None` detects it.
    pub fn read(path: &Path, encoding: Option<Encoding>) -> Result<Self, TextError> {
        let bytes = fs::File::open(path).and_then(|file| read_bounded(&file));
        let bytes = bytes.map_err(|cause| TextError::Io { path: path.into(), cause })?;
        Self::decode(path, &bytes, encoding)
    }

    /// Like [`Text::read`] for bytes already in memory; `path` only names them in errors.
    pub fn decode(
        path: &Path,
        bytes: &[u8],
        encoding: Option<Encoding>,
    ) -> Result<Self, TextError> {
        let not_text = |kind| TextError::NotText { path: path.into(), kind };
        match bytes {
            [b'P', b'K', 3, 4, ..] => return Err(not_text("a workbook or a ZIP archive")),
            [0xD0, 0xCF, 0x11, 0xE0, ..] => return Err(not_text("an Office document")),
            [0x1F, 0x8B, ..] => return Err(not_text("a gzip archive")),
            _ => {}
        }
        let known = Encoding::marked(bytes).or(encoding).or_else(|| Encoding::wide(bytes));
        let guessed = known.is_none() && str::from_utf8(bytes).is_err();
        let fallback = if guessed { encoding_rs::WINDOWS_1252 } else { encoding_rs::UTF_8 };
        let encoding = known.unwrap_or(Encoding::standard(fallback));
        let decoded = encoding.decode(bytes).map_err(|line| TextError::Invalid {
            path: path.into(),
            line,
            encoding,
        })?;
        // Some tools add a second mark, and DOS ones end a file with Ctrl-Z.
        let content = decoded.trim_start_matches('\u{FEFF}').trim_end_matches(['\u{1A}', '\0']);
        if content.contains('\0') {
            return Err(not_text("binary data"));
        }
        Ok(Self { path: path.into(), content: unify_line_ends(content), guessed })
    }

    /// The whole text. Pass each piece that reaches a result through [`Text::confirm`].
    pub fn content(&self) -> &str {
        &self.content
    }

    /// The file's name, for messages.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether the code page is unknown, so that only the ASCII in the text is sure.
    pub(crate) fn is_guess(&self) -> bool {
        self.guessed
    }

    /// Refuses a piece of the text, found on `line`, whose meaning rests on a guessed code page.
    pub fn confirm(&self, line: u64, piece: &str) -> Result<(), TextError> {
        if self.guessed && !piece.is_ascii() {
            return Err(self.unknown_code_page(line, piece, true));
        }
        Ok(())
    }

    fn unknown_code_page(&self, line: u64, piece: &str, has_option: bool) -> TextError {
        let piece = piece.trim().chars().take(80).collect();
        TextError::UnknownCodePage { path: self.path.clone(), line, piece, has_option }
    }
}

/// A pipe or a device has no length to check beforehand, and may never end.
pub(crate) fn read_bounded(file: &fs::File) -> io::Result<Vec<u8>> {
    let length = file.metadata()?.len();
    if length <= MAX_FILE_BYTES {
        let mut bytes = Vec::with_capacity(length as usize);
        if file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 <= MAX_FILE_BYTES {
            return Ok(bytes);
        }
    }
    Err(io::Error::other("it is larger than 1 GiB; check that it is the right file"))
}

/// Reads a TOML file, such as a cluster or scenario file, ready for the parser.
///
/// A legacy code page is accepted as long as everything outside `#` comments is ASCII.
pub fn read_config(path: &Path) -> Result<String, TextError> {
    let text = Text::read(path, None)?;
    if text.guessed
        && let Some(at) = first_non_ascii_outside_comments(&text.content)
    {
        let (before, after) = text.content.split_at(at);
        let start = before.rfind('\n').map_or(0, |newline| newline + 1);
        let end = at + after.find('\n').unwrap_or(after.len());
        return Err(text.unknown_code_page(line_after(before), &text.content[start..end], false));
    }
    Ok(text.content)
}

fn first_non_ascii_outside_comments(toml: &str) -> Option<usize> {
    let mut closer: Option<&str> = None;
    let mut at = 0;
    while let Some(next) = toml[at..].chars().next() {
        let rest = &toml[at..];
        if !next.is_ascii() {
            return Some(at);
        }
        at += match closer {
            None if next == '#' => rest.find('\n').unwrap_or(rest.len()),
            None => {
                closer = ["\"\"\"", "'''", "\"", "'"].into_iter().find(|q| rest.starts_with(q));
                closer.map_or(1, str::len)
            }
            Some(quote) if rest.starts_with(quote) => {
                closer = None;
                quote.len()
            }
            Some("\"" | "\"\"\"") if rest.starts_with("\\\"") || rest.starts_with("\\\\") => 2,
            Some(_) => 1,
        };
    }
    None
}

fn unify_line_ends(text: &str) -> String {
    if !text.contains('\r') {
        return text.to_owned();
    }
    // CR CR LF is a CRLF that went through a text-mode write.
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

/// The number of the line on which the text after `before` starts.
fn line_after(before: &str) -> u64 {
    unify_line_ends(before).matches('\n').count() as u64 + 1
}

/// `text` with its control characters escaped, so that it cannot steer a terminal or break a line.
pub fn printable(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}
