//! Judges an oracle's round, and renders the result.

mod judge;
mod range;
pub mod table;

pub use self::{
    judge::{OracleOutcome, Published, Signed},
    range::HonestRange,
};
