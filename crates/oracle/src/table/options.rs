//! The settings of a table.

use serde::{Deserialize, Serialize};

use crate::text::Encoding;
use crate::{DecimalMark, Rounding};

/// Answers to what a table may leave open. Each is detected when it is `None`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct TableOptions {
    /// The encoding of a file without a byte-order mark.
    pub encoding: Option<Encoding>,
    /// The decimal mark.
    pub decimal_mark: Option<DecimalMark>,
    /// The header of the keys' column, or its number from 1.
    pub key_column: Option<String>,
    /// The header of the values' column, or its number from 1.
    pub value_column: Option<String>,
    /// What to do with a value that has more decimal places than the feed. `None` refuses it.
    pub rounding: Option<Rounding>,
}
