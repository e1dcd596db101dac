//! Judges a run, and renders the result as a table or a page. Nothing here knows how the cluster
//! was run.

mod checks;
mod compare;
pub mod html;
mod judge;
pub mod oracle;
mod row;
pub mod table;

pub(crate) use self::compare::{Found, compare};
pub use self::{
    judge::Outcome,
    row::{Fate, Row, by_reason, name_peers},
};
