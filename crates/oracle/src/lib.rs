//! Bucketline's oracle: many sources, some of them bad, and one value per key that lies between
//! the lowest and the highest honest one. There is no networking here, and no clock.
//!
//! 1. A [`Feed`] is a name, a [`KeyList`] and a [`Precision`]. Everyone holds the same one.
//! 2. Each source loads its [`Table`] and serves it as fixed-width [`Cells`].

mod cell;
mod feed;
mod keys;
mod number;
mod rows;
mod table;
pub mod text;

pub use cell::{CELL_BYTES, Cells, Precision, PrecisionError, Value};
pub use feed::Feed;
pub use keys::{KeyList, KeyListError, KeyProblem};
pub use number::{DecimalMark, NumberError, UnknownDecimalMark};
pub use table::{RowProblem, Table, TableError, TableOptions};
