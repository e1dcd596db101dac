//! Tells a table's decimal mark from its values.
//!
//! Most values allow one mark only (`1.5`, `0,125`, `1,234.5`) or mean the same under both (`17`).
//! A lone mark before three digits (`1,234`) is off by a thousand if misread, so it is read only
//! as another value of the table proves that same character is used: for decimals or for
//! thousands. In a comma-separated table, a point starts the decimals unless a value says not.

use super::entries::Entry;
use super::error::RowProblem;
use crate::DecimalMark::{self, Comma, Point};
use crate::number::Number;
use crate::rows::excerpt;
use crate::{NumberError, Precision, Rounding, Value};

pub(super) struct Marks {
    decimal: Option<DecimalMark>,
    /// Whether the other mark is known to separate thousands.
    groups: bool,
}

impl Marks {
    pub(super) fn given(mark: DecimalMark) -> Self {
        Self { decimal: Some(mark), groups: true }
    }

    /// An error comes with its line.
    pub(super) fn infer(entries: &[Entry], separator: u8) -> Result<Self, (u64, RowProblem)> {
        let mut proof: Option<(DecimalMark, &Entry)> = None;
        let mut groups = false;
        for entry in entries {
            let text = entry.text();
            let mark = match (Number::scan(text, Point), Number::scan(text, Comma)) {
                (Some(_), None) => Point,
                (None, Some(_)) => Comma,
                _ => continue,
            };
            let (proven, other) = *proof.get_or_insert((mark, entry));
            if proven != mark {
                let (text, other_line) = (excerpt(text), other.line);
                let other = excerpt(other.text());
                return Err((entry.line, RowProblem::MixedMarks { text, other, other_line }));
            }
            groups |= text.contains(mark.other().symbol());
        }
        let decimal = proof.map(|(mark, _)| mark).or((separator == b',').then_some(Point));
        Ok(Self { decimal, groups })
    }

    pub(super) fn read(
        &self,
        text: &str,
        precision: Precision,
        rounding: Rounding,
    ) -> Result<Value, RowProblem> {
        let mark = self.decimal.unwrap_or(Point);
        let unproven = self.decimal.is_none() && text.contains(mark.symbol())
            || !self.groups && text.contains(mark.other().symbol());
        match precision.parse_rounded(text, mark, rounding) {
            parsed if unproven && parsed != Err(NumberError::NotANumber) => {
                Err(RowProblem::AmbiguousMark(excerpt(text)))
            }
            parsed => parsed.map_err(|cause| RowProblem::Value { text: excerpt(text), cause }),
        }
    }
}
