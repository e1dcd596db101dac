//! Judges a provider's reply: a value for each key that was asked for, or why there is none.
//!
//! A reply that is wrong as a whole is a failed request, and other peers take its keys over. A key
//! that is wrong in a good reply has no value at this provider. Messages quote the reply, so they
//! must pass through [`Secrets::redact`](super::Secrets::redact) before they are shown.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::csv::Columns;
use super::json::Pointers;
use super::record::Record;
use super::time;
use crate::no_value::{is_formula_error, is_missing};
use crate::rows::trim;
use crate::text::Text;
use crate::{DecimalMark, NumberError, Precision, Rounding, Value};

/// A reply's format, and where its parts are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Format {
    /// JSON.
    Json(Box<Pointers>),
    /// Rows with commas, semicolons, tabs or bars between their fields.
    Csv(Columns),
}

/// How to read a provider's replies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplyRules {
    /// Where the values are.
    pub format: Format,
    /// How far a value's time may be from this machine's clock. The format must then give a time.
    pub max_age: Option<Duration>,
    /// With `None`, the mark is a point and a number with a comma is refused.
    pub decimal_mark: Option<DecimalMark>,
    /// What to do with further decimal places.
    pub rounding: Rounding,
}

/// A usable value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quote {
    /// The value.
    pub value: Value,
    /// How old the provider said it was.
    pub age: Option<Duration>,
}

/// Why a reply has no usable value for a key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum NoValue {
    #[error("the provider does not offer it")]
    NotOffered,
    #[error("it is not in the reply")]
    Absent,
    #[error("its value is null, empty or absent")]
    Null,
    #[error("the reply has several different values for it")]
    Repeated,
    #[error("its value {text:?} {cause}")]
    Number { text: String, cause: NumberError },
    #[error("its value {0:?} has a comma; set `decimal-mark` to point or comma")]
    Comma(String),
    #[error("its time {0:?} is neither Unix time nor RFC 3339")]
    Time(String),
    #[error("it is stale: {} s old", .0.as_secs())]
    Stale(Duration),
    #[error("its time is {} s ahead of this machine's clock", .0.as_secs())]
    Future(Duration),
}

/// What a reply says of one key.
pub type Answer = Result<Quote, NoValue>;

impl ReplyRules {
    /// An answer for each of the `names` that were asked for, or why the reply as a whole is no good.
    pub fn read(
        &self,
        body: &[u8],
        names: &[&str],
        precision: Precision,
        now: SystemTime,
    ) -> Result<Vec<Answer>, String> {
        let text = Text::decode(Path::new("its reply"), body, None).map_err(|it| it.to_string())?;
        let asked = names.iter().copied().collect();
        let records = match &self.format {
            Format::Json(pointers) => pointers.records(text.content(), &asked)?,
            Format::Csv(columns) => columns.records(text.content(), &asked)?,
        };
        let mut by_name = HashMap::<_, Vec<_>>::new();
        for record in &records {
            let name = record.name.as_deref().or(names.first().copied()).unwrap_or_default();
            by_name.entry(name).or_default().push(record);
        }
        let answer = |name: &&str| match by_name.get(name).map(Vec::as_slice) {
            Some([first, rest @ ..]) if rest.iter().all(|other| other.value == first.value) => {
                self.judge(first, precision, now)
            }
            Some(_) => Err(NoValue::Repeated),
            None => Err(NoValue::Absent),
        };
        Ok(names.iter().map(answer).collect())
    }

    fn judge(&self, record: &Record, precision: Precision, now: SystemTime) -> Answer {
        let text = trim(&record.value);
        if is_missing(text) || is_formula_error(text) {
            return Err(NoValue::Null);
        }
        let mark = self.decimal_mark.unwrap_or(DecimalMark::Point);
        let value = match precision.parse_rounded(text, mark, self.rounding) {
            Ok(_) | Err(NumberError::WrongMark(_))
                if self.decimal_mark.is_none() && text.contains(',') =>
            {
                return Err(NoValue::Comma(text.into()));
            }
            parsed => parsed.map_err(|cause| NoValue::Number { text: text.into(), cause })?,
        };
        let Some(max_age) = self.max_age else { return Ok(Quote { value, age: None }) };
        let time =
            time::parse(trim(&record.time)).ok_or_else(|| NoValue::Time(record.time.clone()))?;
        match now.duration_since(time) {
            Ok(age) if age > max_age => Err(NoValue::Stale(age)),
            Err(ahead) if ahead.duration() > max_age => Err(NoValue::Future(ahead.duration())),
            age => Ok(Quote { value, age: Some(age.unwrap_or_default()) }),
        }
    }
}
