//! Bucketline's oracle: many sources, some of them bad, and one value per key that lies between
//! the lowest and the highest honest one. There is no networking here.
//!
//! 1. A [`Feed`] is a name, a [`KeyList`] and a [`Precision`]. Everyone holds the same one.
//! 2. A source server reads its [`Table`] and serves each round one of its [`Snapshots`], as
//!    fixed-width [`Cells`] that the peers download. The cells of a live [`provider`] come from
//!    the readings that the peers share by the protocol in [`live`].
//! 3. At each peer, a [`Collector`] takes a median per cell over all sources and providers.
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
pub mod live;
mod no_value;
mod number;
mod output;
pub mod provider;
mod publish;
mod report;
mod rows;
mod snapshots;
mod table;
pub mod text;

pub use cell::{CELL_BYTES, Cells, Precision, PrecisionError, Value};
pub use collect::{CollectError, Collector, Fate, Medians, Progress, SourceFate, check_sources};
pub use feed::{Feed, FeedDigest};
pub use keys::{KeyList, KeyListError, KeyProblem};
pub use number::{DecimalMark, NumberError, Rounding, UnknownDecimalMark, UnknownRounding};
pub use publish::{Publication, PublishError, Publisher, SetAside, check_budget};
pub use report::{Report, ReportError, sign_report};
pub use snapshots::{Snapshot, Snapshots};
pub use table::{RowProblem, Table, TableError, TableOptions};
