//! Exact decimals in fixed-width cells.
//!
//! A value is a whole number of units of 10^-precision. Its cell is that number plus 2^63, as
//! eight big-endian bytes, and eight zero bytes are a missing cell. So every bit pattern means
//! something, whatever a bad source sends, and a hole in a file never reads as a price of zero.

use std::{fmt, num::NonZeroU64, ops::Deref, str::FromStr};

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

/// The width of a cell.
pub const CELL_BYTES: usize = 8;

const BIAS: u64 = 1 << 63;

/// An exact decimal, counted in units of its feed's [`Precision`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Value(NonZeroU64);

impl Value {
    /// The largest value. The smallest is its negative.
    pub const MAX: Self = Self(NonZeroU64::MAX);

    /// The value of so many units; `None` only for `i64::MIN`.
    pub fn from_units(units: i64) -> Option<Self> {
        NonZeroU64::new(units.cast_unsigned() ^ BIAS).map(Self)
    }

    pub(crate) fn from_cell(cell: [u8; CELL_BYTES]) -> Option<Self> {
        NonZeroU64::new(u64::from_be_bytes(cell)).map(Self)
    }

    pub(crate) fn to_cell(value: Option<Self>) -> [u8; CELL_BYTES] {
        value.map_or(0, |value| value.0.get()).to_be_bytes()
    }

    /// How far `self` is from `other`, in millionths of `base`, or of one unit if that is zero.
    pub(crate) fn distance_ppm(self, other: Self, base: Self) -> u64 {
        let distance = u128::from(self.units().abs_diff(other.units())) * 1_000_000;
        (distance / u128::from(base.units().unsigned_abs().max(1))).try_into().unwrap_or(u64::MAX)
    }

    /// The number of units.
    pub fn units(self) -> i64 {
        (self.0.get() ^ BIAS).cast_signed()
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Value({})", self.units())
    }
}

/// How many decimal places a feed keeps: 0 to 18. The default, 8, reaches ±92 billion.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "i64", into = "u32")]
pub struct Precision(u8);

/// A number that is no [`Precision`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the precision is a number of decimal places from 0 to 18, not {0}")]
pub struct PrecisionError(String);

impl Precision {
    /// The number of decimal places.
    pub fn places(self) -> u8 {
        self.0
    }

    /// `value` as an exact decimal with a point, no exponent and no trailing zeros.
    pub fn display(self, value: Value) -> impl fmt::Display {
        Decimal::new(value.units(), self.0.into()).normalize()
    }
}

impl Default for Precision {
    fn default() -> Self {
        Self(8)
    }
}

impl TryFrom<i64> for Precision {
    type Error = PrecisionError;

    fn try_from(places: i64) -> Result<Self, PrecisionError> {
        match places {
            0..=18 => Ok(Self(places as u8)),
            _ => Err(PrecisionError(places.to_string())),
        }
    }
}

impl From<Precision> for u32 {
    fn from(precision: Precision) -> Self {
        precision.0.into()
    }
}

impl FromStr for Precision {
    type Err = PrecisionError;

    fn from_str(text: &str) -> Result<Self, PrecisionError> {
        text.trim().parse::<i64>().map_err(|_| PrecisionError(format!("{text:?}")))?.try_into()
    }
}

impl fmt::Display for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One cell per key of a feed, in the order of its key list. `None` is a missing cell.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cells(Vec<Option<Value>>);

impl Cells {
    /// Decodes any bytes at all. Bytes after the last whole cell are ignored.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let (cells, _) = bytes.as_chunks::<CELL_BYTES>();
        cells.iter().map(|&cell| Value::from_cell(cell)).collect()
    }

    /// The bytes that a source serves.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.iter().copied().map(Value::to_cell).collect::<Vec<_>>().into_flattened()
    }

    /// The positions of the missing cells.
    pub fn missing(&self) -> impl Iterator<Item = usize> {
        self.iter().enumerate().filter_map(|(index, cell)| cell.is_none().then_some(index))
    }

    /// Combines `arrays` of `len` cells: `pick` sees each position's values in rising order.
    pub(crate) fn combine(
        arrays: &[&Self],
        len: usize,
        mut pick: impl FnMut(&[Value]) -> Option<Value>,
    ) -> Self {
        let mut values = Vec::with_capacity(arrays.len());
        (0..len)
            .map(|index| {
                values.clear();
                values.extend(arrays.iter().filter_map(|array| array[index]));
                values.sort_unstable();
                pick(&values)
            })
            .collect()
    }
}

/// The middle of sorted values; of an even count, the lower middle. A mean would need rounding.
pub(crate) fn median(sorted: &[Value]) -> Option<Value> {
    sorted.get(sorted.len().checked_sub(1)? / 2).copied()
}

impl Deref for Cells {
    type Target = [Option<Value>];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl FromIterator<Option<Value>> for Cells {
    fn from_iter<I: IntoIterator<Item = Option<Value>>>(cells: I) -> Self {
        Self(cells.into_iter().collect())
    }
}
