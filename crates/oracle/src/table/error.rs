//! Why a table is refused.

use std::path::{Path, PathBuf};

use crate::NumberError;
use crate::text::TextError;

/// Why a file is not a table for a feed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum TableError {
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("{}, line {line}: {problem}", .path.display())]
    Row { path: PathBuf, line: u64, problem: RowProblem },
    #[error("{}: the table holds no values; check that its export finished", .path.display())]
    NoValues { path: PathBuf },
    #[error(
        "{}: none of its keys is in the key list; it has {found}, and the list has {listed}",
        .path.display()
    )]
    NoListedKeys { path: PathBuf, found: String, listed: String },
    #[error(
        "{}: found no header with \"key\" and \"value\", and no row with a listed key beside a \
         number; head the columns so, and separate them by commas, semicolons or tabs",
        .path.display()
    )]
    NoColumns { path: PathBuf },
    #[error(
        "{}: this is {format}, not a table of rows; save it as CSV with the columns \"key\" and \
         \"value\"",
        .path.display()
    )]
    OtherFormat { path: PathBuf, format: &'static str },
    #[error(
        "{}: it looks half written, since its last line has no end; if it is whole, end it \
         with a line break",
        .path.display()
    )]
    CutShort { path: PathBuf },
    #[error("{}: it is still being written; write a new table beside it and rename that", .path.display())]
    StillChanging { path: PathBuf },
    #[error("{}: no column is headed or numbered {name:?}; check the column's setting", .path.display())]
    NoSuchColumn { path: PathBuf, name: String },
}

/// What is wrong with one row of a table.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum RowProblem {
    #[error("duplicate key {key:?}: it is already on line {first_line}; remove one of the rows")]
    DuplicateKey { key: String, first_line: u64 },
    #[error("the value {text:?} {cause}")]
    Value { text: String, cause: NumberError },
    #[error(
        "the value {0:?} is ambiguous: its mark could start the decimals or separate thousands; \
         set the decimal mark to point or comma"
    )]
    AmbiguousMark(String),
    #[error(
        "the value {text:?} has another decimal mark than {other:?} on line {other_line}; use one \
         mark throughout"
    )]
    MixedMarks { text: String, other: String, other_line: u64 },
    #[error(
        "{0:?} is ambiguous: it could be one number or two fields; write it without the comma, or \
         put quotes around it"
    )]
    SplitNumber(String),
    #[error(
        "the row has {found} fields and the table has {expected} columns; put quotes around text \
         that holds the separator"
    )]
    ExtraFields { found: usize, expected: usize },
    #[error("the row ends before its value; add the value, or a separator if there is none")]
    ShortRow,
    #[error("a quote opens before the key and is not closed; close it or remove it")]
    UnclosedQuote,
    #[error(
        "the {role}s could be in column {columns}; head just one of them {role:?}, or set the \
         {role} column"
    )]
    AmbiguousColumn { role: &'static str, columns: String },
    #[error(
        "no column beside the keys looks like the values; head it \"value\", or set the value \
         column"
    )]
    NoValueColumn,
    #[error(
        "this is a wide table, with keys across its header and {rows} rows of values; keep only \
         the row to serve, or write a row for each key under the header \"key,value\""
    )]
    WideTable { rows: usize },
    #[error("two columns are headed {0:?}; remove one of them")]
    DuplicateColumn(String),
}

impl RowProblem {
    pub(super) fn at(self, path: &Path, line: u64) -> TableError {
        TableError::Row { path: path.into(), line, problem: self }
    }
}
