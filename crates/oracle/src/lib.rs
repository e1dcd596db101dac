//! Bucketline's oracle: many sources, some of them bad, and one value per key that lies between
//! the lowest and the highest honest one. There is no networking here, and no clock.
//!
//! 1. A [`Feed`] is a name, a [`KeyList`] and a [`Precision`]. Everyone holds the same one.
//! 2. Each source loads its [`Table`] and serves it as fixed-width [`Cells`].
//! 3. Each peer downloads every source, and a [`Collector`] takes a median per cell.
//! 4. The peer signs its medians for the round with [`sign_report`].
//! 5. A [`Publisher`] verifies the reports, and their medians are the [`Publication`].
//!
//! This crate is internal and may change in any release. To embed a peer, use `bucketline-peer`:
//! what it re-exports from here is stable.

mod cell;
mod collect;
pub mod fault;
mod feed;
mod keys;
mod no_value;
mod number;
mod output;
mod publish;
mod report;
mod rows;
mod table;
pub mod text;

pub use cell::{CELL_BYTES, Cells, Precision, PrecisionError, Value};
pub use collect::{CollectError, Collector, Fate, Medians, Progress, SourceFate, check_sources};
pub use feed::{Feed, FeedDigest};
pub use keys::{KeyList, KeyListError, KeyProblem};
pub use number::{DecimalMark, NumberError, Rounding, UnknownDecimalMark, UnknownRounding};
pub use publish::{Publication, PublishError, Publisher, SetAside, check_budget};
pub use report::{Report, ReportError, sign_report};
pub use table::{RowProblem, Table, TableError, TableOptions};
