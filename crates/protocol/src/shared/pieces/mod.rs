//! Asking peers for pieces, and answering them: how the deterministic protocols move data.
//!
//! A *piece* is the unit of requests, reports and digests. It fits one frame, which is what keeps
//! memory from growing with the data. The [`Server`] answers requests; the [`Collector`] makes
//! them and weighs the answers.

mod collector;
mod layout;
mod requests;
mod server;
mod tally;

pub use self::layout::Pieces;
pub(crate) use self::{
    collector::{Collector, answer_want},
    server::Server,
};
