//! Numbers as people write them, read exactly.
//!
//! Reading has two steps. [`Number::scan`] checks the spelling under one decimal mark, so that a
//! table can find out which marks its values allow. [`Number::value`] then scales the digits with
//! integers alone, and refuses what a cell cannot hold. Nothing is rounded unless that is asked for.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{Precision, Value};

/// What may stand between thousands, besides the point or comma that is not the decimal mark.
const GROUP_MARKS: [char; 6] = [' ', '\u{A0}', '\u{202F}', '\u{2009}', '\'', '’'];

/// The character between a number's whole part and its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", rename_all = "lowercase")]
pub enum DecimalMark {
    /// As in `1,234.5`.
    Point,
    /// As in `1.234,5`.
    Comma,
}

impl DecimalMark {
    pub(crate) fn symbol(self) -> char {
        match self {
            Self::Point => '.',
            Self::Comma => ',',
        }
    }

    pub(crate) fn other(self) -> Self {
        match self {
            Self::Point => Self::Comma,
            Self::Comma => Self::Point,
        }
    }
}

/// A name that is no [`DecimalMark`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the decimal mark is point or comma, not {0:?}")]
pub struct UnknownDecimalMark(String);

impl FromStr for DecimalMark {
    type Err = UnknownDecimalMark;

    fn from_str(name: &str) -> Result<Self, UnknownDecimalMark> {
        match name.trim().to_ascii_lowercase().as_str() {
            "point" | "dot" | "period" | "." => Ok(Self::Point),
            "comma" | "," => Ok(Self::Comma),
            _ => Err(UnknownDecimalMark(name.into())),
        }
    }
}

impl TryFrom<String> for DecimalMark {
    type Error = UnknownDecimalMark;

    fn try_from(name: String) -> Result<Self, UnknownDecimalMark> {
        name.parse()
    }
}

impl fmt::Display for DecimalMark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Point => "point",
            Self::Comma => "comma",
        })
    }
}

/// What to do with a number that has more decimal places than the feed keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", rename_all = "lowercase")]
pub enum Rounding {
    /// Refuse it.
    #[default]
    Never,
    /// Take the nearest value, and of two that are as near, the even one.
    Nearest,
}

/// A name that is no [`Rounding`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the rounding is nearest or never, not {0:?}")]
pub struct UnknownRounding(String);

impl FromStr for Rounding {
    type Err = UnknownRounding;

    fn from_str(name: &str) -> Result<Self, UnknownRounding> {
        match name.trim().to_ascii_lowercase().as_str() {
            "never" => Ok(Self::Never),
            "nearest" => Ok(Self::Nearest),
            _ => Err(UnknownRounding(name.into())),
        }
    }
}

impl TryFrom<String> for Rounding {
    type Error = UnknownRounding;

    fn try_from(name: String) -> Result<Self, UnknownRounding> {
        name.parse()
    }
}

impl fmt::Display for Rounding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Never => "never",
            Self::Nearest => "nearest",
        })
    }
}

/// Why a text is not a value. The message continues a sentence that starts with the text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum NumberError {
    #[error(
        "is not a number; write the digits 0 to 9 with any minus sign in front and no unit or \
         symbol, or leave the cell empty"
    )]
    NotANumber,
    #[error("is not a number with a decimal {0}; correct it, or set the other decimal mark")]
    WrongMark(DecimalMark),
    #[error(
        "has {places} decimal places and the feed keeps {precision}; raise the feed's precision, \
         or set the rounding"
    )]
    TooPrecise { places: u64, precision: Precision },
    #[error(
        "is beyond ±{}, the range of a cell with {} decimal places; use a larger unit, or lower \
         the feed's precision",
        .0.display(Value::MAX), .0
    )]
    OutOfRange(Precision),
}

impl Precision {
    /// Reads a number whose decimal mark is known.
    pub fn parse(self, text: &str, mark: DecimalMark) -> Result<Value, NumberError> {
        self.parse_rounded(text, mark, Rounding::Never)
    }

    /// Like [`Precision::parse`], with a choice of what to do about further decimal places.
    pub fn parse_rounded(
        self,
        text: &str,
        mark: DecimalMark,
        rounding: Rounding,
    ) -> Result<Value, NumberError> {
        match Number::scan(text, mark) {
            Some(number) => number.value(self, rounding),
            None if Number::scan(text, mark.other()).is_some() => Err(NumberError::WrongMark(mark)),
            None => Err(NumberError::NotANumber),
        }
    }
}

/// A well-spelled number.
pub(crate) struct Number<'a> {
    negative: bool,
    /// Digits, and any marks between thousands.
    whole: &'a str,
    fraction: &'a str,
    exponent: i32,
}

impl<'a> Number<'a> {
    pub(crate) fn scan(text: &'a str, mark: DecimalMark) -> Option<Self> {
        let (negative, text) = match text.strip_prefix(['-', '−']) {
            Some(rest) => (true, rest),
            None => (false, text.strip_prefix('+').unwrap_or(text)),
        };
        let (mantissa, exponent) = match text.split_once(['e', 'E']) {
            Some((mantissa, exponent)) => (mantissa, Some(exponent.parse().ok()?)),
            None => (text, None),
        };
        let (whole, fraction) = mantissa.split_once(mark.symbol()).unwrap_or((mantissa, ""));
        let well_spelled = all_digits(fraction)
            && whole.len() + fraction.len() > 0
            && (all_digits(whole) || exponent.is_none() && is_grouped(whole, mark));
        well_spelled.then_some(Self { negative, whole, fraction, exponent: exponent.unwrap_or(0) })
    }

    fn value(&self, precision: Precision, rounding: Rounding) -> Result<Value, NumberError> {
        let digits = || self.whole.bytes().chain(self.fraction.bytes()).filter(u8::is_ascii_digit);
        let length = digits().count();
        let zeros = digits().rev().take_while(|&digit| digit == b'0').count();
        let places = if zeros == length {
            0
        } else {
            self.fraction.len() as i64 - zeros as i64 - i64::from(self.exponent)
        };
        let excess = places - i64::from(precision.places());
        if excess > 0 && rounding == Rounding::Never {
            return Err(NumberError::TooPrecise { places: places.unsigned_abs(), precision });
        }
        // Negative if even the first digit lies two or more places beyond the precision.
        let kept = (length - zeros) as i64 - excess.max(0);
        let first_dropped = usize::try_from(kept).ok().and_then(|at| digits().nth(at));
        let rounds_up = |units: i64| match first_dropped {
            // The last digit that counts is not 0, so only a lone 5 is a tie.
            Some(b'5') if excess == 1 => units % 2 == 1,
            digit => digit >= Some(b'5'),
        };
        let shift = (-excess).max(0);
        digits()
            .take(kept.max(0) as usize)
            .try_fold(0i64, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()))
            .and_then(|units| units.checked_add(rounds_up(units).into()))
            .and_then(|units| units.checked_mul(10i64.checked_pow(shift.try_into().ok()?)?))
            .and_then(|units| Value::from_units(if self.negative { -units } else { units }))
            .ok_or(NumberError::OutOfRange(precision))
    }
}

/// Whether `text` is a number under either decimal mark.
pub(crate) fn is_number(text: &str) -> bool {
    Number::scan(text, DecimalMark::Point).or(Number::scan(text, DecimalMark::Comma)).is_some()
}

fn all_digits(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether `whole` is digits in groups of three, or in India's twos before a last three.
fn is_grouped(whole: &str, mark: DecimalMark) -> bool {
    let is_separator = |c: &char| *c == mark.other().symbol() || GROUP_MARKS.contains(c);
    let Some(separator) = whole.chars().find(is_separator) else { return false };
    let mut groups = whole.split(separator);
    let (Some(first), Some(last)) = (groups.next(), groups.next_back()) else { return false };
    let in_groups_of =
        |size| (1..=size).contains(&first.len()) && groups.clone().all(|group| group.len() == size);
    last.len() == 3
        && !first.starts_with('0')
        && whole.split(separator).all(all_digits)
        && (in_groups_of(3) || in_groups_of(2))
}
